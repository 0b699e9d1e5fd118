"""What a job needs to know about the kind of model that it trains."""

from abc import ABC, abstractmethod

import torch

from pointmass._runtime.compute import Array
from pointmass.evaluation.metrics import Metrics
from pointmass.evaluation.scoring import Report
from pointmass.learned.model import Model
from pointmass.learned.network import Network
from pointmass.training.configs import Config
from pointmass.training.data import GeneratedData, column_moments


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
    def validate(self, network: Network, limit: int | None = None) -> Metrics:
        """Figures that compare across heads, on the first `limit` validation rows."""

    @abstractmethod
    def model(self, network: Network) -> Model: ...

    @abstractmethod
    def test(self, model: Model) -> Report:
        """Scores on fresh samples of the test stream."""
