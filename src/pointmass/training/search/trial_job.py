"""The job that a search launches: it asks for one trial, trains it and tells the result."""

import math
from dataclasses import dataclass
from pathlib import Path

import optuna
from optuna.trial import TrialState

from pointmass._runtime.failures import one_line
from pointmass.errors import InputError, unknown_name
from pointmass.evaluation.metrics import Metrics, is_shared
from pointmass.training.configs import Config
from pointmass.training.jobs.multirun import Multirun
from pointmass.training.jobs.run_folder import RunFolder
from pointmass.training.search.drawing import TrialPicker
from pointmass.training.search.space import Space
from pointmass.training.search.studies import StudyAddress, any_choices
from pointmass.training.search.trials import claim_folder, counts, is_outside_fault, running_trial

# After this many faults in a row from outside, trying again is of no use.
MOST_FAULTS = 3


def why_not_pruned(search: Config) -> str | None:
    first, *others = search["objectives"]
    if others:
        return "Optuna cannot prune with several objectives"
    if not (is_shared(first) or first.startswith(("val/selective/", "val/compensated/"))):
        return f"{first} has no curve over the epochs"
    return None


@dataclass(frozen=True)
class TrialJob:
    """What a worker needs, and nothing that cannot be sent to one."""

    multirun: Multirun
    space: Space
    address: StudyAddress
    parent_id: str
    first: int = 0
    """The number of this launch's first trial."""

    @any_choices()
    def __call__(self, number: int, folder: Path) -> Metrics:
        study = self.address.open()
        faults = sum("fault" in trial.user_attrs for trial in study.trials[self.first :][-MOST_FAULTS:])
        # Other machines may have been faster.
        if faults == MOST_FAULTS or sum(map(counts, study.trials)) >= self.address.config["search"]["trials"]:
            return {}
        with running_trial(self.address, study) as trial:
            try:
                # Hydra named the folder before the trial was known, so any other name is that of all trials.
                wanted = folder if folder.name == str(number) else folder / str(trial.number)
                metrics = self._train(trial, claim_folder(self.address, trial.number, wanted))
            except Exception as error:
                outside = is_outside_fault(error)
                trial.set_user_attr("own_error", not outside)
                trial.set_user_attr("fault" if outside else "error", one_line(error))
                study.tell(trial, state=TrialState.FAIL)
                raise
            self._tell(study, trial, metrics)
        return metrics

    def _train(self, trial: optuna.Trial, folder: Path) -> Metrics:
        from pointmass.training.jobs.job import Job, StopEarly

        search = self.address.config["search"]
        objective, prunes = search["objectives"][0], search["prune"] and not why_not_pruned(search)
        suggested = self.space.propose(TrialPicker(trial)).overrides
        trial.set_user_attr("overrides", suggested)
        trial.set_user_attr("folder", str(folder))
        config = self.space.settings(suggested)
        config = config | {
            "test": config["test"] | {"enabled": False},
            "tracking": config["tracking"] | {"register": None},
        }

        def report(epoch: int, figures: Metrics) -> None:
            if prunes and objective in figures:
                trial.report(figures[objective], epoch)
                if epoch < config["trainer"]["max_epochs"] and trial.should_prune():
                    raise StopEarly

        metrics = Job(
            config,
            folder,
            f"trial {trial.number}",
            self.parent_id,
            report,
            quiet=True,
            inside=self.multirun.chdir,
            watched=objective if prunes and is_shared(objective) else None,
            overrides=" ".join(suggested),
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
