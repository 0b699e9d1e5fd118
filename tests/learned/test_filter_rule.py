"""The network of `auto` on fixed nodes, and the rows that train it."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from pointmass import Density, Dynamics, Grid, InputError, Measurement, System, predict
from pointmass._numerics.interpolation import log_cubic, sub_cells
from pointmass.learned import blending
from pointmass.learned.filter_rule import SHIPPED_FILTER_MODEL, filter_rule_of, shipped_filter_rule
from pointmass.learned.model import Model
from pointmass.problems import filter_samples, joint_samples, systems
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


def sharp_plane(log_density, nodes):
    grid = Grid([-5, -5.2], [5.1, 5], nodes)
    return Density(grid, np.exp(log_density(*grid.points.T)))


@pytest.mark.parametrize(
    ("log_density", "filled"),
    [
        (lambda x, y: -(x**2 + y**2) / 2 - 3 * np.log1p((4 * (x + 0.5 * y - 0.3)) ** 2), 1),
        (lambda x, y: -(x**2) / 2 - 3 * np.log1p((2 * (y - 0.3)) ** 2), 1),
        (lambda x, y: -3 * np.log1p((2 * (x + 0.1)) ** 2) - 3 * np.log1p((2 * (y - 0.3)) ** 2), 2),
        (lambda x, y: -(x**2 + y**2) / 2, 0),
    ],
)
def test_only_the_axes_that_need_it_are_filled_in(log_density, filled):
    coarse, right = sharp_plane(log_density, 24), sharp_plane(log_density, 400)
    found = shipped_filter_rule().quadrature(coarse)
    assert sum(count > 24 for count in found.grid.shape) == filled
    assert (found.moments[0] - right.mean) / np.sqrt(right.cov.diagonal()) == pytest.approx([0, 0], abs=0.02)


def test_the_gate_spares_the_gaps_that_a_cubic_serves():
    x, weights = np.linspace(-6, 6, 20), blending.curve_weights(8)
    for logs, most in ((-2 * x**2, 0), (-2 * np.abs(x - 0.2), 5)):
        line = np.exp(logs).reshape(1, -1, 1)
        gated, every = (len(blending.describe(line, weights, gate)[1]) for gate in (1e-4, 0.0))
        assert most - 2 <= gated <= most < every


def test_a_row_of_a_plane_holds_the_error_of_its_lines():
    rng, weights = np.random.default_rng(0), blending.curve_weights(filter_samples.SUB_CELLS)
    network = Model.load(SHIPPED_FILTER_MODEL).network
    seen = next(joint_samples.seen_along_lines(systems.pendulum().system, 8, rng))
    assert np.tensordot(seen.influences, seen.truth, 3) == pytest.approx(0, abs=1e-6)
    # With only its two heaviest lines, one row holds all of the posterior.
    masses = seen.truth.sum(axis=1, keepdims=True)
    kept = masses >= np.sort(masses.ravel())[-2]
    seen = seen._replace(masses=seen.masses * kept / masses[kept].sum(), truth=seen.truth * kept / masses[kept].sum())
    ((features, *targets),) = joint_samples.rows_along_lines(seen, rng)
    outputs = torch.from_numpy(network(features))[None].double()
    gaps, whole = (torch.from_numpy(part)[None] for part in targets)
    found = judge(outputs, filled_in(outputs, gaps), gaps, whole)
    fine = blending.filled_in(seen.masses, weights, network)[0].reshape(seen.truth.shape) / filter_samples.SUB_CELLS
    for beyond_the_nodes in (slice(4), slice(-4, None)):  # these are in no gap, and count as right
        fine[:, beyond_the_nodes] = seen.truth[:, beyond_the_nodes]
    errors = np.tensordot(seen.influences, fine - seen.truth, 3) / fine.sum()
    assert found.moments[0].numpy() == pytest.approx(np.abs(errors), abs=1e-4)


@pytest.mark.parametrize(
    ("settings", "words"),
    [({"gate": 0.1}, "must be like"), ({"gate": -1, "splits": [8]}, "gate"), ({"gate": 1, "splits": [3]}, "even")],
)
def test_bad_settings_are_named(settings, words):
    with pytest.raises(InputError, match=words):
        filter_rule_of(replace(Model.load(SHIPPED_FILTER_MODEL), settings=settings))
