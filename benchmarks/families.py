"""Our time with each built-in measurement, beside that with the same likelihood written by hand."""

from functools import partial

import numpy as np
from scipy import special, stats

from benchmarks.cost import least_times
from pointmass import (
    Binomial,
    Density,
    Dynamics,
    Measurement,
    NegativeBinomial,
    Poisson,
    StudentVolatility,
    per_step,
    run_filter,
    simulate,
)
from pointmass.evaluation.tables import Table

STEPS = 2000


def table() -> Table:
    rng, model = np.random.default_rng(0), (Density.gaussian(0, 1), Dynamics(0.95, 0.05))
    sizes, trials = rng.uniform(0.5, 2, STEPS), rng.integers(5, 30, STEPS)
    # Those by hand leave out what does not depend on the state.
    kinds = {
        "Counts with an offset by step": (
            Poisson(offset=per_step(sizes)),
            lambda z, x, k: z * x[:, 0] - np.exp(x[:, 0] + sizes[k]),
        ),
        "Successes with trials by step": (
            Binomial(per_step(trials)),
            lambda z, x, k: z * x[:, 0] - trials[k] * np.log1p(np.exp(x[:, 0])),
        ),
        "A regressor and a variance by step": (
            Measurement(per_step(sizes), per_step(sizes)),
            lambda z, x, k: np.square(z - sizes[k] * x[:, 0]) / (-2 * sizes[k]),
        ),
        "Censored readings": (
            Measurement(1, 1, limits=(0, None)),
            lambda z, x, k: special.log_ndtr(-x[:, 0]) if z <= 0 else np.square(z - x[:, 0]) / -2,
        ),
        "Negative binomial": (NegativeBinomial(4), lambda z, x, k: z * x[:, 0] - (z + 4) * np.log(4 + np.exp(x[:, 0]))),
        "Student-t returns": (
            StudentVolatility(5),
            lambda z, x, k: x[:, 0] / -2 - 3 * np.log1p(z * z / 5 * np.exp(-x[:, 0])),
        ),
        "A gamma from SciPy": (
            Measurement.from_distribution(lambda x, k: stats.gamma(2, scale=np.exp(x[:, 0]))),
            lambda z, x, k: stats.gamma.logpdf(z, 2, scale=np.exp(x[:, 0])),
        ),
    }
    rows = []
    for name, sensors in kinds.items():
        z = simulate((*model, sensors[0]), STEPS, seed=0).measurements
        ours, theirs = least_times([partial(run_filter, *model, sensor, z, progress=False) for sensor in sensors], 1.0)
        rows.append([name, f"{ours / theirs:.2f}×"])
    return Table("Built-in measurements", ["Measurement", "Time, over that by hand"], rows, f"{STEPS:,} steps in 1-D.")
