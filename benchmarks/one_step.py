"""One 1-D prediction, beside the three lines of NumPy in a textbook."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.timing import duration, race, verdict
from pointmass import load_rule, predict
from pointmass.learned.model import Model
from pointmass.learned.selector import Selector
from pointmass.problems.base import nodes_of
from pointmass.problems.batched import feature_grids, rule_estimates
from pointmass.problems.gaussian_sum import GaussianSum
from pointmass.problems.streams import generator
from references.plain import normal, textbook_midpoint

PROBLEM = GaussianSum(point=None)
CASES = 100


def _race_steps(problem: GaussianSum, *rules: object) -> list[float]:
    """The mean time over random priors of the paper's problem: the textbook's, then each rule's."""
    batch = problem.draw(generator(0, "benchmark"), CASES)
    cases, dynamics = [batch.sample(row) for row in range(CASES)], problem.dynamics
    arrays = [(prior.grid.axes[0], prior.values, target.axes[0]) for prior, target in cases]
    entrants = [
        lambda rule=rule: [predict(prior, dynamics, rule, target).values for prior, target in cases] for rule in rules
    ]
    return [
        time / CASES
        for time in race(lambda: [textbook_midpoint(*case, 1.0, 2.0) for case in arrays], *entrants, seconds=2)
    ]


def named_rules() -> Iterator[list[str]]:
    for nodes in (30, 60, 200):
        textbook, *times = _race_steps(replace(PROBLEM, nodes=nodes, shift=0.2, stretch=0.1), "midpoint", "auto")
        for rule, time, limit in zip(("midpoint", "auto"), times, (1, 3), strict=True):
            yield [
                f"`predict`, {rule}, N={nodes}",
                duration(time),
                f"NumPy midpoint: {duration(textbook)}",
                f"{time / textbook:.2f}× the time",
                f"{limit}×",
                verdict(time <= limit * textbook),
            ]


def learned_selection(model: Path) -> Iterator[list[str]]:
    selector, count = Selector(Model.load(model)), 2000
    batch = PROBLEM.draw(generator(0, "benchmark"), count)
    x, y = nodes_of(batch.source, 30), nodes_of(batch.target, 30)

    def textbook_batch() -> np.ndarray:
        return np.einsum("bji,bi->bj", normal(y[..., None] - x[:, None], 2.0), batch.values) * batch.source[:, 1:]

    def learned_batch() -> object:
        features = selector.features(batch.values, feature_grids(PROBLEM, batch))
        return selector.choose(features, rule_estimates(PROBLEM, batch, list(selector.rules.values())))

    with threadpool_limits(1):
        results = {
            "one `predict`": _race_steps(PROBLEM, load_rule(model)),
            "in a batch": [time / count for time in race(textbook_batch, learned_batch)],
        }
    for how, (textbook, ours) in results.items():
        yield [
            f"Tuned selection at 30 points, {how}",
            duration(ours),
            f"NumPy midpoint: {duration(textbook)}",
            f"{ours / textbook:.2f}× the time",
            "2×",
            verdict(ours <= 2 * textbook),
        ]
