"""Runs the benchmarks. With --docs, their tables and plots replace those in docs/."""

import argparse
import os
import platform
import re
import tempfile
from collections import defaultdict
from pathlib import Path

import numpy as np

from benchmarks import filters, large_grids, one_step, pipeline, transfer
from benchmarks.curves import Curves, draw_curves
from pointmass._runtime.compute import thread_count
from pointmass._storage.atomic import write_text
from pointmass.evaluation.tables import Table

PARTS = ("speed", "transfer")


def hardware() -> str:
    cpu_info = Path("/proc/cpuinfo")
    names = re.findall(r"model name\s*: (.*)", cpu_info.read_text()) if cpu_info.exists() else []
    machine = f"{names[0] if names else platform.machine()}, {thread_count()} threads"
    return f"{machine}, Python {platform.python_version()}, NumPy {np.__version__}"


def speed(pictures: Path, peer_python: str) -> dict[str, Table]:
    curves: dict[str, Curves] = defaultdict(dict)
    rows = []
    with tempfile.TemporaryDirectory() as job:
        for part in (
            pipeline.generation(),
            pipeline.training(Path(job)),
            one_step.learned_selection(Path(job)),
            one_step.named_rules(),
            large_grids.turn(curves["4-D turn: L1 error"]),
            large_grids.random_walk(curves["2-D random walk: L1 error"]),
            filters.volatility(curves["GBP/USD: error of the log-likelihood"], peer_python),
            filters.navigation(curves["Terrain: metres from the converged mean"]),
            pipeline.start_up(),
        ):
            for row in part:
                print(" | ".join(row), flush=True)
                rows.append(row)
    draw_curves(curves, 2, "seconds (labels: nodes an axis, or particles)", pictures / "peers.png")
    header = ["Work", "pointmass", "Beside", "Ratio", "Target", ""]
    return {"speed": Table("Speed", header, rows, f"Measured on {hardware()}.", label_columns=3)}


def accuracy(pictures: Path) -> dict[str, Table]:
    tables = {
        "headline": transfer.headline(),
        "families": transfer.by_family(),
        "gaussian": transfer.resolved_gaussian(),
    }
    transfer.error_against_time(pictures / "error-against-time.png")
    return tables


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument("--only", choices=PARTS)
    parser.add_argument("--docs", action="store_true", help="rewrite the figures in docs/")
    parser.add_argument("--particles-python", default=".venv-particles/bin/python", help="a Python that has particles")
    options = parser.parse_args()
    os.chdir(Path(__file__).parents[1])
    pictures = Path("docs/images" if options.docs else "outputs/benchmarks")
    tables = speed(pictures, options.particles_python) if options.only != "transfer" else {}
    tables |= accuracy(pictures) if options.only != "speed" else {}
    for name, table in tables.items():
        table.show()
        block = f"<!-- {name} -->\n{table.markdown()}\n\n{table.note}".rstrip() + f"\n<!-- /{name} -->"
        for page in Path("docs").glob("*.md") if options.docs else []:
            write_text(
                page,
                re.sub(
                    rf"<!-- {name} -->.*<!-- /{name} -->",
                    lambda _, block=block: block,
                    page.read_text(),
                    flags=re.DOTALL,
                ),
            )
    print(f"\nPlots: {pictures}")


main()
