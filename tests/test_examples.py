from datetime import timedelta

import numpy as np
import pytest
from stonesoup.models.measurement.linear import LinearGaussian
from stonesoup.models.transition.linear import ConstantVelocity
from stonesoup.models.transition.nonlinear import GaussianTransitionModel
from stonesoup.predictor.kalman import KalmanPredictor
from stonesoup.types.detection import Detection
from stonesoup.types.hypothesis import SingleHypothesis
from stonesoup.types.state import GaussianState
from stonesoup.types.track import Track
from stonesoup.updater.kalman import KalmanUpdater
from stonesoup.updater.pointmass import PointMassUpdater

from benchmarks.large_grids import START, stone_soup_prior
from examples import growth, nile, terrain
from pointmass.stonesoup import PointMassPredictor


def test_growth(tmp_path):
    result, states = growth.main(steps=25, picture=tmp_path / "a.png")
    assert np.mean((result.quantiles[:, 0, 0] < states) & (states < result.quantiles[:, 2, 0])) > 0.8
    assert (tmp_path / "a.png").exists()


def test_terrain(tmp_path):
    result, track = terrain.main(steps=25, nodes=121, picture=tmp_path / "a.png")
    assert np.linalg.norm(result.means[-1] - track[-1]) < 150


def test_nile_agrees_with_statsmodels(tmp_path):
    from statsmodels.api import datasets, tsa

    gaussian, _ = nile.main(years=35, nodes=64, picture=tmp_path / "a.png")
    model = tsa.UnobservedComponents(datasets.nile.load_pandas().data["volume"].to_numpy()[:35], "local level")
    model.ssm.initialize_known(np.array([1100.0]), np.array([[200.0**2]]))
    np.testing.assert_allclose(gaussian.means[:, 0], model.filter([15099, 1469]).filtered_state[0], atol=1e-3)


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
    ours, kalman = (track.state for _, _, track in trackers)
    np.testing.assert_allclose(np.ravel(ours.mean), np.ravel(kalman.mean), atol=1e-3)
    np.testing.assert_allclose(ours.covar(), kalman.covar, atol=5e-3)
