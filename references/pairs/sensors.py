"""Each kind of measurement for a `Model`. The offset tells the sensors of two regimes apart."""

from typing import Any

import numpy as np
from scipy import stats

from pointmass import Binomial, Measurement, NegativeBinomial, Poisson, StudentVolatility, Volatility, per_step
from references.pairs.models import TURN, Model


def gaussian(model: Model, offset: float) -> Any:
    return Measurement(model.h(offset), 0.4)


def bent(model: Model, offset: float) -> Any:
    return Measurement(lambda x, k: np.tanh(model.signal(x)) + offset, 0.2)


def student(model: Model, offset: float) -> Any:
    return Measurement(model.h(offset), stats.t(4, scale=0.6))


def angle(model: Model, offset: float) -> Any:
    """Its noise is so wide that much of it wraps."""
    return Measurement(model.h(offset), 4.0, periods=TURN)


def censored(model: Model, offset: float) -> Any:
    return Measurement(model.h(offset), 0.4, limits=(-0.2, 1.0))


def by_step(model: Model, offset: float) -> Any:
    return Measurement(model.h(offset), per_step(model.by_step([0.2, 0.8, 0.4])))


def poisson(model: Model, offset: float) -> Any:
    return Poisson(model.h(), 1.5 + offset)


def negative_binomial(model: Model, offset: float) -> Any:
    return NegativeBinomial(4, model.h(), 1.5 + offset)


def binomial(model: Model, offset: float) -> Any:
    return Binomial(per_step(model.by_step([12, 5])), model.h(), offset)


def volatility(model: Model, offset: float) -> Any:
    return Volatility(model.h(), offset)


def student_volatility(model: Model, offset: float) -> Any:
    return StudentVolatility(5, model.h(), offset)


def gamma(model: Model, offset: float, limits: Any = None) -> Any:
    return Measurement.from_distribution(lambda x, k: stats.gamma(3, scale=np.exp(model.signal(x) + offset)), limits)


def censored_gamma(model: Model, offset: float) -> Any:
    return gamma(model, offset, (None, 4.0))


def von_mises(model: Model, offset: float) -> Any:
    return Measurement.from_distribution(lambda x, k: stats.vonmises(1.0, model.signal(x) + offset))


def bare_function(model: Model, offset: float) -> Any:
    """The same likelihood as `gaussian`."""
    return lambda z, x, k: -np.square(z - model.signal(x) - offset) / 0.8 - np.log(0.4 * TURN) / 2
