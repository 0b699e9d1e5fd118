"""Three to six dimensions: the tracking problems beside particles, the budget of nodes, and random turned products."""

import os
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple
from unittest.mock import patch

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.timing import duration
from pointmass import Estimates, Filter, GridWarning, run_filter, smooth
from pointmass._runtime.progress import progress
from pointmass.evaluation.tables import Table
from references import products
from references.dense import Answer
from references.tracking_problems import Problem, problems

# Seeds 0 to 2 of the products and seed 1 of the tracking data served to design the engine.
REPORTED_SEED, DATA_SEED = 3, 2
PRODUCTS, PRODUCT_STEPS, LOOSE = 64, 12, 0.03
PARTICLES, MANY_PARTICLES = 100_000, 3_000_000
# For each problem, the tolerances that are timed, and the one that gives the answer. None stands for many particles.
TOLERANCES: dict[str, tuple[tuple[float, ...], float | None]] = {
    "robot": ((0.01, 1e-3), 1e-5),
    "terrain with a bias": ((LOOSE, 0.01), 3e-3),
    "radar": ((LOOSE, 1e-3), 1e-7),
    "terrain": ((LOOSE, 1e-3), 3e-4),
    "bearings only": ((LOOSE,), None),
    "turn of unknown rate": ((LOOSE,), 5e-3),
    "radar in space": ((LOOSE,), 3e-3),
}
BUDGETS = (4**4, 5**4, 7**4, 9**4, 15**4)


class Timed(NamedTuple):
    result: Any
    seconds: float
    warned: bool


@contextmanager
def threads(count: int) -> Iterator[None]:
    with threadpool_limits(1), patch.dict(os.environ, OMP_NUM_THREADS=str(count)):
        yield


def timed(work: Callable[[], Any], clock: Callable[[], float] = time.process_time) -> Timed:
    """The least of three runs, or one if that takes over a second."""
    times: list[float] = []
    with warnings.catch_warnings(record=True, action="always", category=GridWarning) as caught:
        while len(times) < 3 and sum(times) < 1:
            start = clock()
            result = work()
            times.append(clock() - start)
    return Timed(result, min(times), any(one.category is GridWarning for one in caught))


def ours(problem: Problem, verb: Callable[..., Estimates] = run_filter, **options: Any) -> Estimates:
    return verb(*problem.system(), **problem.data(DATA_SEED), progress=False, **options)


def answer_to(problem: Problem) -> Answer:
    if (tolerance := TOLERANCES[problem.name][1]) is None:
        return problem.bootstrap(problem.data(DATA_SEED)["measurements"], MANY_PARTICLES, seed=1)
    with warnings.catch_warnings(action="ignore", category=GridWarning):
        found = ours(problem, tolerance=tolerance)
    return Answer(found.means, found.covs, found.log_likelihood)


def _cell(seconds: float, error: float, warned: bool) -> str:
    return f"{duration(seconds)}, {error:.1g} sd{', warned' * warned}"


def tracking() -> Table:
    rows = []
    for name, (tolerances, _) in TOLERANCES.items():
        problem = problems()[name]
        smooth(*problem.system(), **problem._replace(steps=2).data(0), tolerance=LOOSE)  # compiles
        right, swarm = (
            answer_to(problem),
            timed(partial(problem.bootstrap, problem.data(DATA_SEED)["measurements"], PARTICLES)),
        )
        for tolerance in tolerances:
            own = timed(partial(ours, problem, tolerance=tolerance))
            both = timed(partial(ours, problem, smooth, tolerance=tolerance)) if own.seconds < 10 else None
            rows.append(
                [
                    f"{name.capitalize()}, {len(problem.mean)}-D",
                    f"{tolerance:g}",
                    f"{np.median(own.result.work.nodes):,.0f}",
                    *(
                        _cell(one.seconds / problem.steps, right.errors(one.result).max(), one.warned)
                        for one in (own, swarm)
                    ),
                    f"{both.seconds / own.seconds:.1f}×" if both else "",
                ]
            )
            print(" | ".join(rows[-1]), flush=True)
    header = [
        "Problem",
        "Tolerance",
        "Nodes",
        "A step, and the error",
        f"{PARTICLES:,} particles",
        "`smooth` over the filter",
    ]
    return Table("Tracking", header, rows, f"Seed {DATA_SEED}, one thread. The nodes are the median of the steps.")


