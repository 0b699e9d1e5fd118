"""A density as a Gaussian times a correction, which is held on a lattice in the Gaussian's own coordinates.

Along an axis on which the density is nearly Gaussian, a handful of Gauss–Hermite nodes hold the correction.
"""

import math
from collections.abc import Sequence
from functools import cache, reduce
from typing import Any

import numpy as np

from pointmass._numerics.axes import OPEN, Axis
from pointmass._numerics.lattice import Lattice, inverted
from pointmass._numerics.log_density import LogDensity
from pointmass._numerics.space import Space
from pointmass._numerics.tables import Interpolant
from pointmass._runtime.compute import Array
from pointmass._runtime.lazy import lazy

LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2
# An even lattice for a Gaussian reaches this many sd each way, unless its cells would then be wider than this.
EVEN_REACH = 6.5
WIDEST_EVEN = 1.25


class Gaussian:
    """The states mean + factor · u, where the coordinates u are independent and standard normal."""

    def __init__(self, mean: Array, factor: Array) -> None:
        self.mean = mean
        self.factor = factor
        self.ndim = mean.size

    @classmethod
    def of(cls, mean: Array, cov: Array) -> "Gaussian":
        """The Gaussian with this mean and covariance."""
        return cls(mean, np.linalg.cholesky(cov))

    @lazy
    def inverse(self) -> Array:
        return inverted(self.factor)

    @lazy
    def log_volume(self) -> float:
        return float(np.linalg.slogdet(self.factor)[1])

    @lazy
    def sds(self) -> Array:
        return np.sqrt(np.square(self.factor).sum(axis=1))

    def states(self, coordinates: Array) -> Array:
        return coordinates @ self.factor.T + self.mean

    def coordinates(self, states: Array) -> Array:
        return (states - self.mean) @ self.inverse.T

    def logs(self, coordinates: Array) -> Array:
        """The log-density of the states at these coordinates."""
        return -half_squares(coordinates) - (self.ndim * LOG_ROOT_TWO_PI + self.log_volume)

    def within(self, inner: "Gaussian") -> "Gaussian":
        """The Gaussian of the states, if that of the coordinates is `inner`."""
        return Gaussian(self.states(inner.mean), self.factor @ inner.factor)


def half_squares(coordinates: Array) -> Array:
    """½ |u|² for each point u of `coordinates` (…, d)."""
    return np.square(coordinates) @ np.full(coordinates.shape[-1], 0.5)


@cache
def hermite_axis(count: int) -> Axis:
    """An axis of `count` Gauss–Hermite nodes.

    Its weights integrate a standard Gaussian times any polynomial of a degree below twice `count`.
    """
    nodes, shares = np.polynomial.hermite_e.hermegauss(count)
    return Axis(nodes, shares * np.exp(nodes * nodes / 2), None, OPEN)


def even_axis(low: float, high: float, count: int) -> Axis:
    step = (high - low) / (count - 1)
    return Axis(low + step * np.arange(count), np.full(count, step), None, OPEN)


def is_even(axis: Axis) -> bool:
    """Whether `axis` comes from `even_axis`, and not from `hermite_axis`."""
    return bool(axis.weights[0] == axis.weights[1])


def nodes_of(axes: Sequence[Axis]) -> Array:
    """(n, d): all points of the product of `axes`, in C order."""
    return Lattice(axes, None, Space.of(len(axes))).points


class Corrected(LogDensity):
    """A density that is a Gaussian times a correction.

    `logs` are the log-density at the nodes of `axes`, which are in the coordinates of `gaussian`.

    The `correction` is the log of the normalised density over the Gaussian. It is raised to `floor` where it is
    lower, and leaves out any axis along which it is flat to `within`.
    """

    def __init__(
        self, gaussian: Gaussian, axes: Sequence[Axis], logs: Array, space: Space, floor: float, within: float
    ) -> None:
        self.gaussian = gaussian
        self.axes = list(axes)
        self.floor = floor
        self.within = within
        shifts = (gaussian.inverse @ gaussian.mean).tolist()
        placed = [Axis(axis.nodes + shift, axis.weights, None, OPEN) for axis, shift in zip(axes, shifts, strict=True)]
        super().__init__(Lattice(placed, gaussian.factor, space), logs)

    @classmethod
    def plain(cls, gaussian: Gaussian, count: int, space: Space) -> "Corrected":
        """The `gaussian` with no correction, on `count` Gauss–Hermite nodes an axis."""
        axes = [hermite_axis(count)] * gaussian.ndim
        return cls(gaussian, axes, gaussian.logs(nodes_of(axes)), space, -math.inf, math.inf)

    def as_arrays(self) -> dict[str, Any]:
        axes = [(axis.nodes, axis.weights) for axis in self.axes]
        corrected = (self.gaussian.mean, self.gaussian.factor, axes, self.floor, self.within)
        return super().as_arrays() | {"corrected": corrected}

    @lazy
    def gaussian_logs(self) -> Array:
        """The Gaussian's log-density at the nodes, in the lattice's shape."""
        squares = reduce(np.add.outer, [axis.nodes * axis.nodes / 2 for axis in self.axes])
        return self.gaussian.logs(np.zeros(self.gaussian.ndim)) - squares

    @lazy
    def correction(self) -> Interpolant:
        values = np.maximum(self.logs.reshape(self.lattice.shape) - self.log_total - self.gaussian_logs, self.floor)
        return Interpolant([axis.nodes for axis in self.axes], values).without_flat_axes(self.within)

    def at(self, points: Array) -> Array:
        offsets = self.lattice.space.nearest(points - self.gaussian.mean)
        return self.at_whitened(offsets @ self.gaussian.inverse.T)

    def at_coordinates(self, coordinates: Array) -> Array:
        return self.at(self.lattice.states(coordinates))

    def at_whitened(self, coordinates: Array) -> Array:
        """The log-density at points (m, d) in the Gaussian's coordinates, in which that is a standard normal."""
        return self.correction.at(coordinates) + (self.gaussian.logs(coordinates) + self.log_total)

    def resampled(self, lattice: Lattice) -> LogDensity:
        return LogDensity(lattice, self.at(lattice.points))

    def on_even_nodes(self, count: int) -> LogDensity:
        """The same as a plain `LogDensity`, on at least `count` even nodes an axis, which reach into the tails."""
        table = self.correction
        axes = []
        reach = min(EVEN_REACH, WIDEST_EVEN * (count - 1) / 2)
        for index, axis in enumerate(self.axes):
            low, high = axis.nodes[[0, -1]].tolist() if is_even(axis) else (-reach, reach)
            axes.append(even_axis(low, high, max(axis.nodes.size, count)))
            table = table.along(index, axes[-1].nodes) if table.nodes[index].size > 1 else table
        even = Corrected(
            self.gaussian, axes, np.zeros(math.prod(axis.nodes.size for axis in axes)), self.lattice.space, 0, 0
        )
        return LogDensity(even.lattice, (table.values + even.gaussian_logs).ravel() + self.log_total)


def from_arrays(arrays: dict[str, Any]) -> LogDensity:
    """The density that `as_arrays` stored, whether it is a plain `LogDensity` or a `Corrected` one."""
    if "corrected" not in arrays:
        return LogDensity.from_arrays(arrays)
    mean, factor, axes, floor, within = arrays["corrected"]
    restored_axes = [Axis(nodes, weights, None, OPEN) for nodes, weights in axes]
    return Corrected(Gaussian(mean, factor), restored_axes, arrays["logs"], Space(*arrays["space"]), floor, within)
