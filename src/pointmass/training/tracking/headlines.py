"""A run's few main figures, under names that MLflow sorts before its many others."""

from pointmass.evaluation.metrics import Metrics
from pointmass.evaluation.sweep_ranking import SHARED_MARE, SHARED_RMSE

SECTION = "at_a_glance"
SIGNIFICANT_DIGITS = 4
# Each with its factor. MLflow labels a bar with two decimals, so errors have the units of our tables.
HEADLINES = {
    SHARED_RMSE: ("rmse_x1000", 1000),
    SHARED_MARE: ("mare_percent", 100),
    "val/all/gain": ("gain", 1),
    "parameters": ("size", 1),
    "test/all/selective/rmse": ("test_rmse_x1000", 1000),
    "test/all/selective/mare": ("test_mare_percent", 100),
    "evaluate/all/selective/rmse": ("test_rmse_x1000", 1000),
    "evaluate/all/selective/mare": ("test_mare_percent", 100),
    "val/log_likelihood": ("log_likelihood", 1),
    "val/rmse": ("rmse", 1),
    "val/free_run_rmse": ("free_run_rmse", 1),
    "test/log_likelihood": ("test_log_likelihood", 1),
    "test/free_run_rmse": ("test_free_run_rmse", 1),
    "study/error": ("error", 1),
    "study/rmse": ("rmse", 1),
    "study/step_time": ("step_ms", 1000),
}


def headlines(metrics: Metrics) -> Metrics:
    return {
        f"{SECTION}/{name}": _rounded(factor * metrics[key])
        for key, (name, factor) in HEADLINES.items()
        if key in metrics
    }


def _rounded(value: float) -> float:
    return value if isinstance(value, int) else float(f"{value:.{SIGNIFICANT_DIGITS}g}")
