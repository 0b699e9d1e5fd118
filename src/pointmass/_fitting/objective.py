"""Minus the log-likelihood of all series as a function of the parameters, in this process or in several."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pointmass._fitting.chains import chains_of
from pointmass._fitting.parameters import Parameter
from pointmass._fitting.replay import Layout, SeriesRun, Way
from pointmass._fitting.shared import CheckedBox, Shared
from pointmass._fitting.workers import spread
from pointmass._inputs.series import Series
from pointmass._runtime.compute import Array
from pointmass.errors import InputError
from pointmass.filtering import System

# What a model raises where it is impossible.
IMPOSSIBLE = (ValueError, ArithmeticError)
# The layouts of this many of the latest points are held, in case the optimiser settles on one.
REMEMBERED = 3
# On a shared lattice, a point with fewer steps times nodes takes less time than sending it to a worker.
WORTH_A_WORKER = 1_000_000
# With more series than this, their fixed costs in the engine outweigh any search for a shared lattice.
FEW_SERIES = 3

# A series' log-likelihood; whether it was replayed; and if not, its own layout.
Outcome = tuple[float, bool, Layout | None]


def built(build: Any, params: dict[str, float]) -> System:
    """Calls the user's `build` with `params`, and checks that it gave a `System`."""
    if not callable(build):
        raise InputError(f"build must be a function of the parameters that returns a System, not {build!r}")
    system = build(**params)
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
    shares_lattice: bool = True
    """Whether one lattice may serve all steps and series."""

    def named(self, point: Array) -> dict[str, float]:
        """The entries of `point` by the parameters' names."""
        return dict(zip(self.parameters, point.tolist(), strict=True))

    def run(self, system: System, series: Series) -> SeriesRun:
        return SeriesRun(system, series, self.tolerance, self.max_nodes, self.max_work)

    def outcomes(self, points: Array, layouts: Sequence[Layout | None]) -> list[list[Outcome]]:
        """The outcome of each series at each of `points` (n, p). Each depends on its point, series and layout alone.

        A point at which the model is impossible gets −inf. New layouts are returned only if there is a single point.
        """
        found: list[list[Outcome]] = []
        for point in points:
            try:
                with np.errstate(all="ignore"):
                    system = built(self.build, self.named(point))
                    at_point = [self._outcome(system, *each) for each in zip(self.series, layouts, strict=True)]
            except IMPOSSIBLE:
                at_point = [(-math.inf, False, None)] * len(self.series)
            found.append(at_point if len(points) == 1 else [(value, False, None) for value, _, _ in at_point])
        return found

    def _outcome(self, system: System, series: Series, layout: Layout | None) -> Outcome:
        """Replays `series` on `layout` if that serves the `system`, and else runs it from scratch."""
        run = self.run(system, series)
        if layout and (value := run.replayed(layout)) is not None:
            return value, True, None
        value, layout = run.from_scratch()
        return value, False, layout


class BySeries:
    """An objective that filters each series on the engine's lattices.

    It replays the lattices of the last settled point at which it had to make new ones.
    """

    def __init__(self, problem: FitProblem) -> None:
        self.problem = problem
        self.layouts: list[Layout | None] = [None] * len(problem.series)
        self.latest: dict[bytes, list[Outcome]] = {}

    def _outcomes(self, points: Array) -> list[list[Outcome]]:
        """`FitProblem.outcomes` on the present layouts, with the series shared out among the workers."""
        problem = self.problem
        count = len(self.layouts)
        if problem.workers == 1 or count == 1:
            found = problem.outcomes(points, self.layouts)
        else:
            from joblib import effective_n_jobs

            size = math.ceil(count / effective_n_jobs(problem.workers))
            shares = [slice(first, first + size) for first in range(0, count, size)]
            tasks = [(replace(problem, series=problem.series[share]), points, self.layouts[share]) for share in shares]
            parts = list(spread(FitProblem.outcomes, tasks, problem.workers))
            found = [[outcome for part in parts for outcome in part[row]] for row in range(len(points))]
        return found

    def _at(self, point: Array) -> list[Outcome]:
        if (key := point.tobytes()) not in self.latest:
            self.latest = dict([*self.latest.items(), (key, self._outcomes(point[None])[0])][-REMEMBERED:])
        return self.latest[key]

    def costs(self, points: Array) -> Array:
        return np.array(
            [_cost(outcomes) for outcomes in ([self._at(points[0])] if len(points) == 1 else self._outcomes(points))]
        )

    def settle(self, point: Array) -> float:
        outcomes = self._at(point)
        self.latest = {}
        if (cost := _cost(outcomes)) < math.inf:
            self.layouts = [old if kept else new for old, (_, kept, new) in zip(self.layouts, outcomes, strict=True)]
        return cost

    @property
    def noise(self) -> float:
        """By how much the cost may jump.

        Where the controller makes every evaluation, its lattices change between them.
        """
        return self.problem.tolerance if Way.CONTROLLED in self.layouts else 0.0


