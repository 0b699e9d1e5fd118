"""Laying out a lattice: its orientation, which periodic axes go all the way round, and its nodes within the budget."""

import math
from typing import NamedTuple

import numpy as np

from pointmass._control.goal import SPARSER, Attempt, Goal
from pointmass._numerics.axes import LEAST_NODES, OPEN, Axis, Limits
from pointmass._numerics.lattice import Lattice
from pointmass._numerics.log_density import LogDensity
from pointmass._numerics.space import Space, wrapped
from pointmass._runtime.compute import Array, compiled
from pointmass.errors import InputError

# Where nothing asks for narrow cells, each is wider than the last by this much.
GROWTH = 0.3
BINS = 160
# A basis is kept while it needs at most this many times the nodes of the best one.
TOLERATED_SKEW = 1.35


class Demand(NamedTuple):
    """What one axis must offer. With a `period`, it goes round a ring from `span[0]`."""

    positions: Array
    spacings: Array
    span: Limits
    limits: Limits = OPEN
    period: float = 0.0


class Cloud(NamedTuple):
    """Weighted points that are each blurred by noise: a sketch of a density for which a lattice is wanted."""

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
        lattice = density.lattice
        edges = lattice.spread([axis.weights for axis in lattice.axes])[:, :, None] * lattice.matrix.T
        return cls(lattice.points, density.levels, edges, np.zeros((1, lattice.ndim, lattice.ndim)))

    @classmethod
    def gaussian(cls, mean: Array, cov: Array, tails: tuple[float, float] = (0.0, 0.0)) -> "Cloud":
        return cls(mean[None].copy(), np.zeros(1), np.zeros((1, *cov.shape)), cov[None].copy(), tails)

    def moments(self, blur: float = 0.0) -> tuple[Array, Array]:
        """With `blur` of each cell's own spread, which keeps a peak narrower than a cell from vanishing."""
        masses = np.exp(self.levels)
        masses /= masses.sum()
        mean = masses @ self.points
        offsets, edges = self.points - mean, (self.edges * np.sqrt(blur * masses)[:, None, None]).reshape(-1, mean.size)
        noise = self.noise[0] if len(self.noise) == 1 else np.tensordot(masses, self.noise, 1)
        return mean, (offsets.T * masses) @ offsets + edges.T @ edges + noise

    def unwrapped(self, space: Space) -> "Cloud":
        """With periodic coordinates within half a period of their mean direction."""
        if not space.has_periods:
            return self
        radii = np.where(space.periodic, space.periods, 1.0) / (2 * math.pi)
        middle = radii * np.angle(np.exp(self.levels) @ np.exp(1j * self.points / radii))
        return self._replace(points=wrapped(self.points, space.periods, middle - space.periods / 2))


def lay_axes(demands: list[Demand], attempt: Attempt, budget: int | None = None) -> list[Axis]:
    """Where the budget is too small, every spacing is widened alike."""
    budget, ndim = max(budget or attempt.goal.max_nodes, 14 ** len(demands)), len(demands)
    most, widening = int(min(budget, 6 * budget ** (1 / ndim))), 1.0
    for _ in range(100):
        axes = [_lay_axis(demand, widening, most) for demand in demands]
        excess = math.prod([axis.nodes.size for axis in axes]) / budget
        cut_short = any(axis.nodes.size >= most for axis in axes)
        if excess <= 1 and not cut_short:
            break
        attempt.starved = True
        widening *= 2.0 if cut_short else max(1.05 * excess ** (1 / ndim), 1.15)
    return axes


def _lay_axis(demand: Demand, widening: float, most: int) -> Axis:
    if demand.period:
        count = min(demand.period / (widening * demand.spacings.min(initial=np.inf)), most)
        return Axis.ring(demand.span[0], demand.period, max(math.ceil(count), LEAST_NODES))
    low, high = demand.span
    if not 1e-14 * max(abs(low), abs(high)) < high - low < math.inf:
        raise InputError(
            f"the state would lie between {low:.17g} and {high:.17g}, where floating point cannot tell nodes apart; "
            "check f, give the state some noise, or subtract a constant from the state and the data"
        )
    growth = min(GROWTH * widening ** (1 / 3), 1.0)
    return Axis.graded(demand.positions, demand.spacings * widening, demand.span, demand.limits, growth, most)


