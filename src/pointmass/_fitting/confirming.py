"""The check at the end of a fit: the log-likelihood at the estimates by the whole filter, with its error."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from pointmass._fitting.chains import chains_of
from pointmass._fitting.objective import FEW_SERIES, IMPOSSIBLE, FitProblem, built
from pointmass._fitting.optimiser import Optimum
from pointmass._fitting.replay import SeriesRun
from pointmass._fitting.search import Seen, finish
from pointmass._fitting.shared import CheckedBox, Shared
from pointmass._inputs.by_step import for_series
from pointmass._inputs.series import Series
from pointmass._results.runs import LEAST_TOLERANCE
from pointmass.filtering import System, run_filter

# If the whole filter finds the log-likelihood at the end off by more than this many tolerances, or the search could
# not converge, it goes on this much more accurately.
ALLOWED_ERROR = 10.0
SHARPER = 10.0

# The arguments of `Series` for each, as the user gave them.
Parts = Sequence[tuple[Any, ...]]


class MisledError(Exception):
    """The shared lattice missed something that the whole filter sees."""


class Height(NamedTuple):
    """A log-likelihood, its estimated error, and the warnings that the filter gave on the way."""

    value: float
    error: float
    caught: list[warnings.WarningMessage]


def confirmed(
    problem: FitProblem, optimum: Optimum, parts: Parts, iterations: int, seen: Seen
) -> tuple[FitProblem, Optimum, Height]:
    """Checks `optimum` with the whole filter, and goes on at a tighter tolerance if it is off or has not converged.

    It returns the problem at the tolerance that was used last, its optimum, and the log-likelihood there.
    """
    height = _height(problem, optimum, parts)
    left = iterations - optimum.iterations
    if left and not (optimum.converged and abs(height.value + optimum.cost) < ALLOWED_ERROR * problem.tolerance):
        problem = replace(problem, tolerance=max(problem.tolerance / SHARPER, 2 * LEAST_TOLERANCE))
        optimum = finish(problem, optimum.point, optimum.steps, left, seen, optimum.shared) or optimum
        height = _height(problem, optimum, parts)
    return problem, optimum, height


def _height(problem: FitProblem, optimum: Optimum, parts: Parts) -> Height:
    """The log-likelihood at `optimum`. It raises `MisledError` if the whole filter contradicts the shared lattice.

    Of many series on a shared lattice, the whole filter checks only the `_hardest`.
    """
    system = built(problem.build, problem.named(optimum.point))
    everyone = range(len(parts))
    if optimum.shared is None:
        return _filtered(problem, system, parts, everyone)
    shared = Shared(chains_of(problem.series), problem.tolerance, problem.max_nodes)
    found = shared.evaluated(system, optimum.shared, tidy=True) if len(parts) > FEW_SERIES else None
    samples = _hardest(shared, found[1]) if found else {}
    try:
        height = _filtered(problem, system, parts, list(samples) or everyone)
    except IMPOSSIBLE:
        raise MisledError from None
    ours = sum(samples.values()) if found else -optimum.cost
    if not abs(height.value - ours) < ALLOWED_ERROR * problem.tolerance + height.error:
        raise MisledError
    return Height(found[0], max(float(found[1].errors.sum()), height.error), height.caught) if found else height


def _filtered(problem: FitProblem, system: System, parts: Parts, chosen: Sequence[int]) -> Height:
    """The log-likelihood of the `chosen` series by `run_filter`, with its warnings held back."""
    options: dict[str, Any] = {
        "tolerance": problem.tolerance,
        "max_nodes": problem.max_nodes,
        "max_work": problem.max_work,
        "progress": False,
    }
    value = 0.0
    error = 0.0
    with warnings.catch_warnings(record=True, action="always") as caught:
        for index, (series, (z, u, t, _)) in enumerate(zip(problem.series, parts, strict=True)):
            if index not in chosen:
                continue
            sensor = for_series(system.log_likelihood, series)
            result = run_filter(system.prior, system.dynamics, sensor, z, u, times=t, **options)
            value = value + result.log_likelihood
            error = error + result.log_likelihood_error
    return Height(value, error, caught)


def _hardest(shared: Shared, checked: CheckedBox) -> dict[int, float]:
    """The log-likelihoods, by series number, of the series that a shared lattice is likeliest to get wrong.

    They are those with the least likely step, the most surprising one, and the one that depends most on the spacing.
    """
    ends = np.cumsum([length for chain in shared.chains for length in chain.lengths])
    steps = [
        checked.sweep.evidence.argmin(),
        checked.sweep.overlaps.argmin(),
        np.abs(checked.differences).sum(0).argmax(),
    ]
    values = np.add.reduceat(checked.sweep.evidence, np.append(0, ends[:-1]))
    return {index: float(values[index]) for index in np.searchsorted(ends, steps, side="right").tolist()}


def of_a_panel(system: System, series: Sequence[Series], tolerance: float, max_nodes: int | None) -> float | None:
    """The log-likelihood of many series on a shared lattice, if there is one and the controller bears it out."""
    if len(series) <= FEW_SERIES:
        return None
    shared = Shared(chains_of(series), tolerance, max_nodes)
    if (found := shared.evaluated(system, None)) is None:
        return None
    for index, value in _hardest(shared, found[1]).items():
        right = SeriesRun(system, series[index], tolerance, max_nodes).controlled()[0]
        if not abs(value - right) < tolerance:
            return None
    return found[0]
