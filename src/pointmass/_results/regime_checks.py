"""Predicting and checking a measurement whose model differs by regime: a mixture of the regimes' own predictions."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pointmass._engine.stretch import Stretch
from pointmass._results.checking import Checker
from pointmass._results.residuals import Expectations
from pointmass._runtime.compute import TINY, Array
from pointmass.errors import InputError

# Each regime's distribution is read at the quantiles with these normal scores, and linearly in the score between them.
# That is exact for a Gaussian, and otherwise right to about 0.002 sd.
SCORES = np.linspace(-5, 5, 81)
# The mixture's quantiles are found by so many bisections.
BISECTIONS = 40


class RegimeChecker:
    def __init__(self, sensors: Sequence[Any], levels: Array) -> None:
        from scipy.special import ndtr

        self.levels, self.checkers = levels, [Checker(sensor, ndtr(SCORES)) for sensor in sensors]

    def of_stretch(self, stretch: Stretch, z: Array) -> Expectations:
        from scipy.special import ndtr, ndtri

        weights, predicted = stretch.predicted_by_regime()
        if len(predicted) != len(self.checkers):
            raise InputError(f"the measurement lists {len(self.checkers)}, but there are {len(predicted)} regimes")
        found = [checker(own, stretch.first, z) for checker, own in zip(self.checkers, predicted, strict=True)]
        means, quantiles, residuals = (np.array(part) for part in zip(*found, strict=True))
        weights = weights.T[:, :, None]
        below, above = ((weights * ndtr(sign * residuals)).sum(axis=0) for sign in (1, -1))
        # The smaller tail is the accurate one.
        mixed = np.where(below < above, 1, -1) * ndtri(np.minimum(below, above).clip(TINY))
        return Expectations((weights * means).sum(axis=0), _mixed_quantiles(weights, quantiles, self.levels), mixed)


def _mixed_quantiles(weights: Array, quantiles: Array, levels: Array) -> Array:
    """(T, levels, m), from `weights` (r, T, 1) and each regime's `quantiles` (r, T, scores, m)."""
    from scipy.special import ndtr

    table = np.moveaxis(quantiles, 2, -1)[:, :, None]
    whole = (table == np.rint(table)).all(axis=(0, -1))

    def below(values: Array) -> Array:
        passed = (table <= values[..., None]).sum(axis=-1)
        cells = passed.clip(1, SCORES.size - 1)[..., None]
        left, right = (np.take_along_axis(table, cells - back, -1)[..., 0] for back in (1, 0))
        within = np.where(whole, 0.5, (values - left) / (right - left + TINY))
        scores = SCORES[cells[..., 0] - 1] + (SCORES[1] - SCORES[0]) * within
        return (weights[..., None] * np.select([passed == 0, passed == SCORES.size], [0.0, 1.0], ndtr(scores))).sum(
            axis=0
        )

    low, high = table.min(axis=(0, -1)) - whole + 0 * levels[:, None], table.max(axis=(0, -1)) + 0 * levels[:, None]
    for _ in range(BISECTIONS):
        middle = (low + high) / 2
        reached = below(middle) >= levels[:, None]
        low, high = np.where(reached, low, middle), np.where(reached, middle, high)
    return np.where(whole, np.rint(high), high)
