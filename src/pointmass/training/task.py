"""What a job needs to know about the kind of model that it trains."""

from abc import ABC, abstractmethod

import torch

from pointmass._runtime.compute import Array
from pointmass.evaluation.metrics import POPULATIONS, Metrics
from pointmass.evaluation.scoring import Report
from pointmass.learned.model import Model
from pointmass.learned.network import AnyNetwork
from pointmass.training.configs import Config
from pointmass.training.data import GeneratedData, column_moments

SHARED_SAMPLES = 20_000


class Task(ABC):
    data: GeneratedData
    output_scale: Array

    def __init__(self, config: Config) -> None:
        self.config = config

    def prepare(self) -> None:
        """Generates or loads the data, and scales it by its training part."""
        data = self.data
        data.prepare_data()
        features = data.arrays["features"]
        self.input_mean, self.input_scale = column_moments(features, data.training_rows)
        targets, self.output_scale = self.targets()
        standardised = features - self.input_mean
        standardised /= self.input_scale
        data.tensors = [torch.from_numpy(array) for array in (standardised, *targets)]

    @abstractmethod
    def targets(self) -> tuple[list[Array], Array]:
        """The arrays that `loss` takes after the outputs, and each output's scale."""

    @abstractmethod
    def loss(self, outputs: torch.Tensor, *targets: torch.Tensor) -> torch.Tensor: ...

    @abstractmethod
    def validate(self, network: AnyNetwork, limit: int | None = None) -> Metrics:
        """Figures that compare across heads, on the first `limit` validation rows."""

    @abstractmethod
    def shared_scores(self, model: Model, count: int) -> Metrics:
        """`<population>/<method>/<metric>` on the validation stream, with midpoint, selective and best among them."""

    def compare(self, model: Model) -> Metrics:
        """Figures on samples that every job of this problem gets, whatever its seed and its training data."""
        found = self.shared_scores(model, min(self.config["test"]["samples"], SHARED_SAMPLES))
        for population in POPULATIONS:
            plain, own, best = (
                found.get(f"{population}/{method}/rmse") for method in ("midpoint", "selective", "best")
            )
            if plain and own and best:
                found |= {f"{population}/gain": plain / own, f"{population}/gap": own / best - 1}
        return {key: value for key, value in found.items() if not key.endswith("_ci")}

    @abstractmethod
    def model(self, network: AnyNetwork) -> Model: ...

    @abstractmethod
    def test(self, model: Model) -> Report:
        """Scores on fresh samples of the test stream."""
