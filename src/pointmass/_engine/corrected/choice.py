"""When a step is taken on a Gaussian times a correction."""

import numpy as np

from pointmass._engine.corrected.step import CorrectedStep
from pointmass._engine.goal import Goal, UnsuitedError
from pointmass._engine.keeper import LONGEST_PAUSE
from pointmass._engine.lattices.demands import least_plain_nodes
from pointmass._engine.stretch import Model, State
from pointmass._inputs.steps import Steps
from pointmass.errors import InputError

# From this many dimensions on, a plain lattice has too many nodes to be the first choice.
LEAST_DIMENSION = 3


class Corrector:
    """After each step that was unsuited, twice as many steps as before are not tried."""

    def __init__(self, model: Model) -> None:
        self.model, self.pause, self.waiting = model, 1, 0

    def take(self, state: State | None, steps: Steps, k: int, goal: Goal) -> CorrectedStep | None:
        """None if the step needs a plain lattice."""
        space = self.model.space
        only_way = goal.max_nodes < least_plain_nodes(space.ndim)
        self.waiting = max(self.waiting - 1, 0)
        if space.has_bounds or not (only_way or (space.ndim >= LEAST_DIMENSION and not self.waiting)):
            return None
        try:
            step = CorrectedStep(self.model, state, steps[k], goal)
        except (UnsuitedError, InputError, np.linalg.LinAlgError):  # a single step says what is wrong, if anything is
            self.waiting, self.pause = self.pause, min(2 * self.pause, LONGEST_PAUSE)
            return None
        self.pause = 1
        return step
