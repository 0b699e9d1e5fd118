"""The saved model, `model.npz`. docs/formats.md describes it."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from pointmass._runtime.compute import Array
from pointmass._storage.archive import ArchiveFormat
from pointmass.errors import InputError
from pointmass.learned.network import Network

MODEL_FORMAT = ArchiveFormat("model", version=1)
SCALINGS = ("input_mean", "input_scale", "output_scale")


@dataclass(frozen=True)
class Model:
    """`task` says what the network does, as in a config; `settings` is what that task needs."""

    task: str
    network: Network
    settings: dict[str, Any]
    provenance: dict[str, Any] = field(default_factory=dict)

    def save(self, path: Path) -> None:
        network = self.network
        arrays: dict[str, Array] = {name: getattr(network, name) for name in SCALINGS}
        for layer, (weight, bias) in enumerate(zip(network.weights, network.biases, strict=True)):
            arrays |= {f"weight_{layer}": weight, f"bias_{layer}": bias}
        header = {"task": self.task, "activations": network.activations, "settings": self.settings}
        MODEL_FORMAT.write(path, header | {"provenance": self.provenance}, arrays)

    @classmethod
    def load(cls, path: Path) -> "Model":
        """From `model.npz`, or from the run folder that holds it."""
        path = path / "model.npz" if path.is_dir() else path
        header, arrays = MODEL_FORMAT.read(path)
        try:
            layers = range(len(header["activations"]))
            network = Network(
                [arrays[f"weight_{layer}"] for layer in layers],
                [arrays[f"bias_{layer}"] for layer in layers],
                header["activations"],
                *(arrays[name] for name in SCALINGS),
            )
            return cls(header["task"], network, header["settings"], header["provenance"])
        except (KeyError, IndexError, TypeError, ValueError) as error:
            raise InputError(f"the model file {path} is damaged ({type(error).__name__}: {error})") from None
