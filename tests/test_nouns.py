import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from pointmass import Density, Dynamics, Grid, InputError, forecast, predict


def test_grid_has_nodes_at_both_ends_in_c_order():
    grid = Grid([0, 10], [1, 14], [2, 3])
    np.testing.assert_allclose(grid.points, [[0, 10], [0, 12], [0, 14], [1, 10], [1, 12], [1, 14]])
    assert (grid.shape, grid.cell_volume) == ((2, 3), 2)
    assert Grid(-1, 1, 5).points.shape == (5, 1)
    assert Grid(0, [1, 1], 4) == Grid([0, 0], 1, [4, 4]) != Grid(0, [1, 2], 4)


def test_summaries_of_a_gaussian():
    mean, cov = [1.0, -2.0], [[2.0, 0.6], [0.6, 1.0]]
    grid = Grid([-10, -9], [11, 6], [170, 141])
    density = Density(grid, 7 * stats.multivariate_normal(mean, cov).pdf(grid.points).reshape(grid.shape))
    np.testing.assert_allclose(density.mean, mean, atol=1e-9)
    np.testing.assert_allclose(density.cov, cov, atol=1e-8)
    np.testing.assert_allclose(density.mode, mean, atol=0.04)
    expected = stats.norm(mean, np.sqrt([2, 1])).ppf([[0.025], [0.5], [0.9]])
    np.testing.assert_allclose(density.quantiles([0.025, 0.5, 0.9]), expected, atol=5e-3)
    np.testing.assert_allclose(density.marginal(1).values, stats.norm(-2, 1).pdf(grid.axes[1]), atol=1e-9)


@given(st.lists(st.floats(0, 1), min_size=2, max_size=30).filter(any), st.sampled_from([1.0, 1e308, 1e-300]))
def test_any_values_normalise(values, scale):
    values = np.array(values) / max(values) * scale
    density = Density(Grid(0, 3, len(values)), values)
    assert density.values.sum() * density.grid.cell_volume == pytest.approx(1)
    assert np.diff(density.quantiles([0, 0.3, 0.7, 1])[:, 0]).min() >= 0


LINE = Density.gaussian(0, 1, 30)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: Grid(1, 0, 5), "lower < upper"),
        (lambda: Grid(0, np.nan, 5), "finite"),
        (lambda: Grid(0, 1, 1), "at least 2"),
        (lambda: Grid(0, 1, 2.5), "whole"),
        (lambda: Grid([0, 0], [1, 1, 1], 3), "one length"),
        (lambda: Grid(0, 1, [200] * 4), r"1,600,000,000 nodes.*GB"),
        (lambda: Density(Grid(0, 1, 3), [1, np.nan, 1]), "NaN"),
        (lambda: Density(Grid(0, 1, 3), [1, -1, 1]), "negative"),
        (lambda: Density(Grid(0, 1, 3), [0, 0, 0]), "all zero"),
        (lambda: Density(Grid(0, 1, [2, 3]), np.ones((3, 2))), "shape"),
        (lambda: Dynamics(1, -1), "noise.*negative variance"),
        (lambda: Dynamics(1, [[1, 2], [2, 1]]), "semi-definite"),
        (lambda: Dynamics(1, stats.norm), "frozen"),
        (lambda: Dynamics(1, stats.poisson(2)), "continuous"),
        (lambda: Dynamics(1, stats.t(3, scale=-1)), "invalid parameters"),
        (lambda: Dynamics([[1, 2, 3]], 1), "square"),
        (lambda: predict(LINE, Dynamics(np.eye(2), 1)), "prior is 1-D"),
        (lambda: predict(LINE, Dynamics(1, np.eye(2))), "1-D state"),
        (lambda: predict(LINE, Dynamics(1, 1), "midpiont"), "did you mean 'midpoint'"),
        (lambda: predict(LINE, Dynamics(1, 1), u=[1, 2]), "u is added"),
        (lambda: predict(LINE, Dynamics(1, 1), grid=Grid(0, 1, [3, 3])), "1-D Grid"),
        (lambda: predict(LINE, Dynamics(lambda x, u, k: x[:3], 1)), "shape"),
        (lambda: predict(LINE, Dynamics(lambda x, u, k: x + np.nan, 1)), "NaN"),
        (lambda: predict(LINE, Dynamics(1, 0), "midpoint"), "singular"),
        (lambda: predict(LINE, Dynamics(0, 0)), "noise"),
        (lambda: predict(LINE, Dynamics(1, 1), grid=Grid(500, 600, 9)).density, "zero at every node"),
        (lambda: predict(LINE.values, Dynamics(1, 1)), "prior must be a Density"),
    ],
)
def test_bad_arguments_name_the_cause(make, cause):
    with pytest.raises(ValueError, match=cause):
        make()


def test_a_plot_takes_one_name_alone_and_refuses_too_many():
    result = forecast(Density.gaussian(0, 1), Dynamics(1, 1), 3)
    assert result.plot(names="level").axes[0].get_ylabel() == "level"
    with pytest.raises(InputError, match="names must list 1"):
        result.plot(names=["a", "b"])
