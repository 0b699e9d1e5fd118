"""The measurement, input, time and dynamics of each step, from a whole series or as they come in."""

import math
import sys
from abc import ABC, abstractmethod
from collections.abc import Sequence
from copy import copy
from typing import Any, NamedTuple, Self

import numpy as np

from pointmass._inputs.series import Series
from pointmass._inputs.timeline import Timeline
from pointmass._numerics.space import Space
from pointmass._numerics.transitions import AnyTransition, DiffusionTransition, LinearTransition
from pointmass._runtime.clock import duration_of, elapsed
from pointmass._runtime.compute import Array, compiled_late
from pointmass._runtime.lazy import lazy
from pointmass.dynamics import Dynamics
from pointmass.errors import InputError
from pointmass.markov import Markov
from pointmass.regimes import Regimes

# In place of the number of a step's transition: a series begins at this step, so it has none.
BEGINS = -1
# With no more different intervals than this, each is worth an operator of its own.
FEW_INTERVALS = 8
# A measurement, to see its shape, is sought among this many steps.
LOOK_AHEAD = 50


class Step(NamedTuple):
    """One step's measurement, or None; and how the state got there, which the first step leaves empty."""

    k: int
    z: Any
    dynamics: Dynamics | None = None
    u: Any = None
    span: tuple[float, float] | None = None
    regimes: Regimes | None = None
    """If the state switches. `dynamics` are then those of one regime."""

    @property
    def chain(self) -> Markov:
        """The `dynamics`, in a run whose states can be counted."""
        found: Any = self.dynamics
        return found

    def of_regime(self, regime: int) -> "Step":
        """The same step with the dynamics of that regime."""
        return self if self.regimes is None else self._replace(dynamics=self.regimes.dynamics[regime])

    def transition(self, space: Space) -> AnyTransition | None:
        """The transition into this step, or None if it is the first or no time passes."""
        if self.dynamics is None or (self.span and self.span[0] == self.span[1]):
            return None
        return self.dynamics.transition(space, self.u, self.k - 1, self.span)

    def diffusion(self, space: Space) -> DiffusionTransition:
        """The stochastic differential equation that leads into this step, which must be in continuous time."""
        continuous: Any = self.dynamics
        return continuous.diffusion(space, self.u, self.span)


def later_step(
    timeline: Timeline, space: Space, k: int, z: Any, u: Any, stamps: Sequence[Any] | None, origin: Any
) -> Step:
    """Step `k`, which is not the first, with its dynamics from `timeline` checked against those of the first.

    `stamps` are the times of the step before and of this one. Continuous time counts from `origin`.
    """
    given = timeline.given_at(k - 1)
    dynamics: Any
    if isinstance(given, Regimes):
        dynamics = given.dynamics[0]
        regimes = given
    else:
        dynamics = given
        regimes = None
    if given is not timeline.dynamics and (timeline.chain or isinstance(given, Markov)):
        if not (timeline.chain and isinstance(given, Markov) and given._has_states_of(timeline.chain)):
            raise InputError(f"the dynamics of step {k - 1} have other states than the first ones, or another unit")
    elif given is not timeline.dynamics:
        if len(regimes.names if regimes else ()) != timeline.regime_count:
            raise InputError(f"the dynamics of step {k - 1} have another number of regimes than the first ones")
        step_space = given.space(space.ndim)
        if (step_space.periods != space.periods).any() or (step_space.bounds != space.bounds).any():
            raise InputError(f"the dynamics of step {k - 1} have other periods or bounds than the first ones")
    if dynamics.unit is None:
        return Step(k, z, dynamics, u, None, regimes)
    if stamps is None:
        raise InputError("continuous dynamics need the time of each step: give times=")
    span = elapsed(stamps[0], origin, dynamics.unit), elapsed(stamps[1], origin, dynamics.unit)
    return Step(k, z, dynamics, u, span, regimes)


class Steps(ABC):
    """The steps that a controller may ask for, by their number."""

    space: Space
    end: int
    same_dynamics: bool
    has_inputs: bool
    few_intervals: bool
    regime = 0
    functions_may_change = False
    """Whether the user's code runs between two steps, and may change what the model's functions read."""

    @abstractmethod
    def _step(self, k: int) -> Step: ...

    def __getitem__(self, k: int) -> Step:
        return self._step(k).of_regime(self.regime) if self.regime else self._step(k)

    def moving(self, k: int) -> Step:
        """Step `k`, which has a transition. Where several series lie end to end, one stands in for a first step."""
        return self[k]

    def begins(self, first: int, count: int) -> Array:
        """(count,): whether each of these steps starts from a prior, though it is not the run's first."""
        return np.zeros(count, bool)

    def numbers(self, first: int, count: int) -> Array:
        """(count,): the k that the user's functions get at each of these steps."""
        return np.arange(first, first + count)

    def owners(self, first: int, count: int) -> Array:
        """(count,): the number of each step's series."""
        return np.zeros(count, int)

    def distinct(self, first: int, count: int) -> tuple[list[Step], Array]:
        """A step for each distinct transition among these; and (count,) the place of each one's there, or `BEGINS`."""
        every = [self[k] for k in range(first, first + count)]
        moves = np.array([step.dynamics is not None for step in every])
        return [step for step in every if step.dynamics is not None], np.where(moves, moves.cumsum() - 1, BEGINS)

    def alike_measurements(self, first: int, count: int) -> tuple[Array, Array] | None:
        """If few of the measurements differ: a step for each value, and (count,) the place of each one's there."""
        return None

    def can_redo(self, first: int) -> bool:
        """Whether the steps from `first` on would meet the same model again as when they were taken."""
        return True

    def of_regime(self, regime: int) -> Self:
        """The same steps with that regime's dynamics."""
        if regime == self.regime:
            return self
        regime_steps = copy(self)
        regime_steps.regime = regime
        return regime_steps

    @abstractmethod
    def next_measurement(self, k: int) -> Any:
        """A measurement that shows their shape: that of step `k`, or of a step near it. It is None if none is found."""

    def measurements(self, first: int, count: int) -> tuple[Array, Array]:
        """The measurements (T, …) of `count` steps from `first` on, and whether each was made (T,).

        A missing one is NaN.
        """
        given = [self[k].z for k in range(first, first + count)]
        shape = next((np.shape(z) for z in given if z is not None), ())
        values = np.array([np.full(shape, np.nan) if z is None else z for z in given])
        return values, np.array([z is not None for z in given])

    def origins(self, first: int, count: int, origin: Array) -> Array:
        """(count, d): where linear dynamics without noise take `origin` at each of these steps."""
        found = np.empty((count, origin.size))
        for row in range(count):
            transition = self[first + row].transition(self.space)
            found[row] = origin = transition.move(origin) if isinstance(transition, LinearTransition) else origin
        return found


