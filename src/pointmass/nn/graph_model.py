"""A model of a user's own class as it is stored: ONNX graphs that give the parameters of its distributions."""

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution, MultivariateNormal, Uniform

from pointmass._runtime.compute import Array
from pointmass.errors import InputError
from pointmass.learned.graph import graph_outputs
from pointmass.nn.families import COUNTERPARTS
from pointmass.nn.model import StateSpaceModel

# The families that can be stored, by name, each with the names of its parameters.
FAMILIES: dict[str, tuple[type[Distribution], tuple[str, ...]]] = {
    **{family.__name__: (family, names) for family, (names, _) in COUNTERPARTS.items()},
    "MultivariateNormal": (MultivariateNormal, ("loc", "scale_tril")),
    "Uniform": (Uniform, ("low", "high")),
}


def _distribution(family: str, parameters: list[Array]) -> Distribution:
    kind, names = FAMILIES[family]
    tensors: dict[str, Any] = {
        name: torch.tensor(values, dtype=torch.float64) for name, values in zip(names, parameters, strict=True)
    }
    return kind(**tensors, validate_args=False)


class GraphModel(StateSpaceModel):
    """It can be filtered with, but not trained.

    `settings` has the `families` of the three distributions, and says how the graphs are called. `arrays` has the two
    graphs and the parameters of the prior.
    """

    def __init__(self, settings: dict[str, Any], arrays: dict[str, Array]) -> None:
        super().__init__()
        self.settings = settings
        self.families = settings["families"]
        self.bounds = settings["bounds"]
        self.limits = settings["limits"]
        self.constant_noise = settings["constant_noise"]
        self.graphs = {part: arrays[part].tobytes() for part in ("transition", "measurement")}
        self.prior_parameters = [arrays[f"prior.{name}"] for name in FAMILIES[self.families["prior"]][1]]
        # The filter hands a model states in the precision of its first buffer.
        self.register_buffer("precision", torch.zeros((), dtype=torch.float64))

    def prior(self) -> Distribution:
        return _distribution(self.families["prior"], self.prior_parameters)

    def transition(self, x: Tensor, u: Any, k: int) -> Distribution:
        count = self.settings["inputs"]
        if (0 if u is None else u.shape[-1]) != count:
            raise InputError(f"the model takes {count} input(s) a step")
        if u is not None:
            u = u.expand(len(x), -1) if self.settings["inputs_by_row"] else u.reshape(count)
        return self._run("transition", x=x, u=u, k=k)

    def measurement(self, x: Tensor, k: int) -> Distribution:
        return self._run("measurement", x=x, k=k)

    def _run(self, part: str, **given: Any) -> Distribution:
        precision = np.float64 if self.settings["double"] else np.float32
        feeds = {name: np.asarray(value).astype(precision) for name, value in given.items() if value is not None}
        return _distribution(self.families[part], graph_outputs(self.graphs[part], feeds))


class TimelessGraphModel(GraphModel):
    """For a model that ignores the step. The filter sees that from this code, and saves most calls."""

    def transition(self, x: Tensor, u: Any, k: int) -> Distribution:
        return GraphModel.transition(self, x, u, 0)

    def measurement(self, x: Tensor, k: int) -> Distribution:
        return self._run("measurement", x=x, k=0)
