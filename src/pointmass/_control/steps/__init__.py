"""One prediction under error control, by whichever way suits its transition."""

import math

from pointmass._control.cover import Strands
from pointmass._control.goal import Attempt
from pointmass._control.steps.base import Stay, Step
from pointmass._control.steps.routes import discrete_step
from pointmass._control.steps.substepped import Substepped
from pointmass._numerics.transitions import AnyTransition, DiffusionTransition


def take_step(strands: Strands, transition: AnyTransition | None, attempt: Attempt, substep: float = math.inf) -> Step:
    """No transition leaves the state as it is. `substep` is the length of sub-step that served last time."""
    if transition is None:
        return Stay(strands, attempt)
    if isinstance(transition, DiffusionTransition):
        return Substepped(strands, transition, attempt, substep)
    return discrete_step(strands, transition, attempt)