class FitObjective:
    """The cost that the optimiser minimises: minus the log-likelihood of all series.

    It is computed on one lattice that all series share where there is one, and else `BySeries`. `seen` is told of every
    point and its cost. `near` is the shared lattice of a nearby point, if one is known.
    """

    def __init__(
        self, problem: FitProblem, seen: Callable[[Array, float], None] | None = None, near: CheckedBox | None = None
    ) -> None:
        self.problem = problem
        self.seen = seen
        self.by_series = BySeries(problem)
        self.near = near
        self.shared = Shared(chains_of(problem.series), problem.tolerance, problem.max_nodes)
        self.latest: dict[bytes, tuple[float, CheckedBox] | None] = {}
        self.failures = 0
        self.wait = 0
        self.always_tries = problem.shares_lattice and len(problem.series) > FEW_SERIES

    @property
    def noise(self) -> float:
        return 0.0 if self.near else self.by_series.noise

    def _at(self, point: Array) -> tuple[float, CheckedBox] | None:
        if (key := point.tobytes()) not in self.latest:
            found = _on_shared(self.problem, self.shared, point, self.near, tidy=True)
            self.latest = dict([*self.latest.items(), (key, found)][-REMEMBERED:])
        return self.latest[key]

    def _shared_costs(self, points: Array) -> list[float]:
        """The cost of each of `points` on a shared lattice, and NaN where none serves."""
        if not (self.near or self.always_tries):
            return [math.nan] * len(points)
        if len(points) == 1:
            return [-found[0] if (found := self._at(points[0])) else math.nan]
        large = self.near and self.near.sweep.evidence.size * self.near.box.lattice.size > WORTH_A_WORKER
        tasks = [(self.problem, self.shared, point, self.near) for point in points]
        return list(spread(_shared_cost, tasks, self.problem.workers if large else 1))

    def costs(self, points: Array) -> Array:
        costs = np.array(self._shared_costs(points))
        if (left := np.isnan(costs)).any():
            costs[left] = self.by_series.costs(points[left])
        for point, cost in zip(points, costs.tolist(), strict=True) if self.seen else ():
            self.seen(point, cost)  # type: ignore[misc]
        return costs

    def settle(self, point: Array) -> float:
        """The cost at `point`, whose lattices then serve the points round it.

        Seeking a shared lattice in vain takes time, so after each failure it waits longer for the next try.
        """
        found = None
        self.wait = self.wait - 1
        if self.always_tries or (self.problem.shares_lattice and self.wait < 0):
            found = self._at(point)
            self.wait = self.failures = 0 if found else self.failures + 1
        self.latest = {}
        self.near = found[1] if found else None
        cost = -found[0] if found else self.by_series.settle(point)
        if self.seen:
            self.seen(point, cost)
        return cost


def _on_shared(
    problem: FitProblem, shared: Shared, point: Array, near: CheckedBox | None, tidy: bool
) -> tuple[float, CheckedBox] | None:
    """`Shared.evaluated` for the system at `point`, or None if the model is impossible there."""
    try:
        with np.errstate(all="ignore"):
            system = built(problem.build, problem.named(point))
    except IMPOSSIBLE:
        return None
    return shared.evaluated(system, near, tidy)


def _shared_cost(problem: FitProblem, shared: Shared, point: Array, near: CheckedBox | None) -> float:
    found = _on_shared(problem, shared, point, near, tidy=False)
    return -found[0] if found else math.nan


def _cost(outcomes: Sequence[Outcome]) -> float:
    """Minus the sum of the series' log-likelihoods, or inf if that is not finite."""
    total = sum(value for value, _, _ in outcomes)
    return -total if math.isfinite(total) else math.inf
