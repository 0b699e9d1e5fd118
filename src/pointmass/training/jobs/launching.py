"""Running numbered jobs through Hydra's launcher, so that a job's failure or its worker's death costs only that job.

A launcher gives up all results when one worker dies. So each job also notes its start and its end in a folder.
"""

import itertools
import json
import sys
import tempfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import chdir, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any
from unittest import mock

import joblib
from hydra.core.hydra_config import HydraConfig
from hydra.core.plugins import Plugins
from hydra.core.singleton import Singleton
from hydra.core.utils import setup_globals
from hydra.types import HydraContext
from joblib.externals.loky import BrokenProcessPool, ProcessPoolExecutor
from omegaconf import DictConfig

from pointmass._runtime.failures import one_line
from pointmass._storage.atomic import write_json
from pointmass.errors import InputError
from pointmass.evaluation.metrics import Metrics
from pointmass.evaluation.optional import warn
from pointmass.training.jobs.job_log import hydra_log, log_failure
from pointmass.training.own_code import allow_local_imports
from pointmass.training.processes import end_with, is_requeue, this_process

# `work(job number, job folder)`
Work = Callable[[int, Path], Metrics]
DIED = "its worker died twice, as from lack of memory"


class JobFailed(Exception):
    """What Hydra gets in place of a job's error, which might not survive the way back from a worker."""


@dataclass(frozen=True)
class JobResult:
    metrics: Metrics = field(default_factory=dict)
    error: str | None = None


@dataclass(frozen=True)
class _Task:
    """The function that Hydra calls in each worker."""

    work: Work
    project: Path
    notes: Path
    command: list[Any]
    """The process of the command, as from `this_process`."""

    def __call__(self, config: DictConfig) -> Metrics:
        hydra = HydraConfig.get()
        note = self.notes / f"{hydra.job.num}.json"
        log = hydra_log()
        end_with(self.command)
        write_json(note, {"log": str(log)})
        try:
            with chdir(self.project):  # paths and code are the project's, wherever the worker is
                allow_local_imports()
                metrics = self.work(hydra.job.num, Path(hydra.runtime.output_dir))
        except (Exception, SystemExit) as error:
            if is_requeue(error):
                raise
            log_failure(log, error)
            print(f"job {hydra.job.num + 1}, in {hydra.runtime.output_dir}, failed: {one_line(error)}", file=sys.stderr)
            write_json(note, {"result": {"error": one_line(error)}})
            raise JobFailed(one_line(error)) from None
        write_json(note, {"result": {"metrics": metrics}})
        return metrics


@dataclass(frozen=True)
class Launch:
    context: HydraContext
    config: DictConfig
    folder: Path
    may_start_worker: bool
    """Whether a job that joblib would run in this process may get a worker of its own instead."""

    def run(self, jobs: Mapping[int, Sequence[str]], work: Work, at_once: int | None = None) -> list[JobResult]:
        """A job whose worker dies goes on once more, alone, since another may have taken the memory or the pool."""
        self.folder.mkdir(parents=True, exist_ok=True)
        results = dict[int, JobResult]()
        cut_off = set[int]()
        with tempfile.TemporaryDirectory(prefix=".launch-", dir=self.folder, ignore_cleanup_errors=True) as notes:
            task = _Task(work, Path.cwd(), Path(notes), this_process())
            while waiting := [number for number in jobs if number not in results]:
                batch = [number for number in waiting if number in cut_off][:1] or _consecutive(waiting)[:at_once]
                causes = self._launch(task, [jobs[number] for number in batch], batch[0])
                noted = _take_notes(task.notes, batch)
                if not noted:
                    raise InputError(f"no worker could start a job: {causes[0] if causes else 'the launcher ran none'}")
                for number, note in noted.items():
                    if "result" in note:
                        results[number] = JobResult(**note["result"])
                    elif number in cut_off:
                        log_failure(Path(note["log"]), InputError(DIED))
                        print(f"job {number + 1} failed: {DIED}", file=sys.stderr)
                        results[number] = JobResult(error=DIED)
                    else:
                        warn(f"job {number + 1} lost its worker, and goes on alone in another")
                        cut_off.add(number)
        return [results[number] for number in jobs]

    def _launch(self, task: _Task, jobs: list[Sequence[str]], first: int) -> list[str]:
        """Returns what the launcher said of workers that it lost."""
        settings = self.config.hydra.launcher
        in_this_process = "n_jobs" in settings and joblib.effective_n_jobs(settings.n_jobs) == 1
        try:
            if in_this_process and self.may_start_worker:
                self._launch_in_worker(task, jobs, first)
                return []
            with _waiting_for_all(settings._target_) as causes:
                self._launch_here(task, jobs, first)
            return causes
        except BrokenProcessPool as error:
            return [one_line(error)]

    def _launch_here(self, task: _Task, jobs: list[Sequence[str]], first: int, state: Any = None) -> None:
        if state:
            setup_globals()
            Singleton.set_state(state)
        launcher = Plugins.instance().instantiate_launcher(
            hydra_context=self.context, task_function=task, config=self.config
        )
        launcher.launch(jobs, initial_job_idx=first)

    def _launch_in_worker(self, task: _Task, jobs: list[Sequence[str]], first: int) -> None:
        pool = ProcessPoolExecutor(1)
        try:
            pool.submit(self._launch_here, task, jobs, first, Singleton.get_state()).result()
        finally:
            pool.shutdown(kill_workers=True)


def _consecutive(numbers: list[int]) -> list[int]:
    """The first run of them, since a launcher numbers its jobs by counting."""
    return [number for number, counted in zip(numbers, itertools.count(numbers[0])) if number == counted]


def _take_notes(folder: Path, numbers: list[int]) -> dict[int, dict[str, Any]]:
    """Of those jobs that started."""
    notes = {}
    for number in numbers:
        if (file := folder / f"{number}.json").exists():
            notes[number] = json.loads(file.read_text(encoding="utf-8"))
            file.unlink()
    return notes


@contextmanager
def _waiting_for_all(launcher: str) -> Iterator[list[str]]:
    """Hydra's submitit launcher stops waiting at the first lost job, and gives no handle on those that still run."""
    causes = list[str]()
    if "submitit" not in launcher:
        yield causes
        return
    from submitit.core.core import Job
    from submitit.core.utils import UncompletedJobError

    results = Job.results

    def results_or_none(job: Any) -> list[Any]:
        try:
            return results(job)
        except UncompletedJobError:
            causes.append(f"see {job.paths.stderr}")
            return [None]

    with mock.patch.object(Job, "results", results_or_none):
        yield causes
