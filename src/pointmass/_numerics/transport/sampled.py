"""The direct kernel sum for noise known only by its density, a block of sources at a time."""

import math

import numpy as np

from pointmass._numerics.noise import GaussianNoise, IndependentNoise, JointNoise
from pointmass._numerics.transitions import Transition
from pointmass._numerics.transport.gaussian import REACH
from pointmass._runtime.compute import Array
from pointmass.errors import InputError
from pointmass.grid import Grid

BLOCK_PAIRS = 500_000


def stencil_shape(noise: IndependentNoise | JointNoise, target: Grid) -> tuple[int, ...]:
    """The nodes along each axis that one source can reach."""
    low, high = noise.range(REACH)
    return tuple(np.minimum(np.ceil((high - low) / target.steps) + 2, target.shape).astype(int).tolist())


def sampled_sum(transition: Transition, source: Grid, values: Array, target: Grid) -> Array:
    """The kernel sum at the nodes of `target`, from the noise's density at each node that a source reaches."""
    noise = transition.noise
    assert not isinstance(noise, GaussianNoise)
    occupied = values.ravel() != 0
    images = transition.images(source)[occupied]
    masses = values.ravel()[occupied] * source.cell_volume
    shape = stencil_shape(noise, target)
    corners = np.floor((images + noise.range(REACH)[0] - target.lower) / target.steps)
    corners = np.clip(corners, 0, np.subtract(target.shape, shape)).astype(int)
    stencil = np.indices(shape).reshape(target.ndim, -1).T
    strides = np.array([math.prod(target.shape[axis + 1 :]) for axis in range(target.ndim)])
    result = np.zeros(target.size)
    length = max(BLOCK_PAIRS // len(stencil), 1)
    for start in range(0, len(masses), length):
        block = slice(start, start + length)
        nodes = corners[block, None] + stencil
        kernel = noise.pdf(target.lower + nodes * target.steps - images[block, None])
        if shape == target.shape:
            result += masses[block] @ kernel
        else:
            np.add.at(result, (nodes @ strides).ravel(), (kernel * masses[block, None]).ravel())
    if not np.isfinite(result).all():
        raise InputError("the density of noise is infinite or NaN at a node; use a bounded one or shift the grid")
    return result.reshape(target.shape)
