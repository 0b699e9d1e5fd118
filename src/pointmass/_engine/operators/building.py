"""Building the operator that suits a kernel between two lattices."""

import itertools
import math
from functools import reduce

import numpy as np

from pointmass._engine.operators.bands import (
    gaussian_band,
    noise_logs,
    share_lumps,
    skewed_band,
)
from pointmass._engine.operators.base import PLAIN_DEPTH, Operator, plain
from pointmass._engine.operators.forms import SAME_IMAGE, Form, structure_of
from pointmass._engine.operators.kernels import MIRRORED_SDS, Factor, Kernel, Sources, mirrors_for
from pointmass._engine.operators.matrices import (
    Dense,
    Patches,
    Products,
    Reset,
    Scaled,
    Sparse,
    of_matrices,
)
from pointmass._engine.operators.runs import Band
from pointmass._numerics.axes import Axis
from pointmass._numerics.bounded_mass import log_gaussian_interval, log_interval
from pointmass._numerics.lattice import Lattice
from pointmass._numerics.pair_sums import BLOCK_PAIRS, log_ratio, log_sum
from pointmass._numerics.space import Space, mirrors_along
from pointmass._runtime.compute import TINY, Array
from pointmass.grid import with_length

# A product with a dense matrix of this many nodes a side takes less time than the call of a compiled kernel. A larger
# one is quicker than a band if this share of it is filled.
SMALL_MATRIX = 100
FILLED = 0.9


def build(
    kernel: Kernel,
    sources: Sources,
    shape: tuple[int, ...] | None,
    target: Lattice,
    depth: float,
    *,
    log_kept: Array | None = None,
    boxes: Array | None = None,
) -> Operator:
    """The sparsest form that holds the kernel down to `depth`. `shape` is that of the sources, if they are a lattice.

    `log_kept` is what the bounds leave of each source, which a kernel without factors needs. Without
    `boxes`, the probabilities add up over the target's nodes. With `boxes` (n, d), the image of each source's cell,
    they are right at any one node instead.
    """
    form, factors, lines = structure_of(kernel, sources, shape, target, may_reset=boxes is None)
    if form == Form.RESET:
        kept = None if log_kept is None else log_kept[:1]
        return Reset(build(kernel, sources.take(slice(1)), None, target, depth, log_kept=kept).forward(np.ones(1)))
    if form == Form.SPARSE:
        return _correlated(_mirrored(sources, target.space) if kernel.diffuses else [sources], target, depth, log_kept)
    if form == Form.DENSE:
        return _dense(kernel, sources, target, log_kept, capped=boxes is None)
    if factors is None:
        return _split(kernel.along_axes(sources, target), shape, target, log_kept, capped=boxes is None)
    bands = []
    for index, (factor, axis) in enumerate(zip(factors, target.axes, strict=True)):
        rows = slice(None) if lines is None else lines[index]
        at_rows = Factor(factor.images[rows], factor.sds[rows], factor.noise)
        bounds = target.space.bounds[index] if target.space.bounded[index] else None
        if kernel.diffuses:
            bands.append(
                _diffused(at_rows, axis, depth, bounds, lines is not None and boxes is None, boxes is not None)
            )
        else:
            bands.append(band_of(at_rows, axis, depth, bounds, None if boxes is None else boxes[rows, index]))
    # On a line, a band that is nearly full is quicker as a matrix.
    if form == Form.PATCHES and not (lines is not None and _filled(bands[0], target.size)):
        return Patches(bands, target.shape)
    matrices = [band.dense(count) for band, count in zip(bands, target.shape, strict=True)]
    return Products(*matrices) if form == Form.PRODUCTS else of_matrices(matrices)


def _filled(band: Band, count: int) -> bool:
    """Whether a dense matrix is quicker than a band."""
    return count <= SMALL_MATRIX or band.lengths.mean() > FILLED * count


