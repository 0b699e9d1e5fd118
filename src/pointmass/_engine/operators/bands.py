"""The noise along one axis, as the probability of each of its nodes."""

import math

import numpy as np

from pointmass._engine.operators.base import plain
from pointmass._engine.operators.runs import Band
from pointmass._numerics.axes import Axis
from pointmass._numerics.distributions import Univariate
from pointmass._numerics.log_interpolation import cell_of
from pointmass._runtime.compute import Array, compiled, compiled_inner
from pointmass._runtime.vector_math import quick_exp

# Read at nodes that are more than this many of its widths apart, a peak's sum errs by more than 1e-3.
UNRESOLVED = 1.6
# Within this many cells of a kink, an edge or an unresolved peak, the noise is averaged over cells.
NEAR = 2.6
# A node that gets more than this share of a source has the noise's whole core within its cell.
LUMP = 0.9
# A log-normal is a Gaussian to rounding at the first of these slopes. At the second, a step is no longer short.
LEAST_SLOPE = 1e-7
MOST_SLOPE = 0.3
# On a ring, a heavy tail is followed for at most this many turns each way. The rest is spread evenly.
MOST_TURNS = 20
WRAPPED_TAIL = 1e-9


def gaussian_band(means: Array, sds: Array, axis: Axis, radius: float, *, between_nodes: bool) -> Band:
    """The probabilities of the nodes of `axis` under a Gaussian about each of `means`, out to `radius` sd.

    They must add up on this axis, so a Gaussian that is too narrow for its cell is widened to it. That is left out if
    the values are only needed `between_nodes`.
    """
    narrowest = 0.0 if between_nodes else 1 / UNRESOLVED
    return Band(*_gaussian_band(means, sds, axis.nodes, axis.weights, axis.period, radius, narrowest))


@compiled_inner
def _run(nodes: Array, weights: Array, period: float, mean: float, reach: float) -> tuple[int, int]:
    """The first node within `reach` of `mean`, and how many there are. On a ring they may go round several times."""
    if period > 0:
        first = math.ceil((mean - reach - nodes[0]) / weights[0])
        return first, math.floor((mean + reach - nodes[0]) / weights[0]) - first + 1
    first = cell_of(nodes, nodes.size, mean - reach) + 1
    return first, cell_of(nodes, nodes.size, mean + reach) + 1 - first


@compiled
def _gaussian_band(
    means: Array, sds: Array, nodes: Array, weights: Array, period: float, radius: float, narrowest: float
) -> tuple[Array, Array, Array]:
    """The fields of the `Band` of `gaussian_band`. No sd counts as less than the share `narrowest` of its cell."""
    count = nodes.size
    widths = np.empty(means.size)
    longest = 1
    starts = np.zeros(means.size, np.int64)
    lengths = np.zeros(means.size, np.int64)
    for source in range(means.size):
        if math.isfinite(means[source]):
            cell = weights[max(cell_of(nodes, count, means[source]), 0)]
            widths[source] = min(max(sds[source], narrowest * cell), 2 * period if period > 0 else np.inf)
            starts[source], lengths[source] = _run(nodes, weights, period, means[source], radius * widths[source])
            longest = max(longest, min(lengths[source], count))
    band = np.zeros((means.size, longest))
    for source in range(means.size):
        scale = math.sqrt(0.5) / widths[source]
        height = 1 / (math.sqrt(2 * math.pi) * widths[source])
        row = band[source]
        start = starts[source]
        mean = means[source]
        if period > 0:
            for rank in range(lengths[source]):
                offset = (nodes[0] + (start + rank) * weights[0] - mean) * scale
                row[rank % count] += height * weights[0] * quick_exp(-offset * offset)
            starts[source] = start % count
            lengths[source] = min(lengths[source], count)
        else:
            near = nodes[start:]
            cells = weights[start:]
            for rank in range(lengths[source]):
                offset = (near[rank] - mean) * scale
                row[rank] = height * cells[rank] * quick_exp(-offset * offset)
    return starts, lengths, band


@compiled
def gaussian_product(
    masses: Array,
    gains: Array,
    means: Array,
    sds: Array,
    nodes: Array,
    weights: Array,
    period: float,
    radius: float,
    narrowest: float,
) -> Array:
    """`Operator.forward` of a Gaussian band, or with `gains` its `backward`. `sds` has one entry, or one a source."""
    held = np.empty(masses.size)
    widths = np.empty(masses.size)
    result = np.zeros(masses.size)
    for source in range(masses.size):
        held[source] = means[source] if masses[source] > 0 else np.nan
        widths[source] = sds[min(source, sds.size - 1)]
    starts, lengths, band = _gaussian_band(held, widths, nodes, weights, period, radius, narrowest)
    for source in range(masses.size):
        for rank in range(lengths[source]):
            target = starts[source] + rank - nodes.size * (starts[source] + rank >= nodes.size)
            if gains.size:
                result[source] += masses[source] * band[source, rank] * gains[target]
            else:
                result[target] += masses[source] * band[source, rank]
    return result


