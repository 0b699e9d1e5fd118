"""What decides a job's result beside its config: the user's files, and the versions that its model aliases mean."""

import hashlib
import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from pointmass.errors import InputError
from pointmass.evaluation.optional import warn
from pointmass.learned.loading import is_model_uri
from pointmass.training.configs import Config, data_files, is_study, recipe
from pointmass.training.jobs.provenance import code_version
from pointmass.training.jobs.run_folder import RECORD, RunFolder
from pointmass.training.jobs.study_files import study_files
from pointmass.training.own_code import allow_local_imports
from pointmass.training.own_files import file_hashes, newer_than, own_files, texts
from pointmass.training.tracking.store import Store


@dataclass(frozen=True)
class Provenance:
    files: dict[str, str] = field(default_factory=dict)
    """The hash of each file, by its path from where the job was started."""
    models: dict[str, str] = field(default_factory=dict)
    """For each URI whose meaning can move, such as an alias, the one of its version."""

    @classmethod
    def of(cls, config: Config, *more: Any) -> "Provenance":
        """As they are now. `more` are further settings that may name code or models."""
        settings = [recipe(config), *more]
        uris = {text for _, text in texts(settings) if is_model_uri(text)}
        versions = {uri: Store.of(config).version_of(uri) for uri in sorted(uris)}
        return cls(files_of(config, *more), {uri: version for uri, version in versions.items() if version != uri})

    @classmethod
    def recorded(cls, record: Mapping[str, Any]) -> "Provenance | None":
        """None for a job of a release that kept no record of them."""
        return cls(**record["sources"]) if "sources" in record else None

    @property
    def hash(self) -> str:
        return hashlib.sha256("".join(sorted(self.files.values())).encode()).hexdigest()[:16] if self.files else "none"

    def changes_since(self, earlier: "Provenance") -> list[str]:
        """In words. A file that has only moved is no change."""
        edited = [name for name, content in self.files.items() if content not in earlier.files.values()]
        gone = [name for name, content in earlier.files.items() if content not in self.files.values()]
        changes = [f"{name} has changed" for name in edited or gone]
        for uri, version in earlier.models.items():
            if self.models.get(uri, version) != version:
                changes.append(f"{uri} has moved from version {version} to {self.models[uri]}")
        return changes

    def require_unedited(self) -> None:
        """A process keeps the code that it has imported, so it cannot tell which version it would run."""
        now = file_hashes(Path(name) for name in self.files if Path(name).is_file())
        if edited := [name for name, content in self.files.items() if now.get(os.path.relpath(name)) != content]:
            raise InputError(f"{edited[0]} was edited after this command began; undo that, or start anew")

    def pinned(self, settings: Any) -> Any:
        """With each model's version in place of its alias."""
        if isinstance(settings, dict):
            return {key: self.pinned(value) for key, value in settings.items()}
        if isinstance(settings, list):
            return [self.pinned(value) for value in settings]
        return self.models.get(settings, settings) if isinstance(settings, str) else settings


def files_of(config: Config, *more: Any) -> dict[str, str]:
    allow_local_imports()
    files = own_files([recipe(config), *more]) | data_files(config)
    return file_hashes(files | study_files(config) if is_study(config) else files)


def require_same_sources(folder: RunFolder, sources: Provenance) -> None:
    """Work that the folder holds must be of these sources."""
    earlier = Provenance.recorded(folder.record()) if folder.has_work() else None
    if earlier and (changes := sources.changes_since(earlier)):
        mend = "" if folder.record().get("finished") else ", or mix both with: pointmass resume --edited FOLDER"
        raise InputError(
            f"{', '.join(changes)} since the job in {folder.path} ran; undo that, or give a new folder{mend}"
        )


def warn_of_doubtful_work(folder: RunFolder, sources: Provenance) -> None:
    """Where the folder's work is kept, though it may be of other code than a new job's would be."""
    if not folder.has_work():
        return
    record = folder.record()
    if "sources" not in record:
        newer = newer_than(sources.files, (folder.path / RECORD).stat().st_mtime)
        if doubtful := [*newer, *sources.models]:
            warn(f"the job in {folder.path} has no record of {', '.join(doubtful)}, which may have changed since")
    if record.get("edited"):
        warn(f"the job in {folder.path} was resumed after an edit, so it mixes two versions of your code")
    if record["code"]["source_hash"] != code_version()["source_hash"]:
        warn(f"the job in {folder.path} ran with another version of the package's own code")


def sources_to_go_on(config: Config, record: Mapping[str, Any]) -> Provenance:
    """For `resume` and `repeat`: the files as they are now, and the versions of models that the job had."""
    if earlier := Provenance.recorded(record):
        return Provenance(files_of(earlier.pinned(config)), earlier.models)
    now = Provenance.of(config)
    if not now.models:
        return now
    # Earlier releases recorded a study's model only as an input of its run.
    store = Store.of(config)
    inputs = store.client.get_run(record["run_id"]).inputs if store.find(record["run_id"], deleted=True) else None
    if inputs and inputs.model_inputs and is_study(config):
        return Provenance(
            now.files, now.models | {config["estimator"]["rule"]: f"models:/{inputs.model_inputs[0].model_id}"}
        )
    warn(f"the job has no record of the version of {', '.join(now.models)}, so it uses the present one")
    return now
