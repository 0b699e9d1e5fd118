"""Angles, bounds, noise that depends on the state, any density, and continuous time."""

import numpy as np
import pandas as pd
import pytest
from answers import assert_meets, on_line
from scipy import stats

from pointmass import Density, Dynamics, Filter, Grid, InputError, Measurement, forecast, predict, run_filter, smooth
from references.dense import dense, dense_masses, kalman

pytestmark = pytest.mark.filterwarnings("error")
TURN = 2 * np.pi


def apart(first, second):
    return np.abs((first - second + np.pi) % TURN - np.pi)


def growth_density(to, x, duration=1.0):
    return stats.lognorm.logpdf(to, 0.3 * duration**0.5, scale=x * np.exp((0.1 - 0.045) * duration))


def rate_density(to, x, duration=1.0):
    """Cox–Ingersoll–Ross: dx = 0.8 (1 − x) dt + 0.5 √x dW."""
    scale = 0.25 * (1 - np.exp(-0.8 * duration)) / 3.2
    return stats.ncx2.logpdf(to, 12.8, x * np.exp(-0.8 * duration) / scale, scale=scale)


PROCESSES = {
    "growth": (growth_density, lambda x, u, t: 0.1 * x, lambda x, u, t: 0.09 * x**2),
    "rate": (rate_density, lambda x, u, t: 0.8 * (1 - x), lambda x, u, t: 0.25 * x),
}


@pytest.mark.parametrize("bounds", [None, (0, None)])
@pytest.mark.parametrize("way", ["density", "continuous"])
@pytest.mark.parametrize("name", PROCESSES)
def test_processes_with_a_known_transition(name, way, bounds):
    density, drift, diffusion = PROCESSES[name]
    dynamics = Dynamics.continuous(drift, diffusion, bounds=bounds)
    if way == "density":
        dynamics = Dynamics.from_log_density(lambda to, x, u, k: density(to[:, 0], x[:, 0]), bounds=bounds)
    sensor, z, x = Measurement(1, 0.09), [np.nan, 1.9, np.nan], np.arange(0.5, 1000) * 0.016
    answer = on_line(x, stats.norm(1.5, 0.1).pdf, lambda to, x: np.exp(density(to, x)), sensor, z)
    assert_meets(run_filter(Density.gaussian(1.5, 0.01), dynamics, sensor, z, times=[0, 1, 2]), answer)


def test_noise_that_depends_on_the_state():
    def variance(x, u=None, k=0):
        return 0.05 + 0.3 * x**2 / (1 + 0.1 * x**2)

    sensor, z, x = Measurement(1, 0.5), [0.1, 2.0, np.nan, -1.0], np.linspace(-14, 14, 1400)
    model = (x, stats.norm.pdf, lambda to, x: stats.norm.pdf(to, 0.8 * x, variance(x) ** 0.5), sensor, z)
    system = (Density.gaussian(0, 1), Dynamics(0.8, variance), sensor)
    assert_meets(run_filter(*system, z), on_line(*model))
    assert_meets(smooth(*system, z), on_line(*model, smoothed=True))


def test_covariances_that_depend_on_the_state_in_two_dimensions():
    def noise(x, u, k):
        return (0.2 + 0.1 * x[:, :1, None] ** 2) * np.array([[1, 0.5], [0.5, 1]])

    out = predict(Density.gaussian([1, 0], [0.5, 1]), Dynamics(1, noise))
    np.testing.assert_allclose(out.density.cov, np.diag([0.5, 1]) + 0.35 * np.array([[1, 0.5], [0.5, 1]]), atol=5e-4)


def test_named_rules_serve_or_say_that_they_cannot():
    prior, dynamics = Density.gaussian(1, 1, 80, span=8), Dynamics(1, lambda x, u, k: 0.5 + 0.2 * x**2)
    assert predict(prior, dynamics, "midpoint").density.cov[0, 0] == pytest.approx(1.9, rel=1e-3)
    with pytest.raises(InputError, match="'spectral' cannot serve"):
        predict(prior, dynamics, "spectral")


