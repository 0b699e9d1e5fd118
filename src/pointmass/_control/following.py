"""Whether a grid serves a posterior, and which would serve it better."""

import math
from typing import NamedTuple

import numpy as np

from pointmass._runtime.compute import Array, compiled
from pointmass.grid import Grid
from pointmass.rules._default_grid import coverage_depth

# The grid closes in on a posterior that fills less than this share of an axis, if that is sharper than this.
LOOSE_SHARE, RESOLVED_SHARPNESS = 0.7, 0.45
# Where closing in cannot help, as between two far modes, a posterior sharper than this gets more nodes.
COARSE_SHARPNESS = 2.0
# It may get this many times the nodes, or up to this many nodes if that is more.
NODE_GROWTH, FREE_NODES = 4, 20_000
# The grid moves out when the posterior at its edge is above this share of the peak.
EDGE_LEVEL = 1e-3
# Peaks below this share of the highest do not count towards the sharpness.
MINOR_PEAK = 1e-3


class PosteriorSurvey(NamedTuple):
    """For each axis: the first and last significant node, the sharpness, and the level at the two faces."""

    first: list[int]
    last: list[int]
    sharpness: list[float]
    faces: list[list[float]]
    edge_level: float


def survey_posterior(logs: Array, peak: float, grid: Grid, shape: tuple[int, ...]) -> PosteriorSurvey:
    ends, sharpness, faces = _survey(logs, peak, grid.counts, 0.5 * coverage_depth(shape) ** 2)
    levels = faces.tolist()
    first, last = ends.tolist()
    return PosteriorSurvey(first, last, sharpness.tolist(), levels, max(map(max, levels)))


def better_grid(
    grid: Grid, survey: PosteriorSurvey | None, shape: tuple[int, ...], *, extend: bool, attempt: int
) -> Grid | None:
    """None if `grid` will do. `survey` is None when the posterior is zero at every node."""
    budget = max(NODE_GROWTH * math.prod(shape), FREE_NODES)
    if survey is None:
        return _searching_grid(grid, budget, extend=extend) if attempt < 3 else None
    if max(survey.sharpness) <= RESOLVED_SHARPNESS and survey.edge_level <= EDGE_LEVEL:
        return None
    lower, upper, counts = list(grid.bounds[0]), list(grid.bounds[1]), list(grid.shape)
    for axis, (step, count) in enumerate(zip(grid.spacing, grid.shape, strict=True)):
        first, last = max(survey.first[axis] - 0.5, 0), min(survey.last[axis] + 0.5, count - 1)
        sharpness = survey.sharpness[axis]
        out_low, out_high = (extend and level > EDGE_LEVEL for level in survey.faces[axis])
        if out_low or out_high:
            first, last = first - out_low * count / 2, last + out_high * count / 2
        elif not (last - first < LOOSE_SHARE * (count - 1) and sharpness > RESOLVED_SHARPNESS):
            if sharpness > COARSE_SHARPNESS:
                counts[axis] = min(
                    math.ceil(count * min(sharpness, 16)), max(count, budget // (math.prod(counts) // count))
                )
            continue
        low, high = lower[axis] + first * step, lower[axis] + last * step
        if high - low > 1e-9 * max(abs(low), abs(high)):
            lower[axis], upper[axis] = low, high
    if (lower, upper) == grid.bounds and tuple(counts) == grid.shape:
        return None
    return Grid.trusted(lower, upper, tuple(counts))


def _searching_grid(grid: Grid, budget: int, *, extend: bool) -> Grid | None:
    """A bounded likelihood may lie between the nodes, or beyond them: first more nodes, then a wider range."""
    factor = int((budget / grid.size) ** (1 / grid.ndim))
    if factor > 1:
        return Grid.trusted(*grid.bounds, tuple(count * factor for count in grid.shape))
    margin = (grid.upper - grid.lower) / 2
    return Grid(grid.lower - margin, grid.upper + margin, grid.shape) if extend else None


@compiled
def _survey(logs: Array, peak: float, shape: Array, drop: float) -> tuple[Array, Array, Array]:
    """A node is significant if, judged by parabolas through its neighbours, its cell comes within `drop` of the peak.

    That finds the modes that a very narrow likelihood leaves between nodes.
    """
    ndim = shape.size
    ends, faces = np.zeros((2, ndim), np.int64), np.zeros((ndim, 2))
    for axis in range(ndim):
        ends[0, axis] = shape[axis]
    strides, index = np.zeros(ndim, np.int64), np.zeros(ndim, np.int64)
    strides[-1] = 1
    for axis in range(ndim - 2, -1, -1):
        strides[axis] = strides[axis + 1] * shape[axis + 1]
    bends, sharpest = np.zeros(ndim), np.zeros(ndim)
    for node in range(logs.size):
        level = logs[node] - peak
        if level > -np.inf:
            reach, ridge = level, 0
            for axis in range(ndim):
                left = logs[node - strides[axis]] if index[axis] > 0 else np.nan
                right = logs[node + strides[axis]] if index[axis] < shape[axis] - 1 else np.nan
                bend = 2 * logs[node] - left - right
                bends[axis] = 0.0
                if 0 < bend < np.inf:
                    offset = min(abs(right - left) / (2 * bend), 0.5)
                    reach += 1.5 * offset * (abs(right - left) - bend * offset) / 2
                    if left <= logs[node] >= right:
                        bends[axis], ridge = bend, ridge + 1
                elif level > -1 and not (left > logs[node] - 8 or right > logs[node] - 8):
                    bends[axis], ridge = (
                        100.0,
                        ridge + 1,
                    )  # a lone node, with nothing to draw a parabola through
            if reach > -drop:
                for axis in range(ndim):
                    ends[0, axis], ends[1, axis] = (
                        min(ends[0, axis], index[axis]),
                        max(ends[1, axis], index[axis]),
                    )
                    if ridge and reach > math.log(MINOR_PEAK):
                        sharpest[axis] = max(sharpest[axis], math.sqrt(bends[axis]))
                    if index[axis] == 0 or index[axis] == shape[axis] - 1:
                        side = 1 if index[axis] else 0
                        faces[axis, side] = max(faces[axis, side], math.exp(level))
        axis = ndim - 1
        index[axis] += 1
        while axis > 0 and index[axis] == shape[axis]:
            index[axis] = 0
            axis -= 1
            index[axis] += 1
    return ends, sharpest, faces
