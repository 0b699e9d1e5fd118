"""The trainable network, and its export to plain arrays."""

from collections.abc import Callable, Sequence
from itertools import pairwise

import torch
from torch import nn

from pointmass._runtime.compute import Array
from pointmass.errors import InputError, require_integer, unknown_name
from pointmass.learned.network import Network

ACTIVATIONS: dict[str, Callable[[], nn.Module]] = {
    "linear": nn.Identity,
    "relu": nn.ReLU,
    "tanh": nn.Tanh,
    "silu": nn.SiLU,
    "gelu": lambda: nn.GELU(approximate="tanh"),
}


class Perceptron(nn.Module):
    """Fully connected layers on standardised inputs."""

    def __init__(
        self, inputs: int, outputs: int, widths: Sequence[int], activation: str, output_activation: str
    ) -> None:
        super().__init__()
        if not isinstance(widths, list | tuple):
            raise InputError(f"net.widths must be a list such as [128,64], not {widths!r}")
        for width in widths:
            require_integer("each of net.widths", width, 1)
        for name in (activation, output_activation):
            if name not in ACTIVATIONS:
                raise unknown_name("activation", name, ACTIVATIONS)
        self.activations = [activation] * len(widths) + [output_activation]
        self.linears = [nn.Linear(*sizes) for sizes in pairwise([inputs, *widths, outputs])]
        pairs = zip(self.linears, self.activations, strict=True)
        self.layers = nn.Sequential(*(part for linear, name in pairs for part in (linear, ACTIVATIONS[name]())))

    def forward(self, standardised: torch.Tensor) -> torch.Tensor:
        return self.layers(standardised)

    def export(self, input_mean: Array, input_scale: Array, output_scale: Array) -> Network:
        weights = [linear.weight.detach().cpu().numpy().T.copy() for linear in self.linears]
        biases = [linear.bias.detach().cpu().numpy().copy() for linear in self.linears]
        return Network(weights, biases, self.activations, input_mean, input_scale, output_scale)
