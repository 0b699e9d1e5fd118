"""What every job adds to Lightning's trainer, beside the user's own callbacks and loggers."""

import random
import signal
import threading
from collections.abc import Callable, Mapping
from typing import Any

import lightning
import numpy as np
import torch
from lightning.pytorch.loggers import Logger

from pointmass._runtime.progress import progress
from pointmass.evaluation.metrics import Metrics

EpochListener = Callable[[int, Metrics], None]


def seed_all(seed: int) -> None:
    """A user's network or callback may draw from any of these."""
    torch.manual_seed(seed)
    np.random.seed(seed % 2**32)
    random.seed(seed)


class SeedEachEpoch(lightning.Callback):
    """Dropout then depends on the seed and the epoch alone, so a resumed job draws what a straight one does."""

    def __init__(self, seed: int) -> None:
        self.seed = seed

    def on_train_epoch_start(self, trainer: lightning.Trainer, module: lightning.LightningModule) -> None:
        seed_all(int(np.random.SeedSequence([self.seed, trainer.current_epoch]).generate_state(1)[0]))


class KeepSignals(lightning.Callback):
    """Lightning would exit on SIGTERM, which submitit ignores on purpose until it has requeued the job."""

    def __init__(self) -> None:
        self.handler = signal.getsignal(signal.SIGTERM)

    def on_train_start(self, trainer: lightning.Trainer, module: lightning.LightningModule) -> None:
        if self.handler is not None and threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGTERM, self.handler)

    def on_sanity_check_start(self, trainer: lightning.Trainer, module: lightning.LightningModule) -> None:
        self.on_train_start(trainer, module)


class LatestFigures(Logger):
    """Collects what is sent to the trainer's loggers, so that the job's MLflow run gets it too."""

    name = ""
    version = ""

    def __init__(self) -> None:
        super().__init__()
        self.figures: Metrics = {}

    def log_hyperparams(self, *arguments: Any, **options: Any) -> None:
        """The job has logged its config."""

    def log_metrics(self, metrics: Mapping[str, float], step: int | None = None) -> None:
        self.figures |= {key: float(value) for key, value in metrics.items() if key != "epoch"}


class Curves(lightning.Callback):
    """Shows progress, and hands the figures that were logged in each epoch to a listener."""

    def __init__(self, name: str, listener: EpochListener, latest: LatestFigures, *, show_progress: bool) -> None:
        self.name = name
        self.listener = listener
        self.latest = latest
        self.show_progress = show_progress
        self.validated = False
        self.bar: Any = None

    def on_train_start(self, trainer: lightning.Trainer, module: lightning.LightningModule) -> None:
        total = int(trainer.num_training_batches * (trainer.max_epochs or 0))
        done = int(trainer.num_training_batches * trainer.current_epoch)
        self.bar = progress(f"training {self.name}", total, "step", initial=done, show=self.show_progress)

    def on_train_epoch_start(self, trainer: lightning.Trainer, module: lightning.LightningModule) -> None:
        self.validated = False

    def on_train_batch_end(self, *arguments: Any, **options: Any) -> None:
        self.bar.update()

    def on_validation_end(self, trainer: lightning.Trainer, module: lightning.LightningModule) -> None:
        self.validated = True

    def on_train_epoch_end(self, trainer: lightning.Trainer, module: Any) -> None:
        logged = {key: float(value) for key, value in trainer.callback_metrics.items()}
        figures = self.latest.figures | logged | module.figures
        self.latest.figures = {}
        if not self.validated:  # Lightning still holds those of an earlier epoch
            figures = {key: value for key, value in figures.items() if not key.startswith("val/")}
        losses = {key.replace("/", "_"): f"{figures[key]:.4g}" for key in ["val/loss"] if key in figures}
        self.bar.set_postfix(epoch=trainer.current_epoch + 1, **losses, refresh=False)
        self.listener(trainer.current_epoch + 1, figures)

    def close(self) -> None:
        if self.bar is not None:
            self.bar.close()
