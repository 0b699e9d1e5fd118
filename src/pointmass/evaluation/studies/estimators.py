"""The estimators of a study. A user's own is any class with the same `run`."""

import math
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from pointmass._fixed_nodes.stepping import as_shape
from pointmass._inputs.series import Series
from pointmass._numerics.circular import circular_moments
from pointmass._runtime.compute import Array
from pointmass._runtime.user_functions import count_states, is_users
from pointmass.errors import GridWarning, ImpossibleMeasurementError, require_integer, require_number
from pointmass.filtering import run_filter
from pointmass.learned.loading import as_filter_rule, is_model_uri, load_rule
from pointmass.problems.systems import Trial
from pointmass.rules import Rule
from pointmass.simulation import planned
from pointmass.simulation.states import draw_next, draw_prior

Moments = tuple[Array, Array]


class Estimator(Protocol):
    def run(self, trial: Trial, measurements: Array, rng: np.random.Generator) -> Moments:
        """The filtered means (T, d) and covariances (T, d, d) of one run."""


def _filtered(trial: Trial, measurements: Array, **options: Any) -> Moments:
    found = run_filter(*trial.system, measurements, trial.inputs, times=trial.times, progress=False, **options)
    return found.means, found.covs


def names_a_model(rule: object) -> bool:
    return isinstance(rule, str) and (is_model_uri(rule) or rule.endswith(".npz") or Path(rule, "model.npz").is_file())


class Fixed:
    """The point-mass filter on fixed nodes. `rule` is a name, a model's path or an MLflow URI."""

    def __init__(self, nodes: Any, rule: str | Rule = "auto") -> None:
        as_shape(nodes, int(np.size(nodes)))
        self.nodes, self.rule = nodes, load_rule(str(rule)) if names_a_model(rule) else as_filter_rule(rule)

    def run(self, trial: Trial, measurements: Array, rng: np.random.Generator) -> Moments:
        return _filtered(trial, measurements, rule=self.rule, nodes=self.nodes)


@dataclass(frozen=True)
class Controlled:
    """The filter that chooses its nodes."""

    tolerance: float = 1e-2

    def __post_init__(self) -> None:
        require_number("estimator.tolerance", self.tolerance, above=0)

    def run(self, trial: Trial, measurements: Array, rng: np.random.Generator) -> Moments:
        with warnings.catch_warnings(action="ignore", category=GridWarning):  # the study measures the error itself
            return _filtered(trial, measurements, tolerance=self.tolerance)


@dataclass(frozen=True)
class Particles:
    """The bootstrap filter. It resamples systematically once the effective share falls to `resample_below`."""

    particles: int = 1000
    resample_below: float = 0.5

    def __post_init__(self) -> None:
        require_integer("estimator.particles", self.particles, 2)
        require_number("estimator.resample_below", self.resample_below, above=0)

    def run(self, trial: Trial, measurements: Array, rng: np.random.Generator) -> Moments:
        (prior, dynamics, log_likelihood), count = trial.system, self.particles
        steps, found = planned(prior, dynamics, Series(measurements, trial.inputs, trial.times)), []
        states, logs = draw_prior(prior, steps.space, count, rng), np.zeros(count)
        for k in range(steps.end):
            step = steps[k]
            states = draw_next(step, steps.space, states, rng)
            logs = logs + np.ravel(log_likelihood(step.z, states, k))
            count_states(count * is_users(log_likelihood))
            if not (top := logs.max()) > -math.inf:
                raise ImpossibleMeasurementError(f"the measurement at step {k} is impossible for every particle")
            weights = np.exp(logs - top)
            weights /= weights.sum()
            found.append(_weighted_moments(states, weights, steps.space.periods))
            if 1 / (weights @ weights) <= self.resample_below * count:
                chosen = np.searchsorted(np.cumsum(weights), (rng.random() + np.arange(count)) / count)
                states, logs = states[np.minimum(chosen, count - 1)], np.zeros(count)
        means, covs = zip(*found, strict=True)
        return np.array(means), np.array(covs)


def _weighted_moments(states: Array, weights: Array, periods: Array) -> Moments:
    if periods.any():
        return circular_moments(states, weights, periods)
    offsets = states - (mean := weights @ states)
    return mean, (offsets.T * weights) @ offsets