def band_of(factor: Factor, axis: Axis, depth: float, bounds: Array | None, boxes: Array | None) -> Band:
    """The probabilities that `factor` gives to the nodes of `axis`, renormalised to what lies within `bounds`.

    A Gaussian is cut where it has fallen by `depth`. `boxes` (sources,) are as for `build`, along this axis.
    """
    if factor.noise is not None:
        weights = plain(factor_logs(factor, axis, bounds, boxes) + np.log(axis.weights))
        if boxes is None and not axis.period:
            share_lumps(weights, factor.images + factor.noise.median(), axis)
            weights = _with_exact_sums(weights, factor, axis, bounds)
        return Band.of(weights)
    radius = math.sqrt(2 * min(depth, PLAIN_DEPTH))
    images = factor.images
    if bounds is None:
        return gaussian_band(images, factor.sds, axis, radius, between_nodes=boxes is not None)
    # What is left of an image beyond the bounds lies next to them, however far off that is.
    beyond = np.nan_to_num(np.maximum(bounds[0] - images, images - bounds[1]) / factor.sds).clip(
        0, math.sqrt(PLAIN_DEPTH)
    )
    band = gaussian_band(images, factor.sds, axis, math.hypot(radius, beyond.max()), between_nodes=boxes is not None)
    kept = np.nan_to_num(log_gaussian_interval(images, factor.sds, *bounds)).clip(-PLAIN_DEPTH)
    return band._replace(weights=band.weights * np.exp(-kept)[:, None])


def _with_exact_sums(weights: Array, factor: Factor, axis: Axis, bounds: Array | None) -> Array:
    """Each row of `weights` (sources, nodes) gets the sum that its noise has over the axis.

    An error in that sum adds up over all steps of the log-likelihood. It arises at the peak, and is put right there.
    """
    assert factor.noise is not None
    halves = (-axis.weights[0] / 2, axis.weights[-1] / 2)
    low, high = (axis.limits[end] if axis.at_limit(end) else axis.nodes[-end] + halves[end] for end in (0, 1))
    images = np.nan_to_num(factor.images)
    logs = log_interval(factor.noise, images, low, high)
    if bounds is not None:
        logs -= log_interval(factor.noise, images, *bounds)
    lacking = np.nan_to_num(np.exp(logs)) - weights.sum(axis=1)
    squares = weights * weights
    return np.maximum(weights + squares * (lacking / (squares.sum(axis=1) + TINY))[:, None], 0.0)


def _diffused(
    factor: Factor, axis: Axis, depth: float, bounds: Array | None, along_a_line: bool, between_nodes: bool
) -> Band:
    """A short step of a diffusion. The bounds mirror it, and it is skewed towards the side where the noise is wider."""
    slopes = np.zeros(len(factor.images))
    if (
        along_a_line
        and not axis.period
        and np.ptp(factor.sds[np.isfinite(factor.sds)]) > SAME_IMAGE * np.nanmin(factor.sds)
    ):
        slopes = np.nan_to_num(np.gradient(factor.sds, axis.nodes))
    mirrors = []
    if bounds is not None:
        beyond = np.maximum(bounds[0] - factor.images, factor.images - bounds[1]).clip(0)
        reach = np.nan_to_num(beyond + MIRRORED_SDS * factor.sds).max(initial=0.0)
        mirrors = [(sign * factor.images + offset, sign * slopes) for sign, offset in mirrors_along(bounds, reach)[1:]]
    radius = math.sqrt(2 * min(depth, PLAIN_DEPTH))
    bands = []
    for images, skews in [(factor.images, slopes), *mirrors]:
        band = gaussian_band(images, factor.sds, axis, radius, between_nodes=between_nodes)
        bands.append(skewed_band(band, images, factor.sds, skews, axis) if skews.any() else band)
    return Band.of(np.sum([band.dense(axis.nodes.size) for band in bands], axis=0)) if mirrors else bands[0]


def factor_logs(factor: Factor, axis: Axis, bounds: Array | None, boxes: Array | None) -> Array:
    """(sources, nodes): the log-density of a factor that is not Gaussian."""
    assert factor.noise is not None
    defined = np.isfinite(factor.images)
    images = np.where(defined, factor.images, axis.nodes[0])
    kept = np.zeros(len(images)) if bounds is None else log_interval(factor.noise, images, *bounds)
    return noise_logs(factor.noise, images, axis, boxes) - np.where(defined & (kept > -np.inf), kept, np.inf)[:, None]


def _mirrored(sources: Sources, space: Space) -> list[Sources]:
    """The Gaussians of `sources`, and their images in the bounds."""
    return [
        sources._replace(centres=signs * sources.centres + offsets, covs=sources.covs * np.outer(signs, signs))
        for signs, offsets in mirrors_for(sources, space)
    ]


def _correlated(images: list[Sources], target: Lattice, depth: float, log_kept: Array | None) -> Operator:
    """Gaussians that lie oblique to the lattice. Each source has one in each of the `images`, and they are added."""
    targets, weights = map(np.hstack, zip(*(_on_boxes(image, target, depth) for image in images), strict=True))
    if log_kept is not None:
        weights *= np.exp(-log_kept.clip(-PLAIN_DEPTH))[:, None]
    # Where a cell is wider than the kernel, it would get more than all of it.
    return Sparse(targets, weights / np.maximum(weights.sum(axis=1, keepdims=True), 1), target.size)


