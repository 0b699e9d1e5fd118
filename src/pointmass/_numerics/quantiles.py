"""Marginal quantiles of densities on a lattice, by integrating the interpolated log-density along its lines."""

import math

import numpy as np

from pointmass._numerics.axes import Axis
from pointmass._numerics.corrected import Corrected
from pointmass._numerics.corrected_quantiles import corrected_quantiles
from pointmass._numerics.densities import Densities
from pointmass._numerics.log_interpolation import STENCIL, cell_of, fit_pieces, piece_value
from pointmass._runtime.compute import TINY, Array, compiled_inner_exact, compiled_late

# Three Gauss–Legendre points integrate a Gaussian over a cell of one sd to 3e-6.
_RULE = np.polynomial.legendre.leggauss(3)
SPOTS = (_RULE[0] + 1) / 2
SHARES = _RULE[1] / 2
# Nodes with less than this share of the smallest tail that is asked for are left out.
NEGLIGIBLE_SHARE = 1e-8
# The root is sought until its tail probability is right to this share, or for this many iterations.
ROOT_ACCURACY = 1e-6
MOST_ITERATIONS = 80


def quantiles(densities: Densities, levels: Array) -> Array:
    """(T, levels, d): the marginal quantiles of each density along each axis of the state.

    On a periodic axis they lie within half a period of the mean.
    """
    if isinstance(density := densities.only, Corrected):
        return corrected_quantiles(density, levels)[None]
    lattice = densities.lattice
    result = np.empty((len(densities), levels.size, lattice.ndim))
    for state_axis in range(lattice.ndim if levels.size else 0):
        result[:, :, state_axis] = _of_axis(densities, state_axis, levels)
    return result


