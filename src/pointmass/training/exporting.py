"""From a PyTorch module to a network that can be saved, and the check that both give the same outputs."""

import io
import logging
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import nn

from pointmass._runtime.compute import Array
from pointmass.errors import InputError
from pointmass.learned.graph import BLOCK_ROWS, GraphNetwork, OpaqueNetwork, forbid_telemetry
from pointmass.learned.network import AnyNetwork

# Of the outputs' size. Rounding gives about 1e-6, and a layer that is lost gives about 1.
LARGEST_DIFFERENCE = 1e-3
# Tracing takes a count of 0 or 1 for a constant, and this one is unlike the size of any usual layer.
EXAMPLE_ROWS = 11


@contextmanager
def evaluating(module: nn.Module) -> Iterator[None]:
    """Dropout is off and normalisation is frozen. Afterwards each part has the mode that it had."""
    modes = [(part, part.training) for part in module.modules()]
    module.eval()
    try:
        yield
    finally:
        for part, training in modes:
            part.training = training


@dataclass(frozen=True)
class LiveNetwork(OpaqueNetwork):
    """A module with the scalings of its data. It serves as a saved network would, while training goes on."""

    module: nn.Module
    input_mean: Array
    input_scale: Array
    output_scale: Array

    @property
    def structure(self) -> str:
        """The module's own attribute of that name; else its class and the sizes of its layers."""
        if isinstance(own := getattr(self.module, "structure", None), str):
            return own
        sizes = [self.inputs]
        for part in self.module.modules():
            sizes += [getattr(part, name) for name in ("out_features", "out_channels") if hasattr(part, name)]
        if sizes[-1] != self.outputs:
            sizes.append(self.outputs)
        return f"{type(self.module).__name__} {'-'.join(map(str, sizes))}"

    @property
    def parameter_count(self) -> int:
        return sum(parameter.numel() for parameter in self.module.parameters())

    @property
    def multiply_adds(self) -> int:
        """For one row, in matrix products and convolutions."""
        from torch.utils.flop_counter import FlopCounterMode

        # The counter cannot see into the fused kernels that serve without gradients, or those of oneDNN.
        plain_kernels = torch.backends.mkldnn.flags(enabled=False, allow_tf32=None)
        with evaluating(self.module), torch.enable_grad(), plain_kernels, FlopCounterMode(display=False) as counter:
            self.module(self._example())
        return counter.get_total_flops() // (2 * EXAMPLE_ROWS)

    def __call__(self, features: Array) -> Array:
        standardised = torch.from_numpy((features - self.input_mean) / self.input_scale)
        weight = next(self.module.parameters())
        with evaluating(self.module), torch.no_grad(), torch.autocast(weight.device.type, enabled=False):
            blocks = [self.module(block.to(weight)) for block in standardised.split(BLOCK_ROWS)]
        return torch.cat(blocks).float().cpu().numpy() * self.output_scale

    def _example(self) -> torch.Tensor:
        return torch.randn(EXAMPLE_ROWS, self.inputs, generator=torch.Generator().manual_seed(0))

    def require_usable(self) -> None:
        """Also gives lazy layers their sizes."""
        name = type(self.module).__name__
        if not list(self.module.parameters()):
            raise InputError(f"net: {name} has no parameters to train")
        with evaluating(self.module), torch.no_grad():
            outputs = self.module(self._example())
        if not isinstance(outputs, torch.Tensor) or outputs.shape != (EXAMPLE_ROWS, self.outputs):
            found = f"the shape {tuple(outputs.shape)}" if torch.is_tensor(outputs) else f"a {type(outputs).__name__}"
            raise InputError(
                f"net: for {EXAMPLE_ROWS} rows of {self.inputs} inputs, {name} must give one tensor of the shape "
                f"({EXAMPLE_ROWS}, {self.outputs}), not {found}"
            )

    def as_graph(self) -> GraphNetwork:
        try:
            graph = onnx_graph(self.module, self._example())
            sizes = (self.structure, self.parameter_count, self.multiply_adds)
            return GraphNetwork(graph, *sizes, self.input_mean, self.input_scale, self.output_scale)
        except (torch.onnx.OnnxExporterError, ValueError) as error:
            raise InputError(
                f"net: {type(self.module).__name__} cannot be saved as an ONNX graph ({first_cause(error)}). Its "
                "forward may use only PyTorch's operations, and torch.where in place of an `if` on values"
            ) from None

    def difference(self, other: AnyNetwork, features: Array) -> float:
        """The largest, as a share of the outputs' size. The first row is also tried alone, as a rule may give it."""
        own = self(features) / self.output_scale
        others = np.vstack([other(features), other(features[:1])]) / self.output_scale
        own = np.vstack([own, own[:1]])
        sizes = np.abs(own).max(axis=1, keepdims=True) + np.abs(own).mean() + np.finfo(np.float32).eps
        return float((np.abs(others - own) / sizes).max())

    def agrees_with(self, other: AnyNetwork) -> bool:
        features = self._example().numpy() * self.input_scale + self.input_mean
        return self.difference(other, features) <= LARGEST_DIFFERENCE


def onnx_graph(module: nn.Module, example: torch.Tensor) -> bytes:
    """For any number of rows like those of `example`."""
    return exported(module, {"rows": example})


def exported(module: nn.Module, examples: dict[str, torch.Tensor]) -> bytes:
    """The graph's inputs have the names of the `examples`. Each that is a table may have any number of rows."""
    forbid_telemetry()
    shapes = tuple({0: torch.export.Dim.DYNAMIC} if example.ndim == 2 else None for example in examples.values())
    with evaluating(module), _silence():
        program: Any = torch.onnx.export(
            module,
            tuple(examples.values()),
            input_names=list(examples),
            dynamo=True,
            dynamic_shapes=shapes,
            verbose=False,
        )
    for node in program.model.graph.all_nodes():
        node.metadata_props.clear()  # it quotes the author's source, with its paths
    return program.model_proto.SerializeToString()


@contextmanager
def _silence() -> Iterator[None]:
    """The exporter talks of its own workings in logs, warnings and prints."""
    before = logging.root.manager.disable
    logging.disable(logging.CRITICAL)
    try:
        with warnings.catch_warnings(action="ignore"), redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()):
            yield
    finally:
        logging.disable(before)


def first_cause(error: BaseException) -> str:
    while error.__cause__:
        error = error.__cause__
    without_colours = re.sub(r"\x1b\[\d+m", "", str(error))
    return without_colours.strip().partition("\n")[0][:200]
