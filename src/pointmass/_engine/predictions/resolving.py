"""The kernel of a transition, and the nodes that it takes to resolve it."""

import numpy as np

from pointmass._engine.attempt import Attempt
from pointmass._engine.goal import Goal
from pointmass._engine.lattices.demands import Demand, demand_like, lay_axes, short_of
from pointmass._engine.lattices.marks import AIM
from pointmass._engine.lattices.sketches import Cloud, cloud_demands
from pointmass._engine.operators.kernels import (
    AdditiveGaussianKernel,
    AdditiveKernel,
    Kernel,
    Sources,
    VaryingGaussianKernel,
)
from pointmass._engine.predictions.density_kernel import DensityKernel
from pointmass._numerics.lattice import Lattice
from pointmass._numerics.log_density import LogDensity
from pointmass._numerics.noise import GaussianNoise
from pointmass._numerics.transitions import AnyTransition, DensityTransition, Transition, VaryingGaussianTransition
from pointmass._runtime.compute import Array

# A direction without noise counts as having this share of the variances about, and never less than this, so that it
# asks for very many nodes and not for a division by zero.
SLIGHT_NOISE = 1e-10
LEAST_VARIANCE = 1e-280
# A kernel whose width changes by a factor of e across a cell is as hard to sum as one that moves by this many widths.
WIDTHS_A_DOUBLING = 3.0
# A quadrature of what the bounds keep ends this share of the accuracy from them, in widths. In 1-D, where nodes are
# cheap and a density often has a pole at its bound, it is the square of the accuracy.
GAP_TO_BOUND = 1 / 30
# A span that ends within this share of its length from a bound goes on to it.
NEAR_BOUND = 1 / 20


def kernel_for(transition: AnyTransition, source: LogDensity, attempt: Attempt) -> Kernel:
    """The kernel of `transition`. If that has to be mapped out, the density `source` says where to look."""
    if isinstance(transition, Transition):
        return (AdditiveGaussianKernel if isinstance(transition.noise, GaussianNoise) else AdditiveKernel)(transition)
    if isinstance(transition, VaryingGaussianTransition):
        return VaryingGaussianKernel(transition)
    assert isinstance(transition, DensityTransition)
    return DensityKernel(transition, source, attempt)


def strides(sources: Sources, lattice: Lattice, edges: Array, fineness: float) -> Array:
    """(n, d): how many of its narrowest widths the kernel moves across each source's cell, along each axis.

    `edges` are the images of the cells, from `Lattice.cell_edges`.
    """
    variances = sources.covs.diagonal(0, 1, 2)
    sizes = np.square(edges).sum(axis=1) if len(variances) > 1 else np.square(edges).max(axis=(0, 1))
    least = SLIGHT_NOISE * (sizes + np.nan_to_num(variances)) + LEAST_VARIANCE
    if lattice.ndim == 1:
        found = np.abs(edges[:, 0]) / np.sqrt(variances + least)
    else:
        precisions = np.linalg.inv(np.nan_to_num(sources.covs) + least[:, :, None] * np.eye(lattice.ndim))
        turned = edges @ precisions if len(precisions) > 1 else (edges.reshape(-1, lattice.ndim) @ precisions[0])
        found = np.sqrt(np.abs((turned.reshape(edges.shape) * edges) @ np.ones(lattice.ndim)))
    found /= fineness
    if len(variances) > 1:
        widening = np.abs(lattice.cell_edges(np.log(variances + least) / 2, wrap=False)).max(axis=2)
        found = np.hypot(found, WIDTHS_A_DOUBLING * widening)
    return np.where(found >= 0, found, 0.0)


def widths_along(covs: Array, matrix: Array) -> Array:
    """(n, d): a kernel's width along each column of `matrix`, with the other coordinates fixed."""
    variances = np.nan_to_num(covs.diagonal(0, 1, 2), nan=np.inf)
    if len(matrix) == 1:
        return np.sqrt(variances + LEAST_VARIANCE)
    safe = np.nan_to_num(covs) + (SLIGHT_NOISE * np.nan_to_num(variances) + LEAST_VARIANCE)[:, :, None] * np.eye(
        len(matrix)
    )
    return 1 / np.sqrt(np.abs((matrix.T @ np.linalg.inv(safe) @ matrix).diagonal(0, 1, 2)) + LEAST_VARIANCE)


def _narrowed(cloud: Cloud, kernel: Kernel, matrix: Array, goal: Goal) -> tuple[Cloud, Array]:
    """A cloud whose demands resolve each kernel of `cloud` along the columns of `matrix`, and the kernels' widths."""
    widths = AIM * kernel.fineness(goal) * widths_along(cloud.noise, matrix)
    levels = np.minimum(cloud.levels + goal.reach, 0)
    return cloud._replace(noise=(matrix * widths[:, None] ** 2) @ matrix.T, levels=levels), widths


def resolving_over(lattice: Lattice, cloud: Cloud, kernel: Kernel, attempt: Attempt) -> Lattice:
    """`lattice`, refined to resolve each kernel of `cloud` as well."""
    narrow, _ = _narrowed(cloud._replace(points=lattice.nearby(cloud.points)), kernel, lattice.matrix, attempt.goal)
    demands = cloud_demands(narrow, lattice.basis, lattice.space, lattice.rings, attempt.goal)
    present_demands = [demand_like(axis, AIM) for axis in lattice.axes]
    both = [
        present._replace(intervals=np.vstack([present.intervals, demand.intervals]))
        for present, demand in zip(present_demands, demands, strict=True)
    ]
    return lattice.with_axes(lay_axes(both, attempt))


def log_kept_by_quadrature(kernel: Kernel, sources: Sources, levels: Array, attempt: Attempt) -> Array:
    """The log of what the bounds leave of each source. Those with higher `levels` are the more accurate."""
    goal = attempt.goal
    space = kernel.space
    cloud = Cloud(sources.centres, levels, np.zeros((len(levels), space.ndim, space.ndim)), sources.covs, kernel.tails)
    narrow, widths = _narrowed(cloud, kernel, np.eye(space.ndim), goal)
    gaps = GAP_TO_BOUND * widths.min(axis=0) * goal.accuracy ** (2 if space.ndim == 1 else 1)
    demands = []
    for fine, wide, gap in zip(
        cloud_demands(narrow, None, space, space.periodic, goal),
        cloud_demands(cloud._replace(levels=narrow.levels), None, space, space.periodic, goal),
        gaps,
        strict=True,
    ):
        demands.append(fine._replace(span=short_of(wide.limits, _to_limit(wide, 0), _to_limit(wide, 1), gap)))
    inside = Lattice(lay_axes(demands, attempt), None, space)
    return kernel.pairs(sources).backward(inside.log_weights, inside.points)


def _to_limit(demand: Demand, side: int) -> float:
    """One end of the demand's span, or the limit on that `side` if it is near."""
    end = demand.span[side]
    limit = demand.limits[side]
    return limit if abs(limit - end) < NEAR_BOUND * (demand.span[1] - demand.span[0]) else end
