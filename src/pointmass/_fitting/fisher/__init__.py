"""The nodes and weights for the gradient of the log-likelihood.

By Fisher's identity, that gradient is the smoothed mean of the gradient of log p(x, z). The engine's smoother gives the
mean as a weighted sum, and whoever owns the model differentiates its log-densities at the terms of that sum.
"""
