"""Draws from a model, held to closed forms and to the filter's own densities."""

import doctest

import numpy as np
import pytest
from scipy import stats

import pointmass
from pointmass import (
    Binomial,
    Density,
    Dynamics,
    Grid,
    InputError,
    Measurement,
    Poisson,
    System,
    Volatility,
    forecast,
    simulate,
    simulation,
)
from pointmass._inputs.series import Series
from pointmass.density import BoxFormula
from pointmass.simulation.states import draw_next, draw_prior

PRIOR, SENSOR, COUNT = Density.gaussian(0.5, 0.04), Measurement(1, 1), 20_000


def moved(prior, dynamics, inputs=None, times=None):
    rng, steps = np.random.default_rng(0), simulation.planned(prior, dynamics, Series(np.zeros(2), inputs, times))
    return draw_next(steps[1], steps.space, draw_prior(prior, steps.space, COUNT, rng), rng)


@pytest.mark.parametrize(
    "dynamics",
    [
        Dynamics(lambda x, u, k: np.sin(3 * x) + u, stats.gumbel_r(scale=0.3)),
        Dynamics(0.5, 0.3, bounds=(0, 1)),
        Dynamics(1, lambda x, u, k: 0.1 + x**2),
        Dynamics(1, 0.02, periods=2.0),
        Dynamics.continuous(-0.7, 0.5),
        Dynamics.continuous(-0.7, 0.5, bounds=(0, None)),
        Dynamics.continuous(lambda x, u, t: -x, 0.5, bounds=(0, None)),
        Dynamics.continuous(lambda x, u, t: x - x**3 + t, lambda x, u, t: 0.2 + 0.2 * x**2),
    ],
)
def test_a_step_has_the_quantiles_of_the_forecast(dynamics):
    times, levels = [0, 0.8] if dynamics.unit else None, np.array([0.1, 0.5, 0.9])
    right = forecast(PRIOR, dynamics, 1, [0.4], times=times, levels=levels, tolerance=0.01).quantiles[0, :, 0]
    states = moved(PRIOR, dynamics, [0.4], times)
    if dynamics.periods:
        assert np.abs(states).max() <= 1
        states, right = states % 2, right % 2
    assert (states <= right).mean(axis=0) == pytest.approx(levels, abs=0.015)


def test_a_stiff_drift_stays_stable():
    states = moved(PRIOR, Dynamics.continuous(lambda x, u, t: -40 * x, 80), times=[0, 0.2])
    assert states.var() == pytest.approx(1, rel=0.04)


@pytest.mark.parametrize("noise", [[[1, 1], [1, 1]], stats.multivariate_t(shape=[[0.8, 0.8], [0.8, 0.81]], df=10)])
def test_joint_noise(noise):
    states = moved(Density.gaussian([0, 0], [[1, -0.5], [-0.5, 2]]), Dynamics(1, noise))
    assert np.cov(states.T) == pytest.approx(np.array([[2, 0.5], [0.5, 3]]), abs=0.1)


def test_priors_without_a_formula_and_boxes():
    grid = Grid(-5, 5, 11)
    coarse, box = Density(grid, stats.norm.pdf(grid.axes[0])), Density(Grid(0, 1, 3), [0, 1, 2])
    box._formula = BoxFormula(lambda x: x[:, 0])
    for prior, right in ((coarse, stats.norm), (box, stats.beta(2, 1))):
        assert stats.kstest(moved(prior, Dynamics(1, 0))[:, 0], right.cdf).pvalue > 0.001


@pytest.mark.parametrize(
    ("sensor", "mean", "variance"),
    [
        (Measurement(2, stats.uniform(0, 3)), 2.5, 0.75),
        (Measurement([1, 4], [1, 9]), [0.5, 2], [1, 9]),
        (Measurement(20, 0.01, periods=8), 2, 0.01),
        (Poisson(2, 1), np.e**2, np.e**2),
        (Binomial(10, 2, -1), 5, 2.5),
        (Volatility(2), 0, np.e),
    ],
)
def test_measurements(sensor, mean, variance):
    z = simulate(System(Density.gaussian(0.5, 1e-12), Dynamics(1, 0), sensor), 600, seed=0).measurements
    assert z.shape == (600, *np.shape(mean))
    assert (np.abs(z.mean(axis=0) - mean) < 0.15 * np.sqrt(variance)).all()
    assert z.var(axis=0) == pytest.approx(variance, rel=0.2)


def test_steps_inputs_and_lists_line_up_as_in_the_filter():
    dynamics = [Dynamics(lambda x, u, k, gain=gain: gain * x + u + k, 0) for gain in (2, 3)]
    system = System(Density.gaussian(1, 1e-20), dynamics, Measurement(lambda x, k: x + 100 * k, 1e-20))
    states, z = simulate(system, 3, [10, 20], seed=0)
    assert states[:, 0] == pytest.approx([1, 12, 57])
    assert z == pytest.approx([1, 112, 257])


def test_a_seed_repeats_and_times_give_the_steps():
    system = System(PRIOR, Dynamics.continuous(0, 1), SENSOR)
    first, again, other = (simulate(system, times=[0, 1, 1, 3], seed=seed).states for seed in (1, 1, 2))
    assert (first == again).all()
    assert first[1] == first[2] != other[2]


@pytest.mark.parametrize(
    ("system", "steps", "words"),
    [
        (PRIOR, 3, "must be a System"),
        ((PRIOR, Dynamics(1, 1), SENSOR), None, "steps must be"),
        ((PRIOR, Dynamics(1, 1), lambda z, x, k: -(x[:, 0] ** 2)), 3, "bare log_likelihood"),
        ((PRIOR, Dynamics.from_log_density(lambda y, x, u, k: y[:, 0]), SENSOR), 3, "log_density cannot"),
        ((PRIOR, Dynamics.continuous(0, 1), SENSOR), 3, "give times"),
        ((PRIOR, Dynamics(1, 1, bounds=(50, 60)), SENSOR), 3, "no mass within the bounds"),
        ((PRIOR, Dynamics(1, lambda x, u, k: -1 - x**2), SENSOR), 3, "negative variance"),
        ((PRIOR, Dynamics(1, 1), Poisson(offset=100)), 3, "too large"),
    ],
)
def test_what_cannot_be_drawn_is_named(system, steps, words):
    with pytest.raises(InputError, match=words):
        simulate(system, steps, seed=0)


def test_the_examples_run():
    found = doctest.testmod(simulation, extraglobs={"np": np, **vars(pointmass)})
    assert found.attempted
    assert not found.failed
