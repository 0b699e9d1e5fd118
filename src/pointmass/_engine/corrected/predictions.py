"""One step with Gaussian noise, from a Gaussian times a correction."""

from abc import ABC, abstractmethod
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from pointmass._engine.attempt import Attempt
from pointmass._engine.corrected.blurring import Blurred
from pointmass._engine.corrected.envelopes import under_envelope
from pointmass._engine.corrected.fitting import CorrectedPair, fit_pair
from pointmass._engine.corrected.gaussian_steps import GaussianStep
from pointmass._engine.corrected.mapping import Mapping
from pointmass._engine.corrected.sums import BlobSums
from pointmass._engine.goal import Goal, UnsuitedError
from pointmass._engine.lattices.frames import JITTER
from pointmass._engine.predictions.convolved import LOST_BY_ACCURACY, NEAR_FOLD
from pointmass._engine.predictions.inverse import Inverse
from pointmass._engine.predictions.summed import MOST_PAIRS
from pointmass._numerics.corrected import Corrected, Gaussian
from pointmass._numerics.log_density import LogDensity, Pair
from pointmass._numerics.noise import GaussianNoise
from pointmass._runtime.compute import Array

# A node hints at mass that its Gaussian would miss if it lies this many nats above that. So many hints are passed on.
ABOVE_GAUSSIAN = 5.0
MOST_HINTS = 12
# f is undone at up to this many nodes, which takes a second or so, and to this share of the accuracy.
MOST_UNDONE = 150_000
ARRIVED = 0.05
# If f squeezes some volumes to this share of the usual, the pushed density has sharp ridges that the noise wipes out.
SQUEEZED = 0.4
# A prediction whose thinnest direction is below this share of its sds is singular to rounding.
THINNEST = 1e-7


class CorrectedPrediction(ABC):
    """A normalised density and its coarse companion. Most of it lies within `gaussian`, and the rest near `hints`."""

    gaussian: Gaussian
    hints: Array

    @abstractmethod
    def logs(self, member: int, points: Array) -> Array:
        """Returns the log (n,) of the fine density (`member` 0) or the coarse one (1) at `points` (n, d)."""

    @abstractmethod
    def draw(self, after: Array, rng: np.random.Generator) -> Array:
        """A state before the step for each of the states (n, d) after it."""


class Known(CorrectedPrediction):
    """A prediction that is a given pair, plain or corrected, such as the prior. The state does not move."""

    def __init__(self, pair: Pair, goal: Goal) -> None:
        self.pair = pair
        self.gaussian = gaussian_of(pair[0])
        self.hints = hints_of(pair[0], self.gaussian, goal)

    def logs(self, member: int, points: Array) -> Array:
        density = self.pair[min(member, len(self.pair) - 1)]
        return density.at(points) - density.log_total

    def draw(self, after: Array, rng: np.random.Generator) -> Array:
        return after


def gaussian_of(density: LogDensity) -> Gaussian:
    """Returns a corrected density's own Gaussian, or one with the centre and spread of a plain density."""
    if isinstance(density, Corrected):
        return density.gaussian
    spread = density.spread + np.diag(JITTER * density.spread.diagonal())
    return Gaussian(density.lattice.states(density.centre), density.lattice.matrix @ np.linalg.cholesky(spread))


