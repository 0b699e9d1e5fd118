"""States that can be counted, as nodes with nothing between them; and their probabilities at several steps."""

from functools import cache

import numpy as np

from pointmass._numerics.densities import Densities
from pointmass._numerics.lattice import Lattice
from pointmass._numerics.space import Space
from pointmass._runtime.compute import Array
from pointmass._runtime.lazy import lazy

# A cumulative probability may fall short of a quantile's level by this much rounding.
ROUNDING = 1e-12


@cache
def open_space(ndim: int) -> Space:
    """One without bounds or periods. A fit asks for it at every point."""
    return Space.of(ndim)


class GivenNodes(Lattice):
    """Some of the states of a Markov chain. They have no axes, and so cannot be refined or interpolated.

    `points` (n, d) are their coordinates. `numbers` (n,) ascend, and tell which of the chain's states they are.
    """

    refinable = False

    def __init__(self, points: Array, numbers: Array | None = None) -> None:
        self.size, self.ndim = points.shape
        self.axes = []
        self.basis = None
        self.space = open_space(self.ndim)
        self.shape = (self.size,)
        self.points = points
        self.numbers = np.arange(self.size) if numbers is None else numbers

    def __getstate__(self) -> dict[str, object]:
        return super().__getstate__() | {"points": self.points, "numbers": self.numbers}

    @classmethod
    def counts(cls, numbers: Array) -> "GivenNodes":
        """Whole numbers, each of which is its own coordinate."""
        return cls(numbers[:, None].astype(float), numbers)

    def some(self, places: Array | slice) -> "GivenNodes":
        return GivenNodes(self.points[places], self.numbers[places])

    @lazy
    def by_axis(self) -> list[tuple[Array, Array]]:
        """For each axis: its distinct coordinates in ascending order, and (n,) which of them each node has."""
        return [np.unique(coordinates, return_inverse=True) for coordinates in self.points.T]

    def levels_from(self, other: "GivenNodes", levels: Array) -> Array:
        """(n,): the `levels` of `other` nodes at these, and −∞ at a node that the others lack."""
        if other is self:
            return levels
        is_range = self.numbers[-1] - self.numbers[0] == self.size - 1
        places = other.numbers - self.numbers[0] if is_range else np.searchsorted(self.numbers, other.numbers)
        places = places.clip(0, self.size - 1)
        shared = self.numbers[places] == other.numbers
        found = np.full(self.size, -np.inf)
        found[places[shared]] = levels[shared]
        return found


def logs_of(masses: Array) -> Array:
    """Exact also for the least floats, which the engine's quick logarithm takes for zero."""
    with np.errstate(divide="ignore"):
        return np.log(masses)


class NodeMasses(Densities):
    """The probabilities `masses` (T, n) of some `nodes` at T steps."""

    lattice: GivenNodes

    def __init__(self, nodes: GivenNodes, masses: Array) -> None:
        super().__init__(nodes, lambda rows: logs_of(masses[rows]), masses)

    def __reduce__(self) -> tuple[object, ...]:
        return NodeMasses, (self.lattice, self.masses)

    def __getitem__(self, rows: slice | Array) -> "NodeMasses":
        return NodeMasses(self.lattice, self.masses[rows])

    @lazy
    def moments(self) -> tuple[Array, Array]:
        """The means (T, d) and the covariances (T, d, d)."""
        points = self.lattice.points
        means = self.masses @ points
        # Offsets from each row's own mean keep the variance of a nearly certain state right.
        offsets = [points[:, axis] - means[:, axis, None] for axis in range(self.lattice.ndim)]
        covs = np.empty((*means.shape, len(offsets)))
        for row, first in enumerate(offsets):
            for column, second in enumerate(offsets[: row + 1]):
                covs[:, row, column] = covs[:, column, row] = np.einsum("tn,tn,tn->t", self.masses, first, second)
        return means, covs

    def modes(self) -> Array:
        """(T, d): the likeliest state at each step."""
        return self.lattice.points[self.masses.argmax(axis=1)]

    def quantiles(self, levels: Array) -> Array:
        """(T, q, d): on each axis, the least coordinate at which the cumulative probability reaches each level."""
        found = np.empty((len(self), levels.size, self.lattice.ndim))
        for axis, (coordinates, places) in enumerate(self.lattice.by_axis):
            if coordinates.size == places.size:
                cumulative = self.masses[:, places.argsort()].cumsum(axis=1)
            else:
                cells = (places + coordinates.size * np.arange(len(self))[:, None]).ravel()
                cumulative = np.bincount(cells, self.masses.ravel()).reshape(len(self), -1).cumsum(axis=1)
            for index, level in enumerate(levels.tolist()):
                reached = (cumulative >= level * (1 - ROUNDING) * cumulative[:, -1:]) & (cumulative > 0)
                found[:, index, axis] = coordinates[reached.argmax(axis=1)]
        return found
