"""The task behind `auto`: learn a weight and a shift for each gap, and the error of each candidate rule."""

from typing import Any

import numpy as np
import torch

from pointmass._runtime.compute import Array
from pointmass.evaluation.metrics import Metrics
from pointmass.evaluation.transfer import sizes_between
from pointmass.learned.auto import select
from pointmass.learned.gap_features import ERROR_SCALE
from pointmass.learned.model import Model
from pointmass.learned.network import AnyNetwork
from pointmass.learned.quadrature import CANDIDATES, OUTPUT_COUNT
from pointmass.problems.gap_samples import SCORED, TRUTH, generate_gaps
from pointmass.training.calibration import calibrate, envelope
from pointmass.training.local_task import ENVELOPE_ROWS, InterpolationTask, WindowData
from pointmass.training.quadrature_loss import judge, quadrature_loss

BLOCK_ROWS = 4096


class GapData(WindowData):
    draw = staticmethod(generate_gaps)

    def settings(self) -> dict[str, Any]:
        return super().settings() | {"rows": "gaps"}


class QuadratureTask(InterpolationTask):
    data_class = GapData

    def targets(self) -> tuple[list[Array], Array]:
        return [self.data.arrays["targets"]], np.ones(OUTPUT_COUNT, np.float32)

    def loss(self, outputs: torch.Tensor, *targets: torch.Tensor) -> torch.Tensor:
        return quadrature_loss(outputs, targets[0])

    def validate(self, network: AnyNetwork, limit: int | None = None) -> Metrics:
        """Each candidate, the one that the estimates select, and the best one of each row. Densities are per cell."""
        rows, sums = self.data.validation_rows[:limit], []
        for block in np.array_split(rows, -(-rows.size // BLOCK_ROWS)):
            features, targets = (
                self.data.arrays["features"][block],
                torch.from_numpy(self.data.arrays["targets"][block]),
            )
            outputs = network(features.reshape(-1, features.shape[-1]).astype(np.float32))
            errors, _, estimates, _ = judge(torch.from_numpy(outputs).reshape(*features.shape[:2], -1), targets)
            errors, truth = errors * targets[..., SCORED, None], targets[..., TRUTH, None]
            chosen = torch.tensor([select(row) for row in estimates.tolist()])
            picks = torch.stack([chosen, errors.square().sum(dim=1).argmin(dim=1)], dim=1)
            errors = torch.cat([errors, errors.take_along_dim(picks[:, None], dim=2)], dim=2)
            counted = targets[..., SCORED, None] * (truth > 0.01 * truth.amax(dim=1, keepdim=True))
            parts = (errors.square(), errors.abs() / (truth + 1e-20) * counted, counted.expand(errors.shape))
            sums.append([part.sum(dim=(0, 1)).tolist() for part in parts])
        squares, relative, counts = np.sum(sums, axis=0)
        figures = {"rmse": np.sqrt(squares / counts), "mare": relative / counts}
        return {
            f"{method}/{name}": float(values[index])
            for index, method in enumerate([*CANDIDATES, "selective", "best"])
            for name, values in figures.items()
        }

    def model(self, network: AnyNetwork) -> Model:
        data, rows = self.data, self.data.training_rows[:ENVELOPE_ROWS]
        windows = data.arrays["features"][rows][data.arrays["targets"][rows, :, ERROR_SCALE] > 0]
        settings = {"envelope": envelope(windows).tolist(), "bound_factors": dict.fromkeys(CANDIDATES, 1.0)}
        sizes, count = sizes_between(*data.nodes), self.config["data"]["calibration_samples"]
        return calibrate(Model("quadrature", network, settings), data.families, sizes, count, data.seed)
