"""What the predictions expect of a measurement that is no sum of h(x) and a noise: a mixture over the nodes."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pointmass._numerics.densities import Densities
from pointmass._numerics.lattice import Lattice
from pointmass._results.residuals import FARTHEST_LEVEL, NEGLIGIBLE, ROOT_ACCURACY, UNRESOLVED_MASS, dense_points
from pointmass._runtime.compute import TINY, Array
from pointmass.likelihoods._base import Sensor
from pointmass.likelihoods._laws import Law

# The nodes resolve a distribution function that changes by at most this from one to the next. For a Gaussian's, that
# is a spacing of one sd.
STEEPEST = 0.4
# A bracket grows by this factor a try. So many tries cross all of floating point, and so many halvings end a search.
WIDENING, MOST_TRIES = 8.0, 400


class Mixed(NamedTuple):
    """Each is (T, m), but the quantiles are (T, levels, m)."""

    means: Array
    quantiles: Array
    below: Array
    above: Array
    """The probabilities of a measurement strictly below the one that came, and strictly above it."""


def mix(sensor: Sensor, predicted: Densities, steps: Array, z: Array | None, levels: Array) -> Mixed:
    """The rows of `predicted` must share their origin, and their steps the user's function."""
    lattice, held = predicted.lattice, predicted.masses.max(axis=0) > NEGLIGIBLE
    points = lattice.points if predicted.origins is None else lattice.points + predicted.origins[0]
    law = sensor._law(lattice.space.principal(points[held]), steps)
    found, z = _mixture(law, predicted.masses[:, held], z, levels)
    steep = np.zeros((len(steps), lattice.ndim))
    for values in (z, *found.quantiles.swapaxes(0, 1)):
        shares = np.full((len(steps), lattice.size, z.shape[1]), np.nan)
        shares[:, held] = law("cdf", values[:, None])
        steep = np.maximum(steep, _steep_mass(lattice, shares, predicted.masses))
    for row in np.flatnonzero(steep.max(axis=1) > UNRESOLVED_MASS).tolist():
        fine, points, logs = dense_points(predicted.density(row), int(steep[row].argmax()))
        own = sensor._law(fine.space.principal(points), steps[row : row + 1])
        for table, part in zip(found, _mixture(own, np.exp(logs)[None], z[row : row + 1], levels)[0], strict=True):
            table[row] = part[0]
    return found


def _steep_mass(lattice: Lattice, shares: Array, masses: Array) -> Array:
    """(T, d): the mass of the cells of each axis across which `shares` (T, n, m) change too much."""
    shares, masses, found = shares.reshape(len(shares), *lattice.shape, -1), masses.reshape(-1, *lattice.shape), []
    for axis in range(1, lattice.ndim + 1):
        steep = (np.abs(np.diff(shares, axis=axis)) > STEEPEST).any(axis=-1)
        beside = np.maximum(np.delete(masses, 0, axis), np.delete(masses, -1, axis))
        found.append((steep * beside).reshape(len(masses), -1).sum(axis=1))
    return np.column_stack(found)


def _mixture(law: Law, masses: Array, z: Array | None, levels: Array) -> tuple[Mixed, Array]:
    """Also the measurements as (T, m). A step whose values are lacking gets NaN."""
    centres, spreads = law("mean"), np.sqrt(law("var"))
    shape = (*masses.shape, centres.shape[-1])
    z = np.full(shape[::2], np.nan) if z is None or z.size != shape[0] * shape[2] else z.reshape(shape[::2])
    weights = masses[:, :, None] * ~np.isnan(np.broadcast_to(law("cdf", np.zeros((1, 1, shape[2]))), shape))
    with np.errstate(all="ignore"):
        weights = weights / weights.sum(axis=1, keepdims=True)

        def average(values: Array) -> Array:
            return np.where(weights == 0, 0.0, weights * values).sum(axis=1)

        def at_top(values: Array, otherwise: float) -> Array:
            tops = np.broadcast_to(values, shape)[np.arange(len(masses)), masses.argmax(axis=1)]
            return np.where(np.isfinite(tops), tops, otherwise)

        start, width = at_top(centres, 0.0), at_top(spreads, 1.0) + TINY
        quantiles = np.empty((shape[0], levels.size, shape[2]))
        for index, level in enumerate(levels.clip(FARTHEST_LEVEL, 1 - FARTHEST_LEVEL).tolist()):
            quantiles[:, index] = _quantile(
                lambda y: average(law("cdf", y[:, None])), level, start, width, law.discrete
            )
        below = average(law("cdf", (np.ceil(z) - 1 if law.discrete else z)[:, None]))
        return Mixed(average(centres), quantiles, below, average(law("sf", z[:, None]))), z


def _quantile(cdf: Callable[[Array], Array], level: float, start: Array, width: Array, whole: bool) -> Array:
    """The least value at which `cdf` reaches `level`, by bisection, for all steps and entries at once."""
    rounded = np.floor if whole else np.asarray
    low, high, width = rounded(start - width), rounded(start + width) + whole, width + whole
    at_low, at_high = cdf(low), cdf(high)
    for _ in range(MOST_TRIES):
        if not ((down := at_low >= level) | (up := at_high < level)).any():
            break
        width = width * WIDENING
        beyond = rounded(np.where(down, low - width, high + width))
        at_beyond = cdf(beyond)
        low, high = np.select([down, up], [beyond, high], low), np.select([down, up], [low, beyond], high)
        at_low, at_high = (
            np.select([down, up], [at_beyond, at_high], at_low),
            np.select([down, up], [at_low, at_beyond], at_high),
        )
    # A chord across a bracket errs by about the square of what the bracket holds.
    narrow = ROOT_ACCURACY**0.5 * min(level, 1 - level)
    for _ in range(MOST_TRIES):
        if not (high - low > 1 if whole else at_high - at_low > narrow).any():
            break
        middle = rounded((low + high) / 2)
        lower = (at_middle := cdf(middle)) >= level
        low, at_low = np.where(lower, low, middle), np.where(lower, at_low, at_middle)
        high, at_high = np.where(lower, middle, high), np.where(lower, at_middle, at_high)
    found = high if whole else low + (high - low) * (level - at_low) / (at_high - at_low)
    return np.where(np.isnan(at_high), np.nan, found)
