"""What the filter carries from one step to the next."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pointmass._engine.errors.tails import TailSums
from pointmass._numerics.log_density import Pair
from pointmass._runtime.compute import Array
from pointmass._runtime.lazy import lazy
from pointmass.density import Density

# The shares of a single regime, by both densities of the pair; and that it counts.
CERTAIN = np.zeros((2, 1))
COUNTED = np.ones(1, bool)


class Belief(ABC):
    """The density of the state and the regime at one step, however it was found.

    Attributes
    ----------
    shares : ndarray (members, r)
        The logs of the regimes' probabilities, by the fine density and by the coarse one.
    counted : ndarray (r,) of bool
        Which regimes must be held accurately. The others are too unlikely to show in any result.
    """

    shares: Array = CERTAIN
    counted: Array = COUNTED

    @lazy
    def pair(self) -> Pair:
        """The fine and the coarse density of the state, over all regimes. They are made when first read."""
        return self._make_pair()

    @abstractmethod
    def _make_pair(self) -> Pair: ...

    @property
    def regimes(self) -> tuple["Belief", ...]:
        """The belief given each regime."""
        return (self,)


class OneRegime(Belief):
    def __init__(self, pair: Pair) -> None:
        self._pair = pair

    def _make_pair(self) -> Pair:
        return self._pair


class Mixture(Belief):
    """Each regime has nodes of its own. `mix` gives the pair over all of them, which may take a search."""

    def __init__(
        self, mix: Callable[[], Pair], regimes: tuple[Belief, ...], shares: Array, counted: Array | None = None
    ) -> None:
        self._mix = mix
        self._regimes = regimes
        self.shares = shares
        self.counted = shares[0] > -np.inf if counted is None else counted

    def _make_pair(self) -> Pair:
        return self._mix()

    @property
    def regimes(self) -> tuple[Belief, ...]:
        return self._regimes


class Evidence(NamedTuple):
    """The log-likelihood of the measurements so far, and what is known of its error."""

    total: float = 0.0
    drift: float = 0.0
    """The sum of the steps' signed errors."""
    squares: float = 0.0
    """The sum of their squares, since signed errors may cancel by chance."""

    @property
    def error(self) -> float:
        return max(abs(self.drift), math.sqrt(self.squares))


class State(NamedTuple):
    """All that the next step needs of the earlier ones."""

    belief: Belief
    tails: tuple[TailSums, ...]
    """The judge's running sums for each regime."""
    substeps: tuple[float, ...]
    """In continuous time, the length of sub-step that served each regime last; infinite if there was none."""
    evidence: Evidence = Evidence()
    reported: Density | None = None
    """What the user gets in place of the belief, on a grid of their own or from a rule of their choice."""
    mixed_in_gain: float = 0.0
    """For one regime of several, the `gain` of the whole state, since the switch mixes every regime's density in."""

    @property
    def gain(self) -> float:
        """The most that any tail which was cut off may have gained so far, in nats."""
        return max(self.mixed_in_gain, *(float(sums.gains.max()) for sums in self.tails))

    @classmethod
    def of(cls, pair: Pair) -> "State":
        """A state with one regime that has nothing but these densities."""
        return cls(OneRegime(pair), (TailSums.none(pair[0].lattice.ndim),), (math.inf,))

    def of_regime(self, regime: int, pair: Pair) -> "State":
        """The state from which one regime steps on its own, with the densities `pair`."""
        return State(OneRegime(pair), (self.tails[regime],), (self.substeps[regime],), mixed_in_gain=self.gain)
