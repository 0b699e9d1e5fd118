"""`task=interpolation`: learn the value in the middle of each gap, and how wrong that and midpoint will be."""

from typing import Any

import numpy as np
import torch

from pointmass._runtime.compute import Array
from pointmass.errors import InputError, require_integer, require_number
from pointmass.evaluation.metrics import Metrics
from pointmass.evaluation.scoring import Report, score_interpolation
from pointmass.evaluation.transfer import pooled_scores, sizes_between
from pointmass.files.functions import load_function
from pointmass.learned.loading import LOCAL_RULES
from pointmass.learned.model import Model
from pointmass.learned.network import AnyNetwork
from pointmass.learned.windows import CORRECTION
from pointmass.problems.window_samples import SCORED, generate_windows
from pointmass.training.cache import Arrays
from pointmass.training.calibration import calibrate, envelope
from pointmass.training.configs import Config
from pointmass.training.data import GeneratedData
from pointmass.training.local_loss import kernel_errors, local_loss
from pointmass.training.task import Task

ENVELOPE_ROWS = 10_000
# The two rules weigh the same when midpoint's expected error is this many times the network's. Lower values gain
# a little on mixtures and start to lose on other shapes.
SWITCH = 0.85


class FamilyData(GeneratedData):
    """Data that is drawn from `families` by their weights, on grids within the range `data.nodes`."""

    def __init__(self, config: Config) -> None:
        super().__init__(config)
        if "families" not in config:
            raise InputError(f"task={config['task']} needs families; start from experiment=auto")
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
        return {
            "families": self.entries,
            "nodes": self.nodes,
            "samples": self.config["data"]["samples"],
            "seed": self.seed,
        }


class WindowData(FamilyData):
    """A run of windows from each of `data.samples` densities."""

    draw = staticmethod(generate_windows)

    def __init__(self, config: Config) -> None:
        super().__init__(config)
        self.typical = config["data"]["typical_nodes"]
        require_integer("data.typical_nodes", self.typical, 5)

    def settings(self) -> dict[str, Any]:
        return super().settings() | {"nodes": [*self.nodes, self.typical]}

    def generate(self) -> Arrays:
        families, weights = list(self.families.values()), [entry["weight"] for entry in self.entries.values()]
        return self.draw(families, weights, self.nodes, self.typical, self.config["data"]["samples"], self.seed)


class InterpolationTask(Task):
    data: WindowData
    data_class = WindowData

    def __init__(self, config: Config) -> None:
        super().__init__(config)
        self.data = self.data_class(config)
        require_integer("data.calibration_samples", config["data"]["calibration_samples"], 1)

    def targets(self) -> tuple[list[Array], Array]:
        return [self.data.arrays["targets"]], np.ones(3, np.float32)

    def loss(self, outputs: torch.Tensor, *targets: torch.Tensor) -> torch.Tensor:
        return local_loss(outputs, targets[0])

    def validate(self, network: AnyNetwork, limit: int | None = None) -> Metrics:
        """The RMSE under the kernel, relative to the density's peak, with and without the network."""
        rows = self.data.validation_rows[:limit]
        features, targets = (
            self.data.arrays["features"][rows],
            torch.from_numpy(self.data.arrays["targets"][rows]),
        )
        outputs = network(features.reshape(-1, features.shape[-1]))[:, CORRECTION]
        correction = torch.from_numpy(outputs.reshape(features.shape[:-1]).mean(axis=2))
        return {
            f"{method}/rmse": float(kernel_errors(weight * correction, targets).square().mean().sqrt())
            for method, weight in (("subcell_log", 0), ("compensated", 1))
        }

    def model(self, network: AnyNetwork) -> Model:
        data = self.data
        rows = data.training_rows[:ENVELOPE_ROWS]
        settings = {
            "envelope": envelope(data.arrays["features"][rows][data.arrays["targets"][rows, :, SCORED] > 0]).tolist(),
            "switch": SWITCH,
            "bound_factors": {"midpoint": 1.0, "compensated": 1.0},
        }
        count = self.config["data"]["calibration_samples"]
        return calibrate(
            Model("interpolation", network, settings),
            data.families,
            sizes_between(*data.nodes),
            count,
            data.seed,
        )

    def shared_scores(self, model: Model, count: int) -> Metrics:
        return pooled_scores(LOCAL_RULES[model.task](model), self.data.families, sizes_between(*self.data.nodes), count)

    def test(self, model: Model) -> Report:
        data = self.data
        return score_interpolation(model, data.families, data.nodes, self.config["test"]["samples"], data.seed)
