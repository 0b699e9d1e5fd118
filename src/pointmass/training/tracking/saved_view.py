"""A saved view for the MLflow UI, which shows no parameter or metric until its columns are chosen."""

import json

VIEW = "pointmass"
VIEW_TAG = f"mlflow.sharedViewState.{VIEW}"
RANKED_BY = "metrics.`val/selective/rmse`"
COLUMN_WIDTHS = {
    "params.`structure`": 210,
    "metrics.`parameters`": 105,
    RANKED_BY: 170,
    "metrics.`val/selective/mare`": 150,
    "metrics.`test/all/selective/rmse`": 170,
    "metrics.`test/all/selective/mare`": 170,
}
LAYOUT = {"attributes.`Run Name`": 360, "runDateAndNestInfo": 150, "duration": 90, **COLUMN_WIDTHS}
VIEW_STATE = json.dumps(
    {
        "selectedColumns": list(COLUMN_WIDTHS),
        "columnOrder": list(LAYOUT),
        "columnWidths": LAYOUT,
        "orderByKey": RANKED_BY,
        "orderByAsc": True,
    }
)


def comparison_link(base: str, experiment_id: str) -> str:
    query = f"viewStateShareKey={VIEW}&workflowType=machine_learning"
    return f"{base.rstrip('/')}/#/experiments/{experiment_id}/runs?{query}"
