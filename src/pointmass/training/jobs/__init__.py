"""One job, and sweeps of them."""
