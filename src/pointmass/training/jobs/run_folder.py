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
from pointmass.training.configs import ABSENT, Config, flatten, recipe
from pointmass.training.own_code import allow_local_imports, source_files

RUN_VERSION = 1
# A message names at most this many of the keys in which two configs differ.
NAMED_KEYS = 4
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
        if not self.started or recipe(earlier := self.config()) == recipe(config):
            return
        before, now = (dict(flatten(recipe(settings))) for settings in (earlier, config))
        keys = [key for key in before | now if before.get(key, ABSENT) != now.get(key, ABSENT)]
        raise InputError(
            f"{self.path} holds a job with another config (in {', '.join(keys[:NAMED_KEYS])}); "
            "give this one a folder of its own"
        )

    def has_work(self) -> bool:
        """Whether it holds a result, an epoch of training, or a fold that does."""
        if not self.started:
            return False
        record = self.record()
        trained = record.get("trained", (self.path / CHECKPOINT).exists())  # earlier releases did not note it
        return bool(record.get("finished") or trained or any(fold.has_work() for fold in self.folds()))

    def folds(self) -> list["RunFolder"]:
        return [RunFolder(path) for path in self.path.glob("fold_*")]

    def code_folder(self) -> Path:
        """Where the code and files that the job names are found: here, or else where the job was started."""
        allow_local_imports()
        record = self.record()
        origin = (self.path / record["started_in"]).resolve() if "started_in" in record else None
        files = record.get("sources", {}).get("files", {})
        if (
            origin
            and not all(Path(name).exists() for name in files)
            and all((origin / name).exists() for name in files)
        ):
            return origin
        try:
            list(source_files(flatten(recipe(self.config())), libraries=False))
        except InputError:
            if origin and origin.is_dir():
                return origin
            raise
        return Path.cwd()

    def save_config(self, config: Config) -> None:
        write_text(self.path / CONFIG, without_password(yaml.safe_dump(config, sort_keys=False)))

    def metrics(self) -> Metrics:
        """Empty until the job has finished."""
        return self._read(RESULTS) if (self.path / RESULTS).exists() else {}
