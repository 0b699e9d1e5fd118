"""Posteriors of your own system, as training data for your own `auto`. See conf/experiment/own_auto.yaml."""

import numpy as np

from pointmass.problems.posteriors import harvest


def f(x, u, k):
    return 0.9 * x + np.sin(2 * x)


def posterior(rng):
    return harvest(rng, f, process_variance=0.2, h=np.abs, measurement_variance=0.1, bounds=(-15, 15))
