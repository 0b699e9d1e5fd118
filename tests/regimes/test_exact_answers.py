"""Regimes against a Kalman filter for each sequence of them."""

import pickle

import numpy as np
import pytest
from scipy import integrate, interpolate, stats

from pointmass import Density, Dynamics, Filter, Measurement, Regimes, System, forecast, run_filter, simulate, smooth
from references.switching import Linear, every_sequence

STICKY, CV, SLOWING = [[0.95, 0.05], [0.2, 0.8]], np.array([[1, 1], [0, 1.0]]), np.array([[1, 0.8], [0, 0.6]])
CV_NOISE, SEEN = np.array([[1 / 3, 0.5], [0.5, 1]]), np.array([[1.0, 0]])
PLANE = (np.zeros(4), np.eye(4), np.kron(CV, np.eye(2)), np.kron(CV_NOISE, np.eye(2)), np.eye(2, 4), np.eye(2))
CASES = {
    "calm and wild": ([Linear(0, 1, 1, 0.01, 1, 0.2), Linear(0, 1, 1, 2, 1, 0.2)], STICKY),
    "own priors and sensors": ([Linear(-1, 0.1, 0.9, 0.05, 1, 0.1), Linear(3, 4, -0.5, 1, 2, 1)], STICKY),
    "holds and resets": ([Linear(0, 4, 1, 0, 1, 0.3), Linear(0, 4, 0, 4, 1, 0.3)], [[0.8, 0.2], [0.8, 0.2]]),
    "changes once": ([Linear(0, 1, 0.9, 0.1, 1, 0.2), Linear(0, 1, 1, 1, 1, 0.2)], [[0.8, 0.2], [0, 1]]),
    "cruises and brakes": (
        [
            Linear([0, 1], np.eye(2), CV, 0.05 * CV_NOISE, SEEN, 0.5),
            Linear([0, 1], np.eye(2), SLOWING, CV_NOISE, SEEN, 0.5),
        ],
        STICKY,
    ),
    "two factors": (
        [
            Linear([0, 0], np.eye(2), 0.9 * np.eye(2), np.diag(noise), np.eye(2), 0.3 * np.eye(2))
            for noise in ([0.05, 0.1], [1, 0.4])
        ],
        STICKY,
    ),
    "in the plane": ([Linear(*PLANE)._replace(q=share * PLANE[3]) for share in (0.2, 1)], STICKY),
}


def system_of(models, transition, start=(0.6, 0.4)):
    switching = Regimes([Dynamics(own.f, own.q) for own in models], transition, start)
    return System(
        [Density.gaussian(own.mean, own.cov) for own in models],
        switching,
        [Measurement(own.h, own.r) for own in models],
    )


@pytest.mark.parametrize("verb", [run_filter, smooth])
@pytest.mark.parametrize("case", CASES)
def test_every_summary_meets_the_tolerance(case, verb):
    steps, tolerance = (5, 0.03) if case == "in the plane" else (12, 1e-3)
    z = simulate(system := system_of(*CASES[case]), steps, seed=3).measurements
    z[3] = np.nan
    found, right = verb(*system, z, tolerance=tolerance), every_sequence(*CASES[case], [0.6, 0.4], z, verb is smooth)
    assert right.errors(found, tolerance / 10).max() < tolerance
    assert found.log_likelihood == pytest.approx(right.overall.log_likelihood, abs=3 * tolerance)


@pytest.mark.parametrize("verb", [run_filter, smooth])
def test_three_regimes_that_go_round(verb):
    models = [Linear(0, 1, f, q, 1, 0.2) for f, q in ((1, 0.05), (0.5, 0.5), (-0.8, 0.2))]
    transition, start = [[0.6, 0.4, 0], [0, 0.5, 0.5], [0.3, 0, 0.7]], [1.0, 0, 0]
    z = simulate(system := system_of(models, transition, start), 8, seed=1).measurements
    found = verb(*system, z)
    assert every_sequence(models, transition, start, z, verb is smooth).errors(found).max() < 1e-3
    assert found.regimes[1, 2] == 0 and np.isnan(found.regime_means[1, 2]).all()


