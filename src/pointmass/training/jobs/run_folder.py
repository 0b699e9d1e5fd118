"""A job's folder: what it was asked to do, and how far it got."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml

from pointmass._storage.archive import require_version
from pointmass._storage.atomic import write_json, write_text
from pointmass._storage.passwords import without_password
from pointmass.errors import InputError
from pointmass.evaluation.metrics import Metrics
from pointmass.training.configs import Config, flatten, recipe
from pointmass.training.own_code import allow_local_imports, source_files

RUN_VERSION = 1
CONFIG, RECORD, MODEL, CHECKPOINT = "config.yaml", "run.json", "model.npz", "last.ckpt"
# The test figures alone, and every final figure of the job.
TEST_METRICS, RESULTS = "metrics.json", "results.json"


@dataclass(frozen=True)
class RunFolder:
    path: Path

    @property
    def started(self) -> bool:
        return (self.path / RECORD).exists()

    def _read(self, name: str) -> dict[str, Any]:
        file = self.path / name
        try:
            text = file.read_text(encoding="utf-8")
            return dict(json.loads(text) if name.endswith(".json") else yaml.safe_load(text))
        except FileNotFoundError:
            raise InputError(f"{self.path} is not the folder of a training run: it has no {name}") from None
        except (ValueError, TypeError, yaml.YAMLError) as error:
            raise InputError(f"{file} is damaged: {error}") from None

    def record(self) -> dict[str, Any]:
        record = self._read(RECORD)
        require_version(str(self.path / RECORD), record.get("format_version"), RUN_VERSION)
        return record

    def update_record(self, **entries: Any) -> None:
        known = self.record() if self.started else {"format_version": RUN_VERSION}
        write_json(self.path / RECORD, known | entries)

    def config(self) -> Config:
        self.record()
        return self._read(CONFIG)

    def require_fit_for(self, config: Config) -> None:
        if self.started and recipe(self.config()) != recipe(config):
            raise InputError(f"{self.path} holds a job with another config; give this one a folder of its own")

    def code_folder(self) -> Path:
        """Where the code that the job names is found: here, or else where the job was started."""
        allow_local_imports()
        config, started_in = recipe(self.config()), self.record().get("started_in")
        try:
            list(source_files(flatten(config), libraries=False))
        except InputError:
            if started_in and (self.path / started_in).is_dir():
                return (self.path / started_in).resolve()
            raise
        return Path.cwd()

    def save_config(self, config: Config) -> None:
        write_text(self.path / CONFIG, without_password(yaml.safe_dump(config, sort_keys=False)))

    def metrics(self) -> Metrics:
        """Empty until the job has finished."""
        return self._read(RESULTS) if (self.path / RESULTS).exists() else {}
