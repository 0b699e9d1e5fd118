"""A first lattice for a density that is known only roughly, as a cloud of blurred points."""

import math
from typing import NamedTuple

import numpy as np

from pointmass._engine.attempt import Attempt
from pointmass._engine.goal import TAIL_LEVER, Goal
from pointmass._engine.lattices.demands import Demand, lay_axes, short_of
from pointmass._engine.lattices.frames import frame
from pointmass._numerics.axes import OPEN
from pointmass._numerics.lattice import Lattice
from pointmass._numerics.log_density import LogDensity
from pointmass._numerics.space import Space, wrapped
from pointmass._runtime.compute import TINY, Array, compiled_inner_exact, compiled_late
from pointmass._runtime.tally import count_work

# The spacings that the points ask for are gathered in this many bins, which widen away from the highest point.
BINS = 160
# A first lattice is this much finer and deeper than the sketch asks, so that it seldom has to be laid out again.
FINER = 0.9
DEEPER = 6.0
# How much wider the cells of a density may be that is interpolated but not summed.
SPARSER = 1.5
# A lattice on an arc is closed to a ring once it covers this share of the circle.
NEARLY_ROUND = 0.9
# A ring is even, so it follows the sketch's narrowest spacing only down to this share of the one at its top.
FINEST_ON_RING = 0.25
# In 1-D, a first lattice ends so near a limit that this share of the accuracy is left. Beyond 1-D, where nodes are
# dear, it ends this share of a cell from it, and goes nearer only if there is mass.
GAP_ON_LINE = 0.1
GAP_BEYOND = 0.3
# This share of a cell's spread keeps a covariance from being singular, and changes nothing else.
SLIGHT_BLUR = 1e-12
# The counted work of a cloud's moments, or of its demands, for each entry of its cells' edges.
WORK_AN_EDGE = 0.015


class Cloud(NamedTuple):
    """Weighted points that are each blurred by noise."""

    points: Array
    levels: Array
    """(n,): the log of each point's share."""
    edges: Array
    """(n, d, d): the edges of each point's cell, as rows."""
    noise: Array
    """(n, d, d) or (1, d, d)."""
    tails: tuple[float, float] = (0.0, 0.0)
    """How many of its widths a noise that is not Gaussian reaches below and above."""

    @classmethod
    def of(cls, density: LogDensity) -> "Cloud":
        """The nodes of `density` with their masses and cells, and no noise."""
        lattice = density.lattice
        edges = lattice.cells[:, :, None] * lattice.matrix.T
        return cls(lattice.points, density.levels, edges, np.zeros((1, lattice.ndim, lattice.ndim)))

    @classmethod
    def gaussian(cls, mean: Array, cov: Array) -> "Cloud":
        """A Gaussian, as one point with that noise."""
        return cls(mean[None].copy(), np.zeros(1), np.zeros((1, *cov.shape)), cov[None].copy())

    def moments(self, blur: float = 0.0) -> tuple[Array, Array]:
        """The mean (d,) and covariance (d, d), with the noise.

        The share `blur` of each cell's spread is added, which keeps a peak that is narrower than a cell from vanishing.
        """
        count_work(WORK_AN_EDGE * self.edges.size)
        masses = np.exp(self.levels)
        masses /= masses.sum()
        mean = masses @ self.points
        offsets = self.points - mean
        edges = (self.edges * np.sqrt(blur * masses)[:, None, None]).reshape(-1, mean.size)
        noise = self.noise[0] if len(self.noise) == 1 else np.tensordot(masses, self.noise, 1)
        return mean, (offsets.T * masses) @ offsets + edges.T @ edges + noise

    def unwrapped(self, space: Space) -> "Cloud":
        """The same cloud, with each periodic coordinate within half a period of its mean direction."""
        if not space.has_periods:
            return self
        radii = np.where(space.periodic, space.periods, 1.0) / (2 * math.pi)
        middle = radii * np.angle(np.exp(self.levels) @ np.exp(1j * self.points / radii))
        return self._replace(points=wrapped(self.points, space.periods, middle - space.periods / 2))


def lattice_over(
    cloud: Cloud,
    space: Space,
    attempt: Attempt,
    *,
    noise: Array | None = None,
    kept: Array | None = None,
    upright: bool = False,
) -> Lattice:
    """A first lattice for the density that `cloud` sketches.

    A periodic axis becomes a ring if the cloud goes nearly round it. `noise` and `kept` are as for `frame`. `upright`
    keeps the state's axes.
    """
    cloud = cloud.unwrapped(space)
    rings = np.zeros(space.ndim, bool)
    cov = None if upright or space.ndim == 1 else cloud.moments(SLIGHT_BLUR)[1]
    while True:
        basis = None if cov is None else frame(cov, space, rings, noise, kept)
        demands = cloud_demands(cloud, basis, space, rings, attempt.goal)
        if not space.has_periods or not (wide := overlapping(demands, basis, space)).any():
            return Lattice(lay_axes(demands, attempt), basis, space)
        rings = rings | wide


