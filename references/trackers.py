"""Stone Soup's own trackers on a linear model, scored against a Kalman filter."""

from datetime import datetime, timedelta
from typing import Any

import numpy as np
from scipy import stats
from stonesoup.functions import grid_creation
from stonesoup.models.measurement.linear import LinearGaussian
from stonesoup.models.transition.linear import (
    CombinedLinearGaussianTransitionModel,
    ConstantVelocity,
)
from stonesoup.types.array import StateVectors
from stonesoup.types.detection import Detection
from stonesoup.types.hypothesis import SingleHypothesis
from stonesoup.types.state import PointMassState
from stonesoup.updater.pointmass import PointMassUpdater

from references.dense import kalman

START, STEP = datetime(2000, 1, 1), timedelta(seconds=1)
# Stone Soup's default span. Both libraries get the same prior on it.
SPAN = 4


def stone_soup_prior(mean: np.ndarray, cov: np.ndarray, nodes: int, span: float = SPAN) -> PointMassState:
    counts = np.full(len(mean), nodes)
    points, steps, axes, centre, directions = grid_creation(mean[:, None], cov, span, len(mean), counts)
    weight = stats.multivariate_normal(mean, cov).pdf(points.T)
    weight /= weight.sum() * np.prod(steps)
    return PointMassState(StateVectors(points), START, weight, steps, axes, centre, directions, counts)


def worst_error(predictor_class: Any, ndim: int, nodes: int, variance: float, seed: int, steps: int = 10) -> float:
    """Of the means, in sd, for constant velocity with the positions observed."""
    rng, planes = np.random.default_rng(seed), ndim // 2
    model = CombinedLinearGaussianTransitionModel([ConstantVelocity(0.5)] * planes)
    move, noise = np.asarray(model.matrix(time_interval=STEP)), np.asarray(model.covar(time_interval=STEP))
    sensor = LinearGaussian(ndim_state=ndim, mapping=(0, 2)[:planes], noise_covar=variance * np.eye(planes))
    mean, cov = np.tile([10.0, 1.0], planes), np.diag([1.0, 0.5, 1.1, 0.6][:ndim])
    truth, z, means = rng.multivariate_normal(mean, cov), [np.full(planes, np.nan)], []
    predictor, updater, state = predictor_class(model), PointMassUpdater(sensor), stone_soup_prior(mean, cov, nodes)
    for k in range(1, steps + 1):
        truth = rng.multivariate_normal(move @ truth, noise)
        z.append(truth[::2] + rng.normal(0, variance**0.5, planes))
        detection = Detection(z[-1], START + k * STEP, measurement_model=sensor)
        state = updater.update(SingleHypothesis(predictor.predict(state, timestamp=detection.timestamp), detection))
        means.append(np.ravel(state.mean))
    right = kalman(mean, cov, move, noise, np.eye(ndim)[::2], variance * np.eye(planes), z)
    return float((np.abs(means - right.means[1:]) / right.sds[1:]).max())
