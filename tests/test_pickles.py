"""Filters and results that a release pickled open whole, and go on."""

import io
import pickle

import numpy as np
import pandas as pd
import pytest
from conftest import ROOT
from scipy import stats

from pointmass import Density, Dynamics, Filter, InputError, Measurement, Regimes, forecast, run_filter, smooth
from references.dense import dense, kalman
from references.switching import Linear, every_sequence

pytestmark = pytest.mark.filterwarnings("error")

Z = np.array([0.3, 1.1, 0.8, 1.9, 2.4, 2.2, 3.0, 3.9])
LINE = (0, 4, 0.9, 0.5, 1, 0.4)
PLANE = ([0, 0], np.diag([4, 1]), [[1, 1], [0, 1]], np.diag([0.1, 0.05]), [[1, 0]], 0.4)
DAYS = np.array([0, 1, 3, 4, 8, 9, 11, 12])
SPACE = (np.zeros(3), np.eye(3), np.tri(3), np.eye(3), [[0, 0, 1]], 0.4)
CHAIN = ([Linear(0, 4, 0.9, noise, 1, 0.4) for noise in (0.05, 1)], [[0.9, 0.1], [0.3, 0.7]], [0.75, 0.25])
each_release = pytest.mark.parametrize("release", ["337caea", "871281a"])


def stored(name, release):
    return pickle.loads((ROOT / "tests" / "stored" / release / f"{name}.pickle").read_bytes())


def with_input(z):
    """An input of 0.25 at each step only moves the origin."""
    origins = 2.5 * (1 - 0.9 ** np.arange(len(z)))
    answer = kalman(*LINE, z - origins)
    return answer._replace(means=answer.means + origins[:, None])


def dated(z):
    decays = np.exp(-0.1 * np.diff(DAYS))[:, None, None]
    return kalman(0, 4, decays, 2.5 * (1 - decays**2), 1, 0.4, z)


def bounded(z):
    x = (np.arange(1500) + 0.5) / 300
    kernel, prior = stats.t.pdf(x[:, None] - x, 3, scale=0.5), stats.norm.pdf(x, 1, 2)
    sensor = Measurement(1, stats.laplace(0, 0.5))
    return dense(x[:, None], prior / prior.sum(), lambda k: [kernel / kernel.sum(axis=0)], sensor, z)


ANSWERS = {
    "1d": with_input,
    "2d": lambda z: kalman(*PLANE, z),
    "bounded": bounded,
    "dated": dated,
    "rule": lambda z: kalman(*LINE, z),
    "unused": lambda z: kalman(*LINE, z),
    "short_lookback": lambda z: kalman(*LINE, z),
}


@each_release
@pytest.mark.parametrize("name", ANSWERS)
def test_a_filter_goes_on_in_mid_series(name, release):
    # The last reading of the plane lies 14 sd out, so that the stored steps have to be redone.
    z = Z + 15 * (np.arange(8) == 7) * (name == "2d")
    online, answer = stored(f"filter_{name}", release), ANSWERS[name](z)
    assert online.steps == {"unused": 0, "short_lookback": 7}.get(name, 5)
    if online.steps:
        assert online.mean == pytest.approx(answer.means[online.steps - 1], abs=1e-3)
        assert online.density.cov == pytest.approx(answer.covs[online.steps - 1], abs=1e-3)
    for k in range(online.steps, len(z)):
        online = pickle.loads(pickle.dumps(online)) if k == 6 else online
        time = pd.Timestamp("2026-01-01") + pd.Timedelta(days=DAYS[k]) if name == "dated" else None
        step = online.step(z[k], 0.25 if name == "1d" else None, time)
        assert (np.abs(step.mean - answer.means[k]) < 1e-3 * answer.sds[k]).all()
    assert online.log_likelihood == pytest.approx(answer.log_likelihood, abs=2e-3)


@each_release
def test_a_step_of_a_filter(release):
    step, answer = stored("step", release), with_input(Z)
    assert step.mean == pytest.approx(answer.means[4], abs=1e-4)
    assert Density(step.density.grid, step.density.values).cov == pytest.approx(answer.covs[4], rel=1e-3)


