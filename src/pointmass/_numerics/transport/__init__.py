"""The kernel sum Σᵢ valuesᵢ · Δ · p_w(yⱼ − f(xᵢ)) that every rule ends in.

`transport` picks the cheapest of several ways to that one sum. They agree to about 1e-12 of the peak.
"""

import math

import numpy as np

from pointmass._numerics.layouts import linear_images
from pointmass._numerics.noise import GaussianNoise, JointNoise
from pointmass._numerics.predicted_box import extent
from pointmass._numerics.transitions import LinearTransition, Transition
from pointmass._numerics.transport.gaussian import (
    FULL_REACH,
    REACH,
    linear_line_sum,
    nodes_in_reach,
    scatter,
    source_cut,
)
from pointmass._numerics.transport.products import gaussian_product, product_cost
from pointmass._numerics.transport.sampled import sampled_sum
from pointmass._numerics.transport.separable import separable_cost, separable_sum
from pointmass._numerics.transport.spectral import SpectralPlan
from pointmass._runtime.compute import Array
from pointmass.grid import MAX_NODES, Grid

# Up to this many pairs, kernels are followed until they underflow, so far tails keep their relative accuracy.
SMALL_PAIRS = 250_000
# Costs are in visits of one source to one node, about a nanosecond each.
CHEAP = 1e6
# Two Gaussians, each this many cells wide, compose on a grid without a visible error.
HALF_KERNEL_CELLS = 1.75


def transport(transition: Transition, source: Grid, values: Array, target: Grid) -> Array:
    """The kernel sum at the nodes of `target`, for a density with these `values` at the nodes of `source`."""
    noise = transition.noise
    small = source.size * target.size <= SMALL_PAIRS
    if small and type(noise) is GaussianNoise:
        if transition.matrix is None and noise.diagonal:
            return _as_product(transition, noise, source, values, target, FULL_REACH)
        if source.ndim == 1 and type(transition) is LinearTransition:
            return linear_line_sum(
                values, source.first_axis, transition.first_axis, noise.first_axis, target.first_axis
            )
    return _cheapest(transition, source, values, target, small)


def _as_product(
    transition: Transition, noise: GaussianNoise, source: Grid, values: Array, target: Grid, reach: float
) -> Array:
    if isinstance(transition, LinearTransition):
        images = linear_images(source.layout, transition.matrix, transition.offset)
    else:
        images = transition.images(source)
    flat = gaussian_product(
        images, values.ravel(), source.cell_volume, *noise.axes, target.layout, reach, source_cut(reach)
    )
    return flat.reshape(target.shape)


def _cheapest(transition: Transition, source: Grid, values: Array, target: Grid, small: bool) -> Array:
    """As `transport`, by the way whose estimated cost is least. `small` says that there are few pairs of nodes."""
    noise = transition.noise
    separable = math.inf
    if isinstance(transition, LinearTransition) and transition.diagonal and source.ndim > 1:
        if noise.diagonal if isinstance(noise, GaussianNoise) else not isinstance(noise, JointNoise):
            separable = separable_cost(source, target)
        if separable < CHEAP or (separable < math.inf and not isinstance(noise, GaussianNoise)):
            return separable_sum(transition, source, values, target)
    if not isinstance(noise, GaussianNoise):
        return sampled_sum(transition, source, values, target)

    scattered = source.size * nodes_in_reach(noise, target.steps, target.shape)
    product = source.size * product_cost(noise.sd, target) if noise.diagonal else math.inf
    direct = 0.0 if small else min(scattered, product)
    if direct > CHEAP and isinstance(transition, LinearTransition):
        plan = SpectralPlan(transition, source, values, target, band_limited=False)
        if plan.size <= MAX_NODES and plan.cost < min(direct, separable):
            return plan.run()
        if separable < direct:
            return separable_sum(transition, source, values, target)
    elif direct > 10 * CHEAP:
        # Along any axis, the noise is at least this wide once the other axes are fixed.
        steps = 1 / np.linalg.norm(noise.sharpness, axis=0) / (HALF_KERNEL_CELLS * math.sqrt(2))
        if np.prod(np.maximum(steps / target.steps, 0.1)) > 2:
            return _in_two_halves(transition, noise, source, values, target, steps)
    way = _as_product if product < scattered else scatter
    return way(transition, noise, source, values, target, FULL_REACH if small else REACH)


def _in_two_halves(
    transition: Transition, noise: GaussianNoise, source: Grid, values: Array, target: Grid, steps: Array
) -> Array:
    """A kernel many cells wide: half of the noise onto a coarse grid, then the other half as a linear step."""
    half = GaussianNoise(noise.mean / 2, noise.cov / 2)
    first = transition.with_noise(half)
    lower, upper = extent(source, values, first, REACH)
    # What lands farther from the target than the second half reaches cannot matter.
    lower = np.maximum(lower, target.lower - half.mean - REACH * half.sd)
    upper = np.minimum(upper, target.upper - half.mean + REACH * half.sd)
    if (lower >= upper).any():
        return np.zeros(target.shape)
    halfway = Grid(lower, upper, np.ceil((upper - lower) / steps) + 1)
    spread = scatter(first, half, source, values, halfway, REACH)
    if not spread.any():
        return np.zeros(target.shape)
    second = LinearTransition(np.eye(source.ndim), np.zeros(source.ndim), half)
    return transport(second, halfway, spread, target)
