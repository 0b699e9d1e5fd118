"""Opening a system that `pointmass learn` has saved, in Python or in place of a system file."""

import os
import tempfile
from pathlib import Path
from typing import TYPE_CHECKING

from pointmass.files.parameters import Parameters
from pointmass.files.sections import Section
from pointmass.files.system import KEYS, SystemFile
from pointmass.filtering import System
from pointmass.learned.loading import is_model_uri

if TYPE_CHECKING:
    from pointmass.nn.saved import SavedSystem


def learned_file(path: Path) -> Path | None:
    """The file of a learned system that this path means, or None if it means a system file."""
    if path.is_dir():
        return path / "model.npz"
    return path if path.suffix.lower() == ".npz" else None


def _saved(name: str | os.PathLike[str]) -> "SavedSystem":
    from pointmass.nn.saved import SavedSystem  # only opening one may bring in PyTorch

    if not is_model_uri(str(name)):
        return SavedSystem.load(learned_file(Path(name)) or Path(name))
    from pointmass._storage.tracking.reader import current_store

    with tempfile.TemporaryDirectory() as scratch:
        return SavedSystem.load(current_store().download_model(str(name), Path(scratch)))


def load_system(path: str | os.PathLike[str]) -> System:
    """The system that `pointmass learn` has learned. Opening it runs no code of its author.

    Parameters
    ----------
    path : path-like
        The run's folder, its `model.npz`, or an MLflow URI such as `runs:/RUN_ID/model` or `models:/name@alias`.

    Returns
    -------
    System
        It takes measurements and inputs in the data's own units, in the order of `data.measurements` and `data.inputs`.

    Raises
    ------
    InputError
        If the file is missing, damaged, or not that of a learned system.

    See Also
    --------
    load_rule : Opens a trained integration rule.

    Examples
    --------
    >>> load_system("outputs/no_such_run")
    Traceback (most recent call last):
    pointmass.errors.InputError: the learned system file outputs/no_such_run does not exist

    With a model that you have registered, `run_filter(*load_system("models:/tanks@best"), levels, voltages)` filters.
    """
    return _saved(path).model().system()


class LearnedSystemFile(SystemFile):
    """It names the columns that it was learned from, and has no free numbers."""

    def __init__(self, path: Path) -> None:
        saved = _saved(path.as_posix())
        self.path = path
        self.tables = {}
        self._top = Section("the learned system", {"state": saved.state}, KEYS)
        self._system = saved.model().system()
        self.parameters = Parameters({})
        self.prior, self.dynamics, self.log_likelihood = self._system
        self.columns = saved.scaling.measurements
        self.input_columns = saved.scaling.inputs
        self.step_columns = []
        self.tolerance = saved.tolerance
        self.usual_by = saved.by
        self.grid = self.time = self.by = self.nodes = None

    def build(self, /, **values: float) -> System:
        return self._system

    def measurement_size(self) -> int:
        return len(self.columns)


def open_system(path: Path) -> SystemFile:
    """A system file, or a learned system by its folder, its file or its MLflow URI."""
    return LearnedSystemFile(path) if is_model_uri(path.as_posix()) or learned_file(path) else SystemFile(path)
