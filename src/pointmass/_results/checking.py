"""Predicting and checking any built-in measurement: its mean, its quantiles, and the residual of each reading."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from pointmass._engine.stretch import Stretch
from pointmass._inputs.by_regime import each_of, is_listed
from pointmass._numerics.densities import Densities
from pointmass._results.additive_checks import AdditivePredictor
from pointmass._results.family_checks import family_predictive
from pointmass._results.predictive import Censored, Mixed, Predictive, Wrapped
from pointmass._runtime.compute import TINY, Array
from pointmass.errors import InputError
from pointmass.likelihoods import Measurement
from pointmass.likelihoods._base import Sensor

# Any number would do that users do not take as the seed of their data.
SEED = 0x5EED_2412
# No quantile lies farther out than this level.
FARTHEST_LEVEL = 1e-9
# A reading whose own probability is below this has none but for rounding.
ROUNDING = 1e-13


class Expectations(NamedTuple):
    """What `Estimates` holds under the same names, for the steps of one stretch."""

    predicted: Array
    """(T, m)"""
    predicted_quantiles: Array
    """(T, levels, m)"""
    residuals: Array
    """(T, m): Φ⁻¹ of the predicted distribution function at the measurement."""


class SensorPredictor:
    """Gives the distribution of what one sensor reads, on the line and with its limits."""

    def __init__(self, sensor: Any) -> None:
        if not isinstance(sensor, Sensor):
            raise InputError(
                "only a built-in measurement can be predicted and checked, not any log_likelihood; "
                "Measurement.from_distribution makes one of any SciPy distribution"
            )
        self.sensor = sensor
        self.additive = AdditivePredictor(sensor) if isinstance(sensor, Measurement) else None

    def __call__(self, predicted: Densities, first: int) -> Predictive:
        """For the `predicted` states of the steps from `first` on."""
        steps = first + np.arange(len(predicted))
        free = self.additive(predicted, first) if self.additive else family_predictive(self.sensor, predicted, steps)
        return free if self.sensor.low is None else Censored(free, *self.sensor._limits(steps, free.means.shape[1]))


class Checker:
    """Checks the readings of a sensor, or of one for each regime, and predicts their quantiles at these `levels`."""

    def __init__(self, sensor: Any, levels: Array) -> None:
        self.predictors = [SensorPredictor(one) for one in each_of(sensor)]
        self.by_regime = is_listed(sensor)
        self.levels = levels

    def of_stretch(self, stretch: Stretch, z: Array) -> Expectations:
        """`z` has a row for each of the stretch's steps, with NaN for what is missing."""
        return self.of_steps(*self.predictions(stretch), stretch.first, z)

    def predictions(self, stretch: Stretch) -> tuple[Array, list[Densities]]:
        """The weights (T, parts) and the predicted states of the parts that a reading may come from."""
        return stretch.predicted_by_regime() if self.by_regime else (np.ones((len(stretch), 1)), [stretch.predicted()])

    def of_steps(self, weights: Array, predicted: list[Densities], first: int, z: Array) -> Expectations:
        """From the `predictions` of the steps from `first` on."""
        if len(predicted) != len(self.predictors):
            raise InputError(f"the measurement lists {len(self.predictors)}, but there are {len(predicted)} regimes")
        parts = [predict(states, first) for predict, states in zip(self.predictors, predicted, strict=True)]
        if len({part.means.shape for part in parts}) > 1:
            raise InputError("the regimes' measurements must all have the same number of entries")
        return expectations(parts, weights, first, z, self.levels)


def expectations(parts: Sequence[Predictive], weights: Array, first: int, z: Array, levels: Array) -> Expectations:
    """The predicted means and quantiles of the readings `z` from step `first` on, and their residuals.

    Each reading comes from one of the `parts`, with the probabilities `weights` (T, parts).
    """
    levels = levels.clip(FARTHEST_LEVEL, 1 - FARTHEST_LEVEL)
    with np.errstate(all="ignore"):
        rough = _combined(parts, weights)
        # A forecast has no readings, so it does not know how many entries they have.
        z = z.reshape(rough.means.shape) if z.size == rough.means.size else np.full(rough.means.shape, np.nan)
        quantiles = rough.quantiles(levels)
        predictive = rough.resolving([z, *quantiles.swapaxes(0, 1)])
        if predictive is not rough:
            quantiles = predictive.quantiles(levels)
        return Expectations(predictive.means, quantiles, _residuals(predictive, z, first))


def _combined(parts: Sequence[Predictive], weights: Array) -> Predictive:
    """The mixture. An entry that is an angle in any part is wrapped in all, about the mixture's mean direction."""
    mixture = parts[0] if len(parts) == 1 else Mixed(parts, weights)
    periods = mixture.periods
    if not periods.any():
        return mixture
    if not all(np.isclose(part.periods, periods)[part.periods > 0].all() for part in parts):
        raise InputError("the regimes' measurements have different periods, so they cannot be checked as one angle")
    directions = np.angle(mixture.resultants(np.where(periods > 0, periods, 1.0))) / (2 * np.pi) * periods
    angles = [Wrapped(part, periods, directions) for part in parts]
    return angles[0] if len(parts) == 1 else Mixed(angles, weights)


def _residuals(predictive: Predictive, z: Array, first: int) -> Array:
    """The quantile residuals of Dunn and Smyth (1996): a reading's own probability is shared out at random."""
    from scipy.special import ndtri

    below, above = predictive.tails(z)
    if predictive.jumps_near(z):
        at_reading = 1 - below - above
        at_reading[at_reading < ROUNDING] = 0.0
        shares = np.array([np.random.default_rng([SEED, first + row]).random(z.shape[1]) for row in range(len(z))])
        below = below + shares * at_reading
        above = above + (1 - shares) * at_reading
    # The smaller tail is the accurate one.
    scores = np.where(below < above, 1, -1) * ndtri(np.minimum(below, above).clip(TINY))
    return np.where(np.isnan(z), np.nan, scores)
