"""A grid of jobs under one MLflow parent run, ending in a ranked table and a plot."""

import sys
from collections.abc import Sequence
from pathlib import Path

from pointmass.errors import InputError
from pointmass.evaluation.metrics import Metrics
from pointmass.evaluation.sweep_ranking import OF_RULES, OF_SYSTEMS, Finished, rank, ranking_figure, ranking_table
from pointmass.training.configs import Config, command_of, is_study, learns_system, problem_name
from pointmass.training.jobs.kinds import job_class
from pointmass.training.jobs.multirun import Multirun
from pointmass.training.jobs.preflight import check_jobs
from pointmass.training.jobs.run_folder import RunFolder
from pointmass.training.jobs.sources import Provenance, require_same_sources
from pointmass.training.jobs.study import study_name
from pointmass.training.jobs.study_sweep import report_studies, study_grid
from pointmass.training.jobs.sweep_parent import sweep_parent
from pointmass.training.jobs.sweep_report import publish
from pointmass.training.tracking.store import Run, Store, active, close_abandoned

# Jobs that differ only in these are repeats of one setting.
REPEAT_KEYS = ("seed", "data.seed", "data.fold")


def run_sweep(multirun: Multirun) -> None:
    studies = is_study(multirun.config)
    jobs, folder, inside = study_grid(multirun) if studies else multirun.grid(), multirun.folder, multirun.chdir
    # A misspelt option or a folder that is taken stops everything early.
    plans = [multirun.plan(overrides, number) for number, overrides in enumerate(jobs)]
    configs, job_folders = [config for config, _ in plans], [job_folder for _, job_folder in plans]
    _require_runnable(configs, job_folders)
    check_jobs(zip(configs, map(multirun.compose, jobs), strict=True))
    sources = [Provenance.of(config) for config in configs]
    for job_folder, job_sources in zip(job_folders, sources, strict=True):
        require_same_sources(RunFolder(job_folder), job_sources)
    differences = [[word for word in overrides if any(word not in other for other in jobs)] for overrides in jobs]
    names = [" ".join(words) or configs[0]["tracking"]["name"] for words in differences]
    if studies:
        names = [study_name(config, configs) for config in configs]
    varied = dict.fromkeys(_key(word) for words in differences for word in words)
    title = " ".join(["studies" if studies else "sweep", " × ".join(varied)]).strip()

    store, experiment = Store.of(configs[0]), configs[0]["tracking"]["experiment"]
    facts = {"overrides": " ".join(multirun.arguments), "jobs": len(jobs)}
    command = command_of(configs[0])
    with active(lambda: sweep_parent(store, experiment, title, facts, folder, job_folders, command)) as parent:
        parent_id = parent.id

        def work(number: int, job_folder: Path) -> Metrics:
            config = configs[number]
            job = job_class(config)(
                config, job_folder, str(names[number]), parent_id, quiet=True, inside=inside, sources=sources[number]
            )
            metrics = job.run()
            print(f"finished job {number + 1} of {len(configs)}: {names[number]}", file=sys.stderr, flush=True)
            return metrics

        print(f"{title}: {len(jobs)} jobs in {folder}", flush=True)
        results = multirun.launch(jobs, work)
        close_abandoned(store.client, parent.experiment_id)
        done = [number for number, result in enumerate(results) if not result.error]
        finished = [(configs[number], results[number].metrics) for number in done]
        if finished and studies:
            report_studies(title, finished, folder, parent)
        elif finished:
            _report(title, finished, [_setting(differences[number]) for number in done], folder, parent)
        if failures := [f"{name}: {result.error}" for name, result in zip(names, results, strict=True) if result.error]:
            raise InputError(f"{len(failures)} of {len(jobs)} jobs failed, first {failures[0]}")


def _require_runnable(configs: Sequence[Config], job_folders: Sequence[Path]) -> None:
    if any(config.get("search") for config in configs):
        raise InputError("a sweep cannot vary search=; give each search a command of its own")
    if len(configs) > 1 and configs[0]["tracking"].get("alias"):
        raise InputError("tracking.alias would go to whichever job ends last; register the jobs, and pick in the UI")
    if len(set(job_folders)) < len(job_folders):
        raise InputError(
            "hydra.sweep.subdir gives several jobs one folder; use ${hydra.job.num} or ${hydra.job.override_dirname}"
        )
    for config, job_folder in zip(configs, job_folders, strict=True):
        RunFolder(job_folder).require_fit_for(config)


def _report(
    title: str, finished: Sequence[tuple[Config, Metrics]], settings: list[str], folder: Path, parent: Run
) -> None:
    criteria = OF_SYSTEMS if learns_system(finished[0][0]) else OF_RULES
    jobs = [
        Finished(problem_name(config), setting, metrics, str([config.get("rules"), config["data"].get("beta")]))
        for (config, metrics), setting in zip(finished, settings, strict=True)
    ]
    ranking = rank(jobs, criteria)
    publish(
        "ranking",
        lambda: ranking_table(title, ranking, criteria),
        lambda: ranking_figure(ranking, criteria),
        folder,
        parent,
    )


def _key(override: str) -> str:
    return override.partition("=")[0].lstrip("+")


def _setting(differences: Sequence[str]) -> str:
    return " ".join(word for word in differences if _key(word) not in REPEAT_KEYS) or "all jobs"
