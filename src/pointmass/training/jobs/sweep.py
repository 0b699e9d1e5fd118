"""A grid of jobs under one MLflow parent run, ending in a ranked table and a plot."""

import sys
from collections.abc import Sequence
from pathlib import Path

from pointmass._storage.atomic import write_text
from pointmass._storage.pictures import save_figure
from pointmass.errors import InputError
from pointmass.evaluation.metrics import Metrics
from pointmass.evaluation.sweep_ranking import Finished, rank, ranking_figure, ranking_table
from pointmass.training.configs import problem_name
from pointmass.training.jobs.multirun import Multirun
from pointmass.training.tracking.store import Store

# Jobs that differ only in these are repeats of one setting.
REPEAT_KEYS = ("seed", "data.seed", "data.fold")


def run_sweep(multirun: Multirun) -> None:
    jobs = multirun.grid()
    configs = [multirun.settings(overrides) for overrides in jobs]  # a misspelt option stops everything early
    if len(jobs) > 1 and configs[0]["tracking"]["alias"]:
        raise InputError("tracking.alias would go to whichever job ends last; register the jobs, and pick in the UI")
    varying = [index for index, words in enumerate(zip(*jobs, strict=True)) if len(set(words)) > 1]
    differences = [[overrides[index] for index in varying] for overrides in jobs]
    names = [" ".join(words) or configs[0]["tracking"]["name"] for words in differences]
    title = " ".join(["sweep", " × ".join(_key(word) for word in differences[0])]).strip()

    folder = multirun.folder
    parent = Store.of(configs[0]).new_run(configs[0]["tracking"]["experiment"], title)
    parent_id = parent.id

    def work(number: int, job_folder: Path) -> Metrics:
        from pointmass.training.jobs.job import Job

        metrics = Job(configs[number], job_folder, names[number], parent_id, quiet=True).run()
        print(f"finished job {number + 1} of {len(configs)}: {names[number]}", file=sys.stderr, flush=True)
        return metrics

    with parent.active():
        parent.log(params={"overrides": " ".join(multirun.arguments), "jobs": len(jobs)}, tags={"folder": folder})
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
            ranking = rank(finished)
            table = ranking_table(title, ranking)
            table.show()
            write_text(folder / "ranking.md", f"{table.markdown()}\n\n{table.note}\n")
            save_figure(ranking_figure(ranking), folder / "ranking.png")
            parent.attach(folder / "ranking.md")
            parent.attach(folder / "ranking.png")
            parent.log(tags={"mlflow.note.content": f"{table.markdown()}\n\n{table.note}"})
            print(f"\nPlot: {folder / 'ranking.png'}\nMLflow run: {parent.id} (pointmass ui)")
        if failures := [f"{name}: {result.error}" for name, result in zip(names, results, strict=True) if result.error]:
            raise InputError(f"{len(failures)} of {len(jobs)} jobs failed, first {failures[0]}")


def _key(override: str) -> str:
    return override.partition("=")[0].lstrip("+")


def _setting(differences: Sequence[str]) -> str:
    return " ".join(word for word in differences if _key(word) not in REPEAT_KEYS) or "all jobs"
