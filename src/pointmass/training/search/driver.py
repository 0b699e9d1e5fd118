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
from pointmass.training.jobs.run_folder import MODEL
from pointmass.training.search.report import search_figures, trials_table
from pointmass.training.search.space import suggest_overrides
from pointmass.training.search.studies import StudyAddress, counts, requeue_abandoned, start_trial
from pointmass.training.tracking.store import Run, Store


@dataclass(frozen=True)
class TrialJob:
    """What a worker needs, and nothing that cannot be sent to one."""

    multirun: Multirun
    overrides: list[str]
    config: Config
    parent_id: str

    def __call__(self, number: int, folder: Path) -> Metrics:
        from pointmass.training.jobs.job import Job, StopEarly

        search, study = self.config["search"], StudyAddress(self.config).open()
        if sum(map(counts, study.trials)) >= search["trials"]:  # other machines were faster
            return {}
        trial, objectives = start_trial(study, self.config), search["objectives"]

        def report(epoch: int, figures: Metrics) -> None:
            if search["prune"] and len(objectives) == 1 and objectives[0] in figures:
                trial.report(figures[objectives[0]], epoch)
                if epoch < config["trainer"]["max_epochs"] and trial.should_prune():
                    raise StopEarly

        try:
            suggested = suggest_overrides(trial, search["space"])
            trial.set_user_attr("overrides", suggested)
            trial.set_user_attr("folder", str(folder))
            config = self.multirun.settings([*self.overrides, *suggested, "test.enabled=false"])
            metrics = Job(config, folder, f"trial {trial.number}", self.parent_id, report, quiet=True).run()
            if metrics and (missing := [name for name in objectives if name not in metrics]):
                raise unknown_name("search objective", missing[0], metrics)
        except Exception as error:
            trial.set_user_attr("error", one_line(error))
            study.tell(trial, state=TrialState.FAIL)
            raise
        if metrics:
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
        parent = store.find(study.user_attrs["run_id"]) if "run_id" in study.user_attrs else None
        parent = parent or store.new_run(self.config["tracking"]["experiment"], f"search {address.name}")
        study.set_user_attr("run_id", parent.id)
        folder = self.multirun.folder
        with parent.active():
            parent.log(
                params={"study": address.name, "objectives": self.options["objectives"]},
                tags={"folder": folder},
            )
            for trial in requeue_abandoned(study):
                parent.close_children(f"trial {trial.number}")
            remaining = self.options["trials"] - sum(map(counts, study.trials))
            print(
                f"search {address.name}: {max(remaining, 0)} of {self.options['trials']} trials to run in {folder}",
                flush=True,
            )
            if remaining > 0:
                self._set_workers()
                work = TrialJob(self.multirun, self.overrides, self.config, parent.id)
                # Numbers go on from the study's, so that a fixed sweep folder never holds two trials in one place.
                self.multirun.launch([self.overrides] * remaining, work, first=len(study.trials))
            self._conclude(study, parent, folder)

    def _set_workers(self) -> None:
        launcher = self.multirun.config.hydra.launcher
        for key in ("n_jobs", "array_parallelism"):
            if key in launcher and not any(
                word.startswith(f"hydra.launcher.{key}=") for word in self.multirun.config.hydra.overrides.hydra
            ):
                with read_write(launcher), open_dict(launcher):
                    launcher[key] = self.options["workers"]

    def _conclude(self, study: optuna.Study, parent: Run, folder: Path) -> None:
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
        if self.config["test"]["enabled"]:
            self._test_once(study, winner, self.multirun.settings(overrides), parent, folder)
        print(
            f"\nWinner: trial {winner.number}. Train it with:\n"
            f"  pointmass train --config-dir {shlex.quote(str(folder))} experiment=winner"
        )

    def _test_once(self, study: optuna.Study, winner: FrozenTrial, config: Config, parent: Run, folder: Path) -> None:
        if study.user_attrs.get("tested") == winner.number:
            print(f"\nThe winner has not changed; its test figures are in MLflow run {parent.id}.")
            return
        from pointmass.training.jobs.job import make_task, run_test

        model = Path(winner.user_attrs["folder"]) / MODEL
        if not model.exists():  # it was trained on another machine
            store = Store.of(config)
            model = store.download(parent.child(f"trial {winner.number}"), MODEL, folder)
        run_test(make_task(config), Model.load(model), parent, folder, show=True)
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


def _changes(before: Config, after: Config) -> Config:
    return {
        key: _changes(before[key], value) if isinstance(value, dict) and isinstance(before.get(key), dict) else value
        for key, value in after.items()
        if key not in before or before[key] != value
    }
