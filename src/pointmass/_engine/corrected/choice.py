"""When a step is taken on a Gaussian times a correction."""

import numpy as np

from pointmass._engine.corrected.step import CorrectedStep
from pointmass._engine.goal import Goal, UnsuitedError
from pointmass._engine.keeper import LONGEST_PAUSE
from pointmass._engine.lattices.demands import least_plain_nodes
from pointmass._engine.stretch import Model, State
from pointmass._inputs.steps import Step, Steps
from pointmass.errors import InputError

# From this many dimensions on, a plain lattice has too many nodes to be the first choice.
LEAST_DIMENSION = 3


class Corrector:
    """After each step that was unsuited, twice as many steps as before are not tried."""

    def __init__(self, model: Model) -> None:
        self.model, self.pause, self.waiting = model, 1, 0

    def take(self, state: State | None, steps: Steps, k: int, goal: Goal) -> CorrectedStep | None:
        """None if the step needs a plain lattice."""
        self.waiting = max(self.waiting - 1, 0)
        if self.waiting and goal.max_nodes >= least_plain_nodes(self.model.space.ndim):
            return None
        if (step := corrected_step(self.model, state, steps[k], goal)) is None:
            self.waiting, self.pause = self.pause, min(2 * self.pause, LONGEST_PAUSE)
        else:
            self.pause = 1
        return step


def corrected_step(model: Model, before: State | None, step: Step, goal: Goal) -> CorrectedStep | None:
    """None if the step needs a plain lattice, or is better off on one."""
    space = model.space
    if space.has_bounds or (space.ndim < LEAST_DIMENSION and goal.max_nodes >= least_plain_nodes(space.ndim)):
        return None
    try:
        return CorrectedStep(model, before, step, goal)
    except (UnsuitedError, InputError, np.linalg.LinAlgError):
        return None  # a single step says what is wrong, if anything is