class Recorded(Steps):
    """The steps of a series that is known in full. Its row 0 is the timeline's first step."""

    def __init__(self, series: Series, timeline: Timeline, space: Space) -> None:
        self.series = series
        self.timeline = timeline
        self.space = space
        self.first = timeline.first
        self.end = timeline.first + len(series)
        self.same_dynamics = timeline.is_steady
        self.has_inputs = series.inputs is not None

    def of_regime(self, regime: int) -> Self:
        # These read the whole series, so the copies must not each compute them.
        _ = self.offsets, self.series.stamps is not None and self.few_intervals
        return super().of_regime(regime)

    @lazy
    def few_intervals(self) -> bool:
        assert self.series.stamps is not None
        gaps = np.unique(np.diff(self.series.stamps)).astype(float)
        return len({duration_of((0.0, gap)) for gap in gaps[:: len(gaps) // 100 + 1].tolist()}) <= FEW_INTERVALS

    def _step(self, k: int) -> Step:
        series = self.series
        row = k - self.first
        z = None if series.missing[row] else series.values[row]
        if not row:
            return Step(k, z)
        stamps = None if series.stamps is None else (series.stamps[row - 1], series.stamps[row])
        return later_step(self.timeline, self.space, k, z, series.input_into(row), stamps, series.origin)

    def next_measurement(self, k: int) -> Any:
        values, seen = self.measurements(k, LOOK_AHEAD)
        return values[seen.argmax()] if seen.any() else None

    def measurements(self, first: int, count: int) -> tuple[Array, Array]:
        rows = slice(first - self.first, first - self.first + count)
        return self.series.values[rows], ~self.series.missing[rows]

    def origins(self, first: int, count: int, origin: Array) -> Array:
        step = self[first]
        offsets = self.offsets
        # A subclass may make anything of its input.
        if not (self.same_dynamics and type(step.dynamics) is Dynamics) or offsets is None:
            return super().origins(first, count, origin)
        transition = step.transition(self.space)
        assert isinstance(transition, LinearTransition)
        row = first - self.first - 1
        numbers = np.append(BEGINS, np.zeros(count, int))
        return iterated(transition.matrix[None].copy(), numbers, np.vstack([origin, offsets[row : row + count]]))[1:]

    @lazy
    def offsets(self) -> Array | None:
        """(T − 1, d): the inputs, if they are plain finite numbers that a matrix f would add."""
        inputs = self.series.inputs
        shape = (len(self.series) - 1, self.space.ndim)
        if inputs is None:
            return np.broadcast_to(0.0, shape)
        if type(inputs) is not np.ndarray or inputs.dtype.kind not in "fiu":
            return None
        table = inputs[: shape[0]].reshape(shape[0], math.prod(inputs.shape[1:])).astype(float)
        return np.broadcast_to(table, shape) if table.shape[1] in (1, shape[1]) and np.isfinite(table).all() else None


class Incoming(Steps):
    """The steps of an online `Filter`. It keeps the latest, for as long as they may have to be redone."""

    end = sys.maxsize

    def __init__(self, timeline: Timeline, space: Space) -> None:
        self.space = space
        self.kept = dict[int, Step]()
        self.intervals = set[float]()
        self.same_dynamics = timeline.is_steady
        self.has_inputs = False
        self.few_intervals = True
        self.latest_z: Any = None

    def _step(self, k: int) -> Step:
        return self.kept[k]

    def next_measurement(self, k: int) -> Any:
        return self.latest_z

    def add(self, step: Step, oldest: int) -> None:
        """Keeps `step`, and forgets the steps before `oldest`."""
        while self.kept and (k := next(iter(self.kept))) < oldest:
            del self.kept[k]
        self.kept[step.k] = step
        self.has_inputs = self.has_inputs or step.u is not None
        self.latest_z = self.latest_z if step.z is None else step.z
        if step.span is not None and self.few_intervals:
            self.intervals.add(duration_of(step.span))
            self.few_intervals = len(self.intervals) <= FEW_INTERVALS


@compiled_late
def iterated(matrices: Array, numbers: Array, offsets: Array) -> Array:
    """(T, d): x ← matrices[number] · x + offset, for each of the `numbers` (T,) and `offsets` (T, d) in turn.

    Where the number is `BEGINS`, x starts afresh from the offset.
    """
    states = offsets.copy()
    for step in range(len(offsets)):
        for row in range(offsets.shape[1] if numbers[step] != BEGINS else 0):
            for column in range(offsets.shape[1]):
                states[step, row] += matrices[numbers[step], row, column] * states[step - 1, column]
    return states
