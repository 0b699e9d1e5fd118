"""`pointmass reproduce`."""

import argparse
import io
import sys
import time
from collections.abc import Sequence
from contextlib import redirect_stdout
from datetime import datetime
from pathlib import Path

from pointmass._runtime.compute import thread_count
from pointmass.errors import InputError

QUICK = ["data.samples=40000", "trainer.max_epochs=3", "test.samples=5000"]
# Each worker holds one recipe's data.
MAX_WORKERS = 3


def main(arguments: Sequence[str]) -> None:
    description = "Run the paper's experiments: train its models, print the verdict and write one HTML report."
    parser = argparse.ArgumentParser("pointmass reproduce", description=description)
    parser.add_argument("overrides", nargs="*", metavar="key=value", help="config values for every job, such as seed=1")
    parser.add_argument(
        "--quick", action="store_true", help="about a minute instead of several; the models are undertrained"
    )
    parser.add_argument(
        "-o",
        "--output",
        type=Path,
        metavar="FOLDER",
        help="default: a new folder in outputs/. Give it again to resume",
    )
    options = parser.parse_intermixed_args(arguments)
    started, overrides = time.monotonic(), [*(QUICK if options.quick else []), *options.overrides]
    if any(word.startswith(("experiment=", "search=")) for word in overrides):
        raise InputError("reproduce runs its own experiments; for a quick pass use --quick")

    from pointmass._storage.atomic import write_text
    from pointmass.evaluation.paper import RECIPES, Experiments
    from pointmass.evaluation.report import Section, write_report
    from pointmass.learned.model import Model
    from pointmass.training.configs import build, quoted, resolve
    from pointmass.training.jobs.app import compose, train
    from pointmass.training.jobs.provenance import code_version

    config = resolve(compose(["experiment=paper", *overrides]))
    folder = options.output or Path(config["paths"]["outputs"], datetime.now().strftime("%Y-%m-%d/%H-%M-%S-reproduce"))
    rules = {label: build(f"rules.{label}", rule) for label, rule in config["rules"].items() if rule}
    experiments = Experiments(
        build("problem", config["problem"]),
        rules,
        config["data"]["beta"],
        config["test"]["samples"],
        config["seed"],
    )
    first = experiments.table_1()
    print(f"Training {len(RECIPES)} models.", file=sys.stderr, flush=True)
    launcher = [
        "hydra/launcher=joblib",
        f"hydra.launcher.n_jobs={min(thread_count(), MAX_WORKERS)}",
        "hydra.launcher.batch_size=1",
    ]
    # The sweep's ranking goes to its folder and to MLflow, so that the output opens with the verdict.
    with redirect_stdout(io.StringIO()):
        train(
            [
                "-m",
                f"experiment={','.join(RECIPES)}",
                *overrides,
                *launcher,
                f"hydra.sweep.dir={quoted(folder.resolve())}",
            ]
        )
    verdict, rest = experiments.with_models(
        {name: Model.load(folder / str(number)) for number, name in enumerate(RECIPES)}
    )
    sections = [Section(verdict, "", main=True), first, *rest]
    for section in sections:
        if section.main:
            section.table.show()

    facts = {
        "Test samples": f"{experiments.count:,}",
        "Seed": str(experiments.seed),
        "β": f"{experiments.beta:g}",
        "Overrides": " ".join(overrides) or "none",
        "Code": code_version().get("commit", code_version()["source_hash"]),
    }
    write_report(folder / "report.html", facts, sections)
    write_text(
        folder / "tables.md",
        "".join(f"## {part.table.title}\n\n{part.table.markdown()}\n\n" for part in sections),
    )
    print(f"\nDone in {(time.monotonic() - started) / 60:.1f} minutes. Report: {folder / 'report.html'}")
