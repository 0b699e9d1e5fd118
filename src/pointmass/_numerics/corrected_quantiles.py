"""Marginal quantiles of a Gaussian times a correction.

An axis of the state is a sum of the coordinates' multiples. So its characteristic function is the correction summed
with one matrix an axis, and an inverse Fourier transform gives its distribution function.
"""

import math
from functools import cache

import numpy as np

from pointmass._numerics.corrected import Corrected, hermite_axis, is_even
from pointmass._numerics.tables import Interpolant
from pointmass._runtime.compute import Array
from pointmass.grid import along

# A Gaussian, and its characteristic function, are nothing this many sd out.
FAR = 8.5
# The distribution function is read linearly between at least this many points, and this many for each frequency.
LEAST_POINTS = 1024
POINTS_A_FREQUENCY = 8
# Even nodes that suffice to sum a density are too few to show all of its frequencies. So they are doubled along one
# axis after another, while there are fewer than this many.
FEW_NODES = 20_000


def corrected_quantiles(density: Corrected, levels: Array) -> Array:
    """(levels, d): the marginal quantiles. On a periodic axis they lie within half a period of the mean."""
    correction = density.correction
    factor = density.gaussian.factor
    mean = density.moments[0]
    even = np.array(
        [is_even(axis) and held.size > 1 for axis, held in zip(density.axes, correction.nodes, strict=True)]
    )
    for axis in np.flatnonzero(even).tolist():
        if correction.values.size < FEW_NODES:
            nodes = correction.nodes[axis]
            correction = correction.along(axis, np.linspace(nodes[0], nodes[-1], 2 * nodes.size - 1))
    spreads = np.sqrt(factor**2 @ ~even)
    cells = (np.abs(factor) * np.where(even, correction.cells, 0.0)).max(axis=1)
    ends = factor[:, :, None] * (np.array([(nodes[0], nodes[-1]) for nodes in correction.nodes]) * even[:, None])
    lows = ends.min(axis=2).sum(axis=1) - FAR * spreads - cells
    highs = ends.max(axis=2).sum(axis=1) + FAR * spreads + cells
    lengths = highs - lows
    fastest = lengths / (2 * math.pi) / np.maximum(spreads / FAR, cells / math.pi)
    harmonics = np.arange(int(fastest.max()) + 1)
    frequencies = 2 * math.pi / lengths[:, None] * harmonics
    transform = _characteristic(correction, even, (factor.T[:, :, None] * frequencies).reshape(len(factor), -1))
    transform = (
        transform.reshape(frequencies.shape)
        * np.exp(-1j * frequencies * lows[:, None])
        * (harmonics <= fastest[:, None])
    )
    found = lows + lengths * _inverted(transform, levels)
    return found + mean + density.lattice.space.nearest(density.gaussian.mean - mean)


def _inverted(transform: Array, levels: Array) -> Array:
    """(levels, d): the quantiles of densities between 0 and 1, from their Fourier coefficients (d, k)."""
    count = max(LEAST_POINTS, POINTS_A_FREQUENCY * transform.shape[1])
    harmonics = np.arange(transform.shape[1]).clip(1)
    waves = np.fft.irfft(transform.conj() / (2j * math.pi / count * harmonics * transform[:, :1].real), count)
    shares = np.arange(count) / count
    below = np.maximum.accumulate(shares + waves - waves[:, :1], axis=1)
    return np.column_stack([np.interp(levels, cdf, shares) for cdf in below])


def _characteristic(correction: Interpolant, even: Array, frequencies: Array) -> Array:
    """(k,): the characteristic function of the coordinates at `frequencies` (d, k), up to a factor.

    `even` (d,) says which axes have even nodes. The others have Gauss–Hermite nodes.
    """
    logs = correction.values
    for axis in np.flatnonzero(even).tolist():
        logs = logs - along(np.square(correction.nodes[axis]) / 2, axis, logs.ndim)
    sums = np.exp(logs - logs.max()).reshape(1, -1)
    for nodes, axis_frequencies, is_even_axis in zip(correction.nodes, frequencies, even, strict=True):
        if is_even_axis:
            matrix = np.exp(1j * axis_frequencies[:, None] * nodes)
        else:
            matrix = np.vander(1j * axis_frequencies, nodes.size, True) @ _to_hermite(nodes.size)
        if len(sums) == 1:
            sums = matrix @ sums.reshape(nodes.size, -1)
        else:
            sums = (matrix[:, None] @ sums.reshape(len(sums), nodes.size, -1))[:, 0]
    return sums[:, 0] * np.exp(~even @ np.square(frequencies) / -2)


@cache
def _to_hermite(count: int) -> Array:
    """From a polynomial's values at Gauss–Hermite nodes to its coefficients of Heₖ, which transforms to (iω)ᵏ."""
    return np.linalg.inv(np.polynomial.hermite_e.hermevander(hermite_axis(count).nodes, count - 1))
