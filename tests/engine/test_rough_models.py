"""Spikes, jumps and very heavy tails are ordinary models."""

from dataclasses import replace

import numpy as np
import pytest
from answers import assert_meets, gaussian_steps, on_line
from scipy import stats

from pointmass import Density, Dynamics, Measurement, run_filter, smooth
from references import stress
from references.catalogue.fixed_grid import Loop, centres
from references.catalogue.models import make
from references.dense import dense, kalman

pytestmark = pytest.mark.filterwarnings("error")


def clutter(sharp, broad):
    return stats.Mixture([stats.Normal(mu=0, sigma=sharp), stats.Normal(mu=0, sigma=broad)], weights=[0.6, 0.4])


@pytest.mark.parametrize("verb", [run_filter, smooth])
@pytest.mark.parametrize("own", [False, True])
def test_a_target_in_clutter(own, verb):
    rng, noise = np.random.default_rng(11), clutter(0.03, 8)
    z, sensor = rng.normal(0, 0.4, 25).cumsum() + noise.sample(25, rng=rng), Measurement(1, noise)
    found = verb(Density.gaussian(0, 4), Dynamics(1, 0.16), (lambda z, x, k: sensor(z, x, k)) if own else sensor, z)
    x, steps = np.linspace(-20, 20, 2001), gaussian_steps(lambda x: x, 0.16)
    assert_meets(found, on_line(x, stats.norm(0, 2).pdf, steps, sensor, z, verb is smooth))


def cell_to_cell(noise, x):
    """The masses that move between the cells of an even grid."""
    step, ranks = x[1] - x[0], np.arange(len(x))
    return (noise.sf((ranks - 0.5) * step) - noise.sf((ranks + 0.5) * step))[np.abs(ranks[:, None] - ranks)]


def test_a_spike_that_lands_in_a_heavy_tail():
    x, noise, sensor = np.linspace(-45, 45, 3001), stats.t(3, scale=0.5), Measurement(1, clutter(0.06, 6))
    z, prior = np.array([0.1, 0.3, -0.2, 0.2, 0.5, 14.0, 14.2, 13.9]), stats.norm.pdf(x)
    answer = dense(x[:, None], prior / prior.sum(), lambda k: [noise.pdf(x[:, None] - x) * 0.03], sensor, z)
    assert_meets(run_filter(Density.gaussian(0, 1), Dynamics(1, noise), sensor, z), answer)


@pytest.mark.parametrize("verb", [run_filter, smooth])
@pytest.mark.parametrize("freedom", [0.2, 0.5])
def test_pearson_noise_that_is_nearly_always_tiny(freedom, verb):
    x, noise, sensor = np.linspace(-9, 12, 2101), stats.t(freedom, scale=1e-4), Measurement(1, 1)
    z, prior, kernel = np.array([0.2, -0.4, 0.1, 3.4, 2.9, 3.3]), stats.norm.pdf(x), cell_to_cell(noise, x)
    answer = dense(x[:, None], prior / prior.sum(), lambda k: [kernel], sensor, z, verb is smooth)
    # The answer's own cells round each small step.
    assert answer.errors(verb(Density.gaussian(0, 1), Dynamics(1, noise), sensor, z)).max() < 2e-3


def test_uniform_noise_in_both_dynamics_and_measurement():
    # Every edge of a window falls between two cells, so the answer errs only as the square of their width.
    x, noise = (np.arange(-1200, 1200) + 0.5) / 400, stats.uniform(-0.3, 0.6)
    z, prior, kernel = np.array([0.2, 0.6, 0.1, 0.75, 1.1, 0.55]), stats.norm.pdf(x), cell_to_cell(noise, x)
    sensor = Measurement(1, stats.uniform(-0.4, 0.8))
    answer = dense(x[:, None], prior / prior.sum(), lambda k: [kernel], sensor, z)
    assert answer.errors(run_filter(Density.gaussian(0, 1), Dynamics(1, noise), sensor, z)).max() < 1e-3


def test_a_heavy_tail_reaches_the_mirror_image_of_a_square():
    x, noise = np.linspace(-16, 16, 1601), stats.t(2, scale=0.3)
    sensor, z = Measurement(lambda x, k: x[:, 0] ** 2 / 4, 0.3), np.array([6.3, 6.0, 6.9, 6.4, 5.8, 6.1])
    answer = on_line(x, stats.norm(5, 0.5).pdf, lambda to, source: noise.pdf(to - source), sensor, z)
    assert_meets(run_filter(Density.gaussian(5, 0.25), Dynamics(1, noise), sensor, z), answer)


@pytest.mark.parametrize("verb", [run_filter, smooth])
def test_a_heavy_tailed_walk_spreads_below_a_detection_limit(verb):
    system = Density.gaussian(0, 0.1), Dynamics(1, stats.t(4, scale=0.2)), Measurement(1, 0.09, limits=(0, None))
    x, z = np.arange(-150, 6, 0.08), np.zeros(30)
    answer = on_line(
        x,
        stats.norm(0, 0.1**0.5).pdf,
        lambda to, source: stats.t.pdf(to - source, 4, scale=0.2),
        system[2],
        z,
        verb is smooth,
    )
    assert_meets(verb(*system, z), answer)


def test_smoothing_a_track_across_a_long_pause():
    times, z = np.array([0, 1, 2, 200, 201, 202.0]), np.array([0.2, 1.1, 1.9, 240, 241.6, 242.9])
    moves = [[[1, gap], [0, 1]] for gap in np.diff(times)]
    noises = [0.05 * np.array([[gap**3 / 3, gap**2 / 2], [gap**2 / 2, gap]]) for gap in np.diff(times)]
    dynamics, sensor = Dynamics.continuous([[0, 1], [0, 0]], np.diag([0, 0.05])), Measurement([[1, 0]], 0.5)
    found = smooth(Density.gaussian([0, 1], [4, 1]), dynamics, sensor, z, times=times)
    assert_meets(found, kalman([0, 1], np.diag([4, 1]), moves, noises, [[1, 0]], 0.5, z, smoothed=True))
    assert found.work.nodes.max() < 20_000


@pytest.mark.parametrize("index", [0, 2, 3, 5])
def test_random_rough_systems(index):
    scored = stress.score(stress.TEST_SEED, index, kind="rough")
    assert scored.judged
    assert scored.error < 1e-3
    assert not scored.warned


def test_bounded_noise_in_a_plane_makes_no_mass_out_of_wild_tails():
    """Beyond the noise's reach the tails are extrapolated, and differ by thousands of nats from line to line."""
    model = make("uniform steps", "noisy bit", 2, 300, [9, 2, 4])
    model = replace(model, z=model.z[:16])
    found = run_filter(*model.system(), **model.data(), tolerance=2e-4)
    right = Loop(model, centres([(-5, 5)] * 2, [700, 700])).filter()
    assert right.errors(found, None).max() < 0.01
