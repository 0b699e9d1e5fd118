"""How far a `Filter` has come, as plain numbers and arrays for its pickle."""

from dataclasses import asdict
from typing import Any

from pointmass._engine.controller import Checkpoint, Controller
from pointmass._engine.errors.tails import TailSums
from pointmass._engine.goal import Goal
from pointmass._engine.stretch import NO_SHARES, Evidence, Held, State
from pointmass._inputs.steps import Incoming, Step
from pointmass._numerics.corrected import from_arrays


def progress_of(controller: Controller, steps: Incoming) -> dict[str, Any]:
    return {
        "goal": asdict(controller.goal),
        "changed_at": controller.changed_at,
        "states": [(k, _stored(state)) for state, k in (*controller.checkpoints, (controller.state, controller.k))],
        "steps": [tuple(step) for step in steps.kept.values()],
    }


def restore(controller: Controller, steps: Incoming, progress: dict[str, Any]) -> None:
    """Brings a new controller and its steps as far as `progress`."""
    controller.goal, controller.changed_at = Goal(**progress["goal"]), progress["changed_at"]
    *controller.checkpoints, (controller.state, controller.k) = (
        Checkpoint(_restored(state), k) for k, state in progress["states"]
    )
    for step in progress["steps"]:
        steps.add(Step(*step), 0)


def _stored(state: State | None) -> dict[str, Any] | None:
    return state and {
        "pair": [density.as_arrays() for density in state.held.pair],
        "tails": tuple(state.tails),
        "substep": state.substep,
        "evidence": tuple(state.evidence),
        "reported": state.reported,
        "parts": [_stored(part) for part in state.parts],
        "shares": state.held.shares,
    }


def _restored(state: dict[str, Any] | None) -> State | None:
    if state is None:
        return None
    parts = tuple(part for own in state.get("parts", ()) if (part := _restored(own)))
    pair = state_of(state["pair"]).held.pair
    held = Held(lambda: pair, None, tuple(part.held for part in parts), state.get("shares", NO_SHARES))
    return State(
        held, TailSums(*state["tails"]), state["substep"], Evidence(*state["evidence"]), state["reported"], parts
    )


def state_of(pair: list[dict[str, Any]]) -> State:
    """One that has nothing but these densities."""
    densities = tuple(from_arrays(arrays) for arrays in pair)
    return State(Held.of(densities), TailSums.none(densities[0].lattice.ndim))
