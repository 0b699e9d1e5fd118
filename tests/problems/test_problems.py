from dataclasses import replace

import numpy as np
import pytest
from scipy import integrate, stats

from pointmass import predict
from pointmass.evaluation.metrics import mean_and_interval, rule_outcome, scores
from pointmass.learned.features import FEATURES
from pointmass.learned.features.analytical import Analytical
from pointmass.problems import families
from pointmass.problems.batched import feature_grids, rule_estimates
from pointmass.problems.cases import Sampled
from pointmass.problems.gaussian_sum import GaussianSum
from pointmass.problems.nonlinear import Nonlinear
from pointmass.problems.samples import generate
from pointmass.problems.streams import generator
from pointmass.rules import RULES
from references.plain import paper_samples

PAPER_RULES = [RULES.build("midpoint"), RULES.build("richardson")]
PROBLEMS = [
    GaussianSum(),
    GaussianSum(point=None, slope=-0.7, shift=0.2, stretch=0.1),
    Nonlinear(point=None, nodes=21),
]


def mixture_pdf(mixture):
    weights, means, variances = mixture[mixture[:, 0] > 0].T
    return lambda x: weights @ (np.exp(-0.5 * (x - means) ** 2 / variances) / np.sqrt(2 * np.pi * variances))


@pytest.mark.parametrize("problem", PROBLEMS)
def test_answers_agree_with_quad(problem):
    batch, mixtures = problem.draw(generator(0, "test"), 3), problem.draw_priors(generator(0, "test"), 3)[0]
    step = problem.dynamics.at(1)
    for row in range(3):
        (prior, target), pdf = batch.sample(row), mixture_pdf(mixtures[row])
        on_nodes = np.array([pdf(x) for x in prior.grid.axes[0]])
        np.testing.assert_allclose(
            prior.values, on_nodes / on_nodes.sum() / prior.grid.cell_volume, rtol=1e-9, atol=1e-200
        )
        column = len(problem.indices) // 2
        y = target.axes[0][problem.indices[column]]
        exact = integrate.quad(
            lambda x, y=y, pdf=pdf: pdf(x) * step.noise.pdf(y - step.move(np.array([[x]])))[0],
            -13,
            13,
            limit=200,
        )[0]
        assert batch.exact[row, column] == pytest.approx(exact, rel=1e-7)


@pytest.mark.parametrize("problem", PROBLEMS)
def test_batched_path_gives_the_numbers_of_predict(problem):
    rules = [RULES.build(name) for name in ("midpoint", "richardson", "trapezoid", "simpson", "cell", "subcell_log")]
    batch = problem.draw(generator(1, "test"), 8)
    estimates = rule_estimates(problem, batch, rules)
    for row in range(8):
        prior, target = batch.sample(row)
        for column, rule in enumerate(rules):
            values = predict(prior, problem.dynamics, rule, target).values[list(problem.indices)]
            np.testing.assert_allclose(estimates[row, :, column], values, rtol=1e-9, atol=1e-15)


def test_compiled_generation_gives_the_plain_numpy_arrays():
    samples = generate(GaussianSum(), PAPER_RULES, Analytical(), 5000, 3, "train")
    for ours, plain in zip(vars(samples).values(), paper_samples(5000, 3), strict=True):
        np.testing.assert_allclose(ours, plain, rtol=1e-6, atol=1e-9)


def test_data_does_not_depend_on_threads_or_size_and_streams_differ():
    def draw(count, stream="train", **options):
        return generate(GaussianSum(), PAPER_RULES, Analytical(), count, 0, stream, **options)

    whole, hard = draw(9000, threads=1), draw(9000, beta=0.01, threads=3)
    assert np.array_equal(whole.features, draw(9000, threads=3).features)
    assert np.array_equal(whole.errors[:4100], draw(4100).errors)
    assert np.array_equal(whole[np.abs(whole.errors).max(axis=(1, 2)) > 0.01].features, hard.features)
    assert not np.isin(draw(100, "test").exact, whole.exact).all()


def test_baselines_match_the_reference_figures():
    """The figures are from a separate implementation, at a million samples."""
    samples = generate(GaussianSum(), PAPER_RULES, Analytical(), 60_000, 0, "test")
    found = scores(rule_outcome(samples, ["midpoint", "richardson"], 0.01))
    reference = {
        "all/{}/rmse": (2.97e-3, 8.18e-3, 2.58e-3),
        "all/{}/mare": (0.0169, 0.0515, 0.0142),
        "hard/{}/rmse": (6.18e-3, 17.96e-3, 5.53e-3),
        "hard/{}/mare": (0.0452, 0.1596, 0.0415),
        "all/{}/accuracy": (0.814, 0.186, 1),
        "hard/{}/balanced_accuracy": (0.5, 0.5, 1),
    }
    for key, values in reference.items():
        assert [found[key.format(method)] for method in ("midpoint", "richardson", "best")] == pytest.approx(
            values, rel=0.05
        )


def test_interval_counts_the_points_of_a_sample_as_one():
    values = np.random.default_rng(0).normal(size=(4000, 1))
    for points in (1, 30):
        tiled = np.tile(values, points)
        assert mean_and_interval(tiled, np.ones_like(tiled, bool))[1] == pytest.approx(
            1.96 * stats.sem(values[:, 0]), rel=1e-3
        )


def test_feature_sets():
    problem = GaussianSum()
    batch = problem.draw(generator(0, "test"), 4)
    grids = feature_grids(problem, batch)
    prior, target = batch.sample(2)
    with_grid = Analytical(grid_points=True)(batch.values, grids)[2]
    np.testing.assert_allclose(with_grid[86:], [target.axes[0][14], *prior.grid.axes[0]], rtol=1e-6)
    statistical = FEATURES.build("statistical")(batch.values, grids)[2]
    np.testing.assert_allclose(statistical[[0, 1, 5]], [30, prior.mean[0], prior.cov[0, 0]], rtol=1e-6)
    logarithmic, masses = (
        FEATURES.build("logarithmic")(batch.values, grids)[2],
        prior.values * prior.grid.cell_volume,
    )
    cells = np.arange(30) - 14.5
    expected = [
        *masses,
        *np.log(masses + 1e-12),
        *prior.grid.steps,
        *target.steps,
        masses @ cells,
        masses @ cells**2,
    ]
    np.testing.assert_allclose(logarithmic, expected, rtol=1e-5, atol=1e-7)


def test_reference_of_a_case_agrees_with_quad():
    sampled = Sampled(families.narrow_noise, 20, generator(0, "test"))
    case, sd = sampled.case, sampled.case.dynamics.at(1).noise.sd[0]

    def pdf(x):
        return sampled.pdf(np.array([x]))[0]

    y, mass = case.target.axes[0][9], integrate.quad(pdf, -15, 15, limit=200)[0]
    exact = integrate.quad(lambda x: pdf(x) * stats.norm.pdf(y, x, sd), y - 9 * sd, y + 9 * sd)[0] / mass
    assert case.exact[9] == pytest.approx(exact, rel=1e-6)


def test_an_unconverged_reference_is_refused():
    with pytest.raises(ValueError, match="reference_nodes"):
        replace(Nonlinear(), reference_nodes=31).draw(generator(0, "test"), 50)
