"""A draw of the measurement at one state."""

from typing import Any

import numpy as np

from pointmass._numerics.space import as_periods, wrapped
from pointmass._runtime.compute import Array
from pointmass.errors import InputError
from pointmass.likelihoods import Measurement
from pointmass.likelihoods._base import Observed, Sensor
from pointmass.simulation.states import draw_noise


def require_drawable(sensor: Any) -> None:
    if not isinstance(sensor, Sensor):
        raise InputError(
            "a bare log_likelihood cannot be drawn from; give a built-in measurement, such as Measurement(h, noise) "
            "or Measurement.from_distribution"
        )


def draw_measurement(sensor: Any, state: Array, k: int, rng: np.random.Generator) -> Array:
    """(m,) at `state` (1, d). One beyond a limit reads as that limit."""
    steps = np.array([k])
    if isinstance(sensor, Observed) and np.isnan(expected := sensor._expected(state, steps)[0, 0]).any():
        raise InputError(f"h returned NaN at step {k}, at x={state[0].tolist()}")
    if isinstance(sensor, Measurement):
        z = expected + draw_noise(sensor._at_step(k)._seen_noise(np.ones(expected.size, bool)), 1, rng)[0]
        periods = as_periods(sensor.periods, z.size)
        z = wrapped(z, periods, -periods / 2)
    else:
        law = sensor._law(state, steps)
        try:
            z = law.draw(rng)
        except ValueError as error:
            raise InputError(f"no measurement can be drawn at step {k}, at x={state[0].tolist()}: {error}") from None
    return sensor._censored(z[None], steps, np.ones(z.size, bool))[0][0]
