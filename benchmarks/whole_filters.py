"""`auto` on fixed nodes, on systems that it was not trained on. The studies are those of `pointmass compare`."""

from pathlib import Path

import numpy as np

from benchmarks import equal_time
from benchmarks.equal_time import SIZES, Curves, curves_of
from benchmarks.timing import verdict
from pointmass.evaluation.studies.gains import BEHIND, fresh_systems, geometric_mean
from pointmass.evaluation.studies.runs import simulate_runs
from pointmass.evaluation.tables import Table
from pointmass.problems import systems
from pointmass.problems.random_systems import random_plane_system, random_plane_system_seen_twice, random_system

SEED, RULES = 5, ("midpoint", "switch", "auto")
# By dimension: the runs of a named system.
RUNS = {1: 30, 2: 6}
NAMED = {
    "growth": systems.growth,
    "growth, var w = 1": lambda: systems.growth(1.0),
    "two wells": systems.two_wells,
    "volatility": systems.volatility,
    "pendulum": systems.pendulum,
    "terrain": systems.terrain,
    "cave": systems.cave,
}
RANDOM = {
    "random, 1-D": (random_system, 1, 60),
    "random, 2-D": (random_plane_system, 2, 16),
    "random, 2-D, two sensors": (random_plane_system_seen_twice, 2, 8),
}
DRAWN = (*RANDOM, "growth", "pendulum", "cave")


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


def _errors(ndim: int, found: list[Curves]) -> np.ndarray:
    """(systems, sizes, rules)"""
    return np.array([[[curves[rule][nodes].error for rule in RULES] for nodes in SIZES[ndim]] for curves in found])


def _verdicts(name: str, errors: np.ndarray) -> str:
    midpoint, switch, auto = geometric_mean(errors, 1).T
    goals = (geometric_mean(midpoint / auto) >= 10, geometric_mean(switch / auto) >= 2, all(auto <= BEHIND * midpoint))
    return "{}: a gain of 10 over midpoint, {}; of 2 over `switch`, {}; none behind, {}.".format(
        name, *map(verdict, goals)
    )


def measured() -> dict[str, tuple[int, list[Curves]]]:
    """For each group of systems, its dimension and each system's curves."""
    groups = {}
    for name, make in NAMED.items():
        trial = make()
        ndim = trial.system.prior.grid.ndim
        groups[name] = (ndim, [curves_of(trial, simulate_runs(trial, RUNS[ndim], SEED, "benchmark"))])
    for name, (family, ndim, count) in RANDOM.items():
        groups[name] = (ndim, [curves_of(*drawn) for drawn in fresh_systems({name: family}, count, SEED, "benchmark")])
    return groups


def tables(pictures: Path) -> dict[str, Table]:
    groups = measured()
    equal_time.draw({name: groups[name][1] for name in DRAWN}, pictures / "filters-against-time.png")
    found = {name: _errors(*group) for name, group in groups.items()}
    together = {
        f"All in {ndim}-D": np.concatenate([found[name] for name in groups if groups[name][0] == ndim])
        for ndim in SIZES
    }
    rows = [_row(name, errors) for name, errors in (found | together).items()]
    verdicts = " ".join(_verdicts(name, errors) for name, errors in together.items())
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
    return {
        "whole-filters": Table("Whole filters on fixed nodes", header, rows, note, printed_note=verdicts),
        "equal-time": equal_time.table(groups),
    }
