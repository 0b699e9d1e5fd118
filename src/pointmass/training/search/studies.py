"""An Optuna study in persistent storage, and its recovery after a crash."""

import os
import socket
from dataclasses import dataclass
from pathlib import Path

import optuna
import psutil
from filelock import FileLock
from optuna.trial import FrozenTrial, TrialState

from pointmass._storage.archive import require_version
from pointmass.errors import InputError
from pointmass.training.configs import Config, digest, recipe
from pointmass.training.tracking.store import require_reachable

STUDY_VERSION = 1

optuna.logging.set_verbosity(optuna.logging.ERROR)


@dataclass(frozen=True)
class StudyAddress:
    """The study of one config. Unless it is named, the name is a hash of all that decides a trial's score."""

    config: Config

    @property
    def identity(self) -> str:
        search = self.config["search"]
        return digest(
            {
                **recipe(self.config),
                "test": self.config["test"]["gate"],
                "space": search["space"],
                "objectives": search["objectives"],
            }
        )

    @property
    def name(self) -> str:
        return str(self.config["search"]["study"] or f"{self.config['tracking']['name']}-{self.identity[:8]}")

    def open(self) -> optuna.Study:
        search, folder = self.config["search"], Path(self.config["paths"]["mlruns"])
        url = search["storage"] or f"sqlite:///{folder / 'optuna.db'}"
        require_reachable("the search storage", url)
        folder.mkdir(parents=True, exist_ok=True)
        patient = {"connect_args": {"timeout": 60}} if url.startswith("sqlite") else {}
        startup = search["startup_trials"]
        pruner = optuna.pruners.MedianPruner(startup // 2, n_warmup_steps=self.config["trainer"]["max_epochs"] // 3)
        with FileLock(folder / "optuna.lock"):
            study = optuna.create_study(
                storage=optuna.storages.RDBStorage(url, engine_kwargs=patient),
                study_name=self.name,
                directions=["maximize" if "accuracy" in name else "minimize" for name in search["objectives"]],
                pruner=pruner,
                load_if_exists=True,
            )
            if "identity" not in study.user_attrs:
                study.set_user_attr("format_version", STUDY_VERSION)
                study.set_user_attr("identity", self.identity)
        require_version(f"the study {self.name}", study.user_attrs.get("format_version"), STUDY_VERSION)
        if study.user_attrs["identity"] != self.identity:
            raise InputError(f"the study {self.name} was run with other settings; give search.study another name")
        return study


def start_trial(study: optuna.Study, config: Config) -> optuna.Trial:
    trial = study.ask()
    trial.set_user_attr("worker", [socket.gethostname(), os.getpid(), psutil.Process().create_time()])
    # Every job has a sampler of its own, so each needs its own seed or they would all start alike.
    seed = (config["seed"] * 100_003 + trial.number) % 2**32
    study.sampler = optuna.samplers.TPESampler(seed=seed, n_startup_trials=config["search"]["startup_trials"])
    return trial


def counts(trial: FrozenTrial) -> bool:
    """Whether a trial ran to its own end. One that was cut off from outside is run again instead."""
    return trial.state in (TrialState.COMPLETE, TrialState.PRUNED) or "error" in trial.user_attrs


def requeue_abandoned(study: optuna.Study) -> list[FrozenTrial]:
    """Fails the running trials whose process on this machine is gone, and queues their parameters again."""
    abandoned = [trial for trial in study.get_trials(states=[TrialState.RUNNING]) if not _may_be_alive(trial)]
    for trial in abandoned:
        study.tell(trial.number, state=TrialState.FAIL)
        if trial.params:
            study.enqueue_trial(trial.params)
    return abandoned


def _may_be_alive(trial: FrozenTrial) -> bool:
    if "worker" not in trial.user_attrs:
        return False
    host, process_id, started = trial.user_attrs["worker"]
    if host != socket.gethostname():
        return True
    try:
        process = psutil.Process(process_id)
        return (
            process_id != os.getpid()
            and abs(process.create_time() - started) < 2
            and process.status() != psutil.STATUS_ZOMBIE
        )
    except psutil.NoSuchProcess:
        return False
