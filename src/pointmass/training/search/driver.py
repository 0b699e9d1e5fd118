"""An Optuna search in which each launched job asks for one trial, trains it and tells the result."""

import shlex
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import optuna
import yaml
from omegaconf import OmegaConf, open_dict, read_write
from optuna.trial import FrozenTrial, TrialState

from pointmass._runtime.failures import one_line
from pointmass._storage.atomic import write_text
from pointmass._storage.pictures import save_figure
from pointmass.errors import InputError, require_integer, unknown_name
from pointmass.evaluation.metrics import Metrics
from pointmass.learned.model import Model
from pointmass.training.configs import Config, recipe
from pointmass.training.jobs.multirun import Multirun
from pointmass.training.jobs.run_folder import MODEL, RunFolder
from pointmass.training.search.report import search_figures, trials_table
from pointmass.training.search.space import suggest_overrides
from pointmass.training.search.studies import StudyAddress
from pointmass.training.search.trials import counts, fail_abandoned, is_outside_fault, running_trial
from pointmass.training.tracking.models import model_of, register
from pointmass.training.tracking.store import Run, Store

# After this many faults in a row from outside, trying again is of no use.
MOST_FAULTS = 3


@dataclass(frozen=True)
class TrialJob:
    """What a worker needs, and nothing that cannot be sent to one."""

    multirun: Multirun
    overrides: list[str]
    config: Config
    parent_id: str
    first: int = 0
    """The number of this launch's first trial."""

    def __call__(self, number: int, folder: Path) -> Metrics:
        address = StudyAddress(self.config)
        study = address.open()
        faults = sum("fault" in trial.user_attrs for trial in study.trials[self.first :][-MOST_FAULTS:])
        # Other machines may have been faster.
        if faults == MOST_FAULTS or sum(map(counts, study.trials)) >= self.config["search"]["trials"]:
            return {}
        with running_trial(address, study) as trial:
            return self._train(study, trial, folder)

    def _train(self, study: optuna.Study, trial: optuna.Trial, folder: Path) -> Metrics:
        from pointmass.training.jobs.job import Job, StopEarly

        search, objectives = self.config["search"], self.config["search"]["objectives"]

        def report(epoch: int, figures: Metrics) -> None:
            if search["prune"] and len(objectives) == 1 and objectives[0] in figures:
                trial.report(figures[objectives[0]], epoch)
                if epoch < config["trainer"]["max_epochs"] and trial.should_prune():
                    raise StopEarly

        try:
            suggested = suggest_overrides(trial, search["space"])
            trial.set_user_attr("overrides", suggested)
            trial.set_user_attr("folder", str(folder))
            config = self.multirun.settings(
                [*self.overrides, *suggested, "test.enabled=false", "tracking.register=null"]
            )
            metrics = Job(config, folder, f"trial {trial.number}", self.parent_id, report, quiet=True).run()
            if metrics and (missing := [name for name in objectives if name not in metrics]):
                raise unknown_name("search objective", missing[0], metrics)
        except Exception as error:
            trial.set_user_attr("fault" if is_outside_fault(error) else "error", one_line(error))
            study.tell(trial, state=TrialState.FAIL)
            raise
        if metrics:
            trial.set_user_attr("run_id", RunFolder(folder).record()["run_id"])
            trial.set_user_attr("metrics", metrics)
            study.tell(trial, [metrics[name] for name in objectives])
        else:
            study.tell(trial, state=TrialState.PRUNED)
        outcome = ", ".join(f"{name} = {metrics[name]:.5g}" for name in objectives) if metrics else "pruned"
        print(f"trial {trial.number} of {search['trials']}: {outcome} ({' '.join(suggested)})", flush=True)
        return metrics


