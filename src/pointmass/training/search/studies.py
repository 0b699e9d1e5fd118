"""An Optuna study in persistent storage."""

from dataclasses import dataclass
from pathlib import Path

import optuna
from filelock import FileLock

from pointmass._storage.archive import require_version
from pointmass._storage.tracking.places import sqlite_url
from pointmass._storage.tracking.reader import require_reachable
from pointmass.errors import InputError
from pointmass.training.configs import Config, digest, recipe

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

    def open(self) -> optuna.Study:
        search, folder, url = self.config["search"], Path(self.config["paths"]["mlruns"]), self.url
        require_reachable("the search storage", url)
        folder.mkdir(parents=True, exist_ok=True)
        patient = {"connect_args": {"timeout": 60}} if self.local else {}
        startup = search["startup_trials"]
        pruner = optuna.pruners.MedianPruner(startup // 2, n_warmup_steps=self.config["trainer"]["max_epochs"] // 3)
        with self.lock():
            study = optuna.create_study(
                storage=optuna.storages.RDBStorage(url, engine_kwargs=patient),
                study_name=self.name,
                directions=[
                    "maximize" if "accuracy" in name or name.endswith("/gain") else "minimize"
                    for name in search["objectives"]
                ],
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
