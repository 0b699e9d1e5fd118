"""Additive noise as a step sees it: its place, width and reach, and its kernels along independent axes."""

import math
from functools import reduce
from typing import Any

import numpy as np

from pointmass._control.goal import Goal
from pointmass._control.layout import in_basis
from pointmass._numerics.bounded_mass import log_gaussian_mass, log_independent_mass
from pointmass._numerics.lattice import Lattice
from pointmass._numerics.line_convolution import LineKernel, convolve
from pointmass._numerics.noise import GaussianNoise, IndependentNoise, JointNoise, Noise
from pointmass._numerics.space import Space
from pointmass._runtime.compute import Array

Kernels = list[tuple[float, list[LineKernel]]]

# The farthest that a first lattice follows a heavy tail, in widths, in 1-D and beyond.
FIRST_TAILS = (1e6, 1e4)


def sketch(noise: Noise, goal: Goal) -> tuple[Array, Array, tuple[float, float]]:
    """The centre, a covariance for the core, and how many of its widths the tails reach below and above."""
    if isinstance(noise, GaussianNoise):
        return noise.mean, noise.cov, (0.0, 0.0)
    centre, cov = noise.range(0.0).mean(axis=0), np.diag(noise.sd**2)
    if isinstance(noise, JointNoise):
        cov = noise.distribution.shape if noise.student else 4 * np.linalg.inv(noise.sharpness.T @ noise.sharpness)
    ends = np.nan_to_num(np.abs(noise.range(6.5 if len(centre) == 1 else 5.5) - centre) / noise.sd, nan=30.0)
    below, above = np.minimum(ends.max(axis=1), FIRST_TAILS[len(centre) > 1]).tolist()
    return centre, cov, (below, above)


def log_kept(noise: Noise, images: Array, space: Space) -> Array | None:
    """The log of the mass that stays within the bounds, where a formula gives it."""
    if isinstance(noise, GaussianNoise):
        return log_gaussian_mass(images + noise.mean, noise.cov[None], space)
    return log_independent_mass(images, noise, space) if isinstance(noise, IndependentNoise) else None


def line_kernels(noise: Noise, lattice: Lattice, goal: Goal) -> Kernels:
    """The noise as a mixture: each part's log-weight, and its forward kernel along each axis of `lattice`."""
    if isinstance(noise, IndependentNoise):
        accuracy = 10.0 ** math.floor(math.log10(min(goal.accuracy / 100, 1e-5)))
        return [(0.0, [noise.kernel(index, axis.period, accuracy) for index, axis in enumerate(lattice.axes)])]
    centre, cov, _ = sketch(noise, goal)
    sds = np.sqrt(np.maximum(in_basis(cov, lattice.basis).diagonal(), 0))
    # What rounding leaves of no noise is too narrow to integrate over, and could not show.
    sds = np.where(sds > [1e-6 * axis.weights.min() for axis in lattice.axes], sds, 0.0).tolist()
    shifts = (-lattice.coordinates(centre)).tolist()
    scales = [(0.0, 1.0)] if isinstance(noise, GaussianNoise) else _student_scales(noise.distribution, goal)
    return [
        (weight, [LineKernel(sd * scale, shift) for sd, shift in zip(sds, shifts, strict=True)])
        for weight, scale in scales
    ]


def blur(lattice: Lattice, logs: Array, targets: list[Array], kernels: Kernels, rim: float, goal: Goal) -> Array:
    """`logs` under the noise along as many axes as there are `targets`, flat."""
    parts = []
    for weight, along in kernels:
        values = logs.reshape(lattice.shape)
        for index, (axis, nodes, kernel) in enumerate(zip(lattice.axes, targets, along, strict=False)):
            if nodes is not axis.nodes or kernel.sd or kernel.shift:
                values = convolve(values, index, axis, nodes, kernel, float(rim), goal.quadrature)
        parts.append(values.ravel() + weight)
    return reduce(np.logaddexp, parts)


def _student_scales(distribution: Any, goal: Goal) -> list[tuple[float, float]]:
    """A multivariate t is a Gaussian whose variance is scaled by an inverse gamma; this is a quadrature over that."""
    half = distribution.df / 2
    step = min(0.7, 1.1 / math.sqrt(half + distribution.dim / 2)) * goal.stride
    logs = step * np.arange(-int(8 / step), int(24 / step))
    weights = -half * (logs + np.exp(-logs))
    kept = weights + np.maximum(logs, 0) > weights.max() - goal.depth
    weights = weights[kept] - np.logaddexp.reduce(weights[kept])
    return list(zip(weights.tolist(), np.exp(logs[kept] / 2).tolist(), strict=True))
