"""The contract between the controller, the methods and the judge."""

from unittest import mock

import numpy as np
import pytest
from answers import assert_meets, gaussian_steps, on_line
from scipy import stats

from pointmass import Density, Dynamics, GridWarning, Measurement, Regimes, fit, log_likelihood, run_filter, smooth
from pointmass._engine import methods, trial
from pointmass._engine.corrected import step as corrected
from pointmass._engine.keeper import Keeper
from pointmass._fitting import held_batches, replay
from references import surprises
from references.dense import kalman

pytestmark = pytest.mark.filterwarnings("error")

UNIT = Density.gaussian(0, 1)
LINE = np.linspace(-12, 24, 3001)


def wrong_at_times(floor):
    return lambda z, x, k: np.logaddexp(floor, -8 * (x[:, 0] - z) ** 2)


def with_idle_axes(ndim, turned):
    """A system whose first hidden axis is the 1-D one, and the row that reads that axis off the state."""
    turn = stats.special_ortho_group.rvs(ndim, random_state=1) if turned else np.eye(ndim)
    return Density.gaussian(np.zeros(ndim), 1), Dynamics(0.8, 0.5), turn[:, :1]


@pytest.mark.parametrize(("floor", "z"), [(-200, [15.0]), (-30, [7.0]), (-12, [5.0]), (-120, [np.nan, np.nan, 13.0])])
def test_every_method_finds_a_far_mode(way, floor, z):
    answer = on_line(LINE, stats.norm.pdf, gaussian_steps(lambda x: 0.8 * x, 0.5), wrong_at_times(floor), z)
    assert_meets(run_filter(UNIT, Dynamics(0.8, 0.5), wrong_at_times(floor), z), answer)


@pytest.mark.parametrize("turned", [False, True])
@pytest.mark.parametrize("ndim", [2, 3, 4])
@pytest.mark.parametrize(("floor", "z"), [(-200, [15.0]), (-30, [7.0]), (-12, [5.0]), (-60, [0.3, -9.0])])
def test_axes_that_play_no_part_do_not_hide_a_far_mode(floor, z, ndim, turned):
    prior, dynamics, reads = with_idle_axes(ndim, turned)
    sensor = wrong_at_times(floor)
    answer = on_line(LINE - 4, stats.norm.pdf, gaussian_steps(lambda x: 0.8 * x, 0.5), sensor, z)
    found = run_filter(prior, dynamics, lambda z, x, k: sensor(z, x @ reads, k), z, progress=False)
    np.testing.assert_allclose(found.means @ reads, answer.means, atol=2e-3 * answer.sds.min())
    np.testing.assert_allclose((reads.T @ found.covs @ reads)[:, 0], answer.sds**2, rtol=4e-3)


def test_every_method_finds_a_spike(way):
    def clutter(z, x, k):
        return np.logaddexp(stats.norm.logpdf(z, x[:, 0], 3), stats.norm.logpdf(z, x[:, 0], 0.02))

    z = [0.31, -0.57, 0.13]
    answer = on_line(np.linspace(-7, 7, 3001), stats.norm.pdf, gaussian_steps(lambda x: 0.8 * x, 0.5), clutter, z)
    assert_meets(run_filter(UNIT, Dynamics(0.8, 0.5), clutter, z, progress=False), answer)


@pytest.mark.parametrize("verb", [run_filter, smooth])
def test_heavy_tailed_readings_with_a_shift_in_three_dimensions(verb):
    z = np.array([2.0, 0.5, 0.3, -1.1, -1.6, 5.2, 4.7, 4.3])
    sensor = Measurement([[1, 0, 0]], stats.t(5, scale=0.1))
    prior = Density.gaussian(np.zeros(3), 1)
    found = verb(prior, Dynamics(0.75, 0.8), lambda z, x, k: sensor(z, x, k), z, tolerance=0.01, progress=False)
    kernel = gaussian_steps(lambda x: 0.75 * x, 0.8)
    answer = on_line(LINE - 6, stats.norm.pdf, kernel, Measurement(1, sensor.noise), z, smoothed=verb is smooth)
    assert np.abs((found.means[:, :1] - answer.means) / answer.sds).max() < 0.01
    assert np.abs(found.sds[:, :1] / answer.sds - 1).max() < 0.01


@pytest.mark.parametrize("index", [2, 7, 9, 12, 13, 15, 19, 27, 30, 43])
def test_random_surprises(index):
    scored = surprises.score(0, index)
    assert scored.judged
    assert scored.error < surprises.TOLERANCE
    assert not scored.warned


