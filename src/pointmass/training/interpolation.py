"""The task behind `auto`: learn what lies between two nodes, and how wrong that and midpoint will be."""

from typing import Any

import numpy as np
import torch
from torch.nn import functional

from pointmass.compute import Array
from pointmass.errors import InputError, require_integer, require_number
from pointmass.evaluation.metrics import Metrics
from pointmass.evaluation.scoring import Report, score_interpolation
from pointmass.evaluation.transfer import sizes_between
from pointmass.files.functions import load_function
from pointmass.learned.model import Model
from pointmass.learned.network import Network
from pointmass.learned.survey import LOG_ERROR_SCALE, LOG_ERROR_SHIFT, MAX_CORRECTION
from pointmass.learned.windows import CORRECTION
from pointmass.problems.window_samples import SMALLEST_ERROR, generate_windows
from pointmass.training.cache import Arrays
from pointmass.training.calibration import calibrate, envelope
from pointmass.training.configs import Config
from pointmass.training.data import GeneratedData
from pointmass.training.task import Task

# The error outputs learn this quantile.
QUANTILE = 0.8
# Residuals count as squares, which gives the conditional mean, up to this many times their expected size.
HUBER_WIDTH = 3.0
CORRECTION_WEIGHT = 40.0
ENVELOPE_ROWS = 200_000


class WindowData(GeneratedData):
    """Windows of `data.samples` densities, drawn from the config's families in proportion to their weights."""

    def __init__(self, config: Config) -> None:
        super().__init__(config)
        if "families" not in config:
            raise InputError("task=interpolation needs families; start from experiment=auto")
        self.entries = {name: entry for name, entry in config["families"].items() if entry}
        for name, entry in self.entries.items():
            if not isinstance(entry, dict) or set(entry) != {"function", "weight"}:
                raise InputError(f"families.{name} must be {{function: file.py:name, weight: 1}}, not {entry!r}")
            require_number(f"families.{name}.weight", entry["weight"], above=0)
        if not self.entries:
            raise InputError("families is empty; list at least one")
        self.families = {name: load_function(entry["function"]) for name, entry in self.entries.items()}
        self.nodes = config["data"]["nodes"]
        if not isinstance(self.nodes, list) or len(self.nodes) != 2:
            raise InputError(f"data.nodes must be a range [low, high], not {self.nodes!r}")
        require_integer("the low end of data.nodes", self.nodes[0], 5)
        require_integer("the high end of data.nodes", self.nodes[1], self.nodes[0])

    def settings(self) -> dict[str, Any]:
        return {"families": self.entries, "nodes": self.nodes, "samples": self.config["data"]["samples"], "seed": self.seed}

    def generate(self) -> Arrays:
        weights = [entry["weight"] for entry in self.entries.values()]
        return generate_windows(list(self.families.values()), weights, self.nodes, self.config["data"]["samples"], self.seed)


def _pinball(outputs: torch.Tensor, logs: torch.Tensor) -> torch.Tensor:
    shortfall = (logs + LOG_ERROR_SHIFT) / LOG_ERROR_SCALE - outputs
    return torch.maximum(QUANTILE * shortfall, (QUANTILE - 1) * shortfall).mean()


class InterpolationTask(Task):
    data: WindowData

    def __init__(self, config: Config) -> None:
        super().__init__(config)
        self.data = WindowData(config)
        require_integer("data.calibration_samples", config["data"]["calibration_samples"], 1)

    def targets(self) -> tuple[list[Array], Array]:
        return [self.data.arrays["targets"]], np.ones(3, np.float32)

    def loss(self, outputs: torch.Tensor, *targets: torch.Tensor) -> torch.Tensor:
        correction, own_error, midpoint_error = outputs.mean(dim=1).unbind(dim=1)
        scale, base, truth, log_aliasing, importance = targets[0].unbind(dim=1)
        residual = base * (scale * correction).clamp(-MAX_CORRECTION, MAX_CORRECTION).exp() - truth
        expected = (LOG_ERROR_SCALE * own_error.detach() - LOG_ERROR_SHIFT).clamp(max=1).exp() + SMALLEST_ERROR
        fit = expected * functional.huber_loss(residual / expected, torch.zeros_like(residual), reduction="none", delta=HUBER_WIDTH)
        # Dividing by the root of the scale keeps nearly resolved windows, whose errors are tiny, in play.
        fit = (fit * importance / (scale + 0.003).sqrt()).mean()
        own = _pinball(own_error, (residual.detach().abs() + SMALLEST_ERROR).log())
        return CORRECTION_WEIGHT * fit + own + _pinball(midpoint_error, log_aliasing)

    def validate(self, network: Network, limit: int | None = None) -> Metrics:
        """The weighted RMSE of the value between two nodes, with and without the network."""
        rows = self.data.validation_rows[:limit]
        features, (scale, base, truth, _, importance) = self.data.arrays["features"][rows], self.data.arrays["targets"][rows].T
        correction = network(features.reshape(2 * len(rows), -1))[:, CORRECTION].reshape(-1, 2).mean(axis=1)
        estimates = {"subcell_log": base, "compensated": base * np.exp(np.clip(scale * correction, -MAX_CORRECTION, MAX_CORRECTION))}
        return {
            f"{method}/rmse": float(np.sqrt(np.average((values - truth) ** 2, weights=importance**4)))
            for method, values in estimates.items()
        }

    def model(self, network: Network) -> Model:
        data = self.data
        settings = {
            "envelope": envelope(data.arrays["features"][data.training_rows[:ENVELOPE_ROWS]]).tolist(),
            "switch": 1.0,
            "bound_factors": {"midpoint": 1.0, "compensated": 1.0},
        }
        count = self.config["data"]["calibration_samples"]
        return calibrate(Model("interpolation", network, settings), data.families, sizes_between(*data.nodes), count, data.seed)

    def test(self, model: Model) -> Report:
        data = self.data
        return score_interpolation(model, data.families, data.nodes, self.config["test"]["samples"], data.seed)