@pytest.mark.parametrize("constant", [0.0, -1.0])
def test_a_density_that_does_not_integrate_to_one_is_reported(constant):
    dynamics = Dynamics.from_log_density(lambda to, x, u, k: constant - 0.5 * (to - x)[:, 0] ** 2)
    with pytest.raises(InputError, match=f"integrate to 1.*{np.exp(constant) * TURN**0.5:.3f}"[:-1]):
        predict(Density.gaussian(0, 1), dynamics)


def test_a_density_with_two_modes_in_two_dimensions():
    def log_density(to, x, u, k):
        parts = [stats.norm.logpdf(to - 0.5 * x - shift, 0, 0.4).sum(axis=1) for shift in ([2, 0], [-2, 1])]
        return np.logaddexp(*parts) - np.log(2)

    ahead = forecast(Density.gaussian([0, 0], 1, 16), Dynamics.from_log_density(log_density), 1)
    np.testing.assert_allclose(ahead.covs[0], [[4.41, -1], [-1, 0.66]], atol=1e-3)


@pytest.mark.parametrize("drift", [-0.7, lambda x, u, t: -0.7 * x])
def test_ornstein_uhlenbeck_at_random_times(drift):
    rng = np.random.default_rng(0)
    gaps = rng.exponential(size=9) * [1, 1, 0, 1, 1, 5, 1, 1e-4, 1]
    times, z, decays = np.r_[0, gaps.cumsum()], rng.normal(size=10), np.exp(-0.7 * gaps)[:, None, None]
    system, model = (
        (Density.gaussian(1, 2), Dynamics.continuous(drift, 0.5), Measurement(1, 0.3)),
        (decays, (1 - decays**2) / 2.8),
    )
    assert_meets(run_filter(*system, z, times=times), kalman(1, 2, *model, 1, 0.3, z))
    assert_meets(smooth(*system, z, times=times), kalman(1, 2, *model, 1, 0.3, z, smoothed=True))


@pytest.mark.parametrize(("drift", "steps"), [([[0, 1], [0, 0]], 12), (lambda x, u, t: x[:, ::-1] * [1, 0], 3)])
def test_constant_velocity_at_random_times(drift, steps):
    gaps = np.random.default_rng(1).exponential(size=steps)
    times = np.r_[0, gaps.cumsum()]
    moves = np.array([[[1, gap], [0, 1]] for gap in gaps])
    noises = 0.3 * np.array([[[gap**3 / 3, gap**2 / 2], [gap**2 / 2, gap]] for gap in gaps])
    found = run_filter(
        Density.gaussian([0, 1], 1),
        Dynamics.continuous(drift, [0, 0.3]),
        Measurement([[1, 0]], 0.5),
        times,
        times=times,
    )
    assert_meets(found, kalman([0, 1], np.eye(2), moves, noises, [[1, 0]], 0.5, times))


def test_a_nonlinear_drift_reaches_its_stationary_density():
    x = np.linspace(-4, 4, 2001)
    ahead = forecast(Density.gaussian(0, 0.5), Dynamics.continuous(lambda x, u, t: x - x**3, 1), times=[0, 5])
    assert ahead.covs[0, 0, 0] == pytest.approx(np.average(x**2, weights=np.exp(x**2 - x**4 / 2)), rel=1e-3)


def test_dates_in_a_stated_unit_and_a_forecast_from_them():
    dates = pd.DatetimeIndex(["2024-03-30", "2024-03-31", "2024-04-03"], tz="Europe/Prague")
    system, z = (Density.gaussian(0, 1), Dynamics.continuous(0, 0.1, unit="h"), Measurement(1, 1)), [1.0, 2, 3]
    found, online = run_filter(*system, z, times=dates), Filter(*system)
    assert_meets(found, kalman(0, 1, 1, 0.1 * np.array([24, 71])[:, None, None], 1, 1, z))
    assert found.to_frame().index.equals(dates)
    assert [online.step(seen, time=date).mean[0] for seen, date in zip(z, dates, strict=True)] == pytest.approx(
        found.means[:, 0]
    )
    ahead = forecast(found.last, system[1], times=dates[-1:] + pd.Timedelta(hours=10))
    assert ahead.covs[0] == pytest.approx(found.covs[-1] + 1, rel=1e-4)


