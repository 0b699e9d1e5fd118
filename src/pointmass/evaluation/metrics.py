"""Scores of rules and selection models, with 95% confidence intervals."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pointmass._runtime.compute import Array
from pointmass.learned.selector import Selector
from pointmass.problems.samples import Samples, is_hard

POPULATIONS = ("all", "hard")
DERIVED_METHODS = ("best", "selective", "compensated")
Z_95 = 1.96

Metrics = dict[str, float]


@dataclass(frozen=True)
class Outcome:
    """What every method did on M samples at J points."""

    rules: list[str]
    exact: Array
    hard: Array
    errors: dict[str, Array]
    choices: dict[str, Array]
    estimated: Array | None = None
    """A regressor's estimate of the first rule's error."""

    def at(self, point: int) -> "Outcome":
        """The outcome at one predictive point, counted from 1."""
        column = np.s_[:, point - 1 : point]
        return replace(
            self,
            exact=self.exact[column],
            hard=self.hard[column],
            errors={method: errors[column] for method, errors in self.errors.items()},
            choices={method: choices[column] for method, choices in self.choices.items()},
            estimated=None if self.estimated is None else self.estimated[column],
        )


def rule_outcome(samples: Samples, rules: Sequence[str], beta: float) -> Outcome:
    """Each rule alone, and the best selection."""
    best = np.abs(samples.errors).argmin(axis=-1)
    errors = {rule: samples.errors[..., index] for index, rule in enumerate(rules)}
    choices = {rule: np.broadcast_to(index, best.shape) for index, rule in enumerate(rules)}
    errors["best"], choices["best"] = _chosen(samples.errors, best), best
    return Outcome(list(rules), samples.exact, is_hard(samples.errors, beta), errors, choices)


def model_outcome(selector: Selector, samples: Samples, beta: float, gate: bool = False) -> Outcome:
    outcome = rule_outcome(samples, list(selector.rules), beta)
    choices, _, compensated, estimated = selector.choose(samples.features, samples.estimates, gate)
    outcome.errors["selective"], outcome.choices["selective"] = _chosen(samples.errors, choices), choices
    if not selector.compensates:
        return outcome
    outcome.errors["compensated"] = samples.exact - compensated
    return replace(outcome, estimated=estimated[..., 0])


def _chosen(errors: Array, choices: Array) -> Array:
    return np.take_along_axis(errors, choices[..., None], axis=-1)[..., 0]


def mean_and_interval(values: Array, members: Array) -> tuple[float, float]:
    """The mean over `members`, and its interval's half-width. The points of one sample are not independent."""
    sums, counts = np.where(members, values, 0).sum(axis=1, dtype=float), members.sum(axis=1)
    mean = sums.sum() / counts.sum()
    return float(mean), float(Z_95 * np.sqrt(np.square(sums - mean * counts).sum()) / counts.sum())


def population_scores(outcome: Outcome, members: Array) -> Metrics:
    """`<method>/<metric>`; a metric's `_ci` is the half-width of its interval."""
    scores: Metrics = {}
    best = outcome.choices["best"]
    # A relative error means nothing where the answer has underflowed.
    positive = members & (outcome.exact > 1e-30)
    for method, errors in outcome.errors.items():
        mean_square, interval = mean_and_interval(np.square(errors, dtype=float), members)
        rmse = mean_square**0.5
        found = {"rmse": (rmse, interval / (2 * rmse) if rmse else 0.0)}
        if positive.any():
            found["mare"] = mean_and_interval(np.abs(errors) / np.maximum(outcome.exact, 1e-30), positive)
        if method in outcome.choices:
            correct = outcome.choices[method] == best
            found["accuracy"] = mean_and_interval(correct, members)
            classes = [members & (best == index) for index in range(len(outcome.rules))]
            recalls = np.array([mean_and_interval(correct, chosen) for chosen in classes if chosen.any()])
            found["balanced_accuracy"] = (recalls[:, 0].mean(), np.linalg.norm(recalls[:, 1]) / len(recalls))
        for metric, (value, half_width) in found.items():
            scores |= {f"{method}/{metric}": float(value), f"{method}/{metric}_ci": float(half_width)}
    return scores


def scores(outcome: Outcome) -> Metrics:
    """`<population>/<method>/<metric>`. An empty population is left out."""
    populations = zip(POPULATIONS, (np.ones_like(outcome.hard), outcome.hard), strict=True)
    return {
        f"{population}/{key}": value
        for population, members in populations
        if members.any()
        for key, value in population_scores(outcome, members).items()
    }


def is_shared(key: str) -> bool:
    """Whether a figure is on the validation samples that all jobs of a problem share."""
    return key.startswith(tuple(f"val/{population}/" for population in POPULATIONS))


def prefixed(prefix: str, metrics: Metrics) -> Metrics:
    return {f"{prefix}/{key}": value for key, value in metrics.items()}
