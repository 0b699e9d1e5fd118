"""One job of `pointmass learn`: a model and its baselines are trained on a file, scored and saved."""

import inspect
import math
import sys
from contextlib import chdir
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

from pointmass._results.runs import require_budget
from pointmass.errors import InputError, require_integer
from pointmass.evaluation.metrics import Metrics, prefixed
from pointmass.evaluation.optional import optional, warn
from pointmass.nn import StateSpaceModel
from pointmass.nn.physics import section
from pointmass.nn.ready_made import Augmented, Linear, Neural
from pointmass.nn.saved import SavedSystem
from pointmass.training.callbacks import EpochListener, seed_all
from pointmass.training.configs import Config, build, problem_name
from pointmass.training.jobs.run_folder import CHECKPOINT, MODEL, RunFolder
from pointmass.training.jobs.training_job import TrainingJob, log_test, save_plot
from pointmass.training.learning import plots
from pointmass.training.learning.data import PART_NAMES, MeasuredData
from pointmass.training.learning.learner import SystemLearner
from pointmass.training.learning.saving import plain_ends, saved_system
from pointmass.training.learning.scores import BASELINES, Scored, score, scores_table
from pointmass.training.learning.serving import log_system
from pointmass.training.own_code import allow_local_imports, import_target
from pointmass.training.tracking.saved_view import LEARNS_TAG
from pointmass.training.tracking.store import Run, Store
from pointmass.training.trainer import run_trainer, training_threads
from pointmass.training.trainer_options import given_arguments, require_honourable

# The name of the job's own model among its baselines.
LEARNED = "learned"
Systems = dict[str, SavedSystem]


@dataclass
class LearnJob(TrainingJob):
    command = "learn"

    def _work(self, store: Store, run: Run, folder: RunFolder) -> None:
        store.client.set_experiment_tag(run.experiment_id, LEARNS_TAG, "true")
        store.refresh_view(store.client.get_experiment(run.experiment_id))
        _require_usable(self.config)
        allow_local_imports()
        data = MeasuredData(self.config)
        if not self.quiet:
            print(data.describe(), file=sys.stderr)
        self._log_data(run, folder, data.hash_of("train", "val"), self.config["data"])
        with chdir(self.path if self.inside else "."), training_threads(self.config["trainer"]["threads"]):
            systems, figures = self._train_all(data, run, folder)
            systems[LEARNED] = replace(systems[LEARNED], provenance=self._provenance(folder))
            by = self.config["data"]["by"]
            systems = {name: replace(saved, by=None if by is None else str(by)) for name, saved in systems.items()}
            for name, saved in systems.items():
                saved.save(self.path / _file_of(name))
                run.attach(self.path / _file_of(name))
            params = {"structure": run.params["structure"], "problem": problem_name(self.config)}
            model_id = log_system(run, systems[LEARNED], params)
            tests = self.config["test"]["enabled"] and "test" in data.parts
            if "val" in data.parts:
                figures |= _report(systems, data, "val", run, self.path, show=not self.quiet)
            run.log_results(figures, step=self.config["trainer"]["max_epochs"] + 1, model_id=model_id)
            if tests:
                figures |= _test(systems, data, run, self.path, model_id, show=not self.quiet)
        self._conclude(run, figures, model_id)

    @staticmethod
    def test_winner(config: Config, store: Store, run_id: str, parent: Run, folder: Path, model_id: str | None) -> None:
        data = MeasuredData(config)
        held = {entry.path for entry in store.client.list_artifacts(run_id)}
        names = [name for name in (LEARNED, *BASELINES) if name == LEARNED or _file_of(name) in held]
        systems = {
            name: SavedSystem.load(store.download(run_id, _file_of(name), folder, deleted=True)) for name in names
        }
        if "test" in data.parts:
            _test(systems, data, parent, folder, model_id, show=True)

    def _train_all(self, data: MeasuredData, run: Run, folder: RunFolder) -> tuple[Systems, Metrics]:
        """A neural model starts from the trained linear one, and an augmented one from the trained physics."""
        config = self.config
        tolerance = config["filter"]["tolerance"]
        model = _built(config["model"], data, config["seed"])
        # A model that cannot be saved is refused before any training.
        untrained = saved_system(model, config["model"], data.scaling, tolerance)
        count = sum(parameter.numel() for parameter in model.parameters())
        run.log(params={"structure": f"{type(model).__name__} {len(untrained.state)}-D"})
        systems = {}
        figures: Metrics = {"parameters": count}
        for name, settings in _baselines(model, config, len(untrained.state)).items():
            baseline = _built(settings, data, config["seed"])
            self._fit(baseline, data, name, partial(_log_curve, run, folder, name))
            systems[name] = saved_system(baseline, settings, data.scaling, tolerance)
            figures |= prefixed("physics/alone", _named_parameters(baseline))
            if name == _start_of(model):
                model.load_state_dict(baseline.state_dict(), strict=False)
        kept = self._fit(model, data, LEARNED, self._epoch_listener(run, folder)).kept
        if math.isfinite(kept["loss"]):
            figures["val/loss"] = kept["loss"]
        values = _named_parameters(model)
        figures |= prefixed("physics", values)
        if values and not self.quiet:
            print(f"Parameters: {', '.join(f'{name} = {value:.4g}' for name, value in values.items())}")
        return {LEARNED: saved_system(model, config["model"], data.scaling, tolerance)} | systems, figures

    def _fit(self, model: StateSpaceModel, data: MeasuredData, name: str, listener: EpochListener) -> SystemLearner:
        """A baseline has a checkpoint of its own, and none of the user's callbacks and loggers."""
        options = self.config["trainer"]
        checkpoint = self.path / CHECKPOINT
        if name != LEARNED:
            options = options | {"max_epochs": self.config["baselines"]["epochs"], "callbacks": None, "logger": None}
            checkpoint = self.path / f"{name}.ckpt"
        arguments = given_arguments(options, self.path)
        arguments.setdefault("gradient_clip_val", options["gradient_clip"])
        arguments.setdefault("inference_mode", False)
        if "val" not in data.parts:
            arguments["limit_val_batches"] = 0
        learner = SystemLearner(self.config | {"trainer": options}, model)
        run_trainer(learner, data, arguments, checkpoint, f"{self.name}, {BASELINES.get(name, 'the model')}", listener)
        learner.keep_best()
        kept = learner.kept
        if kept["missed"]:
            updates = f"{kept['missed']} of {kept['updates']} updates of the {name} model"
            warn(f"the filter missed its tolerance or left out a series in {updates}. The last time: {kept['miss']}")
        return learner


