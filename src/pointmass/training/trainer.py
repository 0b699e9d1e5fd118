"""Running Lightning's trainer: on any `Learner`, and on the task of a rule."""

import logging
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import lightning
import numpy as np
import torch
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.pytorch.callbacks import ModelSummary, ProgressBar
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.utilities.warnings import PossibleUserWarning
from threadpoolctl import threadpool_limits

from pointmass._runtime.compute import Array, thread_count
from pointmass.errors import InputError, require_integer
from pointmass.learned.network import AnyNetwork, Network
from pointmass.training.callbacks import Curves, EpochListener, KeepSignals, LatestFigures, SeedEachEpoch, seed_all
from pointmass.training.checkpoints import EveryEpoch, SafeCheckpointIO
from pointmass.training.configs import parameters
from pointmass.training.data import BATCHES_A_STEP
from pointmass.training.module import Learner, QuickRuleLearner, RuleLearner
from pointmass.training.own_network import for_saving
from pointmass.training.task import Task
from pointmass.training.trainer_options import given_arguments, sees_single_steps

# The saved model is held to the trained module on this many rows of the validation split.
CHECKED_ROWS = 2000


def fit(
    task: Task,
    checkpoint: Path,
    name: str,
    on_start: Callable[[AnyNetwork], None],
    listener: EpochListener,
    watched: str | None = None,
) -> AnyNetwork:
    """Trains from the start, or from `checkpoint` if it exists. `watched` is a figure of `Task.compare` to follow."""
    require_integer("seed", task.config["seed"], 0)
    arguments = given_arguments(task.config["trainer"], checkpoint.parent)
    quick = not sees_single_steps(arguments)
    seed_all(task.config["seed"])
    with training_threads(task.config["trainer"]["threads"]):
        learner = QuickRuleLearner(task) if quick else RuleLearner(task)
        learner.watched |= {watched} if watched else set()
        rows = _checked_rows(task)
        untrained = for_saving(learner.live, rows)  # a network that cannot be saved is refused before any training
        on_start(untrained)
        task.data.batches_a_step = BATCHES_A_STEP if quick else 1
        task.data.takes_lone_row = isinstance(untrained, Network)
        if quick:
            arguments["log_every_n_steps"] = 1  # at each call, which takes many steps
        else:
            arguments.setdefault("gradient_clip_val", task.config["trainer"]["gradient_clip"])
        run_trainer(learner, task.data, arguments, checkpoint, name, listener)
        return for_saving(learner.live, rows)


def _checked_rows(task: Task) -> Array:
    features = task.data.arrays["features"][task.data.validation_rows[:CHECKED_ROWS]]
    rows = features.reshape(-1, features.shape[-1])
    return rows[:: max(len(rows) // CHECKED_ROWS, 1)].astype(np.float32)


@contextmanager
def training_threads(wanted: int) -> Iterator[None]:
    threads = min(wanted, thread_count())
    torch.set_num_threads(threads)
    with threadpool_limits(threads):
        yield


def run_trainer(
    learner: Learner,
    data: lightning.LightningDataModule,
    arguments: dict[str, Any],
    checkpoint: Path,
    name: str,
    listener: EpochListener,
) -> None:
    """`arguments` are from `given_arguments`. This adds what makes a job tracked, resumable and repeatable."""
    given = arguments["callbacks"]
    learner.watched |= {key for callback in given if isinstance(key := getattr(callback, "monitor", None), str)}
    defaults: dict[str, Any] = {
        "devices": 1,
        "default_root_dir": checkpoint.parent,
        "enable_progress_bar": any(isinstance(callback, ProgressBar) for callback in given),
        "enable_model_summary": any(isinstance(callback, ModelSummary) for callback in given),
        "num_sanity_val_steps": 0,
    }
    arguments = defaults | arguments
    latest = LatestFigures()
    if arguments["logger"] is not False:
        arguments["logger"] = [*arguments["logger"], latest]
    curves = Curves(name, listener, latest, show_progress=not arguments["enable_progress_bar"])
    own_first = [KeepSignals(), SeedEachEpoch(learner.config["seed"])]
    arguments["callbacks"] = [*own_first, *given, curves, EveryEpoch(checkpoint)]
    # One job is one process, also on Slurm, where Lightning would otherwise take over the signals.
    arguments["plugins"] = [*arguments.get("plugins", []), SafeCheckpointIO(), LightningEnvironment()]
    with _without_chatter():
        try:
            trainer = lightning.Trainer(**arguments)
        except (MisconfigurationException, ValueError, TypeError) as error:
            raise InputError(f"trainer: {error}") from None
        for logger in trainer.loggers:
            logger.log_hyperparams(parameters(learner.config))
        try:
            trainer.fit(learner, datamodule=data, ckpt_path=checkpoint if checkpoint.exists() else None)
        except MisconfigurationException as error:
            raise InputError(f"trainer: {error}") from None
        finally:
            curves.close()
            if arguments.get("deterministic") is not None:
                torch.use_deterministic_algorithms(False)  # Lightning would leave it on for the next job


@contextmanager
def _without_chatter() -> Iterator[None]:
    """Lightning's tips and notes on hardware. Its warnings that a setting is changed or ignored still show."""
    for library in ("lightning.pytorch", "lightning.fabric"):
        logging.getLogger(f"{library}.utilities.rank_zero").setLevel(logging.ERROR)
    with warnings.catch_warnings():
        for category in (PossibleUserWarning, DeprecationWarning, FutureWarning):
            warnings.filterwarnings("ignore", category=category, module="lightning")
        yield
