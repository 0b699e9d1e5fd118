"""The heuristics of `corrected/` and `switching/` earn their places too: a run gets worse without each."""

import warnings
from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

from pointmass import Density, Dynamics, GridWarning, Measurement, Regimes, run_filter
from pointmass._engine.corrected import clouds, fitting
from pointmass._engine.goal import UnsuitedError
from pointmass._runtime.tally import work_so_far
from references import products, surprises
from references.tracking_problems import problems

SPACE = Density.gaussian([0, 0, 0], 1)
LINE = Density.gaussian(0, 1)
quadratic = clouds._quadratic


def surprise(index, steps=8, seed=0):
    trial = surprises.draw(seed, index)
    return partial(run_filter, *trial.system, trial.z[:steps], tolerance=0.01)


def product(index, steps=5):
    trial = products.draw(0, index, 5)
    return partial(run_filter, *trial.system, trial.z[:steps], tolerance=0.03)


def tracking(name):
    problem = problems()[name]._replace(steps=5)
    return partial(run_filter, *problem.system(), **problem.data(0), tolerance=0.03)


def two_peaks(z, x, k):
    narrow = 6 - 50 * np.square(x[:, :2] - [2, 2.5]).sum(axis=1)
    return np.logaddexp(narrow, -2 * np.square(x[:, :2] + 0.5).sum(axis=1))


def slab(z, x, k):
    return -np.logaddexp(0, 60 * (np.abs(x[:, 0]) - 0.3))


def soft_box(z, x, k):
    return -np.logaddexp(0, 30 * (np.abs(x[:, 0] + x[:, 1]) - 1))


def thin_slab(z, x, k):
    return np.where(np.abs(x[:, 0]) < 0.05, 0, -np.inf)


def two_ridges(z, x, k):
    return -np.square(np.abs(x[:, 0]) - 2) / 2e-4


def cusp(z, x, k):
    return -np.log(1e-4 + np.square(x - 0.5).sum(axis=1))


def folding(x, u, k):
    return np.column_stack([np.sin(2 * x[:, 0]), x[:, 1] / 2 + x[:, 0] / 3, x[:, 2] / 2])


def unsuited(*_, **__):
    raise UnsuitedError("switched off")


def no_discounts(shares, *_):
    return np.zeros(shares.shape)


