"""Stone Soup's unscented Kalman filter on our systems. It takes every noise by its mean and covariance."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pointmass._inputs.series import Series
from pointmass._numerics.noise import GaussianNoise, IndependentNoise, Noise
from pointmass._numerics.transitions import Transition
from pointmass._runtime.compute import Array
from pointmass.errors import InputError
from pointmass.evaluation.studies.estimators import Moments
from pointmass.likelihoods import Measurement
from pointmass.problems.systems import Trial
from pointmass.simulation import planned

try:
    from stonesoup.base import Property
    from stonesoup.models.measurement import MeasurementModel
    from stonesoup.models.transition import TransitionModel
    from stonesoup.predictor.kalman import UnscentedKalmanPredictor
    from stonesoup.types.array import StateVectors
    from stonesoup.types.detection import Detection
    from stonesoup.types.hypothesis import SingleHypothesis
    from stonesoup.types.state import GaussianState
    from stonesoup.updater.kalman import UnscentedKalmanUpdater
except ImportError as error:
    raise ImportError('estimator=unscented needs Stone Soup: pip install "stonesoup<2"') from error

UNSERVED = "the unscented filter needs x' = f(x) + w and z = h(x) + v, with variances and no bounds or periods"


def _moments(noise: Noise) -> Moments:
    if isinstance(noise, GaussianNoise):
        return noise.mean, noise.cov
    if not isinstance(noise, IndependentNoise):
        raise InputError(UNSERVED)
    variances = [
        np.ravel(part.distribution.var() if part.frozen else part.distribution.variance())[part.entry or 0]
        for part in noise.distributions
    ]
    if not np.isfinite(variances).all():
        raise InputError(UNSERVED)
    return np.array([part.centre for part in noise.distributions]), np.diag(variances)


class _Additive:
    """What both of Stone Soup's kinds of model need. The unscented filter neither draws nor reads a density."""

    move: Any
    moments: Any
    pdf = rvs = None

    def function(self, state: Any, noise: Any = None, **options: Any) -> Any:
        points = np.asarray(state.state_vector, float).T
        return StateVectors((self.move(points).reshape(len(points), -1) + self.moments[0]).T)

    def covar(self, **options: Any) -> Array:
        return self.moments[1]

    @property
    def ndim_meas(self) -> int:
        return len(self.moments[0])


class _Motion(_Additive, TransitionModel):
    move, moments = Property(Any), Property(Any)
    ndim_state = _Additive.ndim_meas


class _Sensor(_Additive, MeasurementModel):
    move, moments = Property(Any), Property(Any)


@dataclass(frozen=True)
class Unscented:
    """With Stone Soup's parameters of the sigma points."""

    alpha: float = 1.0
    beta: float = 2.0
    kappa: float | None = None

    def run(self, trial: Trial, measurements: Array, rng: np.random.Generator) -> Moments:
        prior, dynamics, sensor = trial.system
        steps, ndim = planned(prior, dynamics, Series(measurements, trial.inputs, trial.times)), prior.grid.ndim
        if (
            not isinstance(sensor, Measurement)
            or sensor.periods is not None
            or sensor.low is not None
            or not steps.space.plain
        ):
            raise InputError(UNSERVED)
        noise = _moments(sensor._seen_noise(np.ones(measurements[0].size, bool)))
        state, found, updater = GaussianState(prior.mean, prior.cov), [], UnscentedKalmanUpdater(None, **vars(self))
        for k, z in enumerate(measurements):
            if (transition := steps[k].transition(steps.space)) is not None:
                if not isinstance(transition, Transition):
                    raise InputError(UNSERVED)
                motion = _Motion(move=transition.move, moments=_moments(transition.noise))
                state = UnscentedKalmanPredictor(motion, **vars(self)).predict(state)
            model = _Sensor(
                ndim_state=ndim, mapping=range(ndim), move=lambda x, k=k: sensor.expected(x, k), moments=noise
            )
            state = updater.update(SingleHypothesis(state, Detection(np.ravel(z), measurement_model=model)))
            found.append((np.ravel(state.state_vector), np.asarray(state.covar)))
        means, covs = zip(*found, strict=True)
        return np.array(means, float), np.array(covs, float)
