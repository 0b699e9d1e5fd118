"""A run's few main figures, under names that MLflow sorts before its many others."""

from pointmass.evaluation.metrics import Metrics
from pointmass.evaluation.sweep_ranking import SHARED_MARE, SHARED_RMSE

SECTION = "at_a_glance"
SIGNIFICANT_DIGITS = 4
HEADLINES = {
    SHARED_RMSE: "rmse",
    SHARED_MARE: "mare",
    "val/all/gain": "gain",
    "parameters": "size",
    "test/all/selective/rmse": "test_rmse",
    "test/all/selective/mare": "test_mare",
    "evaluate/all/selective/rmse": "test_rmse",
    "evaluate/all/selective/mare": "test_mare",
    "study/error": "error",
    "study/rmse": "rmse",
    "study/step_time": "step_time",
}


def headlines(metrics: Metrics) -> Metrics:
    return {f"{SECTION}/{name}": _rounded(metrics[key]) for key, name in HEADLINES.items() if key in metrics}


def _rounded(value: float) -> float:
    return value if isinstance(value, int) else float(f"{value:.{SIGNIFICANT_DIGITS}g}")
