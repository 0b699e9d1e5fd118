"""Backwards through Gaussian noise: how much likelier the later data makes each image of f.

That is log ∫ N(y; image, Q) · gain(y) dy, where the gain is the smoothed density over the predicted one. The gain too
is a Gaussian factor times a correction, so again only the correction has to be blurred.
"""

import numpy as np

from pointmass._engine.corrected.blurring import Blurred
from pointmass._engine.corrected.fitting import CorrectedPair
from pointmass._engine.corrected.predictions import Predicted
from pointmass._engine.goal import Goal
from pointmass._engine.predictions.later_data import SPARE_GAIN
from pointmass._numerics.corrected import nodes_of
from pointmass._numerics.noise import GaussianNoise
from pointmass._numerics.tables import Table
from pointmass._runtime.compute import Array


class LaterData:
    """In the coordinates u of the smoothed density, the gain's Gaussian factor is exp(slope · u − u · bend · u / 2)."""

    def __init__(self, smoothed: CorrectedPair, predicted: Predicted, noise: GaussianNoise, goal: Goal) -> None:
        self.frame, self.shift, identity = smoothed[0].gaussian, noise.mean, np.eye(noise.mean.size)
        to_predicted = predicted.gaussian.inverse @ self.frame.factor
        sizes, directions = np.linalg.eigh(identity - to_predicted.T @ to_predicted)
        bend = (directions * sizes.clip(0)) @ directions.T
        slope = predicted.gaussian.coordinates(self.frame.mean) @ to_predicted
        cov = self.frame.inverse @ noise.cov @ self.frame.inverse.T
        self.shrinking = np.linalg.inv(identity + cov @ bend)
        self.pull, self.slope, self.bend = cov @ slope, slope @ self.shrinking, bend @ self.shrinking
        self.tables = []
        for member, density in enumerate(smoothed):
            spots = nodes_of(density.axes)
            gains = (
                density.at_own(spots) - predicted.logs(member, self.frame.states(spots)) - _factor(spots, slope, bend)
            )
            # Where the smoothed density has no mass, the gain is a ratio of two guesses.
            held = gains[density.logs > density.logs.max() - goal.depth]
            gains = gains.clip(held.min() - SPARE_GAIN, held.max() + SPARE_GAIN) - gains[density.levels.argmax()]
            table = Table([axis.nodes for axis in density.axes], gains.reshape(density.lattice.shape))
            self.tables.append(
                Blurred(table.without_level_axes(density.within), self.shrinking @ cov, member, goal).table
            )

    def logs(self, member: int, images: Array) -> Array:
        """Up to a constant."""
        spots = self.frame.coordinates(images + self.shift)
        return _factor(spots, self.slope, self.bend) + self.tables[member].at((spots + self.pull) @ self.shrinking.T)


def _factor(spots: Array, slope: Array, bend: Array) -> Array:
    return ((slope - spots @ bend / 2) * spots) @ np.ones(slope.size)