def short_of(limits: Limits, low: float, high: float, gap: float) -> Limits:
    """The span from `low` to `high`, kept `gap` inside the limits. One outside becomes a strip next to them."""
    floor, ceiling = limits
    if limits == OPEN:
        return low, high
    width = min(high - low, ceiling - floor)
    gap = min(gap, width / 40)
    floor, ceiling = (end + sign * max(gap, 1e-12 * min(abs(end), 1e300)) for end, sign in ((floor, 1), (ceiling, -1)))
    return max(min(low, ceiling - width / 10), floor), min(max(high, floor + width / 10), ceiling)


def skew(cov: Array) -> float:
    """How many times the nodes a Gaussian needs on these axes, beside axes of its own."""
    sds = np.sqrt(cov.diagonal())
    correlation = cov / np.outer(sds, sds) + 1e-13 * np.eye(len(cov))
    return float(np.sqrt(np.abs(np.linalg.inv(correlation).diagonal()).prod()))


def frame(cov: Array, space: Space, rings: Array, noise: Array | None, kept: Array | None) -> Array | None:
    """A basis along `cov`, in which `noise` has independent axes if that is possible. `kept` serves if nearly as good.

    Rings stay the state's own axes. The other axes may lean on a bounded one, but it cannot lean on them.
    """
    ndim, identity = len(cov), np.eye(len(cov))
    if ndim == 1:
        return None
    bounded, free = np.flatnonzero(space.bounded), np.flatnonzero(~(space.bounded | rings))
    best = identity.copy()
    if free.size:
        leaning = cov if noise is None else noise
        best[np.ix_(free, bounded)] = leaning[np.ix_(free, bounded)] @ np.linalg.pinv(leaning[np.ix_(bounded, bounded)])
        rows = np.linalg.inv(best)[free]
        rest = rows @ cov @ rows.T
        factor = np.linalg.cholesky(rest + np.diag(1e-14 * ndim * rest.diagonal() + 1e-300))
        if noise is not None:
            rows = np.linalg.solve(factor, rows)
            factor = factor @ np.linalg.eigh(rows @ noise @ rows.T)[1]
        best[np.ix_(free, free)] = factor
    least = skew(in_basis(cov, best))
    for basis in (kept, identity):
        if basis is None or not _pins(basis, space.bounded, rings):
            continue
        if (noise is None or independent(noise, cov, basis)) and skew(in_basis(cov, basis)) < TOLERATED_SKEW * least:
            return None if basis is identity else basis
    return best


def _pins(basis: Array, bounded: Array, rings: Array) -> bool:
    moved = basis != np.eye(len(basis))
    return not (moved[bounded | rings].any() or moved[:, rings].any())


def in_basis(cov: Array, basis: Array | None) -> Array:
    if basis is None:
        return cov
    inverse = np.linalg.inv(basis)
    return inverse @ cov @ inverse.T


def independent(noise: Array, cov: Array, basis: Array | None) -> bool:
    """Whether `noise` has no correlation in `basis` that would show beside `cov`."""
    noise, sds = in_basis(noise, basis), np.sqrt(np.abs(in_basis(cov, basis).diagonal()))
    return bool((np.abs(noise - np.diag(noise.diagonal())) <= 1e-8 * np.outer(sds, sds)).all())


def lattice_over(
    cloud: Cloud,
    space: Space,
    attempt: Attempt,
    *,
    noise: Array | None = None,
    kept: Array | None = None,
    upright: bool = False,
    blur: float = 1e-12,
) -> Lattice:
    """A first lattice for the density that `cloud` sketches. `upright` keeps the state's own axes."""
    cloud, rings = cloud.unwrapped(space), np.zeros(space.ndim, bool)
    cov = None if upright or space.ndim == 1 else cloud.moments(blur)[1]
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
    return space.periodic & ((widths if basis is None else np.abs(basis) @ widths) > 0.9 * space.periods)


