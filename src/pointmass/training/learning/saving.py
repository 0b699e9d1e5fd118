"""From a trained model to its file. A ready-made one is its settings and weights; any other becomes ONNX graphs."""

from typing import Any
from unittest import mock

import numpy as np
import torch
from torch import Tensor

from pointmass._numerics.sequences import evenly_spread
from pointmass._runtime.compute import Array
from pointmass.errors import InputError
from pointmass.grid import axis_names
from pointmass.learned.graph import runtime_errors
from pointmass.nn import StateSpaceModel
from pointmass.nn.calls import Calls
from pointmass.nn.graph_model import FAMILIES, GraphModel
from pointmass.nn.laws import Law, unchecked
from pointmass.nn.ready_made import READY_MADE
from pointmass.nn.saved import GRAPHS, SavedSystem
from pointmass.nn.scaling import Scaling
from pointmass.nn.snapshot import in_double
from pointmass.training.configs import Config
from pointmass.training.exporting import EXAMPLE_ROWS, LARGEST_DIFFERENCE, exported, first_cause

# The graphs are held to the model at these steps. They are traced at the first.
CHECKED_STEPS = (1, 0)


def saved_system(model: StateSpaceModel, settings: Config, scaling: Scaling, tolerance: float) -> SavedSystem:
    """`settings` are the section of the config from which the model was built."""
    prior = model.system().prior
    state = list(getattr(model, "state_names", None) or axis_names(prior.grid.ndim))
    for family, kind in READY_MADE.items():
        if type(model) is kind:
            arguments = {key: value for key, value in settings.items() if key != "_target_"}
            weights = {name: tensor.numpy().copy() for name, tensor in model.state_dict().items()}
            return SavedSystem(family, arguments, weights, scaling, state, tolerance)
    spots = 2 * evenly_spread(EXAMPLE_ROWS, len(state) + len(scaling.inputs)) - 1
    x = prior.mean + np.sqrt(prior.cov.diagonal()) * spots[:, : len(state)]
    u = np.array(scaling.input_means) + np.array(scaling.input_sds) * spots[:, len(state) :]
    failures: tuple[type[Exception], ...] = (RuntimeError, *runtime_errors())
    try:
        try:
            graphs = _graphs(Calls(in_double(model)), x, u)
        except failures:  # ONNX Runtime lacks some operators in double precision
            graphs = _graphs(Calls(in_double(model).float()), x, u)
    except failures as error:
        raise InputError(
            f"model: {type(model).__name__} cannot be saved as ONNX graphs ({first_cause(error)}). Its methods may use "
            "only PyTorch's operations, also on the step k, and torch.where in place of an `if` on values"
        ) from None
    return SavedSystem(GRAPHS, *graphs, scaling, state, tolerance)


def _family(law: Law) -> str:
    kind = type(law.entries or law.distribution)
    if FAMILIES.get(kind.__name__, (None,))[0] is not kind:
        raise InputError(f"model: the {kind.__name__} of its {law.name} cannot be saved; use {', '.join(FAMILIES)}")
    return kind.__name__


def _parameters(law: Law) -> list[Tensor]:
    """Each with a row for every state."""
    if law.entries is not None:
        return [law.table(getattr(law.entries, name)) for name in FAMILIES[_family(law)][1]]
    gaussian: Any = law.distribution
    return [law.table(gaussian.loc), gaussian.scale_tril.expand(law.count, law.size, law.size)]


class _Part(torch.nn.Module):
    """The transition or the measurement of a model, as a function that gives its distribution's parameters."""

    def __init__(self, model: StateSpaceModel, name: str) -> None:
        super().__init__()
        self.model = model
        self.name = name

    def forward(self, x: Tensor, k: Tensor, u: Tensor | None = None) -> list[Tensor]:
        arguments = (x, u, k) if self.name == "transition" else (x, k)
        return _parameters(Law(self.name, getattr(self.model, self.name)(*arguments), x.shape[0]))


def _graphs(calls: Calls, states: Array, inputs: Array) -> tuple[dict[str, Any], dict[str, Array]]:
    """The settings and the arrays of a `GraphModel`, which is checked at these states and inputs."""
    model = calls.module
    x = calls.tensor(states)
    u = calls.tensor(inputs) if inputs.size else None
    with torch.no_grad(), unchecked(calls.dtype):
        if u is not None:
            calls.find_how_inputs_go(x, u)
            u = u if calls.inputs_by_row else u[0]
        prior = calls.prior()
        laws = [prior, calls.transition(x, u, CHECKED_STEPS[0]), calls.measurement(x, CHECKED_STEPS[0])]
        settings = {
            "families": {law.name: _family(law) for law in laws},
            "bounds": plain_ends(model.bounds),
            "limits": plain_ends(model.limits),
            "constant_noise": bool(model.constant_noise),
            "inputs": inputs.shape[1],
            "inputs_by_row": calls.inputs_by_row,
            "reads_step": calls.reads_step or calls.measurement_reads_step,
            "double": calls.dtype == torch.float64,
        }
        names = FAMILIES[_family(prior)][1]
        arrays = {f"prior.{name}": table[0].numpy() for name, table in zip(names, _parameters(prior), strict=True)}
        for part in ("transition", "measurement"):
            examples = {"x": x, "k": calls.tensor(CHECKED_STEPS[0])}
            if u is not None and part == "transition":
                examples["u"] = u
            with mock.patch("torch.linalg.cholesky", _cholesky):
                arrays[part] = np.frombuffer(exported(_Part(model, part), examples), np.uint8)
        _require_same(calls, Calls(GraphModel(settings, arrays)), x, u)
    return settings, arrays


def _cholesky(matrices: Tensor) -> Tensor:
    """A `MultivariateNormal` takes this factor of its covariance, and ONNX has no operator for it."""
    columns = []
    for axis in range(matrices.shape[-1]):
        column = matrices[..., axis] / matrices[..., axis, axis, None].sqrt()
        matrices = matrices - column[..., :, None] * column[..., None, :]
        columns.append(column)
    return torch.stack(columns, dim=-1).tril()


def _require_same(calls: Calls, stored: Calls, x: Tensor, u: Tensor | None) -> None:
    for k in CHECKED_STEPS:
        trained, reopened = (
            [*_parameters(one.transition(x, u, k)), *_parameters(one.measurement(x, k))] for one in (calls, stored)
        )
        for first, second in zip(trained, reopened, strict=True):
            allowed = LARGEST_DIFFERENCE * float(first.nan_to_num().abs().mean())
            if not torch.allclose(first.double(), second, LARGEST_DIFFERENCE, allowed, equal_nan=True):
                raise RuntimeError("the graphs give other distributions than the model")


def plain_ends(ends: Any) -> Any:
    """Bounds or limits as JSON holds them."""
    if ends is None:
        return None
    return [plain_ends(end) for end in ends] if np.iterable(ends) else float(ends)