@pytest.mark.parametrize("sample", [("filter", "format_1"), ("filter_by_step", "871281a")])
def test_a_filter_goes_on_with_its_values_by_step(sample):
    online, z = stored(*sample), Z + 15 * (np.arange(8) == 7)
    means, answer = [online.step(seen, noise=0.4).mean for seen in z[5:]], kalman(*LINE, z)
    assert np.array(means) == pytest.approx(answer.means[5:], abs=5e-4)


@pytest.mark.parametrize("sample", [("regimes", "format_2"), ("filter_regimes", "871281a")])
def test_a_filter_goes_on_with_its_regimes(sample):
    online = stored(*sample)
    answer = every_sequence(*CHAIN, Z, False)
    assert online.regimes == pytest.approx(answer.regimes[4], abs=1e-3)
    assert forecast(online.density, online._arguments["dynamics"], 1).regimes[0, 0] == pytest.approx(
        0.3 + 0.6 * answer.regimes[4, 0], abs=1e-3
    )
    assert np.array([online.step(z).regimes for z in Z[5:]]) == pytest.approx(answer.regimes[5:], abs=1e-3)


@pytest.mark.parametrize("release", ["format_2", "871281a"])
def test_a_filter_goes_on_in_3d(release):
    online = stored("filter_3d", release)
    answer = kalman(*SPACE, Z)
    assert np.array([online.step(z).mean for z in Z[5:]]) == pytest.approx(answer.means[5:], abs=1e-3)


def test_a_filter_goes_on_with_its_fixed_nodes():
    online = stored("filter_nodes", "871281a")
    answer = kalman(*LINE, Z)
    assert np.array([online.step(z).mean for z in Z[5:]]) == pytest.approx(answer.means[5:], abs=1e-3)
    assert online.density.grid.shape == (101,)


def test_a_forecast_goes_on_from_a_density_in_3d():
    ahead = forecast(stored("last_3d", "871281a"), Dynamics(*SPACE[2:4]), 1)
    answer = kalman(*SPACE, np.append(Z, np.nan))
    assert ahead.means[0] == pytest.approx(answer.means[-1], abs=1e-3)
    assert ahead.covs[0] == pytest.approx(answer.covs[-1], abs=1e-2)


def test_smoothed_estimates_with_regimes():
    found = stored("smoothed_regimes", "871281a")
    answer = every_sequence(*CHAIN, Z, True)
    assert found.regimes == pytest.approx(answer.regimes, abs=1e-3)
    assert found.path_regimes.shape == (3, 8)
    assert {"regime_wild", "x_sd_in_calm", "z_residual"} <= set(found.to_frame())
    chain = Regimes([Dynamics(0.9, 0.05), Dynamics(0.9, 1)], CHAIN[1], names=["calm", "wild"])
    assert forecast(found.last, chain, 1).regimes[0] == pytest.approx(answer.regimes[-1] @ CHAIN[1], abs=1e-3)


def test_a_simulation_keeps_its_regimes():
    drawn = stored("simulation", "871281a")
    assert (drawn.states.shape, drawn.measurements.shape, drawn.regimes.shape) == ((8, 1), (8,), (8,))


def test_each_kind_of_measurement():
    x = 0.3
    right = [
        stats.poisson.logpmf(2, 2 * np.exp(x + 0.5)),
        stats.binom.logpmf(2, 5, 1 / (1 + np.exp(-x))),
        stats.nbinom.logpmf(2, 3, 3 / (3 + np.exp(x))),
        stats.norm.logpdf(2, scale=np.exp(x / 2)),
        stats.t.logpdf(2, 4, scale=np.exp(x / 2)),
        stats.norm.logcdf(2, x, 0.4**0.5),
    ]
    assert [sensor(2, np.array([[x]]), 1)[0] for sensor in stored("sensors", "871281a")] == pytest.approx(right)


