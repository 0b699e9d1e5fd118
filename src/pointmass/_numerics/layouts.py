"""Kernels on a grid's `layout`, the one array that tells compiled code where the nodes are."""

import numpy as np

from pointmass._runtime.compute import Array, compiled, compiled_reordering
from pointmass.grid import COUNT, LOWER, STEP, UPPER


@compiled
def laid_out(bounds: Array, counts: Array) -> tuple[Array, float]:
    """The layout of `counts` nodes an axis between `bounds` (2, d), and the volume of a cell."""
    layout = np.empty((4, counts.size))
    volume = 1.0
    for axis in range(counts.size):
        layout[LOWER, axis] = bounds[0, axis]
        layout[UPPER, axis] = bounds[1, axis]
        layout[STEP, axis] = (bounds[1, axis] - bounds[0, axis]) / (counts[axis] - 1)
        layout[COUNT, axis] = counts[axis]
        volume *= layout[STEP, axis]
    return layout, volume


@compiled
def split_layout(layout: Array, factors: Array) -> tuple[Array, float]:
    """As `laid_out`, for the centres of the sub-cells when each cell is split into `factors` parts an axis."""
    bounds = np.empty((2, factors.size))
    counts = np.empty(factors.size, np.int64)
    for axis in range(factors.size):
        margin = layout[STEP, axis] * (0.5 - 0.5 / factors[axis])
        bounds[0, axis] = layout[LOWER, axis] - margin
        bounds[1, axis] = layout[UPPER, axis] + margin
        counts[axis] = int(layout[COUNT, axis]) * factors[axis]
    return laid_out(bounds, counts)


@compiled
def nodes_of(layout: Array) -> Array:
    """`Grid.points`, to the last bit."""
    ndim = layout.shape[1]
    size = 1
    for axis in range(ndim):
        size *= int(layout[COUNT, axis])
    points = np.empty((size, ndim))
    after = size
    for axis in range(ndim):
        count = int(layout[COUNT, axis])
        after //= count
        for start in range(0, size, count * after):
            for index in range(count):
                coordinate = index * layout[STEP, axis] + layout[LOWER, axis]
                for node in range(start + index * after, start + (index + 1) * after):
                    points[node, axis] = coordinate
    return points


@compiled
def linear_images(layout: Array, matrix: Array, offset: Array) -> Array:
    """(n, d): matrix · x + offset at the nodes."""
    points = nodes_of(layout)
    images = np.empty(points.shape)
    for node in range(len(points)):
        for axis in range(offset.size):
            image = offset[axis]
            for source in range(offset.size):
                image += matrix[axis, source] * points[node, source]
            images[node, axis] = image
    return images


@compiled_reordering
def plain_sums(values: Array, layout: Array) -> tuple[float, Array, Array]:
    """The mass, the mean and the covariance of flat `values`, as sums over the nodes.

    Negative values or rounding can take a variance below zero when one node has all the mass. It is then zero.
    """
    ndim = layout.shape[1]
    last = ndim - 1
    rows = values.reshape(-1, int(layout[COUNT, last]))
    mean = np.zeros(ndim)
    cov = np.zeros((ndim, ndim))
    offsets = np.zeros(ndim)
    centre = np.zeros(ndim)
    whole = 0.0
    # In cells. The first round finds the mean, and the second sums about it, which loses no digits.
    for about_mean in (False, True):
        for row in range(len(rows)):
            mass = 0.0
            first = 0.0
            second = 0.0
            middle = centre[last]
            for node in range(rows.shape[1]):
                mass += rows[row, node]
                first += rows[row, node] * (node - middle)
                second += rows[row, node] * (node - middle) ** 2
            rest = row
            for axis in range(last - 1, -1, -1):
                rest, index = divmod(rest, int(layout[COUNT, axis]))
                offsets[axis] = index - centre[axis]
            if about_mean:
                cov[last, last] += second
                for axis in range(last):
                    cov[last, axis] += first * offsets[axis]
                    for other in range(axis + 1):
                        cov[axis, other] += mass * offsets[axis] * offsets[other]
            else:
                whole += mass
                mean[last] += first
                for axis in range(last):
                    mean[axis] += mass * offsets[axis]
        for axis in range(ndim):
            centre[axis] = mean[axis] / whole
    volume = 1.0
    for axis in range(ndim):
        volume *= layout[STEP, axis]
        mean[axis] = layout[LOWER, axis] + layout[STEP, axis] * centre[axis]
        cov[axis, axis] = max(cov[axis, axis], 0.0)
        for other in range(axis + 1):
            cov[axis, other] *= layout[STEP, axis] * layout[STEP, other] / whole
            cov[other, axis] = cov[axis, other]
    return whole * volume, mean, cov
