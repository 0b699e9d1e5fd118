"""Monte Carlo studies of whole filters: the same simulated runs for every estimator, beside the true posterior."""
