"""A draw of the measurement at one state."""

from typing import Any

import numpy as np

from pointmass._numerics.space import as_periods, wrapped
from pointmass._runtime.compute import Array
from pointmass.errors import InputError
from pointmass.likelihoods import Binomial, Measurement, Poisson, Volatility
from pointmass.simulation.states import draw_noise

# NumPy draws no Poisson count at a higher rate than e to this power.
LARGEST_LOG_RATE = 43.0


def require_drawable(sensor: Any) -> None:
    if not isinstance(sensor, Measurement | Poisson | Binomial | Volatility):
        raise InputError(
            "a bare log_likelihood cannot be drawn from; give a Measurement(h, noise), Poisson, Binomial or Volatility"
        )


def draw_measurement(sensor: Any, state: Array, k: int, rng: np.random.Generator) -> Array:
    """(m,) at `state` (1, d)."""
    expected = sensor._shifted(state, k, sensor.expected(state, k).size)[0]
    if np.isnan(expected).any():
        raise InputError(f"h returned NaN at step {k}, at x={state[0].tolist()}")
    if isinstance(sensor, Measurement):
        z = expected + draw_noise(sensor._seen_noise(np.ones(expected.size, bool)), 1, rng)[0]
        periods = as_periods(sensor.periods, z.size)
        return wrapped(z, periods, -periods / 2)
    if isinstance(sensor, Binomial):
        return rng.binomial(sensor.trials, np.exp(-np.logaddexp(0, -expected)))
    if isinstance(sensor, Volatility):
        return rng.normal(0, np.exp(expected / 2))
    if expected.max() > LARGEST_LOG_RATE:
        raise InputError(f"the Poisson rate at step {k} is exp({expected.max():.3g}), too large to draw a count")
    return rng.poisson(np.exp(expected))
