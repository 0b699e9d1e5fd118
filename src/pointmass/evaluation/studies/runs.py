"""Simulated runs of a system, each with its true posterior."""

import warnings
from typing import NamedTuple

import numpy as np

from pointmass._runtime.compute import Array
from pointmass._runtime.progress import progress
from pointmass.errors import GridWarning
from pointmass.filtering import run_filter
from pointmass.problems.streams import generator
from pointmass.problems.systems import Trial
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
