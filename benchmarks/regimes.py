"""What random models with regimes cost, beside a plain loop."""

import warnings
from dataclasses import replace
from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.cost import least_times, within_seconds
from pointmass import GridWarning, run_filter, smooth
from pointmass.evaluation.tables import Table
from references.regimes import REPORTED_SEED, SwitchingModel, make, simulated

# For the cost: by dimension, how many models and how many steps.
TIMED = {1: (18, 1000), 2: (6, 200)}
# The processor time for all runs of one model.
MOST_SECONDS = 15


def cost_ratios(model: SwitchingModel) -> dict[str, float]:
    """Our time with regimes over r times that of the dearest one alone, each on data of its own."""
    alone, steps = [], len(model.z)
    for regime, (motion, sensor) in enumerate(zip(model.motions, model.sensors, strict=True)):
        one = replace(model, motions=[motion], sensors=[sensor], matrix=np.eye(1) * (model.times is None), pull=0.0)
        one.z = simulated(one, steps, np.random.default_rng(regime))
        alone.append(
            (
                lambda own=one: (own.system().prior, own.motions[0].dynamics(), own.sensors[0].log_likelihood()),
                one.data(),
            )
        )
    ratios = {}
    for verb in (run_filter, smooth):
        works = [
            lambda verb=verb, system=system, data=data: verb(*system(), **data, progress=False)
            for system, data in [(model.system, model.data()), *alone]
        ]
        together, *each = least_times(works)
        ratios[verb.__name__] = together / (len(each) * max(each))
    return ratios


def table() -> Table:
    rows, unfinished = [], []
    with threadpool_limits(1), warnings.catch_warnings(action="ignore", category=GridWarning):
        for ndim, (count, steps) in TIMED.items():
            found = []
            for model in (make(REPORTED_SEED, index, ndim, steps) for index in range(count)):
                if (ratios := within_seconds(MOST_SECONDS, partial(cost_ratios, model))) is None:
                    unfinished.append(model.name.replace("; ", ", "))
                    continue
                found.append(ratios)
                print(model.name, *(f"{verb} {ratio:.2g}×" for verb, ratio in ratios.items()), sep=", ", flush=True)
            for verb in found[0]:
                ratios = np.array([own[verb] for own in found])
                rows.append(
                    [
                        f"{ndim}-D, `{verb}`",
                        str(len(found)),
                        *(f"{value:.2g}×" for value in (ratios.min(), np.median(ratios), ratios.max())),
                    ]
                )
                print(f"{rows[-1][0]}: {np.sum(ratios > 1.5)} are above the target of 1.5×")
    note = f"Seed {REPORTED_SEED}, {TIMED[1][1]:,} steps in 1-D and {TIMED[2][1]} in 2-D, one thread."
    if unfinished:
        note += f" These are left out, since their runs took over {MOST_SECONDS} s in all: {'; '.join(unfinished)}."
    return Table(
        "The time of r regimes over r times that of one", ["Work", "Models", "Least", "Median", "Most"], rows, note
    )
