"""From the `trainer` section of a config to the arguments of Lightning's Trainer."""

import inspect
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import lightning
from lightning.pytorch.callbacks import (
    GradientAccumulationScheduler,
    LearningRateMonitor,
    ModelCheckpoint,
    StochasticWeightAveraging,
)
from lightning.pytorch.loggers import CSVLogger, Logger
from lightning.pytorch.utilities.model_helpers import is_overridden

from pointmass.errors import InputError, require_integer, require_number
from pointmass.training.configs import Config, build
from pointmass.training.own_code import import_target

ARGUMENTS = inspect.signature(lightning.Trainer).parameters
ONE_PROCESS = "a job is one process on one device; run several jobs at once with hydra/launcher"
OWN_TEST = "a job tests by its own means; set test.samples"
# For each of these arguments: the values that can be honoured, and why no other can.
LIMITS: dict[str, tuple[tuple[Any, ...], str]] = {
    "devices": ((1, "1", "auto"), ONE_PROCESS),
    "num_nodes": ((1,), ONE_PROCESS),
    "strategy": (("auto",), ONE_PROCESS),
    "sync_batchnorm": ((False,), ONE_PROCESS),
    "barebones": ((False,), "it turns off self.log, which the curves need"),
    "enable_checkpointing": ((True,), "a job always keeps last.ckpt, so that it can be resumed"),
    "overfit_batches": ((0,), "the batches are shuffled in every epoch; lower data.samples instead"),
    "limit_test_batches": ((), OWN_TEST),
    "limit_predict_batches": ((), OWN_TEST),
    "model_registry": ((), "models go to MLflow's registry; set tracking.register"),
}
# These mean the same however many steps of the optimiser a call of `training_step` takes.
BLIND_TO_STEPS = {
    "accelerator",
    "benchmark",
    "callbacks",
    "check_val_every_n_epoch",
    "default_root_dir",
    "detect_anomaly",
    "deterministic",
    "enable_model_summary",
    "inference_mode",
    "limit_val_batches",
    "logger",
    "max_epochs",
    "min_epochs",
    "num_sanity_val_steps",
    *LIMITS,
}
STEP_HOOKS = (
    "on_train_batch_start",
    "on_train_batch_end",
    "on_before_backward",
    "on_after_backward",
    "on_before_optimizer_step",
    "on_before_zero_grad",
)
# These have none of those hooks, but change how Lightning takes the steps.
STEERING_CALLBACKS = (GradientAccumulationScheduler, StochasticWeightAveraging)


def require_honourable(options: Config) -> None:
    for key in ("max_epochs", "threads"):
        require_integer(f"trainer.{key}", options[key], 1)
    if options["gradient_clip"] is not None:
        require_number("trainer.gradient_clip", options["gradient_clip"], above=0)
        if options.get("gradient_clip_val") is not None:
            raise InputError("trainer.gradient_clip_val and trainer.gradient_clip are one setting; make either null")
    for key, (possible, reason) in LIMITS.items():
        value = options.get(key)
        names_one_device = key == "devices" and isinstance(value, list) and len(value) == 1
        if value is not None and value not in possible and not names_one_device:
            raise InputError(f"trainer.{key}={value} cannot be honoured: {reason}")


def given_arguments(options: Config, folder: Path) -> dict[str, Any]:
    """Those that the config sets, with their objects built. Callbacks, loggers and plugins are always lists."""
    require_honourable(options)
    arguments = {key: value for key, value in options.items() if key in ARGUMENTS and value is not None}
    for key, value in arguments.items():
        if key not in ("callbacks", "logger", "plugins") and isinstance(value, Mapping) and "_target_" in value:
            arguments[key] = build(f"trainer.{key}", value)
    if arguments.get("devices") == "auto":
        del arguments["devices"]
    arguments["callbacks"] = _objects("trainer.callbacks", options.get("callbacks"), lightning.Callback)
    if "plugins" in arguments:
        arguments["plugins"] = _objects("trainer.plugins", options["plugins"], object)
    if options.get("logger") is True:
        arguments["logger"] = [CSVLogger(folder)]
    elif options.get("logger") is not False:
        arguments["logger"] = _objects("trainer.logger", options.get("logger"), Logger, folder)
    return arguments


def _objects(key: str, settings: Any, kind: type, save_dir: Path | None = None) -> list[Any]:
    """From one section with a `_target_`, a list of them, or a dict of them by name. A null one is left out."""
    if isinstance(settings, list):
        settings = dict(enumerate(settings))
    if isinstance(settings, Mapping) and "_target_" not in settings:
        return [found for name, part in settings.items() for found in _objects(f"{key}.{name}", part, kind, save_dir)]
    if settings is None:
        return []
    if save_dir and isinstance(settings, dict) and settings.get("save_dir") is None:
        taken = inspect.signature(import_target(key, settings["_target_"])).parameters
        if "save_dir" in taken and "_args_" not in settings:
            settings = settings | {"save_dir": str(save_dir).replace("${", "\\${")}
    made = build(key, settings)
    if not isinstance(made, kind):
        raise InputError(f"{key} must give a {kind.__name__} of lightning.pytorch, not a {type(made).__name__}")
    return [made]


def sees_single_steps(arguments: Mapping[str, Any]) -> bool:
    """Whether an argument or a callback could tell that Lightning does not take each step itself."""
    changed = {key for key, value in arguments.items() if value is not False and value != ARGUMENTS[key].default}
    return not changed <= BLIND_TO_STEPS or any(map(_follows_steps, arguments["callbacks"]))


def _follows_steps(callback: lightning.Callback) -> bool:
    if type(callback) is LearningRateMonitor:  # it only samples the rate, every so many steps
        return False
    if type(callback) is ModelCheckpoint:
        return not callback.every_n_epochs
    if isinstance(callback, STEERING_CALLBACKS):
        return True
    return any(is_overridden(hook, callback, lightning.Callback) for hook in STEP_HOOKS)
