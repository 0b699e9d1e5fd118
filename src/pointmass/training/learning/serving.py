"""A learned system as an MLflow model, which predicts each measurement of a table from the rows before it."""

import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd
from mlflow.models import ModelSignature
from mlflow.types import ColSpec, Schema

from pointmass.filtering import run_filter
from pointmass.nn.saved import SavedSystem
from pointmass.training.learning.scores import BAND, readings
from pointmass.training.tracking.models import log_pyfunc
from pointmass.training.tracking.store import Run

OUTPUTS = ("predicted", "low", "high")


class Forecaster:
    """The table is one series. Rows at its end with inputs and no measurement give a forecast."""

    def __init__(self, path: Path) -> None:
        self.saved = SavedSystem.load(path)
        self.model = self.saved.model()

    def predict(self, model_input: pd.DataFrame, params: Mapping[str, Any] | None = None) -> pd.DataFrame:
        scaling = self.saved.scaling
        z = model_input[scaling.measurements].to_numpy(float)
        u = model_input[scaling.inputs].to_numpy(float)[:-1] if scaling.inputs else None
        options: dict[str, Any] = {"tolerance": self.saved.tolerance, "levels": BAND, "check": True, "progress": False}
        tables = readings(self.model, run_filter(*self.model.system(), z, u, **options))
        return pd.DataFrame(tables.transpose(1, 2, 0).reshape(len(z), -1), model_input.index, _outputs(self.saved))


def _outputs(saved: SavedSystem) -> list[str]:
    return [f"{name}_{output}" for name in saved.scaling.measurements for output in OUTPUTS]


def _load_pyfunc(path: str) -> Forecaster:
    """MLflow calls this by name."""
    return Forecaster(Path(path))


def log_system(run: Run, saved: SavedSystem, params: Mapping[str, Any]) -> str:
    """Returns the model's id."""
    columns = ([*saved.scaling.measurements, *saved.scaling.inputs], _outputs(saved))
    taken, given = (Schema([ColSpec("double", name) for name in names]) for names in columns)
    with warnings.catch_warnings():
        # An example would put rows of the user's data into the model.
        warnings.filterwarnings("ignore", ".*An input example was not provided")
        return log_pyfunc(run, saved.save, params, __name__, ModelSignature(taken, given), None)
