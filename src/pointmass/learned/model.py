"""The saved model, `model.npz`. docs/formats.md describes it."""

import hashlib
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from pointmass._runtime.compute import Array
from pointmass._storage.archive import ArchiveFormat
from pointmass.errors import InputError
from pointmass.learned.graph import GraphNetwork
from pointmass.learned.network import AnyNetwork, Network

MODEL_FORMAT = ArchiveFormat("model", version=2)
# A perceptron needs nothing of version 2, so earlier releases can open it too.
PERCEPTRON_FORMAT = replace(MODEL_FORMAT, version=1)
SCALINGS = ("input_mean", "input_scale", "output_scale")
GRAPH_FACTS = ("structure", "parameter_count", "multiply_adds")


@dataclass(frozen=True)
class Model:
    """`task` says what the network does, as in a config; `settings` is what that task needs."""

    task: str
    network: AnyNetwork
    settings: dict[str, Any]
    provenance: dict[str, Any] = field(default_factory=dict)

    def save(self, path: Path) -> None:
        facts, arrays = _stored_form(self.network)
        header = {"task": self.task, **facts, "settings": self.settings, "provenance": self.provenance}
        (MODEL_FORMAT if "graph" in arrays else PERCEPTRON_FORMAT).write(path, header, arrays)

    @classmethod
    def load(cls, path: Path) -> "Model":
        """From `model.npz`, or from the run folder that holds it."""
        path = path / "model.npz" if path.is_dir() else path
        header, arrays = MODEL_FORMAT.read(path)
        try:
            return cls(header["task"], _stored_network(header, arrays), header["settings"], header["provenance"])
        except (KeyError, IndexError, TypeError, ValueError) as error:
            raise InputError(f"the model file {path} is damaged ({type(error).__name__}: {error})") from None

    @property
    def weights_hash(self) -> str:
        if isinstance(self.network, Network):
            return hashlib.sha256(self.network.packed.numbers.tobytes()).hexdigest()[:16]
        assert isinstance(self.network, GraphNetwork)
        return hashlib.sha256(self.network.graph).hexdigest()[:16]


def reopened(network: AnyNetwork) -> AnyNetwork:
    """Built anew from only what a model file keeps of it."""
    return _stored_network(*_stored_form(network))


def _stored_form(network: AnyNetwork) -> tuple[dict[str, Any], dict[str, Array]]:
    """Its part of the header, and its arrays."""
    arrays: dict[str, Array] = {name: getattr(network, name) for name in SCALINGS}
    if isinstance(network, GraphNetwork):
        arrays["graph"] = np.frombuffer(network.graph, np.uint8)
        return {name: getattr(network, name) for name in GRAPH_FACTS}, arrays
    assert isinstance(network, Network)
    for layer, (weight, bias) in enumerate(zip(network.weights, network.biases, strict=True)):
        arrays |= {f"weight_{layer}": weight, f"bias_{layer}": bias}
    return {"activations": network.activations}, arrays


def _stored_network(header: dict[str, Any], arrays: dict[str, Array]) -> AnyNetwork:
    scalings = [arrays[name] for name in SCALINGS]
    if "graph" in arrays:
        facts = [header[name] for name in GRAPH_FACTS]
        return GraphNetwork(arrays["graph"].tobytes(), *facts, *scalings)
    layers = range(len(header["activations"]))
    weights = [arrays[f"weight_{layer}"] for layer in layers]
    biases = [arrays[f"bias_{layer}"] for layer in layers]
    return Network(weights, biases, header["activations"], *scalings)
