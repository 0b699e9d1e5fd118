"""A density held as logarithms on a lattice, so that its far tails keep their relative accuracy."""

import math
from functools import partial

import numpy as np

from pointmass._numerics.lattice import Lattice
from pointmass._numerics.log_interpolation import interpolate
from pointmass._runtime.compute import Array, compiled, compiled_inner, thread_count, threaded_map
from pointmass._runtime.lazy import lazy
from pointmass.density import circular_moments

THREADED_WORK = 150_000


class LogDensity:
    """`logs` (n,) need not be normalised: `log_total` is their integral, and the moments divide by it."""

    depth = math.inf
    """This far below the peak, a cheaper interpolation will do."""
    resolved = False
    """No peak that counts lies between its nodes."""

    def __init__(self, lattice: Lattice, logs: Array) -> None:
        self.lattice, self.logs = lattice, logs
        total, self.levels, self.masses, self.centre, self.spread = _moments(logs, *lattice.packed[:3])
        self.log_total = total + lattice.log_volume

    def __reduce__(self) -> tuple[type, tuple[Lattice, Array], dict[str, float]]:
        return LogDensity, (self.lattice, self.logs), {"depth": self.depth, "resolved": self.resolved}

    def normalised(self) -> "LogDensity":
        result = LogDensity.__new__(LogDensity)
        vars(result).update(vars(self), logs=self.logs - self.log_total, log_total=0.0)
        vars(result).pop("rims", None)
        return result

    @lazy
    def moments(self) -> tuple[Array, Array]:
        """Mean and covariance of the state, circular on periodic axes."""
        lattice = self.lattice
        if lattice.space.has_periods:
            mean, cov = circular_moments(lattice.points, self.masses, lattice.space.periods)
            return lattice.space.principal(mean), cov
        if lattice.basis is None:
            return self.centre, self.spread
        return lattice.basis @ self.centre, lattice.basis @ self.spread @ lattice.basis.T

    @lazy
    def rims(self) -> Array:
        """(d, 2): the highest value on each face of the lattice."""
        shaped = self.logs.reshape(self.lattice.shape)
        return np.array([[shaped.take(end, axis).max() for end in (0, -1)] for axis in range(shaped.ndim)])

    @lazy
    def upright_spacings(self) -> Array:
        """(d,): how far apart the nodes typically are along the state's own axes, where the mass is."""
        lattice = self.lattice
        cells = lattice.spread([axis.weights for axis in lattice.axes])
        return np.exp(-0.5 * self.masses @ np.log((1 / cells**2) @ lattice.inverse**2))

    def at(self, points: Array) -> Array:
        lattice = self.lattice
        if lattice.space.has_periods:
            middle = lattice.states(self.centre)
            points = middle + lattice.space.nearest(points - middle)
        return self.at_coordinates(lattice.coordinates(points))

    def at_coordinates(self, coordinates: Array) -> Array:
        nodes, _, counts, periods = self.lattice.packed
        peak = self.logs.max()
        rough = peak - self.depth if self.lattice.ndim > 2 else -math.inf
        part = partial(
            interpolate, self.logs, nodes, counts, periods, self.lattice.limits, self.rims, peak, rough, self.resolved
        )
        if len(coordinates) * 3**self.lattice.ndim < THREADED_WORK:
            return part(coordinates.copy())
        return np.concatenate(list(threaded_map(part, np.array_split(coordinates.copy(), 4 * thread_count()))))

    def on(self, lattice: Lattice) -> Array:
        return self.logs if lattice is self.lattice else self.at(lattice.points)


@compiled_inner
def advance(index: Array, counts: Array) -> None:
    """Moves a multi-index to the next node in C order."""
    axis = counts.size - 1
    index[axis] += 1
    while axis > 0 and index[axis] == counts[axis]:
        index[axis] = 0
        axis -= 1
        index[axis] += 1


@compiled
def _moments(logs: Array, nodes: Array, weights: Array, counts: Array) -> tuple[float, Array, Array, Array, Array]:
    """The log of the integral, each node's share as a logarithm and plain, and the mean and covariance of u."""
    ndim = counts.size
    levels, masses, log_weights = logs.copy(), np.zeros(logs.size), np.zeros(weights.shape)
    centre, spread, origin, index = np.zeros(ndim), np.zeros((ndim, ndim)), np.zeros(ndim), np.zeros(ndim, np.int64)
    for axis in range(ndim):
        for node in range(counts[axis]):
            log_weights[axis, node] = math.log(weights[axis, node])
    peak = -np.inf
    for node in range(logs.size):
        for axis in range(ndim):
            levels[node] += log_weights[axis, index[axis]]
        if levels[node] > peak:
            peak = levels[node]
            for axis in range(ndim):
                origin[axis] = nodes[axis, index[axis]]
        advance(index, counts)
    if peak == -np.inf:
        return peak, levels, masses, centre, spread
    total, index[0] = 0.0, 0
    for node in range(logs.size):
        if levels[node] - peak > -100:
            masses[node] = math.exp(levels[node] - peak)
            total += masses[node]
            for axis in range(ndim):
                centre[axis] += masses[node] * (nodes[axis, index[axis]] - origin[axis])
        advance(index, counts)
    log_total, index[0] = math.log(total), 0
    for axis in range(ndim):
        centre[axis] = origin[axis] + centre[axis] / total
    for node in range(logs.size):
        levels[node] = levels[node] - peak - log_total
        masses[node] /= total
        if masses[node] > 0:
            for axis in range(ndim):
                moment = masses[node] * (nodes[axis, index[axis]] - centre[axis])
                for other in range(ndim):
                    spread[axis, other] += moment * (nodes[other, index[other]] - centre[other])
        advance(index, counts)
    return peak + log_total, levels, masses, centre, spread
