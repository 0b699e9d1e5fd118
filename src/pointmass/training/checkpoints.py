"""Versioned checkpoints that are written atomically and read without unpickling anything but tensors."""

import io
import pickle
import zipfile
from pathlib import Path
from typing import Any

import lightning
import torch
from lightning.pytorch.callbacks import Checkpoint
from lightning.pytorch.plugins import CheckpointIO

from pointmass._storage.archive import UNREADABLE, require_version
from pointmass._storage.atomic import remove_partials, replacing
from pointmass.errors import InputError
from pointmass.evaluation.optional import warn

CHECKPOINT_VERSION = 1


class SafeCheckpointIO(CheckpointIO):
    warned = False

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        content = io.BytesIO()  # writing a file itself, torch would report a full disk as a RuntimeError
        torch.save(checkpoint | {"format_version": CHECKPOINT_VERSION}, content)
        if not self.warned and (classes := _pickled_classes(content)):
            self.warned = True
            warn(
                f"this job cannot be resumed, since the state of a callback or the network holds {', '.join(classes)}; "
                "keep only tensors, numbers, texts, lists and dicts in it"
            )
        with replacing(Path(path)) as partial:
            partial.write_bytes(content.getbuffer())

    def load_checkpoint(self, path: Any, map_location: Any = None, weights_only: bool | None = None) -> dict[str, Any]:
        try:
            with zipfile.ZipFile(path) as archive:  # torch does not check the checksums itself
                if broken := archive.testzip():
                    raise ValueError(f"wrong checksum in {broken}")
            checkpoint = dict(torch.load(path, map_location="cpu", weights_only=True))
        except (*UNREADABLE, pickle.UnpicklingError) as error:
            cause = str(error).partition("\n")[0][:80]
            raise InputError(f"the checkpoint {path} is damaged ({cause}); delete it to train from the start") from None
        require_version(f"the checkpoint {path}", checkpoint.get("format_version"), CHECKPOINT_VERSION)
        return checkpoint

    def remove_checkpoint(self, path: Any) -> None:
        Path(path).unlink(missing_ok=True)


def _pickled_classes(content: io.BytesIO) -> list[str]:
    """Those that `load_checkpoint` would refuse."""
    content.seek(0)
    return torch.serialization.get_unsafe_globals_in_checkpoint(content)


class EveryEpoch(Checkpoint):
    """Saves only between epochs: a job stopped within one replays it, and so ends with the same weights.

    Lightning calls a `Checkpoint` after all other callbacks, so it also saves their decision to stop.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self.stopping = False

    def state_dict(self) -> dict[str, Any]:
        return {"stopping": self.stopping}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.stopping = state["stopping"]

    def on_train_start(self, trainer: lightning.Trainer, module: lightning.LightningModule) -> None:
        remove_partials(self.path)
        trainer.should_stop |= self.stopping
        if not self.path.exists():
            trainer.save_checkpoint(self.path, weights_only=False)

    def on_train_epoch_end(self, trainer: lightning.Trainer, module: lightning.LightningModule) -> None:
        self.stopping = bool(trainer.should_stop)
        trainer.save_checkpoint(self.path, weights_only=False)