@pytest.mark.parametrize("verb", [run_filter, smooth])
@pytest.mark.parametrize(("transition", "start"), [(np.eye(2), [1, 1e-100]), ([[1, 1e-100], [0, 1]], [1, 0])])
def test_a_regime_comes_back_from_next_to_nothing(verb, transition, start):
    models, z = (
        [Linear(0, 1, 0.5, 0.1, 1, 0.1), Linear(0, 1, 0.5, 0.1, 1, 9)],
        np.array([0.1, 0, 4, -4, 4, -4, 4, -4, 0]),
    )
    right, found = (
        every_sequence(models, transition, start, z, verb is smooth),
        verb(*system_of(models, transition, start), z),
    )
    assert right.regimes[-1, 1] > 0.999 and right.errors(found).max() < 1e-3
    assert np.log(found.regimes[2]) == pytest.approx(np.log(right.regimes[2]), abs=0.01)


def test_a_jump_that_only_one_regime_explains_costs_no_deep_tails():
    models = [Linear(0, 1, 1, 0.01, 1, 0.01), Linear(0, 1, 1, 9, 1, 0.01)]
    z = np.array([0, 0.1, 0, 0.1, 8, 8.1, 8, 8.1, 8, 1, 1.1, 1])
    found = run_filter(*system_of(models, STICKY), z)
    assert every_sequence(models, STICKY, [0.6, 0.4], z, False).errors(found).max() < 1e-3
    assert found.work.kept[1:].all()


@pytest.mark.parametrize("case", ["calm and wild", "holds and resets", "cruises and brakes"])
def test_paths_carry_their_regimes(case):
    z = simulate(system := system_of(*CASES[case]), 8, seed=3).measurements
    found, right = smooth(*system, z, paths=3000, seed=0), every_sequence(*CASES[case], [0.6, 0.4], z, True)
    assert np.abs(found.path_regimes.mean(axis=0) - right.regimes[:, 1]).max() < 0.035
    assert (np.abs(found.paths.mean(axis=0) - right.overall.means) / right.overall.sds).max() < 0.07
    assert found.paths.std(axis=0) == pytest.approx(right.overall.sds, rel=0.08)
    moves = found.paths[:, 1:] - np.einsum("ab,ptb->pta", np.atleast_2d(CASES[case][0][0].f), found.paths[:, :-1])
    calm = moves[found.path_regimes[:, 1:] == 0]
    assert calm.var(axis=0) == pytest.approx(np.atleast_2d(CASES[case][0][0].q).diagonal(), rel=0.3, abs=1e-6)


def test_a_forecast_goes_on_with_each_regimes_density():
    z = simulate(system := system_of(*CASES["own priors and sensors"]), 6, seed=2).measurements
    last = pickle.loads(pickle.dumps(run_filter(*system, z))).last
    ahead = forecast(last, system.dynamics, 4)
    right = every_sequence(*CASES["own priors and sensors"], [0.6, 0.4], np.r_[z, [np.nan] * 4], False)
    assert ahead.regimes == pytest.approx(right.regimes[6:], abs=1e-3)
    assert ahead.regime_means == pytest.approx(right.regime_means[6:], abs=1e-3)
    assert ahead.sds == pytest.approx(right.overall.sds[6:], rel=1e-3)


def test_a_filter_goes_on_after_a_pickle():
    z = simulate(system := system_of(*CASES["own priors and sensors"]), 10, seed=2).measurements
    right, online = every_sequence(*CASES["own priors and sensors"], [0.6, 0.4], z, False), Filter(*system)
    for k, seen in enumerate(z):
        online = pickle.loads(pickle.dumps(online)) if k % 3 == 0 else online
        step = online.step(seen)
        assert online.regimes == pytest.approx(right.regimes[k], abs=1e-3)
        assert step.mean == pytest.approx(right.overall.means[k], abs=1e-3 * step.sd[0])
    assert online.log_likelihood == pytest.approx(right.overall.log_likelihood, abs=1e-3)


@pytest.mark.parametrize("case", ["calm and wild", "own priors and sensors"])
def test_residuals_and_predicted_quantiles_are_the_mixtures(case):
    z = simulate(system := system_of(*CASES[case]), 5, seed=2).measurements
    found = run_filter(*system[:2], system[2][0] if case == "calm and wild" else system[2], z, check=True)
    values = np.linspace(-25, 25, 1001)
    totals = [
        every_sequence(*CASES[case], [0.6, 0.4], np.r_[z[:2], value], False).overall.log_likelihood
        for value in values[::2]
    ]

    below = integrate.cumulative_simpson(
        np.exp(interpolate.CubicSpline(values[::2], totals)(values)), x=values, initial=0
    )
    below = interpolate.CubicSpline(values, below / below[-1])
    assert found.residuals[2, 0] == pytest.approx(stats.norm.ppf(below(z[2])), abs=3e-3)
    assert below(found.predicted_quantiles[2, :, 0]) == pytest.approx(found.levels, abs=1e-3)
