"""The mathematics under `auto`: a kernel sum that is right however narrow or singular the noise is."""

import math
from collections.abc import Sequence

import numpy as np

from pointmass._numerics.interpolation import Scheme, split_cells
from pointmass._numerics.noise import GaussianNoise
from pointmass._numerics.transport import transport
from pointmass._runtime.compute import Array
from pointmass.density import Density
from pointmass.dynamics import Transition
from pointmass.errors import InputError
from pointmass.grid import Grid
from pointmass.rules._sharpness import affordable, kernel_resolution, refine
from pointmass.rules.spectral import Spectral

# Beyond this much refinement, in sub-cells or along one axis, a linear step is cheaper by its spectrum.
DIRECT_NODES = 50_000
DIRECT_FACTOR = 64
# A kernel of this sharpness leaves ripples below 1e-6 between its sources.
RIPPLE_SHARPNESS = 1.15


def spectral_sum(prior: Density, transition: Transition, target: Grid) -> Array:
    values = Spectral().integrate(prior, transition, target)
    # The deepest dip shows how large the ringing is, and a filter must not take its crests for a tail.
    values *= values > -min(values.min(), 0.0)
    return values


def resolved_sum(
    prior: Density,
    transition: Transition,
    target: Grid,
    scheme: Scheme,
    least: Sequence[float],
    tolerance: float,
) -> Array:
    """The prediction of `prior` as `scheme` interpolates it on at least `least` sub-cells an axis."""
    grid = prior.grid
    kernel = kernel_resolution(grid, prior.values, transition, tolerance)
    needs = [max(axis.factor, 1.0) for axis in kernel]
    if max(needs) == 1 and max(least) <= 1:
        return transport(transition, grid, prior.values, target)
    costly = max(needs) > DIRECT_FACTOR or (max(needs) > 1 and grid.size * math.prod(needs) > DIRECT_NODES)
    if costly and Spectral.accepts(transition):
        factors = affordable(grid, [max(least[0], 8)] if grid.size < 1000 and grid.ndim == 1 else least)
        return spectral_sum(Density.trusted(*split_cells(grid, prior.values, factors, scheme)), transition, target)
    fine = refine(prior, transition, scheme, least, tolerance, kernel)
    if affordable(grid, needs) != [math.ceil(need) for need in needs]:
        transition = _widened(fine, transition)
    return transport(transition, fine.grid, fine.values, target)


def _widened(fine: Density, transition: Transition) -> Transition:
    """Where refinement has reached its limit, Gaussian noise is widened to a sub-cell so that sources overlap."""
    noise, grid = transition.noise, fine.grid
    if not isinstance(noise, GaussianNoise):
        return transition
    images = transition.images(grid).reshape(*grid.shape, grid.ndim)
    added = np.zeros(grid.ndim)
    for axis in range(grid.ndim):
        weights = np.delete(fine.values, -1, axis)
        heavy = weights >= 0.01 * weights.max()
        # A quantile, because a jump in f (a wrapped angle) must not blur everything.
        stride = np.quantile(np.abs(np.diff(images, axis=axis)[heavy]), 0.9, axis=0)
        if np.linalg.norm(np.abs(noise.sharpness) @ stride) > RIPPLE_SHARPNESS:
            added += (stride / RIPPLE_SHARPNESS) ** 2
    wider = GaussianNoise(noise.mean, noise.cov + np.diag(added))
    if wider.singular:
        raise InputError("f and noise are singular in the same direction, so the prediction has no density")
    return transition.with_noise(wider)
