"""Whole Stone Soup trackers, with its own predictor and with ours, beside a Kalman filter."""

from typing import Any

import numpy as np
from stonesoup.models.measurement.linear import LinearGaussian
from stonesoup.models.transition.linear import CombinedLinearGaussianTransitionModel, ConstantVelocity
from stonesoup.predictor import pointmass as original
from stonesoup.types.detection import Detection
from stonesoup.types.hypothesis import SingleHypothesis
from stonesoup.updater.pointmass import PointMassUpdater

from benchmarks.dense import kalman
from benchmarks.large_grids import START, STEP, stone_soup_prior
from pointmass.evaluation.tables import Table
from pointmass.stonesoup import PointMassPredictor

VARIANCES = (1, 0.1, 0.01, 0.001)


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


def table() -> Table:
    rows = []
    for ndim, nodes in ((2, 41), (4, 15)):
        cells = []
        for variance in VARIANCES:
            ours, theirs = (
                np.mean([worst_error(predictor, ndim, nodes, variance, seed) for seed in (20, 21, 22)])
                for predictor in (PointMassPredictor, original.PointMassPredictor)
            )
            cells.append(f"{ours:.2g} / {theirs:.2g}")
        rows.append([f"{ndim}-D, {nodes} nodes an axis", *cells])
    note = "The worst mean of ten steps in sd, averaged over three tracks: with our predictor / with Stone Soup's."
    return Table(
        "Stone Soup trackers", ["Constant velocity", *(f"R = {variance:g}" for variance in VARIANCES)], rows, note
    )
