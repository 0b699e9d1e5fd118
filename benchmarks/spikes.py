"""How narrow a spike may be in a user's own likelihood, and still be found."""

import warnings

import numpy as np
from scipy import stats

from pointmass import Density, Dynamics, GridWarning, Measurement, run_filter
from pointmass.evaluation.tables import Table

SEED, RUNS, STEPS, TOLERANCE = 7, 10, 40, 1e-3
RATIOS = (10, 100, 300, 1000, 3000)


def missed_silently(ratio: float, run: int) -> bool:
    """A walk with steps of sd 1, and readings of which seven in ten have an sd of 1 / `ratio`."""
    rng = np.random.default_rng([SEED, run])
    noise = stats.Mixture([stats.Normal(mu=0, sigma=1 / ratio), stats.Normal(mu=0, sigma=30)], weights=[0.7, 0.3])
    z, model = rng.normal(size=STEPS).cumsum() + noise.sample(STEPS, rng=rng), (Density.gaussian(0, 1), Dynamics(1, 1))
    known = Measurement(1, noise)
    right = run_filter(*model, known, z, progress=False)
    with warnings.catch_warnings(record=True, action="always", category=GridWarning) as caught:
        found = run_filter(*model, lambda seen, x, k: known(seen, x, k), z, progress=False)
    error = (np.maximum(np.abs(found.means - right.means), np.abs(found.sds - right.sds)) / right.sds).max()
    return bool(error > 2 * TOLERANCE and not caught)


def table() -> Table:
    counts = [str(sum(missed_silently(ratio, run) for run in range(RUNS))) for ratio in RATIOS]
    header = ["The spike's sd, in sd of a step", *(f"1/{ratio:,}" for ratio in RATIOS)]
    note = f"Seed {SEED}, {STEPS} steps. The answer is that of the same noise in a `Measurement`."
    return Table("Spikes", header, [[f"Runs of {RUNS} that miss the tolerance without a warning", *counts]], note)