FAR_SENSOR = Measurement([[1, 0, 0]], stats.logistic(0, 0.05))
NEARLY_NEVER = Regimes([Dynamics(0.9, 0.1)] * 2, [[1 - 1e-9, 1e-9], [0.5, 0.5]], start=[1, 0])
CALM_OR_NOT = Regimes([Dynamics(1, 0.1), Dynamics(1, 1)], [[0.95, 0.05], [0.5, 0.5]])
TWO_SENSORS = [Measurement(1, 1), Measurement(lambda x, k: x + 8, 1e-4)]
RUNS = {
    "two peaks": lambda: partial(run_filter, SPACE, Dynamics(1, 0.1), two_peaks, [0, 0.0], tolerance=0.03),
    "far from the prior": lambda: partial(run_filter, SPACE, Dynamics(1, 1), FAR_SENSOR, [14.0]),
    "a slab": lambda: partial(run_filter, SPACE, Dynamics(1, 1), slab, [1.0], tolerance=0.03),
    "a soft box": lambda: partial(run_filter, SPACE, Dynamics(1, 1), soft_box, [1.0], tolerance=0.03),
    "a thin slab": lambda: partial(run_filter, SPACE, Dynamics(1, 1), thin_slab, [0.0], tolerance=0.03, max_nodes=500),
    "two ridges": lambda: partial(run_filter, SPACE, Dynamics(1, 1), two_ridges, [0.0], tolerance=0.03),
    "a cusp": lambda: partial(run_filter, SPACE, Dynamics(1, 1), cusp, [0.0], tolerance=0.03),
    "all Gaussian": lambda: partial(run_filter, SPACE, Dynamics(0.9, 1), Measurement(1, 1), np.ones((4, 3))),
    "a fold": lambda: partial(
        run_filter, SPACE, Dynamics(folding, 0.2), Measurement([[1, 1, 0]], 1), [0, 1, 0.5], tolerance=0.03
    ),
    "a turn": partial(tracking, "turn of unknown rate"),
    "a product": partial(product, 9),
    "another product": partial(product, 0, 2),
    "a squeezed product": partial(product, 2, 3),
    "surprise 2": partial(surprise, 2),
    "surprise 27": partial(surprise, 27),
    "surprise 58": partial(surprise, 58),
    "a surprise with regimes": partial(surprise, 15, 5),
    "a regime ruled out": lambda: partial(run_filter, LINE, NEARLY_NEVER, TWO_SENSORS, np.zeros(6)),
    "pushed along": lambda: partial(
        run_filter, LINE, CALM_OR_NOT, Measurement(1, 1), 5.0 * np.arange(60), np.full(60, 5.0)
    ),
}
# The other runs have half a counted second a step, so that they end soon without their heuristic.
MAX_WORK = {"a squeezed product": 3.0}
# What switches each off, the run that needs it, and what gets worse.
HEURISTICS = {
    "scouts": ({"corrected.step.scouted": lambda _, gaussian, __: np.zeros((0, gaussian.ndim))}, "two peaks", "error"),
    "forgiving far scouts": ({"corrected.scouts.POWER": 1.0}, "two peaks", "error"),
    "clouds at peaks": ({"corrected.clouds.MOST_PEAK_CLOUDS": 0}, "far from the prior", "work"),
    "climbing": ({"corrected.climbing.STEP_SHARES": np.zeros(1)}, "a product", "work"),
    "no hints for a quadratic": ({"corrected.scouts.QUADRATIC": -1}, "all Gaussian", "work"),
    "climbers from farther out": ({"corrected.clouds.FARTHER": 1.0}, "far from the prior", "nodes"),
    "peaks count by their mass": (
        {"corrected.clouds._overstatements": lambda peaks, _: np.zeros(len(peaks.heights))},
        "a cusp",
        "error",
    ),
    "no Gaussian from the slopes if cut off": ({"corrected.directions.CUT_OFF": 1e12}, "a thin slab", "error"),
    "resolving peaks on the lines": ({"corrected.lines.RESOLVED_BEND": np.inf}, "two ridges", "work"),
    "a shorter coarse axis": ({"corrected.lines.SHORTER_BY": 0}, "a soft box", "nodes"),
    "blobs where f squeezes": ({"corrected.predictions.SQUEEZED": 0}, "a squeezed product", "work"),
    "jumping to a quadratic's peak": (
        {"corrected.clouds._quadratic": lambda values, ndim: (None, quadratic(values, ndim)[1])},
        "far from the prior",
        "nodes",
    ),
    "separating the axes": ({"corrected.directions._separating": lambda _, axes: axes}, "another product", "work"),
    "clearing the axes": ({"corrected.directions._cleared": lambda axes, *_: axes}, "surprise 58", "nodes"),
    "turning by the tails": (
        {"corrected.directions._turned_by_tails": lambda _, gaussian, *__: gaussian},
        "far from the prior",
        "error",
    ),
    "a Gaussian from the slopes": ({"corrected.directions.NEARLY_LINEAR": -1}, "a slab", "nodes"),
    "further rounds": ({"corrected.fitting.MOST_ROUNDS": 1}, "two peaks", "error"),
    "lines through peaks": (
        {"corrected.fitting._distinct_peaks": lambda seen, _: seen.peaks[:0]},
        "a cusp",
        "error",
    ),
    "flat axes": ({"corrected.lines._Trials._is_flat": lambda _: False}, "a slab", "nodes"),
    "noticing lost mass": ({"corrected.lines.LOST_BY": 1e9}, "two peaks", "error"),
    "envelopes": ({"corrected.envelopes.ABOVE_ENVELOPE": 1e9}, "surprise 27", "nodes"),
    "hints from the step before": ({"corrected.predictions.ABOVE_GAUSSIAN": 1e9}, "surprise 2", "error"),
    "undoing f": ({"corrected.predictions.NEAR_FOLD": 2}, "a turn", "work"),
    "blobs": ({"corrected.sums.BLOB_ERROR": 1e-12}, "a fold", "work"),
    "discounts for unlikely regimes": (
        {"trial.discounts": no_discounts, "switching.step.discounts": no_discounts},
        "a regime ruled out",
        "work",
    ),
    "mixing on a corrected lattice": ({"switching.mixtures.fit_pair": unsuited}, "a surprise with regimes", "work"),
    "one origin for regimes that move alike": ({"planning._move_alike": lambda *_: False}, "pushed along", "nodes"),
}


def measured(case):
    before = work_so_far()
    with warnings.catch_warnings(action="ignore", category=GridWarning):
        found = RUNS[case]()(max_work=MAX_WORK.get(case, 0.5), progress=False)
    return found, {"work": work_so_far() - before, "nodes": found.work.nodes.sum()}


@pytest.mark.parametrize("name", HEURISTICS)
def test_a_run_is_worse_without(name, monkeypatch):
    switches, case, measure = HEURISTICS[name]
    on, costs_on = measured(case)
    for target, value in switches.items():
        monkeypatch.setattr(f"pointmass._engine.{target}", value)
    off, costs_off = measured(case)
    if measure == "error":
        assert (np.maximum(np.abs(off.means - on.means), np.abs(off.sds - on.sds)) / on.sds).max() > 0.03
    else:
        assert costs_off[measure] > 1.2 * costs_on[measure]


def test_lines_go_through_the_highest_peaks_and_the_lowest():
    count = 20
    points = np.column_stack([np.arange(count), np.arange(count) % 2]).astype(float)
    even = np.full(count, 1 / count)
    seen = clouds.Survey(points, -np.arange(count) / 2, np.zeros(count), even, even, np.arange(count))
    chosen = fitting._distinct_peaks(seen, SimpleNamespace(depth=20.0))
    assert chosen[:3].tolist() == [0, 1, 2]
    assert chosen[-1] == count - 1
    assert len(set(chosen)) == 6
