"""Keeping one lattice for all regimes."""

from pointmass._engine.goal import Attempt
from pointmass._engine.keeper import Keeper
from pointmass._engine.kept import Kept, Place
from pointmass._engine.planning import Planner
from pointmass._engine.stretch import State, Stretch
from pointmass._engine.switching.kept_stretch import SwitchingStretch
from pointmass._engine.switching.planning import JointPlanner
from pointmass._engine.switching.trial import SwitchingTrial, place_all
from pointmass._engine.trial import Trial
from pointmass._inputs.steps import Steps
from pointmass._runtime.compute import Array


class SwitchingKeeper(Keeper):
    """It decides as any keeper does. Only the parts that touch the densities differ."""

    def _planner(self, state: State, steps: Steps, k: int, attempt: Attempt) -> Planner:
        return JointPlanner(self.model, state.held, steps, k, attempt, self.kept)

    def _carried(self, kept: Kept, origin: Array, state: State) -> Place | None:
        return place_all(kept, origin, state.held)

    def _try(self, state: State, place: Place, steps: Steps, first: int, count: int) -> tuple[Trial, Stretch | None]:
        trial = SwitchingTrial(self.model, state, place, steps, first, count)
        return trial, SwitchingStretch(trial, trial.passed) if trial.passed else None
