"""Finding a lattice for a density that can be evaluated anywhere: solve, estimate, mark, refine."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pointmass._engine.attempt import Attempt
from pointmass._engine.errors.moments import UNKNOWN
from pointmass._engine.goal import TAIL_LEVER, Goal
from pointmass._engine.lattices.demands import Demand, demand_like, lay_axes, short_of
from pointmass._engine.lattices.marks import AIM, Marks, mark, room, unseen_variance
from pointmass._engine.lattices.refining import SAVING, at_peak, may_hide, refined
from pointmass._numerics.densities import Densities
from pointmass._numerics.lattice import Lattice
from pointmass._numerics.log_density import LogDensity, Pair
from pointmass._runtime.compute import Array
from pointmass._runtime.tally import count_work, work_so_far

# A kink or a jump takes about ten rounds. This is for the worst case.
MOST_ROUNDS = 40
# Cells may widen only in the first rounds, and on a lattice that serves, or the search could go round in circles.
THINNING_ROUNDS = 3
MOST_THINNINGS = 2
# A lattice this small is not worth another round to make it smaller.
FEW_NODES = 170
# It goes straight to the Gaussian at the peak at most this often.
MOST_JUMPS = 2
# Out of nodes, a round can still move the ends or shift nodes to where they matter, but it seldom takes more. The
# first is for a prediction, which is dear to evaluate and no better than the density that it came from.
ROUNDS_OUT_OF_NODES = (2, 4)
# A density that is zero at every node is sought on cells this much narrower, and then this many spans farther out,
# on this many nodes an axis.
NARROWER = 0.01
WIDER = (1, 4, 30, 300)
WIDE_NODES = 10_000
# Errors of neighbouring cells have opposite signs, so the moments err by about this share of the worst cell's.
CANCELLING = 0.1
# Beyond 2-D, a density is interpolated more cheaply this far below its depth.
ROUGH_BELOW = 5.0
# The counted work of marking and refining: for each axis, and for each node.
WORK_A_ROUND = 400.0
WORK_A_NODE = 0.3
# The coarse density is still to come after the last round, and adds up to this share.
WITH_COARSE = 1.7


class NoMassError(Exception):
    """The density is zero wherever it was sought."""


class Target:
    """A log-density up to a constant: `logs(0, lattice)`, and its coarse companion `logs(1, lattice)`.

    A `peaky` one holds a user's function, which may have peaks that the first lattice does not expect.
    """

    def __init__(self, logs: Callable[[int, Lattice], Array], *, peaky: bool = False) -> None:
        self.logs = logs
        self.peaky = peaky

    def ceilings(self, density: LogDensity) -> Array:
        """The most that the level could be near each node."""
        return np.zeros(density.lattice.size) if self.peaky else density.levels

    def narrowing(self, lattice: Lattice) -> Array | None:
        """(d, cells): factors that the cells need for a reason that the values do not show."""
        return None


class _Round(NamedTuple):
    """A round of a search: the density, its marks, the factors (d, cells) for its cells, and whether it passed."""

    density: LogDensity
    marks: Marks
    factors: Array
    serves: bool


def search_pair(target: Target, guess: Lattice, attempt: Attempt, *, final: bool = False, turn: bool = False) -> Pair:
    """Both densities of `target`, unnormalised, on a lattice that is sought from `guess` and on its coarse companion.

    A `final` density must hold its variance too. The lattice may change its basis if it is `final` or may `turn`. If
    the goal is not paired, only the fine density is returned.
    """
    fine = search(target, guess, attempt, final=final, turn=turn or final)
    fine.depth = attempt.goal.depth + ROUGH_BELOW
    fine.resolved = attempt.goal.summed
    if not attempt.goal.paired:
        return (fine,)
    coarse = LogDensity(fine.lattice.coarse, target.logs(1, fine.lattice.coarse))
    coarse.depth = attempt.goal.depth + ROUGH_BELOW / 2
    coarse.resolved = fine.resolved
    if coarse.log_total == -math.inf:
        attempt.doubt(UNKNOWN)
        return fine, fine
    return fine, coarse


def search(target: Target, guess: Lattice, attempt: Attempt, *, final: bool = False, turn: bool = False) -> LogDensity:
    """As `search_pair`, for the fine density alone. Whatever falls short of the goal is noted in `attempt`."""
    attempt.work.searches += 1
    searching = attempt.aiming_at(attempt.goal)
    last = _Search(target, searching, final, turn).run(guess)
    if not last.serves:
        searching.doubt(_left_over(last.marks, attempt.goal))
        attempt.absorb(searching)
    level = float(unseen_variance(last.density.lattice, last.marks)[0]) if final else -math.inf
    if level > attempt.goal.floor + TAIL_LEVER:
        attempt.doubt(math.exp(min(level, 0.0)))
        attempt.no_variance = True
    return last.density


class _Search:
    """The arguments are those of `search`. The goal of `attempt` is changed if the nodes do not suffice for it."""

    def __init__(self, target: Target, attempt: Attempt, final: bool, turn: bool) -> None:
        self.target = target
        self.attempt = attempt
        self.final = final
        self.turn = turn
        self.jumps_left = MOST_JUMPS if turn else 0

    def run(self, guess: Lattice) -> _Round:
        """Refines from `guess`, and returns the round with the smallest lattice that served, or else the last round."""
        served: list[_Round] = []
        rounds_out_of_nodes = 0
        began = work_so_far()
        density = _with_mass(self.target, guess, self.attempt)
        work_a_node = (work_so_far() - began) / density.lattice.size
        for done in range(MOST_ROUNDS):
            current = self._estimate(density)
            if current.serves:
                served.append(current)
                if len(served) > MOST_THINNINGS or density.lattice.size <= FEW_NODES:
                    break
            lattice = self._next(current, thin=current.serves or (not served and done < THINNING_ROUNDS))
            rounds_out_of_nodes += self.attempt.out_of_nodes
            if rounds_out_of_nodes > ROUNDS_OUT_OF_NODES[self.final]:
                break
            if served and lattice.size > (1 - SAVING) * served[-1].density.lattice.size:
                break
            if self.attempt.out_of_nodes and self._give_up_tails():
                continue
            if not self.attempt.affords(WITH_COARSE * lattice.size * (work_a_node + WORK_A_NODE)):
                break
            began = work_so_far()
            density = LogDensity(lattice, self.target.logs(0, lattice))
            work_a_node = (work_so_far() - began) / lattice.size
            if density.log_total == -math.inf:
                break
        return served[-1] if served else current

    def _estimate(self, density: LogDensity) -> _Round:
        """Marks the cells and ends of `density`, and says whether its lattice serves."""
        goal = self.attempt.goal
        count_work(WORK_A_ROUND * density.lattice.ndim + WORK_A_NODE * density.lattice.size)
        marks = mark(Densities.of(density), self.target.ceilings(density)[None], goal, final=self.final)
        factors = room(marks, 0, goal)
        serves = bool(marks.passed[0])
        if (narrowing := self.target.narrowing(density.lattice)) is not None:
            factors = np.minimum(factors, AIM * narrowing)
            serves = serves and bool(narrowing.min() >= 1)
        return _Round(density, marks, factors, serves)

    def _next(self, current: _Round, thin: bool) -> Lattice:
        """The lattice of the next round. Its cells may be wider than the present ones only if it may `thin`."""
        self.attempt.out_of_nodes = False
        self.attempt.out_of_work = False
        if self.jumps_left and not (current.serves or may_hide(current.marks)):
            self.jumps_left -= 1
            if lattice := at_peak(current.density, self.attempt):
                return lattice
        return refined(current.density, current.marks, current.factors, self.attempt, thin=thin, turn=self.turn)

    def _give_up_tails(self) -> bool:
        """Changes the goal so that the tails are held only roughly, which saves nodes.

        It returns False if they already were.
        """
        goal = self.attempt.goal
        self.attempt.goal = replace(goal, reach=0.0, far_reach=max(goal.reach, goal.far_reach))
        return goal.reach > 0


def _left_over(marks: Marks, goal: Goal) -> float:
    """The error of a lattice that does not serve: of its worst cell, of a peak that it cannot see, or of its ends."""
    cells = marks.cells
    unresolved = (cells.bends > (2 * goal.stride) ** 2) & goal.summed
    aliasing = np.exp(cells.tops[unresolved] - 2 * math.pi**2 / cells.bends[unresolved]).max(initial=0.0)
    return max(CANCELLING * max(marks.errors.max(), aliasing), math.exp(min(marks.short.max(), 0.0)))


def _with_mass(target: Target, guess: Lattice, attempt: Attempt) -> LogDensity:
    """The fine density on `guess`, or on the first other lattice where it is not zero at every node.

    A bounded likelihood may lie between the nodes or beyond them, so it tries more nodes and then ever wider ranges. It
    raises `NoMassError` if all of those fail.
    """
    if (density := LogDensity(guess, target.logs(0, guess))).log_total > -math.inf:
        return density
    for widening in (0, *WIDER):
        demands = []
        for axis in guess.axes:
            demand = demand_like(axis, NARROWER)
            if widening:
                low, high = demand.span
                margin = widening * (high - low)
                low, high = short_of(axis.limits, low - margin, high + margin, (high - low) / WIDE_NODES)
                demand = Demand(np.array([[low, high, (high - low) / WIDE_NODES]]), (low, high), *demand[2:])
            demands.append(demand)
        lattice = guess.with_axes(lay_axes(demands, attempt.aiming_at(attempt.goal)))
        if (density := LogDensity(lattice, target.logs(0, lattice))).log_total > -math.inf:
            return density
    raise NoMassError
