"""Every way to the kernel sum against the plain formula, and the spectral rule against closed forms."""

import tracemalloc

import numpy as np
import pytest
from scipy import stats

import pointmass._numerics.transport as transport_module
from pointmass import Density, Dynamics, Grid, predict
from pointmass._numerics.transport.gaussian import FULL_REACH, REACH, scatter
from pointmass._numerics.transport.products import gaussian_product, sampled_product
from pointmass._numerics.transport.separable import separable_sum
from pointmass._numerics.transport.spectral import SpectralPlan


def plain_sum(prior, images, pdf, target):
    offsets = target.points[:, None] - images
    kernel = np.reshape(pdf(offsets.reshape(-1, target.ndim)), offsets.shape[:2])
    return (kernel @ prior.values.ravel() * prior.grid.cell_volume).reshape(target.shape)


def random_step(seed, shape, noise_scale=1.0):
    rng, ndim = np.random.default_rng(seed), len(shape)
    prior = Density(Grid(-rng.uniform(1, 3, ndim), rng.uniform(1, 4, ndim), shape), rng.random(shape))
    root = rng.normal(size=(ndim, ndim))
    noise = stats.multivariate_normal(rng.normal(size=ndim), noise_scale * (root @ root.T + np.eye(ndim)))
    target = Grid(-rng.uniform(2, 9, ndim), rng.uniform(2, 9, ndim), [count + 1 for count in shape[::-1]])
    return prior, rng.normal(size=(ndim, ndim)), noise, rng.normal(size=ndim), target


@pytest.mark.parametrize("shape", [(31,), (700,), (12, 9), (6, 5, 7), (4, 5, 3, 4)])
@pytest.mark.parametrize("seed", range(3))
def test_every_gaussian_path_gives_the_formula(shape, seed):
    prior, matrix, noise, u, target = random_step(seed, shape, noise_scale=3.0)
    expected = plain_sum(prior, prior.grid.points @ matrix.T + u, noise.pdf, target)
    step = Dynamics(matrix, noise).at(len(shape), u)
    arguments = (prior.grid, prior.values, target)
    for values in (
        predict(prior, Dynamics(matrix, noise), "midpoint", target, u).values,
        scatter(step, step.noise, *arguments, FULL_REACH),
        scatter(step, step.noise, *arguments, REACH),
        SpectralPlan(step, *arguments, band_limited=False).run(),
    ):
        np.testing.assert_allclose(values, expected, rtol=0, atol=1e-11 * expected.max())


@pytest.mark.parametrize("variance", [1e-4, 1e-2, 1.0, 1e4])
def test_small_grids_keep_relative_accuracy_in_the_tails(variance):
    prior, target = Density.gaussian(0, 1, 40), Grid(-20, 21, 57)
    expected = plain_sum(prior, -0.7 * prior.grid.points, stats.norm(0, variance**0.5).pdf, target)
    for f in (-0.7, lambda x, u, k: -0.7 * x):
        values = predict(prior, Dynamics(f, variance), "midpoint", target).values
        np.testing.assert_allclose(values, expected, rtol=1e-9, atol=1e-250)


def test_separable_path_gives_the_formula():
    prior, _, _, u, target = random_step(0, (12, 9, 5))
    step = Dynamics(np.diag([0.9, -1.2, 0.0]), [0.5, 2.0, 1.0]).at(3, u)
    expected = plain_sum(
        prior, step.images(prior.grid), stats.multivariate_normal(cov=np.diag([0.5, 2, 1])).pdf, target
    )
    np.testing.assert_allclose(separable_sum(step, prior.grid, prior.values, target), expected, rtol=1e-10)


def test_wide_kernel_in_two_halves_gives_the_formula(monkeypatch):
    calls, original = [], transport_module._in_two_halves
    monkeypatch.setattr(transport_module, "_in_two_halves", lambda *a: calls.append(1) or original(*a))
    prior, target = Density.gaussian([0, 1], [[1, 0.3], [0.3, 2]], 60), Grid([-6, -7], [7, 6], (70, 71))
    noise = stats.multivariate_normal([0.5, -1], [[2, 0.5], [0.5, 3]])
    values = predict(prior, Dynamics(lambda x, u, k: x + np.sin(x[:, ::-1]), noise), "midpoint", target).values
    points = prior.grid.points
    expected = plain_sum(prior, points + np.sin(points[:, ::-1]), noise.pdf, target)
    assert calls
    np.testing.assert_allclose(values, expected, rtol=0, atol=1e-11 * expected.max())


@pytest.mark.parametrize("noise", [stats.t(3), stats.laplace(0.2, 0.05), stats.uniform(-0.37, 1), stats.gamma(3)])
@pytest.mark.parametrize("shape", [(40,), (11, 14)])
@pytest.mark.parametrize("f", [0.8, lambda x, u, k: 0.8 * x])
def test_scipy_noise_gives_the_formula(noise, shape, f):
    prior, *_, target = random_step(1, shape)
    expected = plain_sum(prior, 0.8 * prior.grid.points, lambda w: noise.pdf(w).prod(axis=1), target)
    values = predict(prior, Dynamics(f, noise), "midpoint", target).values
    np.testing.assert_allclose(values, expected, rtol=0, atol=1e-12 * expected.max())