def _on_boxes(sources: Sources, target: Lattice, depth: float) -> tuple[Array, Array]:
    """For each source, the box of nodes that its Gaussian's marginals reach, and their probabilities."""
    count = len(sources.centres)
    ndim = target.ndim
    depth = min(depth, PLAIN_DEPTH)
    covs = target.inverse @ np.where(sources.defined[:, None, None], sources.covs, np.eye(ndim)) @ target.inverse.T
    means = target.coordinates(sources.centres)
    precisions = np.linalg.inv(covs)
    targets = np.zeros((count,) + (1,) * ndim, int)
    offsets = []
    cells = []
    for index, axis in enumerate(target.axes):
        sds = np.sqrt(covs[:, index, index])
        band = gaussian_band(means[:, index].copy(), sds, axis, math.sqrt(2 * depth), between_nodes=True)
        ranks = np.arange(band.weights.shape[1])
        shape = with_length((count,) + (1,) * ndim, index + 1, -1)
        nodes = np.minimum(band.starts[:, None] + ranks, axis.nodes.size - 1)
        targets = targets * axis.nodes.size + nodes.reshape(shape)
        offsets.append((axis.nodes[nodes] - means[:, index, None]).reshape(shape))
        cells.append((axis.weights[nodes] * (ranks < band.lengths[:, None])).reshape(shape))
    pairs = itertools.product(range(ndim), repeat=2)
    each = (count,) + (1,) * ndim
    logs = sum(-precisions[:, a, b].reshape(each) / 2 * offsets[a] * offsets[b] for a, b in pairs)
    weights = (plain(np.where(logs > -depth, logs, -np.inf)) * reduce(np.multiply, cells)).reshape(count, -1)
    weights /= np.sqrt(np.linalg.det(2 * math.pi * covs))[:, None]
    return targets.reshape(count, -1), weights


def _split(
    tables: list[Array], shape: tuple[int, ...] | None, target: Lattice, log_kept: Array | None, capped: bool
) -> Operator:
    """The operator of a kernel that `splits`, from the two tables of `Kernel.along_axes`.

    Each row is scaled to add up to 1, and its source's mass is scaled to make up for that. If `capped`, no source
    passes on more than its whole mass.
    """
    logs = [table + np.log(axis.weights) for table, axis in zip(tables, target.axes, strict=True)]
    totals = [log_sum(axis_logs, 1) for axis_logs in logs]
    first, second = (plain(log_ratio(axis_logs, total[:, None])) for axis_logs, total in zip(logs, totals, strict=True))
    scales = log_ratio(totals[0] + totals[1], np.zeros(1) if log_kept is None else log_kept)
    scales = np.exp(np.minimum(scales, 0.0) if capped else scales)
    if shape is not None:
        rows = first.reshape(*shape, -1)
        columns = second.reshape(*shape, -1)
        matrices = [rows.max(axis=1), columns.max(axis=0)]
        unused = scales.reshape(*shape, 1) == 0
        alike = [
            np.isclose(*pair, SAME_IMAGE, math.exp(-PLAIN_DEPTH / 2)) | unused
            for pair in ((rows, matrices[0][:, None]), (columns, matrices[1]))
        ]
        if all(matches.all() for matches in alike):
            return Scaled(of_matrices(matrices), scales)
    return Products(first, second * scales[:, None])


def _dense(kernel: Kernel, sources: Sources, target: Lattice, log_kept: Array | None, capped: bool) -> Operator:
    """The operator of any kernel, from its density at every pair of source and target."""
    rows = np.flatnonzero(sources.defined)
    weights = np.zeros((len(sources.defined), target.size))
    for block in np.array_split(rows, rows.size * target.size // BLOCK_PAIRS + 1):
        block_sources = sources.take(block)
        logs = kernel.pairs(block_sources).log_kernel(target.points, slice(None)) + target.log_weights[:, None]
        if log_kept is not None:
            logs -= np.where(log_kept[block] > -np.inf, log_kept[block], np.inf)
        weights[block] = plain(logs).T
    if capped:  # in a far tail, a cell that is wider than the kernel would get more than all of it
        weights /= np.maximum(weights.sum(axis=1, keepdims=True), 1.0)
    band = Band.of(weights)
    return Dense(weights) if _filled(band, target.size) else Patches([band], (target.size,))
