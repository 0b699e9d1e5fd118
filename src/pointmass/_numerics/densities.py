"""The densities of several steps on one lattice, as one table."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from pointmass._numerics.circular import LEAST_RESULTANT
from pointmass._numerics.lattice import Lattice, once_a_lattice
from pointmass._numerics.log_density import LogDensity
from pointmass._runtime.compute import TINY, Array
from pointmass._runtime.lazy import lazy

# From a slice or an array of rows to their levels.
LevelsOf = Callable[[slice | Array], Array]


class Densities:
    """T densities on one lattice, with a row for each step.

    `masses` (T, n) sum to 1 in each row and may leave out far tails. `levels` (T, n) are their logs.

    A periodic axis must be a ring, unless it is a table `of` one density. With `origins` (T, d), the nodes of each
    row lie at the lattice's points plus that row's origin. Levels that are seldom read may be given as a function
    that computes them for some rows.
    """

    def __init__(
        self, lattice: Lattice, levels: "Array | LevelsOf", masses: Array, origins: Array | None = None
    ) -> None:
        self.lattice = lattice
        self.levels_of: LevelsOf = levels if callable(levels) else levels.__getitem__
        self.masses = masses
        self.origins = origins
        self.only: LogDensity | None = None

    @classmethod
    def of(cls, density: LogDensity) -> "Densities":
        """A table whose one row is `density`, which it remembers as `only`."""
        table = cls(density.lattice, density.levels[None], density.masses[None])
        table.only = density
        return table

    def __len__(self) -> int:
        return len(self.masses)

    @lazy
    def levels(self) -> Array:
        self.levels_of = self.levels_of(slice(None)).__getitem__
        return self.levels_of(slice(None))

    def __getitem__(self, rows: slice | Array) -> "Densities":
        origins = None if self.origins is None else self.origins[rows]
        part = Densities(
            self.lattice, partial(_among, self.levels_of, np.arange(len(self)), rows), self.masses[rows], origins
        )
        if "moments" in vars(self):
            part.moments = (self.moments[0][rows], self.moments[1][rows])
        if "marginals" in vars(self):
            part.marginals = [marginal[rows] for marginal in self.marginals]
        return part

    def marginals_only(self) -> "Densities":
        """A table that holds only what quantiles are read from, in little memory. Its lattice must be upright."""
        nothing = np.zeros((len(self), 0))
        small = Densities(self.lattice, nothing, nothing, self.origins)
        small.marginals = [marginal.astype(np.float32) for marginal in self.marginals]
        small.moments = self.moments
        return small

    def density(self, row: int) -> LogDensity:
        """One row as a `LogDensity`, on a lattice that is moved to that row's origin."""
        if self.only is not None:
            return self.only
        lattice = self.lattice if self.origins is None else self.lattice.shifted(self.origins[row])
        return LogDensity(lattice, self.levels[row] - self.lattice.log_weights)

    @lazy
    def marginals(self) -> list[Array]:
        """For each axis of the lattice, the masses (T, nodes) with the other axes summed out."""
        shape = self.lattice.shape
        marginals = []
        for index, count in enumerate(shape):
            before = math.prod(shape[:index])
            after = math.prod(shape[index + 1 :])
            summed = self.masses.reshape(-1, after) @ np.ones(after) if after > 1 else self.masses
            summed = summed.reshape(len(self), before, count)
            marginals.append(np.ones(before) @ summed if before > 1 else summed[:, 0])
        return marginals

    @lazy
    def moments(self) -> tuple[Array, Array]:
        """The means (T, d) and covariances (T, d, d) of the state, circular on periodic axes."""
        if self.only is not None:
            return self.only.moments[0][None], self.only.moments[1][None]
        lattice = self.lattice
        sums = self.masses
        middle, powers, (firsts, seconds) = _monomials(lattice)
        for table in reversed(powers):  # each product sums the last axis out, and puts its powers in front
            sums = (sums.reshape(-1, len(table)) @ table).reshape(len(self), -1, table.shape[1]).swapaxes(1, 2)
        sums = sums.reshape(len(self), -1)
        means = sums[:, firsts]
        covs = sums[:, seconds] - means[:, :, None] * means[:, None]
        if lattice.space.has_periods:
            means, covs = _circular(means, covs, lattice.space.periods)
        means = lattice.states(means + middle)
        covs = covs if lattice.basis is None else lattice.basis @ covs @ lattice.basis.T
        return lattice.space.principal(means if self.origins is None else means + self.origins), covs


def _among(levels_of: LevelsOf, every: Array, part: slice | Array, rows: slice | Array) -> Array:
    """The levels of some `rows` of a `part` of a table, whose own rows are `every`."""
    return levels_of(part if isinstance(rows, slice) and rows == slice(None) else every[part][rows])


@once_a_lattice
def _monomials(lattice: Lattice) -> tuple[Array, list[Array], tuple[Array, Array]]:
    """The middle node; for each axis, a table of its terms about that; and where their products' sums will stand.

    The terms of an axis are its coordinate. Those of a ring are its cosine and, after all axes, its sine.
    """
    middle = np.array([axis.nodes[axis.nodes.size // 2] for axis in lattice.axes])
    powers = []
    for axis, centre in zip(lattice.axes, middle, strict=True):
        offsets = axis.nodes - centre
        if axis.period:
            cosines, sines = (
                np.vander(turn(2 * math.pi * offsets / axis.period), 3, True) for turn in (np.cos, np.sin)
            )
            powers.append((sines[:, :, None] * cosines[:, None]).reshape(-1, 9))
        else:
            powers.append(np.vander(offsets, 3, True))
    # A product of terms stands at the sum of their places.
    places = np.array([math.prod(table.shape[1] for table in powers[index + 1 :]) for index in range(lattice.ndim)])
    places = np.concatenate([places, 3 * places[lattice.rings]])
    return middle, powers, (places, places[:, None] + places)


def _circular(firsts: Array, covs: Array, periods: Array) -> tuple[Array, Array]:
    """As `circular_moments`, from the moments of cosines and sines."""
    ndim = len(periods)
    means = firsts[:, :ndim].copy()
    variances = covs.diagonal(0, 1, 2)[:, :ndim].copy()
    tangents = np.tile(np.eye(ndim, firsts.shape[1]), (len(firsts), 1, 1))
    for sine, axis in enumerate(np.flatnonzero(periods), start=ndim):
        radius = periods[axis] / (2 * math.pi)
        resultants = np.hypot(firsts[:, axis], firsts[:, sine])
        turns = np.where(resultants > LEAST_RESULTANT, np.arctan2(firsts[:, sine], firsts[:, axis]), 0.0)
        means[:, axis] = radius * turns
        variances[:, axis] = -2 * radius**2 * np.log(resultants.clip(LEAST_RESULTANT, 1))
        tangents[:, axis, axis] = -np.sin(turns)
        tangents[:, axis, sine] = np.cos(turns)
    covs = tangents @ covs @ tangents.swapaxes(1, 2)
    scales = np.sqrt(variances / np.maximum(covs.diagonal(0, 1, 2), TINY))
    return means, covs * scales[:, :, None] * scales[:, None]
