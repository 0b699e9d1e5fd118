"""Steps on a Gaussian times a correction. Beyond 2-D they need far fewer nodes than a plain lattice."""
