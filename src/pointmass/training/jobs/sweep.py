"""A grid of jobs under one MLflow parent run, ending in a ranked table and a plot."""

import sys
from collections.abc import Sequence
from pathlib import Path

from pointmass._storage.atomic import write_text
from pointmass._storage.pictures import save_figure
from pointmass.errors import InputError
from pointmass.evaluation.metrics import Metrics
from pointmass.evaluation.optional import optional
from pointmass.evaluation.sweep_ranking import Finished, rank, ranking_figure, ranking_table
from pointmass.training.configs import Config, problem_name
from pointmass.training.jobs.multirun import Multirun
from pointmass.training.jobs.run_folder import RunFolder
from pointmass.training.jobs.sweep_parent import sweep_parent
from pointmass.training.tracking.store import Run, Store, active

# Jobs that differ only in these are repeats of one setting.
REPEAT_KEYS = ("seed", "data.seed", "data.fold")


def run_sweep(multirun: Multirun) -> None:
    jobs, folder, inside = multirun.grid(), multirun.folder, multirun.chdir
    # A misspelt option or a folder that is taken stops everything early.
    plans = [multirun.plan(overrides, number) for number, overrides in enumerate(jobs)]
    configs, job_folders = [config for config, _ in plans], [job_folder for _, job_folder in plans]
    _require_runnable(configs, job_folders)
    varying = [index for index, words in enumerate(zip(*jobs, strict=True)) if len(set(words)) > 1]
    differences = [[overrides[index] for index in varying] for overrides in jobs]
    names = [" ".join(words) or configs[0]["tracking"]["name"] for words in differences]
    title = " ".join(["sweep", " × ".join(_key(word) for word in differences[0])]).strip()

    store, experiment = Store.of(configs[0]), configs[0]["tracking"]["experiment"]
    facts = {"overrides": " ".join(multirun.arguments), "jobs": len(jobs)}
    with active(lambda: sweep_parent(store, experiment, title, facts, folder, job_folders)) as parent:
        parent_id = parent.id

        def work(number: int, job_folder: Path) -> Metrics:
            from pointmass.training.jobs.job import Job

            metrics = Job(configs[number], job_folder, names[number], parent_id, quiet=True, inside=inside).run()
            print(f"finished job {number + 1} of {len(configs)}: {names[number]}", file=sys.stderr, flush=True)
            return metrics

        print(f"{title}: {len(jobs)} jobs in {folder}", flush=True)
        results = multirun.launch(jobs, work)
        finished = [
            Finished(
                problem_name(config),
                _setting(words),
                result.metrics,
                str([config.get("rules"), config["data"]["beta"]]),
            )
            for config, words, result in zip(configs, differences, results, strict=True)
            if not result.error
        ]
        if finished:
            _report(title, finished, folder, parent)
        if failures := [f"{name}: {result.error}" for name, result in zip(names, results, strict=True) if result.error]:
            raise InputError(f"{len(failures)} of {len(jobs)} jobs failed, first {failures[0]}")


def _require_runnable(configs: Sequence[Config], job_folders: Sequence[Path]) -> None:
    if any(config.get("search") for config in configs):
        raise InputError("a sweep cannot vary search=; give each search a command of its own")
    if len(configs) > 1 and configs[0]["tracking"]["alias"]:
        raise InputError("tracking.alias would go to whichever job ends last; register the jobs, and pick in the UI")
    if len(set(job_folders)) < len(job_folders):
        raise InputError(
            "hydra.sweep.subdir gives several jobs one folder; use ${hydra.job.num} or ${hydra.job.override_dirname}"
        )
    for config, job_folder in zip(configs, job_folders, strict=True):
        RunFolder(job_folder).require_fit_for(config)


def _report(title: str, finished: Sequence[Finished], folder: Path, parent: Run) -> None:
    ranking = rank(finished)
    with optional("the ranking"):
        table = ranking_table(title, ranking)
        table.show()
        write_text(folder / "ranking.md", f"{table.markdown()}\n\n{table.note}\n")
        parent.attach(folder / "ranking.md")
        parent.log(tags={"mlflow.note.content": f"{table.markdown()}\n\n{table.note}"})
    with optional("the plot ranking.png"):
        save_figure(ranking_figure(ranking), folder / "ranking.png")
        parent.attach(folder / "ranking.png")
        print(f"\nPlot: {folder / 'ranking.png'}")
    print(f"MLflow run: {parent.id} (pointmass ui)")


def _key(override: str) -> str:
    return override.partition("=")[0].lstrip("+")


def _setting(differences: Sequence[str]) -> str:
    return " ".join(word for word in differences if _key(word) not in REPEAT_KEYS) or "all jobs"
