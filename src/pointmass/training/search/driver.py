"""An Optuna search: launching its trials, and naming, testing and reporting its winner."""

import json
import re
from collections.abc import Sequence
from contextlib import suppress

import optuna
from omegaconf import DictConfig, open_dict, read_write
from optuna.trial import FrozenTrial, TrialState

from pointmass._storage.atomic import write_text
from pointmass.errors import InputError, require_integer, unknown_name
from pointmass.evaluation.optional import optional, warn
from pointmass.evaluation.sweep_ranking import OF_RULES, OF_SYSTEMS
from pointmass.training.configs import Config, command_of, learns_system, parameters
from pointmass.training.jobs.kinds import training_class
from pointmass.training.jobs.launching import DIED
from pointmass.training.jobs.multirun import Multirun
from pointmass.training.jobs.preflight import check_jobs
from pointmass.training.jobs.run_folder import MODEL, TEST_METRICS
from pointmass.training.jobs.sources import Provenance
from pointmass.training.search.earlier_formats import continues
from pointmass.training.search.report import report
from pointmass.training.search.space import Space
from pointmass.training.search.studies import StudyAddress, any_choices
from pointmass.training.search.trial_job import TrialJob, why_not_pruned
from pointmass.training.search.trials import counts, fail, fail_abandoned, left_by, run_of
from pointmass.training.search.winner import experiment_file, training_command
from pointmass.training.tracking.limits import as_key
from pointmass.training.tracking.models import model_of, register
from pointmass.training.tracking.saved_view import SEARCH_VIEW, SEARCHED_TAG, TAG_PREFIX, search_view
from pointmass.training.tracking.store import Run, Store, active

# For what a user's own search file leaves out.
DEFAULTS = {
    "trials": 40,
    "workers": 1,
    "study": None,
    "storage": None,
    "objectives": ["val/selective/rmse"],
    "startup_trials": 10,
    "prune": True,
    "space": None,
}
# The form of the keys in results.json. A misspelt one would show only once each trial had been trained.
OBJECTIVE = re.compile(
    r"parameters|multiply_adds|(val|cv)/.+/(rmse|mare|typical_error|accuracy|balanced_accuracy|gain|gap)(_sd)?"
)
# More would not be readable side by side.
MOST_AXES = 10
USUAL_OBJECTIVES = ("val/selective/rmse", "val/compensated/mare", "val/all/gain", "parameters", "multiply_adds")
SYSTEM_OBJECTIVES = ("val/loss", "val/log_likelihood", "val/rmse", "val/free_run_rmse", "parameters")


