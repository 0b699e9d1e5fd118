"""`auto` on fixed nodes, on systems that it was not trained on. The studies are those of `pointmass compare`."""

import time

import numpy as np

from benchmarks.timing import duration, verdict
from pointmass import run_filter
from pointmass.evaluation.studies.gains import BEHIND, errors_on_families, geometric_mean, mean_error
from pointmass.evaluation.studies.runs import Runs, simulate_runs
from pointmass.evaluation.tables import Table
from pointmass.problems import systems
from pointmass.problems.random_systems import random_plane_system, random_system

SEED, RULES = 5, ("midpoint", "switch", "auto")
# By dimension: the nodes an axis, and the runs of a named system.
SIZES, RUNS = {1: (16, 30, 60), 2: (16, 25, 41)}, {1: 30, 2: 8}
NAMED = {
    "growth": systems.growth,
    "growth, var w = 1": lambda: systems.growth(1.0),
    "two wells": systems.two_wells,
    "volatility": systems.volatility,
    "pendulum": systems.pendulum,
    "terrain": systems.terrain,
}
RANDOM = {"random, 1-D": (random_system, 1, 60), "random, 2-D": (random_plane_system, 2, 12)}
MORE_NODES = 1.2


def _gains(errors: np.ndarray) -> list[str]:
    """From errors (systems, sizes, rules)."""
    midpoint, switch, auto = geometric_mean(errors, 1).T
    behind = f"{np.sum(auto > BEHIND * midpoint)} of {len(auto)}, at worst {np.min(midpoint / auto):.2f}"
    if len(auto) == 1:
        behind = "yes" if auto[0] > BEHIND * midpoint[0] else "no"
    return [f"{geometric_mean(midpoint / auto):.3g}", f"{geometric_mean(switch / auto):.3g}", behind]


def _row(name: str, errors: np.ndarray) -> list[str]:
    by_rule = geometric_mean(errors, 0).T
    return [name, *(" / ".join(f"{1e3 * error:.3g}" for error in own) for own in by_rule), *_gains(errors)]


def _step_times(trial: systems.Trial, runs: Runs, *entrants: tuple[str, int]) -> np.ndarray:
    """Processor time, with the entrants taking turns."""
    times = []
    for z in runs.measurements[:5]:
        for rule, nodes in entrants:
            start = time.process_time()
            run_filter(*trial.system, z, trial.inputs, rule, nodes=nodes, progress=False)
            times.append((time.process_time() - start) / trial.steps)
    return np.median(np.reshape(times, (-1, len(entrants))), axis=0)


def _at_equal_time(name: str, trial: systems.Trial, runs: Runs, nodes: int) -> list[str]:
    afforded, (own, rival) = nodes, _step_times(trial, runs, ("auto", nodes), ("midpoint", nodes))
    while True:
        more = round(MORE_NODES * afforded)
        if (times := _step_times(trial, runs, ("auto", nodes), ("midpoint", more)))[1] > times[0]:
            break
        afforded, (own, rival) = more, times
    auto, midpoint = mean_error(trial, runs, "auto", nodes), mean_error(trial, runs, "midpoint", afforded)
    winner = "`auto`" if midpoint > BEHIND * auto else "midpoint" if auto > BEHIND * midpoint else "level"
    cells = [f"{nodes}", duration(own), f"{1e3 * auto:.3g}", f"{afforded}", duration(rival), f"{1e3 * midpoint:.3g}"]
    return [name, *cells, winner]


def tables() -> dict[str, Table]:
    found, raced = {}, []
    for name, make in NAMED.items():
        ndim = (trial := make()).system.prior.grid.ndim
        runs = simulate_runs(trial, RUNS[ndim], SEED, "benchmark")
        found[name] = np.array([[[mean_error(trial, runs, rule, nodes) for rule in RULES] for nodes in SIZES[ndim]]])
        raced += [_at_equal_time(name, trial, runs, nodes) for nodes in SIZES[ndim][:2]]
    found["The six together"] = np.concatenate(list(found.values()))
    for name, (family, ndim, count) in RANDOM.items():
        found[name] = errors_on_families(RULES, {name: family}, SIZES[ndim], count, SEED, "benchmark")
    every = np.concatenate([found[name] for name in (*NAMED, *RANDOM)])
    midpoint, switch, auto = geometric_mean(every, 1).T
    goals = (geometric_mean(midpoint / auto) >= 5, geometric_mean(switch / auto) >= 1.5, all(auto <= BEHIND * midpoint))
    rows = [*(_row(name, errors) for name, errors in found.items()), ["All", "", "", "", *_gains(every)]]
    targets = "Targets: a gain of 5 over midpoint, {}; of 1.5 over `switch`, {}; no system behind, {}."
    header = [
        "System",
        "Midpoint",
        "`switch`",
        "`auto`",
        "Gain over midpoint",
        "Over `switch`",
        "Over 10% behind midpoint",
    ]
    note = "Errors are in 10⁻³ sd, at 16 / 30 / 60 nodes in 1-D and 16² / 25² / 41² in 2-D."
    columns = ["System", "`auto`: nodes", "time", "error", "Midpoint: nodes", "time", "error", "Nearer"]
    return {
        "whole-filters": Table(
            "Whole filters on fixed nodes", header, rows, note, printed_note=targets.format(*map(verdict, goals))
        ),
        "equal-time": Table("Midpoint with more nodes", columns, raced, "Processor time a step; errors in 10⁻³ sd."),
    }
