"""One study: an estimator on the simulated runs of a system, tracked like a training job."""

import hashlib
import math
import tempfile
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import yaml
from mlflow.entities import LoggedModelInput

from pointmass._storage.atomic import write_json
from pointmass.errors import InputError, require_integer
from pointmass.evaluation.metrics import Metrics, prefixed
from pointmass.evaluation.optional import optional
from pointmass.evaluation.studies.estimators import Estimator, names_a_model
from pointmass.evaluation.studies.report import Study, study_table
from pointmass.evaluation.studies.runs import Runs, simulate_runs
from pointmass.evaluation.studies.scores import score
from pointmass.learned.loading import is_model_uri
from pointmass.learned.model import Model
from pointmass.problems.systems import Trial
from pointmass.simulation import simulate
from pointmass.training.cache import cached
from pointmass.training.configs import Config, build, config_folder, job_config_folders
from pointmass.training.jobs.run_folder import RECORD, RESULTS, RunFolder
from pointmass.training.jobs.tracked import TrackedJob
from pointmass.training.own_parts import import_parts, import_rule, texts_in
from pointmass.training.tracking.limits import shortened
from pointmass.training.tracking.models import known_model
from pointmass.training.tracking.saved_view import STUDY_VIEW_TAG, study_view
from pointmass.training.tracking.store import Run, Store

# The keys that give an estimator's size. In `system`, the first is only the default of estimator.nodes.
SIZES = ("nodes", "particles")
# In a label. A longer value, such as inputs for each step, would fill the table.
LONGEST_VALUE = 40


def _label(group: str, settings: Mapping[str, Any]) -> str:
    """The option's name, its rule or file, and the values that differ from the package's option."""
    name = str(settings.get("_target_")).rpartition(".")[2]
    words, usual = [name], dict[str, Any]()
    for file in (config_folder() / group).glob("*.yaml"):
        if (content := yaml.safe_load(file.read_text(encoding="utf-8"))).get("_target_") == settings.get("_target_"):
            words, usual = [file.stem], content
    for key, value in settings.items():
        if key in ("rule", "file"):
            words.append(_label(key, value) if isinstance(value, dict) else str(value))
        elif key not in ("_target_", *SIZES) and (key not in usual or usual[key] != value):
            words.append(f"{key}={shortened(str(value), LONGEST_VALUE)}")
    return " ".join(words)


def study_of(config: Config, metrics: Metrics, siblings: Sequence[Config] = ()) -> Study:
    system, estimator = (_label(group, config[group]) for group in ("system", "estimator"))
    nodes, particles = (config["estimator"].get(key) for key in SIZES)
    if any(other["seed"] != config["seed"] for other in siblings):
        system += f" seed={config['seed']}"
    if any(other["study"] != config["study"] for other in siblings):
        system += f" runs={config['study']['runs']}"
    return Study(system, estimator, nodes, particles, metrics)


def study_name(config: Config, siblings: Sequence[Config] = ()) -> str:
    study = study_of(config, {}, siblings)
    return f"{study.system}: {study.estimator} {study.size}".strip()


def true_runs(config: Config) -> tuple[Trial, Runs, str, dict[str, Any]]:
    """The system, its runs from the cache, their hash, and the settings that give them."""
    count, seed = config["study"]["runs"], config["seed"]
    require_integer("study.runs", count, 1)
    require_integer("seed", seed, 0)
    system = {key: value for key, value in config["system"].items() if key != "nodes"}
    with tempfile.TemporaryDirectory() as scratch:
        fetched = {}
        if is_model_uri(system.get("file")):  # it is in the job's own store
            fetched["file"] = str(Store.of(config).download_model(system["file"], Path(scratch)))
        trial = build("system", system | fetched)
    if not isinstance(trial, Trial):
        raise InputError(f"system must give a pointmass.problems.systems.Trial, not {type(trial).__name__}")
    # One run shows a change in any file that the system reads.
    sample = simulate(trial.system, trial.steps, trial.inputs, times=trial.times, seed=0)
    fingerprint = hashlib.sha256(b"".join(part.tobytes() for part in sample)).hexdigest()[:16]
    settings = {"system": system, "runs": count, "seed": seed, "tolerance": trial.tolerance, "sample": fingerprint}
    arrays, digest = cached(
        Path(config["paths"]["data"]), settings, lambda: simulate_runs(trial, count, seed)._asdict()
    )
    return trial, Runs(**arrays), digest, settings


@dataclass
class StudyJob(TrackedJob):
    command = "compare"
    registers = False

    def _default_name(self) -> str:
        return str(self.config["tracking"]["name"] or study_name(self.config))

    def _work(self, store: Store, run: Run, folder: RunFolder) -> None:
        study = study_of(self.config, {})
        run.log(tags={"system": study.system, "estimator": study.estimator})
        store.client.set_experiment_tag(run.experiment_id, STUDY_VIEW_TAG, study_view())
        estimator, model_id = self._estimator(store, run)
        trial, runs, digest, settings = true_runs(self.pinned_config)
        folder.update_record(data_hash=digest)
        run.attach(self.path / RECORD)
        found = score(estimator, trial, runs, self.config["seed"])
        metrics = prefixed("study", {name: value for name, value in found.items() if not math.isnan(value)})
        data = run.log_data("study", study.system, digest, settings)
        run.log_results(metrics, tags={"data_hash": digest}, model_id=model_id, data=data)
        if size := study.nodes or study.particles:
            run.log({"size": float(np.max(size))})
        write_json(self.path / RESULTS, metrics)
        run.attach(self.path / RESULTS)
        if not self.quiet:
            with optional("the study's table"):
                study_table(f"{len(runs.states)} runs of {trial.steps} steps", [study._replace(metrics=metrics)]).show()

    def _outcome(self) -> str:
        return f"Figures: {self.path / RESULTS}"

    def _estimator(self, store: Store, run: Run) -> tuple[Estimator, str | None]:
        """With the id of its model, if it has one. A URI is read from the job's own store."""
        settings, model_id = dict(self.pinned_config["estimator"]), None
        with tempfile.TemporaryDirectory() as scratch:
            if is_model_uri(settings.get("rule")):
                settings["rule"] = str(store.download_model(settings["rule"], Path(scratch)))
            rule = settings.get("rule")
            model = Model.load(Path(settings["rule"])) if names_a_model(rule) else None
            if model is not None and model.task == "selection":
                import_parts(model, texts_in(job_config_folders()), with_problem=False, can_import=False)
            elif model is None and isinstance(rule, str) and rule != "auto":
                import_rule(rule, job_config_folders())
            estimator = build("estimator", settings)
            if model is not None:
                model_id = known_model(store, run, model)
                store.client.log_inputs(run.id, models=[LoggedModelInput(model_id)])
        if not callable(getattr(estimator, "run", None)):
            raise InputError(f"estimator: {type(estimator).__name__} needs a method run(trial, measurements, rng)")
        return estimator, model_id
