import itertools
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from answers import assert_meets, gaussian_steps, on_line
from engine.test_tolerance import LINEAR, OTHERS
from scipy import stats
from scipy.linalg import block_diag
from scipy.special import softmax

from examples import growth
from pointmass import (
    Density,
    Dynamics,
    Grid,
    GridWarning,
    InputError,
    Measurement,
    System,
    forecast,
    run_filter,
    simulate,
    smooth,
)
from references.dense import kalman

pytestmark = pytest.mark.filterwarnings("error")


def system(name):
    mean, cov, f, q, h, r, z = LINEAR[name]
    return Density.gaussian(mean, cov, 16), Dynamics(f, q), Measurement(h, r), z


@pytest.mark.long_series
@pytest.mark.parametrize("name", [name for name in LINEAR if name != "collapsing"])
def test_matches_rauch_tung_striebel(name, way):
    assert_meets(smooth(*system(name)), kalman(*LINEAR[name], smoothed=True))


@pytest.mark.long_series
@pytest.mark.parametrize("name", OTHERS)
def test_matches_a_dense_smoother(name, way):
    f, noise, kernel, sensor, z, reach = OTHERS[name]
    answer = on_line(np.linspace(-reach, reach, 3001), stats.norm(0, 2).pdf, kernel, sensor, z, smoothed=True)
    assert_meets(smooth(Density.gaussian(0, 4), Dynamics(f, noise), sensor, z), answer)


def test_the_growth_model_and_its_paths():
    def f(x, u=None, k=0):
        return growth.f(x, u, 1)

    z, sensor = [0.2, 9.0, 3.0, 1.0, 12.0, 4.0, 0.3], Measurement(growth.h, 1)
    answer = on_line(
        np.linspace(-50, 50, 3001), stats.norm(0, 5**0.5).pdf, gaussian_steps(f, 10), sensor, z, smoothed=True
    )
    found = smooth(Density.gaussian(0, 5), Dynamics(f, 10), sensor, z, paths=4000, seed=0)
    assert_meets(found, answer)
    assert (np.abs(found.paths.mean(axis=0) - answer.means) / answer.sds).max() < 0.06
    np.testing.assert_allclose(found.paths.std(axis=0), answer.sds, rtol=0.15)


@pytest.mark.parametrize(
    ("f", "noise", "as_function"),
    [
        ([[0.9]], [[0.3]], False),
        ([[0.9]], [[0.3]], True),
        ([[1, 1], [0, 1]], 0.2 * np.outer([0.5, 1], [0.5, 1]), False),
        ([[0.8, 0.5], [-0.5, 0.8]], [[1, 0.6], [0.6, 1]], True),
        ([[1, 0], [0, 0.7]], [[0.3, 0], [0, 1]], False),
    ],
)
def test_paths_have_the_joint_posteriors_covariance(f, noise, as_function):
    f, ndim, z = np.array(f), len(f), np.array([0.5, -1, np.nan, 2])
    mixing = np.block([[np.linalg.matrix_power(f, abs(a - b)) * (a >= b) for b in range(4)] for a in range(4)])
    cov = mixing @ (np.kron(np.diag([1, 0, 0, 0]), np.eye(ndim)) + np.kron(np.diag([0, 1, 1, 1]), noise)) @ mixing.T
    seen = [0, ndim, 3 * ndim]
    cov -= cov[:, seen] @ np.linalg.solve(cov[np.ix_(seen, seen)] + 0.5 * np.eye(3), cov[seen])
    model = (
        Density.gaussian(np.zeros(ndim), 1),
        Dynamics((lambda x, u, k: x @ f.T) if as_function else f, noise),
        Measurement(np.eye(ndim)[:1], 0.5),
        z,
    )
    paths, sds = smooth(*model, paths=5000, seed=1).paths, np.sqrt(cov.diagonal())
    assert np.abs((np.cov(paths.reshape(5000, -1).T) - cov) / np.outer(sds, sds)).max() < 0.06
    assert len(np.unique(paths[:, 1, 0])) > 200
    np.testing.assert_array_equal(*(smooth(*model, paths=3, seed=2).paths for _ in range(2)))


def test_steps_with_inputs_can_be_computed_again_unless_the_model_changes():
    """An operator that is needed for a second time is checked more strictly, which must not undo an accepted step."""
    rng = np.random.default_rng(31)
    u, prior, sensor = rng.normal(size=30), Density.gaussian(0, 0.3), Measurement(1, 0.3)
    dynamics = Dynamics(lambda x, u, k: 0.6 * x + 0.8 * np.tanh(4 * (x - 1)) + u, 0.03)
    z = simulate(System(prior, dynamics, sensor), 30, u, seed=31).measurements
    ample, scarce = (smooth(prior, dynamics, sensor, z, inputs=u, tolerance=0.03, memory=size) for size in (1e9, 1))
    assert scarce.means == pytest.approx(ample.means, abs=1e-6)

    steps_read = set()

    def fickle(z, x, k):
        steps_read.add(k)
        return (k < 29 and 29 in steps_read) - (x[:, 0] - z) ** 2

    with pytest.raises(InputError, match="must not be random"):
        smooth(prior, dynamics, fickle, z, inputs=u, memory=1)


