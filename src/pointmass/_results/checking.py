"""Predicting and checking any built-in measurement, with its limits and its values by step."""

from typing import Any

import numpy as np

from pointmass._engine.stretch import Stretch
from pointmass._numerics.densities import Densities
from pointmass._results.family_checks import Mixed, mix
from pointmass._results.residuals import AdditiveChecker, Expectations
from pointmass._runtime.compute import TINY, Array
from pointmass.errors import InputError
from pointmass.likelihoods import Measurement
from pointmass.likelihoods._base import Sensor
from pointmass.likelihoods.stepwise import LIMITS

# Any number would do that users do not take as the seed of their data.
SEED = 0x5EED_2412


class Checker:
    def __init__(self, sensor: Any, levels: Array) -> None:
        if not isinstance(sensor, Sensor):
            raise InputError(
                "only a built-in measurement can be predicted and checked, not any log_likelihood; "
                "Measurement.from_distribution makes one of any SciPy distribution"
            )
        self.sensor, self.levels = sensor, levels
        self.additive = AdditiveChecker(sensor, levels) if isinstance(sensor, Measurement) else None

    def of_stretch(self, stretch: Stretch, z: Array) -> Expectations:
        return self(stretch.predicted(), stretch.first, z)

    def __call__(self, predicted: Densities, first: int, z: Array | None) -> Expectations:
        """For the steps from `first` on. `z` has a row for each, with NaN for what is missing."""
        sensor, steps = self.sensor, first + np.arange(len(predicted))
        if self.additive and sensor.low is None and not sensor._by_step:
            return self.additive(predicted, first, z)
        sides = None
        if z is not None and not np.isnan(z).all():
            z = z.reshape(len(steps), -1)
            z, sides = sensor._censored(z, steps, np.ones(z.shape[1], bool))
        found = self._mixed(predicted, steps, z)
        quantiles, below, above = found.quantiles, found.below, found.above
        if sensor.low is not None:
            low, high = sensor._limits(steps, below.shape[1])
            quantiles = np.fmin(np.fmax(quantiles, low[:, None]), high[:, None]) + 0 * quantiles
        if sides is not None:
            below, above = np.where(sides < 0, 0.0, below), np.where(sides > 0, 0.0, above)
        return Expectations(found.means, quantiles, _randomised(below, above, steps))

    def _mixed(self, predicted: Densities, steps: Array, z: Array | None) -> Mixed:
        sensor, origins = self.sensor, predicted.origins
        if self.additive:
            together = not set(sensor._by_step) - set(LIMITS)
        else:
            together = sensor._function_ignores_step and (origins is None or bool((origins == origins[0]).all()))
        parts = []
        for rows in [slice(None)] if together else [slice(row, row + 1) for row in range(len(steps))]:
            own = None if z is None else z[rows]
            if self.additive:
                parts.append(self._of_sum(predicted[rows], steps[rows], own, together))
            else:
                parts.append(mix(sensor, predicted[rows], steps[rows], own, self.levels))
        return Mixed(*map(np.concatenate, zip(*parts, strict=True)))

    def _of_sum(self, predicted: Densities, steps: Array, z: Array | None, together: bool) -> Mixed:
        from scipy.special import ndtr

        assert self.additive is not None
        first, checker = int(steps[0]), self.additive
        if not together:
            sensor: Any = self.sensor._at_step(first)
            if any(isinstance(part, np.ndarray | float) and np.isnan(part).any() for part in (sensor.h, sensor.noise)):
                unknown = np.full((1, sensor.expected(predicted.lattice.points[:1], first).size), np.nan)
                return Mixed(unknown, np.repeat(unknown[:, None], self.levels.size, axis=1), unknown, unknown)
            checker = AdditiveChecker(sensor, self.levels)
        found = checker(predicted, first, z)
        return Mixed(found.predicted, found.predicted_quantiles, ndtr(found.residuals), ndtr(-found.residuals))


def _randomised(below: Array, above: Array, steps: Array) -> Array:
    """The quantile residuals of Dunn and Smyth (1996): the measurement's own probability is shared out at random."""
    from scipy.special import ndtri

    own = 1 - below - above
    own = np.where(own < np.finfo(float).resolution * 100, 0.0, own)
    shares = np.array([np.random.default_rng([SEED, step]).random(below.shape[1]) for step in steps.tolist()])
    below, above = below + shares * own, above + (1 - shares) * own
    # The smaller tail is the accurate one.
    return np.where(below < above, 1, -1) * ndtri(np.minimum(below, above).clip(TINY))
