"""A trial's life: its start, the signs that it still runs, and whether its failure was its own."""

import itertools
import os
import re
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import optuna
from filelock import FileLock, Timeout
from mlflow.exceptions import MlflowException
from optuna.trial import FrozenTrial, TrialState
from sqlalchemy.exc import SQLAlchemyError

from pointmass._storage.atomic import write_json
from pointmass.training.jobs.launching import DIED
from pointmass.training.jobs.run_folder import RunFolder
from pointmass.training.processes import is_running, this_process
from pointmass.training.search.studies import StudyAddress
from pointmass.training.tracking.store import Store

# On a database server, a trial says this often that it is alive, and is given up after ten silences.
HEARTBEAT_SECONDS = 30
# Studies of version 1 recorded every failure alike, as text.
OUTSIDE_CAUSES = re.compile(
    r"Permission denied|No space|Read-only|Not a directory|File exists|quota|Operational|MemoryError|Errno"
    r"|holds a job with another config|another job is running"
)
OUTSIDE_ERRORS = (OSError, MemoryError, SQLAlchemyError, MlflowException, optuna.exceptions.StorageInternalError)
CLAIM = "trial.json"


def is_outside_fault(error: BaseException | None) -> bool:
    """A full disk or a lost server would hit any trial. Any other error would come again with the same values."""
    while error and not isinstance(error, OUTSIDE_ERRORS):
        error = error.__cause__
    return error is not None and getattr(error, "error_code", None) != "INVALID_PARAMETER_VALUE"


def counts(trial: FrozenTrial) -> bool:
    """Whether a trial ran to its own end. One that was cut off from outside is run again instead."""
    error = trial.user_attrs.get("error")
    own_failure = error is not None and (trial.user_attrs.get("own_error") or not OUTSIDE_CAUSES.search(error))
    return trial.state in (TrialState.COMPLETE, TrialState.PRUNED) or bool(own_failure)


def claim_folder(address: StudyAddress, trial: int, wanted: Path) -> Path:
    """`wanted`, or where another trial or job has that, a new folder beside it."""
    with address.lock():
        beside = (wanted.with_name(f"{wanted.name}-{count}") for count in itertools.count(2))
        folder = next(
            path
            for path in itertools.chain([wanted], beside)
            if not (RunFolder(path).started or (path / CLAIM).exists())
        )
        write_json(folder / CLAIM, {"format_version": 1, "study": address.name, "trial": trial})
    return folder


def run_of(trial: FrozenTrial, study: optuna.Study, store: Store) -> str | None:
    """The id of the trial's MLflow run, deleted or not."""
    if "run_id" in trial.user_attrs:
        return trial.user_attrs["run_id"]
    for parent_id in filter(None, (study.user_attrs.get("run_id"), *study.user_attrs.get("earlier_run_ids", []))):
        parent = store.find(parent_id, deleted=True)
        if parent and (found := parent.children(f"trial {trial.number}", deleted=True)):
            return found[0]
    return None


def struck_before(study: optuna.Study, trial: FrozenTrial | optuna.Trial) -> bool:
    """Whether a trial with the same values has run out of memory, or has died with the command that ran it."""
    values = trial.user_attrs.get("overrides")
    return any(
        other.number != trial.number and "strike" in other.user_attrs and other.user_attrs.get("overrides") == values
        for other in study.trials
    )


def fail(study: optuna.Study, number: int, **attributes: Any) -> None:
    """Ends a running trial, with these attributes to say why."""
    trial = optuna.Trial(study, study.trials[number]._trial_id)
    for name, value in attributes.items():
        trial.set_user_attr(name, value)
    study.tell(number, state=TrialState.FAIL)


def left_by(study: optuna.Study, job: str) -> FrozenTrial | None:
    """The trial that this job was running when it was preempted, or lost its worker."""
    running = study.get_trials(states=[TrialState.RUNNING])
    return next((trial for trial in running if trial.user_attrs.get("job") == job), None)


@contextmanager
def running_trial(address: StudyAddress, study: optuna.Study, job: str) -> Iterator[optuna.Trial]:
    """The trial that this job has left, or else a new one."""
    with ExitStack() as stack:
        with address.lock():
            left = left_by(study, job)
            trial = optuna.Trial(study, left._trial_id) if left else study.ask()
            stack.enter_context(address.lock(trial.number))
            trial.set_user_attr("job", job)
            trial.set_user_attr("worker", this_process())
            trial.set_user_attr("alive_at", time.time())
            place = sum(counts(other) or other.state == TrialState.RUNNING for other in study.trials) - 1
        # Seeded by its place among the trials that count, so that one which was cut off is proposed again.
        seed, startup = (address.config["seed"] * 100_003 + place) % 2**32, address.config["search"]["startup_trials"]
        study.sampler = optuna.samplers.TPESampler(seed=seed, n_startup_trials=startup)
        ended = threading.Event()
        stack.callback(ended.set)

        def beat() -> None:
            while not ended.wait(HEARTBEAT_SECONDS):
                with suppress(Exception):  # the trial may just have ended, or the server be away for a moment
                    trial.set_user_attr("alive_at", time.time())

        if not address.local:
            threading.Thread(target=beat, daemon=True).start()
        yield trial


def fail_abandoned(address: StudyAddress, study: optuna.Study, *, interrupted: bool = False) -> list[FrozenTrial]:
    """Fails the running trials whose worker is gone. `interrupted` says that this command has stopped them itself."""
    with address.lock():
        abandoned = [trial for trial in study.get_trials(states=[TrialState.RUNNING]) if not _alive(address, trial)]
        for trial in abandoned:
            # A trial that had no worker of its own may be what killed its command.
            if interrupted or not trial.user_attrs.get("in_command"):
                fail(study, trial.number)
            elif struck_before(study, trial):
                fail(study, trial.number, own_error=True, error=DIED)
            else:
                fail(study, trial.number, strike=True)
    return abandoned


def _alive(address: StudyAddress, trial: FrozenTrial) -> bool:
    """A lock dies with its process whatever the host is called, so it decides wherever the folder is shared."""
    lock: FileLock = address.lock(trial.number)
    if address.local or os.path.exists(lock.lock_file):  # noqa: PTH110
        try:
            with lock.acquire(timeout=0):
                return "alive_at" not in trial.user_attrs and _process_runs(trial)
        except Timeout:
            return True
    return _process_runs(trial) or time.time() - trial.user_attrs.get("alive_at", 0) < 10 * HEARTBEAT_SECONDS


def _process_runs(trial: FrozenTrial) -> bool:
    worker = trial.user_attrs.get("worker", (None, 0, 0))
    return worker[1] != os.getpid() and bool(is_running(worker))
