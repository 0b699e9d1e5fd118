"""The predicted distribution of a `Measurement`.

An entry of a measurement is h(x) + v. The predicted state is taken as atoms: values of h with their masses.
"""

import math
from typing import Any

import numpy as np

from pointmass._engine.goal import NEEDED_DEPTH
from pointmass._numerics.densities import Densities
from pointmass._numerics.distributions import Univariate
from pointmass._numerics.lattice import Lattice
from pointmass._numerics.log_density import LogDensity
from pointmass._numerics.log_interpolation import cell_of
from pointmass._numerics.noise import GaussianNoise, IndependentNoise
from pointmass._numerics.space import as_periods, wrapped
from pointmass._results.dense_points import UNRESOLVED_MASS, dense_points
from pointmass._results.predictive import ROOT_ACCURACY, Piece, Pieced, Predictive, Unknown
from pointmass._runtime.compute import TINY, Array, compiled_inner_exact, compiled_late
from pointmass._runtime.user_functions import where_defined
from pointmass.likelihoods import Measurement
from pointmass.likelihoods.stepwise import LIMITS

# A lattice's own nodes serve as atoms if h changes by at most this many of the noise's narrowest widths across a
# cell. A kink in the noise counts as this share of its width.
RESOLVED = 1.3
KINK = 0.15
# Atoms within this share of the noise's width are merged, which changes its variance by 2e-4.
MERGED_WITHIN = 0.05
# For the quantiles, the noise's distribution function is a table on sinh(t) widths. It errs by 1e-5.
TABLE = np.sinh(np.r_[np.linspace(-30, -4, 260, endpoint=False), np.linspace(-4, 4, 600), np.linspace(4.1, 30, 260)])
# Newton's method takes at most this many iterations for a quantile.
MOST_ITERATIONS = 100
# The mean direction of a noise is that of its quantiles at these levels.
DIRECTION_LEVELS = (np.arange(2048) + 0.5) / 2048


class _NormalNoise:
    """A Gaussian with as much of the interface of `Univariate` as is needed here, without the cost of SciPy's."""

    support = (-math.inf, math.inf)

    def __init__(self, mean: float, sd: float) -> None:
        self.centre = mean
        self.scale = sd
        self.features = [(mean, sd)]

    def median(self) -> float:
        return self.centre

    def cdf(self, x: Array) -> Array:
        from scipy.special import ndtr

        return ndtr((x - self.centre) / self.scale)

    def sf(self, x: Array) -> Array:
        return self.cdf(2 * self.centre - x)


class _EntryNoise:
    """The noise of one entry of a measurement, with its distribution function as a `table` at some `spots`."""

    def __init__(self, noise: Univariate | _NormalNoise, period: float) -> None:
        self.noise = noise
        self.period = period
        self.width = min(width or KINK * noise.scale for _, width in noise.features)
        sharp = [place + width * TABLE[::4] for place, width in noise.features if 0 < width < KINK * noise.scale]
        spots = np.concatenate([noise.median() + noise.scale * TABLE, noise.support, *sharp])
        self.spots = np.unique(spots[np.isfinite(spots)])
        self.table = np.maximum.accumulate(np.nan_to_num(noise.cdf(self.spots)))

    def resultant(self, period: float) -> complex:
        """The mean of exp(2πi v / period)."""
        frequency = 2 * np.pi / period
        if isinstance(self.noise, _NormalNoise):
            return np.exp(1j * frequency * self.noise.centre - (frequency * self.noise.scale) ** 2 / 2)
        return np.exp(1j * frequency * np.interp(DIRECTION_LEVELS, self.table, self.spots)).mean()


