"""One estimator on a system's runs: its figures, each with the half-width of a 95% interval over the runs."""

import math
import time
from contextlib import suppress
from typing import Any

import numpy as np

from pointmass._numerics.space import wrapped
from pointmass._runtime.compute import Array
from pointmass._runtime.failures import one_line
from pointmass._runtime.progress import progress
from pointmass._runtime.user_functions import states_so_far
from pointmass.errors import InputError
from pointmass.evaluation.metrics import Z_95, Metrics
from pointmass.evaluation.studies.estimators import Estimator, Moments
from pointmass.evaluation.studies.runs import Runs
from pointmass.problems.streams import generator
from pointmass.problems.systems import Trial

# What a filter raises when it loses the state. `InputError` and `LinAlgError` are among them.
BREAKDOWNS = (ArithmeticError, ValueError)


def distances(means: Array, runs: Runs, number: int) -> Array:
    """(T,): from the true posterior mean, in its sd, on the worst axis."""
    offsets = wrapped(means - runs.means[number], runs.periods, -runs.periods / 2)
    return (np.abs(offsets) / runs.sds[number]).max(axis=1)


def score(estimator: Estimator, trial: Trial, runs: Runs, seed: int) -> Metrics:
    """A run fails if the estimator breaks down or gives NaN. The other figures leave such runs out."""
    count, figures, causes = len(runs.states), [], []
    with suppress(*BREAKDOWNS):  # loading and compiling are not timed
        estimator.run(trial, runs.measurements[0].copy(), generator(seed, "benchmark", 0))
    with progress("filtering", count, "run") as bar:
        for number in range(count):
            z = runs.measurements[number].copy()
            rng = generator(seed, "benchmark", number)
            states = states_so_far()
            start = time.process_time()
            try:
                found = estimator.run(trial, z, rng)
            except BREAKDOWNS as error:
                causes.append(one_line(error))
                continue
            finally:
                seconds = time.process_time() - start
                bar.update()
            means, covs = _as_moments(found, runs.states[number].shape)
            if np.isfinite(means).all() and np.isfinite(covs).all():
                calls = states_so_far() - states
                figures.append([*_figures(means, covs, runs, number), seconds / trial.steps, calls / trial.steps])
            else:
                causes.append("its estimates are NaN or infinite")
    if not figures:
        raise InputError(f"the estimator failed on every run, first because {causes[0]}")
    return _summary(np.array(figures)) | _failures(len(causes), count) | {"truth_error": float(runs.errors.mean())}


def _as_moments(found: Any, shape: tuple[int, ...]) -> Moments:
    try:
        means, covs = found
        return np.reshape(means, shape), np.reshape(covs, (*shape, shape[1]))
    except (TypeError, ValueError):
        raise InputError(f"an estimator's run must return means {shape} and covariances {(*shape, shape[1])}") from None


def _figures(means: Array, covs: Array, runs: Runs, number: int) -> tuple[float, float, float]:
    misses = wrapped(means - runs.states[number], runs.periods, -runs.periods / 2)
    variances, directions = np.linalg.eigh(covs)
    with np.errstate(divide="ignore", over="ignore"):  # a filter that is certain and wrong has no finite ANEES
        normalised = np.einsum("ti,tij->tj", misses, directions) ** 2 / np.where(variances > 0, variances, 0.0)
    return np.square(misses).sum(axis=1).mean(), normalised.mean(), distances(means, runs, number).mean()


def _summary(figures: Array) -> Metrics:
    from scipy.special import stdtrit

    count, found = len(figures), Metrics()
    for name, values in zip(("rmse", "anees", "error", "step_time", "calls"), figures.T, strict=True):
        with np.errstate(all="ignore"):
            mean = float(values.mean())
            reach = float(stdtrit(count - 1, 0.975) * values.std(ddof=1) / count**0.5) if count > 1 else math.nan
        if name == "rmse":
            mean, reach = math.sqrt(mean), reach / (2 * math.sqrt(mean) or 1.0)
        found |= {name: mean, f"{name}_ci": reach}
    return found


def _failures(failed: int, count: int) -> Metrics:
    """The interval is the longer arm of Wilson's, in runs, which does not vanish when none fails."""
    centre = (failed + Z_95**2 / 2) / (count + Z_95**2)
    reach = Z_95 * math.sqrt(failed * (count - failed) / count + Z_95**2 / 4) / (count + Z_95**2)
    return {"failed_runs": float(failed), "failed_runs_ci": count * reach + abs(count * centre - failed)}
