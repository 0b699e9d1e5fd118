"""In continuous time the bounds reflect the state, however the drift is written and however the gaps are cut."""

import numpy as np
import pytest
from scipy import linalg, stats
from scipy.linalg import expm

from pointmass import Density, Dynamics, Measurement, forecast, log_likelihood, predict, run_filter, smooth

pytestmark = pytest.mark.filterwarnings("error")


def by_finite_volumes(rate, push, walls, mean, variance, duration):
    """The nodes, the prior's masses and the transition of dx = (rate x + push) dt + dW, with no flux at the walls."""
    edges, width = np.linspace(*walls, 401, retstep=True)
    x = (edges[1:] + edges[:-1]) / 2
    drifts = (rate * edges[1:-1] + push) / (2 * width)
    jumps = np.diag(0.5 / width**2 + drifts, 1) + np.diag(0.5 / width**2 - drifts, -1)
    masses = stats.norm.pdf(x, mean, variance**0.5)
    return x, masses / masses.sum(), linalg.expm(duration * (jumps - np.diag(jumps.sum(axis=1))))


def moments(x, masses):
    mean = masses @ x / masses.sum()
    return mean, np.sqrt(masses @ (x - mean) ** 2 / masses.sum())


@pytest.mark.parametrize("rows", [2, 6])
@pytest.mark.parametrize(
    ("rate", "push", "bounds", "variance", "duration"),
    [(0, 0, (0, None), 1e-3, 1), (-1, 0, (0, None), 0.02, 1), (-0.5, 1, (0, 1), 0.005, 2), (0, 0, (0, 1), 0.005, 50)],
)
def test_a_matrix_drift_is_reflected(rate, push, bounds, variance, duration, rows):
    x, prior, move = by_finite_volumes(rate, push, (0, bounds[1] or 6), 0.6, variance, duration)
    mean, sd = moments(x, prior @ move)
    dynamics = Dynamics.continuous(rate, 1, bounds=bounds)
    times = np.linspace(0, duration, rows)
    found = forecast(Density.gaussian(0.6, variance), dynamics, inputs=[push] * rows, times=times)
    assert (found.means[-1, 0], found.sds[-1, 0]) == pytest.approx((mean, sd), abs=1.2e-3 * sd)


@pytest.mark.parametrize("drift", [0, lambda x, u, t: 0 * x * t], ids=["matrix", "function of the time"])
def test_every_verb_reflects(drift):
    x, prior, move = by_finite_volumes(0, 0, (0, 6), 0.6, 0.02, 1)
    seen = stats.norm.pdf(0.2, x, 0.5)
    system = Density.gaussian(0.6, 0.02), Dynamics.continuous(drift, 1, bounds=(0, None)), Measurement(1, 0.25)
    data = {"measurements": [np.nan, 0.2], "times": [0, 1]}
    smoothed = smooth(*system, **data, paths=2000, seed=0)
    means = [moments(x, prior * (move @ seen))[0], moments(x, prior @ move * seen)[0]]
    assert smoothed.means[:, 0] == pytest.approx(means, abs=2e-4)
    assert smoothed.paths.mean(axis=0)[:, 0] == pytest.approx(means, abs=0.03)
    assert log_likelihood(*system, **data) == pytest.approx(np.log(prior @ move @ seen), abs=1e-3)
    assert predict(*system[:2], times=(0, 1)).density.mean[0] == pytest.approx(prior @ move @ x, abs=2e-3)


def test_far_from_its_walls_a_matrix_drift_is_solved_exactly():
    prior = Density.gaussian([50, 0, 0], 1)
    found = forecast(prior, Dynamics.continuous(0, 1, bounds=[(0, None), None, None]), times=[0, 2])
    assert found.sds[0] == pytest.approx([3**0.5] * 3, rel=1e-3)


def test_a_named_rule_still_serves_a_matrix_drift_with_bounds():
    system = Density.gaussian(50, 1), Dynamics.continuous(0, 1, bounds=(0, None)), Measurement(1, 1)
    found = run_filter(*system, [np.nan] * 2, rule="midpoint", times=[0, 2])
    assert found.sds[1, 0] == pytest.approx(3**0.5, rel=1e-3)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("variance", "gaps"), [(1e-4, 10), (3e-5, 4)])
def test_lattices_that_cannot_be_kept_leave_work_for_the_step(variance, gaps):
    walk = Dynamics.continuous(0, 1, bounds=(0, None))
    z, times = np.full(gaps + 1, np.nan), np.linspace(0, 1, gaps + 1)
    found = run_filter(Density.gaussian(0.5, variance), walk, Measurement(1, 1), z, times=times)
    sd = np.sqrt(1 + variance)
    assert found.means[-1, 0] == pytest.approx(stats.foldnorm(0.5 / sd, scale=sd).mean(), abs=1e-3)


def test_a_drift_that_presses_on_a_wall_stays_on_a_kept_lattice():
    edges = np.linspace(0.5, 2, 601)
    width = edges[1] - edges[0]
    x = edges[1:] - width / 2
    spreading = 0.15 / width**2
    drifting = -edges[1:-1] / width
    rates = np.diag(spreading + drifting, 1) + np.diag(spreading - drifting, -1)
    masses = stats.norm.pdf(x, 1, 0.5) * stats.norm.pdf(0.6, x, 0.3) @ expm(0.5 * (rates - np.diag(rates.sum(axis=1))))
    masses *= stats.norm.pdf(0.2, x, 0.3)
    mean = np.average(x, weights=masses)
    sd = np.average((x - mean) ** 2, weights=masses) ** 0.5
    system = Density.gaussian(1, 0.25), Dynamics.continuous(-2, 0.3, bounds=(0.5, 2)), Measurement(1, 0.09)
    found = run_filter(*system, [0.6, 0.2], times=[0, 0.5], check=True)
    np.testing.assert_allclose([found.means[1, 0], found.sds[1, 0]], [mean, sd], atol=1e-3 * sd, rtol=0)
    assert found.work.searches < 10
