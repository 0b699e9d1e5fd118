"""A rule's gain over midpoint and `switch` in whole filters, on many systems and at several numbers of nodes."""

import hashlib
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from pointmass._runtime.compute import Array
from pointmass._runtime.progress import progress
from pointmass.errors import InputError
from pointmass.evaluation.metrics import Metrics
from pointmass.evaluation.scoring import Report
from pointmass.evaluation.studies.runs import Runs, simulate_runs
from pointmass.evaluation.studies.scores import distances
from pointmass.evaluation.tables import Table
from pointmass.filtering import run_filter
from pointmass.problems.random_systems import nodes_within
from pointmass.problems.streams import generator
from pointmass.problems.systems import Trial
from pointmass.rules import Rule

# In sd: a smaller error counts as this one, and a run that breaks down as this one.
LEAST_ERROR, FAILED_ERROR = 1e-3, 3.0
# A rule is behind on a system if its error is this many times midpoint's.
BEHIND = 1.1
RUNS, STEPS = 3, 25
# Sets these systems apart from those whose posteriors are a job's validation rows.
WHOLE_FILTERS = 1

Families = Mapping[str, Callable[[np.random.Generator], Any]]


def mean_error(trial: Trial, runs: Runs, rule: str | Rule, nodes: int) -> float:
    errors = []
    for number, z in enumerate(runs.measurements):
        try:
            found = run_filter(*trial.system, z, trial.inputs, rule, nodes=nodes, times=trial.times, progress=False)
            errors.append(distances(found.means, runs, number).mean())
        except InputError:
            errors.append(FAILED_ERROR)
    return max(float(np.mean(errors)), LEAST_ERROR)


def fresh_systems(families: Families, count: int, seed: int, stream: str) -> Iterator[tuple[Trial, Runs]]:
    """`count` systems from the families in turn, each with its runs."""
    makers = list(families.values())
    with progress("whole filters", count, "system") as bar:
        for number in range(count):
            system = makers[number % len(makers)](generator(seed, stream, WHOLE_FILTERS, number))
            trial = Trial(system, STEPS, tolerance=LEAST_ERROR)
            yield trial, simulate_runs(trial, RUNS, seed, stream, WHOLE_FILTERS, number)
            bar.update()


def errors_on_families(
    rules: Sequence[str | Rule], families: Families, sizes: Sequence[int], count: int, seed: int, stream: str
) -> Array:
    """(systems, sizes, rules), for `fresh_systems`."""
    found = []
    for trial, runs in fresh_systems(families, count, seed, stream):
        afforded = [nodes_within(nodes, trial.system.prior.grid.ndim) for nodes in sizes]
        found.append([[mean_error(trial, runs, rule, nodes) for rule in rules] for nodes in afforded])
    return np.array(found)


def geometric_mean(values: Array, axis: int | None = None) -> Any:
    return np.exp(np.log(values).mean(axis=axis))


def _affordable(families: Families) -> Families:
    """Those of the fewest dimensions. The true posteriors of one rough 2-D system can take as long as the training."""
    dimensions = {name: draw(np.random.default_rng(0)).prior.grid.ndim for name, draw in families.items()}
    return {name: draw for name, draw in families.items() if dimensions[name] == min(dimensions.values())}


def scores_on_families(
    rule: Rule, families: Families, nodes: Sequence[int], count: int, seed: int, stream: str
) -> Metrics:
    """At both ends of the range `nodes` and between them. An `error` is a geometric mean over systems and sizes."""
    families = _affordable(families)
    sizes = sorted({nodes[0], round(math.sqrt(nodes[0] * nodes[1])), nodes[1]})
    errors, found = (
        errors_on_families(["midpoint", "switch", rule], families, sizes, count, seed, stream),
        dict[str, Any](),
    )
    for method, own in zip(("midpoint", "switch", "selective"), np.moveaxis(errors, 2, 0), strict=True):
        found |= {f"all/{method}/error": geometric_mean(own), f"all/{method}/rmse": np.sqrt(np.mean(own**2))}
    midpoint, switch, own = geometric_mean(errors, 1).T
    found |= {"all/gain": geometric_mean(midpoint / own), "all/gain_over_switch": geometric_mean(switch / own)}
    found["all/behind_midpoint"] = np.mean(own > BEHIND * midpoint)
    return {key: float(value) for key, value in found.items()}


def score_on_families(rule: Rule, families: Families, nodes: Sequence[int], count: int, seed: int) -> Report:
    metrics = scores_on_families(rule, families, nodes, count, seed, "test")
    errors = {method: metrics[f"all/{method}/error"] for method in ("midpoint", "switch", "selective")}
    rows = [
        ["this model" if method == "selective" else method, f"{error:.2g}", f"{errors['midpoint'] / error:.2f}"]
        for method, error in errors.items()
    ]
    note = (
        f"Geometric means over systems and sizes; errors under {LEAST_ERROR:g} sd count as that. The model is over "
        f"{BEHIND - 1:.0%} behind midpoint on {metrics['all/behind_midpoint']:.0%} of the systems."
    )
    title = f"Whole filters on {count} fresh systems, with {nodes[0]} to {nodes[1]} nodes"
    settings = {"families": list(families), "nodes": list(nodes), "samples": count, "seed": seed}
    # The runs are not kept, but midpoint's error on them identifies them.
    digest = hashlib.sha256(repr(errors["midpoint"]).encode()).hexdigest()[:16]
    table = Table(title, ["Rule", "Error of the mean, in sd", "Gain over midpoint"], rows, note)
    return Report(metrics, table, {}, ("systems", digest, settings))
