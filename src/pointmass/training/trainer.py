"""Running Lightning's trainer on a task."""

import logging
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import lightning
import torch
from lightning.pytorch.plugins.environments import LightningEnvironment
from threadpoolctl import threadpool_limits

from pointmass._runtime.compute import thread_count
from pointmass._runtime.progress import progress
from pointmass.errors import require_integer, require_number
from pointmass.evaluation.metrics import Metrics, prefixed
from pointmass.learned.network import Network
from pointmass.training.checkpoints import EveryEpoch, SafeCheckpointIO
from pointmass.training.module import RuleLearner
from pointmass.training.task import Task

EpochListener = Callable[[int, Metrics], None]
# Curves are measured on this many validation rows; the final figures use them all.
CURVE_ROWS = 10_000


class Curves(lightning.Callback):
    """Shows progress, and hands each epoch's figures to a listener."""

    def __init__(self, learner: RuleLearner, name: str, listener: EpochListener, watched: str | None) -> None:
        self.learner, self.name, self.listener, self.watched = learner, name, listener, watched
        self.bar: Any = None

    def on_train_start(self, trainer: lightning.Trainer, module: lightning.LightningModule) -> None:
        total, done = (
            int(trainer.num_training_batches * epochs) for epochs in (trainer.max_epochs or 0, trainer.current_epoch)
        )
        self.bar = progress(f"training {self.name}", total, "step", initial=done)

    def on_train_batch_end(self, *arguments: Any, **options: Any) -> None:
        self.bar.update()

    def on_train_epoch_end(self, trainer: lightning.Trainer, module: lightning.LightningModule) -> None:
        task, network = self.learner.task, self.learner.network()
        figures = self.learner.epoch_losses | prefixed("val", task.validate(network, CURVE_ROWS))
        if self.watched:
            shared = prefixed("val", task.compare(task.model(network)))
            figures |= {key: value for key, value in shared.items() if key == self.watched}
        self.bar.set_postfix(epoch=trainer.current_epoch + 1, val_loss=f"{figures['val/loss']:.4g}", refresh=False)
        self.listener(trainer.current_epoch + 1, figures)


def fit(
    task: Task,
    checkpoint: Path,
    name: str,
    on_start: Callable[[Network], None],
    listener: EpochListener,
    watched: str | None = None,
) -> Network:
    """Trains from the start, or from `checkpoint` if it exists. `watched` is a figure of `Task.compare` to follow."""
    options = task.config["trainer"]
    require_integer("trainer.max_epochs", options["max_epochs"], 1)
    require_integer("trainer.threads", options["threads"], 1)
    if options["gradient_clip"] is not None:
        require_number("trainer.gradient_clip", options["gradient_clip"], above=0)
    require_integer("seed", task.config["seed"], 0)
    for library in ("lightning.pytorch", "lightning.fabric"):
        logging.getLogger(library).setLevel(logging.ERROR)
    torch.manual_seed(task.config["seed"])
    learner = RuleLearner(task)
    on_start(learner.network())
    curves = Curves(learner, name, listener, watched)
    threads = min(options["threads"], thread_count())
    torch.set_num_threads(threads)
    with threadpool_limits(threads), warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="lightning")
        trainer = lightning.Trainer(
            accelerator=options["accelerator"],
            devices=1,
            max_epochs=options["max_epochs"],
            callbacks=[curves, EveryEpoch(checkpoint)],
            # One job is one process, also on Slurm, where Lightning would otherwise take over the signals.
            plugins=[SafeCheckpointIO(), LightningEnvironment()],
            default_root_dir=checkpoint.parent,
            logger=False,
            enable_checkpointing=False,
            enable_progress_bar=False,
            enable_model_summary=False,
            num_sanity_val_steps=0,
        )
        try:
            trainer.fit(learner, datamodule=task.data, ckpt_path=checkpoint if checkpoint.exists() else None)
        finally:
            if curves.bar is not None:
                curves.bar.close()
    return learner.network()
