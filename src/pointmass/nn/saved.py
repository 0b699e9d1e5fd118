"""A learned model as a file: plain arrays and JSON, with no pickle and no code. docs/formats.md describes it."""

from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import torch

from pointmass._runtime.compute import Array
from pointmass._storage.archive import ArchiveFormat
from pointmass.errors import InputError
from pointmass.nn.graph_model import GraphModel, TimelessGraphModel
from pointmass.nn.model import StateSpaceModel
from pointmass.nn.ready_made import READY_MADE
from pointmass.nn.scaling import Scaling

FORMAT = ArchiveFormat("learned system", 1)
GRAPHS = "graphs"


@dataclass(frozen=True)
class SavedSystem:
    family: str
    """The name of a ready-made model, or `GRAPHS`."""
    settings: dict[str, Any]
    arrays: dict[str, Array]
    scaling: Scaling
    state: list[str]
    """The names of the state's axes."""
    tolerance: float
    """That at which it was trained."""
    provenance: dict[str, Any] = field(default_factory=dict)
    by: str | None = None
    """The column that named the series of its data."""

    def save(self, path: Path) -> None:
        header = vars(self) | {"scaling": asdict(self.scaling)}
        arrays = header.pop("arrays")
        FORMAT.write(path, header, arrays)

    @classmethod
    def load(cls, path: Path) -> "SavedSystem":
        header, arrays = FORMAT.read(path)
        try:
            saved = cls(**header | {"scaling": Scaling(**header["scaling"]), "arrays": arrays})
            saved.model().prior()
        except (KeyError, IndexError, TypeError, AttributeError, ValueError, RuntimeError) as error:
            raise InputError(f"the learned system {path} is damaged ({type(error).__name__}: {error})") from None
        return saved

    def model(self) -> StateSpaceModel:
        if self.family == GRAPHS:
            return (GraphModel if self.settings["reads_step"] else TimelessGraphModel)(self.settings, self.arrays)
        with torch.random.fork_rng(devices=[]):  # opening a file must not move the caller's random numbers
            model = READY_MADE[self.family](self.scaling, **self.settings)
        model.load_state_dict({name: torch.tensor(values) for name, values in self.arrays.items()})
        return model