def _of_axis(densities: Densities, state_axis: int, levels: Array) -> Array:
    """(T, levels): the marginal quantiles along one axis of the state."""
    lattice = densities.lattice
    count = len(densities)
    row = lattice.matrix[state_axis]
    period = lattice.space.periods[state_axis]
    moving = np.flatnonzero(row)
    if moving.size == 1:  # the lines are alike, and add up
        index = int(moving[0])
        masses = densities.marginals[index][:, None]
        offsets = np.zeros(1)
    else:
        # Each line is cut exactly. The sum over lines is smoothest if they run where this coordinate moves most.
        sds = [_sd(axis, marginal[0]) for axis, marginal in zip(lattice.axes, densities.marginals, strict=True)]
        index = int(np.argmax(np.abs(row) * sds))
        masses = np.moveaxis(densities.masses.reshape(count, *lattice.shape), index + 1, -1)
        masses = masses.reshape(count, -1, lattice.shape[index])
        firsts = lattice.points[:, state_axis].reshape(lattice.shape).take(0, index)
        offsets = firsts.ravel() - row[index] * lattice.axes[index].nodes[0]
    axis = lattice.axes[index]
    shifts = np.zeros(count) if densities.origins is None else densities.origins[:, state_axis]
    nodes = axis.nodes
    weights = axis.weights
    limits = np.full((count, 2), axis.limits)
    if axis.period:
        masses, nodes, limits, turned = _opened(axis, masses, densities.moments[0][:, state_axis] - shifts)
        weights = np.full(nodes.size, axis.weights[0])
        shifts = shifts + turned
    found = _quantiles(np.ascontiguousarray(masses, float), nodes, weights, limits, offsets, float(row[index]), levels)
    found += shifts[:, None]
    if period and not axis.period:  # an arc may lie a whole turn from where the mean is reported
        middle = lattice.states(np.array([each_axis.nodes[each_axis.nodes.size // 2] for each_axis in lattice.axes]))[
            state_axis
        ]
        found += period * np.rint((densities.moments[0][:, state_axis] - middle - shifts) / period)[:, None]
    return found


def _sd(axis: Axis, masses: Array) -> float:
    return math.sqrt(masses @ (axis.nodes - masses @ axis.nodes) ** 2)


def _opened(ring: Axis, masses: Array, means: Array) -> tuple[Array, Array, Array, Array]:
    """A ring cut open opposite each mean: its masses, its nodes and limits from a first node at 0, and that node."""
    count = ring.nodes.size
    step = ring.weights[0]
    starts = means - ring.period / 2
    firsts = np.floor((starts - ring.nodes[0]) / step).astype(int) - STENCIL
    ranks = np.arange(count + 2 * STENCIL)
    zeros = ring.nodes[0] + step * firsts
    limits = (starts - zeros)[:, None] + np.array([0, ring.period])
    return np.take_along_axis(masses, (firsts[:, None, None] + ranks) % count, 2), step * ranks, limits, zeros


@compiled_inner_exact
def _integral(piece: Array, upto: float) -> float:
    """The integral of the exponential of `piece`, from its left end to `upto` or at most its right end."""
    width = min(upto, piece[1]) - piece[0]
    total = 0.0
    if not width > 0:
        return 0.0
    for spot in range(SPOTS.size):
        total += SHARES[spot] * math.exp(piece_value(piece, piece[0] + width * SPOTS[spot]))
    return total * width


@compiled_inner_exact
def _window(masses: Array, least: float) -> tuple[int, int]:
    """The nodes that count, and enough beyond them to interpolate."""
    first = masses.size
    last = -1
    for node in range(masses.size):
        if masses[node] > least:
            first = min(first, node)
            last = node
    return (max(first - 2, 0), min(last + 3, masses.size)) if last >= 0 else (0, 0)


@compiled_inner_exact
def _tabulate(
    masses: Array, nodes: Array, weights: Array, limits: Array, pieces: Array, sums: Array, scratch: Array
) -> None:
    """Fills in the pieces of one line's log-density, and in `sums` the mass before each."""
    count = nodes.size
    logs = scratch[STENCIL]
    for node in range(count):
        logs[node] = math.log(masses[node] / weights[node]) if masses[node] > 0 else -np.inf
    fit_pieces(logs[:count], nodes, limits[0], limits[1], np.inf, np.inf, pieces, scratch)
    sums[0] = 0.0
    for piece in range(count + 1):
        pieces[piece, 0] = max(pieces[piece, 0], limits[0])
        pieces[piece, 1] = min(pieces[piece, 1], limits[1])
        sums[piece + 1] = sums[piece] + _integral(pieces[piece], np.inf)


@compiled_inner_exact
def _below(
    x: float, slope: float, offsets: Array, nodes: Array, lines: tuple[Array, Array, Array]
) -> tuple[float, float]:
    """The mass below x, and the density there."""
    windows, pieces, sums = lines
    mass = 0.0
    density = 0.0
    for line in range(offsets.size):
        first = windows[line, 0]
        count = windows[line, 1] - windows[line, 0]
        if count:
            u = (x - offsets[line]) / slope
            index = cell_of(nodes[first:], count, u) + 1
            piece = pieces[line, index]
            part = sums[line, index] + _integral(piece, u)
            mass += part if slope > 0 else sums[line, count + 1] - part
            density += math.exp(piece_value(piece, u)) if piece[0] < u < piece[1] else 0.0
    return mass, density / abs(slope)


@compiled_inner_exact
def _root(
    wanted: float,
    whole: float,
    bracket: tuple[float, float, float],
    slope: float,
    offsets: Array,
    nodes: Array,
    lines: tuple[Array, Array, Array],
) -> float:
    """Newton's method from the middle entry of `bracket`, with bisection wherever it would leave the other two."""
    low, x, high = bracket
    allowed = ROOT_ACCURACY * min(wanted, whole - wanted)
    for _ in range(MOST_ITERATIONS):
        mass, density = _below(x, slope, offsets, nodes, lines)
        if abs(mass - wanted) <= allowed:
            break
        if mass < wanted:
            low = x
        else:
            high = x
        x += (wanted - mass) / (density + TINY)
        x = x if low < x < high else (low + high) / 2
    return x


@compiled_late
def _quantiles(
    masses: Array, nodes: Array, weights: Array, limits: Array, offsets: Array, slope: float, levels: Array
) -> Array:
    """(T, levels) of offset + slope · u, where `masses` is (T, lines, nodes) and each line has its own offset."""
    steps, count, size = masses.shape
    result = np.empty((steps, levels.size))
    scratch = np.zeros((STENCIL + 1, size))
    least = 1.0
    windows = np.zeros((count, 2), np.int64)
    pieces = np.zeros((count, size + 1, 13))
    sums = np.zeros((count, size + 2))
    for level in levels:
        least = min(least, level, 1 - level)
    for step in range(steps):
        low = np.inf
        high = -np.inf
        whole = 0.0
        heaviest = 0
        most = 0.0
        for line in range(count):
            first, last = _window(masses[step, line], least * NEGLIGIBLE_SHARE)
            windows[line, 0] = first
            windows[line, 1] = last
            if last:
                held = slice(first, last)
                _tabulate(
                    masses[step, line, held],
                    nodes[held],
                    weights[held],
                    limits[step],
                    pieces[line],
                    sums[line],
                    scratch,
                )
                for end in (pieces[line, 0, 0], pieces[line, last - first, 1]):
                    x = offsets[line] + slope * min(max(end, limits[step, 0]), limits[step, 1])
                    low = min(low, x)
                    high = max(high, x)
                mass = sums[line, last - first + 1]
                whole += mass
                if mass > most:
                    heaviest = line
                    most = mass
        first = windows[heaviest, 0]
        last = windows[heaviest, 1]
        for row in range(levels.size):
            # The search starts at the heaviest line's own quantile.
            share = levels[row] if slope > 0 else 1 - levels[row]
            index = min(max(cell_of(sums[heaviest], last - first + 2, share * most), 0), last - first)
            piece = pieces[heaviest, index]
            before = sums[heaviest, index]
            after = sums[heaviest, index + 1]
            u = piece[0] + (piece[1] - piece[0]) * min((share * most - before) / (after - before + TINY), 1.0)
            bracket = (low, min(max(offsets[heaviest] + slope * u, low), high), high)
            found = _root(levels[row] * whole, whole, bracket, slope, offsets, nodes, (windows, pieces, sums))
            result[step, row] = found
    return result
