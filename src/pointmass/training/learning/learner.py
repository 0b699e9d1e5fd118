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


@contextmanager
def collected_misses() -> Iterator[list[str]]:
    """After the block, the list holds what the filter said of a missed tolerance. Other warnings are passed on."""
    misses: list[str] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", GridWarning)
        yield misses
    for warning in caught:
        if issubclass(warning.category, GridWarning):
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

    def _loss(self, records: list[Record]) -> tuple[torch.Tensor, int, list[str]]:
        """With the count of measured steps, and the filter's misses."""
        inputs = [record.u for record in records] if records[0].u.shape[1] else None
        with collected_misses() as misses:
            values = self.model.log_likelihood([record.z for record in records], inputs, **self.config["filter"])
        steps = sum(record.measured.size for record in records)
        return -values.sum() / steps, steps, misses

    def on_train_epoch_start(self) -> None:
        # A checkpoint holds no nodes, so a resumed job ends like a straight one only if each epoch finds its own.
        vars(self.model).pop("_held_nodes", None)

    def training_step(self, batch: list[Record], index: int) -> torch.Tensor:
        loss, steps, misses = self._loss(batch)
        if not loss.isfinite():
            mend = "lower optimizer.lr" if self.kept["updates"] else "start it from other parameters"
            raise InputError(
                f"the training data is impossible under the model in epoch {self.current_epoch + 1}; {mend}"
            )
        self.kept["updates"] += 1
        if misses:
            self.kept["missed"] += 1
            self.kept["miss"] = misses[-1]
        self.log("train/loss", loss, on_step=False, on_epoch=True, batch_size=steps)
        self.log("train/missed_tolerance", float(bool(misses)), on_step=False, on_epoch=True, batch_size=1)
        return loss + self.model.penalty() if hasattr(self.model, "penalty") else loss  # type: ignore[operator]

    def validation_step(self, batch: list[Record], index: int) -> None:
        self.validation_loss = self._loss(batch)[0].item()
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
