"""The LightningModules: what every job's optimisation has, and a network with the loss of a rule's task."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import lightning
import torch

from pointmass.errors import InputError, unknown_name
from pointmass.evaluation.metrics import Metrics, is_shared, prefixed
from pointmass.training.configs import Config, build
from pointmass.training.exporting import LiveNetwork
from pointmass.training.own_network import build_network, for_scoring
from pointmass.training.task import Task

SCHEDULES = ("constant", "cosine")
WARM_UP_SHARE = 0.03
# Targets are scaled to about 1, so a mean loss this large is not coming back.
DIVERGED_LOSS = 1e6
# Curves are measured on this many validation rows; the final figures use them all.
CURVE_ROWS = 10_000


class Learner(lightning.LightningModule, ABC):
    """Takes its optimiser and schedule from a job's config, and logs its figures after each validation."""

    def __init__(self, config: Config) -> None:
        super().__init__()
        self.config = config
        self.options = config["trainer"]
        # The figures that a callback or a search follows.
        self.watched: set[str] = set()
        # Those of the last validation, with the digits that Lightning's float32 drops.
        self.figures: Metrics = {}

    @abstractmethod
    def validation_figures(self) -> Metrics:
        """Beside the loss. Figures that take long are wanted only if they are `watched`."""

    def total_steps(self) -> int:
        return int(self.trainer.estimated_stepping_batches)

    def on_validation_epoch_end(self) -> None:
        if not self.trainer.sanity_checking:
            self.figures = self.validation_figures()
            self.log_dict(self.figures)

    def configure_optimizers(self) -> Any:
        optimizer = build("optimizer", self.config["optimizer"] | {"_partial_": False}, self.parameters())
        schedule = self.options["schedule"]
        if schedule not in SCHEDULES:
            raise unknown_name("trainer.schedule", schedule, SCHEDULES)
        if schedule == "constant":
            return optimizer
        steps = self.total_steps()

        def factor(step: int) -> float:
            return min((step + 1) / (WARM_UP_SHARE * steps), 0.5 + 0.5 * math.cos(math.pi * step / steps))

        scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, factor)
        return [optimizer], [{"scheduler": scheduler, "interval": "step"} if self.automatic_optimization else scheduler]


class RuleLearner(Learner):
    """Any network with any task's loss. Lightning takes each step."""

    def __init__(self, task: Task) -> None:
        super().__init__(task.config)
        self.task = task
        self.net = build_network(task.config["net"], task.input_mean.size, task.output_scale.size)
        self.live = LiveNetwork(self.net, task.input_mean, task.input_scale, task.output_scale)
        self.live.require_usable()

    def _loss(self, batch: Sequence[torch.Tensor]) -> torch.Tensor:
        features = batch[0]
        if features.ndim == 2:
            outputs = self.net(features)
        else:  # a sample of a local task has many windows, and the network gets each as a row
            outputs = self.net(features.flatten(0, -2)).unflatten(0, features.shape[:-1])
        loss = self.task.loss(outputs, *batch[1:])
        if not math.isfinite(value := loss.item()):
            raise self._diverged(value)
        return loss

    def _diverged(self, loss: float) -> InputError:
        return InputError(f"the loss diverged to {loss:.3g} in epoch {self.current_epoch + 1}; lower optimizer.lr")

    def training_step(self, batch: list[torch.Tensor], index: int) -> torch.Tensor | None:
        loss = self._loss(batch)
        self.log("train/loss", loss, on_step=False, on_epoch=True, batch_size=len(batch[0]))
        return loss

    def validation_step(self, batch: list[torch.Tensor], index: int) -> None:
        self.log("val/loss", self._loss(batch), prog_bar=True, batch_size=len(batch[0]))

    def on_train_epoch_end(self) -> None:
        if (loss := float(self.trainer.callback_metrics.get("train/loss", 0))) > DIVERGED_LOSS:
            raise self._diverged(loss)

    def validation_figures(self) -> Metrics:
        network = for_scoring(self.live)
        figures = prefixed("val", self.task.validate(network, CURVE_ROWS))
        if any(map(is_shared, self.watched)):
            shared = prefixed("val", self.task.compare(self.task.model(network)))
            figures |= {key: value for key, value in shared.items() if key in self.watched}
        return figures


class QuickRuleLearner(RuleLearner):
    """Takes the same steps itself, many at a call. Lightning's work for a step costs more than the paper's network."""

    def __init__(self, task: Task) -> None:
        super().__init__(task)
        self.automatic_optimization = False

    def total_steps(self) -> int:
        return math.ceil(self.task.data.rows_an_epoch / self.options["batch_size"]) * self.options["max_epochs"]

    def training_step(self, batches: list[torch.Tensor], index: int) -> None:
        optimizer = self.trainer.optimizers[0]
        parameters = list(self.parameters())
        schedule: Any = self.lr_schedulers()
        rows = len(batches[0])
        total = 0.0
        for batch in zip(*(tensor.split(self.options["batch_size"]) for tensor in batches), strict=True):
            for parameter in parameters:
                parameter.grad = None
            loss = self._loss(batch)
            loss.backward()
            total += loss.item() * len(batch[0])
            if self.options["gradient_clip"]:
                torch.nn.utils.clip_grad_norm_(parameters, self.options["gradient_clip"])
            optimizer.step()
            if schedule:
                schedule.step()
        self.log("train/loss", total / rows, on_step=False, on_epoch=True, batch_size=rows)
        self._count_steps(math.ceil(rows / self.options["batch_size"]))

    def _count_steps(self, steps: int) -> None:
        """Callbacks read `global_step`, and loggers the count of batches, to which Lightning adds one itself."""
        loop = self.trainer.fit_loop.epoch_loop
        loop.manual_optimization.optim_step_progress.total.completed += steps
        loop._batches_that_stepped += steps - 1
