"""A saved view for the MLflow UI, which shows no parameter or metric until its columns are chosen."""

import json

VIEW = "pointmass"
VIEW_TAG = f"mlflow.sharedViewState.{VIEW}"
RANKED_BY = "metrics.`val/all/selective/rmse`"
COLUMN_WIDTHS = {
    "params.`structure`": 170,
    RANKED_BY: 165,
    "metrics.`val/all/selective/mare`": 165,
    "metrics.`val/all/gain`": 110,
}
LAYOUT = {"attributes.`Run Name`": 330, **COLUMN_WIDTHS, "runDateAndNestInfo": 130, "duration": 90}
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


def comparison_link(base: str, experiment_id: str) -> str:
    query = f"viewStateShareKey={VIEW}&workflowType=machine_learning"
    return f"{base.rstrip('/')}/#/experiments/{experiment_id}/runs?{query}"
