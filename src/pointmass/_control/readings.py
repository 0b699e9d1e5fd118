"""The measurements, inputs, times and dynamics of each step, from a whole series or as they come in."""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pointmass._numerics.space import Space
from pointmass._numerics.transitions import AnyTransition
from pointmass._runtime.arrays import as_floats, as_inputs
from pointmass._runtime.clock import as_stamps, elapsed, first_uneven, require_in_order
from pointmass._runtime.compute import Array
from pointmass.dynamics import Dynamics
from pointmass.errors import InputError

TimeVaryingDynamics = Dynamics | Sequence[Dynamics] | Callable[[int], Dynamics]


class Reading(NamedTuple):
    """One step's measurement, or None; and how the state got there, which the first reading leaves empty."""

    k: int
    z: Any
    dynamics: Dynamics | None = None
    u: Any = None
    span: tuple[float, float] | None = None

    def transition(self, space: Space) -> AnyTransition | None:
        if self.dynamics is None or (self.span and self.span[0] == self.span[1]):
            return None
        return self.dynamics.transition(space, self.u, self.k - 1, self.span)


@dataclass
class Timeline:
    """The dynamics from each step to the next. A list of them starts at step `first`."""

    dynamics: TimeVaryingDynamics
    first: int = 0

    def at(self, k: int) -> Dynamics:
        found: Any = self.dynamics
        if isinstance(found, Sequence):
            if k - self.first >= len(found):
                raise InputError(f"dynamics has {len(found)} entries, and none for the prediction from step {k}")
            found = found[k - self.first]
        elif callable(found):
            found = found(k)
        if not isinstance(found, Dynamics):
            raise InputError(
                f"dynamics must be a Dynamics, a list of them, or a function of k that returns one, not {found!r}"
            )
        return found

    def reading(self, k: int, z: Any, u: Any, stamps: Sequence[Any] | None, origin: Any, space: Space) -> Reading:
        """A step after the first. `stamps` are the times before and at it."""
        dynamics = self.at(k - 1)
        if dynamics is not self.dynamics:
            own = dynamics.space(space.ndim)
            if (own.periods != space.periods).any() or (own.bounds != space.bounds).any():
                raise InputError(f"the dynamics of step {k - 1} have other periods or bounds than the first ones")
        if dynamics.unit is None:
            return Reading(k, z, dynamics, u)
        if stamps is None:
            raise InputError("continuous dynamics need the time of each step: give times=")
        return Reading(
            k, z, dynamics, u, (elapsed(stamps[0], origin, dynamics.unit), elapsed(stamps[1], origin, dynamics.unit))
        )


def as_measurement(z: Any) -> Any:
    """None if it is missing."""
    z = as_floats("z", z)[()]
    return None if np.isnan(z).all() else z


class Series:
    """Measurements with their inputs and times, checked once."""

    def __init__(self, measurements: Any, inputs: Any = None, times: Any = None) -> None:
        self.values = as_floats("measurements", measurements)
        if self.values.ndim == 0 or self.values.size == 0:
            raise InputError("measurements must hold one entry for each step, and at least one")
        self.missing = np.asarray(np.isnan(self.values.reshape(len(self), -1)).all(axis=1))
        if inputs is not None and (not hasattr(inputs, "__len__") or len(inputs) < len(self) - 1):
            raise InputError(f"inputs must have one entry for each of the {len(self) - 1} predictions")
        self.inputs, self.stamps = as_inputs(inputs), None if times is None else as_stamps(times)
        if self.stamps is not None:
            if len(self.stamps) != len(self):
                raise InputError(f"times must have one entry for each of the {len(self)} steps, not {len(self.stamps)}")
            require_in_order(self.stamps)
        self.index = (
            measurements.index if hasattr(measurements, "iloc") else times if hasattr(times, "tz") else self.stamps
        )
        self.origin = None if self.stamps is None else self.stamps[0]

    def __len__(self) -> int:
        return len(self.values)

    def require_fit(self, timeline: Timeline) -> None:
        dynamics, steps = timeline.dynamics, len(self) - 1
        if isinstance(dynamics, Sequence) and len(dynamics) < steps:
            raise InputError(f"dynamics must have one entry for each of the {steps} predictions")
        discrete = isinstance(dynamics, Dynamics) and dynamics.unit is None
        if discrete and self.stamps is not None and (row := first_uneven(self.stamps)) is not None:
            warnings.warn(
                f"the times are uneven at row {row}, but discrete dynamics take one step a row; add rows of NaN for "
                "the gaps, or use Dynamics.continuous",
                stacklevel=3,
            )


class Readings(ABC):
    """The steps that a controller may ask for, by their number."""

    space: Space
    steady = False
    """Every step has the same dynamics, and no input."""

    @abstractmethod
    def __getitem__(self, k: int) -> Reading: ...

    def transitions(self, first: int, count: int) -> Iterator[AnyTransition | None]:
        return (self[k].transition(self.space) for k in range(first, first + count))

    def measurements(self, first: int, count: int) -> tuple[Array, Array]:
        """The values, and which of them are not missing."""
        given = [self[k].z for k in range(first, first + count)]
        shape = next((np.shape(z) for z in given if z is not None), ())
        return np.array([np.full(shape, np.nan) if z is None else z for z in given]), np.array(
            [z is not None for z in given]
        )


class Recorded(Readings):
    """A whole series. Its row 0 is the timeline's first step."""

    def __init__(self, series: Series, timeline: Timeline, space: Space) -> None:
        self.series, self.timeline, self.space = series, timeline, space
        self.first, self.end = timeline.first, timeline.first + len(series)
        discrete = isinstance(timeline.dynamics, Dynamics) and timeline.dynamics.unit is None
        self.steady = discrete and series.inputs is None

    def __getitem__(self, k: int) -> Reading:
        series, row = self.series, k - self.first
        z = None if series.missing[row] else series.values[row]
        if not row:
            return Reading(k, z)
        stamps = None if series.stamps is None else (series.stamps[row - 1], series.stamps[row])
        u = None if series.inputs is None else series.inputs[row - 1]
        return self.timeline.reading(k, z, u, stamps, series.origin, self.space)

    def transitions(self, first: int, count: int) -> Iterator[AnyTransition | None]:
        if not self.steady:
            return super().transitions(first, count)
        transition = self.timeline.at(first).transition
        return (transition(self.space, None, k) for k in range(first - 1, first + count - 1))

    def measurements(self, first: int, count: int) -> tuple[Array, Array]:
        rows = slice(first - self.first, first - self.first + count)
        return self.series.values[rows], ~self.series.missing[rows]


class Incoming(Readings):
    """The latest readings, for as long as they may have to be redone."""

    def __init__(self, space: Space) -> None:
        self.space, self.kept = space, dict[int, Reading]()

    def __getitem__(self, k: int) -> Reading:
        return self.kept[k]

    def add(self, reading: Reading, oldest: int) -> None:
        while self.kept and (k := next(iter(self.kept))) < oldest:
            del self.kept[k]
        self.kept[reading.k] = reading
