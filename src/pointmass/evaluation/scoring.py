"""A saved model on fresh samples of the test stream."""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from pointmass._runtime.registry import describe
from pointmass.errors import InputError
from pointmass.evaluation.metrics import Metrics, Outcome, model_outcome, scores
from pointmass.evaluation.optional import optional
from pointmass.evaluation.outcome_figures import outcome_figures
from pointmass.evaluation.tables import Table, model_table
from pointmass.evaluation.transfer import family_scores, family_table, sizes_between
from pointmass.learned.loading import LOCAL_RULES
from pointmass.learned.model import Model
from pointmass.learned.selector import Selector
from pointmass.learned.setup import differences
from pointmass.problems.base import Problem
from pointmass.problems.cases import Family
from pointmass.problems.catalogue import HELD_OUT, TRAINED
from pointmass.problems.samples import generate


@dataclass(frozen=True)
class Report:
    metrics: Metrics
    table: Table
    figures: dict[str, Figure]
    data: tuple[str, str, dict[str, Any]]
    """The test data's name, hash and settings."""


def _hash(numbers: Any) -> str:
    return hashlib.sha256(np.ascontiguousarray(numbers).data).hexdigest()[:16]


def outcome_on(
    model: Model, problem: Problem, count: int, seed: int, beta: float, gate: bool = False, stream: str = "test"
) -> Outcome:
    """At the problem's point; a model of one point is scored there, since it leaves the others to midpoint."""
    selector = Selector(model)
    if problem.nodes != selector.nodes:
        raise InputError(f"the model takes N={selector.nodes} nodes, but problem.nodes is {problem.nodes}")
    if selector.point and problem.point not in (None, selector.point):
        raise InputError(f"the model acts only at point {selector.point}, but problem.point is {problem.point}")
    samples = generate(
        replace(problem, point=selector.point),
        list(selector.rules.values()),
        selector.features,
        count,
        seed,
        stream,
    )
    outcome = model_outcome(selector, samples, beta, gate)
    return outcome.at(problem.point) if problem.point and not selector.point else outcome


def score_selection(model: Model, problem: Problem, count: int, seed: int, beta: float, gate: bool) -> Report:
    outcome = outcome_on(model, problem, count, seed, beta, gate)
    metrics, point = scores(outcome), problem.point or model.settings["problem"]["point"]
    table = model_table(f"Test on {count:,} fresh samples, at {f'point {point}' if point else 'all points'}", metrics)
    if found := differences(model.settings["fingerprint"], problem.dynamics.at(1)):
        table = replace(table, note=f"{table.note}\nThis is not the model's own set-up: {'; '.join(found)}.")
    settings = {"problem": describe(problem), "samples": count, "seed": seed}
    figures = {}
    with optional("the test's plots"):
        figures = outcome_figures(outcome)
    return Report(metrics, table, figures, (problem.name, _hash(outcome.exact), settings))


def score_interpolation(
    model: Model, families: Mapping[str, Family] | None, nodes: Sequence[int], count: int, seed: int
) -> Report:
    metrics = family_scores(
        LOCAL_RULES[model.task](model), families or TRAINED | HELD_OUT, sizes_between(*nodes), count, seed
    )
    # The cases are not kept, but midpoint's errors on them identify them.
    plain = {key.partition("/")[0]: value for key, value in metrics.items() if "/midpoint/" in key}
    settings = {"families": list(plain), "nodes": list(nodes), "samples": count, "seed": seed}
    return Report(metrics, family_table(metrics), {}, ("families", _hash(list(plain.values())), settings))
