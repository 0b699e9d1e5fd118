"""What a rule needs of a trained network, and the multilayer perceptron as plain arrays."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple, Protocol

import numpy as np

from pointmass._runtime.compute import Array, compiled_reordering

ACTIVATIONS = ("linear", "relu", "tanh", "silu", "gelu")
# Rows pass through all layers in blocks that stay in the processor's cache.
BLOCK_ROWS = 256


class Runner(Protocol):
    def __call__(self, features: Array) -> Array:
        """From features (n, inputs) to float32 outputs (n, outputs)."""


class AnyNetwork(Protocol):
    @property
    def inputs(self) -> int: ...

    @property
    def outputs(self) -> int: ...

    @property
    def structure(self) -> str: ...

    @property
    def parameter_count(self) -> int: ...

    @property
    def multiply_adds(self) -> int: ...

    @property
    def runner(self) -> Runner:
        """What a rule keeps in order to run the network."""

    def __call__(self, features: Array) -> Array: ...


class Packed(NamedTuple):
    """A perceptron for `forward`: all numbers in one array, and the layer sizes above their activations."""

    numbers: Array
    layout: Array

    def __call__(self, features: Array) -> Array:
        return forward(features, self.numbers, self.layout)


class RunsNetwork:
    """A base for rules. Those in pickles of earlier releases hold a perceptron and its envelope in one tuple."""

    _runner: Runner
    _envelope: Array

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if earlier := vars(self).pop("_network", None):
            self._runner = Packed(*earlier[:2])
            if len(earlier) > 2:
                self._envelope = earlier[2]


@dataclass(frozen=True)
class Network:
    """(x − input_mean) / input_scale through the layers, then × output_scale. Weights are (inputs, outputs)."""

    weights: list[Array]
    biases: list[Array]
    activations: list[str]
    input_mean: Array
    input_scale: Array
    output_scale: Array

    def __post_init__(self) -> None:
        sizes = self.sizes
        expected = [
            *pairwise(sizes),
            *[(size,) for size in (*sizes[1:], sizes[0], sizes[0], sizes[-1])],
        ]
        arrays = [*self.weights, *self.biases, self.input_mean, self.input_scale, self.output_scale]
        if [array.shape for array in arrays] != expected or len(self.activations) != len(self.weights):
            raise ValueError("its layers do not fit together")
        if not all(np.isfinite(array).all() for array in arrays) or not set(self.activations) <= set(ACTIVATIONS):
            raise ValueError("it has NaN weights or an unknown activation")

    @property
    def sizes(self) -> list[int]:
        return [len(self.weights[0]), *(len(bias) for bias in self.biases)]

    @property
    def inputs(self) -> int:
        return self.sizes[0]

    @property
    def outputs(self) -> int:
        return self.sizes[-1]

    @property
    def runner(self) -> Packed:
        return self.packed

    @property
    def structure(self) -> str:
        return f"{'-'.join(map(str, self.sizes))} {self.activations[0]}"

    @property
    def parameter_count(self) -> int:
        return self.multiply_adds + sum(self.sizes[1:])

    @property
    def multiply_adds(self) -> int:
        return sum(weight.size for weight in self.weights)

    @cached_property
    def packed(self) -> Packed:
        layers = [part.ravel() for layer in zip(self.weights, self.biases, strict=True) for part in layer]
        numbers = np.concatenate([self.input_mean, 1 / self.input_scale, *layers, self.output_scale])
        codes = [0, *(ACTIVATIONS.index(name) for name in self.activations)]
        return Packed(numbers.astype(np.float32), np.array([self.sizes, codes]))

    def __call__(self, features: Array) -> Array:
        return forward(features, *self.packed)


@compiled_reordering
def forward(features: Array, numbers: Array, layout: Array) -> Array:
    sizes, codes = layout[0], layout[1]
    result = np.empty((len(features), sizes[-1]), np.float32)
    mean, inverse_scale, output_scale = numbers[: sizes[0]], numbers[sizes[0] :], numbers[-sizes[-1] :]
    for start in range(0, len(features), BLOCK_ROWS):
        block = features[start : start + BLOCK_ROWS]
        signal = np.empty(block.shape, np.float32)
        for row in range(len(block)):
            for unit in range(sizes[0]):
                signal[row, unit] = (block[row, unit] - mean[unit]) * inverse_scale[unit]
        offset = 2 * sizes[0]
        for layer in range(1, sizes.size):
            inputs, outputs = sizes[layer - 1], sizes[layer]
            weights = numbers[offset : offset + inputs * outputs].reshape(inputs, outputs)
            bias = numbers[offset + inputs * outputs :]
            offset += (inputs + 1) * outputs
            signal = np.dot(signal, weights, np.empty((len(block), outputs), np.float32))
            for row in range(len(block)):
                for unit in range(outputs):
                    signal[row, unit] += bias[unit]
            _activate(signal.ravel(), codes[layer])
        for row in range(len(block)):
            for unit in range(sizes[-1]):
                result[start + row, unit] = signal[row, unit] * output_scale[unit]
    return result


@compiled_reordering
def _activate(signal: Array, code: int) -> None:
    one, two = np.float32(1), np.float32(2)
    if code == 1:
        for unit in range(signal.size):
            signal[unit] = signal[unit] if signal[unit] > 0 else np.float32(0)
    elif code == 2:
        for unit in range(signal.size):
            signal[unit] = two * _sigmoid(two * signal[unit]) - one
    elif code == 3:
        for unit in range(signal.size):
            signal[unit] *= _sigmoid(signal[unit])
    elif code == 4:  # the tanh form of GELU
        for unit in range(signal.size):
            x = signal[unit]
            signal[unit] = x * _sigmoid(np.float32(1.5957691216) * x * (one + np.float32(0.044715) * x * x))


@compiled_reordering
def _sigmoid(x: np.float32) -> np.float32:
    """exp(−x) as the 16th power of a short series: within 1e-6, and unlike a call to exp it vectorises."""
    f = np.float32
    t = -x * f(1 / 16)
    t = f(1.25) if t > f(1.25) else t
    t = f(-1.25) if t < f(-1.25) else t
    e = f(1) + t * (f(1) + t * (f(1 / 2) + t * (f(1 / 6) + t * (f(1 / 24) + t * (f(1 / 120) + t * f(1 / 720))))))
    for _ in range(4):
        e *= e
    return f(1) / (f(1) + e)
