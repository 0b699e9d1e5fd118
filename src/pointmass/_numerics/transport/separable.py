"""The kernel sum one axis at a time, for a diagonal F and noise with independent axes."""

import math

from pointmass._numerics.noise import JointNoise
from pointmass._numerics.transitions import LinearTransition
from pointmass._runtime.compute import Array
from pointmass.grid import MAX_NODES, Grid


def separable_cost(source: Grid, target: Grid) -> float:
    """The cost of `separable_sum`, in the units of a direct sum.

    It is infinite if the kernel of one axis would be too large to hold.
    """
    kernels = [rows * columns for rows, columns in zip(source.shape, target.shape, strict=True)]
    if max(kernels) > MAX_NODES:
        return math.inf
    products = sum(math.prod(target.shape[: axis + 1]) * math.prod(source.shape[axis:]) for axis in range(source.ndim))
    return 10 * sum(kernels) + 0.05 * products


def separable_sum(transition: LinearTransition, source: Grid, values: Array, target: Grid) -> Array:
    """The kernel sum at the nodes of `target`, as one matrix product for each axis."""
    assert not isinstance(transition.noise, JointNoise)
    for axis in range(source.ndim):
        images = transition.matrix[axis, axis] * source.axes[axis] + transition.offset[axis]
        kernel = transition.noise.axis_pdf(axis, target.axes[axis] - images[:, None]) * source.steps[axis]
        # Far tails would make denormal products, which are very slow.
        kernel[kernel < 1e-140] = 0
        # Each pass takes the first axis and leaves its result last, so d passes restore the order.
        values = values.reshape(source.shape[axis], -1).T @ kernel
    return values.reshape(target.shape)
