"""The LightningModule that trains a state-space model by its log-likelihood."""

import copy
import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch

from pointmass.errors import GridWarning, InputError
from pointmass.evaluation.metrics import Metrics
from pointmass.nn import StateSpaceModel
from pointmass.training.configs import Config
from pointmass.training.learning.data import Record
from pointmass.training.module import Learner

# How `log_likelihood` begins its warning of an impossible series.
IMPOSSIBLE = "the log-likelihood is −inf"


@contextmanager
def collected_misses() -> Iterator[list[str]]:
    """After the block, the list holds what the filter said of a missed tolerance or an impossible series."""
    misses: list[str] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", GridWarning)
        warnings.filterwarnings("always", IMPOSSIBLE)
        yield misses
    for warning in caught:
        if issubclass(warning.category, GridWarning) or IMPOSSIBLE in str(warning.message):
            misses.append(str(warning.message))
        else:
            warnings.warn_explicit(warning.message, warning.category, warning.filename, warning.lineno)


class SystemLearner(Learner):
    """The loss is the negative log-likelihood of a measured step, in the data's units.

    Attributes
    ----------
    kept : dict
        What a checkpoint holds beside the weights: the lowest validation loss and its weights, the counts of updates
        and of those that missed the tolerance, and what the filter said of the latest miss.
    """

    def __init__(self, config: Config, model: StateSpaceModel) -> None:
        super().__init__(config)
        self.model = model
        self.kept: dict[str, Any] = {"loss": math.inf, "weights": None, "updates": 0, "missed": 0, "miss": ""}
        self.validation_loss = math.inf

    def _log_likelihoods(self, records: list[Record]) -> tuple[torch.Tensor, torch.Tensor, list[str]]:
        """Of each series, with its count of measured steps, and what the filter warned of."""
        inputs = [record.u for record in records] if records[0].u.shape[1] else None
        with collected_misses() as misses:
            values = self.model.log_likelihood([record.z for record in records], inputs, **self.config["filter"])
        return values, torch.tensor([record.measured.size for record in records]), misses

    def on_train_epoch_start(self) -> None:
        # A checkpoint holds no nodes, so a resumed job ends like a straight one only if each epoch finds its own.
        vars(self.model).pop("_held_nodes", None)

    def training_step(self, batch: list[Record], index: int) -> torch.Tensor:
        values, counts, misses = self._log_likelihoods(batch)
        # An impossible series has no gradient. The others may lead the model back to where it is possible.
        possible = values.isfinite()
        if not possible.any():
            mend = "Lower optimizer.lr" if self.kept["updates"] else "Start the model from other parameters"
            raise InputError(f"training cannot go on in epoch {self.current_epoch + 1}: {' '.join(misses)}. {mend}")
        steps = int(counts[possible].sum())
        loss = -values[possible].sum() / steps
        self.kept["updates"] += 1
        if misses:
            self.kept["missed"] += 1
            self.kept["miss"] = misses[-1]
        self.log("train/loss", loss, on_step=False, on_epoch=True, batch_size=steps)
        self.log("train/missed_tolerance", float(bool(misses)), on_step=False, on_epoch=True, batch_size=1)
        return loss + self.model.penalty() if hasattr(self.model, "penalty") else loss  # type: ignore[operator]

    def validation_step(self, batch: list[Record], index: int) -> None:
        values, counts, _ = self._log_likelihoods(batch)
        self.validation_loss = float(-values.sum() / counts.sum())
        if self.validation_loss < self.kept["loss"] and not self.trainer.sanity_checking:
            self.kept["loss"] = self.validation_loss
            self.kept["weights"] = copy.deepcopy(self.model.state_dict())

    def validation_figures(self) -> Metrics:
        return {"val/loss": self.validation_loss}

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["kept"] = self.kept

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.kept = checkpoint["kept"]

    def keep_best(self) -> None:
        """Gives the model the weights of its best epoch, if there is a validation part to tell that."""
        if self.kept["weights"] is not None:
            self.model.load_state_dict(self.kept["weights"])
