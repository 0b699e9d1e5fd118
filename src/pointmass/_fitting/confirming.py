"""The log-likelihood to the tolerance: for the check at the end of a fit, and for `log_likelihood`."""

import warnings
from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pointmass._engine.batches.batching import Batching
from pointmass._engine.batches.members import groups_of
from pointmass._engine.controller import LOOKBACK
from pointmass._fitting.objective import FitProblem
from pointmass._fitting.of_chains import of_chains
from pointmass._fitting.optimiser import Optimum
from pointmass._fitting.replay import SeriesRun
from pointmass._fitting.search import Seen, finish
from pointmass._inputs.given import Given, key_of, naming
from pointmass._results.batched import Wishes
from pointmass._results.chain_setup import LEAST_TOLERANCE, Limits, are_chains
from pointmass._results.panels import FEWEST, run_panel
from pointmass._results.runs import members_of, purpose_for
from pointmass._results.shortfalls import Miss, warn_of_miss, warn_of_series
from pointmass.filtering.whole_series import Options, filtered

# If the whole filter finds the log-likelihood at the end off by more than this many tolerances, or the search could
# not converge, it goes on this much more accurately.
ALLOWED_ERROR = 10.0
SHARPER = 10.0


class Height(NamedTuple):
    """A log-likelihood, its estimated error, and the warnings that the filter gave on the way."""

    value: float
    error: float
    caught: list[warnings.WarningMessage]


def confirmed(problem: FitProblem, optimum: Optimum, iterations: int, seen: Seen) -> tuple[FitProblem, Optimum, Height]:
    """Checks `optimum` with the whole filter, and goes on at a tighter tolerance if it is off or has not converged.

    It returns the problem at the tolerance that was used last, its optimum, and the log-likelihood there.
    """
    height = _height(problem, optimum)
    left = iterations - optimum.iterations
    if left and not (optimum.converged and abs(height.value + optimum.cost) < ALLOWED_ERROR * problem.tolerance):
        problem = replace(problem, tolerance=max(problem.tolerance / SHARPER, 2 * LEAST_TOLERANCE))
        optimum = finish(problem, optimum.point, optimum.steps, left, seen) or optimum._replace(shared=None)
        height = _height(problem, optimum)
    return problem, optimum, height


def _height(problem: FitProblem, optimum: Optimum) -> Height:
    """The log-likelihood at `optimum` as `run_filter` finds it, with its warnings held back."""
    limits = Limits(problem.tolerance, problem.max_nodes, problem.max_work)
    options = Options("auto", None, *limits, LOOKBACK, None, np.zeros(0), False)
    job = options.job("checking", filtered, Wishes(options.levels))
    with warnings.catch_warnings(record=True, action="always") as caught:
        given = problem.given(optimum.point)
        if problem.has_chains:
            return Height(*of_chains(given, limits), caught)
        if given[0].series.among is None:
            estimates, miss = job.alone(given[0], None, None, False)
            warn_of_miss(miss)
            return Height(estimates.log_likelihood, estimates.log_likelihood_error, caught)
        panel = run_panel(job, given, [None], problem.workers, progress=False)
    return Height(panel.log_likelihood, panel.log_likelihood_error, caught)


def to_tolerance(given: Sequence[Given], tolerance: float, max_nodes: int | None, max_work: float | None) -> float:
    """The log-likelihood of all series, without any estimates. It warns of a miss that bears on it."""
    if are_chains(given):
        return of_chains(given, Limits(tolerance, max_nodes, max_work))[0]
    members = members_of(given) if len(given) >= FEWEST else []
    left = [] if members else list(range(len(given)))
    total = 0.0
    for group in groups_of(members):
        purpose = purpose_for(members[group[0]].model.space.ndim, tolerance, max_nodes, max_work, likelihood_only=True)
        batching = Batching([members[number] for number in group], purpose, FEWEST)
        total += sum(outcome.log_likelihood for _, outcome in batching.run())
        left += [group[place] for place in batching.left]
    misses: dict[Hashable, Miss] = {}
    for one in map(given.__getitem__, left):
        with naming(one.series):
            value, miss = SeriesRun(one, tolerance, max_nodes, max_work).to_tolerance()
        total += value
        if one.series.among is None:
            warn_of_miss(miss)
        elif miss is not None:
            misses[key_of(one.series)] = miss
    warn_of_series(misses, len(given))
    return total
