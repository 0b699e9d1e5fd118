"""What the predictions expect of a `Measurement`, and how far off the real one was.

An entry of a measurement is h(x) + v. The predicted state is taken as atoms: values of h with their masses.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from pointmass._engine.goal import NEEDED_DEPTH
from pointmass._engine.likelihood import GOLDEN
from pointmass._numerics.axes import Axis
from pointmass._numerics.densities import Densities
from pointmass._numerics.distributions import Univariate
from pointmass._numerics.lattice import Lattice
from pointmass._numerics.log_density import LogDensity
from pointmass._numerics.log_interpolation import cell_of
from pointmass._numerics.noise import GaussianNoise, IndependentNoise
from pointmass._numerics.space import as_periods, wrapped
from pointmass._runtime.compute import TINY, Array, compiled_inner_exact, compiled_late
from pointmass._runtime.user_functions import where_defined
from pointmass.grid import with_length
from pointmass.likelihoods import Measurement

# A lattice's own nodes serve as atoms if h changes by at most this many of the noise's narrowest widths across a
# cell, but for cells with this share of the mass. A kink in the noise counts as this share of its width.
RESOLVED, UNRESOLVED_MASS, KINK = 1.3, 1e-4, 0.15
# Otherwise the density is read at about this many points, in 1-D and beyond, and at least this many a cell.
POINTS, LEAST_SPLITS = (4000, 12_000), 4
# Atoms within this share of the noise's width are merged, which changes its variance by 2e-4.
MERGED_WITHIN = 0.05
# Atoms with less mass than this are passed over, and no quantile lies farther out than this level.
NEGLIGIBLE, FARTHEST_LEVEL = 1e-13, 1e-9
# For the quantiles, the noise's distribution function is a table on sinh(t) widths. It errs by 1e-5.
TABLE = np.sinh(np.r_[np.linspace(-30, -4, 260, endpoint=False), np.linspace(-4, 4, 600), np.linspace(4.1, 30, 260)])
# A quantile is sought until its tail probability is right to this share, or for this many iterations.
ROOT_ACCURACY, MOST_ITERATIONS = 1e-4, 100


class Expectations(NamedTuple):
    predicted: Array
    """(T, m)"""
    predicted_quantiles: Array
    """(T, levels, m)"""
    residuals: Array
    """(T, m): Φ⁻¹ of the predicted distribution function at the measurement."""


class _Gaussian:
    """As much of a `Univariate` as is needed here, without the cost of SciPy's."""

    def __init__(self, mean: float, sd: float) -> None:
        from scipy.special import ndtr

        self.centre, self.scale, self.support, self.features = mean, sd, (-math.inf, math.inf), [(mean, sd)]
        self.median, self.cdf, self.sf = lambda: mean, lambda x: ndtr((x - mean) / sd), lambda x: ndtr((mean - x) / sd)


class _Entry:
    """The noise of one entry of a measurement."""

    def __init__(self, noise: Univariate | _Gaussian, period: float) -> None:
        self.noise, self.period = noise, period
        self.width = min(width or KINK * noise.scale for _, width in noise.features)
        sharp = [place + width * TABLE[::4] for place, width in noise.features if 0 < width < KINK * noise.scale]
        spots = np.concatenate([noise.median() + noise.scale * TABLE, noise.support, *sharp])
        self.spots = np.unique(spots[np.isfinite(spots)])
        self.table = np.maximum.accumulate(np.nan_to_num(noise.cdf(self.spots)))

    def expectations(self, atoms: Array, masses: Array, z: Array, levels: Array) -> tuple[Array, Array, Array]:
        """For `atoms` (T or 1, a), `masses` (T, a) and this entry of the measurements (T,)."""
        from scipy.special import ndtri

        if self.period:
            turn = 2j * np.pi / self.period
            middles = np.angle((masses * np.exp(turn * atoms)).sum(axis=1, keepdims=True)) / turn.imag
            atoms = wrapped(atoms, np.array(self.period), middles - self.period / 2)
        means = (masses * atoms).sum(axis=1) + self.noise.centre
        z = wrapped(z, np.array(self.period), means - self.period / 2)
        inner = levels.clip(FARTHEST_LEVEL, 1 - FARTHEST_LEVEL)
        quantiles = _quantiles(np.ascontiguousarray(atoms), np.ascontiguousarray(masses), self.spots, self.table, inner)
        # The smaller tail is the accurate one.
        upper, tails = z > means, np.zeros(len(z))
        for side, function in ((upper, self.noise.sf), (z <= means, self.noise.cdf)):
            rows, columns = np.nonzero((masses > TINY) & side[:, None])
            offsets = z[rows] - atoms[rows if len(atoms) > 1 else 0, columns]
            tails += np.bincount(rows, masses[rows, columns] * function(offsets), len(z))
        residuals = np.where(upper, -1, 1) * ndtri(tails.clip(TINY, 1 - NEGLIGIBLE))
        return means, quantiles, np.where(z == z, residuals, np.nan)


