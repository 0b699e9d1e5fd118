"""Modes of the likelihood that the posterior leaves out. The judge reads them again at each step, in case they gain."""

import numpy as np

from pointmass._engine.errors.far_modes import SAFE_DEPTH, FarLook, Read
from pointmass._engine.record import Readings
from pointmass._runtime.compute import Array

# A far state is on a mode of its own if the likelihood dips by this many nats at one of these shares of the way.
VALLEY = 1.0
ON_THE_WAY = np.array([0.25, 0.5, 0.75])


def seen_rivals(readings: Readings, look: FarLook, read: Read) -> Array:
    """(T, d): at each step with a far `look`, the top of a mode that fits about as well as the posterior, or NaN."""
    rivals = np.full(look.tops.shape, np.nan)
    rows = np.flatnonzero(~np.isnan(look.heights))
    if rows.size:
        rivals[rows] = _rivals(readings, rows, look.tops[rows], look.heights[rows], read)
    return rivals


def _rivals(readings: Readings, rows: Array, tops: Array, heights: Array, read: Read) -> Array:
    """(rows, d): the state that fits best of those that the posterior leaves out, or NaN if no valley parts the two.

    `tops` (rows, d) are the best outposts, with the log-likelihoods `heights`. The probes are searched here.
    """
    probes = readings.probes.T
    posterior = np.nan_to_num(readings.predicted[rows] + readings.likelihood[rows], nan=-np.inf)
    left_out = posterior < posterior.max(axis=1, keepdims=True) - SAFE_DEPTH
    among_probes = np.where(left_out & ~readings.concave[rows, None], readings.likelihood[rows], -np.inf)
    higher = among_probes.max(axis=1) > heights
    tops = np.where(higher[:, None], probes[among_probes.argmax(axis=1)], tops)
    heights = np.where(higher, among_probes.max(axis=1), heights)

    rivals = np.full(tops.shape, np.nan)
    close = np.flatnonzero(heights > readings.fit[rows] - SAFE_DEPTH)
    if close.size:
        origins = 0.0 if readings.origins is None else readings.origins[rows[close]]
        starts = probes[posterior[close].argmax(axis=1)] + origins
        ends = tops[close] + origins
        on_the_way = np.concatenate([starts + share * (ends - starts) for share in ON_THE_WAY])
        dips = read(np.tile(rows[close], ON_THE_WAY.size), np.zeros((1, tops.shape[1])), on_the_way)
        lowest = dips.reshape(ON_THE_WAY.size, -1).min(axis=0)
        apart = lowest < np.minimum(heights[close], readings.fit[rows[close]]) - VALLEY
        rivals[close[apart]] = ends[apart]
    return rivals


def latest_rivals(seen: Array, before: Array | None, from_prior: Array) -> Array | None:
    """(T, d): at each step, the latest of the rivals `seen` (T, d) in its series, or NaN. None if there is none at all.

    `before` is the rival of the step before the first.
    """
    is_new = ~np.isnan(seen[:, 0])
    if before is None and not is_new.any():
        return None
    table = np.vstack([np.full(seen.shape[1], np.nan) if before is None else before, seen])
    return table[np.maximum.accumulate((is_new | from_prior) * np.arange(1, len(table)))]


def with_rivals_as_best(readings: Readings, rivals: Array, measured: Array, read: Read) -> Readings:
    """The `readings` as if the `rivals` (T, d) were the best states. The misfit that follows is what those win."""
    rows = np.flatnonzero(~np.isnan(rivals[:, 0]) & measured)
    at_rivals = np.full(len(rivals), -np.inf)
    if rows.size:
        at_rivals[rows] = read(rows, np.zeros((1, rivals.shape[1])), rivals[rows])[:, 0]
    return readings._replace(best=at_rivals, concave=np.zeros(len(rivals), bool))
