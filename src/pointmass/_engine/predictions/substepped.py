"""A step in continuous time, by chains of sub-steps whose results are extrapolated to infinitely many."""

import math
from typing import NamedTuple

import numpy as np

from pointmass._engine.attempt import Attempt
from pointmass._engine.errors.moments import UNKNOWN, discrepancy
from pointmass._engine.lattices.search import Target, search_pair
from pointmass._engine.predictions.base import Propagated
from pointmass._engine.predictions.choice import predict_discrete
from pointmass._numerics.diffusions import rate_of_change, split_steps, stays_clear
from pointmass._numerics.lattice import Lattice
from pointmass._numerics.log_density import LogDensity, Pair, normalised
from pointmass._numerics.pair_sums import log_ratio
from pointmass._numerics.transitions import DiffusionTransition
from pointmass._runtime.compute import Array
from pointmass._runtime.tally import work_so_far

# The longest chain takes seconds.
MOST_SUBSTEPS = 1024
# Chains that start from so few sub-steps are run without first trying whether the step can afford them.
FEW_SUBSTEPS = 3
# Richardson's weights for halved steps: where the error has even powers of the sub-step only, and where it has all.
EVEN_POWERS = (1 / 3, 1 / 15)
ALL_POWERS = (1.0, 1 / 3)
# The chains have converged at this share of the accuracy. At a 16th of that, sub-steps twice as long would too.
CONVERGED = 1 / 2
AMPLE = 1 / 32
# The rate of change is measured where the level is above this, within about 3 sd.
BULK = -6.0
# The extrapolation changes a log-density by at most about this, since in far tails the chains are not yet near.
MOST_CHANGE = 2.0


class SubstepChain(NamedTuple):
    """The whole interval in equal sub-steps."""

    predictions: list[Propagated]
    end: Pair
    work: int
    """What it took, as counted by `work_so_far`."""


def predict_continuous(sources: Pair, transition: DiffusionTransition, attempt: Attempt, substep: float) -> Propagated:
    """By the closed solution, if there is one and no mass comes near a wall; otherwise by sub-steps."""
    depth = attempt.goal.depth
    points = sources[0].lattice.points[sources[0].levels > -depth]
    if transition.solution and stays_clear(transition, points, math.sqrt(2 * depth)):
        return predict_discrete(sources, transition.solution(transition.end - transition.start), attempt)
    return Substepped(sources, transition, attempt, substep)


class Substepped(Propagated):
    """A prediction in continuous time, by Richardson extrapolation from chains of n, 2n and 4n sub-steps.

    The fine density extrapolates from all three chains and the coarse one from the two shorter, so their difference
    shows the error. n is doubled until that is small enough, or the budget is spent.
    """

    def __init__(self, sources: Pair, transition: DiffusionTransition, attempt: Attempt, substep: float) -> None:
        self.sources = sources
        self.transition = transition
        self.attempt = attempt
        self.weights = ALL_POWERS if callable(transition.diffusion) or transition.space.has_bounds else EVEN_POWERS
        duration = transition.end - transition.start
        accuracy = attempt.goal.accuracy
        wanted = self._wanted_count(substep)
        first_count = self._affordable(wanted)
        self._too_long = wanted / first_count
        count = first_count
        self.chains = [self._chain(count << level) for level in range(3)]
        while True:
            self.guess = self.chains[-1].end[0].lattice
            ends = self._ends(0, self.guess)
            error = discrepancy(*(LogDensity(self.guess, self._mix(ends, member)) for member in (0, 1)))
            if error < CONVERGED * accuracy or 8 * count > MOST_SUBSTEPS or attempt.out_of_nodes:
                break
            if not attempt.affords(2 * self.chains[-1].work):
                break
            count *= 2
            self.chains = [*self.chains[1:], self._chain(4 * count)]
        served = duration / count * (2 if error < AMPLE * accuracy else 1)
        self.substep = served if count > first_count else max(served, substep)
        self.parts = sum(len(chain.predictions) for chain in self.chains)

    def _wanted_count(self, substep: float) -> int:
        """The sub-steps of the shortest chain: none longer than the last `substep`, or than the dynamics allow."""
        source = self.sources[0]
        bulk = source.lattice.points[source.levels > source.levels.max() + BULK]
        duration = self.transition.end - self.transition.start
        stable = math.ceil(duration * rate_of_change(self.transition, bulk, source.moments[0]))
        return min(max(math.ceil(round(duration / substep, 2)), stable, 1), MOST_SUBSTEPS // 4)

    def _affordable(self, count: int) -> int:
        """`count`, or fewer if the step has too little work left for chains that start from so many sub-steps."""
        if count <= FEW_SUBSTEPS:
            return count
        # One sub-step tells what the three chains will take, which have seven times `count` of them.
        began = work_so_far()
        probing = self.attempt.aiming_at(self.attempt.goal.sharper(4 * count))
        predict_discrete(self.sources, split_steps(self.transition, 4 * count)[-1], probing).settled()
        a_count = 7 * (work_so_far() - began)
        if self.attempt.affords(count * a_count):
            return count
        fewer = max(int(self.attempt.work_left / a_count), 1)
        if 4 * fewer < count:
            self.attempt.doubt(UNKNOWN)  # chains that are all too coarse may agree
        return fewer

    def _chain(self, count: int) -> SubstepChain:
        """Predicts across the whole interval in `count` equal sub-steps."""
        began = work_so_far()
        # The sub-steps' errors add up, and the extrapolation enlarges them.
        stricter = self.attempt.aiming_at(self.attempt.goal.sharper(count))
        pair = self.sources
        predictions = []
        for transition in split_steps(self.transition, count, self._too_long):
            predictions.append(predict_discrete(pair, transition, stricter))
            pair = predictions[-1].settled()
        self.attempt.absorb(stricter)
        return SubstepChain(predictions, pair, work_so_far() - began)

    def _ends(self, member: int, lattice: Lattice) -> list[Array]:
        return [chain.end[member].on(lattice) for chain in self.chains]

    def _mix(self, logs: list[Array], member: int) -> Array:
        """Extrapolates the `logs` of the three chains, shortest first, to those of one `member` of the pair."""
        coarse, fine = (np.nan_to_num(log_ratio(logs[level + 1], logs[level]), neginf=0.0) for level in (0, 1))
        first, second = self.weights
        change = first * coarse if member else first * fine + second * (fine + first * (fine - coarse))
        with np.errstate(over="ignore"):
            return logs[2 - member] + change / np.sqrt(np.hypot(1, np.square(change / MOST_CHANGE)))

    def logs(self, member: int, lattice: Lattice) -> Array:
        return self._mix(self._ends(member, lattice), member)

    def backward(self, smoothed: Pair, attempt: Attempt) -> Pair:
        starts = []
        for chain in self.chains:
            starts.append(smoothed)
            for prediction in reversed(chain.predictions):
                starts[-1] = prediction.backward(starts[-1], attempt.aiming_at(prediction.attempt.goal))
        target = Target(lambda member, lattice: self._mix([start[member].on(lattice) for start in starts], member))
        return normalised(search_pair(target, starts[-1][0].lattice, attempt, final=True))

    def draw(self, after: Array, rng: np.random.Generator) -> Array:
        for prediction in reversed(self.chains[-1].predictions):
            after = prediction.draw(after, rng)
        return after
