"""Simulated runs of a system, each with its true posterior."""

import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from pointmass._runtime.arrays import as_floats
from pointmass._runtime.compute import Array
from pointmass._runtime.progress import progress
from pointmass.errors import GridWarning, InputError, require_integer, require_number
from pointmass.files.learned_system import open_system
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
    """A system file or a learned system.

    `inputs` are one row for all steps, or one for each; `interval` is for continuous time.
    """
    read = open_system(Path(str(file)))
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
    """Fewer runs are the start of more. Their true posteriors are found together, as one panel."""
    drawn = []
    with progress("simulating", count, "run") as bar:
        for number in range(count):
            rng = generator(seed, stream, *position, number)
            drawn.append(simulate(trial.system, trial.steps, trial.inputs, times=trial.times, seed=rng))
            bar.update()
    series = {number: z for number, (_, z) in enumerate(drawn)}
    # A study reports the largest of `errors` instead of a warning.
    with warnings.catch_warnings(action="ignore", category=GridWarning):
        results = run_filter(*trial.system, series, trial.inputs, times=trial.times, tolerance=trial.tolerance)
    found = [(*run, true.means, true.sds, true.errors) for run, true in zip(drawn, results.values(), strict=True)]
    periods = np.zeros(results[0].means.shape[1]) if results[0].periods is None else results[0].periods
    return Runs._make([*map(np.array, zip(*found, strict=True)), periods])
