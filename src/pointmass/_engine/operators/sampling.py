"""Drawing states from masses at the nodes of a lattice."""

import math

import numpy as np

from pointmass._engine.operators.base import Operator
from pointmass._engine.operators.kernels import Factor, Kernel, Sources
from pointmass._numerics.lattice import Lattice
from pointmass._numerics.pair_sums import BLOCK_PAIRS
from pointmass._runtime.compute import Array, compiled, compiled_inner
from pointmass._runtime.vector_math import log_of_masses, quick_exp

# A node with less than this share of the mass is never drawn.
LEAST_SHARE = 1e-9


def draw_nodes(lattice: Lattice, nodes: Array, levels: Array, count: int, rng: np.random.Generator) -> Array:
    """`count` states. `levels` (count or 1, m) are the log-masses of the ascending flat indices `nodes`.

    A draw is spread evenly over its node's cell, which adds a variance of width²/12. It is also moved uphill by
    width²/24 times the slope of the log-density, which takes that variance off again.
    """
    spots, widths, counts, periods = lattice.packed
    uniforms = rng.random((count, lattice.ndim + 1))
    found = _draw(np.ascontiguousarray(levels), nodes, lattice.size, spots, widths, counts, periods, uniforms)
    return lattice.states(found)


def draw_sources(
    kernel: Kernel,
    sources: Sources,
    factors: list[Factor] | None,
    lattice: Lattice,
    nodes: Array,
    levels: Array,
    after: Array,
    rng: np.random.Generator,
) -> Array:
    """For each of the states `after`, a state before, in proportion to exp(levels) · p(after | node).

    `sources` and `factors` are for all of the lattice's nodes, and `levels` for the chosen `nodes`.
    """
    found = []
    for block in np.array_split(after, min(len(after), len(after) * nodes.size // BLOCK_PAIRS + 1)):
        if factors is None or lattice.space.has_periods or kernel.diffuses:
            logs = kernel.pairs(sources.take(nodes)).log_kernel(block, slice(None)) + levels
        else:
            logs = levels
            for factor, spots in zip(factors, lattice.coordinates(block).T, strict=True):
                offsets = spots[:, None] - factor.images[nodes]
                sds = factor.sds[nodes]
                logs = logs + (
                    factor.noise.logpdf(offsets) if factor.noise else -np.square(offsets / sds) / 2 - np.log(sds)
                )
        # A bounded noise may reach no node from a state at the very edge of its support. The nearest then serves.
        for row in np.flatnonzero(~(logs.max(axis=1) > -np.inf)):
            distances = np.square(lattice.space.nearest(block[row] - sources.centres[nodes])).sum(axis=1)
            logs[row] = np.where(distances == distances.min(), 0.0, -np.inf)
        found.append(draw_nodes(lattice, nodes, logs, len(block), rng))
    return np.concatenate(found)


def draw_by_columns(
    operator: Operator, lattice: Lattice, masses: Array, after: Array, rng: np.random.Generator
) -> Array:
    """As `draw_sources`, by the operator's column at the node nearest to each of the states `after`.

    That needs cells that are far narrower than the noise of the whole step.
    """
    indices = []
    for axis, spots in zip(lattice.axes, lattice.coordinates(after).T, strict=True):
        spots = axis.nodes[0] + (spots - axis.nodes[0]) % axis.period if axis.period else spots
        indices.append(np.rint(np.interp(spots, axis.edges, np.arange(axis.edges.size))).astype(int) % axis.nodes.size)
    targets, chosen = np.unique(np.ravel_multi_index(indices, lattice.shape), return_inverse=True)
    nodes = np.flatnonzero(masses)
    columns = np.array([operator.backward(np.eye(1, lattice.size, target)[0], masses)[nodes] for target in targets])
    return draw_nodes(lattice, nodes, log_of_masses(columns)[chosen], len(after), rng)


@compiled
def draw_along_lines(starts: Array, others: Array, logs: Array, lines: Array, levels: Array, uniforms: Array) -> Array:
    """For each of some `lines` of a sparse matrix of `logs`, one of the `others` on it, weighted by their `levels`."""
    drawn = np.empty(lines.size, np.int64)
    for draw in range(lines.size):
        first = starts[lines[draw]]
        weights = np.empty(starts[lines[draw] + 1] - first)
        for entry in range(weights.size):
            weights[entry] = logs[first + entry] + levels[others[first + entry]]
        _accumulate(weights, weights)
        wanted = (1 - uniforms[draw]) * weights[-1]
        entry = 0
        while weights[entry] < wanted:
            entry += 1
        drawn[draw] = others[first + entry]
    return drawn


@compiled_inner
def _accumulate(levels: Array, sums: Array) -> None:
    """Writes the cumulative sums of exp(`levels`), over their largest term, into `sums`."""
    top = -np.inf
    for level in levels:
        top = max(top, level)
    for index in range(levels.size):
        sums[index] = quick_exp(levels[index] - top)
    for index in range(1, levels.size):
        sums[index] += sums[index - 1]


@compiled_inner
def _offset(below: float, above: float, uniform: float) -> float:
    """How far a draw lies from its node, in cells, given the levels of the neighbours `below` and `above`.

    A draw keeps away from a neighbour without mass.
    """
    if math.isfinite(below + above):
        return uniform - 0.5 + min(max((above - below) / 2 / 24, -0.5), 0.5)
    return uniform / 2 * (math.isfinite(above) - math.isfinite(below))


@compiled
def _draw(
    levels: Array, nodes: Array, size: int, spots: Array, widths: Array, counts: Array, periods: Array, uniforms: Array
) -> Array:
    """(draws, d): the coordinates for `draw_nodes`.

    The last of a draw's `uniforms` picks its node, and the others its offsets.
    """
    result = np.empty((len(uniforms), counts.size))
    sums = np.empty(nodes.size)
    places = np.full(size, -1)
    for place in range(nodes.size):
        places[nodes[place]] = place
    for draw in range(len(uniforms)):
        row = levels[min(draw, len(levels) - 1)]
        if draw < len(levels):
            _accumulate(row, sums)
        node = nodes[min(np.searchsorted(sums, uniforms[draw, -1] * sums[-1]), nodes.size - 1)]
        stride = size
        for axis in range(counts.size):
            count = counts[axis]
            below = -np.inf
            above = -np.inf
            stride //= count
            index = node // stride % count
            if (index > 0 or periods[axis] > 0) and places[node + ((index - 1) % count - index) * stride] >= 0:
                below = row[places[node + ((index - 1) % count - index) * stride]]
            if (index < count - 1 or periods[axis] > 0) and places[node + ((index + 1) % count - index) * stride] >= 0:
                above = row[places[node + ((index + 1) % count - index) * stride]]
            result[draw, axis] = spots[axis, index] + widths[axis, index] * _offset(below, above, uniforms[draw, axis])
    return result
