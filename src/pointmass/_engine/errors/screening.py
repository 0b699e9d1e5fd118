"""A quick look at many densities, which picks out those whose cells and ends need measuring at all.

Most densities on a kept lattice are far smoother than they need be, and far from its ends. Plain differences along
each axis show that, in a loop that the compiler vectorises and in a twentieth of the time that `cells.py` takes.
"""

import math
from typing import NamedTuple

import numpy as np

from pointmass._numerics.densities import Densities
from pointmass._numerics.lattice import Lattice, once_a_lattice
from pointmass._runtime.compute import Array, compiled_inner_reordering, compiled_reordering

# A sixth difference has this many nodes on either side.
SIDE = 3
# The quintic through even nodes errs in the middle of a cell by this share of their sixth difference.
ERROR_A_DIFFERENCE = 5 / 1024


class Limits(NamedTuple):
    """What a density must keep to at every node above the level `cut`, if it is to pass unmeasured."""

    cut: float
    bend: float
    """The second difference of the log-density."""
    error: float
    """The error of interpolation, weighted by the mass and summed over all nodes."""
    end: float
    """The level of the last nodes of each axis, with the most lever that they could have."""


def surely_suited(densities: Densities, predicted: Array, headroom: Array, limits: Limits) -> Array:
    """(T,): whether each density is within the `limits`. One that is not may yet pass when it is measured.

    A node also counts if its `predicted` log-density (T, n) and the row's `headroom` (T,) could raise it above the cut.
    """
    lattice = densities.lattice
    rim, lever = _rim(lattice)
    bounds = (limits.cut, limits.bend, limits.error / ERROR_A_DIFFERENCE, limits.end - lever)
    tables = (densities.levels, densities.masses, predicted, headroom)
    return _screen(*tables, lattice.log_weights, rim, np.array(lattice.shape), bounds)


@once_a_lattice
def _rim(lattice: Lattice) -> tuple[Array, float]:
    """The nodes too near an end to have a sixth difference, and the log of the most lever that any node can have."""
    near_end = [np.minimum(np.arange(count), np.arange(count)[::-1]) < SIDE for count in lattice.shape]
    widths = max(np.ptp(axis.nodes) / axis.weights.min() for axis in lattice.axes)
    return np.flatnonzero(lattice.spread(near_end).any(axis=1)), math.log1p(widths**2)


@compiled_inner_reordering
def _along(logs: Array, masses: Array, counts: Array, stride: int, most_bend: float) -> tuple[int, float]:
    """Along one axis: how many nodes that count bend too much, and the sum of their weighted sixth differences.

    A node near an end takes its neighbours from another line, but no such node counts.
    """
    count = logs.size - 2 * SIDE * stride
    first = logs[:count]
    second = logs[stride:]
    third = logs[2 * stride :]
    middle = logs[3 * stride :]
    fifth = logs[4 * stride :]
    sixth = logs[5 * stride :]
    last = logs[6 * stride :]
    weights = masses[3 * stride :]
    counted = counts[3 * stride :]
    too_bent = 0
    error = 0.0
    for node in range(count):
        near = third[node] + fifth[node]
        difference = first[node] + last[node] - 6 * (second[node] + sixth[node]) + 15 * near - 20 * middle[node]
        too_bent += (counted[node] > 0) & (not abs(near - 2 * middle[node]) <= most_bend)
        error += weights[node] * abs(difference) if counted[node] > 0 else 0.0
    return too_bent, error


@compiled_reordering
def _screen(
    levels: Array,
    masses: Array,
    predicted: Array,
    headroom: Array,
    log_weights: Array,
    rim: Array,
    shape: Array,
    bounds: tuple[float, float, float, float],
) -> Array:
    cut, most_bend, most_error, highest_end = bounds
    steps, size = levels.shape
    suited = np.zeros(steps, np.bool_)
    logs = np.empty(size)
    counts = np.empty(size)
    for step in range(steps):
        level = levels[step]
        prior = predicted[step]
        room = headroom[step]
        for node in range(size):
            logs[node] = level[node] - log_weights[node]
            counts[node] = 1.0 if (level[node] > cut) | (prior[node] + log_weights[node] + room > cut) else 0.0
        faults = 0
        for node in rim:
            faults += (counts[node] > 0) | (not level[node] < highest_end)
        stride = size
        for count in shape:
            stride //= count
            too_bent, error = _along(logs, masses[step], counts, stride, most_bend)
            faults += too_bent + (not error <= most_error)
        suited[step] = faults == 0
    return suited
