"""Generating data, training, and starting up."""

import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.timing import duration, race, verdict

GENERATE = """
import json, resource, sys, time
from references.plain import paper_samples
from pointmass.learned.features.analytical import Analytical
from pointmass.problems.gaussian_sum import GaussianSum
from pointmass.problems.samples import generate
from pointmass.rules.midpoint import Midpoint
from pointmass.rules.richardson import Richardson

kind, count, beta = json.loads(sys.argv[1])
def work(count):
    if kind == "plain":
        return paper_samples(count, 0)
    return generate(GaussianSum(), [Midpoint(), Richardson()], Analytical(), count, 0, "train", beta)
work(10_000)
start = time.perf_counter()
work(count)
seconds = time.perf_counter() - start
unit = 1 if sys.platform == "darwin" else 1024
print(json.dumps([seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9]))
"""


def _python(*arguments: str) -> str:
    return subprocess.run([sys.executable, *arguments], check=True, capture_output=True, text=True).stdout


def generation() -> Iterator[list[str]]:
    """Each in a process of its own, so that the peak memory is its own."""

    def measure(*entrants: tuple[str, int, float | None]) -> np.ndarray:
        """Each entrant's median seconds and gigabytes. They take turns, as in `race`."""
        rounds = [[json.loads(_python("-c", GENERATE, json.dumps(entrant))) for entrant in entrants] for _ in range(5)]
        return np.median(rounds, axis=0)

    (ours, memory), (plain, _) = measure(("ours", 10**6, None), ("plain", 10**6, None))
    met = plain / ours >= 8 and memory < 1.5
    yield [
        "Generate 10⁶ paper samples",
        f"{duration(ours)}, {memory:.2f} GB",
        f"NumPy: {duration(plain)}",
        f"{plain / ours:.1f}× faster",
        "8×, under 1.5 GB",
        verdict(met),
    ]
    (small, _), (large, memory) = measure(("ours", 10**6, 0.01), ("ours", 10**7, 0.01))
    yield [
        "Generate 10⁷, keeping the hard ones",
        f"{duration(large)}, {memory:.2f} GB",
        f"10⁶: {duration(small)}",
        f"{large / small:.1f}× the time",
        "11×",
        verdict(large / small <= 11),
    ]


def training(folder: Path) -> Iterator[list[str]]:
    """Whole epochs of a real job, with validation, MLflow and checkpoints. It leaves its model in `folder`."""
    import torch

    from pointmass.training.configs import build, resolve
    from pointmass.training.jobs.app import compose
    from pointmass.training.jobs.job import Job

    with tempfile.TemporaryDirectory() as scratch:
        config = resolve(
            compose(
                [
                    "experiment=tuned",
                    "trainer.max_epochs=4",
                    "test.enabled=false",
                    f"paths.data={scratch}",
                    f"paths.mlruns={scratch}",
                ]
            )
        )
        batch, rows = (
            config["trainer"]["batch_size"],
            round(config["data"]["samples"] * (1 - config["data"]["validation_share"])),
        )
        net = build("net", config["net"], 64, 30)
        optimizer = build("optimizer", config["optimizer"] | {"_partial_": True})(net.parameters())
        inputs, targets = torch.randn(rows, 64), torch.randn(rows, 30)
        bare, tracked, resumed = [], [], []

        def between_epochs(epoch: int, figures: object) -> None:
            start = time.perf_counter()
            tracked.extend(start - moment for moment in resumed[-1:])
            if epoch < config["trainer"]["max_epochs"]:
                for chosen in torch.randperm(rows).split(batch):
                    optimizer.zero_grad()
                    torch.nn.functional.l1_loss(net(inputs[chosen]), targets[chosen]).backward()
                    optimizer.step()
                resumed.append(time.perf_counter())
                bare.append(resumed[-1] - start)

        Job(config, folder, listener=between_epochs, quiet=True).run()
    ours, plain = rows * len(tracked) / sum(tracked), rows * len(bare) / sum(bare)
    yield [
        "Train the tuned recipe",
        f"{ours:,.0f} samples/s",
        f"bare PyTorch: {plain:,.0f}",
        f"{ours / plain:.0%}",
        "75%",
        verdict(ours / plain >= 0.75),
    ]


def start_up() -> Iterator[list[str]]:
    commands = [("-c", "import pointmass"), ("-m", "pointmass", "--help"), ("-c", "import scipy.stats")]
    *ours, scipy = race(*(partial(_python, *command) for command in commands), rounds=5)
    for name, seconds in zip(("`import pointmass`", "`pointmass --help`"), ours, strict=True):
        yield [
            name,
            duration(seconds),
            f"`import scipy.stats`: {duration(scipy)}",
            f"{seconds / scipy:.2f}× the time",
            "1×",
            verdict(seconds <= scipy),
        ]
