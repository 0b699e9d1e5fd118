"""An Optuna study in persistent storage."""

import re
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

import optuna
from filelock import FileLock

from pointmass._storage.archive import require_version
from pointmass._storage.tracking.places import sqlite_url
from pointmass._storage.tracking.reader import require_reachable
from pointmass.errors import InputError
from pointmass.evaluation.metrics import is_shared
from pointmass.training.configs import Config, data_files, digest, recipe
from pointmass.training.own_files import file_hashes

STUDY_VERSION = 3

optuna.logging.set_verbosity(optuna.logging.ERROR)


@contextmanager
def any_choices() -> Iterator[None]:
    """Optuna warns of a list or dict among the choices whenever it reads one, though it stores them whole."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Choices for a categorical distribution")
        yield


def deciding_settings(config: Config) -> Config:
    search = config["search"]
    return {
        **recipe(config),
        "test": config["test"].get("gate"),
        "space": search["space"],
        "objectives": search["objectives"],
    }


def identity(config: Config, options: Config, *, imports: bool = True) -> str:
    settings = deciding_settings(config) | {"options": options}
    if any(map(is_shared, config["search"]["objectives"])):
        settings["shared_samples"] = config["test"]["samples"]
    if files := data_files(config):
        settings["data_files"] = sorted(file_hashes(files).values())
    return digest(settings, libraries=False, imports=imports)


@dataclass(frozen=True)
class StudyAddress:
    """The study of one config. Unless it is named, the name is a hash of all that decides a trial's score."""

    config: Config
    identity: str
    name: str

    @classmethod
    def of(cls, config: Config, options: Config) -> "StudyAddress":
        """`options` are what the choices of its search space stand for."""
        own = identity(config, options)
        return cls(config, own, str(config["search"]["study"] or f"{config['tracking']['name']}-{own[:8]}"))

    @property
    def url(self) -> str:
        return self.config["search"]["storage"] or sqlite_url(Path(self.config["paths"]["mlruns"], "optuna.db"))

    @property
    def local(self) -> bool:
        return self.url.startswith("sqlite")

    def lock(self, trial: int | None = None) -> FileLock:
        """Of the storage, or of one running trial."""
        name = "optuna.lock" if trial is None else f"trials/{digest({'study': self.name.encode().hex()})}-{trial}.lock"
        return FileLock(Path(self.config["paths"]["mlruns"], name))

    def _storage(self) -> optuna.storages.RDBStorage:
        """Call it under the lock: processes that create the tables at the same moment crash."""
        return optuna.storages.RDBStorage(
            self.url, engine_kwargs={"connect_args": {"timeout": 60}} if self.local else {}
        )

    def found(self, continues: Callable[[optuna.Study], bool]) -> "StudyAddress":
        """With the name that the study began under. An earlier version's is taken over if this `continues` it."""
        require_reachable("the search storage", self.url)
        Path(self.config["paths"]["mlruns"]).mkdir(parents=True, exist_ok=True)
        with self.lock():
            storage = self._storage()
            names = optuna.get_all_study_names(storage)
            exact = self.name in names or self.config["search"]["study"]
            pattern = re.escape(self.name) if exact else re.escape(self.name[:-8]) + "[0-9a-f]{8}"
            studies = [
                optuna.load_study(study_name=name, storage=storage) for name in names if re.fullmatch(pattern, name)
            ]
            for study in studies:
                if study.user_attrs.get("identity") == self.identity:
                    return replace(self, name=study.study_name)
            # Upgrades may have left several studies of one command.
            for study in sorted(studies, key=lambda study: -len(study.trials)):
                if (version := study.user_attrs.get("format_version")) in (1, 2) and continues(study):
                    study.set_user_attr(f"identity_{version}", study.user_attrs.get("identity"))
                    study.set_user_attr("identity", self.identity)
                    study.set_user_attr("format_version", STUDY_VERSION)
                    return replace(self, name=study.study_name)
        return self

    def open(self) -> optuna.Study:
        search = self.config["search"]
        warm_up = self.config["trainer"]["max_epochs"] // 3
        with self.lock():
            study = optuna.create_study(
                storage=self._storage(),
                study_name=self.name,
                directions=[
                    "maximize" if "accuracy" in name or name.endswith(("/gain", "/log_likelihood")) else "minimize"
                    for name in search["objectives"]
                ],
                pruner=optuna.pruners.MedianPruner(search["startup_trials"] // 2, n_warmup_steps=warm_up),
                load_if_exists=True,
            )
            if "identity" not in study.user_attrs:
                study.set_user_attr("format_version", STUDY_VERSION)
                study.set_user_attr("identity", self.identity)
        require_version(f"the study {self.name}", study.user_attrs.get("format_version"), STUDY_VERSION)
        if study.user_attrs["identity"] != self.identity:
            raise InputError(
                f"the study {self.name} was run with other settings or code; give search.study another name"
            )
        return study