class _Sum(Predictive):
    """The distribution of one entry: `atoms` (T or 1, a) with their `masses` (T, a), plus the noise of `entry`."""

    def __init__(self, atoms: Array, masses: Array, entry: _EntryNoise) -> None:
        if entry.period:
            # The atoms of an angle are gathered into one turn, so that few turns need to be added up.
            turn = 2j * np.pi / entry.period
            middles = np.angle((masses * np.exp(turn * atoms)).sum(axis=1, keepdims=True)) / turn.imag
            atoms = wrapped(atoms, np.array(entry.period), middles - entry.period / 2)
        self.atoms = atoms
        self.masses = masses
        self.entry = entry
        self.periods = np.array([entry.period])
        self.means = self._average(atoms) + entry.noise.centre
        heaviest = np.take_along_axis(atoms, masses.argmax(axis=1, keepdims=True), 1)
        self.centres = heaviest + entry.noise.median()
        self.widths = np.full(self.means.shape, entry.noise.scale)

    def _average(self, values: Array) -> Array:
        return (self.masses * values).sum(axis=1, keepdims=True)

    def cdf(self, values: Array) -> Array:
        return self._average(np.interp(values - self.atoms, self.entry.spots, self.entry.table))

    def tails(self, values: Array) -> tuple[Array, Array]:
        """Only the tail on the far side from the centre is computed, since the other is not small."""
        upper = values > self.centres
        far = np.zeros(len(values))
        for side, tail in ((upper, self.entry.noise.sf), (values <= self.centres, self.entry.noise.cdf)):
            rows, columns = np.nonzero((self.masses > TINY) & side)
            offsets = values[rows, 0] - self.atoms[rows if len(self.atoms) > 1 else 0, columns]
            far += np.bincount(rows, self.masses[rows, columns] * tail(offsets), len(values))
        far = far[:, None]
        near = (1 - far).clip(0)
        return np.where(upper, near, far), np.where(upper, far, near)

    def resultants(self, periods: Array) -> Array:
        return self._average(np.exp(2j * np.pi * self.atoms / periods)) * self.entry.resultant(periods[0])

    def quantiles(self, levels: Array) -> Array:
        atoms = np.ascontiguousarray(self.atoms)
        masses = np.ascontiguousarray(self.masses)
        return _quantiles(atoms, masses, self.entry.spots, self.entry.table, levels)[:, :, None]


class AdditivePredictor:
    """Gives the distribution of what `sensor` reads, before any limits or wrapping. It keeps the noise's tables."""

    def __init__(self, sensor: Measurement) -> None:
        self.sensor = sensor
        self.entries: list[_EntryNoise] = []

    def __call__(self, predicted: Densities, first: int) -> Predictive:
        """The distribution of the measurements, given the `predicted` states of the steps from `first` on."""
        count = len(predicted)
        if set(self.sensor._by_step) - set(LIMITS):
            return Pieced.by_step([self._at_step(predicted[row : row + 1], first + row) for row in range(count)])
        images = self._images(predicted, first)
        self.entries = self.entries or self._entries(images.shape[2])
        pieces: list[Piece] = []
        for index, entry in enumerate(self.entries):
            column = slice(index, index + 1)
            of_entry = images[:, :, index]
            if not predicted.lattice.refinable or _resolves(predicted, of_entry, entry):
                pieces.append((slice(None), column, _Sum(*_merged(of_entry, predicted.masses, entry), entry)))
                continue
            for row in range(count):
                atoms, masses = self._split(predicted.density(row), of_entry[row % len(of_entry)], index, first + row)
                pieces.append((slice(row, row + 1), column, _Sum(atoms, masses, entry)))
        return Pieced((count, len(self.entries)), pieces)

    def _at_step(self, predicted: Densities, k: int) -> Predictive:
        """For one step of a sensor that has values by step."""
        sensor = self.sensor._at_step(k)
        if any(isinstance(part, np.ndarray | float) and np.isnan(part).any() for part in (sensor.h, sensor.noise)):
            return Unknown(as_periods(sensor.periods, sensor.expected(predicted.lattice.points[:1], k).size))
        return AdditivePredictor(sensor)(predicted, k)

    def _entries(self, count: int) -> list[_EntryNoise]:
        """The noise of each of the `count` entries."""
        noise = self.sensor._seen_noise(np.ones(count, bool))
        periods = as_periods(self.sensor.periods, count)
        assert isinstance(noise, GaussianNoise | IndependentNoise)
        parts: Any = (
            map(_NormalNoise, noise.mean, noise.sd) if isinstance(noise, GaussianNoise) else noise.distributions
        )
        return [_EntryNoise(part, float(period)) for part, period in zip(parts, periods, strict=True)]

    def _images(self, predicted: Densities, first: int) -> Array:
        """(T or 1, n, m): h at the nodes."""
        lattice = predicted.lattice
        origins = np.zeros((len(predicted), lattice.ndim)) if predicted.origins is None else predicted.origins
        if self.sensor._same_at_all_steps and (origins == origins[0]).all():
            return self._h(lattice, lattice.points + origins[0], predicted.levels.max(axis=0), first)[None]
        rows = enumerate(zip(origins, predicted.levels, strict=True))
        return np.array(
            [self._h(lattice, lattice.points + origin, levels, first + row) for row, (origin, levels) in rows]
        )

    def _h(self, lattice: Lattice, points: Array, levels: Array, k: int) -> Array:
        """(n, m): h at `points`. It need only be defined where their `levels` are high."""
        with np.errstate(all="ignore"):
            points = lattice.space.principal(points)
            found = where_defined(
                lambda x: self.sensor.expected(x, k), points, lambda: levels > levels.max() - NEEDED_DEPTH
            )
        return found.reshape(len(points), -1)

    def _split(self, density: LogDensity, images: Array, index: int, k: int) -> tuple[Array, Array]:
        """Atoms and masses (1, a), from points that are dense along the axis on which h changes most."""
        lattice = density.lattice
        entry = self.entries[index]
        changes = [density.masses @ _changes(lattice, images[None], axis, entry)[0] for axis in range(lattice.ndim)]
        fine, points, levels = dense_points(density, int(np.argmax(changes)))
        return _merged(self._h(fine, points, levels, k)[None, :, index], np.exp(levels)[None], entry)