class Search:
    def __init__(self, multirun: Multirun) -> None:
        jobs = multirun.grid()
        if len(jobs) > 1:
            raise InputError("a search takes one value for each override; put what should vary in search.space")
        self.multirun, self.overrides, self.folder = multirun, jobs[0], multirun.folder
        given = multirun.plan(self.overrides, 0)[0]
        self.options = _checked(given["search"], learns_system(given))
        self.config = given | {"search": self.options}
        self.space = Space(self.options["space"], self._compose)
        options = self.space.check()
        probed = [probe.overrides for probe in self.space.probes]
        check_jobs((self.space.settings(words), self._compose(words)) for words in probed)
        self.sources = Provenance.of(self.config, options)
        versions = {"models": self.sources.models} if self.sources.models else {}
        self.address = StudyAddress.of(self.config, options | versions)
        shown = [parameters(self.space.settings(words)) for words in probed]
        keys = [entry.key.removesuffix("._target_") for entry in self.space.entries]
        # Parallel coordinates leave out a run that lacks one of their parameters.
        self.searched = [key for key in dict.fromkeys(keys) if all(key in trial for trial in shown)] or ["structure"]

    def _compose(self, overrides: Sequence[str]) -> DictConfig:
        return self.multirun.compose([*self.overrides, *overrides])

    @any_choices()
    def run(self) -> None:
        store = Store.of(self.config)
        self.address = self.address.found(lambda study: continues(study, self.config, self.space, self.sources, store))
        study = self.address.open()
        with active(lambda: self._parent(study, store)) as parent:
            parent.log(tags={"folder": self.folder, "own_code_hash": self.sources.hash})
            self._save_views(study, store, parent)
            for trial in fail_abandoned(self.address, study):
                parent.close_children(f"trial {trial.number}")
            try:
                self._run_trials(study, parent)
            except BaseException:
                with suppress(Exception):  # the storage may be what failed
                    fail_abandoned(self.address, study, interrupted=True)
                raise
            self._conclude(study, store, parent)

    def _save_views(self, study: optuna.Study, store: Store, parent: Run) -> None:
        experiment = parent.experiment_id
        searched = [as_key(key) for key in self.searched[:MOST_AXES]]
        lowest_first = study.directions[0] == optuna.study.StudyDirection.MINIMIZE
        view = search_view(
            parent.id, searched, self.options["objectives"][0], lowest_first, learns=learns_system(self.config)
        )
        store.client.set_experiment_tag(experiment, f"{TAG_PREFIX}{SEARCH_VIEW}{parent.id}", view)
        store.client.set_experiment_tag(experiment, SEARCHED_TAG, json.dumps(searched))
        store.refresh_view(store.client.get_experiment(experiment))

    def _run_trials(self, study: optuna.Study, parent: Run) -> None:
        wanted = self.options["trials"]
        remaining = wanted - sum(map(counts, study.trials))
        print(f"search {self.address.name}: {max(remaining, 0)} of {wanted} trials to run in {self.folder}", flush=True)
        self._warn_of_what_is_ignored()
        at_once = self._set_workers()
        # Hydra's own copy of the config would lack the trial's values, which are not known yet.
        job = [*self.overrides, "hydra.output_subdir=null"]
        while remaining > 0:
            # Numbers go on from the study's, so that a trial's folder has its number.
            work = TrialJob(self.multirun, self.space, self.address, parent.id, self.sources, len(study.trials))
            before = _progress(study)
            results = self.multirun.launch([job] * remaining, work, work.first, at_once)
            for number, result in enumerate(results, work.first):
                if result.error == DIED and (trial := left_by(study, work.job_id(number))):
                    fail(study, trial.number, own_error=True, error=DIED)
                    parent.close_children(f"trial {trial.number}")
            remaining = wanted - sum(map(counts, study.trials))
            errors = [result.error for result in results if result.error]
            if not errors:  # the rest is running elsewhere
                break
            if _progress(study) == before:
                raise InputError(
                    f"{remaining} of {wanted} trials could not run: {errors[-1]}; mend that, and give the same "
                    "command again"
                )

    def _warn_of_what_is_ignored(self) -> None:
        if self.options["prune"] and (reason := why_not_pruned(self.options)):
            warn(f"no trial will be pruned: {reason}")
        searched = {entry.key for entry in self.space.entries if not entry.when}
        for word in self.overrides:
            if (key := word.partition("=")[0].lstrip("+")) in searched:
                warn(f"search.space overrides {word}; to keep it, add ++search.space.{key}=null")

    def _parent(self, study: optuna.Study, store: Store) -> Run:
        """A new one takes over the trials of one that was deleted."""
        earlier = study.user_attrs.get("run_id")
        if earlier and (parent := store.find(earlier)):
            if store.client.get_experiment(parent.experiment_id).name != str(self.config["tracking"]["experiment"]):
                warn("the search already has its MLflow run, so tracking.experiment applies only to new trials")
            return parent
        parent = store.new_run(
            self.config["tracking"]["experiment"], f"search {study.study_name}", command=f"{command_of(self.config)} -m"
        )
        parent.log(params={"study": study.study_name, "objectives": self.options["objectives"]})
        if earlier and (deleted := store.find(earlier, deleted=True)):
            parent.adopt(deleted.children())
            study.set_user_attr("earlier_run_ids", [*study.user_attrs.get("earlier_run_ids", []), earlier])
        study.set_user_attr("run_id", parent.id)
        study.set_user_attr("tested", None)
        return parent

    def _set_workers(self) -> int | None:
        """Returns how many jobs to hand the launcher at a time, if it has no limit of its own."""
        launcher = self.multirun.config.hydra.launcher
        if launcher._target_.endswith("BasicLauncher"):
            if self.options["workers"] > 1:
                warn("search.workers has no effect under the basic launcher; add hydra/launcher=joblib")
            return None
        limits = [key for key in ("n_jobs", "array_parallelism") if key in launcher]
        for key in limits:
            if not any(
                word.startswith(f"hydra.launcher.{key}=") for word in self.multirun.config.hydra.overrides.hydra
            ):
                with read_write(launcher), open_dict(launcher):
                    launcher[key] = self.options["workers"]
        return None if limits else int(self.options["workers"])

    def _conclude(self, study: optuna.Study, store: Store, parent: Run) -> None:
        if not study.get_trials(states=[TrialState.COMPLETE]):
            errors = [trial.user_attrs["error"] for trial in study.trials if "error" in trial.user_attrs]
            raise InputError(
                f"no trial finished; the last one failed with: {errors[-1] if errors else 'nothing recorded'}"
            )
        sign = -1 if study.directions[0] == optuna.study.StudyDirection.MAXIMIZE else 1
        winner = min(study.best_trials, key=lambda trial: sign * trial.values[0])
        file = self.folder / "experiment" / "winner.yaml"
        write_text(file, experiment_file(self.multirun, [*self.overrides, *winner.user_attrs["overrides"]]))
        parent.attach(file, "experiment")
        tags = {"winner": f"trial {winner.number}"}
        parent.log_results(winner.user_attrs["metrics"], step=len(study.trials), tags=tags)
        try:
            criteria = OF_SYSTEMS if learns_system(self.config) else OF_RULES
            report(study, self.options["objectives"], sign, self.folder, parent, criteria)
            self._test_and_register(study, store, parent, winner)
        finally:
            print(f"\nWinner: trial {winner.number}. Train it with:\n  {training_command(self.multirun, self.folder)}")

    def _test_and_register(self, study: optuna.Study, store: Store, parent: Run, winner: FrozenTrial) -> None:
        if not (run_id := run_of(winner, study, store)):
            raise InputError(
                f"the MLflow store has no run of the winner, trial {winner.number}; train it with experiment=winner"
            )
        # The folder may have served another winner or another study since.
        for name in (TEST_METRICS, MODEL):
            (self.folder / name).unlink(missing_ok=True)
        if study.user_attrs.get("tested") == winner.number:
            print(
                "\nThe winner has not changed and is not tested again, so test.samples has no effect; "
                f"its test figures are in MLflow run {parent.id}."
            )
            with optional("a copy of the winner's model and figures"):
                store.download(parent.id, TEST_METRICS, self.folder)
                store.download(run_id, MODEL, self.folder, deleted=True)
        elif self.config["test"]["enabled"]:
            # The trial's own folder may be on another machine, or where the project was before.
            config = self.sources.pinned(self.space.settings(winner.user_attrs["overrides"]))
            training_class(config).test_winner(config, store, run_id, parent, self.folder, model_of(store, run_id))
            study.set_user_attr("tested", winner.number)
        if self.config["tracking"]["register"] and (model_id := model_of(store, run_id)):
            register(Run(store.client, run_id), model_id, self.config["tracking"])


def _progress(study: optuna.Study) -> int:
    return sum(counts(trial) or "strike" in trial.user_attrs for trial in study.trials)


def _checked(search: Config, learns: bool) -> Config:
    options = DEFAULTS | ({"objectives": ["val/loss"]} if learns else {}) | search
    if options["space"] is None:
        raise InputError("search.space is missing; list the keys that the search should vary")
    for name in ("trials", "workers", "startup_trials"):
        require_integer(f"search.{name}", options[name], 1)
    objectives = options["objectives"]
    if (
        not isinstance(objectives, list)
        or not objectives
        or any(not isinstance(name, str) or name.startswith("test/") for name in objectives)
    ):
        raise InputError(
            f"search.objectives must list validation figures such as val/selective/rmse, not {objectives!r}"
        )
    for name in objectives:
        if not (name in SYSTEM_OBJECTIVES if learns else OBJECTIVE.fullmatch(name)):
            raise unknown_name("search objective", name, SYSTEM_OBJECTIVES if learns else USUAL_OBJECTIVES)
    return options
