"""The dynamics of each step."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from pointmass._runtime.lazy import lazy
from pointmass.dynamics import Dynamics
from pointmass.errors import InputError
from pointmass.markov import Markov
from pointmass.regimes import Regimes

OneStep = Dynamics | Regimes | Markov
TimeVaryingDynamics = OneStep | Sequence[OneStep] | Callable[[int], OneStep]


@dataclass
class Timeline:
    """The dynamics from each step to the next, from step `first` on. A list of them has `skipped` entries before it."""

    dynamics: TimeVaryingDynamics
    first: int = 0
    skipped: int = 0

    def entry(self, k: int) -> int:
        """The index, in a list of dynamics, of the prediction from step `k`."""
        return k - self.first + self.skipped

    @property
    def is_steady(self) -> bool:
        """Whether one object gives the dynamics of all steps."""
        return isinstance(self.dynamics, OneStep)

    @property
    def reads_step(self) -> bool:
        """Whether the transition may depend on the step or the time, in any regime."""
        if not isinstance(self.dynamics, OneStep):
            return True
        every = self.dynamics.dynamics if isinstance(self.dynamics, Regimes) else [self.dynamics]
        return any(dynamics._reads[1] for dynamics in every)

    @property
    def is_empty(self) -> bool:
        """Whether the dynamics are an empty list, which allows no prediction."""
        return isinstance(self.dynamics, Sequence) and not self.dynamics

    @lazy
    def regimes(self) -> Regimes | None:
        """The `Regimes` of the first step, or None if the state does not switch."""
        found = None if self.is_empty else self.given_at(self.first)
        return found if isinstance(found, Regimes) else None

    @lazy
    def chain(self) -> Markov | None:
        """The `Markov` of the first step, or None if the state is continuous."""
        found = None if self.is_empty else self.given_at(self.first)
        return found if isinstance(found, Markov) else None

    @property
    def regime_count(self) -> int:
        return len(self.regimes.names) if self.regimes else 0

    def at(self, k: int) -> Dynamics:
        """The dynamics from step `k` to the next.

        With regimes they are the first regime's, whose space and unit of time all share. A `Markov` has those too.
        """
        found: Any = self.given_at(k)
        return found.dynamics[0] if isinstance(found, Regimes) else found

    def given_at(self, k: int) -> OneStep:
        """What the user gave for the prediction from step `k`."""
        found: Any = self.dynamics
        if isinstance(found, OneStep):
            return found
        if isinstance(found, Sequence):
            if self.entry(k) >= len(found):
                raise InputError(f"dynamics has {len(found)} entries, and none for the prediction from step {k}")
            found = found[self.entry(k)]
        elif callable(found):
            found = found(k)
        if not isinstance(found, OneStep):
            raise InputError(
                "dynamics must be a Dynamics or Regimes, a Markov, a list of them, or a function of k that returns "
                f"one, not {found!r}"
            )
        return found
