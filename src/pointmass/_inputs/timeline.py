"""The dynamics of each step."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from pointmass.dynamics import Dynamics
from pointmass.errors import InputError

TimeVaryingDynamics = Dynamics | Sequence[Dynamics] | Callable[[int], Dynamics]


@dataclass
class Timeline:
    """The dynamics from each step to the next, from step `first` on. A list of them has `skipped` entries before it."""

    dynamics: TimeVaryingDynamics
    first: int = 0
    skipped: int = 0

    def entry(self, k: int) -> int:
        return k - self.first + self.skipped

    def at(self, k: int) -> Dynamics:
        found: Any = self.dynamics
        if isinstance(found, Dynamics):
            return found
        if isinstance(found, Sequence):
            if self.entry(k) >= len(found):
                raise InputError(f"dynamics has {len(found)} entries, and none for the prediction from step {k}")
            found = found[self.entry(k)]
        elif callable(found):
            found = found(k)
        if not isinstance(found, Dynamics):
            raise InputError(
                f"dynamics must be a Dynamics, a list of them, or a function of k that returns one, not {found!r}"
            )
        return found
