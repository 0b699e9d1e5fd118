"""Minus the log-likelihood of series with a Markov chain. Its nodes are given, so none need be held still."""

import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from pointmass._fitting.held_batches import Shared
from pointmass._fitting.objective import IMPOSSIBLE, FitObjective, FitProblem
from pointmass._fitting.optimiser import Optimum
from pointmass._inputs.chains import Chain
from pointmass._inputs.given import Given
from pointmass._results.chain_runs import Misses, log_likelihood_of, naming_the_series, warn_of
from pointmass._results.chain_setup import Limits, batches_of
from pointmass._runtime.compute import Array
from pointmass._runtime.workers import spread

# With fewer measurements than this, a point takes less time than sending it to a worker.
WORTH_A_WORKER = 100_000
# A parameter on its bound keeps this share of the gap that the optimiser left, since on it the model may be impossible.
GAP_LEFT = 1e-6


class ChainObjective:
    """As `FitObjective`. `seen` is told of every point and its cost."""

    def __init__(self, problem: FitProblem, seen: Callable[[Array, float], None] | None = None) -> None:
        self.problem = problem
        self.seen = seen
        self.near = Shared(0.0, [], [])
        self.noise = 0.0
        self._limits = Limits(problem.tolerance, problem.max_nodes, problem.max_work)
        self._data: dict[tuple[int, ...], Chain] = {}
        self._latest: dict[bytes, float] = {}

    def _cost(self, point: Array) -> float:
        total = 0.0
        try:
            with np.errstate(all="ignore"):
                given = self.problem.given(point)
                for numbers in map(tuple, batches_of(given)):
                    batch = [given[number] for number in numbers]
                    if numbers not in self._data:
                        self._data[numbers] = Chain([one.series for one in batch])
                    total += log_likelihood_of(batch, self._limits, self._data[numbers])[0]
        except IMPOSSIBLE:
            return math.inf
        return -total if math.isfinite(total) else math.inf

    def costs(self, points: Array) -> Array:
        problem = self.problem
        if len(points) > 1 and problem.workers != 1 and sum(map(len, problem.series)) > WORTH_A_WORKER:
            costs = list(spread(_cost_at, [(problem, point) for point in points], problem.workers))
        else:
            costs = [self._latest.get(point.tobytes()) or self._cost(point) for point in points]
        self._latest = {points[-1].tobytes(): costs[-1]}
        if self.seen:
            for point, cost in zip(points, costs, strict=True):
                self.seen(point, cost)
        return np.array(costs)

    def settle(self, point: Array) -> float:
        return float(self.costs(point[None])[0])

    def at_its_bounds(self, optimum: Optimum) -> Optimum:
        """The optimiser stops just short of a bound, where a continuous filter is slow. A chain can go all the way."""
        for axis in np.flatnonzero(optimum.on_bound).tolist():
            parameter = list(self.problem.parameters.values())[axis]
            point = optimum.point.copy()
            point[axis] -= parameter.inwards(point[axis]) * parameter.gap(point[axis]) * (1 - GAP_LEFT)
            if (cost := self.settle(point)) < optimum.cost:
                optimum = optimum._replace(point=point, cost=cost)
        return optimum


def _cost_at(problem: FitProblem, point: Array) -> float:
    return ChainObjective(problem).settle(point)


def objective_for(
    problem: FitProblem, seen: Callable[[Array, float], None] | None, near: Shared | None = None
) -> FitObjective | ChainObjective:
    """The cost that the optimiser minimises. The arguments are those of `FitObjective`."""
    return ChainObjective(problem, seen) if problem.has_chains else FitObjective(problem, seen, near)


def of_chains(given: Sequence[Given], limits: Limits) -> tuple[float, float]:
    """The log-likelihood of all series and its error, with their errors and warnings."""
    limits.require_valid()
    total = error = 0.0
    misses: Misses = {}
    for numbers in batches_of(given):
        batch = [given[number] for number in numbers]
        value, of_batch, missed = naming_the_series(partial(log_likelihood_of, limits=limits), batch)
        total += value
        error += of_batch
        misses |= missed
    warn_of(misses, given)
    return total, error