def _changes(lattice: Lattice, images: Array, axis: int, entry: _EntryNoise) -> Array:
    """(T or 1, n): how much h changes from each node to the next along an axis."""
    shaped = images.reshape(len(images), *lattice.shape)
    changes = np.diff(shaped, axis=axis + 1, append=shaped.take([-2], axis + 1))
    changes = wrapped(changes, np.array(entry.period), np.array(-entry.period / 2))
    return np.nan_to_num(np.abs(changes)).reshape(len(images), -1)


def _resolves(predicted: Densities, images: Array, entry: _EntryNoise) -> bool:
    """Whether the nodes, at which h is `images` (T or 1, n), lie close enough for the noise of `entry`."""
    lattice = predicted.lattice
    steepest = np.max([_changes(lattice, images, axis, entry) for axis in range(lattice.ndim)], axis=0)
    return bool((predicted.masses * (steepest > RESOLVED * entry.width)).sum(axis=1).max() < UNRESOLVED_MASS)


def _merged(images: Array, masses: Array, entry: _EntryNoise) -> tuple[Array, Array]:
    """Atoms and their masses. Where all steps have the same `images`, those that lie close together become one."""
    defined = np.isfinite(images)
    images = np.where(defined, images, 0.0)
    masses = masses * defined
    masses /= masses.sum(axis=1, keepdims=True)
    if len(images) > 1:
        return images, masses
    order = np.argsort(images[0])
    bins = np.floor(images[0, order] / (MERGED_WITHIN * entry.width))
    starts = np.flatnonzero(np.diff(bins, prepend=-np.inf))
    if starts.size == order.size:
        return images, masses
    masses = masses[:, order]
    merged = np.add.reduceat(masses, starts, axis=1)
    moments = np.add.reduceat(masses * images[0, order], starts, axis=1)
    return np.where(merged > TINY, moments / np.maximum(merged, TINY), images[0, order[starts]]), merged


@compiled_inner_exact
def _mixture(x: float, atoms: Array, masses: Array, spots: Array, table: Array) -> tuple[float, float]:
    """The distribution function and the density of atoms plus noise."""
    below = 0.0
    density = 0.0
    for atom in range(atoms.size):
        cell = min(max(cell_of(spots, spots.size, x - atoms[atom]), 0), spots.size - 2)
        slope = (table[cell + 1] - table[cell]) / (spots[cell + 1] - spots[cell])
        below += masses[atom] * (table[cell] + slope * (x - atoms[atom] - spots[cell]))
        density += masses[atom] * slope
    return below, density


@compiled_late
def _quantiles(atoms: Array, masses: Array, spots: Array, table: Array, levels: Array) -> Array:
    """(T, levels), by Newton's method with bisection. Each step starts from the last one's quantile, moved with the
    mean."""
    result = np.empty((len(masses), levels.size))
    held = np.empty((2, masses.shape[1]))
    offsets = np.zeros(levels.size)
    least = 1.0
    for level in levels:
        least = min(least, level, 1 - level)
    for step in range(len(masses)):
        places = atoms[min(step, len(atoms) - 1)]
        count = 0
        mean = 0.0
        lowest = np.inf
        highest = -np.inf
        for atom in range(places.size):
            if masses[step, atom] > least * (ROOT_ACCURACY * ROOT_ACCURACY):
                held[0, count] = places[atom]
                held[1, count] = masses[step, atom]
                count += 1
                mean += masses[step, atom] * places[atom]
                lowest = min(lowest, places[atom])
                highest = max(highest, places[atom])
        for row in range(levels.size):
            cell = min(max(cell_of(table, table.size, levels[row]), 0), table.size - 2)
            low = lowest + spots[cell]
            high = highest + spots[cell + 1]
            x = min(max(mean + (offsets[row] if step else spots[cell]), low), high)
            for _ in range(MOST_ITERATIONS):
                below, density = _mixture(x, held[0, :count], held[1, :count], spots, table)
                if abs(below - levels[row]) <= ROOT_ACCURACY * min(levels[row], 1 - levels[row]):
                    break
                if below < levels[row]:
                    low = x
                else:
                    high = x
                x += (levels[row] - below) / (density + TINY)
                x = x if low < x < high else (low + high) / 2
            result[step, row] = x
            offsets[row] = x - mean
    return result
