"""Minus the log-likelihood of all series as a function of the parameters, in this process or in several."""

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pointmass._fitting.held_batches import Shared, in_batches, on_held_lattices
from pointmass._fitting.parameters import Parameter
from pointmass._fitting.replay import Layout, SeriesRun, Way
from pointmass._inputs.given import Given, with_models
from pointmass._inputs.series import Series
from pointmass._results.runs import members_of, purpose_for
from pointmass._runtime.compute import Array
from pointmass._runtime.workers import spread
from pointmass.errors import InputError
from pointmass.filtering import System
from pointmass.filtering.whole_series import Systems

# What a model raises where it is impossible.
IMPOSSIBLE = (ValueError, ArithmeticError)
# The layouts of this many of the latest points are held, in case the optimiser settles on one.
REMEMBERED = 3
# In batches, a point with fewer steps times nodes takes less time than sending it to a worker.
WORTH_A_WORKER = 1_000_000
# With more series than this outside batches, their fixed costs outweigh any search for a lattice that they can share.
FEW_SERIES = 3

# A series' log-likelihood; whether it was replayed; and if not, its own layout.
Result = tuple[float, bool, Layout | None]


def built(build: Any, params: dict[str, float]) -> System:
    """Calls the user's `build` with `params`, and checks that it gave a `System`, or a dict of them."""
    if not callable(build):
        raise InputError(f"build must be a function of the parameters that returns a System, not {build!r}")
    found = build(**params)
    if not isinstance(found, Mapping) or not found:
        return _as_system(found)
    by_key = {key: _as_system(system) for key, system in found.items()}
    return Systems(*(dict(zip(by_key, parts, strict=True)) for parts in zip(*by_key.values(), strict=True)))


def _as_system(system: Any) -> System:
    if not isinstance(system, Sequence) or len(system) != len(System._fields):
        raise InputError(f"build must return a System(prior, dynamics, log_likelihood), not {system!r}")
    return System(*system)


@dataclass(frozen=True)
class FitProblem:
    """What is to be fitted: the user's `build`, the parameters' ranges, the data and the filter's settings."""

    build: Callable[..., System]
    parameters: dict[str, Parameter]
    series: list[Series]
    tolerance: float
    max_nodes: int | None
    workers: int
    max_work: float | None = None
    has_chains: bool = False
    """Whether the dynamics are Markov chains."""

    def named(self, point: Array) -> dict[str, float]:
        """The entries of `point` by the parameters' names."""
        return dict(zip(self.parameters, point.tolist(), strict=True))

    def given(self, point: Array) -> list[Given]:
        """Each series with its model at `point`."""
        return with_models(*built(self.build, self.named(point)), self.series)

    def run(self, given: Given) -> SeriesRun:
        return SeriesRun(given, self.tolerance, self.max_nodes, self.max_work)

    def results(self, points: Array, layouts: Sequence[Layout | None]) -> list[list[Result]]:
        """The result of each series at each of `points` (n, p). Each depends on its point, series and layout alone.

        A point at which the model is impossible gets −inf. New layouts are returned only if there is a single point.
        """
        found: list[list[Result]] = []
        for point in points:
            try:
                with np.errstate(all="ignore"):
                    at_point = [self._result(*each) for each in zip(self.given(point), layouts, strict=True)]
            except IMPOSSIBLE:
                at_point = [(-math.inf, False, None)] * len(self.series)
            found.append(at_point if len(points) == 1 else [(value, False, None) for value, _, _ in at_point])
        return found

    def _result(self, given: Given, layout: Layout | None) -> Result:
        """Replays a series on `layout` if that serves, and else runs it from scratch."""
        run = self.run(given)
        if layout and (value := run.replayed(layout)) is not None:
            return value, True, None
        value, layout = run.from_scratch()
        return value, False, layout

    def shared(self, point: Array, near: Shared, try_others: bool) -> Shared:
        """The batches of `near` at `point`. With `try_others`, its other series get new batches if they can."""
        try:
            with np.errstate(all="ignore"):
                members = members_of(self.given(point))
        except IMPOSSIBLE:
            return Shared(-math.inf, [], [])
        ndim = members[0].model.space.ndim
        purpose = purpose_for(ndim, self.tolerance, self.max_nodes, self.max_work, likelihood_only=True)
        found = on_held_lattices(members, near, purpose)
        if not (try_others and near.left):
            return found
        others = in_batches(members, near.left, purpose)
        left = sorted({*found.left} - {*near.left} | {*others.left})
        return Shared(found.value + others.value, found.batches + others.batches, left)