def skewed_band(band: Band, means: Array, sds: Array, slopes: Array, axis: Axis) -> Band:
    """A Gaussian band as a shifted log-normal with the same mean and sd, and a skewness of 3 · slope.

    That is the skewness of a step of a diffusion whose sd has this slope in the state, and it is exact for geometric
    Brownian motion. A source whose kernel is narrower than its cell stays as it is.
    """
    nodes = np.minimum(band.starts[:, None] + np.arange(band.weights.shape[1]), axis.nodes.size - 1)
    shapes = np.copysign(np.abs(slopes).clip(LEAST_SLOPE, MOST_SLOPE), slopes)[:, None]
    factors = np.copysign(np.sqrt(np.expm1(shapes**2)), shapes) / sds[:, None]
    with np.errstate(all="ignore"):
        logs = np.log1p((axis.nodes[nodes] - means[:, None]) * factors)
        heights = axis.weights[nodes] * factors / shapes / math.sqrt(2 * math.pi)
        weights = np.nan_to_num(heights * plain(-np.square((logs + shapes**2 / 2) / shapes) / 2 - logs))
    resolved = axis.weights[np.searchsorted(axis.nodes[:-1], means)] < UNRESOLVED * sds
    return band._replace(weights=np.where(resolved[:, None], weights, band.weights))


def noise_logs(noise: Univariate, images: Array, axis: Axis, boxes: Array | None = None) -> Array:
    """(sources, nodes): the log-density of the noise from each image to each node.

    Near a kink, an edge or a peak that is too narrow, it is averaged over a box instead: each source's own of `boxes`,
    or else the node's cell. Point values would converge slowly there, or not at all.
    """
    offsets = axis.nodes - images[:, None]
    widths = np.broadcast_to(axis.weights if boxes is None else boxes[:, None], offsets.shape)
    if not axis.period:
        return _averaged(noise, offsets, widths)
    middle = noise.median()
    offsets -= axis.period * np.rint((offsets - middle) / axis.period)
    reach = float(max(noise.isf(WRAPPED_TAIL) - middle, middle - noise.ppf(WRAPPED_TAIL)))
    turns = int(min(reach / axis.period + 0.5, MOST_TURNS))
    logs = [_averaged(noise, offsets + turn * axis.period, widths) for turn in range(-turns, turns + 1)]
    far = (turns + 0.5) * axis.period
    rest = float(noise.cdf(np.array(middle - far)) + noise.sf(np.array(middle + far))) / axis.period
    total = np.logaddexp.reduce(logs, axis=0)
    return np.logaddexp(total, math.log(rest)) if rest > WRAPPED_TAIL else total


def share_lumps(weights: Array, peaks: Array, axis: Axis) -> None:
    """Where one node of a row of `weights` (sources, nodes) gets nearly all, as in a graded tail, the node on the
    other side of the peak gets its share. Otherwise a slow drift would never leave its cell.

    Far from the middle of the axis the share keeps the second moment about it, which is all that such mass bears on.
    """
    nodes = axis.nodes
    heaviest = weights.argmax(axis=1)
    rows = np.flatnonzero((weights.max(axis=1) > LUMP) & (peaks > nodes[0]) & (peaks < nodes[-1]))
    heaviest = heaviest[rows]
    peaks = peaks[rows]
    middle = nodes[nodes.size // 2]
    other = heaviest + np.where(peaks > nodes[heaviest], 1, -1)
    shares = (peaks - nodes[heaviest]) / (nodes[other] - nodes[heaviest])
    far = np.abs(nodes[heaviest] - middle) > 2 * axis.weights[heaviest]
    shares[far] *= ((peaks + nodes[heaviest])[far] - 2 * middle) / ((nodes[other] + nodes[heaviest])[far] - 2 * middle)
    moved = weights[rows, heaviest] * shares.clip(0, 1)
    weights[rows, heaviest] -= moved
    weights[rows, other] += moved


def _averaged(noise: Univariate, offsets: Array, widths: Array) -> Array:
    """The log-density of `noise` at `offsets`, averaged over boxes of these `widths` near too sharp a feature."""
    logs = noise.logpdf(offsets)
    near = np.zeros(offsets.shape, bool)
    for place, width in noise.features:
        if UNRESOLVED * width < widths.max():
            near |= (np.abs(offsets - place) < NEAR * widths) & (UNRESOLVED * width < widths)
    near &= widths > 0
    if near.any():
        with np.errstate(divide="ignore"):
            logs[near] = np.log(_box_average(noise, offsets[near], widths[near]))
    return logs


def _box_average(noise: Univariate, offsets: Array, widths: Array) -> Array:
    """The mean density over each box, less the variance width²/12 that averaging adds.

    That is taken off by moving 1/24 of the difference between neighbouring boxes uphill. At most half of the lower
    one moves, which keeps the result positive at an edge, and the same amount leaves one box as enters the next.
    """
    below, middle, above = noise.between(offsets + widths * np.array([[-1.5], [-0.5], [0.5], [1.5]]))
    for other in (below, above):
        most = np.minimum(middle, other) / 2
        other[:] = np.clip((middle - other) / 24, -most, most)
    return (middle + below + above) / widths
