"""The processor time of training here and in another install: `python -m benchmarks.training_speed OTHER_PYTHON`."""

import statistics
import subprocess
import sys
import tempfile

ROUNDS = 3
RECIPES = {
    "paper": ["experiment=paper", "data.samples=200000", "trainer.max_epochs=12"],
    "tuned": ["experiment=tuned", "data.samples=40000", "trainer.max_epochs=4"],
}
# Times `fit` alone, after one epoch that loads the kernels and PyTorch's lazy modules.
TIMED = """
import sys, tempfile, time
from pathlib import Path
from pointmass.training.configs import resolve
from pointmass.training.jobs.app import compose
from pointmass.training.jobs.job import make_task
from pointmass.training.trainer import fit

for recipe in sys.argv[1:]:
    for more in (["trainer.max_epochs=1"], []):
        task = make_task(resolve(compose([*recipe.split(), *more])))
        task.prepare()
        with tempfile.TemporaryDirectory() as folder:
            start = time.process_time()
            fit(task, Path(folder, "last.ckpt"), "", lambda network: None, lambda epoch, figures: None)
    print(time.process_time() - start)
"""


def seconds(python: str, folder: str) -> list[float]:
    command = [python, "-c", TIMED, *map(" ".join, RECIPES.values())]
    printed = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=True).stdout
    return [float(line) for line in printed.split()]


def main(other: str) -> None:
    times: dict[str, list[list[float]]] = {"here": [], "other": []}
    with tempfile.TemporaryDirectory() as folder:
        for number in range(ROUNDS):
            print(f"round {number + 1} of {ROUNDS}", file=sys.stderr, flush=True)
            times["here"].append(seconds(sys.executable, folder))
            times["other"].append(seconds(other, folder))
    for column, name in enumerate(RECIPES):
        here, there = (statistics.median(row[column] for row in rows) for rows in times.values())
        print(f"{name}: {here:.2f} s here and {there:.2f} s there, a ratio of {here / there:.3f}")


if __name__ == "__main__":
    if len(sys.argv) != 2:
        raise SystemExit(__doc__)
    main(sys.argv[1])
