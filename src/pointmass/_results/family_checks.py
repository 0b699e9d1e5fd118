"""The predicted distribution of a measurement that is no sum of h(x) and a noise: a mixture over the nodes."""

from collections.abc import Sequence

import numpy as np

from pointmass._numerics.densities import Densities
from pointmass._numerics.lattice import Lattice
from pointmass._results.dense_points import NEGLIGIBLE, UNRESOLVED_MASS, dense_points
from pointmass._results.predictive import Piece, Pieced, Predictive
from pointmass._runtime.compute import Array
from pointmass.likelihoods._base import Sensor
from pointmass.likelihoods._laws import Law
from pointmass.likelihoods._tabulated import without_integrals

# The nodes resolve a distribution function that changes by at most this from one to the next. For a Gaussian's, that
# is a spacing of one sd.
STEEPEST = 0.4
# The mean direction of an angle at one node is that of its quantiles at these levels.
DIRECTION_LEVELS = (np.arange(128) + 0.5) / 128


def family_predictive(sensor: Sensor, predicted: Densities, steps: Array) -> Predictive:
    """What `sensor` reads at the `predicted` states of these `steps`, before any limits."""
    origins = predicted.origins
    if sensor._function_ignores_step and (origins is None or (origins == origins[0]).all()):
        return _AtNodes(sensor, predicted, steps)
    rows = [slice(row, row + 1) for row in range(len(steps))]
    return Pieced.by_step([_AtNodes(sensor, predicted[row], steps[row]) for row in rows])


class _AtPoints(Predictive):
    """The mixture of a `law` at n states, which have the `masses` (T, n). It leaves out those where it is NaN."""

    def __init__(self, law: Law, masses: Array) -> None:
        self.law = without_integrals(law)
        self.is_whole = law.discrete
        means = self.law("mean")
        entries = law.entries or means.shape[-1]
        self.periods = np.broadcast_to(law.periods, entries)
        defined = ~np.isnan(self.law("cdf", np.zeros((1, 1, entries))))
        weights = masses[:, :, None] * defined
        self.weights = weights / weights.sum(axis=1, keepdims=True)
        self.means = self._average(means)
        self.centres = np.nan_to_num(self._median(means), posinf=0.0, neginf=0.0)
        spreads = self._median(np.abs(means - self.centres[:, None]))
        # The means at the states say nothing of the width if they are all the same, or do not exist.
        self.widths = np.where((spreads > 0) & (spreads < np.inf), spreads, 1.0)

    def _median(self, values: Array) -> Array:
        values = np.broadcast_to(values, self.weights.shape)
        order = values.argsort(axis=1)
        middle = (np.take_along_axis(self.weights, order, 1).cumsum(axis=1) > 0.5).argmax(axis=1, keepdims=True)
        return np.take_along_axis(values, np.take_along_axis(order, middle, 1), 1)[:, 0]

    def _average(self, values: Array) -> Array:
        return np.where(self.weights == 0, 0.0, self.weights * values).sum(axis=1)

    def cdf(self, values: Array) -> Array:
        return self._average(self.law("cdf", values[:, None]))

    def tails(self, values: Array) -> tuple[Array, Array]:
        below = self.cdf(np.ceil(values) - 1 if self.is_whole else values)
        return below, self._average(self.law("sf", values[:, None]))

    def resultants(self, periods: Array) -> Array:
        quantiles = self.law("ppf", DIRECTION_LEVELS[:, None, None, None] * np.ones(periods.size))
        return self._average(np.exp(2j * np.pi * quantiles / periods).mean(axis=0))


class _AtNodes(_AtPoints):
    """The mixture over the nodes of the lattice of `predicted`.

    Its rows must share one origin, and the user's function must be the same at all `steps`.
    """

    def __init__(self, sensor: Sensor, predicted: Densities, steps: Array) -> None:
        self.sensor = sensor
        self.predicted = predicted
        self.steps = steps
        self.held = predicted.masses.max(axis=0) > NEGLIGIBLE
        lattice = predicted.lattice
        points = lattice.points if predicted.origins is None else lattice.points + predicted.origins[0]
        super().__init__(sensor._law(lattice.space.principal(points[self.held]), steps), predicted.masses[:, self.held])

    def resolving(self, values: Sequence[Array]) -> Predictive:
        lattice = self.predicted.lattice
        if not lattice.refinable:
            return self
        count, entries = self.means.shape
        steep = np.zeros((count, lattice.ndim))
        for table in values:
            shares = np.full((count, lattice.size, entries), np.nan)
            shares[:, self.held] = self.law("cdf", table[:, None])
            steep = np.maximum(steep, _steep_mass(lattice, shares, self.predicted.masses))
        pieces: list[Piece] = []
        for row in np.flatnonzero(steep.max(axis=1) > UNRESOLVED_MASS).tolist():
            fine, points, levels = dense_points(self.predicted.density(row), int(steep[row].argmax()))
            law = self.sensor._law(fine.space.principal(points), self.steps[row : row + 1])
            pieces.append((slice(row, row + 1), slice(None), _AtPoints(law, np.exp(levels)[None])))
        return Pieced((count, entries), [(slice(None), slice(None), self), *pieces]) if pieces else self


def _steep_mass(lattice: Lattice, shares: Array, masses: Array) -> Array:
    """(T, d): the mass of the cells of each axis across which `shares` (T, n, m) change too much."""
    shares = shares.reshape(len(shares), *lattice.shape, -1)
    masses = masses.reshape(-1, *lattice.shape)
    found = []
    for axis in range(1, lattice.ndim + 1):
        steep = (np.abs(np.diff(shares, axis=axis)) > STEEPEST).any(axis=-1)
        beside = np.maximum(np.delete(masses, 0, axis), np.delete(masses, -1, axis))
        found.append((steep * beside).reshape(len(masses), -1).sum(axis=1))
    return np.column_stack(found)
