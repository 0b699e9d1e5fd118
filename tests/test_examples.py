import io
from datetime import timedelta

import numpy as np
import pytest
from stonesoup.models.measurement.linear import LinearGaussian
from stonesoup.models.transition.linear import ConstantVelocity
from stonesoup.models.transition.nonlinear import GaussianTransitionModel
from stonesoup.predictor import pointmass as original
from stonesoup.predictor.kalman import KalmanPredictor
from stonesoup.serialise import YAML
from stonesoup.types.detection import Detection
from stonesoup.types.hypothesis import SingleHypothesis
from stonesoup.types.state import GaussianState
from stonesoup.types.track import Track
from stonesoup.updater.kalman import KalmanUpdater
from stonesoup.updater.pointmass import PointMassUpdater

from examples import cancers, coast, firms, growth, manoeuvres, nile, robot, terrain
from pointmass.rules.richardson import Richardson
from pointmass.stonesoup import PointMassPredictor
from references.dense import kalman
from references.example_filters import bootstrap, dense_navigation
from references.trackers import START, stone_soup_prior, worst_error


def test_growth(tmp_path):
    result, states = growth.main(steps=25, picture=tmp_path / "a.png")
    assert np.mean((result.quantiles[:, 0, 0] < states) & (states < result.quantiles[:, 2, 0])) > 0.8
    assert (tmp_path / "a.png").exists()


def test_the_coast_is_followed_more_closely_than_the_fixes_give_it(tmp_path):
    result, track, truth = coast.main(steps=40, picture=tmp_path / "a.png")
    assert np.sqrt(np.mean((result.means - truth) ** 2)) < coast.FIX_SD_KM
    assert all(coast.sea_floor().loc[north, east] > 0 for north, east in track)


def test_terrain(tmp_path):
    result, track = terrain.main(steps=25, nodes=121, picture=tmp_path / "a.png")
    assert np.linalg.norm(result.means[-1] - track[-1]) < 150


def test_terrain_agrees_with_a_dense_filter_while_it_has_many_modes():
    _, velocities, heights = (part[:12] for part in terrain.fly(100, seed=3))
    result = terrain.navigate(velocities, heights, 41, tolerance=0.01)
    assert (np.abs(result.means - dense_navigation(velocities, heights)) / result.sds).max() < 0.01


@pytest.mark.filterwarnings("error::pointmass.GridWarning")
def test_robot_agrees_with_a_particle_filter(tmp_path):
    """Too few of a uniform swarm would land near the truth, so it starts in a box that holds all of the posterior."""
    result, measured = robot.main(steps=3, picture=tmp_path / "a.png")
    rng = np.random.default_rng(0)
    means, sds = bootstrap(rng.uniform([0.0, 0, -0.3], [3.5, 4.5, 0.9], (1_500_000, 3)), measured, rng)
    assert (np.abs([result.means - means, result.sds - sds]) / sds).max() < 0.04  # four standard errors


def test_an_imm_filter_is_near_the_posterior_only_at_first(tmp_path):
    """It is exact until it first merges two Gaussians, which is before the third measurement."""
    _, distances = manoeuvres.main(steps=8, picture=tmp_path / "a.png")
    assert distances[:2].max() < 0.01 < distances[2:].max() < 1


def test_nile_agrees_with_statsmodels(tmp_path):
    from statsmodels.api import datasets, tsa

    gaussian, _ = nile.main(years=35, nodes=64, picture=tmp_path / "a.png")
    model = tsa.UnobservedComponents(datasets.nile.load_pandas().data["volume"].to_numpy()[:35], "local level")
    model.ssm.initialize_known(np.array([1100.0]), np.array([[200.0**2]]))
    np.testing.assert_allclose(gaussian.means[:, 0], model.filter([15099, 1469]).filtered_state[0], atol=1e-3)


def test_the_counts_of_cancers_vary_more_than_poissons(tmp_path):
    results = cancers.main(picture=tmp_path / "a.png")
    assert results["Poisson"].residuals.std() > 1.2
    assert results["NegativeBinomial"].residuals.std() == pytest.approx(1, abs=0.1)


def test_the_firms_have_the_likelihood_of_kalmans_filter(tmp_path):
    found, levels = firms.main(picture=tmp_path / "a.png")
    step, noise = found.params.values()
    data = firms.grunfeld.load_pandas().data
    series = [np.log(rows["invest"] / rows["value"]).to_numpy() for _, rows in data.groupby("firm")]
    right = sum(kalman(-2, 1, 1, step, 1, noise, z).log_likelihood for z in series)
    assert found.converged
    assert levels.log_likelihood == pytest.approx(right, abs=1e-3)


class BentVelocity(GaussianTransitionModel):
    """Constant velocity, without saying that it is linear."""

    ndim_state = 2

    def function(self, state, noise=False, **options):
        return ConstantVelocity(0.5).matrix(**options) @ state.state_vector

    def covar(self, **options):
        return ConstantVelocity(0.5).covar(**options)


@pytest.mark.parametrize("nodes", [40, 41])
@pytest.mark.parametrize("model", [ConstantVelocity(0.5), BentVelocity()])
def test_stone_soup_tracker_with_our_predictor_matches_its_kalman_filter(nodes, model):
    mean, cov = np.array([100.0, 2.0]), np.array([[4, 1.0], [1.0, 1]])
    sensor = LinearGaussian(ndim_state=2, mapping=(0,), noise_covar=np.array([[2.0]]))
    trackers = [
        (
            PointMassPredictor(model),
            PointMassUpdater(sensor),
            Track([stone_soup_prior(mean, cov, nodes, span=6)]),
        ),
        (
            KalmanPredictor(ConstantVelocity(0.5)),
            KalmanUpdater(sensor),
            Track([GaussianState(mean, cov, START)]),
        ),
    ]
    for second, position in enumerate([100.5, 103.0, 103.5, 107.0, 108.0]):
        detection = Detection([position], START + timedelta(seconds=second), measurement_model=sensor)
        for predictor, updater, track in trackers:
            track.append(
                updater.update(
                    SingleHypothesis(predictor.predict(track.state, timestamp=detection.timestamp), detection)
                )
            )
    ours, theirs = (track.state for _, _, track in trackers)
    np.testing.assert_allclose(np.ravel(ours.mean), np.ravel(theirs.mean), atol=1e-3)
    np.testing.assert_allclose(ours.covar(), theirs.covar, atol=5e-3)


@pytest.mark.parametrize("variance", [1, 0.03, 0.001])
def test_stone_soup_tracker_is_nearer_with_our_predictor(variance):
    ours, theirs = (worst_error(kind, 2, 41, variance, 1) for kind in (PointMassPredictor, original.PointMassPredictor))
    assert ours < min(theirs, 0.02)


@pytest.mark.parametrize("rule", ["auto", Richardson(order=4)])
def test_stone_soup_predictor_survives_yaml(rule):
    text = io.StringIO()
    YAML().dump(PointMassPredictor(ConstantVelocity(0.5), sFactor=5, rule=rule), text)
    loaded = YAML().load(text.getvalue())
    assert type(loaded) is PointMassPredictor
    assert (loaded.transition_model.noise_diff_coeff, loaded.sFactor, loaded.rule) == (0.5, 5, rule)