@pytest.mark.parametrize(
    ("times", "cause"), [([0, 2, 1], "backwards in row 2"), ([0, np.nan, 1], "row 1"), (None, "times=")]
)
def test_bad_times(times, cause):
    with pytest.raises(InputError, match=cause):
        run_filter(Density.gaussian(0, 1), Dynamics.continuous(0, 1), Measurement(1, 1), [0, 0, 0], times=times)


def test_a_heading_that_turns_ten_times():
    turned = 0.7 * np.arange(90) + np.random.default_rng(0).normal(0, 0.1, 90)
    system = (Density.gaussian(0, 0.04), Dynamics(1, 0.003, periods=TURN), Measurement(1, 0.01, periods=TURN))
    found = run_filter(*system, (turned + np.pi) % TURN - np.pi, np.full(90, 0.7))
    answer = kalman(0, 0.04, 1, 0.003, 1, 0.01, turned - 0.7 * np.arange(90))
    assert apart(found.means[:, 0], answer.means[:, 0] + 0.7 * np.arange(90)).max() < 5e-5
    assert np.abs(found.means).max() <= np.pi
    np.testing.assert_allclose(found.sds, answer.sds, rtol=1e-3)
    np.testing.assert_allclose(found.quantiles[:, 2], found.means + 1.96 * found.sds, atol=5e-4)
    assert found.log_likelihood == pytest.approx(answer.log_likelihood, abs=1e-3)


@pytest.mark.parametrize("verb", [run_filter, smooth])
@pytest.mark.parametrize("grid", [Grid(-np.pi, np.pi, 41), Grid(0, TURN - TURN / 16, 16)])
@pytest.mark.parametrize(
    ("f", "noise"),
    [
        (lambda x, u, k: x + 0.4 + 0.2 * np.sin(x), stats.norm(0, 0.15)),
        (1, stats.vonmises(30, 0.4)),
        (2, stats.norm(0, 0.8)),
    ],
)
def test_a_uniform_prior_on_the_circle_with_two_modes(f, noise, grid, verb):
    sensor, z, x = (
        Measurement(lambda x, k: np.cos(x), 0.02),
        np.cos(2 + 0.4 * np.arange(7)),
        np.arange(600) * TURN / 600,
    )
    offsets = (x[:, None] - (f(x, None, 0) if callable(f) else f * x) + np.pi) % TURN - np.pi
    turns = [0] if noise.dist.name == "vonmises" else [-TURN, 0, TURN]
    kernel = sum(noise.pdf(offsets + turn) for turn in turns) * TURN / 600
    masses, total = dense_masses(x[:, None], np.full(600, 1 / 600), lambda k: [kernel], sensor, z, verb is smooth)
    resultants = np.array(masses) @ np.exp(1j * x)
    found, sds = (
        verb(Density(grid, np.ones(grid.shape)), Dynamics(f, noise, periods=TURN), sensor, z),
        np.sqrt(-2 * np.log(np.abs(resultants))),
    )
    assert (apart(found.means[:, 0], np.angle(resultants)) / sds).max() < 1e-3
    np.testing.assert_allclose(found.sds[:, 0], sds, rtol=1e-3)
    assert found.log_likelihood == pytest.approx(total, abs=2e-3)


def test_a_bearing_across_the_cut():
    sensor = Measurement(lambda x, k: np.arctan2(x[:, 1], x[:, 0]), 0.01, periods=TURN)
    found = run_filter(Density.gaussian([-10, 0], 1), Dynamics(1, 1), sensor, [np.pi - 0.02])
    assert found.means[0, 1] == pytest.approx(0.100, abs=1e-3)


