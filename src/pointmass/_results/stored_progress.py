"""How far a `Filter` has come, as plain numbers and arrays for its pickle."""

from dataclasses import asdict, replace
from typing import Any

from pointmass._engine.beliefs import Belief, Evidence, Mixture, OneRegime, State
from pointmass._engine.controller import Checkpoint, Controller
from pointmass._engine.errors.tails import TailSums
from pointmass._inputs.steps import Incoming, Step
from pointmass._numerics.corrected import from_arrays
from pointmass._numerics.log_density import Pair


def progress_of(controller: Controller, steps: Incoming) -> dict[str, Any]:
    """The goal, the state now and at each checkpoint, and the steps that may have to be redone."""
    places = [*controller.checkpoints, Checkpoint(controller.state, controller.k)]
    goal = asdict(controller.goal)
    del goal["first_accuracy"]  # it follows from the tolerance
    return {
        "goal": goal,
        "changed_at": controller.changed_at,
        "states": [(k, state and _stored(state)) for state, k in places],
        "steps": [tuple(step) for step in steps.kept.values()],
    }


def restore(controller: Controller, steps: Incoming, progress: dict[str, Any]) -> None:
    """Brings a new controller and its steps as far as `progress`."""
    *checkpoints, now = (Checkpoint(state and _restored(state), k) for k, state in progress["states"])
    controller.goal = replace(controller.first_goal, **progress["goal"])
    controller.changed_at = progress["changed_at"]
    controller.checkpoints = checkpoints
    controller.state = now.state
    controller.k = now.k
    controller.budget.begin_at(controller.oldest)
    for step in progress["steps"]:
        steps.add(Step(*step), 0)


def _stored(state: State) -> dict[str, Any]:
    """A `state` as plain numbers and arrays.

    With several regimes, "parts" has the densities, tails and sub-step of each.
    """
    regimes = [
        _of_regime(belief, tails, substep)
        for belief, tails, substep in zip(state.belief.regimes, state.tails, state.substeps, strict=True)
    ]
    several = len(regimes) > 1
    overall = _of_regime(state.belief, TailSums.highest(state.tails), state.substeps[0]) if several else regimes[0]
    return overall | {
        "evidence": tuple(state.evidence),
        "reported": state.reported,
        "parts": regimes if several else [],
        "shares": state.belief.shares,
    }


def _of_regime(belief: Belief, tails: TailSums, substep: float) -> dict[str, Any]:
    return {"pair": [density.as_arrays() for density in belief.pair], "tails": tuple(tails), "substep": substep}


def _restored(stored: dict[str, Any]) -> State:
    """The state that `_stored` stored."""
    pair = pair_of(stored["pair"])
    parts = stored.get("parts", [])
    belief: Belief = OneRegime(pair)
    if parts:
        belief = Mixture(lambda: pair, tuple(OneRegime(pair_of(part["pair"])) for part in parts), stored["shares"])
    tails = tuple(TailSums(*regime["tails"]) for regime in parts or [stored])
    substeps = tuple(regime["substep"] for regime in parts or [stored])
    return State(belief, tails, substeps, Evidence(*stored["evidence"]), stored["reported"])


def pair_of(arrays: list[dict[str, Any]]) -> Pair:
    """The densities that were stored as `arrays`."""
    return tuple(from_arrays(density) for density in arrays)
