"""Additive noise as a convolution of log-densities, an axis at a time. The noise may be of any width, or none."""

import math
from functools import reduce
from typing import Any

import numpy as np

from pointmass._engine.goal import Goal
from pointmass._engine.operators.kernels import outline
from pointmass._numerics.lattice import Lattice
from pointmass._numerics.line_convolution import LineKernel, convolve
from pointmass._numerics.noise import GaussianNoise, IndependentNoise, Noise
from pointmass._runtime.compute import Array

NoiseParts = list[tuple[float, list[LineKernel]]]
# A noise's table is this much more accurate than the goal, and never worse than this, so that one serves many goals.
TABLE_ACCURACY = 0.01
WORST_TABLE = 1e-5
# What rounding leaves of no noise is below this share of a cell. It is too narrow to integrate over, and cannot show.
NO_NOISE = 1e-6
# Five Gauss–Legendre points are as accurate over this many strides as a plain sum is at one.
PANEL = 1.7
# Panels count down to this far below the floor.
PANEL_DEPTH = 9.0
# On a lattice that resolves the density, a line rises above its nodes by at most this, and this share of its depth.
ABOVE_NODES = 2.0
SHARE_OF_DEPTH = 0.2
# The quadrature over a Student-t's log-variance: its range, and its step in widths of the peak and at most.
LOG_VARIANCES = (-8.0, 24.0)
STEP_IN_WIDTHS = 1.1
LONGEST_STEP = 0.7


def line_kernels(noise: Noise, lattice: Lattice, goal: Goal) -> NoiseParts:
    """The noise as a mixture: each part's log-weight, and its forward kernel along each axis of `lattice`."""
    if isinstance(noise, IndependentNoise):
        accuracy = 10.0 ** math.floor(math.log10(min(TABLE_ACCURACY * goal.accuracy, WORST_TABLE)))
        return [(0.0, [noise.kernel(index, axis.period, accuracy) for index, axis in enumerate(lattice.axes)])]
    centre, cov, _ = outline(noise)
    sds = np.sqrt(np.maximum((lattice.inverse @ cov @ lattice.inverse.T).diagonal(), 0))
    sds = np.where(sds > [NO_NOISE * axis.weights.min() for axis in lattice.axes], sds, 0.0).tolist()
    shifts = (-lattice.coordinates(centre)).tolist()
    scales = [(0.0, 1.0)] if isinstance(noise, GaussianNoise) else _student_scales(noise.distribution, goal)
    return [
        (weight, [LineKernel(sd * scale, shift) for sd, shift in zip(sds, shifts, strict=True)])
        for weight, scale in scales
    ]


def blur(
    lattice: Lattice,
    logs: Array,
    targets: list[Array],
    kernels: NoiseParts,
    rim: float,
    goal: Goal,
    resolved: bool = False,
) -> Array:
    """`logs` under the noise along as many axes as there are `targets`, flat. Beyond its nodes it stays below `rim`.

    If it is `resolved`, no peak that counts lies between its nodes.
    """
    parts = []
    accuracy = (PANEL * goal.stride, PANEL_DEPTH - goal.floor)
    for weight, along in kernels:
        values = logs.reshape(lattice.shape)
        for index, (axis, nodes, kernel) in enumerate(zip(lattice.axes, targets, along, strict=False)):
            if nodes is not axis.nodes or kernel.sd or kernel.shift:
                blurred = convolve(values, index, axis, nodes, kernel, float(rim), accuracy)
                # Earlier axes were extrapolated line by line, so far out the lines across them can be wild.
                values = np.minimum(blurred, _ceiling(values, index, rim)) if resolved and index else blurred
        parts.append(values.ravel() + weight)
    return reduce(np.logaddexp, parts)


def _ceiling(values: Array, axis: int, rim: float) -> Array:
    """The most that each line along `axis` can reach, and so its mean under any noise."""
    highest = np.maximum(values.max(axis=axis, keepdims=True), rim)
    return (1 - SHARE_OF_DEPTH) * highest + SHARE_OF_DEPTH * highest.max() + ABOVE_NODES


def _student_scales(distribution: Any, goal: Goal) -> list[tuple[float, float]]:
    """A multivariate t is a Gaussian whose variance is scaled by an inverse gamma; this is a quadrature over that."""
    half = distribution.df / 2
    step = min(LONGEST_STEP, STEP_IN_WIDTHS / math.sqrt(half + distribution.dim / 2)) * goal.stride
    logs = step * np.arange(*(int(end / step) for end in LOG_VARIANCES))
    weights = -half * (logs + np.exp(-logs))
    kept = weights + np.maximum(logs, 0) > weights.max() - goal.depth
    weights = weights[kept] - np.logaddexp.reduce(weights[kept])
    return list(zip(weights.tolist(), np.exp(logs[kept] / 2).tolist(), strict=True))
