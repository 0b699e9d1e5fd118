"""The table and the plot of several studies."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from pointmass._storage.pictures import new_figure, plain
from pointmass.evaluation.metrics import Metrics
from pointmass.evaluation.studies.equal_time import Point, break_even
from pointmass.evaluation.tables import Table

COLUMNS = {"Error, sd": ("error", 1), "RMSE": ("rmse", 1), "ANEES": ("anees", 1), "ms a step": ("step_time", 1e3)}
# Smaller errors are rounding, and would stretch a logarithmic axis for nothing.
LEAST_SHOWN = 1e-8
# The rules on fixed nodes against which a table gives the break-even cost of a call.
RIVALS = ("midpoint", "switch")


class Study(NamedTuple):
    system: str
    estimator: str
    """Without its size. Studies with the same one make a curve."""
    nodes: Any
    particles: int | None
    metrics: Metrics

    @property
    def size(self) -> str:
        return "×".join(map(str, np.ravel(self.nodes or self.particles or [])))


def _cell(metrics: Metrics, name: str, scale: float) -> str:
    value, reach = metrics[f"study/{name}"] * scale, metrics.get(f"study/{name}_ci")
    return f"{value:.3g}" if reach is None else f"{value:.3g} ± {float(f'{reach * scale:.2g}'):g}"


def study_table(title: str, studies: Sequence[Study]) -> Table:
    systems = list(dict.fromkeys(study.system for study in studies))
    rivals = [rival for rival in RIVALS if any(_break_even(study, rival, studies) for study in studies)]
    rows = [
        [
            study.system,
            study.estimator,
            study.size,
            *(_cell(study.metrics, *column) for column in COLUMNS.values()),
            f"{study.metrics['study/calls']:,.0f}" if "study/calls" in study.metrics else "",
            *(_break_even(study, rival, studies) for rival in rivals),
            f"{study.metrics['study/failed_runs']:.0f}",
        ]
        for study in sorted(studies, key=lambda study: (systems.index(study.system), study.metrics["study/error"]))
    ]
    doubt = max(study.metrics["study/truth_error"] for study in studies)
    note = (
        "Error is the mean distance from the true posterior mean, which is itself known to within "
        f"{doubt:.0e} sd. ± is a 95% interval over the runs. Failed runs are left out of the other columns."
    )
    note += " Calls are the states a step at which f or h is evaluated."
    if rivals:
        note += (
            " Beats: it is quicker than that rule at equal error if a call of your functions takes this many µs more."
            " 0 means that it already is; < marks an upper bound, and ? that the rule's sizes do not tell."
        )
    header = ["System", "Estimator", "Size", *COLUMNS, "Calls", *(f"Beats {rival}" for rival in rivals), "Failed runs"]
    return Table(title, header, rows, note, label_columns=2)


def _break_even(study: Study, rule: str, studies: Sequence[Study]) -> str:
    """Blank unless the same system was studied with that `rule` at several sizes."""
    counted = [other for other in studies if other.system == study.system and other.metrics.get("study/calls")]
    rival = [_point(other) for other in counted if other.estimator == f"fixed {rule}"]
    if len(rival) < 2 or study not in counted or study.estimator == f"fixed {rule}":
        return ""
    point = _point(study)
    cost = break_even(point, rival)
    is_bound = all(size.error > point.error for size in rival)
    if cost == math.inf:
        return "?" if is_bound else "never"
    if all(size.error < point.error for size in rival):  # fewer nodes than were tried may be as near
        return "?"
    return f"{'< ' * (is_bound and cost > 0)}{float(f'{1e6 * cost:.2g}'):g}"


def _point(study: Study) -> Point:
    return Point(*(study.metrics[f"study/{name}"] for name in ("step_time", "calls", "error")))


def study_figure(studies: Sequence[Study]) -> Figure:
    """A row for each system: error against nodes, and against time."""
    systems, estimators = (list(dict.fromkeys(names)) for names in zip(*(study[:2] for study in studies), strict=True))
    figure, panels = new_figure(len(systems), 2, size=(5.2, 3.6), sharey="row")
    for system, by_nodes, by_time in zip(systems, panels[::2], panels[1::2], strict=True):
        for number, estimator in enumerate(estimators):
            if curve := [study for study in studies if study[:2] == (system, estimator)]:
                curve.sort(key=lambda study: np.prod(study.nodes or study.particles or 0))
                _draw(curve, by_nodes, by_time, {"color": f"C{number % 10}", "marker": "osD^v"[number % 5]})
        counts = sorted({_nodes_an_axis(study) for study in studies if study.system == system and study.nodes})
        for panel, label in ((by_nodes, "nodes an axis"), (by_time, "ms a step (labels: nodes or particles)")):
            panel.set(xscale="log", yscale="log", xlabel=label, title=plain(system))
            panel.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
            panel.xaxis.set_major_formatter("{x:g}")
            panel.xaxis.set_minor_formatter(NullFormatter())
            panel.margins(0.1)
        raised = any(study.metrics.get("study/error", 1.0) < LEAST_SHOWN for study in studies if study.system == system)
        by_nodes.set(
            ylabel="error of the mean, in sd" + f"\n(drawn as at least {LEAST_SHOWN:g})" * raised, xticks=counts
        )
    lines = {
        label: line for panel in panels[1::2] for line, label in zip(*panel.get_legend_handles_labels(), strict=True)
    }
    figure.legend(lines.values(), lines, loc="outside lower center", ncols=min(len(lines), 3), frameon=False)
    return figure


def _nodes_an_axis(study: Study) -> int:
    return round(np.exp(np.mean(np.log(study.nodes))))


def _draw(curve: Sequence[Study], by_nodes: Any, by_time: Any, style: dict[str, str]) -> None:
    errors, reaches, times = (
        np.array([study.metrics.get(f"study/{name}", 0.0) for study in curve])
        for name in ("error", "error_ci", "step_time")
    )
    errors = np.maximum(errors, LEAST_SHOWN)
    # An interval that reaches zero has no end on this scale.
    bars = {"yerr": [np.minimum(reaches, 0.9 * errors), reaches], "markersize": 4, "linewidth": 1, **style}
    by_time.errorbar(1e3 * times, errors, label=plain(curve[0].estimator), **bars)
    for study, place in zip(curve, zip(1e3 * times, errors, strict=True), strict=True):
        by_time.annotate(study.size, place, xytext=(4, 2), textcoords="offset points", fontsize=8, color=style["color"])
    if curve[0].nodes:
        by_nodes.errorbar([_nodes_an_axis(study) for study in curve], errors, **bars)
        return
    for error in errors:
        by_nodes.axhline(error, color=style["color"], linestyle=":", linewidth=1)