def test_multivariate_scipy_noise_gives_the_formula():
    prior, matrix, _, _, target = random_step(2, (10, 11))
    noise = stats.multivariate_t([0, 1], [[1, 0.5], [0.5, 2]], df=4)
    expected = plain_sum(prior, prior.grid.points @ matrix.T, noise.pdf, target)
    np.testing.assert_allclose(predict(prior, Dynamics(matrix, noise), "midpoint", target).values, expected)


@pytest.mark.parametrize("rule", ["spectral", "auto"])
@pytest.mark.parametrize("nodes", [64, 65])
@pytest.mark.parametrize("matrix", [np.eye(2), [[1, 1], [0, 1]], [[0, -1], [1, 0]], [[0.7, 0.7], [-0.7, 0.7]]])
@pytest.mark.parametrize("cov", [[[1, 0.9], [0.9, 1]], 1e-9 * np.eye(2), np.ones((2, 2)), np.zeros((2, 2))])
def test_linear_gaussian_step_for_any_noise(rule, nodes, matrix, cov):
    mean, spread, matrix = np.array([1.0, -2.0]), np.array([[2, 0.5], [0.5, 1]]), np.array(matrix)
    out = predict(Density.gaussian(mean, spread, nodes, span=7), Dynamics(matrix, cov), rule, u=[3, 4])
    exact = stats.multivariate_normal(matrix @ mean + [3, 4], matrix @ spread @ matrix.T + cov)
    assert np.abs(out.values.ravel() - exact.pdf(out.grid.points)).sum() * out.grid.cell_volume < 1e-6


@pytest.mark.parametrize("rule", ["spectral", "auto"])
def test_four_dimensions_and_singular_dynamics(rule):
    matrix = np.array([[1, 0.9, 0, -0.3], [0, 0.8, 0, -0.5], [0, 0.3, 1, 0.9], [0, 0, 0, 0]])
    spread, cov = np.diag([9.0, 1, 16, 1]), 0.3 * np.eye(4) + 0.1
    out = predict(Density.gaussian(np.zeros(4), spread, (25, 24, 25, 26)), Dynamics(matrix, cov), rule)
    exact = stats.multivariate_normal(cov=matrix @ spread @ matrix.T + cov).pdf(out.grid.points)
    assert np.abs(out.values.ravel() - exact).sum() * out.grid.cell_volume < 1e-4


def test_spectral_rule_does_not_wrap_round_on_any_target():
    prior = Density.gaussian(0, 1, 81, span=8)
    for target in (Grid(-300, 200, 2001), Grid(1, 2, 11), Grid(50, 60, 11)):
        values = predict(prior, Dynamics(1, 0.5), "spectral", target).values
        np.testing.assert_allclose(values, stats.norm(0, 1.5**0.5).pdf(target.axes[0]), atol=1e-9)


def test_spectral_rule_with_other_noise_matches_quadrature():
    prior, dynamics = (
        Density.gaussian([0, 0], [1, 2], 48),
        Dynamics([[1, 1], [0.4, 1]], stats.gamma(6, scale=0.5)),
    )
    out = predict(prior, dynamics, "spectral")
    reference = predict(prior, dynamics, "midpoint", out.grid).values
    assert np.abs(out.values - reference).sum() * out.grid.cell_volume < 1e-3


@pytest.mark.parametrize("f", [0.9, lambda x, u, k: 0.9 * x])
@pytest.mark.parametrize("variance", [1e-6, 1.0])
def test_memory_stays_far_below_all_pairs(f, variance):
    prior, dynamics = Density.gaussian(0, 1, 50_001, span=8), Dynamics(f, variance)
    predict(prior, dynamics, "midpoint")
    tracemalloc.start()
    out = predict(prior, dynamics, "midpoint")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 100e6
    np.testing.assert_allclose(out.values, stats.norm(0, (0.81 + variance) ** 0.5).pdf(out.grid.axes[0]), atol=1e-9)


@pytest.mark.parametrize("shape", [(300,), (23, 17), (7, 6, 8)])
@pytest.mark.parametrize("sd", [0.02, 0.4, 30])
@pytest.mark.parametrize("law", [stats.norm, stats.laplace, stats.logistic])
def test_a_product_of_axes_gives_the_formula_under_a_bent_f(shape, sd, law):
    prior, matrix, _, _, target = random_step(1, shape)
    parts = [law(0.1 * axis, sd * (1 + axis)) for axis in range(len(shape))]
    step = Dynamics(lambda x, u, k: np.sin(x) @ matrix, parts).at(len(shape))
    images = step.images(prior.grid)

    def pdf(offsets):
        return np.prod([part.pdf(offsets[..., axis]) for axis, part in enumerate(parts)], axis=0)

    expected = plain_sum(prior, images, pdf, target)
    masses = prior.values.ravel() * prior.grid.cell_volume
    if law is stats.norm:
        found = gaussian_product(images, masses, 1.0, *step.noise.axes, target.layout, FULL_REACH, 0.0)
    else:
        found = sampled_product(step.noise, images, masses, target)
    np.testing.assert_allclose(found.reshape(target.shape), expected, rtol=1e-9, atol=1e-80)
