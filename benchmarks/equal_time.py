"""Error against time: `auto` beside midpoint and `switch` with as many nodes as they can run in its time."""

import math
import time
from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.ticker import LogLocator, NullFormatter

from benchmarks.timing import duration, verdict
from pointmass import InputError
from pointmass._runtime.user_functions import states_so_far
from pointmass._storage.pictures import new_figure, save_figure
from pointmass.evaluation.studies.equal_time import Point, break_even, error_in_time
from pointmass.evaluation.studies.estimators import Controlled, Fixed, Particles
from pointmass.evaluation.studies.gains import BEHIND, FAILED_ERROR, LEAST_ERROR, geometric_mean
from pointmass.evaluation.studies.runs import Runs
from pointmass.evaluation.studies.scores import distances
from pointmass.evaluation.tables import Table
from pointmass.problems.streams import generator
from pointmass.problems.systems import Trial

Curves = dict[str, dict[float, Point]]
"""For each estimator, its points by size."""

# By dimension, the nodes an axis of `auto` that are compared; the further ones of the others; and the particles.
SIZES = {1: (16, 30, 60), 2: (16, 25, 41)}
MORE_FOR_SWITCH = {1: (22, 42, 85, 120), 2: (30, 56)}
MORE_FOR_MIDPOINT = {1: (22, 42, 85, 120, 170, 240, 340), 2: (30, 35, 48, 56, 72, 96)}
PARTICLES, TOLERANCES = (300, 3000, 30_000), (0.1, 0.01)
RIVALS = ("midpoint", "switch")
# Midpoint does not resolve a system if on this many nodes an axis it is this far off, in sd.
USUAL_NODES, UNRESOLVED = 30, 0.01


def curves_of(trial: Trial, runs: Runs) -> Curves:
    """The estimators take turns on each run, and a time is the median over the runs."""
    ndim = trial.system.prior.grid.ndim
    sizes = {"midpoint": MORE_FOR_MIDPOINT[ndim], "switch": MORE_FOR_SWITCH[ndim], "auto": ()}
    entrants: dict[tuple[str, float], Any] = {
        (rule, nodes): Fixed(nodes, rule) for rule, more in sizes.items() for nodes in sorted((*SIZES[ndim], *more))
    }
    entrants |= {("particles", count): Particles(count) for count in PARTICLES}
    entrants |= {("to a tolerance", tolerance): Controlled(tolerance) for tolerance in TOLERANCES}
    found = defaultdict(list)
    for number, z in enumerate(runs.measurements):
        for key, estimator in entrants.items():
            rng = generator(0, "benchmark", number)
            states = states_so_far()
            start = time.process_time()
            try:
                means = estimator.run(trial, z, rng)[0]
            except InputError:
                found[key].append((math.nan, math.nan, FAILED_ERROR))
                continue
            seconds = time.process_time() - start
            calls = states_so_far() - states
            found[key].append((seconds / trial.steps, calls / trial.steps, distances(means, runs, number).mean()))
    curves: Curves = defaultdict(dict)
    for (name, size), rows in found.items():
        seconds, calls, errors = np.array(rows).T
        costs = (math.nan, math.nan) if np.isnan(seconds).all() else (np.nanmedian(seconds), np.nanmedian(calls))
        curves[name][size] = Point(*costs, max(errors.mean(), LEAST_ERROR))
    return curves


def _finished(curve: dict[float, Point]) -> list[Point]:
    """Without the sizes at which every run broke down, and so has no time."""
    return [point for point in curve.values() if not math.isnan(point.seconds)]


def _cost(seconds: float) -> str:
    return "never" if seconds == math.inf else duration(seconds) if seconds else "0"


def _row(name: str, systems: list[Curves], nodes: int) -> list[str]:
    gains = np.zeros((len(systems), len(RIVALS)))
    costs = np.full(gains.shape, math.inf)
    for row, curves in enumerate(systems):
        point = curves["auto"][nodes]
        for column, rival in enumerate(_finished(curves[rival]) for rival in RIVALS):
            broke_down = math.isnan(point.seconds)
            gains[row, column] = (rival[0].error if broke_down else error_in_time(rival, point.seconds)) / point.error
            costs[row, column] = math.inf if broke_down else break_even(point, rival)
    wins = int((gains > BEHIND).all(axis=1).sum())
    return [
        name,
        str(nodes),
        duration(np.nanmedian([curves["auto"][nodes].seconds for curves in systems])),
        *(f"{gain:.2f}" for gain in geometric_mean(gains, 0)),
        f"{wins} of {len(systems)}",
        f"{int((gains < 1 / BEHIND).any(axis=1).sum())}",
        *(_cost(cost) for cost in np.quantile(costs, 0.5, axis=0, method="higher")),
        verdict(2 * wins >= len(systems)),
    ]


def table(groups: dict[str, tuple[int, list[Curves]]]) -> Table:
    """Of the systems in each group, which comes with its dimension, that midpoint does not resolve."""
    rows = []
    for name, (ndim, systems) in groups.items():
        if unresolved := [curves for curves in systems if curves["midpoint"][USUAL_NODES].error > UNRESOLVED]:
            sizes = SIZES[ndim] if len(systems) > 1 else SIZES[ndim][:2]
            rows += [_row(name, unresolved, nodes) for nodes in sizes]
    header = ["Systems", "`auto`: nodes", "time", "Gain over midpoint", "Over `switch`", "Nearer than both"]
    header += ["Behind either", "Break-even: midpoint", "`switch`", "Verdict"]
    note = "Gains are geometric means, and times and break-even costs are medians. Nearer and behind mean by over 10%."
    return Table("At equal time", header, rows, note, printed_columns=("Verdict",))


def draw(groups: dict[str, list[Curves]], path: Path) -> None:
    """A panel for each group, with the geometric means over its systems."""
    figure, panels = new_figure(-(-len(groups) // 2), 2, size=(5.2, 3.6))
    for panel, (title, systems) in zip(panels, groups.items(), strict=False):
        for name, marker in zip(systems[0], "osD^v", strict=True):
            points = np.array([list(curves[name].values()) for curves in systems])
            times = 1e3 * np.exp(np.nanmean(np.log(points[..., 0]), axis=0))
            errors = geometric_mean(points[..., 2], 0)
            (line,) = panel.loglog(times, errors, marker=marker, markersize=4, linewidth=1, label=name)
            labelled = math.inf
            for size, place in zip(systems[0][name], zip(times, errors, strict=True), strict=True):
                if place[1] < labelled / BEHIND:  # on a level stretch the labels would run together
                    style = {"xytext": (4, 2), "textcoords": "offset points", "fontsize": 7, "color": line.get_color()}
                    panel.annotate(f"{size:g}", place, **style)
                    labelled = place[1]
        panel.set(title=title, xlabel="ms a step (labels: nodes, particles or tolerance)", ylabel="error, in sd")
        panel.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        panel.xaxis.set_major_formatter("{x:g}")
        panel.xaxis.set_minor_formatter(NullFormatter())
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=5, frameon=False)
    save_figure(figure, path)
