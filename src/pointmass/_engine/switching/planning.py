"""Laying out one kept lattice that serves all regimes."""

from functools import reduce

import numpy as np

from pointmass._engine.costs import Cost
from pointmass._engine.goal import Attempt
from pointmass._engine.kept import Kept
from pointmass._engine.lattices.demands import Demand
from pointmass._engine.lattices.needs import Needs
from pointmass._engine.planning import Plan, Planner, Sampled
from pointmass._engine.stretch import Held, Model
from pointmass._inputs.steps import Steps
from pointmass._numerics.lattice import Lattice
from pointmass.dynamics import Dynamics

# A step of all regimes on their own lattices takes about this many times their steps alone, for the mixtures.
WITH_MIXTURES = 1.7


class JointPlanner(Planner):
    """It has a planner for each regime, asks for all that they ask for, and takes its axes from one of them."""

    def __init__(self, model: Model, held: Held, steps: Steps, k: int, attempt: Attempt, earlier: Kept | None) -> None:
        regimes, shares = steps[k].regimes, held.shares[0]
        assert regimes is not None
        travels, self.planners = (
            steps.same_dynamics and _move_alike(regimes.dynamics, model.space.ndim),
            dict[int, Planner](),
        )
        leader = None
        # A noise that is not Gaussian may need the state's own axes, so such a regime leads.
        for regime in sorted(
            range(shares.size), key=lambda own: isinstance(regimes.dynamics[own].noise, int | float | np.ndarray)
        ):
            density = held.parts[regime if shares[regime] > attempt.goal.floor else int(shares.argmax())].pair[0]
            own = Planner(
                model.regimes[regime],
                density,
                steps.of_regime(regime),
                k,
                attempt,
                earlier and earlier.parts[regime],
                leader,
                may_travel=travels,
            )
            self.planners[regime], leader = own, leader or own
        assert leader is not None
        self.goal, self.space, self.frame, self.origin = leader.goal, leader.space, leader.frame, leader.origin
        self.continues = all(planner.continues for planner in self.planners.values())
        self.needs = reduce(Needs.merged, [planner.needs for planner in self.planners.values()])

    def single_cost(self, nodes: int) -> float:
        return WITH_MIXTURES * sum(planner.single_cost(nodes) for planner in self.planners.values())

    def _demands(self, needs: Needs) -> tuple[list[Demand], list[Sampled]] | None:
        found = [planner._demands(needs) for planner in self.planners.values()]
        if len(asked := [own for own in found if own]) < len(found):
            return None
        demands = [
            along[0]._replace(
                intervals=np.vstack([own.intervals for own in along]),
                span=(min(own.span[0] for own in along), max(own.span[1] for own in along)),
            )
            for along in zip(*(own for own, _ in asked), strict=True)
        ]
        return demands, [sampled for _, (sampled,) in asked]

    def _cost(self, lattice: Lattice, sampled: list[Sampled]) -> Cost:
        costs = [planner._cost(lattice, [own]) for planner, own in zip(self.planners.values(), sampled, strict=True)]
        return Cost(*map(sum, zip(*costs, strict=True)))

    def kept(self, plan: Plan) -> Kept:
        parts = tuple(self.planners[regime].kept(plan) for regime in sorted(self.planners))
        return Kept(parts[0].lattices, parts[0].moves, self.goal, plan.needs, parts)


def _move_alike(dynamics: tuple[Dynamics, ...], ndim: int) -> bool:
    """Whether one origin moves with every regime's f."""
    if not all(type(own) is Dynamics and not own._functions for own in dynamics):
        return False
    return all(np.array_equal(own._matrix(ndim), dynamics[0]._matrix(ndim)) for own in dynamics)
