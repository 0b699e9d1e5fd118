"""The direct kernel sum for noise known only by its density, a block of sources at a time."""

import math

import numpy as np

from pointmass._numerics.noise import GaussianNoise, IndependentNoise, JointNoise
from pointmass._numerics.transitions import Transition
from pointmass._numerics.transport.gaussian import REACH
from pointmass._numerics.transport.products import BLOCK_PAIRS, sampled_product
from pointmass._runtime.compute import Array, total
from pointmass.errors import InputError
from pointmass.grid import Grid

# One value of a density costs about as much as this many terms of a product of matrices.
TERMS_A_DENSITY = 200


def stencil_shape(noise: IndependentNoise | JointNoise, target: Grid) -> tuple[int, ...]:
    """The nodes along each axis that one source can reach."""
    low, high = noise.range(REACH)
    return tuple(np.minimum(np.ceil((high - low) / target.steps) + 2, target.shape).astype(int).tolist())


def sampled_sum(transition: Transition, source: Grid, values: Array, target: Grid) -> Array:
    """The kernel sum at the nodes of `target`, from the noise's density at each node that a source reaches."""
    noise = transition.noise
    assert not isinstance(noise, GaussianNoise)
    images = transition.images(source)
    masses = values.ravel() * source.cell_volume
    if isinstance(noise, IndependentNoise) and _product_pays(noise, source, target):
        result = sampled_product(noise, images, masses, target)
    else:
        result = _by_stencils(noise, images[masses != 0], masses[masses != 0], target)
    if not math.isfinite(total(result)):
        raise InputError("the density of noise is infinite or NaN at a node; use a bounded one or shift the grid")
    return result.reshape(target.shape)


def _product_pays(noise: IndependentNoise, source: Grid, target: Grid) -> bool:
    """Whether the tables of all axes are few densities, or fewer than the stencils have."""
    if source.size * target.size <= BLOCK_PAIRS:
        return True
    return sum(target.shape) + target.size / TERMS_A_DENSITY < math.prod(stencil_shape(noise, target))


def _by_stencils(noise: IndependentNoise | JointNoise, images: Array, masses: Array, target: Grid) -> Array:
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
    return result
