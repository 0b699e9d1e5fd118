"""What is particular to a sweep of studies: which jobs it has, and how it ends."""

from collections.abc import Sequence
from functools import cache
from pathlib import Path

from pointmass.evaluation.metrics import Metrics
from pointmass.evaluation.studies.report import study_figure, study_table
from pointmass.training.configs import Config
from pointmass.training.jobs.multirun import Multirun
from pointmass.training.jobs.study import study_of
from pointmass.training.jobs.sweep_report import publish
from pointmass.training.tracking.store import Run

GROUPS = ("system", "estimator")


def study_grid(multirun: Multirun) -> list[list[str]]:
    """A value such as estimator.nodes varies only the options that have it. One that none has stays, as an error."""

    @cache
    def keys(options: tuple[str, ...]) -> set[str]:
        config = multirun.compose(options)
        return {f"{group}.{key}" for group in GROUPS for key in config[group]}

    def own_keys(job: Sequence[str]) -> set[str]:
        return keys(tuple(word for word in job if word.partition("=")[0] in GROUPS))

    jobs = multirun.grid()
    known = set().union(*map(own_keys, jobs))
    kept = [tuple(word for word in job if word.partition("=")[0] not in known - own_keys(job)) for job in jobs]
    return [list(job) for job in dict.fromkeys(kept)]


def report_studies(title: str, finished: Sequence[tuple[Config, Metrics]], folder: Path, parent: Run) -> None:
    configs = [config for config, _ in finished]
    studies = [study_of(config, metrics, configs) for config, metrics in finished]
    publish("comparison", lambda: study_table(title, studies), lambda: study_figure(studies), folder, parent)
