"""The densities of several steps on one lattice, as one table."""

import math

import numpy as np

from pointmass._numerics.lattice import Lattice, once_a_lattice
from pointmass._numerics.log_density import LogDensity
from pointmass._runtime.compute import TINY, Array
from pointmass._runtime.lazy import lazy

# Rounding alone must not choose the mean direction of a density that is even round its circle.
LEAST_RESULTANT = 1e-12


class Densities:
    """A row for each step. `levels` (T, n) are the logs of `masses`, which sum to 1 and may leave out far tails.

    With `origins` (T, d), the nodes of each row lie at the lattice's points plus that row's origin.
    """

    def __init__(self, lattice: Lattice, levels: Array, masses: Array, origins: Array | None = None) -> None:
        self.lattice, self.levels, self.masses, self.origins = lattice, levels, masses, origins
        self._only: LogDensity | None = None

    @classmethod
    def of(cls, density: LogDensity) -> "Densities":
        table = cls(density.lattice, density.levels[None], density.masses[None])
        table._only = density
        return table

    def __len__(self) -> int:
        return len(self.levels)

    def __getitem__(self, rows: slice) -> "Densities":
        origins = None if self.origins is None else self.origins[rows]
        part = Densities(self.lattice, self.levels[rows], self.masses[rows], origins)
        if "moments" in vars(self):
            part.moments = (self.moments[0][rows], self.moments[1][rows])
        if "marginals" in vars(self):
            part.marginals = [marginal[rows] for marginal in self.marginals]
        return part

    def density(self, row: int) -> LogDensity:
        if self._only is not None:
            return self._only
        lattice = self.lattice if self.origins is None else self.lattice.shifted(self.origins[row])
        return LogDensity(lattice, self.levels[row] - self.lattice.log_weights)

    @lazy
    def marginals(self) -> list[Array]:
        """For each axis of the lattice, the masses (T, nodes) with the other axes summed out."""
        shape, marginals = self.lattice.shape, []
        for index, count in enumerate(shape):
            before, after = math.prod(shape[:index]), math.prod(shape[index + 1 :])
            summed = self.masses.reshape(-1, after) @ np.ones(after) if after > 1 else self.masses
            summed = summed.reshape(len(self), before, count)
            marginals.append(np.ones(before) @ summed if before > 1 else summed[:, 0])
        return marginals

    @lazy
    def moments(self) -> tuple[Array, Array]:
        """The means (T, d) and covariances (T, d, d) of the state, circular on periodic axes."""
        if self._only is not None:
            return self._only.moments[0][None], self._only.moments[1][None]
        space = self.lattice.space
        middle, count, table = _monomials(self.lattice)
        sums = self.masses @ table
        firsts = sums[:, :count]
        covs = sums[:, count:].reshape(-1, count, count) - firsts[:, :, None] * firsts[:, None]
        means, covs = _circular(firsts, covs, space.periods) if space.has_periods else (firsts, covs)
        means = means + (middle if self.origins is None else middle + self.origins)
        return space.principal(means), covs


@once_a_lattice
def _monomials(lattice: Lattice) -> tuple[Array, int, Array]:
    """The middle node, and a table of coordinates about it with their products. An angle is a cosine and a sine."""
    middle = lattice.states(np.array([axis.nodes[axis.nodes.size // 2] for axis in lattice.axes]))
    terms, periodic = lattice.points - middle, lattice.space.periodic
    if lattice.space.has_periods:
        angles = 2 * math.pi * terms[:, periodic] / lattice.space.periods[periodic]
        terms[:, periodic] = np.cos(angles)
        terms = np.hstack([terms, np.sin(angles)])
    products = (terms[:, :, None] * terms[:, None]).reshape(lattice.size, -1)
    return middle, terms.shape[1], np.hstack([terms, products])


def _circular(firsts: Array, covs: Array, periods: Array) -> tuple[Array, Array]:
    """As `density.circular_moments`, from the moments of cosines and sines."""
    ndim = len(periods)
    means, variances = firsts[:, :ndim].copy(), covs.diagonal(0, 1, 2)[:, :ndim].copy()
    tangents = np.tile(np.eye(ndim, firsts.shape[1]), (len(firsts), 1, 1))
    for sine, axis in enumerate(np.flatnonzero(periods), start=ndim):
        radius, resultants = periods[axis] / (2 * math.pi), np.hypot(firsts[:, axis], firsts[:, sine])
        turns = np.where(resultants > LEAST_RESULTANT, np.arctan2(firsts[:, sine], firsts[:, axis]), 0.0)
        means[:, axis] = radius * turns
        variances[:, axis] = -2 * radius**2 * np.log(resultants.clip(LEAST_RESULTANT, 1))
        tangents[:, axis, axis], tangents[:, axis, sine] = -np.sin(turns), np.cos(turns)
    covs = tangents @ covs @ tangents.swapaxes(1, 2)
    scales = np.sqrt(variances / np.maximum(covs.diagonal(0, 1, 2), TINY))
    return means, covs * scales[:, :, None] * scales[:, None]
