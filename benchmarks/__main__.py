"""Runs the benchmarks. With --docs, they replace the tables and plots in docs/, and the README's headlines."""

import argparse
import os
import platform
import re
import tempfile
from collections import defaultdict
from pathlib import Path

import numpy as np

from benchmarks import (
    chains,
    cost,
    families,
    filters,
    first_call,
    fits,
    gradients,
    headlines,
    high_dimensions,
    invariants,
    large_grids,
    loops,
    one_step,
    panels,
    pipeline,
    real_time,
    regimes,
    robot,
    scaling,
    spikes,
    stress,
    surprises,
    tracking,
    transfer,
    whole_filters,
)
from benchmarks.curves import Curves, draw_curves
from benchmarks.pairs import table as pairs_table
from pointmass._runtime.compute import thread_count
from pointmass._storage.atomic import write_text
from pointmass.evaluation.tables import Table

PARTS = (
    "speed",
    "first-call",
    "cost",
    "panels",
    "gradients",
    "transfer",
    "control",
    "surprises",
    "invariants",
    "pairs",
    "fits",
    "dimensions",
    "regimes",
    "chains",
    "real-time",
    "whole-filters",
    "headlines",
)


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
            loops.volatility(),
            loops.growth_model(),
            robot.near_start(),
            scaling.smoothing(),
            scaling.long_series(),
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
    draw_curves(curves, 2, "seconds (labels: nodes, particles or tolerance)", pictures / "peers.png")
    header = ["Work", "pointmass", "Beside", "Ratio", "Target", "Verdict"]
    note = f"Measured on {hardware()}."
    return {"speed": Table("Speed", header, rows, note, label_columns=3, printed_columns=("Target", "Verdict"))}


def accuracy(pictures: Path, earlier: Path | None) -> dict[str, Table]:
    tables = {
        "headline": transfer.headline(earlier),
        "families": transfer.by_family(),
        "gaussian": transfer.resolved_gaussian(),
    }
    transfer.error_against_time(pictures / "error-against-time.png")
    return tables


def control(pictures: Path) -> dict[str, Table]:
    tables = {"stress": stress.table(), "smoother": stress.table(smoothed=True), "stone-soup": tracking.table()}
    stress.achieved_against_asked(pictures / "tolerance.png")
    return tables


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument("--only", choices=PARTS)
    parser.add_argument("--docs", action="store_true", help="rewrite the figures in docs/")
    parser.add_argument("--particles-python", default=".venv-particles/bin/python", help="a Python that has particles")
    parser.add_argument("--pydpf-python", default=".venv-pydpf/bin/python", help="a Python that has pydpf")
    parser.add_argument("--earlier", type=Path, metavar="MODEL", help="another local model, to score beside auto")
    options = parser.parse_args()
    os.chdir(Path(__file__).parents[1])
    pictures = Path("docs/images" if options.docs else "outputs/benchmarks")
    parts = {
        "speed": lambda: speed(pictures, options.particles_python),
        "first-call": lambda: {"first-call": first_call.table()},
        "cost": lambda: {"cost": cost.table(), "built-in": families.table()},
        "panels": lambda: {
            "panels": panels.table(),
            "large-panels": panels.scaling(),
            "true-posteriors": panels.study(),
        },
        "gradients": lambda: {"gradients": gradients.table(), "pydpf": gradients.beside_pydpf(options.pydpf_python)},
        "invariants": lambda: {"invariants": invariants.table(), "spikes": spikes.table()},
        "pairs": lambda: {"pairs": pairs_table()},
        "transfer": lambda: accuracy(pictures, options.earlier),
        "control": lambda: control(pictures),
        "surprises": lambda: {"surprises": surprises.table()},
        "fits": lambda: fits.tables(options.particles_python),
        "real-time": real_time.tables,
        "whole-filters": lambda: whole_filters.tables(pictures),
        "dimensions": high_dimensions.tables,
        "chains": chains.tables,
        "regimes": lambda: {"regimes": regimes.table()},
        "headlines": lambda: {headlines.NAME: headlines.table(Path("docs"))},
    }
    for part in [options.only] if options.only else PARTS:
        report(parts[part](), options.docs)
        if options.docs:
            write_block(Path("README.md"), headlines.NAME, headlines.table(Path("docs")))
    print(f"\nPlots: {pictures}")


def report(tables: dict[str, Table], into_docs: bool) -> None:
    for name, table in tables.items():
        table.show()
        for page in Path("docs").glob("*.md") if into_docs else []:
            write_block(page, name, table)


def write_block(page: Path, name: str, table: Table) -> None:
    """Puts the table between the markers of this name, if the page has them."""
    before, found, rest = page.read_text().partition(f"<!-- {name} -->")
    if found:
        # Blank lines keep the markers from swallowing the table.
        block = f"<!-- {name} -->\n\n{table.markdown()}\n\n{table.note}".rstrip() + f"\n\n<!-- /{name} -->"
        write_text(page, before + block + rest.partition(f"<!-- /{name} -->")[2])


if __name__ == "__main__":
    main()