def _require_usable(config: Config) -> None:
    require_integer("seed", config["seed"], 0)
    require_integer("baselines.epochs", config["baselines"]["epochs"], 1)
    require_honourable(config["trainer"])
    options = section("filter", config["filter"], ("tolerance", "max_nodes", "max_work"))
    require_budget(options["tolerance"], None, options["max_work"], 1)


def _file_of(name: str) -> str:
    return MODEL if name == LEARNED else f"{name}.npz"


def _built(settings: Config, data: MeasuredData, seed: int) -> StateSpaceModel:
    """A class whose first argument is `scaling` gets that of the training part."""
    seed_all(seed)
    target = settings.get("_target_") if isinstance(settings, dict) else None
    taken = list(inspect.signature(import_target("model", target)).parameters) if target else []
    model = build("model", settings, *([data.scaling] if taken[:1] == ["scaling"] else []))
    if not isinstance(model, StateSpaceModel):
        raise InputError(f"model must give a pointmass.nn.StateSpaceModel, not {type(model).__name__}")
    if not list(model.parameters()):
        raise InputError(f"model: {type(model).__name__} has no parameters to train")
    return model


def _named_parameters(model: StateSpaceModel) -> Metrics:
    values = model.physics.values() if isinstance(model, Augmented) else {}
    return {name: value.item() for name, value in values.items()}


def _start_of(model: StateSpaceModel) -> str | None:
    """The baseline that is this model without its networks."""
    if isinstance(model, Neural | Augmented) and model.networks:
        return "linear" if isinstance(model, Neural) else "physics"
    return None


def _baselines(model: StateSpaceModel, config: Config, dimension: int) -> dict[str, Config]:
    """The settings of each."""
    found = {}
    if _start_of(model) == "linear" or (config["baselines"]["linear"] and type(model) is not Linear):
        found["linear"] = {"_target_": f"{Linear.__module__}.Linear", "dimension": dimension}
        found["linear"] |= {"limits": plain_ends(model.limits)}
        if "least_noise" in config["model"]:
            found["linear"]["least_noise"] = config["model"]["least_noise"]
    if _start_of(model) == "physics":
        found["physics"] = config["model"] | {"networks": []}
    return found


def _log_curve(run: Run, folder: RunFolder, name: str, epoch: int, figures: Metrics) -> None:
    """Of a baseline."""
    if epoch == 1:
        folder.update_record(trained=True)
    run.log({key.replace("/", f"/{name}/", 1): value for key, value in figures.items()}, step=epoch)


def _report(systems: Systems, data: MeasuredData, part: str, run: Run, folder: Path, *, show: bool) -> Metrics:
    """Scores the saved form of each model on one part, and draws the learned one."""
    models = {name: saved.model() for name, saved in systems.items()}
    names = data.scaling.measurements
    scored: dict[str, Scored] = {}
    metrics: Metrics = {}
    for name, model in models.items():
        scored[name] = score(model, data.parts[part], names, data.options["warm_up"], data.config["filter"])
        metrics |= prefixed(part if name == LEARNED else f"{part}/{name}", scored[name].metrics)
        for miss in scored[name].misses[:1]:
            warn(f"the filter missed its tolerance for the {name} model on the {PART_NAMES[part]} part: {miss}")
    series = scored[LEARNED].series
    # Only the model from which the learned one started has the same state.
    alike = {
        BASELINES.get(name, name): models[name] for name in models if name in (LEARNED, _start_of(models[LEARNED]))
    }
    save_plot(f"{part}_f", lambda: plots.dynamics_figure(alike, series, systems[LEARNED]), run, folder)
    if "rmse" in scored[LEARNED].metrics:
        save_plot(f"{part}_forecasts", lambda: plots.forecasts_figure(models[LEARNED], series, names), run, folder)
        save_plot(f"{part}_residuals", lambda: plots.residuals_figure(series, names), run, folder)
    if show:
        with optional("the table of scores"):
            by_model = {BASELINES.get(name, name): found.metrics for name, found in scored.items()}
            scores_table(f"The {PART_NAMES[part]} part", by_model).show()
    return metrics


def _test(systems: Systems, data: MeasuredData, run: Run, folder: Path, model_id: str | None, *, show: bool) -> Metrics:
    """The one place where the test part is touched."""
    metrics = _report(systems, data, "test", run, folder, show=show)
    log_test(metrics, (problem_name(data.config), data.hash_of("test"), data.options), run, folder, model_id)
    return metrics
