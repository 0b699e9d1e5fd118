"""A step in continuous time, by chains of sub-steps whose results are extrapolated to infinitely many."""

import math

import numpy as np

from pointmass._engine.errors.moments import discrepancy
from pointmass._engine.goal import Attempt
from pointmass._engine.lattices.search import Target, search_pair
from pointmass._engine.predictions.base import Prediction
from pointmass._engine.predictions.choice import predict_discrete
from pointmass._numerics.diffusions import rate_of_change, split_steps, stays_clear
from pointmass._numerics.lattice import Lattice
from pointmass._numerics.log_density import LogDensity, Pair, normalised
from pointmass._numerics.pair_sums import log_ratio
from pointmass._numerics.transitions import DiffusionTransition
from pointmass._runtime.compute import Array

# The longest chain takes seconds.
MOST_SUBSTEPS = 1024
# Richardson's weights for halved steps: where the error has even powers of the sub-step only, and where it has all.
EVEN_POWERS, ALL_POWERS = (1 / 3, 1 / 15), (1.0, 1 / 3)
# The chains have converged at this share of the accuracy. At a 16th of that, sub-steps twice as long would too.
CONVERGED, AMPLE = 1 / 2, 1 / 32
# The rate of change is measured where the level is above this, within about 3 sd.
BULK = -6.0
# The extrapolation changes a log-density by at most about this, since in far tails the chains are not yet near.
MOST_CHANGE = 2.0


def predict_continuous(sources: Pair, transition: DiffusionTransition, attempt: Attempt, substep: float) -> Prediction:
    """By the closed solution, if there is one and no mass comes near a wall; otherwise by sub-steps."""
    depth = attempt.goal.depth
    points = sources[0].lattice.points[sources[0].levels > -depth]
    if transition.solution and stays_clear(transition, points, math.sqrt(2 * depth)):
        return predict_discrete(sources, transition.solution(transition.end - transition.start), attempt)
    return Substepped(sources, transition, attempt, substep)


class Substepped(Prediction):
    """The fine density extrapolates from three chains and the coarse one from the two shorter, so their error shows."""

    def __init__(self, sources: Pair, transition: DiffusionTransition, attempt: Attempt, substep: float) -> None:
        self.sources, self.transition, self.attempt, source = sources, transition, attempt, sources[0]
        self.weights = ALL_POWERS if callable(transition.diffusion) or transition.space.has_bounds else EVEN_POWERS
        duration, accuracy = transition.end - transition.start, attempt.goal.accuracy
        rate = rate_of_change(
            transition, source.lattice.points[source.levels > source.levels.max() + BULK], source.moments[0]
        )
        first = count = min(
            max(math.ceil(round(duration / substep, 2)), math.ceil(duration * rate), 1), MOST_SUBSTEPS // 4
        )
        self.chains = [self._chain(count << level) for level in range(3)]
        while True:
            self.guess = self.chains[-1][1][0].lattice
            ends = self._ends(0, self.guess)
            error = discrepancy(*(LogDensity(self.guess, self._mix(ends, member)) for member in (0, 1)))
            if error < CONVERGED * accuracy or 8 * count > MOST_SUBSTEPS or attempt.out_of_nodes:
                break
            count *= 2
            self.chains = [*self.chains[1:], self._chain(4 * count)]
        served = duration / count * (2 if error < AMPLE * accuracy else 1)
        self.substep = served if count > first else max(served, substep)

    def _chain(self, count: int) -> tuple[list[Prediction], Pair]:
        # The sub-steps' errors add up, and the extrapolation enlarges them.
        pair, predictions, own = self.sources, [], self.attempt.aiming_at(self.attempt.goal.sharper(count))
        for transition in split_steps(self.transition, count):
            predictions.append(predict_discrete(pair, transition, own))
            pair = predictions[-1].settled()
        self.attempt.absorb(own)
        return predictions, pair

    def _ends(self, member: int, lattice: Lattice) -> list[Array]:
        return [ends[member].on(lattice) for _, ends in self.chains]

    def _mix(self, logs: list[Array], member: int) -> Array:
        coarse, fine = (np.nan_to_num(log_ratio(logs[level + 1], logs[level]), neginf=0.0) for level in (0, 1))
        first, second = self.weights
        change = first * coarse if member else first * fine + second * (fine + first * (fine - coarse))
        with np.errstate(over="ignore"):
            return logs[2 - member] + change / np.sqrt(np.hypot(1, np.square(change / MOST_CHANGE)))

    def logs(self, member: int, lattice: Lattice) -> Array:
        return self._mix(self._ends(member, lattice), member)

    def backward(self, smoothed: Pair) -> Pair:
        starts = []
        for predictions, _ in self.chains:
            starts.append(smoothed)
            for prediction in reversed(predictions):
                starts[-1] = prediction.backward(starts[-1])
        target = Target(lambda member, lattice: self._mix([start[member].on(lattice) for start in starts], member))
        return normalised(search_pair(target, starts[-1][0].lattice, self.attempt, final=True))

    def draw(self, after: Array, rng: np.random.Generator) -> Array:
        for prediction in reversed(self.chains[-1][0]):
            after = prediction.draw(after, rng)
        return after
