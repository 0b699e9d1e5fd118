"""What a density expects of the next measurement, and how far off the real one was."""

import math
from typing import Any

import numpy as np

from pointmass._numerics.axes import Axis
from pointmass._numerics.log_density import LogDensity
from pointmass._numerics.noise import GaussianNoise, IndependentNoise
from pointmass._numerics.space import as_periods, wrapped
from pointmass._runtime.compute import Array
from pointmass._runtime.user_functions import where_defined
from pointmass.grid import with_length
from pointmass.likelihoods import Measurement

# The density is read at about this many points, which are then merged into this many values of h.
POINTS, ATOMS = 12_000, 800


def expectations(density: LogDensity, sensor: Measurement, z: Any, k: int, levels: Array) -> tuple[Array, Array, Array]:
    """For each entry of z: its mean (m,), its quantiles (levels, m), and Φ⁻¹ of its distribution function at z (m,)."""
    from scipy.optimize import brentq
    from scipy.special import ndtri

    lattice = density.lattice
    coarse = _images(sensor, density, lattice.points, density.levels, k)
    width = coarse.shape[1]
    noise, periods = sensor._seen_noise(np.ones(width, bool)), as_periods(sensor.periods, width)
    assert isinstance(noise, GaussianNoise | IndependentNoise)
    means, quantiles, residuals = np.zeros(width), np.zeros((levels.size, width)), np.full(width, np.nan)
    for entry, period in enumerate(periods):
        part: Any = (
            _Gaussian(noise.mean[entry], noise.sd[entry])
            if isinstance(noise, GaussianNoise)
            else noise.distributions[entry]
        )
        atoms, masses = _atoms(density, sensor, coarse[:, entry], entry, period, k)
        means[entry] = masses @ atoms + part.centre
        inner = levels.clip(1e-9, 1 - 1e-9)
        offsets = part.ppf(inner)
        low, high = atoms[0] + offsets, atoms[-1] + offsets
        scale = math.hypot(noise.sd[entry], *np.diff(atoms[np.searchsorted(masses.cumsum(), [0.3, 0.7])]))
        for row, level in enumerate(inner):

            def excess(
                value: float, part: Any = part, atoms: Array = atoms, masses: Array = masses, level: float = level
            ) -> float:
                return part.cdf(value - atoms) @ masses - level

            quantiles[row, entry] = brentq(excess, low[row] - scale, high[row] + scale, xtol=1e-4 * scale)
        if z is not None and not np.isnan(seen := np.ravel(z)[entry]):
            seen = wrapped(seen, period, means[entry] - period / 2)
            below, above = part.cdf(seen - atoms) @ masses, part.sf(seen - atoms) @ masses
            residuals[entry] = np.sign(above - below) * ndtri(max(min(below, above), 1e-300))
    return means, quantiles, residuals


class _Gaussian:
    """Without the cost of making a SciPy distribution at every step."""

    def __init__(self, mean: float, sd: float) -> None:
        from scipy.special import ndtr, ndtri

        self.centre = mean
        self.ppf = lambda levels: mean + sd * ndtri(levels)
        self.cdf = lambda x: ndtr((x - mean) / sd)
        self.sf = lambda x: ndtr((mean - x) / sd)


def _images(sensor: Measurement, density: LogDensity, points: Array, levels: Array, k: int) -> Array:
    points = density.lattice.space.principal(points)
    with np.errstate(all="ignore"):
        return where_defined(lambda x: sensor.expected(x, k), points, lambda: levels > -13).reshape(len(points), -1)


def _atoms(
    density: LogDensity, sensor: Measurement, coarse: Array, entry: int, period: float, k: int
) -> tuple[Array, Array]:
    """Ascending values of one entry of h with their masses, from nodes that are dense along its steepest axis."""
    lattice, masses = density.lattice, density.masses.reshape(density.lattice.shape)
    shaped = np.nan_to_num(coarse).reshape(lattice.shape)
    steps = [
        wrapped(np.diff(shaped, axis=axis), np.array(period), np.array(-period / 2)) for axis in range(lattice.ndim)
    ]
    index = int(np.argmax([(np.abs(step) * np.delete(masses, 0, axis)).sum() for axis, step in enumerate(steps)]))
    axes, splits = list(lattice.axes), max((ATOMS if lattice.ndim == 1 else POINTS) // lattice.size, 4)
    axes[index] = _split(axes[index], splits)
    fine = lattice.with_axes(axes)
    # Each line is shifted by another share of a cell, or all might give the same few values.
    spots, cells = (fine.spread([getattr(axis, part) for axis in axes]) for part in ("nodes", "weights"))
    line_numbers = np.arange(fine.size // fine.shape[index]).reshape(with_length(fine.shape, index, 1))
    shares = np.broadcast_to((0.5 + 0.618034 * line_numbers) % 1 - 0.5, fine.shape).ravel()
    points = fine.states(spots + np.eye(fine.ndim)[index] * cells * shares[:, None])
    levels = density.at(points) + fine.log_weights
    images, masses = _images(sensor, density, points, levels, k)[:, entry], np.exp(levels)
    held = np.isfinite(images) & (masses > 0)
    images, masses = images[held], masses[held] / masses[held].sum()
    if period:
        middle = np.angle(masses @ np.exp(2j * np.pi * images / period)) * period / (2 * np.pi)
        images = wrapped(images, np.array(period), np.array(middle - period / 2))
    order = np.argsort(images)
    starts = np.arange(0, order.size, order.size // ATOMS + 1)
    merged = np.add.reduceat(masses[order], starts)
    return np.add.reduceat((masses * images)[order], starts) / merged, merged


def _split(axis: Axis, splits: int) -> Axis:
    if axis.period:
        return Axis.ring(axis.nodes[0], axis.period, axis.nodes.size * splits)
    ends = np.interp(np.arange((axis.nodes.size - 1) * splits + 1) / splits, np.arange(axis.nodes.size), axis.nodes)
    return Axis((ends[1:] + ends[:-1]) / 2, np.diff(ends), None, axis.limits)