class BySeries:
    """Filters some of the series one by one, each on lattices of its own.

    It replays the lattices of the last settled point at which it had to make new ones.
    """

    def __init__(self, problem: FitProblem) -> None:
        self.problem = problem
        self.layouts: dict[int, Layout | None] = {}
        self.latest: dict[Hashable, list[Result]] = {}

    def _results(self, points: Array, numbers: list[int]) -> list[list[Result]]:
        """`FitProblem.results` of the series with these `numbers`, which are shared out among the workers."""
        problem = self.problem
        workers = problem.workers if len(numbers) > 1 else 1
        size = len(numbers)
        if workers != 1:
            from joblib import effective_n_jobs

            size = math.ceil(len(numbers) / effective_n_jobs(workers))
        tasks = []
        for first in range(0, len(numbers), size):
            share = numbers[first : first + size]
            part = replace(problem, series=[problem.series[number] for number in share])
            tasks.append((part, points, [self.layouts.get(number) for number in share]))
        parts = list(spread(FitProblem.results, tasks, workers))
        return [[result for part in parts for result in part[row]] for row in range(len(points))]

    def _at(self, point: Array, numbers: list[int]) -> list[Result]:
        key = (point.tobytes(), *numbers)
        if key not in self.latest:
            self.latest = dict([*self.latest.items(), (key, self._results(point[None], numbers)[0])][-REMEMBERED:])
        return self.latest[key]

    def costs(self, points: Array, numbers: list[int]) -> list[float]:
        if not numbers:
            return [0.0] * len(points)
        every = [self._at(points[0], numbers)] if len(points) == 1 else self._results(points, numbers)
        return [_cost(results) for results in every]

    def settle(self, point: Array, numbers: list[int]) -> float:
        results = self._at(point, numbers) if numbers else []
        self.latest = {}
        cost = _cost(results)
        if cost < math.inf:
            by_number = zip(numbers, results, strict=True)
            self.layouts = {number: self.layouts[number] if kept else new for number, (_, kept, new) in by_number}
        return cost

    @property
    def noise(self) -> float:
        """By how much the cost may jump.

        Where the controller makes every evaluation, its lattices change between them.
        """
        return self.problem.tolerance if Way.CONTROLLED in self.layouts.values() else 0.0


class FitObjective:
    """The cost that the optimiser minimises: minus the log-likelihood of all series.

    It is computed in batches for the series that those serve, and `BySeries` for the rest. `seen` is told of every
    point and its cost. `near` are the batches of a nearby point at the same tolerance, if those are known.
    """

    def __init__(
        self, problem: FitProblem, seen: Callable[[Array, float], None] | None = None, near: Shared | None = None
    ) -> None:
        self.problem = problem
        self.seen = seen
        self.by_series = BySeries(problem)
        self.near = near or Shared(0.0, [], list(range(len(problem.series))))
        self.latest: dict[bytes, Shared] = {}
        self.failures = 0
        self.wait = 0

    @property
    def noise(self) -> float:
        return self.by_series.noise

    def _at(self, point: Array) -> Shared:
        if not self.near.batches and (self.failures or len(self.near.left) <= FEW_SERIES):
            return self.near
        if (key := point.tobytes()) not in self.latest:
            found = self.problem.shared(point, self.near, try_others=not self.near.batches)
            self.latest = dict([*self.latest.items(), (key, found)][-REMEMBERED:])
        return self.latest[key]

    def _shared(self, points: Array) -> list[Shared]:
        size = sum(held.chain.z.shape[0] * held.layout.kept.lattices[0].size for held in self.near.batches)
        if len(points) == 1 or size < WORTH_A_WORKER or self.problem.workers == 1:
            return [self._at(point) for point in points]
        tasks = [(self.problem, point, self.near) for point in points]
        return list(spread(_without_batches, tasks, self.problem.workers))

    def costs(self, points: Array) -> Array:
        shared = self._shared(points)
        costs = -np.array([found.value for found in shared])
        for left in dict.fromkeys(tuple(found.left) for found in shared):
            alike = np.array([tuple(found.left) == left for found in shared])
            costs[alike] += self.by_series.costs(points[alike], list(left))
        for point, cost in zip(points, costs.tolist(), strict=True) if self.seen else ():
            self.seen(point, cost)  # type: ignore[misc]
        return costs

    def settle(self, point: Array) -> float:
        """The cost at `point`, whose lattices then serve the points round it.

        Seeking batches for the other series in vain takes time, so after each failure it waits longer for the next try.
        """
        found = self._at(point)
        self.wait -= 1
        if found.left and self.wait < 0:
            more = self.problem.shared(point, found._replace(batches=[]), try_others=True)
            self.failures = 0 if more.batches else self.failures + 1
            self.wait = self.failures if len(more.left) <= FEW_SERIES else 0
            found = Shared(found.value + more.value, found.batches + more.batches, more.left)
        self.latest = {}
        cost = self.by_series.settle(point, found.left) - found.value
        if cost < math.inf:
            self.near = found._replace(value=0.0)
        if self.seen:
            self.seen(point, cost)
        return cost


def _without_batches(problem: FitProblem, point: Array, near: Shared) -> Shared:
    """What a worker sends back of a point that will not be settled on."""
    return problem.shared(point, near, try_others=False)._replace(batches=[])


def _cost(results: Sequence[Result]) -> float:
    """Minus the sum of the series' log-likelihoods, or inf if that is not finite."""
    total = sum(value for value, _, _ in results)
    return -total if math.isfinite(total) else math.inf
