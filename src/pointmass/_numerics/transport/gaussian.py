"""The direct kernel sum for Gaussian noise. Each source visits only the nodes within its reach."""

import math

import numpy as np

from pointmass._numerics.noise import GaussianNoise
from pointmass._numerics.transitions import Transition
from pointmass._numerics.transport.products import ROOT_TWO_PI, gaussian_product
from pointmass._runtime.compute import Array, compiled, thread_count, threaded_map
from pointmass.grid import Grid

# In standard deviations: to 1e-14 of the kernel's peak, and to near underflow.
REACH = 8.0
FULL_REACH = 36.0
# Sources are summed in this many parts whatever the thread count, so the rounding does not depend on it.
PARTS = 8
# Threads are used from this many visits of a source to a node.
THREADED_VISITS = 5e6


@compiled
def bell_table(step: float, count: int, reach: float) -> Array:
    """exp(−(j·step)²/2) for as many j as `add_bell` needs."""
    table = np.empty(int(min(count, reach / step + 2)))
    for index in range(table.size):
        table[index] = math.exp(-0.5 * (index * step) ** 2)
    return table


@compiled
def add_bell(row: Array, weight: float, first: float, step: float, reach: float, table: Array) -> None:
    """row[j] += weight · exp(−(first + j·step)²/2), within `reach`.

    From the node nearest the peak, at offset a, the Gaussian is exp(−a²/2) · exp(∓a·step)^j · table[j]:
    two exponentials serve the whole row.
    """
    low = math.ceil(min(max((-reach - first) / step, 0.0), row.size))
    high = math.floor(max(min((reach - first) / step, row.size - 1.0), -1.0))
    if step > 4:  # the powers would overflow, and few nodes are in reach
        for index in range(low, high + 1):
            row[index] += weight * math.exp(-0.5 * (first + index * step) ** 2)
    elif low <= high:
        middle = int(min(max(0.5 - first / step, low), high))
        offset = first + middle * step
        peak = weight * math.exp(-0.5 * offset**2)
        ratio = math.exp(-offset * step)
        start = np.uint64(middle)
        value = peak
        for distance in range(np.uint64(high - middle + 1)):
            row[start + distance] += value * table[distance]
            value *= ratio
        ratio = 1 / ratio
        value = peak
        for distance in range(np.uint64(1), np.uint64(middle - low + 1)):
            value *= ratio
            row[start - distance] += value * table[distance]


@compiled
def linear_line_sum(
    values: Array,
    source: tuple[float, float, int],
    move: tuple[float, float],
    noise: tuple[float, float],
    target: tuple[float, float, int],
) -> Array:
    """Returns the predicted density on the 1-D grid `target`, from the density's `values` on `source`.

    `move` is (slope, offset) of x' = slope · x + offset. Each grid is (lower, step, count), and `noise` is (mean, sd).
    """
    lower, step, _ = source
    slope, offset = move
    mean, sd = noise
    start, spacing, count = target
    images = np.empty((values.size, 1))
    for node in range(values.size):
        images[node, 0] = slope * (lower + node * step) + offset
    layout = np.empty((4, 1))
    for row, entry in enumerate((start, start + (count - 1) * spacing, spacing, float(count))):
        layout[row, 0] = entry
    return gaussian_product(images, values, step, np.full(1, mean), np.full(1, sd), layout, FULL_REACH, 0.0)


def nodes_in_reach(noise: GaussianNoise, steps: Array, shape: tuple[int, ...]) -> float:
    """The cost of one source: the nodes in its reach, and about 30 more for starting each row of them."""
    sds = noise.cholesky.diagonal().tolist()
    widths = [min(2 * REACH * sd / step + 1, count) for sd, step, count in zip(sds, steps.tolist(), shape, strict=True)]
    ball_in_cube = math.pi ** (len(shape) / 2) / math.gamma(len(shape) / 2 + 1) / 2 ** len(shape)
    return math.prod(widths[:-1]) * (widths[-1] + 30) * ball_in_cube


