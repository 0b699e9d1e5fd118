"""The job that a search launches: it asks for one trial, trains it and tells the result."""

import math
import uuid
import warnings
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import optuna
from optuna.trial import TrialState

from pointmass._runtime.failures import one_line
from pointmass.errors import InputError, unknown_name
from pointmass.evaluation.metrics import Metrics, is_shared
from pointmass.training.configs import Config
from pointmass.training.jobs.kinds import training_class
from pointmass.training.jobs.multirun import Multirun
from pointmass.training.jobs.run_folder import RunFolder
from pointmass.training.jobs.sources import Provenance, files_of
from pointmass.training.processes import is_requeue, this_process
from pointmass.training.search.drawing import TrialPicker
from pointmass.training.search.space import Space
from pointmass.training.search.studies import StudyAddress, any_choices
from pointmass.training.search.trials import (
    claim_folder,
    counts,
    fail,
    is_outside_fault,
    left_by,
    running_trial,
    struck_before,
)

# After this many faults in a row from outside, trying again is of no use.
MOST_FAULTS = 3


def why_not_pruned(search: Config) -> str | None:
    first, *others = search["objectives"]
    if others:
        return "Optuna cannot prune with several objectives"
    if not (first == "val/loss" or is_shared(first) or first.startswith(("val/selective/", "val/compensated/"))):
        return f"{first} has no curve over the epochs"
    return None


@dataclass(frozen=True)
class TrialJob:
    """What a worker needs, and nothing that cannot be sent to one."""

    multirun: Multirun
    space: Space
    address: StudyAddress
    parent_id: str
    sources: Provenance
    first: int = 0
    """The number of this launch's first trial."""
    launch: str = field(default_factory=lambda: uuid.uuid4().hex)
    command: list[Any] = field(default_factory=this_process)

    def job_id(self, number: int) -> str:
        """It stays the same when the job is run again, so that it finds its trial."""
        return f"{self.launch}-{number}"

    @any_choices()
    def __call__(self, number: int, folder: Path) -> Metrics:
        self.sources.require_unedited()
        study = self.address.open()
        if not left_by(study, self.job_id(number)) and not self._needs_another(study):
            return {}
        with running_trial(self.address, study, self.job_id(number)) as trial:
            trial.set_user_attr("in_command", this_process()[:2] == self.command[:2])
            try:
                metrics = self._train(trial, self._folder(trial, number, folder))
            except (Exception, SystemExit) as error:
                if not is_requeue(error):
                    _tell_failure(study, trial, error)
                raise
            self._tell(study, trial, metrics)
        return metrics

    def _needs_another(self, study: optuna.Study) -> bool:
        faults = sum("fault" in trial.user_attrs for trial in study.trials[self.first :][-MOST_FAULTS:])
        # Other machines may have been faster.
        return faults < MOST_FAULTS and sum(map(counts, study.trials)) < self.address.config["search"]["trials"]

    def _folder(self, trial: optuna.Trial, number: int, job_folder: Path) -> Path:
        if "folder" not in trial.user_attrs:
            # Hydra named the folder before the trial was known, so any other name is that of all trials.
            wanted = job_folder if job_folder.name == str(number) else job_folder / str(trial.number)
            trial.set_user_attr("folder", str(claim_folder(self.address, trial.number, wanted)))
        return Path(trial.user_attrs["folder"])

    def _train(self, trial: optuna.Trial, folder: Path) -> Metrics:
        from pointmass.training.jobs.tracked import StopEarly

        search = self.address.config["search"]
        objective, prunes = search["objectives"][0], search["prune"] and not why_not_pruned(search)
        suggested = self.space.propose(TrialPicker(trial)).overrides
        trial.set_user_attr("overrides", suggested)
        config = self.space.settings(suggested)
        config = config | {
            "test": config["test"] | {"enabled": False},
            "tracking": config["tracking"] | {"register": None},
        }

        def report(epoch: int, figures: Metrics) -> None:
            if prunes and objective in figures:
                with warnings.catch_warnings(action="ignore"):  # a job that goes on may report an epoch again
                    trial.report(figures[objective], epoch)
                if epoch < config["trainer"]["max_epochs"] and trial.should_prune():
                    raise StopEarly

        metrics = training_class(config)(
            config,
            folder,
            f"trial {trial.number}",
            self.parent_id,
            report,
            quiet=True,
            inside=self.multirun.chdir,
            watched=objective if prunes and is_shared(objective) else None,
            overrides=" ".join(suggested),
            sources=Provenance(files_of(config), self.sources.models),
        ).run()
        for name in search["objectives"] if metrics else []:
            if name not in metrics:
                raise unknown_name("search objective", name, metrics)
            if not math.isfinite(metrics[name]):
                raise InputError(f"{name} is {metrics[name]}")
        trial.set_user_attr("run_id", RunFolder(folder).record()["run_id"])
        return metrics

    def _tell(self, study: optuna.Study, trial: optuna.Trial, metrics: Metrics) -> None:
        search = self.address.config["search"]
        objectives, setting = search["objectives"], " ".join(trial.user_attrs["overrides"])
        if metrics:
            trial.set_user_attr("metrics", metrics)
            study.tell(trial, [metrics[name] for name in objectives])
        else:
            study.tell(trial, state=TrialState.PRUNED)
        outcome = ", ".join(f"{name} = {metrics[name]:.5g}" for name in objectives) if metrics else "pruned"
        print(f"trial {trial.number} of {search['trials']}: {outcome} ({setting})", flush=True)


def _tell_failure(study: optuna.Study, trial: optuna.Trial, error: BaseException) -> None:
    """Memory may be short because of others, so only a second lack of it is the trial's own."""
    lacks_memory = isinstance(error, MemoryError)
    if lacks_memory and not struck_before(study, trial):
        fail(study, trial.number, own_error=False, strike=True)
    elif is_outside_fault(error) and not lacks_memory:
        fail(study, trial.number, own_error=False, fault=one_line(error))
    else:
        fail(study, trial.number, own_error=True, error=one_line(error))
