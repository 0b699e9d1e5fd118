"""Backwards through Gaussian noise: how much likelier the later data makes each image of f.

That is log ∫ N(y; image, Q) · gain(y) dy, where the gain is the smoothed density over the predicted one. The gain too
is a Gaussian factor times a correction, so again only the correction has to be blurred.
"""

from collections.abc import Callable
from functools import partial, reduce

import numpy as np

from pointmass._engine.attempt import Attempt
from pointmass._engine.corrected.blurring import Blurred
from pointmass._engine.corrected.envelopes import under_envelope
from pointmass._engine.corrected.fitting import CorrectedPair
from pointmass._engine.corrected.gaussian_steps import GaussianStep
from pointmass._engine.corrected.predictions import CorrectedPrediction
from pointmass._engine.goal import Goal
from pointmass._engine.predictions.later_data import SPARE_GAIN
from pointmass._numerics.corrected import Corrected, half_squares, hermite_axis, nodes_of
from pointmass._numerics.pair_sums import BLOCK_PAIRS, log_sum
from pointmass._numerics.tables import Interpolant
from pointmass._runtime.compute import Array

# The fine density has this many points an axis for a noise that depends on the state, and the coarse one fewer.
POINTS_AN_AXIS = 4


class LaterData:
    """The gain that the later data gives each state before a step, from the `smoothed` and `predicted` pairs after it.

    In the coordinates u of the smoothed density, the gain's Gaussian factor is exp(slope · u − u · bend · u / 2). Under
    a noise C about an image a, the mean of that factor is again of that form, and what is left is the mean of the
    correction under a noise M C about M (a + C · slope), where M = (I + C · bend)⁻¹.
    """

    def __init__(
        self, smoothed: CorrectedPair, predicted: CorrectedPrediction, step: GaussianStep, attempt: Attempt
    ) -> None:
        goal = attempt.goal
        smoothed = under_envelope(smoothed, goal)
        self.frame = smoothed[0].gaussian
        self.step = step
        self.identity = np.eye(step.space.ndim)
        to_predicted = predicted.gaussian.inverse @ self.frame.factor
        sizes, directions = np.linalg.eigh(self.identity - to_predicted.T @ to_predicted)
        self.bend = (directions * sizes.clip(0)) @ directions.T
        self.slope = predicted.gaussian.coordinates(self.frame.mean) @ to_predicted
        self.tables = [
            self._correction(density, partial(predicted.logs, member), goal) for member, density in enumerate(smoothed)
        ]
        if step.additive:
            self.cov = self.frame.inverse @ step.noise.cov @ self.frame.inverse.T
            self.shrinking = np.linalg.inv(self.identity + self.cov @ self.bend)
            self.tables = [
                Blurred(gains, self.shrinking @ self.cov, member, attempt).table
                for member, gains in enumerate(self.tables)
            ]

    def _correction(self, smoothed: Corrected, predicted: Callable[[Array], Array], goal: Goal) -> Interpolant:
        """Tabulates the log of the gain over its Gaussian factor, up to a constant, on the nodes of `smoothed`."""
        spots = nodes_of(smoothed.axes)
        gains = (
            smoothed.at_whitened(spots) - predicted(self.frame.states(spots)) - _factor(spots, self.slope, self.bend)
        )
        # Where the smoothed density has no mass, the gain is a ratio of two guesses.
        held = gains[smoothed.logs > smoothed.logs.max() - goal.depth]
        gains = gains.clip(held.min() - SPARE_GAIN, held.max() + SPARE_GAIN) - gains[smoothed.levels.argmax()]
        return Interpolant(
            [axis.nodes for axis in smoothed.axes], gains.reshape(smoothed.lattice.shape)
        ).without_flat_axes(smoothed.within)

    def logs(self, member: int, states: Array) -> Array:
        """Returns the log of the gain (n,) at `states` (n, d) before the step, up to a constant."""
        spots = self.step.space.nearest(self.step.means(states) - self.frame.mean) @ self.frame.inverse.T
        if not self.step.additive:
            return self._under_own_noises(
                member, spots, self.frame.inverse @ self.step.covs(states) @ self.frame.inverse.T
            )
        centres = (spots + self.cov @ self.slope) @ self.shrinking.T
        return _factor(spots, self.slope @ self.shrinking, self.bend @ self.shrinking) + self.tables[member].at(centres)

    def _under_own_noises(self, member: int, spots: Array, covs: Array) -> Array:
        """Does the work of `logs` for images `spots` (n, d) that each have a noise of their own, `covs` (n, d, d).

        No one blur serves them all, so each takes its own Gauss–Hermite rule.
        """
        defined = np.asarray(np.isfinite(covs).all(axis=(1, 2)))
        covs = np.where(defined[:, None, None], covs, self.identity)
        shrinking = np.linalg.inv(self.identity + covs @ self.bend)
        slopes = self.slope - spots @ self.bend
        pulls = (shrinking @ covs @ slopes[:, :, None])[:, :, 0]
        axes = [hermite_axis(POINTS_AN_AXIS - member)] * len(self.bend)
        logs = (
            _factor(spots, self.slope, self.bend) + ((pulls * slopes).sum(axis=1) + np.linalg.slogdet(shrinking)[1]) / 2
        )
        offsets = nodes_of(axes)
        factors = np.linalg.cholesky(shrinking @ covs)
        log_weights = reduce(np.add.outer, [np.log(axis.weights) for axis in axes]).ravel() - half_squares(offsets)
        for rows in np.array_split(np.arange(len(spots)), len(spots) * len(offsets) // BLOCK_PAIRS + 1):
            points = (spots + pulls)[rows, None] + offsets @ factors[rows].swapaxes(1, 2)
            logs[rows] += log_sum(
                self.tables[member].at(points.reshape(-1, len(self.bend))).reshape(rows.size, -1) + log_weights, 1
            )
        return np.where(defined, logs, np.nan)


def _factor(spots: Array, slope: Array, bend: Array) -> Array:
    """The log (n,) of the Gaussian factor, slope · u − u · bend · u / 2, at each row u of `spots`."""
    return ((slope - spots @ bend / 2) * spots) @ np.ones(slope.size)
