"""What the filter carries from step to step, and what a stretch of steps yields."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np

from pointmass._engine.errors.tails import TailSums
from pointmass._engine.goal import Goal
from pointmass._engine.likelihood import Likelihood
from pointmass._inputs.steps import Steps
from pointmass._numerics.corrected import Corrected
from pointmass._numerics.densities import Densities
from pointmass._numerics.lattice import THINNING
from pointmass._numerics.log_density import Pair
from pointmass._numerics.space import Space
from pointmass._runtime.compute import Array
from pointmass._runtime.lazy import lazy
from pointmass.density import Density
from pointmass.estimates import Work
from pointmass.grid import Grid

# If an error goes as the square of the spacing, as at a kink, the fine density's is this many times the difference
# of the pair. For a smooth density it is far less.
ERROR_A_DIFFERENCE = 1 / (THINNING**2 - 1)
NO_SHARES = np.zeros((1, 0))


class Cause(IntEnum):
    """Why an error could not be less, if it is above the tolerance."""

    ROUGH, NODES, LOOKBACK, OUTLIER, NO_VARIANCE, NARROW_GRID, COARSE_GRID, RULE = range(8)


@dataclass
class Model:
    prior: Density
    space: Space
    likelihood: Likelihood | None
    grid: Grid | None
    work: Work
    known: Array | None = None
    """(d,): the start on the axes for which `prior` stands in for a variance of zero, and NaN on the others."""
    regimes: tuple["Model", ...] = ()
    """With `Regimes`, a model for each, whose priors and likelihoods serve in place of this one's."""
    names: tuple[str, ...] = ()
    start: Callable[[], Array] = field(default=lambda: np.zeros(1))
    """Gives the logs of the regimes' probabilities at the first step."""

    def write_known_start(self, cov: Array, *states: Array) -> None:
        """Puts the start itself in place of its stand-in, in a covariance (d, d) and in `states` (..., d)."""
        if self.known is None:
            return
        axes = ~np.isnan(self.known)
        cov[axes[:, None] | axes] = 0.0
        for table in states:
            table[..., axes] = self.space.principal(np.nan_to_num(self.known)[None])[0, axes]


class Held:
    """The pair of densities at one step. One on a kept lattice also has its `place` there, and is made when read.

    With regimes, it is the mixture of `parts`, whose probabilities have the logs `shares` (members, r).
    """

    def __init__(
        self, make: Callable[[], Pair], place: Any = None, parts: tuple["Held", ...] = (), shares: Array = NO_SHARES
    ) -> None:
        self._make, self.place, self.parts, self.shares = make, place, parts, shares
        self.counted = shares[0] > -np.inf
        """Which regimes must be held accurately."""

    @classmethod
    def of(cls, pair: Pair) -> "Held":
        return cls(lambda: pair)

    @lazy
    def pair(self) -> Pair:
        return self._make()

    @property
    def is_corrected(self) -> bool:
        """Whether each density is a Gaussian times a correction."""
        return self.place is None and any(isinstance(own.pair[0], Corrected) for own in self.parts or [self])


class Evidence(NamedTuple):
    """The log-likelihood so far, and the sums of its steps' signed errors and of their squares."""

    total: float = 0.0
    drift: float = 0.0
    squares: float = 0.0

    @property
    def error(self) -> float:
        return max(abs(self.drift), math.sqrt(self.squares))


class State(NamedTuple):
    held: Held
    tails: TailSums
    substep: float = math.inf
    evidence: Evidence = Evidence()
    reported: Density | None = None
    """What the user gets instead, on a grid of their own or from a rule of their choice."""
    parts: tuple["State", ...] = ()
    """Of each regime."""

    def without_gains(self) -> "State":
        tails = self.tails._replace(gains=np.zeros(self.tails.gains.size))
        return self._replace(tails=tails, parts=tuple(part.without_gains() for part in self.parts))


class RegimeRows(NamedTuple):
    """With a row a step."""

    probabilities: Array
    means: Array
    sds: Array


class Smoothed(NamedTuple):
    """The backward pass over a stretch."""

    densities: Densities
    errors: Array
    before: Held | None
    """At the step before the stretch, if there is one."""
    shared_error: float
    """Of `before`, with its cause."""
    cause: Cause
    draw: Callable[[Array, np.random.Generator], Array]
    """From states (n, d) at the stretch's last step, those (n, T, d) at the step before each of its steps.

    With regimes, a state has its regime as one more column.
    """
    regimes: RegimeRows | None = None


class Stretch(ABC):
    """The steps from `first` on, which were taken from the state `before`. Arrays have an entry a step."""

    model: Model
    first: int
    goal: Goal
    before: State | None
    state: State
    densities: Densities
    evidence: Array
    coarse_evidence: Array
    errors: Array
    causes: Array
    gains: Array
    """The most that a tail which was cut off may have gained."""
    far_gains: Array
    """The same for a far mode."""
    narrowest: Array
    """(d,): the spacing that shows the narrowest spike that was seen."""
    shared_error = 0.0
    reported: list[Density] | None = None
    regimes: RegimeRows | None = None
    on_kept_lattice = False

    def __len__(self) -> int:
        return len(self.errors)

    @abstractmethod
    def predicted(self) -> Densities:
        """Each step's state given the earlier measurements."""

    def predicted_by_regime(self) -> tuple[Array, list[Densities]]:
        """The same for each regime, and their probabilities (T, r)."""
        return np.ones((len(self), 1)), [self.predicted()]

    def without_last(self) -> "Stretch":
        """Only for a stretch of several steps."""
        raise NotImplementedError

    @abstractmethod
    def backward(self, smoothed: Held) -> Smoothed | None:
        """Given the smoothed pair at the last step. None if the stretch's lattice cannot hold that."""

    @abstractmethod
    def recipe(self) -> Callable[[State | None, Steps], "Stretch"]:
        """What makes this stretch again from `before`, without holding its tables."""

    @abstractmethod
    def size(self) -> int:
        """About how many bytes it holds."""
