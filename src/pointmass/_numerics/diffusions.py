"""Short steps of dx = drift dt + dW as discrete transitions, right to second order in their length."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from pointmass._numerics.noise import GaussianNoise
from pointmass._numerics.transitions import (
    AnyTransition,
    DiffusionTransition,
    LinearTransition,
    NonlinearTransition,
    VaryingGaussianTransition,
)
from pointmass._runtime.compute import Array
from pointmass._runtime.tally import count_work
from pointmass._runtime.user_functions import RowFunction

# A Runge–Kutta step is halved, at most this often, where stiffness times half its length exceeds this. It turns
# unstable at 1.4. Slopes that change by less than this share tell nothing of the stiffness.
MOST_HALVINGS = 5
STIFF = 0.4
NO_CHANGE = 1e-3
# A diffusion whose sd changes by s a unit of the state errs like a drift that stretches at this many times s².
RATE_A_SLOPE = 15.0
# A path is looked at this often within the time in which the drift changes it, for at most this many such times.
LOOKS_A_CHANGE = 6
MOST_CHANGES = 100
# The counted work of a Runge–Kutta step, besides its calls of the drift, and that of the moments of a short step,
# besides its flows. Each is for a call, and for each number.
WORK_OF_FLOW = (25.0, 0.025)
WORK_OF_MOMENTS = (80.0, 0.2)


def split_steps(transition: DiffusionTransition, count: int, too_long: float = 1.0) -> list[AnyTransition]:
    """The whole interval in `count` steps. A constant diffusion is split from the drift, after Strang.

    Between bounds each step takes drift and noise together, and the bounds mirror it. If the steps are `too_long` by
    some factor, the drift is followed within each in up to as many more parts.
    """
    space = transition.space
    diffusion = transition.diffusion
    length = (transition.end - transition.start) / count
    halvings = MOST_HALVINGS + math.ceil(math.log2(too_long))
    starts = [transition.start + index * length for index in range(count)]
    if callable(diffusion) or space.has_bounds:
        alike = not callable(diffusion)
        return [
            VaryingGaussianTransition(
                partial(_moments, transition, start, length, alike=alike, halvings=halvings),
                space,
                start == starts[0],
                space.has_bounds,
            )
            for start in starts
        ]
    zero = np.zeros(space.ndim)
    half = GaussianNoise(zero, diffusion * length / 2)
    whole = GaussianNoise(zero, diffusion * length)
    flow = RowFunction(lambda x, u, start: _flow(transition.drift, x, start, length, False, halvings), "drift")
    flow.checked = True
    steps: list[AnyTransition] = [LinearTransition(np.eye(space.ndim), zero, half)]
    steps += [NonlinearTransition(flow, None, start, half if start == starts[-1] else whole) for start in starts]
    for step in steps:
        step.space = space
    return steps


def short_step(transition: DiffusionTransition, length: float) -> VaryingGaussianTransition:
    """One step from the start of the interval."""
    moments = partial(_moments, transition, transition.start, length, alike=True)
    return VaryingGaussianTransition(moments, transition.space, exact=False, diffuses=True)


def rate_of_change(transition: DiffusionTransition, points: Array, mean: Array) -> float:
    """How fast the drift stretches the `points`, or the diffusion changes across them. No step may outrun that."""
    offsets = np.column_stack([transition.space.nearest(points - mean), np.ones(len(points))])
    rate = 0.0
    with np.errstate(all="ignore"):
        if np.isfinite(drifts := transition.drift(points, transition.start)).all():
            rate = np.abs(np.linalg.eigvals(np.linalg.lstsq(offsets, drifts)[0][:-1])).max()
        if callable(transition.diffusion):
            sds = np.sqrt(transition.diffusion(points, transition.start).diagonal(0, 1, 2))
            if np.isfinite(sds).all():
                rate += RATE_A_SLOPE * np.square(np.linalg.lstsq(offsets, sds)[0].diagonal()).max()
    return float(rate)


def stays_clear(transition: DiffusionTransition, points: Array, sds: float) -> bool:
    """Whether the closed solution from each of `points` (n, d) keeps this many `sds` from every wall throughout.

    The place where an angle wraps counts as a wall. It is False for an equation that has no closed solution.
    """
    if transition.solution is None:
        return False
    space = transition.space
    walls = np.where(
        space.periodic[:, None], np.column_stack([space.starts, space.starts + space.periods]), space.bounds
    )
    duration = transition.end - transition.start
    changes = duration * rate_of_change(transition, points, points.mean(axis=0))
    if changes > MOST_CHANGES:
        return False
    for elapsed in np.linspace(0, duration, LOOKS_A_CHANGE * (math.ceil(changes) + 1)):
        solved = transition.solution(elapsed)
        centres = solved.move(space.principal(points))
        reach = sds * solved.noise.sd
        if (centres - reach < walls[:, 0]).any() or (centres + reach > walls[:, 1]).any():
            return False
    return True


def diffusion_at(transition: DiffusionTransition, points: Array, time: float) -> Array:
    """(n, d, d): the noise's covariance for a unit of time, at each of `points` (n, d)."""
    diffusion = transition.diffusion
    return (
        diffusion(points, time) if callable(diffusion) else np.broadcast_to(diffusion, (len(points), *diffusion.shape))
    )