class Search:
    def __init__(self, multirun: Multirun) -> None:
        jobs = multirun.grid()
        if len(jobs) > 1:
            raise InputError("a search takes one value for each override; put what should vary in search.space")
        self.multirun, self.overrides = multirun, jobs[0]
        self.config = multirun.settings(self.overrides)
        self.options = self.config["search"]
        for name in ("trials", "workers", "startup_trials"):
            require_integer(f"search.{name}", self.options[name], 1)
        objectives = self.options["objectives"]
        if (
            not isinstance(objectives, list)
            or not objectives
            or any(str(name).startswith("test/") for name in objectives)
        ):
            raise InputError(
                f"search.objectives must list validation figures such as val/selective/rmse, not {objectives!r}"
            )
        # A throwaway trial finds mistakes in the space before anything is stored.
        multirun.settings([*self.overrides, *suggest_overrides(optuna.create_study().ask(), self.options["space"])])

    def run(self) -> None:
        address, store = StudyAddress(self.config), Store.of(self.config)
        study = address.open()
        parent = self._parent(study, store)
        folder = self.multirun.folder
        with parent.active():
            parent.log(
                params={"study": address.name, "objectives": self.options["objectives"]},
                tags={"folder": folder},
            )
            for trial in fail_abandoned(address, study):
                parent.close_children(f"trial {trial.number}")
            wanted = self.options["trials"]
            remaining = wanted - sum(map(counts, study.trials))
            print(f"search {address.name}: {max(remaining, 0)} of {wanted} trials to run in {folder}", flush=True)
            self._set_workers()
            while remaining > 0:
                # Numbers go on from the study's, so that a fixed sweep folder never holds two trials in one place.
                work = TrialJob(self.multirun, self.overrides, self.config, parent.id, len(study.trials))
                results = self.multirun.launch([self.overrides] * remaining, work, first=work.first)
                before, remaining = remaining, wanted - sum(map(counts, study.trials))
                errors = [result.error for result in results if result.error]
                if not errors:  # the rest is running elsewhere
                    break
                if remaining == before:
                    raise InputError(
                        f"{remaining} of {wanted} trials could not run: {errors[-1]}; mend that, and give the same "
                        "command again"
                    )
            self._conclude(study, store, parent, folder)

    def _parent(self, study: optuna.Study, store: Store) -> Run:
        """A new one takes over the trials of one that was deleted."""
        earlier = study.user_attrs.get("run_id")
        if earlier and (parent := store.find(earlier)):
            return parent
        parent = store.new_run(self.config["tracking"]["experiment"], f"search {study.study_name}")
        if earlier and (deleted := store.find(earlier, deleted=True)):
            parent.adopt(deleted.children())
            study.set_user_attr("earlier_run_ids", [*study.user_attrs.get("earlier_run_ids", []), earlier])
        study.set_user_attr("run_id", parent.id)
        study.set_user_attr("tested", None)
        return parent

    def _set_workers(self) -> None:
        launcher = self.multirun.config.hydra.launcher
        for key in ("n_jobs", "array_parallelism"):
            if key in launcher and not any(
                word.startswith(f"hydra.launcher.{key}=") for word in self.multirun.config.hydra.overrides.hydra
            ):
                with read_write(launcher), open_dict(launcher):
                    launcher[key] = self.options["workers"]

    def _conclude(self, study: optuna.Study, store: Store, parent: Run, folder: Path) -> None:
        if not study.get_trials(states=[TrialState.COMPLETE]):
            errors = [trial.user_attrs["error"] for trial in study.trials if "error" in trial.user_attrs]
            raise InputError(
                f"no trial finished; the last one failed with: {errors[-1] if errors else 'nothing recorded'}"
            )
        sign = -1 if study.directions[0] == optuna.study.StudyDirection.MAXIMIZE else 1
        winner = min(study.best_trials, key=lambda trial: sign * trial.values[0])
        table = trials_table(study, self.options["objectives"], sign)
        table.show()
        write_text(folder / "trials.md", table.markdown() + "\n")
        for name, figure in search_figures(study, self.options["objectives"], sign).items():
            save_figure(figure, folder / "plots" / f"{name}.png")
        overrides = [*self.overrides, *winner.user_attrs["overrides"]]
        write_text(folder / "experiment" / "winner.yaml", self._experiment_file(overrides))
        for name in ("trials.md", "plots", "experiment"):
            parent.attach(folder / name)
        parent.log(
            winner.user_attrs["metrics"],
            step=len(study.trials),
            tags={"winner": f"trial {winner.number}", "mlflow.note.content": table.markdown()},
        )
        run_id = _run_of(winner, study, store)
        if self.config["test"]["enabled"]:
            self._test_once(study, store, winner, self.multirun.settings(overrides), parent, folder, run_id)
        if self.config["tracking"]["register"] and (model_id := model_of(store, run_id)):
            register(Run(store.client, run_id), model_id, self.config["tracking"])
        print(
            f"\nWinner: trial {winner.number}. Train it with:\n"
            f"  pointmass train --config-dir {shlex.quote(str(folder))} experiment=winner"
        )

    def _test_once(
        self,
        study: optuna.Study,
        store: Store,
        winner: FrozenTrial,
        config: Config,
        parent: Run,
        folder: Path,
        run_id: str,
    ) -> None:
        if study.user_attrs.get("tested") == winner.number:
            print(f"\nThe winner has not changed; its test figures are in MLflow run {parent.id}.")
            return
        from pointmass.training.jobs.job import make_task, run_test

        # The trial's own folder may be on another machine, or where the project was before.
        model = Model.load(store.download(run_id, MODEL, folder, deleted=True))
        run_test(make_task(config), model, parent, folder, model_of(store, run_id), show=True)
        study.set_user_attr("tested", winner.number)

    def _experiment_file(self, overrides: Sequence[str]) -> str:
        """The winner's group choices, and every value in which it differs from them."""
        composed = self.multirun.compose(overrides)
        choices: Any = OmegaConf.to_container(composed.hydra.runtime.choices)
        groups = {
            group: option
            for group, option in choices.items()
            if group not in ("experiment", "search") and not group.startswith("hydra/")
        }
        plain = self.multirun.settings(
            [f"{group}={option}" if option else f"~{group}" for group, option in groups.items()]
        )
        values = _changes(recipe(plain), recipe(self.multirun.settings(overrides)))
        if values.get("data", {}).get("seed") == values.get("seed", 0):
            del values["data"]["seed"]  # leave it following `seed`
        defaults = [{f"override /{group}": option} for group, option in groups.items()]
        return "# @package _global_\n" + yaml.safe_dump(
            {"defaults": defaults, **values, "tracking": {"name": "winner"}}, sort_keys=False
        )


def _run_of(trial: FrozenTrial, study: optuna.Study, store: Store) -> str:
    if "run_id" in trial.user_attrs:
        return trial.user_attrs["run_id"]
    for parent_id in (study.user_attrs["run_id"], *study.user_attrs.get("earlier_run_ids", [])):
        parent = store.find(parent_id, deleted=True)
        if parent and (found := parent.children(f"trial {trial.number}", deleted=True)):
            return found[0]
    raise InputError(
        f"the MLflow store has no run of the winner, trial {trial.number}; train it with experiment=winner"
    )


def _changes(before: Config, after: Config) -> Config:
    return {
        key: _changes(before[key], value) if isinstance(value, dict) and isinstance(before.get(key), dict) else value
        for key, value in after.items()
        if key not in before or before[key] != value
    }