def hints_of(density: LogDensity, gaussian: Gaussian, goal: Goal) -> Array:
    """Returns up to `MOST_HINTS` nodes (h, d) at which `density` is far higher than `gaussian`."""
    if isinstance(density, Corrected) and density.correction.values.max() < ABOVE_GAUSSIAN:
        return np.zeros((0, gaussian.ndim))
    rows = np.flatnonzero(density.logs > density.logs.max() - goal.depth)
    points = density.lattice.points[rows]
    points = points[
        density.logs[rows] - density.log_total - gaussian.logs(gaussian.coordinates(points)) > ABOVE_GAUSSIAN
    ]
    return points[:: len(points) // MOST_HINTS + 1]


def noise_factor(noise: GaussianNoise) -> Array:
    """A square root of the covariance, which may be singular."""
    if not noise.singular:
        return noise.cholesky
    scales = np.where(noise.sd > 0, noise.sd, 1.0)
    variances, directions = np.linalg.eigh(noise.cov / np.outer(scales, scales))
    return scales[:, None] * directions * np.sqrt(variances.clip(0))


class Linear(CorrectedPrediction):
    """The prediction for x' = matrix · x + offset + noise.

    The Gaussian takes Kalman's step. Given the new state, the old one is Gaussian too, and the new correction is the
    old one's mean under that. The `kalman` step is that of a Gaussian which covers the density (`envelopes.py`).
    """

    def __init__(
        self, sources: CorrectedPair, matrix: Array, offset: Array, noise: GaussianNoise, attempt: Attempt
    ) -> None:
        goal = attempt.goal
        offset = offset + noise.mean
        covered = under_envelope(sources, goal)
        self.source = covered[0].gaussian
        self.kalman = _kalman_step(self.source, matrix, offset, noise)
        self.gaussian = self.kalman.after
        if covered is not sources:
            self.gaussian = _kalman_step(sources[0].gaussian, matrix, offset, noise).after
        self.blurred = [
            Blurred(density.correction, self.kalman.left, member, attempt) for member, density in enumerate(covered)
        ]
        self.hints = hints_of(sources[0], sources[0].gaussian, goal) @ matrix.T + offset

    def logs(self, member: int, points: Array) -> Array:
        after, gain, _ = self.kalman
        coordinates = after.coordinates(points)
        return after.logs(coordinates) + self.blurred[member].table.at(coordinates @ gain.T)

    def draw(self, after: Array, rng: np.random.Generator) -> Array:
        centres = self.kalman.after.coordinates(after) @ self.kalman.gain.T
        return self.source.states(self.blurred[0].draw(centres, rng))


class KalmanStep(NamedTuple):
    """Given the coordinates v of the Gaussian `after` it, those before are Gaussian about `gain` · v."""

    after: Gaussian
    gain: Array
    left: Array
    """The covariance that is left of the coordinates before."""


def _kalman_step(before: Gaussian, matrix: Array, offset: Array, noise: GaussianNoise) -> KalmanStep:
    """Takes Kalman's prediction step from `before`. It raises `UnsuitedError` if the result is singular."""
    # One QR gives the new factor, and the old coordinates' regression on the new ones, without squaring anything.
    rotation, factor = np.linalg.qr(np.vstack([(matrix @ before.factor).T, noise_factor(noise).T]), "complete")
    ndim = before.ndim
    after = Gaussian(matrix @ before.mean + offset, factor[:ndim].T)
    if not (np.abs(factor.diagonal()) > THINNEST * after.sds).all():
        raise UnsuitedError("the prediction is singular")
    rest = rotation[:ndim, ndim:]
    return KalmanStep(after, rotation[:ndim, :ndim], rest @ rest.T)


class Pushed(Linear):
    """The density is pushed through f by undoing f at each point, and then takes the linear step of the noise."""

    def __init__(self, sources: CorrectedPair, mapping: Mapping, attempt: Attempt) -> None:
        fine = sources[0]
        noise = mapping.step.noise
        space = mapping.step.space
        ndim = mapping.step.space.ndim
        assert mapping.step.additive is not None
        images, held = mapping.at_nodes()
        self.inverse = Inverse(
            mapping.step.additive, fine, images[held] - noise.mean, held, ARRIVED * attempt.goal.accuracy
        )

        def logs(member: int, points: Array) -> Array:
            states, volumes = self.inverse(points - noise.mean)
            return sources[member].at(states) - volumes

        pushing = attempt.aiming_at(attempt.goal)
        pushed = fit_pair(logs, mapping.gaussian(0.0), mapping.hints, space, pushing, dear=MOST_UNDONE)
        if abs(pushed[0].log_total) > LOST_BY_ACCURACY * attempt.goal.accuracy and not pushing.out_of_nodes:
            raise UnsuitedError("f has a fold after all")
        attempt.absorb(pushing)
        super().__init__(pushed, np.eye(ndim), -noise.mean, noise, attempt)
        self.shift = noise.mean

    def draw(self, after: Array, rng: np.random.Generator) -> Array:
        return self.inverse(super().draw(after, rng) - self.shift)[0]


class OverBlobs(Known):
    """A sum over sources, which serves an f that folds. It is slow to evaluate, so it is put on nodes once."""

    def __init__(self, sums: BlobSums, mapping: Mapping, attempt: Attempt) -> None:
        sums.report_to(attempt)
        self.sums = sums
        most = MOST_PAIRS / len(sums.blobs[0].points)
        super().__init__(
            fit_pair(sums.logs, sums.ahead, mapping.hints, mapping.step.space, attempt, dear=most), attempt.goal
        )

    def draw(self, after: Array, rng: np.random.Generator) -> Array:
        return self.sums.draw(after, rng)


def predict(sources: CorrectedPair, step: GaussianStep, attempt: Attempt) -> CorrectedPrediction:
    """Predicts the pair `sources` over `step`, in the way that suits its f and its noise.

    With additive noise, a linear f takes Kalman's step, and one that does not fold is undone unless blobs serve better.
    Anything else is a sum over blobs.
    """
    goal = attempt.goal
    additive = step.additive
    if additive and additive.matrix is not None:
        return Linear(sources, additive.matrix, additive.move(np.zeros(step.space.ndim)), step.noise, attempt)
    mapping = Mapping(sources[0], hints_of(sources[0], sources[0].gaussian, goal), step, attempt)
    sums = BlobSums(sources, mapping, goal)
    sums_pay = sums.serves and mapping.least_volume < SQUEEZED
    if additive and not sums_pay and mapping.least_volume > NEAR_FOLD:
        with suppress(UnsuitedError):
            return Pushed(sources, mapping, attempt)
    return OverBlobs(sums, mapping, attempt)