def _flow(
    drift: Callable[[Array, float], Array],
    points: Array,
    start: float,
    length: float,
    alike: bool = False,
    halvings: int = MOST_HALVINGS,
) -> Array:
    """Where the drift alone takes `points` (n, d) in the time `length` from `start`.

    It takes one Runge–Kutta step, or as many as a drift that is steep at some of the points needs to stay stable.

    If all points take them `alike`, a drift that moves each axis on its own gives a flow that does so exactly.
    """
    count_work(WORK_OF_FLOW[0] + WORK_OF_FLOW[1] * points.size)
    first = drift(points, start)
    second = drift(points + length / 2 * first, start + length / 2)
    third = drift(points + length / 2 * second, start + length / 2)
    # The two slopes at the midpoint differ by about the stiffness times what the first two do.
    turns, changes = (np.abs(later - earlier).sum(axis=1) for later, earlier in ((third, second), (second, first)))
    stiff = turns > STIFF * changes + NO_CHANGE * np.abs(first).sum(axis=1)
    fourth = drift(points + length * third, start + length)
    result = points + length / 6 * (first + 2 * (second + third) + fourth)
    if halvings and stiff.any():
        stiff |= alike
        halfway = _flow(drift, points[stiff], start, length / 2, alike, halvings - 1)
        result[stiff] = _flow(drift, halfway, start + length / 2, length / 2, alike, halvings - 1)
    return result


def _moments(
    transition: DiffusionTransition,
    start: float,
    length: float,
    points: Array,
    alike: bool = False,
    halvings: int = MOST_HALVINGS,
) -> tuple[Array, Array]:
    """The mean (n, d) and covariance (n, d, d) of the state after one short step from each of `points`.

    It takes half a step of drift, adds the noise as a cross of 2d sigma points, and moves those by the other half.
    """
    count, ndim = points.shape
    count_work(WORK_OF_MOMENTS[0] + WORK_OF_MOMENTS[1] * points.size * ndim)
    half = start + length / 2
    middles = np.clip(_flow(transition.drift, points, start, length / 2, alike, halvings), *transition.space.bounds.T)
    covs = diffusion_at(transition, middles, half) * length
    sizes, directions = np.linalg.eigh(np.nan_to_num(covs if callable(transition.diffusion) else covs[:1]))
    arms = (directions * np.sqrt(ndim * np.maximum(sizes, 0))[:, None]).swapaxes(1, 2)
    arms = np.broadcast_to(np.concatenate([arms, -arms], axis=1), (count, 2 * ndim, ndim))
    ends = _flow(
        transition.drift, (middles[:, None] + arms).reshape(-1, ndim), half, length / 2, alike, halvings
    ).reshape(arms.shape)
    ends = np.where(np.isfinite(ends).all(axis=(1, 2), keepdims=True), ends, (2 * middles - points)[:, None] + arms)
    reaches = (ends[:, :ndim] - ends[:, ndim:]) / 2
    spreads = reaches.swapaxes(1, 2) @ reaches / ndim
    if callable(transition.diffusion):  # on average over the step, the state has met half of its noise
        met = transition.diffusion((middles[:, None] + arms / math.sqrt(2)).reshape(-1, ndim), half)
        changes = np.nan_to_num(met.reshape(count, -1, ndim, ndim).mean(axis=1) * length - covs)
        valid = np.linalg.eigvalsh(np.nan_to_num(spreads + changes))[:, :1, None] > 0
        spreads = spreads + valid * changes + 0 * covs
    return ends.mean(axis=1), spreads