class AdditiveChecker:
    def __init__(self, sensor: Measurement, levels: Array) -> None:
        self.sensor, self.levels, self.entries = sensor, levels, list[_Entry]()

    def __call__(self, predicted: Densities, first: int, z: Array | None) -> Expectations:
        """For the steps from `first` on. `z` has a row for each, with NaN for what is missing."""
        images, count = self._images(predicted, first), len(predicted)
        self.entries = self.entries or self._entries(images.shape[2])
        z = (
            np.full((count, len(self.entries)), np.nan)
            if z is None or z.size != count * len(self.entries)
            else z.reshape(count, -1)
        )
        found = Expectations(np.empty(z.shape), np.empty((count, self.levels.size, z.shape[1])), np.empty(z.shape))
        for index, entry in enumerate(self.entries):
            own = images[:, :, index]
            if _resolves(predicted, own, entry):
                parts = [(slice(None), *_merged(own, predicted.masses, entry))]
            else:
                rows = range(count)
                parts = [
                    (slice(row, row + 1), *self._split(predicted.density(row), own[row % len(own)], index, first + row))
                    for row in rows
                ]
            for steps, atoms, masses in parts:
                results = entry.expectations(atoms, masses, z[steps, index], self.levels)
                for table, result in zip(found, results, strict=True):
                    table[steps, ..., index] = result
        return found

    def _entries(self, count: int) -> list[_Entry]:
        noise, periods = self.sensor._seen_noise(np.ones(count, bool)), as_periods(self.sensor.periods, count)
        assert isinstance(noise, GaussianNoise | IndependentNoise)
        parts: Any = map(_Gaussian, noise.mean, noise.sd) if isinstance(noise, GaussianNoise) else noise.distributions
        return [_Entry(part, float(period)) for part, period in zip(parts, periods, strict=True)]

    def _images(self, predicted: Densities, first: int) -> Array:
        """(T or 1, n, m): h at the nodes."""
        lattice, origins = predicted.lattice, predicted.origins
        origins = np.zeros((len(predicted), lattice.ndim)) if origins is None else origins
        if self.sensor._same_at_all_steps and (origins == origins[0]).all():
            return self._h(lattice, lattice.points + origins[0], predicted.levels.max(axis=0), first)[None]
        rows = enumerate(zip(origins, predicted.levels, strict=True))
        return np.array(
            [self._h(lattice, lattice.points + origin, levels, first + row) for row, (origin, levels) in rows]
        )

    def _h(self, lattice: Lattice, points: Array, levels: Array, k: int) -> Array:
        with np.errstate(all="ignore"):
            points = lattice.space.principal(points)
            found = where_defined(
                lambda x: self.sensor.expected(x, k), points, lambda: levels > levels.max() - NEEDED_DEPTH
            )
        return found.reshape(len(points), -1)

    def _split(self, density: LogDensity, images: Array, index: int, k: int) -> tuple[Array, Array]:
        """Atoms and masses (1, a), from points that are dense along the axis on which h changes most."""
        lattice, entry = density.lattice, self.entries[index]
        changes = [density.masses @ _changes(lattice, images[None], axis, entry)[0] for axis in range(lattice.ndim)]
        fine, points, levels = dense_points(density, int(np.argmax(changes)))
        return _merged(self._h(fine, points, levels, k)[None, :, index], np.exp(levels)[None], entry)


