"""What a `Filter` needs to take the steps of a Markov chain."""

from dataclasses import asdict
from typing import Any

import numpy as np

from pointmass._engine.beliefs import Evidence, State
from pointmass._engine.controller import Accepted, Checkpoint
from pointmass._engine.counted.passing import OnNodes
from pointmass._engine.errors.tails import TailSums
from pointmass._engine.goal import Goal
from pointmass._inputs.held_input import HeldInput
from pointmass._inputs.starts import start_of
from pointmass._inputs.steps import Incoming, Step
from pointmass._inputs.timeline import Timeline
from pointmass._numerics.given_nodes import GivenNodes
from pointmass._results.chain_results import StateSet
from pointmass._results.chain_setup import Limits, Setting, controller_of, parts_for
from pointmass.errors import InputError, require_integer
from pointmass.filtering.stepwise import Stepwise
from pointmass.markov import StateProbabilities


class OnChain(Stepwise):
    """The arguments are those of `Filter`. `prior` holds the probabilities before the first step."""

    def __init__(self, prior: Any, timeline: Timeline, sensor: Any, limits: Limits, lookback: int) -> None:
        limits.require_valid()
        require_integer("lookback", lookback, 0)
        chain = timeline.chain
        assert chain is not None
        if prior is None and chain._reads[0] and not chain._raster:
            raise InputError(
                "where this chain settles depends on its input, which a Filter lacks at first; give a prior"
            )
        start = start_of(prior, chain, None, 0)
        parts = parts_for(Setting(timeline, [start], sensor, online=True), limits.tolerance)
        super().__init__(controller_of(parts, limits, lookback))
        self._timeline = timeline
        self._history = Incoming(timeline, self.space)
        self._states = StateSet(chain, parts.nodes)
        nodes = self._states.up_to(start.span(self.controller.goal.depth)[1])
        self.prior = self._states.probabilities_of(OnNodes(nodes, start.on(nodes)))

    def take(self, step: Step, held_input: HeldInput) -> Accepted:
        """`held_input` leads into the step. The step keeps a copy of it, in case it is redone."""
        self._history.add(step._replace(u=held_input.copy), self.controller.oldest)
        return self._run_to(self._history, step.k)

    def probabilities_of(self, accepted: Accepted) -> StateProbabilities:
        assert isinstance(accepted.state.belief, OnNodes)
        return self._states.probabilities_of(accepted.state.belief)

    def progress(self) -> dict[str, Any]:
        """As plain numbers and arrays."""
        controller = self.controller
        places = [*controller.checkpoints, Checkpoint(controller.state, controller.k)]
        return {
            "goal": asdict(controller.goal),
            "changed_at": controller.changed_at,
            "states": [(k, state and _stored(state)) for state, k in places],
            "steps": [(step.k, step.z, step.u, step.span) for step in self._history.kept.values()],
        }

    def restore(self, progress: dict[str, Any]) -> None:
        controller = self.controller
        *controller.checkpoints, now = (
            Checkpoint(state and self._restored(state), k) for k, state in progress["states"]
        )
        controller.state, controller.k = now
        controller.goal = Goal(**progress["goal"])
        controller.changed_at = progress["changed_at"]
        for k, z, u, span in progress["steps"]:
            self._history.add(Step(k, z, self._timeline.at(k - 1) if k else None, u, span), 0)

    def _restored(self, stored: dict[str, Any]) -> State:
        every = self._states.nodes
        nodes = GivenNodes.counts(stored["numbers"]) if every is None else every.some(stored["numbers"])
        belief = OnNodes(nodes, stored["levels"], stored["upper"], stored["excess"])
        return State(belief, (TailSums.none(self.space.ndim),), (np.inf,), Evidence(*stored["evidence"]))

    @property
    def log_likelihood_error(self) -> float:
        state = self.controller.state
        return super().log_likelihood_error + (getattr(state.belief, "excess", 0.0) if state else 0.0)


def _stored(state: State) -> dict[str, Any]:
    belief = state.belief
    assert isinstance(belief, OnNodes)
    stored = {"numbers": belief.nodes.numbers, "levels": belief.levels, "upper": belief.upper, "excess": belief.excess}
    return stored | {"evidence": tuple(state.evidence)}
