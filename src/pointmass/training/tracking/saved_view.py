"""Saved views for the MLflow UI, which shows no parameter or metric until they are chosen, and charts by alphabet."""

import json
from collections.abc import Mapping, Sequence
from typing import Any

from pointmass.evaluation.sweep_ranking import SHARED_MARE, SHARED_RMSE

TAG_PREFIX = "mlflow.sharedViewState."
VIEW = "pointmass"
VIEW_TAG = TAG_PREFIX + VIEW
STUDY_VIEW = "studies"
STUDY_VIEW_TAG = TAG_PREFIX + STUDY_VIEW
# A search's view has this name, followed by the id of its run.
SEARCH_VIEW = "search-"
# The experiment's tag that lists the parameters which its latest search varied.
SEARCHED_TAG = "pointmass.searched"
# The tag of an experiment in which `pointmass learn` has run.
LEARNS_TAG = "pointmass.learns"
SYSTEM_FIGURES = ("val/loss", "val/rmse", "val/free_run_rmse")
RULE_FIGURES = (SHARED_RMSE, SHARED_MARE)
USUALLY_SEARCHED = ("structure", "features", "optimizer.lr", "trainer.batch_size")

# In pixels. MLflow prints a small number with all 17 digits before its exponent, which must not be cut off.
NUMBER_WIDTH = 195
STRUCTURE_WIDTH = 240  # for four dense layers after two of filters
NAME_WIDTH = 200
STUDY_NAME_WIDTH = 290  # its name is all that tells a study from its siblings
WORD_WIDTH = 115
NESTING_WIDTH = 42

SECTION_COLUMNS = {"Learning curves": 2, "Errors": 2, "Search": 1}

Chart = dict[str, Any]


def _metric(key: str) -> str:
    return f"metrics.`{key}`"


def _curve(key: str) -> Chart:
    unsmoothed = {"lineSmoothness": 0, "useGlobalLineSmoothing": False}
    return {"type": "LINE", "metricKey": key, "xAxisKey": "step", "scaleType": "linear", **unsmoothed}


def _bars(key: str) -> Chart:
    return {"type": "BAR", "metricKey": key}


def _scatter(across: str, up: str) -> Chart:
    axes = {"xaxis": {"key": across, "type": "METRIC"}, "yaxis": {"key": up, "type": "METRIC"}}
    return {"type": "SCATTER", **axes}


def _parallel(parameters: Sequence[str], key: str) -> Chart:
    return {"type": "PARALLEL", "selectedParams": list(parameters), "selectedMetrics": [key], "showAllRuns": False}


def _section(chart: Chart) -> str:
    return {"LINE": "Learning curves", "PARALLEL": "Search"}.get(chart["type"], "Errors")


def _view(
    runs: str,
    columns: Mapping[str, int],
    ranked_by: str,
    charts: Sequence[Chart],
    group: str | None,
    lowest_first: bool,
) -> str:
    """A group's row shows the least of each column, so a grouped view has only columns in which less is better."""
    name_width = STUDY_NAME_WIDTH if group == "system" else NAME_WIDTH
    layout = {"attributes.`Run Name`": name_width, "runDateAndNestInfo": NESTING_WIDTH, **columns}
    sections = [
        {"uuid": name, "name": name, "display": True, "isReordered": True, "columns": SECTION_COLUMNS[name]}
        for name in dict.fromkeys(map(_section, charts))
    ]
    placed = [
        {"uuid": f"chart-{number}", "metricSectionId": _section(chart), "deleted": False, "isGenerated": False, **chart}
        for number, chart in enumerate(charts)
    ]
    grouping = {"aggregateFunction": "min", "groupByKeys": [{"mode": "tag", "groupByData": group}]}
    state = {
        "searchFilter": runs,
        "selectedColumns": list(columns),
        "columnOrder": list(layout),
        "columnWidths": layout,
        "orderByKey": _metric(ranked_by),
        "orderByAsc": lowest_first,
        "groupBy": grouping if group else None,
        "useGroupedValuesInCharts": False,
        "runsHiddenMode": "SHOW_ALL",
        "compareRunSections": sections,
        "compareRunCharts": placed,
        "isAccordionReordered": True,  # or MLflow sorts its own sections before ours
    }
    return json.dumps(state, separators=(",", ":"))


def _training_charts(searched: Sequence[str], objective: str, figures: Sequence[str]) -> list[Chart]:
    return [
        _curve("val/loss"),
        _curve("train/loss"),
        *map(_bars, figures[-2:]),
        _scatter("parameters", figures[0]),
        _parallel(searched, objective),
    ]


def training_view(tags: Mapping[str, str]) -> str:
    """Of the experiment with these tags. Parents and evaluations have no task, so they are left out."""
    learns = LEARNS_TAG in tags
    figures = SYSTEM_FIGURES if learns else RULE_FIGURES
    usual = [key for key in USUALLY_SEARCHED if not (learns and key == "features")]
    searched = json.loads(tags[SEARCHED_TAG]) if SEARCHED_TAG in tags else usual
    columns = {
        "params.`structure`": STRUCTURE_WIDTH,
        **{_metric(key): NUMBER_WIDTH for key in figures},
        **{f"params.`{name}`": WORD_WIDTH for name in (() if learns else ("features", "head"))},
        "tags.`outcome`": WORD_WIDTH,
    }
    charts = _training_charts(searched, figures[0], figures)
    return _view("params.task != 'study'", columns, figures[0], charts, "problem", True)


def search_view(
    parent_id: str, searched: Sequence[str], objective: str, lowest_first: bool, *, learns: bool = False
) -> str:
    figures = SYSTEM_FIGURES if learns else RULE_FIGURES
    columns = {
        "tags.`outcome`": WORD_WIDTH,
        "params.`structure`": STRUCTURE_WIDTH,
        **{_metric(key): NUMBER_WIDTH for key in (objective, *figures)},
        **{f"params.`{name}`": WORD_WIDTH for name in searched if name != "structure"},
    }
    *others, parallel = _training_charts(searched, objective, figures)
    trials = f"tags.`mlflow.parentRunId` = '{parent_id}'"
    return _view(trials, columns, objective, [parallel, *others], None, lowest_first)


def study_view() -> str:
    columns = {_metric(f"study/{name}"): NUMBER_WIDTH for name in ("error", "step_time", "rmse", "failed_runs")}
    charts = [
        _bars("study/error"),
        _bars("study/rmse"),
        _scatter("study/step_time", "study/error"),
        _scatter("size", "study/error"),
        _bars("study/anees"),
    ]
    return _view("params.task = 'study'", columns, "study/error", charts, "system", True)


def comparison_link(base: str, experiment_id: str, view: str = VIEW) -> str:
    query = f"viewStateShareKey={view}&workflowType=machine_learning"
    return f"{base.rstrip('/')}/#/experiments/{experiment_id}/runs?{query}"
