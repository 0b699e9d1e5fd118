"""Backwards through additive noise: how much likelier the later data makes each image of f.

That is log ∫ p_w(y − image) · gain(y) dy, where the gain is the smoothed density over the predicted one.
"""

import math
from collections.abc import Callable

import numpy as np

from pointmass._engine.attempt import Attempt
from pointmass._engine.lattices.demands import demand_like, lay_axes
from pointmass._engine.lattices.frames import frame, independent
from pointmass._engine.lattices.search import Target, search
from pointmass._engine.lattices.sketches import SLIGHT_BLUR, Cloud, cloud_demands
from pointmass._engine.operators.convolution import blur, line_kernels
from pointmass._engine.operators.kernels import AdditiveKernel
from pointmass._engine.predictions.base import Propagated
from pointmass._engine.predictions.resolving import widths_along
from pointmass._numerics.axes import OPEN
from pointmass._numerics.lattice import Lattice
from pointmass._numerics.log_density import LogDensity, Pair
from pointmass._numerics.pair_sums import log_ratio
from pointmass._runtime.compute import Array

Later = Callable[[int, Array], Array]
# The ceiling of the gain lies this far above what counts, so that its kink does not show.
SPARE_GAIN = 8.0
# A plain sum serves if the smoothed density's cells are at most this share of the noise's width. The integrand is
# then only 12% sharper than that density.
SMALL_CELLS = 0.5
# As many Gaussian pairs take a tenth of a second.
MOST_PAIRS = 2e7


def later_gain(
    smoothed: Pair, prediction: Propagated, images: Cloud, kernel: AdditiveKernel, attempt: Attempt
) -> Later:
    """A function `later(member, images)` that gives this module's integral at any images (n, d) of f.

    It is a plain sum if the nodes of `smoothed` resolve a Gaussian noise and are few enough, and else a convolution.
    """
    fine = smoothed[0]
    goal = prediction.attempt.goal
    widths = kernel.fineness(goal) * widths_along(kernel.cov[None], fine.lattice.matrix)
    small = (fine.lattice.cells[fine.levels > goal.floor] <= SMALL_CELLS * widths).all()
    if small and kernel.gaussian and fine.lattice.size * len(images.points) < MOST_PAIRS:
        return _by_sums(smoothed, prediction, kernel)
    return _by_convolution(smoothed, prediction, images, kernel, attempt)


def _gain(smoothed: LogDensity, prediction: Propagated, member: int, lattice: Lattice) -> tuple[Array, float]:
    """The log of the smoothed density over the predicted one at the nodes of `lattice`, and the ceiling that caps it.

    Where the smoothed density has no mass, the gain is a ratio of two guesses, and no source needs it.
    """
    logs = smoothed.on(lattice)
    gain = log_ratio(logs, prediction.logs(member, lattice))
    ceiling = gain[logs > logs.max() - prediction.attempt.goal.depth].max() + SPARE_GAIN
    return np.minimum(gain, ceiling), ceiling


def _by_sums(smoothed: Pair, prediction: Propagated, kernel: AdditiveKernel) -> Later:
    """`later_gain` as a sum over the nodes of the smoothed densities."""
    lattices = [density.lattice for density in smoothed]
    levels = [
        _gain(density, prediction, member, density.lattice)[0] + density.lattice.log_weights
        for member, density in enumerate(smoothed)
    ]
    return lambda member, images: kernel.pairs(kernel.from_images(images)).backward(
        levels[member], lattices[member].points
    )


def _by_convolution(
    smoothed: Pair, prediction: Propagated, images: Cloud, kernel: AdditiveKernel, attempt: Attempt
) -> Later:
    """`later_gain` as the convolution of the gain with the mirrored noise.

    Beyond 1-D, it is tabulated and interpolated.
    """
    goal = prediction.attempt.goal
    inner = smoothed[0].lattice
    outer = None
    if inner.ndim > 1 or (inner.rings != prediction.guess.rings).any():
        inner, outer = _lattices(smoothed[0], prediction, images, kernel, attempt)
    lattices = [density.lattice for density in smoothed] if outer is None else [inner, inner.coarse]
    mirrored = [
        (weight, [line.mirrored() for line in along]) for weight, along in line_kernels(kernel.noise, inner, goal)
    ]
    gains = [_gain(density, prediction, member, lattices[member]) for member, density in enumerate(smoothed)]

    def blurred(member: int, targets: list[Array], rim: float) -> Array:
        return blur(lattices[member], gains[member][0], targets, mirrored, rim, goal)

    if outer is None or inner.ndim == 1:
        return lambda member, points: blurred(member, [inner.nearby(points)[:, 0]], math.inf)
    tables = []
    for member, lattice in enumerate([outer, outer.coarse][: len(smoothed)]):
        ceiling = gains[member][1]
        logs = blurred(member, [axis.nodes for axis in lattice.axes], ceiling if kernel.gaussian else math.inf)
        tables.append(LogDensity(lattice, logs))
        tables[-1].rims = np.full((inner.ndim, 2), ceiling)
    return lambda member, points: tables[member].at_coordinates(outer.coordinates(outer.nearby(points)))


def _lattices(
    smoothed: LogDensity, prediction: Propagated, images: Cloud, kernel: AdditiveKernel, attempt: Attempt
) -> tuple[Lattice, Lattice]:
    """Two lattices that hold the smoothed density and stretch over the `images`: one within the bounds, one without.

    The noise is independent along their axes.
    """
    guess = prediction.guess
    space = prediction.guess.space
    cloud = Cloud.of(smoothed)
    basis = guess.basis
    cloud = cloud._replace(points=guess.nearby(cloud.points))
    if not kernel.upright:
        spread = cloud.moments(SLIGHT_BLUR)[1]
        fitted_basis = frame(spread, space, guess.rings, kernel.cov, basis)
        basis = fitted_basis if independent(kernel.cov, spread, fitted_basis) else basis
    first = Lattice(lay_axes(cloud_demands(cloud, basis, space, guess.rings, attempt.goal), attempt), basis, space)
    held = search(Target(lambda _, lattice: smoothed.on(lattice)), first, attempt).lattice
    points = guess.nearby(images.points[images.levels > -attempt.goal.depth] + kernel.centre)
    spots = held.coordinates(np.vstack([points, points - kernel.centre]))
    inner = []
    outer = []
    for axis, low, high in zip(held.axes, spots.min(axis=0), spots.max(axis=0), strict=True):
        demand = demand_like(axis)
        span = (min(demand.span[0], low), max(demand.span[1], high))
        within = [span[side] if math.isinf(axis.limits[side]) else demand.span[side] for side in range(2)]
        inner.append(demand._replace(span=(within[0], within[1])))
        outer.append(demand._replace(span=span, limits=OPEN))
    return held.with_axes(lay_axes(inner, attempt)), held.with_axes(lay_axes(outer, attempt))