def lattice_like(model: Lattice, cloud: Cloud, attempt: Attempt) -> Lattice:
    """As `lattice_over`, with the basis and the rings of `model`."""
    cloud = cloud._replace(points=model.nearby(cloud.points))
    return model.with_axes(lay_axes(cloud_demands(cloud, model.basis, model.space, model.rings, attempt.goal), attempt))


def overlapping(demands: list[Demand], basis: Array | None, space: Space) -> Array:
    """The periodic axes that are no rings, though the lattice would meet itself round them."""
    widths = np.array([0.0 if demand.period else demand.span[1] - demand.span[0] for demand in demands])
    return space.periodic & ((widths if basis is None else np.abs(basis) @ widths) > NEARLY_ROUND * space.periods)


def cloud_demands(cloud: Cloud, basis: Array | None, space: Space, rings: Array, goal: Goal) -> list[Demand]:
    """What each axis of a lattice with this `basis` and these `rings` must offer to hold `cloud` to the `goal`."""
    count_work(WORK_AN_EDGE * cloud.edges.size)
    rows = np.eye(space.ndim) if basis is None else np.linalg.inv(basis)
    demands = []
    held = cloud.levels > -goal.depth - DEEPER
    noise = cloud.noise if len(cloud.noise) == 1 else cloud.noise[held]
    cloud = Cloud(cloud.points[held], cloud.levels[held], cloud.edges[held], noise, cloud.tails)
    if basis is not None:
        cloud = cloud._replace(tails=(max(cloud.tails),) * 2)
    for axis, row in enumerate(rows):
        intervals, (low, high), typical = _along(cloud, row, goal)
        if rings[axis]:
            start = float(space.starts[axis])
            period = float(space.periods[axis])
            intervals[:, 2] = np.maximum(intervals[:, 2], FINEST_ON_RING * typical)
            demands.append(Demand(intervals, (start, start + period), OPEN, period))
        else:
            limits = (float(space.bounds[axis, 0]), float(space.bounds[axis, 1]))
            gap = typical * (GAP_ON_LINE * goal.accuracy if space.ndim == 1 else GAP_BEYOND)
            demands.append(Demand(intervals, short_of(limits, low, high, gap), limits))
    return demands


def _along(cloud: Cloud, row: Array, goal: Goal) -> tuple[Array, tuple[float, float], float]:
    """For the coordinate that `row` gives: the intervals, the span, and the spacing at the highest point."""
    positions = cloud.points @ row
    levels = cloud.levels
    cells = np.square(cloud.edges.reshape(-1, row.size) @ row).reshape(-1, row.size) @ np.ones(row.size)
    variances = np.maximum(cloud.noise.reshape(-1, row.size**2) @ np.outer(row, row).ravel(), 0.0)
    stride = goal.stride * (1.0 if goal.summed else SPARSER)
    spacings = np.sqrt(cells + (FINER * stride) ** 2 * variances)
    reaches = 2 * (levels + goal.depth + DEEPER)
    heavy = levels > goal.floor
    below, above = (np.sqrt(np.maximum(reaches, tail**2 * heavy) * variances + cells / 2) for tail in cloud.tails)
    span = (float((positions - below).min()), float((positions + above).max()))
    top = int(levels.argmax())
    radii = np.sqrt(2 * np.maximum(levels - goal.floor + TAIL_LEVER, 0.0) * variances)
    return _binned(positions, radii, spacings, top, *span), span, float(spacings[top])


@compiled_inner_exact
def _bin(position: float, centre: float, scale: float, start: float, end: float) -> int:
    return min(max(int((math.asinh((position - centre) / scale) - start) / (end - start) * BINS), 0), BINS - 1)


@compiled_late
def _binned(positions: Array, radii: Array, spacings: Array, top: int, low: float, high: float) -> Array:
    """The interval of the point in each bin that wants the narrowest spacing."""
    centre = positions[top]
    scale = spacings[top] + TINY
    start = math.asinh((low - centre) / scale)
    end = math.asinh((high - centre) / scale)
    found = np.full((BINS, 3), np.inf)
    for point in range(positions.size):
        slot = _bin(positions[point], centre, scale, start, end)
        if 0 < spacings[point] < found[slot, 2]:
            found[slot, 0] = positions[point] - radii[point]
            found[slot, 1] = positions[point] + radii[point]
            found[slot, 2] = spacings[point]
    filled = 0
    for slot in range(BINS):
        if found[slot, 2] < np.inf:
            found[filled, 0] = found[slot, 0]
            found[filled, 1] = found[slot, 1]
            found[filled, 2] = found[slot, 2]
            filled += 1
    return found[:filled].copy()
