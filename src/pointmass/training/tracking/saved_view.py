"""Saved views for the MLflow UI, which shows no parameter or metric until its columns are chosen."""

import json

VIEW = "pointmass"
VIEW_TAG = f"mlflow.sharedViewState.{VIEW}"
RANKED_BY = "metrics.`val/all/selective/rmse`"
# In a 1,400-pixel window, MLflow's side panels leave 715 for the columns up to MARE.
COLUMN_WIDTHS = {
    "params.`structure`": 125,
    RANKED_BY: 150,
    "metrics.`val/all/selective/mare`": 150,
    "metrics.`val/all/gain`": 110,
}
LAYOUT = {"attributes.`Run Name`": 244, "runDateAndNestInfo": 42, **COLUMN_WIDTHS, "duration": 90}
VIEW_STATE = json.dumps(
    {
        "selectedColumns": list(COLUMN_WIDTHS),
        "columnOrder": list(LAYOUT),
        "columnWidths": LAYOUT,
        "orderByKey": RANKED_BY,
        "orderByAsc": True,
        "groupBy": {"aggregateFunction": "min", "groupByKeys": [{"mode": "tag", "groupByData": "problem"}]},
    }
)
STUDY_VIEW = "studies"
STUDY_VIEW_TAG = f"mlflow.sharedViewState.{STUDY_VIEW}"
STUDY_WIDTHS = {f"metrics.`study/{name}`": 125 for name in ("error", "step_time", "rmse", "anees", "failed_runs")}
STUDY_LAYOUT = {"attributes.`Run Name`": 244, "runDateAndNestInfo": 42, **STUDY_WIDTHS, "duration": 90}
STUDY_VIEW_STATE = json.dumps(
    {
        "selectedColumns": list(STUDY_WIDTHS),
        "columnOrder": list(STUDY_LAYOUT),
        "columnWidths": STUDY_LAYOUT,
        "orderByKey": "metrics.`study/error`",
        "orderByAsc": True,
        "groupBy": {"aggregateFunction": "min", "groupByKeys": [{"mode": "tag", "groupByData": "system"}]},
    }
)


def comparison_link(base: str, experiment_id: str, view: str = VIEW) -> str:
    query = f"viewStateShareKey={view}&workflowType=machine_learning"
    return f"{base.rstrip('/')}/#/experiments/{experiment_id}/runs?{query}"
