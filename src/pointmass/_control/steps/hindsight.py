"""Backwards through additive noise: how much likelier the later data makes each image of f."""

import math
from collections.abc import Callable

import numpy as np

from pointmass._control.cover import Strands, Target, cover
from pointmass._control.layout import Cloud, Demand, cloud_demands, frame, independent, lay_axes
from pointmass._control.steps.additive import blur, line_kernels, sketch
from pointmass._control.steps.base import Step, ratio
from pointmass._numerics.axes import OPEN
from pointmass._numerics.lattice import Lattice
from pointmass._numerics.log_density import LogDensity
from pointmass._numerics.noise import GaussianNoise, IndependentNoise, Noise
from pointmass._runtime.compute import Array

# The ceiling of the gain lies this far above what counts, so that its kink does not show.
SPARE_GAIN = 8.0


def later_gain(smoothed: Strands, step: Step, images: Cloud, noise: Noise) -> Callable[[int, Array], Array]:
    """log ∫ p_w(y − image) · smoothed(y) / predicted(y) dy, for each strand and any images (n, d)."""
    goal, inner, outer = step.attempt.goal, smoothed[0].lattice, None
    if inner.ndim > 1 or (inner.rings != step.guess.rings).any():
        inner, outer = _lattices(smoothed[0], step, images, noise)
    lattices = [strand.lattice for strand in smoothed] if outer is None else [inner, inner.twin]
    kernels = [(weight, [kernel.mirrored() for kernel in along]) for weight, along in line_kernels(noise, inner, goal)]
    gains, ceilings = list[Array](), list[float]()
    for strand, density in enumerate(smoothed):
        logs = density.on(lattices[strand])
        gain = ratio(logs, step.logs(strand, lattices[strand]))
        # Where the smoothed density has no mass, the gain is a ratio of two guesses, and no source needs it.
        ceilings.append(gain[logs > logs.max() - goal.depth].max() + SPARE_GAIN)
        gains.append(np.minimum(gain, ceilings[-1]))

    def summed(strand: int, targets: list[Array], rim: float) -> Array:
        return blur(lattices[strand], gains[strand], targets, kernels, rim, goal)

    if outer is None or inner.ndim == 1:
        return lambda strand, points: summed(strand, [inner.nearby(points)[:, 0]], math.inf)
    tables = []
    for strand, lattice in enumerate([outer, outer.twin][: len(smoothed)]):
        rim = ceilings[strand] if isinstance(noise, GaussianNoise) else math.inf
        logs = summed(strand, [axis.nodes for axis in lattice.axes], rim)
        tables.append(LogDensity(lattice, logs))
        tables[-1].rims = np.full((inner.ndim, 2), ceilings[strand])
    return lambda strand, points: tables[strand].at_coordinates(outer.coordinates(outer.nearby(points)))


def _lattices(smoothed: LogDensity, step: Step, images: Cloud, noise: Noise) -> tuple[Lattice, Lattice]:
    """Along the noise and the smoothed density, stretched over the images: one within the bounds, one without."""
    attempt, guess, space = step.attempt, step.guess, step.guess.space
    cloud, (centre, cov, _) = Cloud.of(smoothed), sketch(noise, attempt.goal)
    cloud, basis = cloud._replace(points=guess.nearby(cloud.points)), guess.basis
    if not isinstance(noise, IndependentNoise):
        spread = cloud.moments(1e-12)[1]
        own = frame(spread, space, guess.rings, cov, basis)
        basis = own if independent(cov, spread, own) else basis
    first = Lattice(lay_axes(cloud_demands(cloud, basis, space, guess.rings, attempt.goal), attempt), basis, space)
    held = cover(Target(lambda _, lattice: smoothed.on(lattice)), first, attempt, final=False, turn=False).lattice
    points = guess.nearby(images.points[images.levels > -attempt.goal.depth] + centre)
    spots, inner, outer = held.coordinates(np.vstack([points, points - centre])), [], []
    for axis, low, high in zip(held.axes, spots.min(axis=0), spots.max(axis=0), strict=True):
        first_node, last_node = float(axis.nodes[0]), float(axis.nodes[-1])
        span = (min(first_node, low), max(last_node, high))
        within = (
            span[0] if axis.limits[0] == -math.inf else first_node,
            span[1] if axis.limits[1] == math.inf else last_node,
        )
        inner.append(Demand(axis.nodes, axis.weights, within, axis.limits, axis.period))
        outer.append(Demand(axis.nodes, axis.weights, span, OPEN, axis.period))
    return held.with_axes(lay_axes(inner, attempt)), held.with_axes(lay_axes(outer, attempt))