@pytest.mark.parametrize("nodes", [8, 16, 32, 50, 64, 200])
def test_a_thin_ridge_is_found_whatever_nodes_the_prior_has(nodes):
    noise = stats.t(4, scale=0.03)
    z = [1.01, 0.97, 1.02]

    def sensor(z, x, k):
        return noise.logpdf(z - x.sum(axis=1))

    found = run_filter(Density.gaussian([0, 0], 10, nodes), Dynamics(1, 1e-4), sensor, z, progress=False)
    total = run_filter(Density.gaussian(0, 20), Dynamics(1, 2e-4), Measurement(1, noise), z, tolerance=1e-5)
    assert np.abs((found.means.sum(axis=1) - total.means[:, 0]) / total.sds[:, 0]).max() < 0.01
    assert found.log_likelihood == pytest.approx(total.log_likelihood, abs=3e-3)
    assert found.work.nodes.max() < 50_000


def broken(*_, **__):
    raise AttributeError("a fault of ours")


def build(variance):
    return UNIT, Dynamics(0.8, variance), Measurement(1, 1)


def one_by_one(z):
    """A fit of a series that no batch takes."""
    with mock.patch("pointmass._engine.batches.batching.MOST_DIMENSIONS", 0):
        return fit(build, z, {"variance": 1})


@pytest.mark.parametrize(
    ("module", "name", "run"),
    [
        (trial, "levels_of", lambda z: run_filter(*build(1), z)),
        (
            corrected,
            "predict",
            lambda z: run_filter(Density.gaussian([0] * 3, 1), Dynamics(1, 1), Measurement(1, 1), z),
        ),
        (trial, "levels_of", lambda z: log_likelihood(*build(1), dict.fromkeys("abcde", z))),
        (held_batches, "still_resolved", lambda z: fit(build, z, {"variance": 1})),
        (replay, "pass_inputs", one_by_one),
    ],
)
def test_a_fault_of_ours_is_not_taken_for_an_unsuited_step(module, name, run, monkeypatch):
    monkeypatch.setattr(module, name, broken)
    with pytest.raises(AttributeError, match="a fault of ours"):
        run(np.sin(np.arange(90)).reshape(30, 3) if module is corrected else np.sin(np.arange(30)))


@pytest.mark.parametrize("kind", [KeyError, AttributeError, ZeroDivisionError])
def test_the_users_function_may_raise_anything_in_far_tails_but_not_near_the_mass(way, kind):
    def within(limit):
        def h(x, k):
            if np.abs(x).max() > limit:
                raise kind("off the map")
            return x

        return Measurement(h, 1)

    z = [0.5, -0.2, 1.0]
    assert_meets(run_filter(UNIT, Dynamics(0.5, 1), within(9), z), kalman(0, 1, 0.5, 1, 1, 1, z))
    with pytest.raises(kind, match="off the map"):
        run_filter(UNIT, Dynamics(0.5, 1), within(1), z)


def test_each_way_is_taken_by_its_method(way):
    work = run_filter(UNIT, Dynamics(0.8, 0.5), Measurement(1, 1), np.sin(np.arange(20))).work
    assert work.kept[1:].all() == work.kept.any() == way.startswith("kept")
    assert (work.nodes.max() < 10) == way.startswith("corrected")


def test_the_first_method_that_does_not_decline_takes_the_step(monkeypatch):
    asked = []
    offer = Keeper.offer

    def watched(self, request):
        answer = offer(self, request)
        asked.append((request.first, getattr(answer, "reason", None)))
        return answer

    monkeypatch.setattr(methods.Keeper, "offer", watched)
    run_filter(UNIT, Dynamics(0.8, 0.5), Measurement(1, 1), np.zeros(9))
    assert asked == [(0, "there is no density yet to lay a lattice out for"), (1, None)]


def test_one_regime_is_the_case_of_no_regimes():
    z = np.sin(np.arange(30))
    plain = smooth(UNIT, Dynamics(0.8, 0.5), Measurement(1, 1), z, paths=3, seed=0)
    single = smooth(UNIT, Regimes([Dynamics(0.8, 0.5)], [[1.0]]), Measurement(1, 1), z, paths=3, seed=0)
    np.testing.assert_allclose(single.means, plain.means, atol=1e-12)
    np.testing.assert_allclose(single.paths, plain.paths, atol=1e-9)
    assert single.regimes.tolist() == [[1.0]] * 30
    assert not single.path_regimes.any()


def test_an_outlier_is_reported_by_every_method(way):
    with pytest.warns(GridWarning, match="step 2.*mark it as missing"):
        found = run_filter(UNIT, Dynamics(0.8, 0.5), Measurement(1, 0.5), [0.1, 0.2, 1e4], progress=False)
    assert found.errors[2] >= 1
