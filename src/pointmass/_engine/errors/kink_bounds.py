"""The most that kinks in a density can cost a sum over its nodes, wherever they lie between the nodes.

A kink's error depends on its place in its cell, so the fine and the coarse density may err alike by chance. On a kept
lattice they then do so at every step. Only kinks across an axis matter: a slanted one lies at every place in turn.
"""

import math

import numpy as np

from pointmass._numerics.densities import Densities
from pointmass._runtime.compute import Array, compiled_reordering
from pointmass._runtime.vector_math import log_of_masses

# By the Euler–Maclaurin formula, the trapezoid rule errs by at most this times the jump in slope and the squared width.
WORST_PLACE = 1 / 12
# A jump in slope is a kink if it is this many times what the changes of curvature beside it would explain. The peak of
# a Student-t on the widest cells that serve reaches about 1.
ISOLATED = 6.0
# A kink is told from its cell and this many nodes on either side.
BESIDE = 3
# A node with less mass than this moves no moment, even 30 sd out.
NO_MASS = 1e-10


def kink_bounds(densities: Densities) -> Array:
    """(T,): the most error that kinks give each step's means and sds, in sd."""
    bounds = np.zeros(len(densities))
    for axis, marginals in zip(densities.lattice.axes, densities.marginals, strict=True):
        masses = np.ascontiguousarray(marginals)
        levels = densities.levels if densities.lattice.ndim == 1 else log_of_masses(masses)
        _raise_to_kinks(axis.nodes, np.log(axis.weights), masses, levels, bounds)
    return bounds


@compiled_reordering
def _raise_to_kinks(nodes: Array, log_weights: Array, masses: Array, levels: Array, bounds: Array) -> None:
    """Raises `bounds` (T,) to the error of the worst kink in each row of one axis's marginal `masses` (T, n)."""
    count = nodes.size
    per_width = np.zeros(count)
    per_span = np.zeros(count)
    for node in range(count - 1):
        per_width[node] = 1 / (nodes[node + 1] - nodes[node])
        per_span[node] = 2 / (nodes[node + 1] - nodes[max(node - 1, 0)])
    slopes = np.zeros(count)
    bends = np.zeros(count)
    for step in range(len(masses)):
        mass = masses[step]
        level = levels[step]
        for node in range(count - 1):
            rise = level[node + 1] - level[node] - log_weights[node + 1] + log_weights[node]
            slopes[node] = rise * per_width[node]
        for node in range(1, count - 1):
            bends[node] = (slopes[node] - slopes[node - 1]) * per_span[node]
        mean = 0.0
        variance = 0.0
        for node in range(count):
            mean += mass[node] * nodes[node]
        for node in range(count):
            variance += mass[node] * (nodes[node] - mean) * (nodes[node] - mean)
        for cell in range(BESIDE, count - BESIDE - 1):
            if mass[cell] < NO_MASS:
                continue
            width = nodes[cell + 1] - nodes[cell]
            smooth_turn = (nodes[cell + 2] - nodes[cell - 1] + width) * (bends[cell - 1] + bends[cell + 2]) / 4
            jump = abs(slopes[cell + 1] - slopes[cell - 1] - smooth_turn)
            beside = abs(bends[cell - 1] - bends[cell - 2]) + abs(bends[cell + 3] - bends[cell + 2])
            if ISOLATED * beside * width < jump < math.inf:
                squared_offset = (nodes[cell] + width / 2 - mean) ** 2 / variance
                lever = max(math.sqrt(squared_offset), abs(squared_offset - 1) / 2)
                misplaced = WORST_PLACE * jump * width * (mass[cell] + mass[cell + 1]) / 2
                bounds[step] = max(bounds[step], lever * misplaced)
