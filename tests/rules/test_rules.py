import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

from pointmass import Density, Dynamics, Grid, predict
from pointmass.rules import RULES
from pointmass.rules.cell import CellIntegrated
from pointmass.rules.richardson import Richardson


def bimodal(x):
    return 0.6 * stats.norm(-1.5, 0.8).pdf(x) + 0.4 * stats.norm(1.7, 1.0).pdf(x)


@pytest.mark.parametrize("order", [2, 4])
@pytest.mark.parametrize("shape", [(30,), (9, 8)])
def test_richardson_is_its_formula(order, shape):
    ndim = len(shape)
    prior = Density(Grid(-3, 4, shape), np.random.default_rng(0).random(shape))
    target = Grid(-5, 5, [6] * ndim)
    kernel = stats.norm(0, 2**0.5).pdf(target.points[:, None] - prior.grid.points).prod(axis=2)
    terms = (kernel * prior.values.ravel() * prior.grid.cell_volume).reshape(-1, *shape)
    fine = terms.reshape(target.size, -1).sum(axis=1)
    coarse = 2**ndim * terms[(slice(None), *[slice(None, None, 2)] * ndim)].reshape(target.size, -1).sum(axis=1)
    values = predict(prior, Dynamics(1, 2), Richardson(order), target).values
    np.testing.assert_allclose(values.ravel(), fine + (fine - coarse) / (2**order - 1), rtol=1e-10)


@pytest.mark.parametrize("ndim", [1, 2])
@pytest.mark.parametrize(("rule", "order", "first"), [("trapezoid", 2, 11), ("simpson", 4, 11), ("simpson", 4, 12)])
def test_order_on_a_density_cut_at_the_end_nodes(rule, order, first, ndim):
    target = Grid(-1, 2, [3] * ndim)
    line = [integrate.quad(lambda x, y=y: np.exp(x) * stats.norm.pdf(y - x), 0, 2)[0] for y in target.axes[0]]
    exact = np.outer(line, line) if ndim == 2 else np.array(line)

    def error(nodes):
        grid = Grid(0, 2, [nodes] * ndim)
        raw = np.exp(grid.points.sum(axis=1))
        values = predict(Density(grid, raw), Dynamics(1, 1), rule, target).values * raw.sum() * grid.cell_volume
        return np.abs(values - exact).max()

    assert np.log(error(first) / error(first + 40)) / np.log((first + 39) / (first - 1)) == pytest.approx(
        order, abs=0.4
    )


@pytest.mark.parametrize("ndim", [1, 2])
@pytest.mark.parametrize(
    ("rule", "order"),
    [
        ("cell", 2),
        ("subcell_linear", 2),
        ("subcell_log", 3.5),
        ("switch", 3.5),
        ("midpoint", 6),
        ("spectral", 6),
        ("auto", 4),
    ],
)
def test_convergence_on_a_smooth_density(rule, order, ndim):
    target = Grid(-4, 4, [7] * ndim)
    line = [
        integrate.quad(lambda x, y=y: bimodal(x) * stats.norm(0.9 * x, 0.5).pdf(y), -9, 9)[0] for y in target.axes[0]
    ]
    exact = np.outer(line, line) if ndim == 2 else np.array(line)

    def error(nodes):
        grid = Grid(-8, 9, [nodes] * ndim)
        return np.abs(
            predict(Density(grid, bimodal(grid.points).prod(axis=1)), Dynamics(0.9, 0.25), rule, target).values - exact
        ).max()

    assert np.log2(error(26) / error(101)) / 2 > order - 0.3


def test_cell_rule_integrates_the_kernel_over_each_cell():
    prior, target = Density.gaussian(0, 1, 15), Grid(-4, 4, 21)
    half, offsets = prior.grid.steps[0] / 2, target.points - prior.grid.axes[0]
    expected = (stats.norm(0, 0.1).cdf(offsets + half) - stats.norm(0, 0.1).cdf(offsets - half)) @ prior.values
    np.testing.assert_allclose(predict(prior, Dynamics(1, 0.01), "cell", target).values, expected, atol=1e-3)
    np.testing.assert_allclose(
        predict(prior, Dynamics(1, 0.01), CellIntegrated(1000), target).values, expected, atol=1e-6
    )


def test_log_rule_is_exact_for_a_gaussian_that_the_grid_barely_sees():
    grid = Grid(-5, 5, 11)
    out = predict(
        Density(grid, stats.norm(0.3, 0.3).pdf(grid.axes[0])),
        Dynamics(1, 0.01),
        "subcell_log",
        Grid(-1, 2, 31),
    )
    np.testing.assert_allclose(out.values, stats.norm(0.3, 0.1**0.5).pdf(out.grid.axes[0]), atol=1e-6)


def test_steep_nonlinear_step_with_input_and_time_matches_quad():
    def f(x, u, k):
        return x / 2 + 25 * x / (1 + x**2) + u * np.cos(1.2 * k)

    grid = Grid(-8, 9, 90)
    prior, noise = Density(grid, bimodal(grid.axes[0])), stats.logistic(0, 0.6)
    target = Grid(-18, 8, 9)
    exact = [
        integrate.quad(lambda x, y=y: bimodal(x) * noise.pdf(y - f(x, 8, 3)), -9, 9, points=[-1, 0, 1], limit=200)[0]
        for y in target.axes[0]
    ]
    for rule in ("subcell_log", "auto"):
        np.testing.assert_allclose(predict(prior, Dynamics(f, noise), rule, target, u=8, k=3).values, exact, atol=2e-5)


@pytest.mark.parametrize("rule", [*RULES.names(), "auto"])
def test_every_rule_works_in_three_dimensions(rule):
    matrix, prior = np.eye(3) + 0.1, Density.gaussian([0, 1, 2], [1, 2, 1], (17, 18, 19), span=5)
    out = predict(prior, Dynamics(matrix, 1.0), rule, Grid([-5, -6, -3], [6, 8, 8], 14))
    np.testing.assert_allclose(out.density.mean, matrix @ [0, 1, 2], atol=0.02)
    np.testing.assert_allclose(out.density.cov, matrix @ np.diag([1, 2, 1]) @ matrix.T + np.eye(3), atol=0.2)
    assert (out.error is None) == (rule != "auto")


@given(st.floats(-2, 2), st.floats(0.05, 4), st.floats(-50, 50))
def test_repeated_prediction_follows_the_closed_form(slope, variance, u):
    density, mean, spread = Density.gaussian(1, 2, 64, span=7), 1.0, 2.0
    for _ in range(4):
        density = predict(density, Dynamics(slope, variance), u=u).density
        mean, spread = slope * mean + u, slope**2 * spread + variance
    assert (density.mean[0], density.cov[0, 0]) == pytest.approx((mean, spread), rel=1e-5, abs=1e-5)


def test_placed_grid_keeps_a_small_far_mode_and_lost_mass_is_reported():
    grid = Grid(-10, 110, 300)
    prior = Density(grid, stats.norm(0, 1).pdf(grid.axes[0]) + 1e-4 * stats.norm(100, 1).pdf(grid.axes[0]))
    out = predict(prior, Dynamics(1, 1))
    assert out.grid.upper[0] > 105
    assert out.lost_mass < 1e-9
    cut = predict(Density.gaussian(0, 1, 60), Dynamics(1, 3), grid=Grid(-1.95, 1.95, 40))
    assert cut.lost_mass == pytest.approx(2 * stats.norm.cdf(-1), abs=1e-6)
