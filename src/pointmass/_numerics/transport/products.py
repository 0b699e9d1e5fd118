"""The kernel sum for a noise with independent axes, under any f.

Each source's kernel is a product of one factor an axis. So the factors are tabulated, a row for each target node of an
axis and a column for each source, and the sum over the sources is one product of matrices.
"""

import math

import numpy as np

from pointmass._numerics.noise import IndependentNoise
from pointmass._runtime.compute import Array, compiled, compiled_inner, compiled_reordering
from pointmass._runtime.vector_math import quick_exp
from pointmass.grid import COUNT, LOWER, STEP, Grid

ROOT_TWO_PI = math.sqrt(2 * math.pi)
# Sources are taken this many at a time, so that their tables stay in the processor's cache.
BLOCK_SOURCES = 128
# A table of a noise's own density has at most this many entries.
BLOCK_PAIRS = 500_000
# A Gaussian's factors follow each other by multiplication for this many sd, and then start anew. They are held
# exp(HEADROOM) times too large, so that one that starts below underflow can still rise into reach.
RUN_SDS, HEADROOM = 12.0, 600.0
# The product of all axes' factors is kept above exp(−DEEPEST²/2), since denormal numbers are very slow.
DEEPEST = 36.0
# The cost of an entry of a table, of a start of a run, and of a term of the product, in the units of `transport`.
ENTRY_COST, START_COST, TERM_COST = 0.3, 3.0, 0.05


def product_cost(sds: Array, target: Grid) -> float:
    """Of one source in `gaussian_product`."""
    axes = zip(sds.tolist(), target.spacing, target.shape, strict=True)
    starts = sum(1 + count * min(step / sd / RUN_SDS, 1.0) for sd, step, count in axes)
    entries = sum(target.shape) + target.size / target.shape[-1]
    return ENTRY_COST * entries + START_COST * starts + TERM_COST * target.size


@compiled_inner
def _fill_bells(table: Array, firsts: Array, step: float, reach: float, heights: Array, ratios: Array) -> None:
    """table[j, i] = exp(−(firsts[i] + j·step)²/2), or zero beyond `reach`. The last two arrays are room to work in.

    From an offset a, the Gaussian j nodes on is exp(−a²/2) · exp(−a·step)^j · exp(−(j·step)²/2).
    """
    count, sources = table.shape
    length = int(min(RUN_SDS / step, count)) + 1
    for start in range(0, count, length):
        for source in range(sources):
            offset = firsts[source] + start * step
            near = (offset < reach) & (offset > -reach - RUN_SDS)
            heights[source] = quick_exp(HEADROOM - 0.5 * offset * offset) if near else 0.0
            ratios[source] = quick_exp(-offset * step)
        for node in range(start, min(start + length, count)):
            fall = 0.5 * ((node - start) * step) ** 2
            scale = quick_exp(-HEADROOM - fall)
            least = quick_exp(HEADROOM + fall - 0.5 * reach * reach)
            for source in range(sources):
                height = heights[source]
                table[node, source] = (height if height > least else 0.0) * scale
                heights[source] = height * ratios[source]


@compiled
def _times_each(left: Array, table: Array) -> Array:
    """Every row of `left` times every row of `table`, in C order."""
    product = np.empty((len(left) * len(table), left.shape[1]))
    for row in range(len(left)):
        for node in range(len(table)):
            for source in range(left.shape[1]):
                product[row * len(table) + node, source] = left[row, source] * table[node, source]
    return product


@compiled_reordering
def gaussian_product(
    images: Array, values: Array, volume: float, means: Array, sds: Array, target: Array, reach: float, cut: float
) -> Array:
    """The flat kernel sum on the layout `target`, of Gaussians about `images` (n, d), to `reach` sd along each axis.

    Sources whose value is no more than the share `cut` of the largest are left out.
    """
    last = sds.size - 1
    reach = min(reach, DEEPEST / math.sqrt(sds.size))
    largest = 0.0
    for value in values:
        largest = max(largest, abs(value))
    kept = np.empty(values.size, np.int64)
    count = 0
    for node in range(values.size):
        kept[count] = node
        count += abs(values[node]) > cut * largest
    size = 1
    for axis in range(last + 1):
        size *= int(target[COUNT, axis])
        volume /= sds[axis] * ROOT_TWO_PI
    result = np.zeros(size)
    part = np.empty(size)
    work = np.empty((3, BLOCK_SOURCES))
    for start in range(0, count, BLOCK_SOURCES):
        block = kept[start : min(start + BLOCK_SOURCES, count)]
        left = np.empty((1, block.size))
        for source in range(block.size):
            left[0, source] = values[block[source]] * volume
        for axis in range(last + 1):
            for source in range(block.size):
                work[0, source] = (target[LOWER, axis] - means[axis] - images[block[source], axis]) / sds[axis]
            table = np.empty((int(target[COUNT, axis]), block.size))
            _fill_bells(table, work[0], target[STEP, axis] / sds[axis], reach, work[1], work[2])
            if axis < last:
                left = _times_each(left, table)
            else:
                np.dot(left, table.T, part.reshape(len(left), len(table)))
                for node in range(size):
                    result[node] += part[node]
    return result


def sampled_product(noise: IndependentNoise, images: Array, masses: Array, target: Grid) -> Array:
    """The flat kernel sum at the nodes of `target`, from the density of each axis of the noise."""
    result = np.zeros(target.size)
    length = max(BLOCK_PAIRS // max(target.size // target.shape[-1], *target.shape), 1)
    for start in range(0, len(masses), length):
        block = slice(start, start + length)
        left = masses[None, block]
        for axis, part in enumerate(noise.distributions):
            table = part.quick_pdf(_offsets(images[block], target.layout, axis))
            left = _times_each(left, table) if axis < target.ndim - 1 else left @ table.T
        result += left.ravel()
    return result


@compiled
def _offsets(images: Array, target: Array, axis: int) -> Array:
    """(nodes, sources): along one axis, from each image to each node of the layout `target`."""
    offsets = np.empty((int(target[COUNT, axis]), len(images)))
    for node in range(len(offsets)):
        coordinate = node * target[STEP, axis] + target[LOWER, axis]
        for source in range(len(images)):
            offsets[node, source] = coordinate - images[source, axis]
    return offsets
