"""Predicting and checking a measurement whose model differs by regime: a mixture of the regimes' own predictions."""

from collections.abc import Sequence
from typing import Any

from pointmass._engine.stretch import Stretch
from pointmass._results.checking import Expectations, SensorPredictor, expectations
from pointmass._runtime.compute import Array
from pointmass.errors import InputError


class RegimeChecker:
    """A `Checker` for a list of `sensors`, one for each regime."""

    def __init__(self, sensors: Sequence[Any], levels: Array) -> None:
        self.predictors = [SensorPredictor(sensor) for sensor in sensors]
        self.levels = levels

    def of_stretch(self, stretch: Stretch, z: Array) -> Expectations:
        """`z` has a row for each of the stretch's steps, with NaN for what is missing."""
        weights, predicted = stretch.predicted_by_regime()
        if len(predicted) != len(self.predictors):
            raise InputError(f"the measurement lists {len(self.predictors)}, but there are {len(predicted)} regimes")
        parts = [predict(states, stretch.first) for predict, states in zip(self.predictors, predicted, strict=True)]
        if len({part.means.shape for part in parts}) > 1:
            raise InputError("the regimes' measurements must all have the same number of entries")
        return expectations(parts, weights, stretch.first, z, self.levels)
