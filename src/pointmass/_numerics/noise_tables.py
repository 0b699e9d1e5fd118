"""A univariate noise's log-density as polynomial pieces, for compiled convolutions."""

import math
from collections.abc import Callable

import numpy as np

from pointmass._numerics.distributions import Univariate
from pointmass._numerics.line_convolution import LineKernel
from pointmass._runtime.compute import Array
from pointmass.errors import InputError

# Where a piece is fitted and where it is checked, as shares of its width.
FITTED = (1 - np.cos(np.pi * (np.arange(6) + 0.5) / 6)) / 2
CHECKED = np.array([1e-3, 0.25, 0.5, 0.75, 1 - 1e-3])
MOST_PIECES = 1500
# A table reaches this many scales from the median, and down to this level.
REACH = 1e14
DEPTH = 1e7


def noise_kernel(noise: Univariate, period: float, accuracy: float) -> LineKernel:
    """The kernel that carries a density forwards. With a `period`, the noise is wrapped round it."""
    median = noise.median()
    scale = noise.scale
    distances = scale * 2.0 ** np.arange(-1, math.log2(REACH))
    # Quantiles find the far components of a mixture.
    breaks = np.r_[-distances, 0, distances, noise.ppf(np.linspace(0.02, 0.98, 7)) - median]
    low = max(noise.support[0] - median, breaks.min())
    high = min(noise.support[1] - median, breaks.max())

    log_pdf = _wrapped(noise, period) if period else lambda offsets: noise.logpdf(median + offsets)
    if period:
        breaks = (np.r_[low, high, breaks[np.abs(breaks) < period]] + period / 2) % period - period / 2
        low = -period / 2
        high = period / 2
    pieces = _fit(log_pdf, np.unique(np.clip(np.r_[low, breaks, high], low, high)), accuracy, scale)
    beyond = 0.0 if period else float(noise.cdf(median + low) + noise.sf(median + high))
    if not abs((mass := _mass(pieces) + beyond) - 1) < max(30 * accuracy, 1e-4):
        raise InputError(
            f"the density of the noise ({noise.name}) integrates to {mass:.5g} as far as it can be followed, not to 1: "
            "its peak is too sharp; choose other parameters or another distribution"
        )
    return LineKernel(scale, median, pieces).mirrored()


def _wrapped(noise: Univariate, period: float) -> Callable[[Array], Array]:
    """The log-density of the noise wrapped round a circle, as a function of the offset from its median."""
    reach = float(max(noise.isf(1e-12) - noise.median(), noise.median() - noise.ppf(1e-12)))
    turns = int(min(reach / period + 1, 200))
    centres = noise.median() + period * np.arange(-turns, turns + 1)
    # What lies farther out is spread evenly.
    rest = float(noise.cdf(centres[0] - period / 2) + noise.sf(centres[-1] + period / 2)) / period

    def log_pdf(offsets: Array) -> Array:
        logs = np.logaddexp.reduce(noise.logpdf(offsets[..., None] + centres), axis=-1)
        return np.logaddexp(logs, math.log(rest)) if rest > 1e-14 else logs

    return log_pdf


def _fit(log_pdf: Callable[[Array], Array], breaks: Array, accuracy: float, scale: float) -> Array:
    """(pieces, 13): quintics that follow `log_pdf`, in the layout of `fit_pieces`.

    It starts with a piece between each two `breaks`, and halves those that miss the `accuracy`.
    """
    lows = breaks[:-1]
    highs = breaks[1:]
    done = list[Array]()
    while lows.size:
        widths = highs - lows
        spots = lows[:, None] + widths[:, None] * np.r_[FITTED, CHECKED]
        logs = log_pdf(spots)
        with np.errstate(all="ignore"):
            coefficients = logs[:, :6].copy()
            for order in range(1, 6):
                differences = np.diff(coefficients[:, order - 1 :])
                coefficients[:, order:] = differences / (spots[:, order:6] - spots[:, : 6 - order])
            pieces = np.column_stack([lows, highs, spots[:, :5], coefficients])
            errors = np.abs(_values(pieces, spots[:, 6:]) - logs[:, 6:]).max(axis=1)
        top = logs.max(axis=1)
        # Next to a kink or a pole, an error counts only for the little that the piece holds.
        held = np.maximum(widths / scale, np.exp(np.minimum(top + np.log(widths), 0.0)))
        alive = top > -DEPTH
        smallest = widths < 1e-14 * np.maximum(scale, np.abs(lows))
        with np.errstate(invalid="ignore"):
            fits = (errors < 0.3) & (errors * np.minimum(30 * held, 1) <= accuracy * np.maximum(-top / 20, 1))
        final = alive & (
            fits | smallest | (held < 0.01 * accuracy) | (sum([len(part) for part in done]) + lows.size > MOST_PIECES)
        )
        level = np.where(np.isfinite(logs[:, 8]), logs[:, 8], -DEPTH)
        pieces[final & ~fits, 7:] = level[final & ~fits, None] * np.eye(6)[0]
        done.append(pieces[final])
        split = alive & ~final
        middles = (lows + highs)[split] / 2
        lows = np.r_[lows[split], middles]
        highs = np.r_[middles, highs[split]]
    pieces = np.concatenate(done)
    return pieces[np.argsort(pieces[:, 0])]


def _values(pieces: Array, spots: Array) -> Array:
    """(pieces, m): each piece's polynomial at its row of `spots`."""
    values = pieces[:, 12:]
    for order in range(4, -1, -1):
        values = pieces[:, 7 + order, None] + (spots - pieces[:, 2 + order, None]) * values
    return values


def _mass(pieces: Array) -> float:
    """The integral of the density whose logarithm the `pieces` hold."""
    spots, shares = np.polynomial.legendre.leggauss(24)
    halves = (pieces[:, 1:2] - pieces[:, :1]) / 2
    return float((np.exp(_values(pieces, pieces[:, :1] + halves * (1 + spots))) * halves * shares).sum())
