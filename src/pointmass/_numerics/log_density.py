"""A density held as logarithms on a lattice, so that its far tails keep their relative accuracy."""

import math
from functools import partial
from typing import Any, Self, TypeVar

import numpy as np

from pointmass._numerics.axes import Axis
from pointmass._numerics.circular import circular_moments
from pointmass._numerics.lattice import Lattice
from pointmass._numerics.log_interpolation import interpolate, resample_lines
from pointmass._numerics.space import Space
from pointmass._runtime.compute import Array, compiled_inner_exact, compiled_late, in_blocks
from pointmass._runtime.lazy import lazy
from pointmass.grid import lines, with_length

# Interpolating at a point takes as long as this many multiplications, times three for each axis.
WORK_A_POINT = 30


class LogDensity:
    """A density, given by its logarithms `logs` (n,) at the nodes of `lattice`.

    They need not be normalised: `log_total` is the log of the density's integral. `masses` (n,) are the nodes' shares
    of that integral, and `levels` (n,) are the logs of those shares. `centre` (d,) and `spread` (d, d) are the mean and
    covariance in the lattice's coordinates.
    """

    depth = math.inf
    """This far below the peak, a cheaper interpolation will do."""
    resolved = False
    """No peak that counts lies between its nodes."""

    def __init__(self, lattice: Lattice, logs: Array) -> None:
        self.lattice = lattice
        self.logs = logs
        total, self.levels, self.masses, self.centre, self.spread = _moments(logs, *lattice.packed[:3])
        self.log_total = total + lattice.log_volume

    def as_arrays(self) -> dict[str, Any]:
        """The density as plain numbers and arrays, so that it can be stored without naming a class of this package."""
        lattice = self.lattice
        space = self.lattice.space
        axes = [(axis.nodes, axis.weights, axis.knots, axis.limits, axis.period) for axis in lattice.axes]
        return {
            "axes": axes,
            "basis": lattice.basis,
            "space": (space.bounds, space.periods, space.starts),
            "logs": self.logs,
            "depth": self.depth,
            "resolved": self.resolved,
        }

    @classmethod
    def from_arrays(cls, arrays: dict[str, Any]) -> "LogDensity":
        """The density that `as_arrays` stored."""
        lattice = Lattice([Axis(*axis) for axis in arrays["axes"]], arrays["basis"], Space(*arrays["space"]))
        density = cls(lattice, arrays["logs"])
        density.depth = arrays["depth"]
        density.resolved = arrays["resolved"]
        return density

    def normalised(self) -> Self:
        """A copy whose integral is 1."""
        result = object.__new__(type(self))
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
        return np.exp(-0.5 * self.masses @ np.log((1 / lattice.cells**2) @ lattice.inverse**2))

    def at(self, points: Array) -> Array:
        """(m,): the log-density at any states `points` (m, d), by interpolation."""
        lattice = self.lattice
        if lattice.space.has_periods:
            middle = lattice.states(self.centre)
            points = middle + lattice.space.nearest(points - middle)
        return self.at_coordinates(lattice.coordinates(points))

    def at_coordinates(self, coordinates: Array) -> Array:
        """As `at`, for points (m, d) that are given in the lattice's coordinates."""
        nodes, _, counts, periods = self.lattice.packed
        peak = self.logs.max()
        cheap_below = peak - self.depth if self.lattice.ndim > 2 else -math.inf
        part = partial(
            interpolate,
            self.logs,
            nodes,
            counts,
            periods,
            self.lattice.limits,
            self.rims,
            peak,
            cheap_below,
            self.resolved,
        )
        return in_blocks(part, coordinates.copy(), WORK_A_POINT * 3**self.lattice.ndim)

    def on(self, lattice: Lattice) -> Array:
        """The log-density at the nodes of `lattice`. It is interpolated, unless that is the density's own lattice."""
        return self.logs if lattice is self.lattice else self.at(lattice.points)

    def resampled(self, lattice: Lattice) -> "LogDensity":
        """The density on another lattice. It is not to be relied on more than a few cells beyond the present nodes.

        Where the two have the same directions, this goes an axis at a time, which is far quicker than `on`.
        """
        source = self.lattice
        if source.space.has_periods or not np.array_equal(source.matrix, lattice.matrix):
            return LogDensity(lattice, self.at(lattice.points))
        values = self.logs.reshape(source.shape)
        for index, (axis, target) in enumerate(zip(source.axes, lattice.axes, strict=True)):
            moved = resample_lines(lines(values, index), axis.nodes, *axis.limits, target.nodes)
            values = moved.reshape(with_length(values.shape, index, target.nodes.size))
        return LogDensity(lattice, values.ravel())


@compiled_inner_exact
def advance(index: Array, counts: Array) -> None:
    """Moves a multi-index to the next node in C order."""
    axis = counts.size - 1
    index[axis] += 1
    while axis > 0 and index[axis] == counts[axis]:
        index[axis] = 0
        axis -= 1
        index[axis] += 1


@compiled_late
def _moments(logs: Array, nodes: Array, weights: Array, counts: Array) -> tuple[float, Array, Array, Array, Array]:
    """The log of the integral, each node's share as a logarithm and plain, and the mean and covariance of u."""
    ndim = counts.size
    levels = logs.copy()
    masses = np.zeros(logs.size)
    log_weights = np.zeros(weights.shape)
    centre = np.zeros(ndim)
    spread = np.zeros((ndim, ndim))
    origin = np.zeros(ndim)
    index = np.zeros(ndim, np.int64)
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
    total = 0.0
    index[0] = 0
    for node in range(logs.size):
        if levels[node] - peak > -100:
            masses[node] = math.exp(levels[node] - peak)
            total += masses[node]
            for axis in range(ndim):
                centre[axis] += masses[node] * (nodes[axis, index[axis]] - origin[axis])
        advance(index, counts)
    log_total = math.log(total)
    index[0] = 0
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


# A density, and the same computed on coarser lattices. Their difference estimates the error. The second may be absent.
Pair = tuple[LogDensity, ...]


Kind = TypeVar("Kind", bound=LogDensity)


def normalised(pair: tuple[Kind, ...]) -> tuple[Kind, ...]:
    """The same densities, each scaled to an integral of 1."""
    return tuple([density.normalised() for density in pair])
