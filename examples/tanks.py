"""Learns the Cascaded Tanks benchmark of Schoukens, Mattsson, Wigren and Noël (2016), as physics plus a network.

    python examples/tanks.py learn --file dataBenchmark.csv [overrides]
    python examples/tanks.py test --file dataBenchmark.csv

`learn` reads the estimation record alone. `test` scores a free run over the test record. Without --file, the package
nonlinear_benchmarks, which you install yourself, downloads the data.
"""

import argparse
import sys
from pathlib import Path

import numpy as np
import pandas as pd

from pointmass import load_system, run_filter
from pointmass.cli.main import main as pointmass

# A step of the model spans this many readings. The filter then has a quarter of the steps to take.
STRIDE = 4
# A free run is given this many steps' readings, and they are not scored.
WARM_UP = 2
SENSOR_LIMIT = 10
TOLERANCE = 0.1
SETTINGS = [
    "model=tanks",
    "data.measurements=[y]",
    "data.inputs=[early,late]",
    "data.validation_share=0.25",
    "data.test_share=0",
    f"data.warm_up={WARM_UP}",
    f"filter.tolerance={TOLERANCE}",
    "optimizer.lr=0.005",
    "trainer.max_epochs=5",
    "baselines.linear=false",
]


def read_record(file: Path | None, name: str) -> tuple[np.ndarray, np.ndarray]:
    """The voltages and the levels of the record Est or Val."""
    if file:
        table = pd.read_csv(file, usecols=[f"u{name}", f"y{name}"])
        return table[f"u{name}"].to_numpy(), table[f"y{name}"].to_numpy()
    try:
        import nonlinear_benchmarks
    except ImportError:
        sys.exit("give --file, or install nonlinear_benchmarks to download the data")
    estimation, test = nonlinear_benchmarks.Cascaded_Tanks()
    record = estimation if name == "Est" else test
    return record.u, record.y


def in_steps(u: np.ndarray, y: np.ndarray, first: int = 0) -> pd.DataFrame:
    """Every fourth reading from the `first`, with the mean voltage in each half of the step that follows it."""
    levels = y[first::STRIDE]
    voltages = np.pad(u[first:], (0, STRIDE), "edge")[: STRIDE * len(levels)]
    early, late = voltages.reshape(len(levels), 2, -1).mean(axis=2).T
    return pd.DataFrame({"y": levels, "early": early, "late": late})


def free_run_rmse(model: Path, u: np.ndarray, y: np.ndarray) -> float:
    """Over every reading after the first eight, in four runs that start one reading apart."""
    system = load_system(model)
    errors = []
    for first in range(STRIDE):
        steps = in_steps(u, y, first)
        given = steps["y"].where(steps.index < WARM_UP).to_numpy()
        run = run_filter(*system, given, steps[["early", "late"]].to_numpy(), tolerance=TOLERANCE, check=True)
        errors.append((np.minimum(run.predicted[:, 0], SENSOR_LIMIT) - steps["y"].to_numpy())[WARM_UP:])
    return float(np.sqrt(np.mean(np.concatenate(errors) ** 2)))


def main(arguments: list[str]) -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("step", choices=["learn", "test"])
    parser.add_argument("--file", type=Path, help="a CSV with the columns uEst, yEst, uVal and yVal")
    parser.add_argument("--folder", type=Path, default=Path("outputs/tanks"), help="of the run")
    options, overrides = parser.parse_known_args(arguments)
    if options.file and not options.file.is_file():
        parser.error(f"there is no file {options.file}")
    if options.step == "test":
        if not (options.folder / "model.npz").is_file():
            parser.error(f"{options.folder} holds no model; run the step learn first")
        u, y = read_record(options.file, "Val")
        for name, file in (("physics and network", "model.npz"), ("physics alone", "physics.npz")):
            print(f"Free-run RMSE on the test record, {name}: {free_run_rmse(options.folder / file, u, y):.3f}")
        return 0
    options.folder.mkdir(parents=True, exist_ok=True)
    table = options.folder / "estimation.csv"
    in_steps(*read_record(options.file, "Est")).to_csv(table, index=False)
    places = [
        f"--config-dir={Path(__file__).parent / 'conf'}",
        f"data.file='{table}'",
        f"hydra.run.dir='{options.folder}'",
    ]
    return pointmass(["learn", *places, *SETTINGS, *overrides])


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
