"""The network of `auto` on fixed nodes, and the rows that train it."""

import numpy as np
import pytest
import torch

from pointmass import Density, Dynamics, Grid, Measurement, System, predict
from pointmass._numerics.interpolation import log_cubic, sub_cells
from pointmass.learned import blending
from pointmass.learned.filter_rule import SHIPPED_FILTER_MODEL, shipped_filter_rule
from pointmass.learned.model import Model
from pointmass.problems import filter_samples, systems
from pointmass.training.filter_task import filled_in, judge


def test_training_sees_what_the_filter_computes():
    network, weights = Model.load(SHIPPED_FILTER_MODEL).network, blending.curve_weights(filter_samples.SUB_CELLS)
    run = filter_samples.seen_by_a_filter(systems.two_wells().system, 14, np.random.default_rng(0))
    rows = list(filter_samples.rows_of(run))
    assert len(rows) == len(run) - filter_samples.HORIZON
    for seen, (features, *targets) in zip(run, rows, strict=False):
        outputs = torch.from_numpy(network(features))[None].double()
        gaps, whole = (torch.from_numpy(part)[None] for part in targets)
        found = judge(outputs, filled_in(outputs, gaps), gaps, whole)
        fine, doubt = blending.filled_in(seen.masses.reshape(1, -1, 1), weights, network)
        fine, offsets = fine.ravel() / filter_samples.SUB_CELLS, seen.points - seen.truth @ seen.points
        error = abs(fine @ offsets) / fine.sum() / np.sqrt(seen.truth @ offsets**2)
        assert (found.moments[0, 0], found.evidence[0]) == pytest.approx((error, abs(np.log(fine.sum()))), abs=2e-3)
        assert found.doubt[0] == pytest.approx(doubt, rel=0.02)


def test_the_influence_on_later_means_is_kalmans():
    system = System(Density.gaussian(0, 1), Dynamics(0.8, 0.5), Measurement(1, 1))
    run = filter_samples.seen_by_a_filter(system, 50, np.random.default_rng(0))[:2]
    first, variance = run[0], 0.5
    # Shifting the first posterior by one unit changes it by this, to first order.
    change = first.truth * (first.points - first.truth @ first.points) / variance
    predicted = 0.64 * variance + 0.5
    expected = [1 / variance**0.5, 0, 0.8 / (1 + predicted) / (predicted / (1 + predicted)) ** 0.5, 0]
    assert filter_samples.influences(run) @ change == pytest.approx(expected, abs=1e-3)


def test_it_knows_nothing_of_direction_position_or_scale():
    values, rule = np.exp(-((np.linspace(-3, 3.4, 14) ** 2 - 3) ** 2)), shipped_filter_rule()
    own, mirrored = (
        rule.quadrature(Density(*both)) for both in ((Grid(0, 1, 14), values), (Grid(5, 105, 14), values[::-1]))
    )
    assert 100 * mirrored.values[::-1] == pytest.approx(own.values, rel=1e-4)
    assert mirrored.error == pytest.approx(own.error, rel=1e-4)


@pytest.mark.parametrize("nodes", [12, 13])
def test_a_symmetric_posterior_stays_symmetric(nodes):
    grid = Grid(-3, 3, nodes)
    for depth in (0.1, 0.5, 2):
        values = np.exp(-(grid.axes[0] ** 2)) * np.cosh(10 * depth * grid.axes[0]) ** (1 / (4 * depth))
        assert shipped_filter_rule().quadrature(Density(grid, values)).moments[0] == pytest.approx(0, abs=1e-7)


def test_no_curve_crosses_a_zero():
    values = np.exp(-0.5 * (np.arange(20.0) - 6.3) ** 2) * (np.arange(20) % 10 < 8)
    line, weights = values.reshape(1, -1, 1), blending.curve_weights(8)
    fine = blending.filled_in(line, weights, Model.load(SHIPPED_FILTER_MODEL).network)[0]
    assert fine == pytest.approx(log_cubic(line, sub_cells(20, 8)).ravel(), abs=1e-6)


def test_it_also_makes_a_single_prediction():
    out = predict(Density.gaussian(1, 1, 10), Dynamics(2, 0.01), shipped_filter_rule(), Grid(-12, 16, 200))
    assert (out.density.mean[0], out.density.cov[0, 0]) == pytest.approx((2, 4.01), abs=1e-3)
