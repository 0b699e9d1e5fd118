"""The one LightningModule: any network, with any task's loss."""

import math
from collections.abc import Sequence
from typing import Any

import lightning
import torch

from pointmass.errors import InputError, unknown_name
from pointmass.learned.network import Network
from pointmass.training.configs import build
from pointmass.training.networks import Perceptron
from pointmass.training.task import Task

SCHEDULES = ("constant", "cosine")
WARM_UP_SHARE = 0.03
# Targets are scaled to about 1, so a mean loss this large is not coming back.
DIVERGED_LOSS = 1e6


class RuleLearner(lightning.LightningModule):
    """Lightning's own work for a step costs more than a step of the paper's network.

    So it is handed several batches at once, and this module steps the optimiser and sums the losses itself.
    """

    def __init__(self, task: Task) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.task, self.options = task, task.config["trainer"]
        self.net: Perceptron = build("net", task.config["net"], task.input_mean.size, task.output_scale.size)
        self.epoch_losses: dict[str, float] = {}
        self._sums = {"train": [0.0, 0], "val": [0.0, 0]}

    def _loss(self, stage: str, batch: Sequence[torch.Tensor]) -> torch.Tensor:
        loss = self.task.loss(self.net(batch[0]), *batch[1:])
        if not math.isfinite(value := loss.item()):
            raise self._diverged(value)
        self._sums[stage][0] += value * len(batch[0])
        self._sums[stage][1] += len(batch[0])
        return loss

    def _diverged(self, loss: float) -> InputError:
        return InputError(f"the loss diverged to {loss:.3g} in epoch {self.current_epoch + 1}; lower optimizer.lr")

    def training_step(self, batches: list[torch.Tensor], index: int) -> None:
        optimizer, parameters = self.trainer.optimizers[0], list(self.parameters())
        schedule: Any = self.lr_schedulers()
        for batch in zip(*(tensor.split(self.options["batch_size"]) for tensor in batches), strict=True):
            for parameter in parameters:
                parameter.grad = None
            self._loss("train", batch).backward()
            if self.options["gradient_clip"]:
                torch.nn.utils.clip_grad_norm_(parameters, self.options["gradient_clip"])
            optimizer.step()
            if schedule:
                schedule.step()

    def validation_step(self, batch: list[torch.Tensor], index: int) -> None:
        self._loss("val", batch)

    def on_validation_epoch_end(self) -> None:
        self.epoch_losses = {f"{stage}/loss": total / count for stage, (total, count) in self._sums.items() if count}
        self._sums = {stage: [0.0, 0] for stage in self._sums}
        if (loss := self.epoch_losses.get("train/loss", 0)) > DIVERGED_LOSS:
            raise self._diverged(loss)

    def configure_optimizers(self) -> Any:
        optimizer = build("optimizer", self.task.config["optimizer"] | {"_partial_": True})(self.parameters())
        schedule = self.options["schedule"]
        if schedule not in SCHEDULES:
            raise unknown_name("trainer.schedule", schedule, SCHEDULES)
        if schedule == "constant":
            return optimizer
        steps = math.ceil(self.task.data.training_rows.size / self.options["batch_size"]) * self.options["max_epochs"]

        def factor(step: int) -> float:
            return min((step + 1) / (WARM_UP_SHARE * steps), 0.5 + 0.5 * math.cos(math.pi * step / steps))

        return [optimizer], [torch.optim.lr_scheduler.LambdaLR(optimizer, factor)]

    def network(self) -> Network:
        return self.net.export(self.task.input_mean, self.task.input_scale, self.task.output_scale)
