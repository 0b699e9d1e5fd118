"""The search from one start and from several, and which of their ends are the same maximum."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from pointmass._engine.goal import LOOSEST
from pointmass._fitting.curvature import Quadratic
from pointmass._fitting.objective import FitProblem
from pointmass._fitting.of_chains import ChainObjective, objective_for
from pointmass._fitting.optimiser import Minimiser, Optimum
from pointmass._fitting.parameters import Parameter
from pointmass._runtime.compute import Array
from pointmass._runtime.workers import spread

Seen = Callable[[Array, float], None]

# The search is near when a step promises less than this.
NEAR = 1.0
# Two ends are one maximum if they differ by less than this in log-likelihood, and this many standard errors.
SAME_HEIGHT = 0.01
SAME_PLACE = 0.3
# Further starts lie within this factor of the first maximum in their gap to one bound, and in this middle share of
# a range between two. Without bounds they lie either side of zero, within this many times the parameter's size.
SCATTER_FACTOR = 30.0
SCATTER_SHARE = 0.96
SCATTER_SIZES = 2.0


def search(problem: FitProblem, start: Array, iterations: int, seen: Seen | None = None) -> Optimum | None:
    """Minimises the cost from `start`, at a loose tolerance until it is near the optimum and then at the problem's.

    It returns None if the model is impossible at the start.
    """
    loose = replace(problem, tolerance=max(problem.tolerance, LOOSEST))
    likelihood = objective_for(loose, seen)
    rough = Minimiser(likelihood, list(problem.parameters.values()), start)
    if rough.cost == math.inf:
        return None
    taken = rough.approach(NEAR, iterations - 1)
    optimum = finish(problem, rough.point, rough.steps, iterations - taken, seen, rough.earlier)
    return optimum and optimum._replace(iterations=taken + optimum.iterations)


def finish(
    problem: FitProblem,
    point: Array,
    steps: Array,
    iterations: int,
    seen: Seen | None,
    earlier: Quadratic | None = None,
) -> Optimum | None:
    """Minimises the cost from `point` at the problem's tolerance. It returns None if the model is impossible there.

    `steps` and `earlier` are the scales and the quadratic that a search has found so far.
    """
    likelihood = objective_for(problem, seen)
    minimiser = Minimiser(likelihood, list(problem.parameters.values()), point, steps, earlier)
    if minimiser.cost == math.inf:
        return None
    optimum = minimiser.run(iterations)._replace(shared=likelihood.near)
    return likelihood.at_its_bounds(optimum) if isinstance(likelihood, ChainObjective) else optimum


def search_from_each(
    problem: FitProblem, starts: Sequence[Array], iterations: int, seen: Seen, shared: bool
) -> Iterator[Optimum]:
    """Yields the optimum that is reached from each of `starts`, unless the model is impossible there.

    The workers take the starts, or else the series if there are more of those and they are not `shared` in batches.
    """
    if problem.workers == 1 or len(starts) < max(0 if shared else len(problem.series), 2):
        ends: Iterator[Optimum | None] = (search(problem, start, iterations, seen) for start in starts)
    else:
        ends = spread(search, [(replace(problem, workers=1), start, iterations) for start in starts], problem.workers)
    for optimum in filter(None, ends):
        seen(optimum.point, optimum.cost)
        yield optimum


def scattered(parameters: Sequence[Parameter], start: Array, optimum: Optimum, count: int) -> list[Array]:
    """`count` further starts, as a seeded Latin hypercube.

    Since `start` may be in the wrong units, their sizes come from the first `optimum` too.
    """
    if not count:
        return []
    from scipy.stats import qmc

    points = 2 * qmc.LatinHypercube(start.size, rng=0).random(count) - 1
    errors = np.nan_to_num(np.sqrt(optimum.cov.diagonal()), posinf=0.0)
    for axis, parameter in enumerate(parameters):
        found = optimum.point[axis]
        shares = points[:, axis]
        if math.isfinite(width := parameter.high - parameter.low):
            points[:, axis] = parameter.low + width * (1 + SCATTER_SHARE * shares) / 2
        elif parameter.bounded:
            # On a bound, the probes' step is the size at which the parameter begins to count.
            centre = parameter.free(found + parameter.inwards(found) * SCATTER_FACTOR * optimum.steps[axis])
            points[:, axis] = [parameter.value(centre + share * math.log(SCATTER_FACTOR)) for share in shares]
        else:
            points[:, axis] = shares * SCATTER_SIZES * ((abs(found) + errors[axis]) or abs(start[axis]))
    return list(points)


def distinct(optima: Sequence[Optimum]) -> list[tuple[Optimum, int]]:
    """The first of each group of converged ends that are one maximum, and the group's size."""
    groups: list[list[Optimum]] = []
    for optimum in optima:
        if not optimum.converged:
            continue
        if group := next((group for group in groups if _same(group[0], optimum)), None):
            group.append(optimum)
        else:
            groups.append([optimum])
    return [(group[0], len(group)) for group in groups]


def _same(one: Optimum, other: Optimum) -> bool:
    """Whether two ends are one maximum, in both height and place.

    A parameter without a standard error tells no two apart.
    """
    apart = np.abs(one.point - other.point) > SAME_PLACE * np.sqrt(one.cov.diagonal())
    return abs(one.cost - other.cost) < SAME_HEIGHT and not apart.any()
