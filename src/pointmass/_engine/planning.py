"""Laying out a kept lattice: somewhat wider and finer than the present densities need, and resolving each kernel."""

import math
from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from pointmass._engine.beliefs import Belief
from pointmass._engine.costs import WITH_MIXTURES, Cost
from pointmass._engine.goal import for_dimension
from pointmass._engine.kept import Kept
from pointmass._engine.lattices.demands import GROWTH, Demand, lay_axis
from pointmass._engine.lattices.needs import Needs
from pointmass._engine.method import Request
from pointmass._engine.model import Model
from pointmass._engine.regime_planning import RegimePlanner
from pointmass._numerics.lattice import Lattice
from pointmass.dynamics import Dynamics

# The margin at each end, as a share of the core, in 1-D, 2-D and beyond. Measured on the cost benchmark: more costs
# every step, and less costs more layouts.
MARGINS = (0.5, 0.2, 0.1)
# Graded tails do not resolve the kernel, and err by a share of what they hold. Below this accuracy they grow slower.
GRADED_ACCURACY = 5e-4


class Plan(NamedTuple):
    """A lattice that could be kept. Its operators are not built until it is chosen."""

    lattice: Lattice
    needs: Needs
    cost: Cost


class Planner:
    """Plans one lattice for all regimes, for the step of `request` from `belief`.

    It asks for all that the planner of any regime asks for. An `earlier` lattice passes on its directions and its
    sub-steps if they still serve. It raises `UnsuitedError` if no kept lattice can take the step.

    Attributes
    ----------
    origin : ndarray (d,)
        From which the lattice's coordinates count.
    frame : Lattice
        Its directions are those of any lattice that is planned. Its nodes mean nothing.
    motions : list of Motion
        How each regime takes its transitions. `travels` says whether the origin then moves.
    needs : Needs
        Of the present densities, and of where the next ones may lie.
    continues : bool
        Whether the `earlier` lattice has the same directions and takes its transitions in the same way.
    """

    def __init__(self, model: Model, belief: Belief, request: Request, earlier: Kept | None) -> None:
        self.goal = request.goal
        self.space = model.space
        regimes = request.step.regimes
        dynamics = regimes.dynamics if regimes else ()
        may_travel = len(dynamics) < 2 or (request.steps.same_dynamics and _move_alike(dynamics, self.space.ndim))
        shares = belief.shares[0]
        planners: dict[int, RegimePlanner] = {}
        leader = None
        for regime in _leader_first(dynamics) if dynamics else [0]:
            # The density of a very unlikely regime may be anything, and should not shape the lattice.
            shown = regime if shares[regime] > self.goal.floor else int(shares.argmax())
            planners[regime] = RegimePlanner(
                model.regimes[regime],
                belief.regimes[shown].pair[0],
                request._replace(steps=request.steps.of_regime(regime)),
                earlier.moves[regime] if earlier else None,
                leader,
                may_travel=may_travel,
            )
            leader = leader or planners[regime]
        assert leader is not None
        self._regimes = [planners[regime] for regime in sorted(planners)]
        self.origin = leader.origin
        self.frame = leader.frame
        self.motions = [planner.motion for planner in self._regimes]
        self.travels = leader.motion.travels
        self.needs = reduce(Needs.merged, [planner.needs for planner in self._regimes])
        self.continues = all(planner.continues for planner in self._regimes)

    def with_margins(self, needs: Needs) -> Needs:
        """With room for the density to move, so that the lattice lasts."""
        return needs.widened(for_dimension(MARGINS, self.space.ndim) * np.diff(self.needs.core))

    def sought_cost(self, nodes: int) -> float:
        """The work of this step without a kept lattice, if the last lattice that was sought had `nodes`."""
        alone = sum(planner.sought_cost(nodes) for planner in self._regimes)
        return alone if len(self._regimes) == 1 else WITH_MIXTURES * alone

    def plan(self, needs: Needs, besides: Sequence[Sequence[Demand]] = ()) -> Plan | None:
        """A lattice that offers `needs` and resolves every kernel. None if that takes more than the goal's nodes.

        It also meets the demands `besides`, which each have an entry for each axis.
        """
        needs = needs.within(self.space)
        asked = []
        for planner in self._regimes:
            wishes = planner.wishes(needs)
            if wishes is None:
                return None
            asked.append(wishes)
        demands = [reduce(_both, along) for along in zip(*(wishes.demands for wishes in asked), *besides, strict=True)]
        growth = GROWTH * math.cbrt(min(self.goal.accuracy / GRADED_ACCURACY, 1))
        lattice = self.frame.with_axes([lay_axis(demand, self.goal.max_nodes, growth=growth) for demand in demands])
        if lattice.size >= self.goal.max_nodes:
            return None
        costs = [planner.cost(lattice, wishes) for planner, wishes in zip(self._regimes, asked, strict=True)]
        return Plan(lattice, needs, Cost(*map(sum, zip(*costs, strict=True))))

    def kept(self, plan: Plan) -> Kept:
        """The lattice of `plan`, ready to take steps."""
        lattices = [plan.lattice, plan.lattice.coarse] if self.goal.paired else [plan.lattice]
        return Kept(lattices, [planner.moves(lattices) for planner in self._regimes], self.goal, plan.needs)


def _both(first: Demand, second: Demand) -> Demand:
    """What an axis must offer to meet two demands."""
    span = (min(first.span[0], second.span[0]), max(first.span[1], second.span[1]))
    return first.with_intervals(second.intervals)._replace(span=span)


def _leader_first(dynamics: Sequence[Dynamics]) -> list[int]:
    """The regimes' numbers. A noise that is not Gaussian may need the state's own axes, so such a regime leads."""
    is_gaussian = [isinstance(one.noise, int | float | np.ndarray) for one in dynamics]
    return sorted(range(len(dynamics)), key=is_gaussian.__getitem__)


def _move_alike(dynamics: Sequence[Dynamics], ndim: int) -> bool:
    """Whether one origin can move with every regime's f: all must be the same matrix."""
    if not all(type(one) is Dynamics and not one._functions for one in dynamics):
        return False
    return all(np.array_equal(one._matrix(ndim), dynamics[0]._matrix(ndim)) for one in dynamics)
