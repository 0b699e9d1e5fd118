"""Gaussian mixtures in several dimensions under linear dynamics, whose prediction is known exactly."""

import math

import numpy as np

from pointmass._numerics.noise import GaussianNoise
from pointmass._runtime.compute import Array
from pointmass.density import Density
from pointmass.dynamics import Dynamics
from pointmass.grid import Grid
from pointmass.problems.cases import Case, jittered_grid


def mixture_case(ndim: int, nodes: int, rng: np.random.Generator) -> Case:
    """The paper's mixtures with rotated covariances, F near the identity, and noise variances of 0.5 to 2."""

    def covariance(low: float, high: float) -> Array:
        rotation = np.linalg.qr(rng.normal(size=(ndim, ndim)))[0]
        return rotation @ np.diag(rng.uniform(low, high, ndim)) @ rotation.T

    weights = rng.random(rng.integers(1, 11))
    weights /= weights.sum()
    means, covs = rng.uniform(-5, 5, (weights.size, ndim)), np.array([covariance(0.1, 1) for _ in weights])
    matrix, noise = np.eye(ndim) + rng.normal(0, 0.3 / math.sqrt(ndim), (ndim, ndim)), covariance(0.5, 2)

    def on_grid(means: Array, covs: Array) -> tuple[Grid, Array]:
        mean = weights @ means
        grid = jittered_grid(rng, mean, np.sqrt(weights @ (covs.diagonal(0, 1, 2) + (means - mean) ** 2)), nodes)
        parts = [GaussianNoise(centre, cov).pdf(grid.points) for centre, cov in zip(means, covs, strict=True)]
        return grid, (weights @ parts).reshape(grid.shape)

    prior = Density(*on_grid(means, covs))
    return Case(prior, Dynamics(matrix, noise), 0, *on_grid(means @ matrix.T, matrix @ covs @ matrix.T + noise))
