"""The shipped model. These seeds are not the ones behind the figures in the docs."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from pointmass import Density, Dynamics, Grid, predict
from pointmass.evaluation.transfer import case_generators, draw_cases, tally
from pointmass.learned.auto import SHIPPED_MODEL, select, shipped_rule
from pointmass.learned.gap_features import FEATURE_COUNT
from pointmass.learned.model import Model
from pointmass.learned.quadrature import corrected, survey
from pointmass.problems import families
from pointmass.problems.cases import Sampled
from pointmass.problems.catalogue import HELD_OUT, TRAINED
from pointmass.problems.gap_samples import COLUMNS, GAPS, KERNEL_SD, PHASE, TRUTH, fill_row, with_tails
from pointmass.problems.multivariate import mixture_case
from pointmass.training.configs import recipe, resolve
from pointmass.training.jobs.app import compose
from pointmass.training.quadrature_loss import judge
from references.paper_cases import paper_cases


def cases(family, nodes, count):
    return draw_cases("tests", family, nodes, count, 99, "benchmark")


def gain(some_cases):
    return np.mean(tally("midpoint", some_cases).l1) / np.mean(tally("auto", some_cases).l1)


def test_shipped_model_is_small_and_is_what_the_recipe_makes():
    assert SHIPPED_MODEL.stat().st_size < 1e6
    config = Model.load(SHIPPED_MODEL).provenance["config"]
    assert config == recipe(resolve(compose(["experiment=auto"])))
    assert set(config["families"]) == set(TRAINED)
    assert not set(TRAINED) & set(HELD_OUT)


@pytest.mark.parametrize(
    ("family", "nodes", "count", "least"),
    [
        (families.paper, 30, 400, 1.2),
        (families.narrow_noise, 30, 150, 10),
        (HELD_OUT["growth_10"], 30, 60, 3),
        (HELD_OUT["growth_1"], 60, 30, 3),
    ],
)
def test_beats_midpoint(family, nodes, count, least):
    assert gain(cases(family, nodes, count)) > least


def test_beats_midpoint_in_two_dimensions():
    assert gain([mixture_case(2, 25, rng) for rng in case_generators("tests", 25, 30, 99, "benchmark")]) > 1.3


@pytest.mark.parametrize(
    ("errors", "chosen"), [([1, 1, 0.99], 0), ([2, 1, 0.99], 1), ([2, 2, 1], 2), ([1e-9, 1, 0], 0)]
)
def test_the_cheapest_rule_that_is_good_enough_serves(errors, chosen):
    assert select(errors) == chosen


@pytest.mark.parametrize("seed", range(5))
def test_the_loss_judges_what_the_rule_does(seed):
    rng, rule = np.random.default_rng(seed), shipped_rule()
    sampled = Sampled(families.paper, GAPS + 1, rng)
    features, targets = np.zeros((GAPS, FEATURE_COUNT), "f4"), np.zeros((GAPS, COLUMNS), "f4")
    fill_row(sampled, np.random.default_rng(0), features, targets)
    outputs = Model.load(SHIPPED_MODEL).network(features)
    expected = (
        judge(torch.tensor(outputs[None]), torch.tensor(targets[None])).errors[0, :, 2].numpy() + targets[:, TRUTH]
    )
    prior = Density(Grid(0, GAPS, GAPS + 1), with_tails(sampled)).values.reshape(1, -1, 1)
    spots, sd = (np.arange(4 * GAPS + 4) + 0.5) / 4 - 0.5, float(targets[0, KERNEL_SD])
    masses = corrected(prior, spots, survey(prior, 1 / sd, rule._runner, rule._envelope)[0]).ravel()
    found = stats.norm.pdf((np.arange(GAPS) + targets[:, PHASE])[:, None], spots, sd) @ masses / masses.sum()
    np.testing.assert_allclose(found, expected, atol=1e-4)


@pytest.mark.parametrize("level", [0, 1e-23, 1e-14])
def test_the_gain_holds_wherever_the_tails_are_cut(level):
    priors = [(case, case.prior.values * (case.prior.values > level)) for case in paper_cases(1500)]
    assert gain([replace(case, prior=Density(case.prior.grid, values)) for case, values in priors]) > 1.4


@pytest.mark.parametrize("name", ["mixtures", "truncated", "gumbel", "hyperbolic"])
def test_bound_covers(name):
    found = tally("auto", cases((TRAINED | HELD_OUT)[name], 40, 100), bounds=True)
    assert found.coverage > (0.93 if name in TRAINED else 0.85)
    assert sum(found.bound_l1) < 10 * sum(found.l1)


def test_leaves_a_converged_midpoint_alone():
    prior, dynamics = Density.gaussian(2, 3, 60, span=7), Dynamics(0.9, 1.5)
    out = predict(prior, dynamics)
    assert out.rule == "midpoint"
    np.testing.assert_array_equal(out.values, predict(prior, dynamics, "midpoint").values)
    error = np.abs(out.values - stats.norm(1.8, (0.81 * 3 + 1.5) ** 0.5).pdf(out.grid.axes[0]))
    assert error.sum() * out.grid.cell_volume < 1e-6
    assert (error <= out.error).all()
    assert out.error.max() < 1e-5


@given(st.integers(0, 10**6), st.floats(-1e3, 1e3), st.sampled_from([1e-6, 1.0, 1e5]))
def test_independent_of_position_scale_and_direction(seed, shift, scale):
    (case,) = draw_cases("tests", families.paper, 24, 1, seed, "benchmark")
    out = predict(case.prior, case.dynamics, grid=case.target)

    def mirrored(grid):
        return Grid(scale * (shift - grid.upper), scale * (shift - grid.lower), grid.shape)

    moved = predict(
        Density(mirrored(case.prior.grid), case.prior.values[::-1]),
        Dynamics(1, 2 * scale**2),
        grid=mirrored(case.target),
    )
    np.testing.assert_allclose(moved.values[::-1] * scale, out.values, atol=1e-5 * out.values.max())


NODES = np.arange(31)
AWKWARD = {
    "spike": 1.0 * (NODES == 12),
    "spike on the edge": 1.0 * (NODES == 0),
    "step": 1.0 * (NODES > 14),
    "flat": np.ones(31),
    "comb": 1.0 * (NODES % 2),
    "near underflow": 1e-310 * np.exp(-0.5 * (NODES - 15.2) ** 2),
    "plateau in denormals": np.where(abs(NODES - 15.5) < 1, 1, 5e-324),
    "needle between nodes": np.exp(-18 * (NODES - 15.5) ** 2),
    "wild": 10.0 ** np.random.default_rng(0).uniform(-300, 0, 31),
}


@pytest.mark.parametrize("name", AWKWARD)
@pytest.mark.parametrize("variance", [0.0, 1e-3, 4.0])
@pytest.mark.parametrize("f", [0.9, lambda x, u, k: x + 0.5 * np.sin(x)])
@pytest.mark.parametrize("ndim", [1, 2])
def test_awkward_densities_stay_finite_and_non_negative(name, variance, f, ndim):
    values = AWKWARD[name] if ndim == 1 else np.outer(AWKWARD[name], [0.1, 0.5, 1, 0.5, 0.1])
    out = predict(Density(Grid(0, 30, values.shape), values), Dynamics(f, variance))
    for array in (out.values, out.density.values, out.error):
        assert np.isfinite(array).all()
        assert array.min() >= 0
    assert out.values.sum() * out.grid.cell_volume > 0.01


def test_a_needle_between_nodes_keeps_its_width():
    out = predict(Density(Grid(0, 30, 31), AWKWARD["needle between nodes"]), Dynamics(1, 4))
    assert out.density.cov[0, 0] == pytest.approx(4 + 1 / 36, abs=0.02)


def test_unfamiliar_input_falls_back():
    prior = Density(Grid(0, 30, 31), AWKWARD["comb"])
    out = predict(prior, Dynamics(1, 4))
    assert out.rule == "midpoint (fallback)"
    np.testing.assert_array_equal(out.values, predict(prior, Dynamics(1, 4), "midpoint").values)
    assert predict(prior, Dynamics(1, 0.04)).rule == "subcell_log (fallback)"


def test_nonlinear_step_with_singular_noise_keeps_its_moments():
    matrix, noise = np.array([[1, 0.5], [0, 1]]), np.diag([0, 0.3])
    out = predict(Density.gaussian([0, 1], 1, 40), Dynamics(lambda x, u, k: x @ matrix.T, noise))
    np.testing.assert_allclose(out.density.cov, matrix @ matrix.T + noise, atol=5e-3)


@pytest.mark.parametrize("f", [[[1, 0.5], [0, 1]], lambda x, u, k: x @ np.array([[1, 0], [0.5, 1]])])
def test_large_grids(f):
    cov = np.array([[1e-3, 5e-4], [5e-4, 1e-3]])
    out = predict(Density.gaussian([0, 0], 1, (400, 401)), Dynamics(f, cov))
    exact = stats.multivariate_normal(cov=np.array([[1.25, 0.5], [0.5, 1]]) + cov).pdf(out.grid.points)
    assert np.abs(out.values.ravel() - exact).sum() * out.grid.cell_volume < 1e-5


def test_the_compiled_line_gives_the_numbers_of_the_general_way():
    rule, rng, served = shipped_rule(), np.random.default_rng(0), set()
    for _ in range(150):
        sampled = Sampled(families.mixtures, int(rng.integers(12, 50)), rng)
        prior, target = Density(sampled.grid, sampled.values), Grid(-9, 9, 25)
        transition = Dynamics(-0.8, (sampled.grid.spacing[0] * rng.uniform(0.1, 2)) ** 2).at(1, 0.3)
        if found := rule._on_a_line(prior, transition, target):
            name, values = rule._in_general(prior, transition, target)
            assert found[0] == name
            np.testing.assert_allclose(found[1], values, rtol=1e-9, atol=1e-14)
            served.add(name)
    assert served == {"midpoint", "subcell_log", "compensated"}
