"""The trainable networks that the package ships. Each maps standardised rows (n, inputs) to (n, outputs)."""

from collections.abc import Callable, Sequence
from itertools import pairwise

import torch
from torch import nn

from pointmass._runtime.compute import Array
from pointmass.errors import InputError, require_integer, unknown_name
from pointmass.learned.network import AnyNetwork, Network
from pointmass.training.exporting import LiveNetwork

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
        _require_sizes("net.widths", widths)
        for name in (activation, output_activation):
            _activation(name)
        self.activations = [activation] * len(widths) + [output_activation]
        self.linears = [nn.Linear(*sizes) for sizes in pairwise([inputs, *widths, outputs])]
        pairs = zip(self.linears, self.activations, strict=True)
        self.layers = nn.Sequential(*(part for linear, name in pairs for part in (linear, _activation(name))))
        self._built_parts = list(self.modules())[1:]

    def forward(self, standardised: torch.Tensor) -> torch.Tensor:
        return self.layers(standardised)

    def export(self, input_mean: Array, input_scale: Array, output_scale: Array) -> AnyNetwork:
        """Plain arrays; or a graph, if a subclass or a hook has made it more than its layers."""
        live = LiveNetwork(self, input_mean, input_scale, output_scale)
        return self.as_arrays(live) or live.as_graph()

    def as_arrays(self, live: LiveNetwork) -> Network | None:
        """None unless the layers alone give the outputs of `live`, which is this module with its scalings."""
        if type(self).forward is not Perceptron.forward or list(self.modules())[1:] != self._built_parts:
            return None
        weights = [_array(linear.weight).T.copy() for linear in self.linears]
        biases = [_array(linear.bias).copy() for linear in self.linears]
        network = Network(weights, biases, self.activations, live.input_mean, live.input_scale, live.output_scale)
        return network if live.agrees_with(network) else None


class Convolutional(nn.Module):
    """Filters that slide along the inputs, and then a perceptron that reads their results beside the inputs.

    Features are runs of values along a grid, so a filter learns a local shape, such as a narrow peak, once for all
    nodes. `channels` gives the number of filters in each layer, and `kernel` the neighbouring values that one sees.
    """

    def __init__(
        self,
        inputs: int,
        outputs: int,
        widths: Sequence[int],
        activation: str,
        output_activation: str,
        channels: Sequence[int] = (8, 4),
        kernel: int = 5,
    ) -> None:
        super().__init__()
        _require_sizes("net.channels", channels)
        require_integer("net.kernel", kernel, 1)
        if not channels or kernel % 2 == 0:
            raise InputError("net.channels must list at least one layer, and net.kernel must be odd")
        self.filters = nn.Sequential()
        for before, after in pairwise([1, *channels]):
            self.filters.append(nn.Conv1d(before, after, kernel, padding=kernel // 2))
            self.filters.append(_activation(activation))
        self.dense = Perceptron(inputs * (channels[-1] + 1), outputs, widths, activation, output_activation)
        sizes = [inputs, *(f"c{count}" for count in channels), *widths, outputs]
        self.structure = f"{'-'.join(map(str, sizes))} {activation}"

    def forward(self, standardised: torch.Tensor) -> torch.Tensor:
        shapes = self.filters(standardised[:, None]).flatten(1)
        return self.dense(torch.cat([standardised, shapes], dim=1))


def _require_sizes(key: str, sizes: object) -> None:
    if not isinstance(sizes, list | tuple):
        raise InputError(f"{key} must be a list such as [128,64], not {sizes!r}")
    for size in sizes:
        require_integer(f"each of {key}", size, 1)


def _activation(name: str) -> nn.Module:
    if name not in ACTIVATIONS:
        raise unknown_name("activation", name, ACTIVATIONS)
    return ACTIVATIONS[name]()


def _array(tensor: torch.Tensor) -> Array:
    return tensor.detach().float().cpu().numpy()