def test_an_angle_and_its_rate():
    model = (
        [3, 0.5],
        np.diag([0.01, 0.04]),
        [[1, 1], [0, 1]],
        0.01 * np.array([[1 / 3, 0.5], [0.5, 1]]),
        [[1, 0]],
        0.01,
    )
    z = 3 + 0.6 * np.arange(15)
    system = (Density.gaussian(*model[:2]), Dynamics(*model[2:4], periods=[TURN, None]), Measurement(*model[4:], TURN))
    for verb in (run_filter, smooth):
        found, answer = verb(*system, z % TURN), kalman(*model, z, verb is smooth)
        assert (apart(found.means, answer.means) / answer.sds).max() < 1e-3
        np.testing.assert_allclose(found.sds, answer.sds, rtol=1e-3)


@pytest.mark.parametrize("verb", [run_filter, smooth])
@pytest.mark.parametrize("way", ["additive", "narrow", "Student", "function", "density"])
def test_a_random_walk_held_between_bounds(way, verb):
    noise = {"narrow": stats.norm(0, 0.01), "Student": stats.t(3, scale=0.1)}.get(way, stats.norm(0, 0.15))
    dynamics = Dynamics(1, (lambda x, u, k: 0 * x + 0.0225) if way == "function" else noise, bounds=(0, 1))
    if way == "density":
        dynamics = Dynamics.from_log_density(lambda to, x, u, k: noise.logpdf(to - x)[:, 0], bounds=(0, 1))
    sensor, z, x = Measurement(1, 0.04), [0.1, -0.3, np.nan, -0.1, 0.9, 1.4], (np.arange(2000) + 0.5) / 2000
    kernel, prior = noise.pdf(x[:, None] - x), stats.norm.pdf(x, 0.2, 0.5)
    answer = dense(x[:, None], prior / prior.sum(), lambda k: [kernel / kernel.sum(axis=0)], sensor, z, verb is smooth)
    found = verb(Density.gaussian(0.2, 0.25), dynamics, sensor, z, levels=[0, 1])
    assert_meets(found, answer)
    assert (
        0 <= min(found.quantiles.min(), found.last.grid.lower[0]) <= max(found.quantiles.max(), found.modes.max()) <= 1
    )


@pytest.mark.parametrize("bounds", [[(0, None), None], (0, 2)])
def test_bounds_in_two_dimensions_with_correlated_noise(bounds):
    cov, rng = 0.2 * np.array([[1, 0.6], [0.6, 1]]), np.random.default_rng(0)
    dynamics = Dynamics(0.9, cov, bounds=bounds)
    inside = dynamics.space(2).contains
    states = rng.normal(0.5, 0.4, (500_000, 2))
    states, moved = states[inside(states)], np.full((inside(states).sum(), 2), -1.0)
    while (out := ~inside(moved)).any():
        moved[out] = 0.9 * states[out] + rng.multivariate_normal([0, 0], cov, out.sum())
    density = predict(Density.gaussian([0.5, 0.5], 0.16), dynamics).density
    np.testing.assert_allclose(density.mean, moved.mean(axis=0), atol=3e-3)
    np.testing.assert_allclose(density.cov, np.cov(moved.T), atol=2e-3)
    assert inside(density.grid.points).all()


@pytest.mark.parametrize("mixing", [0.0, 0.3])
@pytest.mark.parametrize("correlation", [0.0, 0.5])
def test_an_own_density_in_2d_whether_or_not_it_is_a_product(mixing, correlation):
    move, noise = np.array([[0.8, mixing], [0, 0.7]]), np.array([[1, correlation], [correlation, 1]])
    steps = stats.multivariate_normal([0, 0], noise)
    dynamics, z = Dynamics.from_log_density(lambda y, x, u, k: steps.logpdf(y - x @ move.T)), np.ones((4, 2))
    found = run_filter(Density.gaussian([0, 0], 1), dynamics, Measurement(1, 2), z, tolerance=0.01)
    assert kalman([0, 0], np.eye(2), move, noise, np.eye(2), 2 * np.eye(2), z).errors(found).max() < 0.01