def dense_points(density: LogDensity, steepest: int) -> tuple[Lattice, Array, Array]:
    """A lattice that is dense along one axis, a point in each of its cells, and the levels of those."""
    held = density.lattice.cropped(density.logs, density.masses > NEGLIGIBLE)[0]
    axes = list(held.axes)
    axes[steepest] = _subdivided(axes[steepest], max(POINTS[held.ndim > 1] // held.size, LEAST_SPLITS))
    fine = held.with_axes(axes)
    # Each line is shifted by another share of a cell, or all might give the same few values.
    numbers = np.arange(fine.size // fine.shape[steepest]).reshape(with_length(fine.shape, steepest, 1))
    shares = np.broadcast_to((0.5 + GOLDEN * numbers) % 1 - 0.5, fine.shape).ravel()
    points = fine.points + np.outer(fine.cells[:, steepest] * shares, fine.matrix[:, steepest])
    return fine, points, density.at(points) + fine.log_weights


def _changes(lattice: Lattice, images: Array, axis: int, entry: _Entry) -> Array:
    """(T or 1, n): how much h changes from each node to the next along an axis."""
    shaped = images.reshape(len(images), *lattice.shape)
    changes = np.diff(shaped, axis=axis + 1, append=shaped.take([-2], axis + 1))
    changes = wrapped(changes, np.array(entry.period), np.array(-entry.period / 2))
    return np.nan_to_num(np.abs(changes)).reshape(len(images), -1)


def _resolves(predicted: Densities, images: Array, entry: _Entry) -> bool:
    lattice = predicted.lattice
    steepest = np.max([_changes(lattice, images, axis, entry) for axis in range(lattice.ndim)], axis=0)
    return bool((predicted.masses * (steepest > RESOLVED * entry.width)).sum(axis=1).max() < UNRESOLVED_MASS)


def _merged(images: Array, masses: Array, entry: _Entry) -> tuple[Array, Array]:
    """Atoms and their masses. Where all steps have the same `images`, those that lie close together become one."""
    defined = np.isfinite(images)
    images, masses = np.where(defined, images, 0.0), masses * defined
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


def _subdivided(axis: Axis, splits: int) -> Axis:
    if axis.period:
        return Axis.ring(axis.nodes[0], axis.period, axis.nodes.size * splits)
    ends = np.interp(np.arange((axis.nodes.size - 1) * splits + 1) / splits, np.arange(axis.nodes.size), axis.nodes)
    return Axis((ends[1:] + ends[:-1]) / 2, np.diff(ends), None, axis.limits)


@compiled_inner_exact
def _mixture(x: float, atoms: Array, masses: Array, spots: Array, table: Array) -> tuple[float, float]:
    """The distribution function and the density of atoms plus noise."""
    below, density = 0.0, 0.0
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
    result, held, offsets = np.empty((len(masses), levels.size)), np.empty((2, masses.shape[1])), np.zeros(levels.size)
    least = 1.0
    for level in levels:
        least = min(least, level, 1 - level)
    for step in range(len(masses)):
        count, mean, lowest, highest, own = 0, 0.0, np.inf, -np.inf, atoms[min(step, len(atoms) - 1)]
        for atom in range(own.size):
            if masses[step, atom] > least * (ROOT_ACCURACY * ROOT_ACCURACY):
                held[0, count], held[1, count], count = own[atom], masses[step, atom], count + 1
                mean, lowest, highest = (
                    mean + masses[step, atom] * own[atom],
                    min(lowest, own[atom]),
                    max(highest, own[atom]),
                )
        for row in range(levels.size):
            cell = min(max(cell_of(table, table.size, levels[row]), 0), table.size - 2)
            low, high = lowest + spots[cell], highest + spots[cell + 1]
            x = min(max(mean + (offsets[row] if step else spots[cell]), low), high)
            for _ in range(MOST_ITERATIONS):
                below, density = _mixture(x, held[0, :count], held[1, :count], spots, table)
                if abs(below - levels[row]) <= ROOT_ACCURACY * min(levels[row], 1 - levels[row]):
                    break
                low, high = (x, high) if below < levels[row] else (low, x)
                x += (levels[row] - below) / (density + TINY)
                x = x if low < x < high else (low + high) / 2
            result[step, row], offsets[row] = x, x - mean
    return result