def cloud_demands(cloud: Cloud, basis: Array | None, space: Space, rings: Array, goal: Goal) -> list[Demand]:
    rows, demands = np.eye(space.ndim) if basis is None else np.linalg.inv(basis), []
    tails = cloud.tails if basis is None else (max(cloud.tails),) * 2
    for axis, row in enumerate(rows):
        positions, spacings, low, high, typical = _binned(
            cloud.points @ row,
            cloud.levels,
            cloud.edges,
            cloud.noise,
            row,
            *tails,
            goal.floor,
            goal.depth + 3,
            goal.stride * (1.0 if goal.summed else SPARSER),
        )
        if rings[axis]:
            start, period = float(space.starts[axis]), float(space.periods[axis])
            demands.append(Demand(positions, np.maximum(spacings, typical / 4), (start, start + period), OPEN, period))
        else:
            limits = (float(space.bounds[axis, 0]), float(space.bounds[axis, 1]))
            demands.append(
                Demand(
                    positions,
                    spacings,
                    short_of(limits, low, high, typical * (goal.accuracy / 10 if space.ndim == 1 else 0.3)),
                    limits,
                )
            )
    return demands


@compiled
def _binned(
    positions: Array,
    levels: Array,
    edges: Array,
    noise: Array,
    row: Array,
    below: float,
    above: float,
    floor: float,
    depth: float,
    stride: float,
) -> tuple[Array, Array, float, float, float]:
    """Along `row`: where each bin's narrowest spacing is wanted and what it is, the span, and the top's spacing."""
    ndim, top = row.size, 0
    spacings, sds = np.zeros(levels.size), np.zeros(levels.size)
    low, high = np.inf, -np.inf
    for point in range(levels.size):
        top = point if levels[point] > levels[top] else top
        if levels[point] > -depth:
            cell, variance = 0.0, 0.0
            for first in range(ndim):
                edge = 0.0
                for second in range(ndim):
                    edge += edges[point, first, second] * row[second]
                    variance += row[first] * noise[min(point, len(noise) - 1), first, second] * row[second]
                cell += edge**2
            sds[point] = math.sqrt(max(variance, 0.0))
            spacings[point] = 0.95 * math.sqrt(cell + (0.92 * stride * sds[point]) ** 2)
            reach = math.sqrt(2 * (levels[point] + depth) + 6)
            heavy = levels[point] > floor
            low = min(low, positions[point] - math.hypot(max(reach, below * heavy) * sds[point], 0.7 * math.sqrt(cell)))
            high = max(
                high, positions[point] + math.hypot(max(reach, above * heavy) * sds[point], 0.7 * math.sqrt(cell))
            )
    centre, scale = positions[top], 3 * spacings[top] + 1e-300
    start, end = math.asinh((low - centre) / scale), math.asinh((high - centre) / scale)
    where, least = np.zeros(BINS), np.full(BINS, np.inf)
    for point in range(levels.size):
        if spacings[point] > 0:
            radius = sds[point] * math.sqrt(2 * max(levels[point] - floor + 3, 0.0))
            for side in range(-2 if radius > spacings[point] else 0, 3 if radius > spacings[point] else 1, 2):
                position = positions[point] + side * 0.4 * radius
                slot = min(
                    max(int((math.asinh((position - centre) / scale) - start) / (end - start) * BINS), 0), BINS - 1
                )
                if spacings[point] < least[slot]:
                    where[slot], least[slot] = position, spacings[point]
    filled = 0
    for slot in range(BINS):
        if least[slot] < np.inf:
            where[filled], least[filled], filled = where[slot], least[slot], filled + 1
    return where[:filled].copy(), least[:filled].copy(), low, high, spacings[top]
