"""`task=filter`, behind `auto` on fixed nodes: learn to fill in a posterior, for its evidence and moments."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch.nn import functional

from pointmass._runtime.compute import Array
from pointmass.errors import require_integer, require_number
from pointmass.evaluation.metrics import Metrics
from pointmass.evaluation.scoring import Report
from pointmass.evaluation.studies.gains import LEAST_ERROR, score_on_families, scores_on_families
from pointmass.learned import blending
from pointmass.learned.filter_rule import checked_settings, filter_rule_of
from pointmass.learned.model import Model
from pointmass.learned.network import AnyNetwork
from pointmass.problems import filter_rows as rows
from pointmass.problems.filter_samples import generate_filter_rows
from pointmass.training.cache import Arrays
from pointmass.training.configs import Config
from pointmass.training.local_task import FamilyData
from pointmass.training.task import Task

# Beside the error of the mean: that of the sd, of the log-evidence, of all steps ahead, and of the shape.
SD_WEIGHT, EVIDENCE_WEIGHT, AHEAD_WEIGHT, SHAPE_WEIGHT = 0.5, 0.3, 1.0, 0.1
# The estimate of the error is this quantile, and has this weight in the loss.
QUANTILE, DOUBT_WEIGHT = 0.9, 0.02
BLOCK_ROWS = 4096


class Judged(NamedTuple):
    """For each row."""

    moments: torch.Tensor
    """The errors of the mean and the sd, of this step and then of each one ahead."""
    evidence: torch.Tensor
    divergence: torch.Tensor
    doubt: torch.Tensor


def filled_in(outputs: torch.Tensor, targets: torch.Tensor) -> torch.Tensor:
    """The logs of `blending.filled_in`, as (rows, gaps, sub-cells)."""
    weights = targets.new_tensor(blending.curve_weights(rows.SUB_CELLS)[:, :-1])
    t = (torch.arange(rows.SUB_CELLS, device=targets.device) + 0.5) / rows.SUB_CELLS
    base = targets[..., rows.CUBIC : rows.TRUTH]
    curves = (targets[..., : blending.WIDTH] @ weights.flatten(0, 1).T).unflatten(2, weights.shape[:2])
    departures = (curves - base[:, :, None]).clamp(-blending.MAX_DEPARTURE, blending.MAX_DEPARTURE)
    shares = functional.pad(outputs[..., : blending.CURVES], (0, 1)).softmax(dim=2)[..., :-1, None]
    free = 4 * t * (1 - t) * (outputs[..., blending.EVEN, None] + (2 * t - 1) * outputs[..., blending.ODD, None])
    return (base + (shares * departures).sum(dim=2) + targets[..., rows.SCALE, None] * free).clamp(
        max=blending.MAX_RISE
    )


def judge(outputs: torch.Tensor, logs: torch.Tensor, targets: torch.Tensor, wholes: torch.Tensor) -> Judged:
    """The sub-cells that a row leaves out count as right."""
    truth, used = targets[..., rows.TRUTH : rows.INFLUENCES], targets[..., rows.USED, None]
    logs = logs + wholes[:, rows.LOG_PEAK, None, None]
    masses = logs.clamp(-60, 40).exp() * used
    mass = masses.sum(dim=(1, 2)) + wholes[:, rows.REST] + 1e-20
    influences = targets[..., rows.INFLUENCES :].unflatten(2, (-1, rows.SUB_CELLS))
    moments = ((influences * masses[:, :, None]).sum(dim=(1, 3)) + wholes[:, rows.REST + 1 :]) / mass[:, None]
    divergence = (truth * ((truth + 1e-30).log() - logs)).sum(dim=(1, 2)) + mass.log()
    sizes = (blending.LOG_SCALE * outputs[..., blending.DOUBT] - blending.LOG_SHIFT).clamp(max=blending.MAX_DOUBT).exp()
    doubt = (sizes * (masses.sum(dim=2) / mass[:, None]).detach()).sum(dim=1)
    return Judged(moments.abs(), mass.log().abs(), divergence, doubt)


class FilterData(FamilyData):
    """The validation rows come from other systems than the training rows, on a stream of their own."""

    def settings(self) -> dict[str, Any]:
        return super().settings() | {"rows": "posteriors", "validation_share": self.config["data"]["validation_share"]}

    def generate(self) -> Arrays:
        count, share = self.config["data"]["samples"], self.config["data"]["validation_share"]
        families: Any = list(self.families.values())
        training, weights = round(count * (1 - share)), [entry["weight"] for entry in self.entries.values()]
        parts = [
            generate_filter_rows(families, weights, self.nodes, size, self.seed, stream)
            for stream, size in (("train", training), ("validation", count - training))
        ]
        return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


class FilterTask(Task):
    data: FilterData

    def __init__(self, config: Config) -> None:
        super().__init__(config)
        self.data = FilterData(config)
        self.ahead, self.power = config["loss"]["steps_ahead"], config["loss"]["power"]
        require_integer("loss.steps_ahead", self.ahead, 0)
        require_number("loss.steps_ahead", self.ahead, below=rows.HORIZON + 1)
        require_number("loss.power", self.power, above=0)
        self.settings = checked_settings(config["sparing"]) if config.get("sparing") else {}

    def targets(self) -> tuple[list[Array], Array]:
        return [self.data.arrays["targets"], self.data.arrays["wholes"]], np.ones(blending.OUTPUT_COUNT, np.float32)

    def loss(self, outputs: torch.Tensor, *targets: torch.Tensor) -> torch.Tensor:
        found = judge(outputs, filled_in(outputs, targets[0]), *targets)
        steps = found.moments[:, 0::2] + SD_WEIGHT * found.moments[:, 1::2]
        error = steps[:, 0] + EVIDENCE_WEIGHT * found.evidence + SHAPE_WEIGHT * (found.divergence.relu() + 1e-6).sqrt()
        if self.ahead:
            error = error + AHEAD_WEIGHT * steps[:, 1 : 1 + self.ahead].mean(dim=1)
        shortfall = ((found.moments[:, :2].detach().amax(dim=1) + 1e-5) / (found.doubt + 1e-5)).log()
        pinball = torch.maximum(QUANTILE * shortfall, (QUANTILE - 1) * shortfall)
        return ((error + LEAST_ERROR) ** self.power + DOUBT_WEIGHT * pinball).mean()

    def validate(self, network: AnyNetwork, limit: int | None = None) -> Metrics:
        """The error of one step's mean, in sd, and how often the estimate covers it."""
        chosen, errors, covered = self.data.validation_rows[:limit], [], []
        for block in np.array_split(chosen, -(-chosen.size // BLOCK_ROWS)):
            features = self.data.arrays["features"][block].astype(np.float32)
            targets, wholes = (torch.from_numpy(self.data.arrays[name][block]) for name in ("targets", "wholes"))
            outputs = torch.from_numpy(network(features.reshape(-1, features.shape[-1]))).unflatten(
                0, features.shape[:2]
            )
            cubic, own = (
                judge(outputs, logs, targets, wholes)
                for logs in (targets[..., rows.CUBIC : rows.TRUTH], filled_in(outputs, targets))
            )
            errors.append(torch.stack([wholes[:, rows.MIDPOINT_ERROR], cubic.moments[:, 0], own.moments[:, 0]]))
            covered.append(own.moments[:, 0] <= own.doubt.clamp(min=LEAST_ERROR))
        found, figures = torch.cat(errors, dim=1).double(), {"coverage": float(torch.cat(covered).double().mean())}
        for method, own_errors in zip(("midpoint", "subcell_log", "selective"), found, strict=True):
            figures[f"{method}/error"] = float(own_errors.mean())
            figures[f"{method}/typical_error"] = float(own_errors.clamp(min=LEAST_ERROR).log().mean().exp())
        return figures

    def model(self, network: AnyNetwork) -> Model:
        return Model("filter", network, self.settings)

    def shared_scores(self, model: Model, count: int) -> Metrics:
        return scores_on_families(filter_rule_of(model), self.data.families, self.data.nodes, count, 0, "validation")

    def test(self, model: Model) -> Report:
        data = self.data
        return score_on_families(
            filter_rule_of(model), data.families, data.nodes, self.config["test"]["samples"], data.seed
        )
