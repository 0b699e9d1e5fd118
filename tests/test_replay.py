"""A run's lattices serve nearby systems, and are refused for others."""

import numpy as np
import pytest
from scipy import stats

from pointmass import Density, Dynamics, Grid, Measurement, System, run_filter
from pointmass._fitting.replay import Run
from pointmass._inputs.series import Series

RNG = np.random.default_rng(0)
Z = np.where(np.arange(40) % 9 == 4, np.nan, 2 * np.sin(np.arange(40) / 4) + RNG.normal(0, 0.5, 40))
TIMES, PRIOR = np.cumsum(RNG.uniform(0.5, 1.5, 40)), Density.gaussian(0, 2)
SYSTEMS = {
    "walk": lambda a: System(PRIOR, Dynamics(1, 0.4 * a), Measurement(1, 0.3 * a)),
    "nonlinear": lambda a: System(PRIOR, Dynamics(lambda x, u, k: 2 * np.tanh(a * x / 2), 0.4), Measurement(1, 0.3)),
    "heavy": lambda a: System(PRIOR, Dynamics(1, stats.t(3, scale=0.5 * a)), Measurement(1, 0.3)),
    "tiny noise": lambda a: System(PRIOR, Dynamics(1, 1e-6), Measurement(1, 2 * a)),
    "box": lambda a: System(Density(Grid(-a, a, 9), np.ones(9)), Dynamics(0.9, 0.4), Measurement(1, 0.3 * a)),
    "continuous": lambda a: System(PRIOR, Dynamics.continuous(-0.2 * a, 0.5 * a), Measurement(1, 0.3)),
    "plane": lambda a: System(
        Density.gaussian([0, 0], [2, 1]), Dynamics([[1, 1], [0, 0.8]], [0.1 * a, 0.1]), Measurement([[1, 0]], 0.3)
    ),
}


def run(kind, a):
    return Run(SYSTEMS[kind](a), Series(Z, times=TIMES if kind == "continuous" else None), 1e-3, None)


@pytest.mark.parametrize("kind", SYSTEMS)
def test_a_replay_agrees_with_the_filter(kind):
    right = run_filter(*SYSTEMS[kind](1.05), Z, times=TIMES if kind == "continuous" else None, tolerance=1e-4)
    assert run(kind, 1.05).replayed(run(kind, 1).controlled()[1]) == pytest.approx(right.log_likelihood, abs=2e-3)


@pytest.mark.parametrize("factor", [0.2, 5])
def test_a_distant_system_is_refused(factor):
    assert run("walk", factor).replayed(run("walk", 1).controlled()[1]) is None
