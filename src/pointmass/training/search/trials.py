"""A trial's life: its start, the signs that it still runs, and whether its failure was its own."""

import os
import re
import socket
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress

import optuna
import psutil
from filelock import FileLock, Timeout
from optuna.trial import FrozenTrial, TrialState

from pointmass.training.search.studies import StudyAddress

# On a database server, a trial says this often that it is alive, and is given up after ten silences.
HEARTBEAT_SECONDS = 30
# Studies of version 1 recorded every failure alike, as text.
OUTSIDE_CAUSES = re.compile(
    r"Permission denied|No space|Read-only|Not a directory|File exists|quota|Operational|MemoryError|Errno"
)


def is_outside_fault(error: BaseException | None) -> bool:
    """A bad configuration fails on its values. Anything else, such as a full disk, would hit any trial."""
    own = isinstance(error, ValueError | TypeError | ArithmeticError | LookupError | AttributeError)
    while error and not isinstance(error, OSError | MemoryError):
        error = error.__cause__
    return not own or error is not None


def counts(trial: FrozenTrial) -> bool:
    """Whether a trial ran to its own end. One that was cut off from outside is run again instead."""
    own_failure = "error" in trial.user_attrs and not OUTSIDE_CAUSES.search(trial.user_attrs["error"])
    return trial.state in (TrialState.COMPLETE, TrialState.PRUNED) or own_failure


@contextmanager
def running_trial(address: StudyAddress, study: optuna.Study) -> Iterator[optuna.Trial]:
    with ExitStack() as stack:
        with address.lock():
            trial = study.ask()
            stack.enter_context(address.lock(trial.number))
            trial.set_user_attr("worker", [socket.gethostname(), os.getpid(), psutil.Process().create_time()])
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


def fail_abandoned(address: StudyAddress, study: optuna.Study) -> list[FrozenTrial]:
    """Fails the running trials whose worker is gone."""
    with address.lock():
        abandoned = [trial for trial in study.get_trials(states=[TrialState.RUNNING]) if not _alive(address, trial)]
        for trial in abandoned:
            study.tell(trial.number, state=TrialState.FAIL)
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
    host, process_id, started = trial.user_attrs.get("worker", (None, 0, 0))
    if host != socket.gethostname() or process_id == os.getpid():
        return False
    try:
        process = psutil.Process(process_id)
        return abs(process.create_time() - started) < 2 and process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False