def budgets() -> Table:
    problem, rows = problems()["terrain"], []
    right, z = answer_to(problem), problem.data(DATA_SEED)["measurements"]
    for budget in BUDGETS:
        online, steps = Filter(*problem.system(), max_nodes=budget, lookback=0), []
        with warnings.catch_warnings(action="ignore", category=GridWarning):
            for seen in z:
                start = time.process_time()
                steps.append((online.step(seen).mean, online.sd, time.process_time() - start))
        means, sds, seconds = map(np.array, zip(*steps, strict=True))
        error = np.abs([(means - right.means) / right.sds, sds / right.sds - 1]).max()
        rows.append(
            [
                f"{budget:,}",
                f"{error:.1g} sd",
                duration(np.median(seconds)),
                f"{seconds.max() / np.median(seconds):.1f}×",
            ]
        )
    header = ["`max_nodes`", "Error", "Median step", "Slowest step over it"]
    return Table(
        "A budget of nodes", header, rows, "A `Filter` on the 4-D terrain, with the default tolerance and `lookback=0`."
    )


def second_core() -> Table:
    rows = []
    for name, steps, tolerance in (("radar", 20, LOOSE), ("bearings only", 3, LOOSE), ("radar in space", 4, 1e-3)):
        work, times = partial(ours, problems()[name]._replace(steps=steps), tolerance=tolerance), []
        for count in (1, 2):
            with threads(count):
                times.append(timed(work, time.perf_counter))
        nodes = f"{np.median(times[0].result.work.nodes):,.0f}"
        rows.append(
            [
                f"{name.capitalize()}, {steps} steps at {tolerance:g}",
                nodes,
                f"{times[0].seconds / times[1].seconds:.2f}×",
            ]
        )
    return Table("A second core", ["Problem", "Nodes", "Faster with two threads"], rows)


def random_products() -> Table:
    found: dict[str, list[tuple[float, bool, float]]] = {"3-D": [], "4-D": []}
    with progress("turned products", PRODUCTS, "system") as bar:
        for index in range(PRODUCTS):
            trial = products.draw(REPORTED_SEED, index, PRODUCT_STEPS)
            with np.errstate(all="ignore"):
                rough, right = trial.answer(False, 0.6), trial.answer(False, 0.8)
            start = time.process_time()
            with warnings.catch_warnings(record=True, action="always", category=GridWarning) as caught:
                result = run_filter(*trial.system, trial.z, tolerance=LOOSE, progress=False)
            score = (
                right.errors(result).max(),
                any(one.category is GridWarning for one in caught),
                (time.process_time() - start) / PRODUCT_STEPS,
            )
            if judged := right.errors(rough).max() < LOOSE / 10:
                found[trial.name[:3]].append(score)
            print(
                f"{index}, {trial.name}: {_cell(score[2], *score[:2])}{'' if judged else ', not judged'}",
                flush=True,
            )
            bar.update()
    rows = []
    for name, scores in found.items():
        errors, warned, seconds = map(np.array, zip(*scores, strict=True))
        counts = [len(errors), np.sum(errors <= LOOSE), np.sum(warned)]
        rows.append(
            [
                name,
                *map(str, counts),
                f"{np.median(errors):.1g}",
                f"{errors[~warned].max():.1g}",
                f"{duration(np.median(seconds))}, {duration(seconds.max())}",
            ]
        )
    header = [
        "Systems",
        "Runs",
        "Within the tolerance",
        "Warned",
        "Median error",
        "Worst without a warning",
        "A step: median, slowest run",
    ]
    left_out = PRODUCTS - sum(map(len, found.values()))
    note = f"Seed {REPORTED_SEED}, {PRODUCT_STEPS} steps at a tolerance of {LOOSE}. "
    note += f"{left_out} are left out: two dense grids disagreed on them."
    return Table("Turned products", header, rows, note)


def tables() -> dict[str, Table]:
    with threads(1):
        found = {"tracking": tracking(), "budgets": budgets(), "products": random_products()}
    return found | {"second-core": second_core()}