def source_cut(reach: float) -> float:
    """The share of the peak below which sources are left out: with a short reach, a thousandth of the kernel's tail."""
    return 0.0 if reach == FULL_REACH else 1e-3 * math.exp(-0.5 * reach**2)


def scatter(
    transition: Transition, noise: GaussianNoise, source: Grid, values: Array, target: Grid, reach: float
) -> Array:
    """Returns the predicted density on `target`, from the density's `values` on `source`.

    Each source spreads its mass about its image under f, out to `reach` sd of the noise.
    """
    images = transition.images(source)
    flat = values.ravel()
    shape = np.array(target.shape)
    origin = target.lower - noise.mean
    floor = source_cut(reach) * np.abs(flat).max()

    def part(nodes: slice) -> Array:
        return _scatter(
            images[nodes],
            flat[nodes],
            source.cell_volume,
            floor,
            noise.cholesky,
            origin,
            target.steps,
            shape,
            reach,
        )

    if reach == FULL_REACH or source.size * nodes_in_reach(noise, target.steps, target.shape) < THREADED_VISITS:
        return part(slice(None)).reshape(target.shape)
    length = -(-source.size // PARTS)
    parts = [slice(start, start + length) for start in range(0, source.size, length)]
    result = np.zeros(target.size)
    for partial in threaded_map(part, parts, min(thread_count(), PARTS)):
        result += partial
    return result.reshape(target.shape)


@compiled
def _scatter(
    images: Array,
    values: Array,
    volume: float,
    floor: float,
    cholesky: Array,
    origin: Array,
    steps: Array,
    shape: Array,
    reach: float,
) -> Array:
    """Adds up a Gaussian about each of `images` (n, d) whose value exceeds `floor` in size, as a vector in C order.

    It walks each source's ellipsoid like an odometer: every axis is a Gaussian given the axes before it.
    """
    last = shape.size - 1
    count = shape[last]
    spacings = np.zeros(last + 1)
    scale = volume
    size = 1
    for axis in range(last + 1):
        spacings[axis] = steps[axis] / cholesky[axis, axis]
        scale /= cholesky[axis, axis] * ROOT_TWO_PI
        size *= shape[axis]
    result = np.zeros((size // count, count))
    table = bell_table(spacings[last], count, reach)
    firsts = np.zeros(last + 1)
    whitened = np.zeros(last + 1)
    used = np.zeros(last + 1)
    index = np.zeros(last + 1, np.int64)
    stop = np.zeros(last + 1, np.int64)
    rows = np.zeros(last + 1, np.int64)
    for node in range(values.size):
        if abs(values[node]) <= floor:
            continue
        axis = 0
        entering = True
        while axis >= 0:
            if entering:
                centre = images[node, axis]
                for earlier in range(axis):
                    centre += cholesky[axis, earlier] * whitened[earlier]
                first = firsts[axis] = (origin[axis] - centre) / cholesky[axis, axis]
                left = math.sqrt(max(reach**2 - used[axis], 0.0))
                if axis == last:
                    weight = values[node] * scale * (math.exp(-0.5 * used[axis]) if last else 1.0)
                    add_bell(result[rows[axis]], weight, first, spacings[axis], left, table)
                    axis = axis - 1
                    entering = False
                    continue
                index[axis] = math.ceil(min(max((-left - first) / spacings[axis], 0.0), shape[axis]))
                stop[axis] = math.floor(max(min((left - first) / spacings[axis], shape[axis] - 1.0), -1.0))
            else:
                index[axis] += 1
            entering = index[axis] <= stop[axis]
            if entering:
                whitened[axis] = firsts[axis] + index[axis] * spacings[axis]
                used[axis + 1] = used[axis] + whitened[axis] ** 2
                rows[axis + 1] = rows[axis] * shape[axis] + index[axis]
            axis += 1 if entering else -1
    return result.ravel()
