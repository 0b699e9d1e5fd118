"""Simulated runs of a system, each with its true posterior."""

import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from pointmass._runtime.arrays import as_floats
from pointmass._runtime.compute import Array
from pointmass._runtime.progress import progress
from pointmass.errors import GridWarning, InputError, require_integer, require_number
from pointmass.files.system import SystemFile
from pointmass.filtering import run_filter
from pointmass.problems.streams import generator
from pointmass.problems.systems import Trial
from pointmass.regimes import Regimes
from pointmass.simulation import simulate


class Runs(NamedTuple):
    """Each array is (runs, steps, …)."""

    states: Array
    measurements: Array
    means: Array
    sds: Array
    errors: Array
    """The controlled filter's estimate of its own error in those means and sds."""
    periods: Array
    """(d,), with 0 for a plain axis."""


def from_file(file: str, steps: int = 30, inputs: Any = None, interval: float = 1.0) -> Trial:
    """A system file. `inputs` are one row for all steps, or one for each; `interval` is for continuous time."""
    read = SystemFile(Path(str(file)))
    require_integer("system.steps", steps, 1)
    require_number("system.interval", interval, above=0)
    if isinstance(read.dynamics, Regimes):
        raise InputError(f"{file} has regimes, which the estimators of a study cannot follow")
    if read.input_columns and inputs is None:
        raise InputError(f"{file} has inputs; give them as system.inputs=[…], one row for all steps or one for each")
    if inputs is not None and (inputs := as_floats("system.inputs", inputs)).ndim < 2:
        inputs = np.tile(inputs, (steps, 1))
    times = interval * np.arange(steps) if read.dynamics.unit else None
    return Trial(read.build(), steps, inputs, times, read.tolerance)


def simulate_runs(trial: Trial, count: int, seed: int, stream: str = "test", *position: int) -> Runs:
    """Fewer runs are the start of more."""
    found = []
    with progress("finding true posteriors", count, "run") as bar, warnings.catch_warnings():
        warnings.simplefilter("ignore", GridWarning)  # a study reports the largest of `errors` instead
        for number in range(count):
            rng = generator(seed, stream, *position, number)
            states, z = simulate(trial.system, trial.steps, trial.inputs, times=trial.times, seed=rng)
            true = run_filter(
                *trial.system, z, trial.inputs, times=trial.times, tolerance=trial.tolerance, progress=False
            )
            found.append((states, z, true.means, true.sds, true.errors))
            bar.update()
    periods = np.zeros(states.shape[1]) if true.periods is None else true.periods
    return Runs._make([*map(np.array, zip(*found, strict=True)), periods])
