"""The time that a selection network takes, beside the time of the rule that it selects."""

import time
from collections.abc import Callable, Mapping
from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits

from pointmass.evaluation.metrics import Z_95
from pointmass.evaluation.tables import Table
from pointmass.learned.model import Model
from pointmass.learned.selector import Selector
from pointmass.problems.base import PROBLEMS
from pointmass.problems.batched import feature_grids, rule_estimates
from pointmass.problems.streams import generator
from pointmass.rules.midpoint import Midpoint

SAMPLES, REPEATS = 2000, 15


def _microseconds(work: Callable[[], object]) -> tuple[float, str]:
    work()
    times = []
    for _ in range(REPEATS):
        start = time.perf_counter()
        work()
        times.append(1e6 * (time.perf_counter() - start) / SAMPLES)
    return float(np.mean(times)), f"{np.mean(times):.2f} ± {Z_95 * np.std(times, ddof=1) / REPEATS**0.5:.2f}"


def _row(name: str, model: Model) -> tuple[list[str], float]:
    selector = Selector(model)
    problem = PROBLEMS.build(**selector.problem)
    batch = problem.draw(generator(0, "benchmark"), SAMPLES)
    grids = feature_grids(problem, batch)
    rule, rule_text = _microseconds(partial(rule_estimates, problem, batch, [Midpoint()]))
    network, network_text = _microseconds(lambda: model.network(selector.features(batch.values, grids)))
    return [
        name,
        str(len(problem.indices)),
        f"{model.network.parameter_count:,}",
        rule_text,
        network_text,
        f"{network / rule:.1f}×",
    ], network / rule


def cost_table(models: Mapping[str, Model]) -> tuple[Table, dict[str, float]]:
    """With each model's time over the rule's."""
    with threadpool_limits(1):
        rows, ratios = zip(*(_row(name, model) for name, model in models.items()), strict=True)
    header = ["Model", "Points", "Parameters", "Midpoint µs", "Features and network µs", "Ratio"]
    note = (
        f"Time for one density, in batches of {SAMPLES:,} on one thread; it is the same in both populations. "
        "± is a 95% confidence interval. Midpoint here is compiled and needs no exponential for each node."
    )
    return Table(
        "Cost of the network beside the rule",
        header,
        [*rows, ["published", "1", "19,650", "", "", "about 1×"]],
        note,
    ), dict(zip(models, ratios, strict=True))