@pytest.mark.parametrize("release", ["337caea", "format_1", "871281a"])
def test_smoothed_estimates(release):
    found, answer = stored("smoothed", release), kalman(*PLANE, Z, smoothed=True)
    assert answer.errors(found).max() < 1e-3
    assert found.paths.shape == (3, 8, 2)
    assert "z_residual" in found.to_frame()
    ahead = forecast(found.last, Dynamics(*PLANE[2:4]), 1)
    assert ahead.means[0] == pytest.approx(PLANE[2] @ answer.means[-1], abs=1e-3)


@each_release
def test_a_density_on_a_circle(release):
    last = stored("last", release)
    ahead = forecast(last, Dynamics(1, 0.5, periods=2 * np.pi), 1)
    assert ahead.means[0] == pytest.approx(last.mean, abs=1e-4)
    assert ahead.covs[0] == pytest.approx(last.cov + 0.5, rel=1e-3)


@each_release
def test_a_fit(release):
    found = stored("fit", release)
    answer = kalman(0, 4, 1, found.params["q"], 1, 0.1, Z)
    assert found.log_likelihood == pytest.approx(answer.log_likelihood, abs=1e-4)
    assert answer.errors(run_filter(*found.system, Z)).max() < 1e-3
    low, high = found.intervals()["q"]
    assert 0 < low < found.params["q"] < high
    assert "converged" in found.summary()


class PublicOnly(pickle.Unpickler):
    def find_class(self, module, name):
        assert not (module.startswith("pointmass") and "._" in f"{module}.{name}"), f"{module}.{name} is private"
        return super().find_class(module, name)


@pytest.mark.parametrize("noise", [0.5, stats.t(3)])
def test_a_new_pickle_holds_no_private_class(noise):
    system = Density.gaussian(0, 4), Dynamics(0.9, noise), Measurement(1, noise)
    online, found = Filter(*system), smooth(*system, Z, keep_densities=True, check=True, paths=2)
    steps = [online.step(z) for z in Z[:5]]
    copy, step, estimates = PublicOnly(io.BytesIO(pickle.dumps((online, steps[-1], found)))).load()
    assert step.mean == steps[-1].mean
    assert copy.step(Z[5]).mean == pytest.approx(online.step(Z[5]).mean, abs=1e-4)
    pd.testing.assert_frame_equal(estimates.to_frame(), found.to_frame())
    assert forecast(estimates.last, system[1], 2).means == pytest.approx(forecast(found.last, system[1], 2).means)


def test_a_pickle_of_a_later_release_is_refused():
    prior = Density.gaussian(0, 1)
    for thing in (prior, Filter(prior, Dynamics(1, 1), Measurement(1, 1)), forecast(prior, Dynamics(1, 1), 1)):
        with pytest.raises(InputError, match="format 99"):
            object.__new__(type(thing)).__setstate__(thing.__getstate__() | {"format_version": 99})


def test_a_scipy_normal_keeps_its_parameters_through_a_pickle():
    """SciPy itself opens it as a standard normal."""
    noise = stats.Mixture([stats.Normal(mu=1, sigma=0.5), 2 * stats.Normal(mu=-1, sigma=0.3)], weights=[0.7, 0.3])
    online = Filter(Density.gaussian(0, 1), Dynamics(0.5, noise), Measurement(1, stats.Normal(mu=3, sigma=2)))
    online.step(3.5)
    opened = pickle.loads(pickle.dumps(online))
    assert opened.step(2.0).mean == pytest.approx(online.step(2.0).mean, abs=1e-3)


def test_stored_markov_chains_open_and_go_on():
    stored = pickle.loads((ROOT / "tests/stored/format_2/markov.pickle").read_bytes())
    z = [[0.0, 0], [1, 2], [0, 3]]
    system = (None, stored["chain"], Measurement(np.eye(2), 1))
    right = run_filter(*system, z, times=range(3))
    np.testing.assert_allclose(stored["filter"].step(z[2], time=2).probabilities, right.probabilities[2], atol=1e-9)
    np.testing.assert_allclose(stored["result"].probabilities, right.probabilities[:2], atol=1e-9)
    assert stored["result"].last.values[0, 1] == 0
    assert stored["path"].names == ["dry", "wet"]
