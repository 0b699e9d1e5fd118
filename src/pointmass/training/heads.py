"""What a selection network's outputs mean, and the loss that trains them."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import torch
from torch.nn import functional

from pointmass._runtime.compute import Array
from pointmass.errors import require_number
from pointmass.learned.selector import MAX_LOG_RATIO
from pointmass.problems.samples import Samples
from pointmass.training.data import column_moments


class SelectionHead(ABC):
    output: ClassVar[str]
    """One of `pointmass.learned.selector.OUTPUTS`."""

    @abstractmethod
    def targets(self, samples: Samples, training_rows: Array) -> tuple[list[Array], Array]:
        """The arrays that `loss` takes after the outputs, and each output's scale."""

    @abstractmethod
    def loss(self, outputs: torch.Tensor, *targets: torch.Tensor) -> torch.Tensor: ...


class Regressor(SelectionHead):
    """Estimates each rule's error, scaled to unit variance, by mean squared error."""

    output = "error"

    def targets(self, samples: Samples, training_rows: Array) -> tuple[list[Array], Array]:
        errors = samples.errors.reshape(len(samples), -1)
        scale = column_moments(errors, training_rows)[1]
        return [errors / scale], scale

    def loss(self, outputs: torch.Tensor, *targets: torch.Tensor) -> torch.Tensor:
        return functional.mse_loss(outputs, targets[0])


class Classifier(SelectionHead):
    """Names the best rule at each point, by cross-entropy."""

    output = "score"

    def targets(self, samples: Samples, training_rows: Array) -> tuple[list[Array], Array]:
        return [np.abs(samples.errors).argmin(axis=-1)], np.ones(samples.errors[0].size, np.float32)

    def loss(self, outputs: torch.Tensor, *targets: torch.Tensor) -> torch.Tensor:
        best = targets[0].ravel()
        return functional.cross_entropy(outputs.reshape(len(best), -1), best)


@dataclass(frozen=True)
class RatioRegressor(SelectionHead):
    """Estimates log(exact / first rule), one number a point from which every rule's error follows.

    The loss is the mean absolute error of that logarithm, which is close to MARE, plus `rmse_weight` times
    the same error weighted by the density and squared, which is close to RMSE.
    """

    output = "log_ratio"
    rmse_weight: float = 0.25

    def __post_init__(self) -> None:
        require_number("head.rmse_weight", self.rmse_weight, above=-1e-12)

    def targets(self, samples: Samples, training_rows: Array) -> tuple[list[Array], Array]:
        shortfall = samples.errors[..., 0] / np.maximum(samples.exact, 1e-30)
        ratios = -np.log(np.clip(1 - shortfall, np.exp(-MAX_LOG_RATIO), np.exp(MAX_LOG_RATIO))).astype(np.float32)
        rows = training_rows[:100_000]
        scale = max(float(np.abs(ratios[rows]).mean()), 1e-12)
        typical_error = max(float(np.sqrt(np.square(samples.errors[rows, :, 0], dtype=float).mean())), 1e-20)
        weights = samples.exact * np.float32(scale / typical_error)
        return [ratios / np.float32(scale), weights], np.full(ratios.shape[1], scale, np.float32)

    def loss(self, outputs: torch.Tensor, *targets: torch.Tensor) -> torch.Tensor:
        ratios, weights = targets
        residuals = outputs - ratios
        return residuals.abs().mean() + self.rmse_weight * ((residuals * weights).square().mean() + 1e-12).sqrt()
