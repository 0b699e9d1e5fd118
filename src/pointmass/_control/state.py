"""What the filter carries from step to step, and what one step yields."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

from pointmass._control.cover import Strands
from pointmass._control.goal import Goal
from pointmass._control.readings import Reading
from pointmass._control.steps.base import Predicted
from pointmass._runtime.compute import Array
from pointmass.density import Density


class State(NamedTuple):
    strands: Strands
    pressures: Array
    """Running sums of `Assimilated.gains`: how much the mass that was cut off may have gained."""
    misfit: float = 0.0
    """The same of `Assimilated.misfit`."""
    best: float = -math.inf
    substep: float = math.inf
    reported: Density | None = None
    """What the user gets instead, on a grid of their own or from a rule of their choice."""
    sums: tuple[float, float, float] = (0.0, 0.0, 0.0)
    """So far: the log-likelihood, its steps' errors, and their squares."""

    lane: Any = None
    """The lane that made it, and its masses there."""

    @property
    def log_likelihood_error(self) -> float:
        return max(abs(self.sums[1]), math.sqrt(self.sums[2]))


@dataclass
class Outcome:
    reading: Reading
    goal: Goal
    state: State
    predicted: Predicted
    log_likelihoods: tuple[float, ...]
    error: float
    cause: str
    """Why the error could not be less, if it is above the tolerance: a key of `shortfalls.REMEDIES`."""
    log_likelihood: float
    doubt: float
    sought: float
    """How deep a better mode could lie."""

    def __len__(self) -> int:
        return 1

    @property
    def first(self) -> int:
        return self.reading.k
