"""The quick ways to a log-likelihood: a run's lattices for a nearby system, a shared lattice, and following."""

import numpy as np
import pytest
from scipy import stats

from pointmass import Density, Dynamics, Grid, Measurement, Poisson, System, per_step, run_filter
from pointmass._fitting.held_batches import in_batches, on_held_lattices
from pointmass._fitting.replay import SeriesRun, Way
from pointmass._inputs.given import with_models
from pointmass._inputs.series import Series
from pointmass._results.runs import members_of, purpose_for
from references.dense import kalman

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


def series_run(system, series):
    return SeriesRun(with_models(*system, [series])[0], 1e-3, None)


def members(system, parts):
    keys = range(len(parts))
    series = [Series(z, **options, among=(key, keys)) for key, (z, options) in enumerate(parts)]
    return members_of(with_models(*system, series))


def run(kind, a):
    return series_run(SYSTEMS[kind](a), Series(Z, times=TIMES if kind == "continuous" else None))


def legs(kind):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("pointmass._fitting.replay.followed", lambda *given: None)
        return run(kind, 1).controlled()[1]


@pytest.mark.parametrize("kind", SYSTEMS)
def test_a_replay_agrees_with_the_filter(kind):
    right = run_filter(*SYSTEMS[kind](1.05), Z, times=TIMES if kind == "continuous" else None, tolerance=1e-4)
    assert run(kind, 1.05).replayed(legs(kind)) == pytest.approx(right.log_likelihood, abs=2e-3)


@pytest.mark.parametrize("factor", [0.2, 5])
def test_a_distant_system_is_refused(factor):
    assert run("walk", factor).replayed(legs("walk")) is None


SENSOR, INPUTS = Measurement(1, 0.3), RNG.normal(0, 0.3, 40)
# Each is a system, and what else its series have.
SHARING = {
    "nonlinear": (SYSTEMS["nonlinear"](1), {}),
    "uniform steps": ((PRIOR, Dynamics(0.9, stats.uniform(-1, 2)), SENSOR), {}),
    "bounds": ((PRIOR, Dynamics(0.9, stats.laplace(scale=0.5), bounds=(-1, None)), SENSOR), {}),
    "ring": ((PRIOR, Dynamics(1, 0.4, periods=5), Measurement(1, 0.3, periods=5)), {}),
    "diffuse": ((Density.gaussian(50, 1e10), Dynamics(1, 0.4), SENSOR), {}),
    "known start": ((Density.gaussian(0.3, 0), Dynamics(0.9, 0.4), SENSOR), {}),
    "added input": ((PRIOR, Dynamics(0.9, 0.4), SENSOR), {"inputs": INPUTS}),
    "input to f": ((PRIOR, Dynamics(lambda x, u, k: x * np.cos(u), 0.4), SENSOR), {"inputs": INPUTS}),
    "varying noise": ((PRIOR, Dynamics(0.9, lambda x, u, k: 0.3 + x**2 / (k + 9)), SENSOR), {}),
    "uneven times": (SYSTEMS["continuous"](1), {"times": TIMES, "inputs": INPUTS}),
    "own likelihood": ((PRIOR, Dynamics(1, 0.4), lambda z, x, k: -np.cosh(z - x[:, 0] - k / 20)), {}),
    "plane": ((Density.gaussian([0, 0], 1), Dynamics([[0.8, 0.3], [0, 0.5]], 0.4), Measurement([[1, 0]], 1)), {}),
}


@pytest.mark.parametrize("kind", SHARING)
def test_a_shared_lattice_agrees_with_the_filter(kind):
    """The series end or begin with a gap, or have one step."""
    system, given = SHARING[kind]
    parts = [
        (Z[rows], {name: own[rows] for name, own in given.items()})
        for rows in np.s_[:14, 22 + (kind == "diffuse") : 30, 1:2]
    ]
    right = sum(run_filter(*system, z, **options, tolerance=3e-4).log_likelihood for z, options in parts)
    purpose = purpose_for(system[0].grid.ndim, 1e-3, None, None, likelihood_only=True)
    shared = in_batches(members(system, parts), [0, 1, 2], purpose)
    assert not shared.left
    assert shared.value == pytest.approx(right, abs=4e-3)
    assert on_held_lattices(members(system, parts), shared, purpose).value == pytest.approx(shared.value, abs=1e-10)


def test_the_likelihood_alone_needs_no_nodes_for_a_narrow_peak_of_the_noise():
    system, z = System(PRIOR, Dynamics(1, stats.cauchy(scale=0.02)), SENSOR), Z[~np.isnan(Z)][:20]
    shared = in_batches(members(system, [(z, {})]), [0], purpose_for(1, 1e-3, None, None, likelihood_only=True))
    assert shared.value == pytest.approx(run_filter(*system, z, tolerance=3e-4).log_likelihood, abs=5e-3)


@pytest.mark.parametrize(("q", "r"), [(0.01, 0.3), (0.4, 0.003), (40, 30), (0.41, 0.3)])
def test_a_shared_lattice_changes_with_the_system(q, r):
    z = Z[~np.isnan(Z)]
    purpose = purpose_for(1, 1e-3, None, None)
    near = in_batches(members(SYSTEMS["walk"](1), [(z, {})]), [0], purpose)
    value = on_held_lattices(members(System(PRIOR, Dynamics(1, q), Measurement(1, r)), [(z, {})]), near, purpose).value
    assert value == pytest.approx(kalman(0, 2, 1, q, 1, r, z).log_likelihood, abs=1e-3)


@pytest.mark.parametrize(("q", "r"), [(0, 1), (1e-12, 1e-3), (1, 1e-12)])
def test_following_takes_noises_of_any_size(q, r):
    system, z = System(PRIOR, Dynamics(1, q), Measurement(1, r)), Z[~np.isnan(Z)]
    value = series_run(system, Series(z)).replayed(Way.FOLLOWED)
    assert value == pytest.approx(kalman(0, 2, 1, q, 1, r, z).log_likelihood, abs=1e-4)


def test_following_a_trend_in_counts():
    """Without noise, the likelihood is an integral over the start and the slope."""
    counts, exposures = np.array([12, 9, 15, 14, 22, 19, 31, 28]), np.linspace(9, 12, 8)
    sensor = Poisson([[1, 0]], exposure=per_step(exposures))
    system = System(Density.gaussian([0, 0], [0.5, 0.05]), Dynamics([[1, 1], [0, 1]], [0, 0]), sensor)
    starts, slopes = np.meshgrid(np.linspace(-1.5, 1.5, 61), np.linspace(-0.2, 0.4, 61))
    rates = exposures * np.exp(starts[..., None] + slopes[..., None] * np.arange(8))
    prior = stats.norm(0, 0.5**0.5).pdf(starts) * stats.norm(0, 0.05**0.5).pdf(slopes)
    right = np.log((prior * stats.poisson(rates).pmf(counts).prod(axis=2)).sum() * 0.05 * 0.01)
    assert series_run(system, Series(counts)).replayed(Way.FOLLOWED) == pytest.approx(right, abs=1e-3)


def test_following_refuses_two_modes():
    system = System(Density.gaussian(0.1, 2), Dynamics(1, 1e-6), Measurement(lambda x, k: x**2, 1))
    assert series_run(system, Series([2.0, 1.5])).replayed(Way.FOLLOWED) is None
