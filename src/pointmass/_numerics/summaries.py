"""The mode and the marginal quantiles of a density on a lattice."""

import math

import numpy as np

from pointmass._numerics.axes import OPEN
from pointmass._numerics.log_density import LogDensity
from pointmass._numerics.log_interpolation import STENCIL, cell_of, fit_pieces, interpolate, piece_value
from pointmass._runtime.compute import Array, compiled
from pointmass.grid import lines

# Within each of this many parts of a cell, the log-density counts as straight.
SPLITS = 6


def mode(density: LogDensity) -> Array:
    lattice = density.lattice
    return lattice.space.principal(lattice.states(_climb(density.logs, *lattice.packed, lattice.limits)))


def quantiles(density: LogDensity, levels: Array) -> Array:
    """(levels, d). On a periodic axis they lie within half a period of the mean."""
    lattice, (mean, _) = density.lattice, density.moments
    if lattice.ndim == 1 and not lattice.space.has_periods:
        axis = lattice.axes[0]
        return _quantiles(density.logs[None], axis.nodes, *axis.limits, np.ones(1), np.zeros(1), 1.0, levels)[:, None]
    result = np.empty((levels.size, lattice.ndim))
    for state_axis, row in enumerate(lattice.matrix):
        # Along the lattice axis that moves this coordinate most, each line is cut exactly.
        index = int(np.argmax(np.abs(row) * np.sqrt(density.spread.diagonal())))
        axis = lattice.axes[index]

        def by_line(values: Array, index: int = index) -> Array:
            return lines(values.reshape(lattice.shape), index).transpose(0, 2, 1).reshape(-1, lattice.shape[index])

        if np.count_nonzero(row) == 1 and not lattice.space.periods[state_axis]:  # the lines are alike, and add up
            with np.errstate(divide="ignore"):
                marginal = np.log(by_line(density.masses).sum(axis=0) / axis.weights)[None]
            found = _quantiles(marginal, axis.nodes, *axis.limits, np.ones(1), np.zeros(1), float(row[index]), levels)
            result[:, state_axis] = found
            continue
        masses = by_line(density.masses).sum(axis=1)
        kept = masses > 1e-13
        logs, nodes, limits = by_line(density.logs)[kept], axis.nodes, axis.limits
        offsets = by_line(lattice.points[:, state_axis])[kept, 0] - row[index] * nodes[0]
        if axis.period:
            start, step = mean[state_axis] - axis.period / 2, axis.weights[0]
            indices = np.arange(-STENCIL, nodes.size + STENCIL) + int((start - nodes[0]) // step)
            logs, nodes, limits = logs[:, indices % nodes.size], nodes[0] + step * indices, (start, start + axis.period)
        elif period := lattice.space.periods[state_axis]:
            offsets, limits = (
                offsets + period * np.rint((mean - lattice.states(density.centre))[state_axis] / period),
                OPEN,
            )
        logs = np.ascontiguousarray(logs)
        result[:, state_axis] = _quantiles(logs, nodes, *limits, masses[kept], offsets, float(row[index]), levels)
    return result


@compiled
def _quantiles(
    rows: Array, nodes: Array, floor: float, ceiling: float, masses: Array, offsets: Array, slope: float, levels: Array
) -> Array:
    """Of offset + slope · u, where u has a row's log-density and each row has its share `masses`."""
    count = (nodes.size - 1) * SPLITS + 1
    spots, logs, sums = np.empty(count), np.empty((len(rows), count)), np.zeros((len(rows), count))
    pieces, table = np.zeros((nodes.size + 1, 13)), np.zeros((STENCIL, nodes.size))
    for spot in range(count):
        cell = min(spot // SPLITS, nodes.size - 2)
        position = nodes[cell] + (nodes[cell + 1] - nodes[cell]) * (spot - cell * SPLITS) / SPLITS
        spots[spot] = min(max(position, floor), ceiling)
    low, high, whole = np.inf, -np.inf, 0.0
    for row in range(len(rows)):
        fit_pieces(rows[row], nodes, -np.inf, np.inf, 0.0, 0.0, pieces, table)
        peak, previous = -np.inf, 0.0
        for value in rows[row]:
            peak = max(peak, value)
        for spot in range(count):
            piece = pieces[min(max(cell_of(nodes, nodes.size, spots[spot]), 0), nodes.size - 2) + 1]
            inside = piece[0] <= spots[spot] <= piece[1] and piece[0] < piece[1]
            logs[row, spot] = min(max(piece_value(piece, spots[spot]) - peak, -700.0), 300.0) if inside else -700.0
            height = math.exp(logs[row, spot]) if logs[row, spot] > -60 else 0.0
            if spot:
                rise = logs[row, spot] - logs[row, spot - 1]
                mean = (height - previous) / rise if abs(rise) > 1e-6 else height
                sums[row, spot] = sums[row, spot - 1] + mean * (spots[spot] - spots[spot - 1])
            previous = height
        whole += masses[row]
        for end in (spots[0], spots[-1]):
            low, high = min(low, offsets[row] + slope * end), max(high, offsets[row] + slope * end)
    result = np.empty(levels.size)
    for level in range(levels.size):
        left, right, at_left, at_right = low, high, 0.0, 1.0
        while at_right - at_left > 3e-3 * min(at_right, 1 - at_left) + 1e-14 and left < (left + right) / 2 < right:
            middle, below = (left + right) / 2, 0.0
            for row in range(len(rows)):
                u = min(max((middle - offsets[row]) / slope, spots[0]), spots[-1])
                spot = min(cell_of(spots, count, u), count - 2)
                share, rise = (
                    (u - spots[spot]) / (spots[spot + 1] - spots[spot] + 1e-300),
                    logs[row, spot + 1] - logs[row, spot],
                )
                share = (
                    math.expm1(min(rise * share, 700.0)) / math.expm1(min(rise, 700.0)) if abs(rise) > 1e-6 else share
                )
                part = (sums[row, spot] + share * (sums[row, spot + 1] - sums[row, spot])) / (sums[row, -1] + 1e-300)
                below += masses[row] / whole * (part if slope > 0 else 1 - part)
            if below < levels[level]:
                left, at_left = middle, below
            else:
                right, at_right = middle, below
        result[level] = left + (right - left) * min((levels[level] - at_left) / (at_right - at_left + 1e-300), 1.0)
    return result


@compiled
def _climb(logs: Array, nodes: Array, weights: Array, counts: Array, periods: Array, limits: Array) -> Array:
    """From the highest node, by parabolas along each axis through ever nearer points."""
    ndim, rest = counts.size, 0
    for node in range(logs.size):
        rest = node if logs[node] > logs[rest] else rest
    probes, steps, rims = np.empty((3, ndim)), np.empty(ndim), np.full((ndim, 2), -np.inf)
    for axis in range(ndim - 1, -1, -1):
        rest, index = divmod(rest, counts[axis])
        probes[0, axis] = probes[1, axis] = probes[2, axis] = nodes[axis, index]
        steps[axis] = weights[axis, index] / 2
    for sweep in range(2 * ndim):
        for axis in range(ndim):
            step = steps[axis] / (1 if sweep < 2 * ndim - 1 else 4)
            probes[0, axis] -= step
            probes[2, axis] += step
            left, middle, right = interpolate(logs, nodes, counts, periods, limits, rims, 0.0, -np.inf, False, probes)
            bend = 2 * middle - left - right
            move = min(max((right - left) / (2 * bend), -2.0), 2.0) * step if 0 < bend < np.inf else 0.0
            position = min(max(probes[1, axis] + move, limits[axis, 0]), limits[axis, 1])
            probes[0, axis] = probes[1, axis] = probes[2, axis] = position
    return probes[1].copy()