def test_a_small_memory_budget_gives_the_same_answer():
    model = (
        Density.gaussian(0, 1),
        Dynamics(0.9, 1),
        Measurement(1, stats.t(4)),
        np.random.default_rng(0).normal(size=300),
    )
    results, peaks = [smooth(*model)], []
    for memory in (1e9, 3e5):
        tracemalloc.start()
        results.append(smooth(*model, memory=memory))
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    np.testing.assert_allclose(results[2].means, results[1].means, atol=1e-4)
    assert peaks[1] < min(peaks[0] / 2, 1e6)


def test_a_poor_fixed_grid_is_said():
    with pytest.warns(GridWarning, match="too coarse"):
        smooth(*system("level shift"), grid=Grid(0, 100, 60))


def test_the_index_reaches_the_table_and_the_plots():
    z = pd.Series([1.0, 2, None, 1.5], index=pd.period_range("2020-01", periods=4, freq="M"), dtype="Float64")
    found = smooth(Density.gaussian(0, 1), Dynamics(1, 1), Measurement(1, 1), z, check=True)
    assert found.to_frame().index.equals(z.index)
    assert found.plot().axes[0].lines[0].get_xdata()[1] == np.datetime64("2020-02-01")
    assert found.plot_residuals().axes[0].lines[0].get_xdata()[1] == np.datetime64("2020-02-01")


@pytest.mark.parametrize("name", ["level shift", "diffuse trend", "ridge"])
def test_predicted_measurements_and_residuals_are_kalmans(name):
    (*_, f, q, h, r, z), answer = LINEAR[name], kalman(*LINEAR[name])
    f, q, h = map(np.atleast_2d, (f, q, h))
    means, sds = answer.means @ f.T @ h.T, np.sqrt(h @ (f @ answer.covs @ f.T + q) @ h.T + r)[:, 0]
    found = run_filter(*system(name), check=True)
    np.testing.assert_allclose(found.residuals[1:], (z[1:, None] - means[:-1]) / sds[:-1], atol=0.01, rtol=0.003)
    assert (np.abs(found.predicted_quantiles[1:, 2] - means[:-1] - 1.96 * sds[:-1]) / sds[:-1]).max() < 0.02
    ahead = forecast(found.last, system(name)[1], 1, measurement=system(name)[2])
    assert ahead.predicted[0] == pytest.approx(means[-1], abs=1e-3 * sds[-1, 0])


def test_residuals_are_standard_normal_under_a_model_that_is_neither_linear_nor_gaussian():
    rng, state, z, noise = np.random.default_rng(0), 0.0, [], stats.t(3, scale=0.5)
    for _ in range(400):
        z.append(state**2 + noise.rvs(random_state=rng))
        state = 0.7 * state + rng.normal()
    residuals = run_filter(
        Density.gaussian(0, 1), Dynamics(0.7, 1), Measurement(lambda x, k: x**2, noise), z, check=True
    ).residuals
    assert stats.kstest(residuals[:, 0], "norm").pvalue > 0.05


@pytest.mark.parametrize("shift", [0, 12])
@pytest.mark.parametrize("h", [np.eye(2), [[1, 1]]], ids=["both seen", "a ridge"])
def test_axes_that_move_on_their_own(h, shift):
    move, noise, r = np.diag([1, 0.8]), np.diag([0.3, 0.5]), 0.05 * np.eye(len(h))
    z = np.random.default_rng(0).normal(0, 0.5, (8, len(h))) + shift * (np.arange(8) > 3)[:, None]
    system = (Density.gaussian([0, 0], 4), Dynamics(move, noise), Measurement(h, r))
    for verb in (run_filter, smooth):
        answer = kalman([0, 0], 4 * np.eye(2), move, noise, h, r, z, verb is smooth)
        assert answer.errors(verb(*system, z)).max() < 1e-3


@pytest.mark.parametrize("tolerance", [1e-2, 1e-3])
def test_a_tracker_with_heavy_tailed_measurements(tolerance):
    """A Student noise is a Gaussian one of random variance, so the answer is a mixture of Kalman smoothers."""
    move, noise, z = np.array([[1, 1], [0, 1]]), np.array([[0.1, 0.15], [0.15, 0.3]]), np.array([0.3, 1.1, np.nan, 6.8])
    mixing = np.block([[np.linalg.matrix_power(move, abs(a - b)) * (a >= b) for b in range(4)] for a in range(4)])
    cov = mixing @ block_diag(np.diag([4, 1]), noise, noise, noise) @ mixing.T
    seen, logs = [0, 2, 6], np.array(list(itertools.product(np.linspace(-5, 7, 30), repeat=3)))
    spreads = cov[np.ix_(seen, seen)] + np.exp(logs)[:, :, None] * np.eye(3)
    pulls = np.linalg.solve(spreads, np.tile(z[[0, 1, 3], None], (len(logs), 1, 1)))[..., 0]
    weights = (stats.invgamma(2, scale=0.5).logpdf(np.exp(logs)) + logs).sum(axis=1)
    weights = softmax(weights - (pulls @ z[[0, 1, 3]] + np.linalg.slogdet(spreads)[1]) / 2)
    system = (Density.gaussian([0, 0], [4, 1]), Dynamics(move, noise), Measurement([[1, 0]], stats.t(4, scale=0.5)))
    found = smooth(*system, z, tolerance=tolerance)
    assert (np.abs(found.means - (cov[:, seen] @ (weights @ pulls)).reshape(4, 2)) / found.sds).max() < tolerance
