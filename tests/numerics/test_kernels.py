"""The remaining compiled kernels, each against a plain NumPy statement of its formula."""

import numpy as np
import pytest
import torch
from conftest import ROOT
from scipy.interpolate import lagrange

from pointmass import Density, Dynamics, load_rule
from pointmass._numerics.interpolation import log_cubic
from pointmass._numerics.predicted_box import extent
from pointmass.grid import lines
from pointmass.learned.model import Model
from pointmass.learned.selector import _choose
from pointmass.learned.windows import describe_gaps, safe_logs
from pointmass.rules._sharpness import kernel_resolution, peak_resolution, roughness
from pointmass.training.networks import ACTIVATIONS, Perceptron

DOUBLING = ROOT / "tests" / "stored" / "auto"
NODES = np.arange(24.0)
BUMPS = np.exp(-0.5 * (NODES - 8.3) ** 2 / 4) + 0.5 * np.exp(-0.5 * (NODES - 13.6) ** 2 / 2)


@pytest.mark.parametrize("activation", ACTIVATIONS)
@pytest.mark.parametrize("rows", [1, 600])
def test_network_gives_what_torch_gives(activation, rows):
    torch.manual_seed(0)
    rng, net = np.random.default_rng(0), Perceptron(7, 3, [16, 9], activation, "linear")
    features, mean, scale = (rng.normal(0, 20, shape).astype("f4") for shape in ((rows, 7), 7, 7))
    expected = net(torch.from_numpy((features - mean) / scale)).detach().numpy() * [1, 2, 3]
    np.testing.assert_allclose(
        net.export(mean, scale, np.array([1, 2, 3], "f4"))(features), expected, rtol=1e-4, atol=2e-5
    )


def test_log_cubic_is_the_cubic_through_four_logs():
    positions = np.array([7.25, 10.5, 12.9])
    expected = [
        np.exp(lagrange(np.arange(-1, 3), np.log(BUMPS[int(at) - 1 : int(at) + 3]))(at % 1)) for at in positions
    ]
    found = log_cubic(lines(np.outer([1, 2], BUMPS), 1), positions)
    np.testing.assert_allclose(found[:, :, 0], np.outer([1, 2], expected))


def test_window_features():
    values = BUMPS.reshape(1, -1, 1)
    _, features, scales = describe_gaps(
        values, safe_logs(values), log_cubic(values, NODES[:-1] + 0.5), 2.0, (0.0, 0.0), 10, 11
    )
    for side, window in enumerate((BUMPS[7:15], BUMPS[7:15][::-1])):
        level = np.log(window / window.max())
        bends, twists, slope = np.diff(level, 2), np.diff(level, 3), level[4] - level[3]
        departure = np.sqrt(twists**2 @ [0.01, 0.25, 1, 0.25, 0.01])
        expected = np.r_[
            3 / (3 - level), np.exp(level[1:7]), bends / (6 + abs(bends)),
            twists / (2 * departure + abs(twists) + 1e-6),
            slope / (3 + abs(slope)), np.log(departure + 1e-6), 0.5,
        ]  # fmt: skip
        np.testing.assert_allclose(features[0, side], expected, rtol=1e-5)
    np.testing.assert_allclose(scales[0, :2], [departure / (4 + departure), window.max()])


def test_survey_applies_the_network_along_any_axis():
    values, network = np.outer(BUMPS, [1.0, 3.0]), Model.load(DOUBLING).network
    line = BUMPS.reshape(1, -1, 1)
    gaps, features, scales = describe_gaps(
        line, safe_logs(line), log_cubic(line, NODES[:-1] + 0.5), 1.0, (1e-5, 0.0), 0, 23
    )
    outputs = (network(features[:, 0].copy()) + network(features[:, 1].copy())) / 2
    found = load_rule(DOUBLING).survey(values, 0, 1.0)
    np.testing.assert_allclose(
        found.doubled[0, 1::2, 0][gaps], scales[:, 2] * np.exp(scales[:, 0] * outputs[:, 0]), rtol=1e-4
    )
    np.testing.assert_allclose(
        found.errors[:, 0, gaps, 0].T, scales[:, [1]] * np.exp(4 * outputs[:, 1:] - 8), rtol=1e-3
    )
    np.testing.assert_array_equal(found.doubled[0, ::2], values)
    np.testing.assert_allclose(
        load_rule(DOUBLING).survey(values.T.copy(), 1, 1.0).doubled[:, :, 0].T, found.doubled[0], rtol=1e-5
    )


def test_resolution_measures():
    values = np.outer([1, 2, 3], BUMPS)
    bends = np.abs(np.diff(BUMPS, 2))
    expected = (np.abs(np.diff(BUMPS, 8)).sum() + 16 * (bends[:4].sum() + bends[-4:].sum())) / 256 / BUMPS.sum()
    assert roughness(lines(values, 1)) == pytest.approx(expected)
    assert roughness(lines(values.T.copy(), 0)) == pytest.approx(expected)
    sharp = np.exp(-0.5 * (NODES - 9.2) ** 2 / 0.5**2)
    assert peak_resolution(lines(sharp, 0), 1e-8)[0] == pytest.approx(2 * np.exp(-2 * np.pi**2 * 0.5**2))
    matrix, prior = np.array([[1, 2], [0, 3]]), Density.gaussian([0, 0], 1, 20)
    sharpness = np.linalg.norm(matrix, axis=0) * prior.grid.steps / 0.8
    for f in (matrix, lambda x, u, k: x @ matrix.T):
        found = kernel_resolution(prior.grid, prior.values, Dynamics(f, 0.64).at(2))
        np.testing.assert_allclose(
            [axis[:2] for axis in found], np.c_[sharpness, 2 * np.exp(-2 * np.pi**2 / sharpness**2)]
        )


@pytest.mark.parametrize("nodes", [40, 301])
def test_extent_of_a_gaussian_is_its_sd_times_the_depth(nodes):
    matrix, prior = np.array([[1, 2], [0, -1]]), Density.gaussian([1, 0], 1, nodes)
    expected = np.array([1, 0]) + np.outer([-4, 4], np.sqrt([5 + 2, 1 + 2]))
    for f in (matrix, lambda x, u, k: x @ matrix.T):
        np.testing.assert_allclose(
            extent(prior.grid, prior.values, Dynamics(f, 2).at(2), 4.0), expected, atol=1
        )  # a block of nodes, under F


def test_choice_among_three_rules():
    rng = np.random.default_rng(0)
    estimates, outputs = rng.random((50, 2, 3)), rng.normal(size=(50, 6)).astype("f4")
    errors = outputs.reshape(50, 2, 3)
    assert np.array_equal(_choose(outputs, estimates, 0, -1.0)[0], errors.argmax(axis=2))
    choices, selected, compensated, _ = _choose(outputs, estimates, 1, 1.0)
    assert np.array_equal(choices, np.abs(errors).argmin(axis=2))
    chosen = [np.take_along_axis(array, choices[..., None], 2)[..., 0] for array in (estimates, errors)]
    np.testing.assert_allclose(
        [selected, compensated], [chosen[0], chosen[0] + chosen[1] * (np.abs(errors).max(axis=2) > 1)]
    )
    ratios = outputs[:, :2].copy()
    np.testing.assert_allclose(_choose(ratios, estimates, 2, -1.0)[2], estimates[..., 0] * np.exp(ratios), rtol=1e-6)
