"""The steps that a `Filter` may have to redo, and whether the model is still the one that they met."""

from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np

from pointmass._inputs.held_input import HeldInput
from pointmass._inputs.steps import Incoming, Step
from pointmass._inputs.timeline import Timeline
from pointmass._numerics.fingerprints import fingerprint
from pointmass._numerics.space import Space
from pointmass._runtime.compute import Array
from pointmass._runtime.user_functions import where_defined
from pointmass.dynamics import Dynamics

# The functions are read at this many states, within this many sd of the mean. They need not be defined much farther.
PROBES, PROBE_REACH = 24, 3.0
# Values that differ by less than this share count as the same, since another machine may open a pickle.
ROUNDING = 1e-10


class Reading(NamedTuple):
    """What the model's functions gave at one step. Each place is a mean and an sd, as (2, d)."""

    before: Array
    """The posterior of the step before, about which the move was read."""
    after: Array
    """This step's posterior, about which the likelihood was read."""
    values: Array


class History(Incoming):
    """The latest steps of a `Filter`, with their inputs as they were given and a reading of their functions.

    A function cannot be copied with all that it reads. So before a redo each step's functions are read again, and the
    redo is refused if they now give other values. `likelihoods` are the engine's, one for each distinct sensor.
    """

    functions_may_change = True

    def __init__(self, timeline: Timeline, space: Space, likelihoods: Sequence[Any]) -> None:
        super().__init__(timeline, space)
        self.likelihoods = likelihoods
        for likelihood in likelihoods:
            likelihood.may_change = True
        self.inputs: dict[int, HeldInput] = {}
        self.readings: dict[int, Reading] = {}
        self.newest = 0
        self.latest_place: Array | None = None
        self.changed_step: int | None = None
        """The step whose changed functions kept the newest one from redoing the earlier steps, if any did."""

    def begin(self, step: Step, held_input: HeldInput, oldest: int) -> None:
        """Adds the step that is about to be taken, with the input that leads to it; forgets those before `oldest`."""
        self.add(step, oldest)
        self.inputs[step.k] = held_input
        self.newest = step.k
        self.changed_step = None
        for table in (self.inputs, self.readings):
            while table and (k := next(iter(table))) < oldest:
                del table[k]

    def finish(self, mean: Array, cov: Array) -> None:
        """Reads the functions of the step that has just been taken, whose posterior has this `mean` and `cov`."""
        after = np.array([mean, np.sqrt(cov.diagonal())])
        before = after if self.latest_place is None else self.latest_place
        self.readings[self.newest] = Reading(before, after, self._values(self.newest, before, after))
        self.latest_place = after

    def can_redo(self, first: int) -> bool:
        self.restore_inputs()
        for k in reversed(range(first, self.newest)):
            if k in self.readings and self._has_changed(k):
                self.changed_step = k
                return False
        return True

    def restore_inputs(self) -> None:
        """Puts the copy of each input in its step, if its owner has changed it since."""
        for k, held_input in self.inputs.items():
            self.kept[k] = self.kept[k]._replace(u=held_input.value)

    def stored_readings(self) -> dict[int, tuple[Array, ...]]:
        """The readings as plain arrays, for a pickle."""
        return {k: tuple(reading) for k, reading in self.readings.items()}

    def restore_readings(self, stored: dict[int, tuple[Array, ...]]) -> None:
        """Takes what `stored_readings` gave. A step that has no reading counts as unchanged."""
        self.readings = {k: Reading(*reading) for k, reading in stored.items()}

    def _has_changed(self, k: int) -> bool:
        before, after, then = self.readings[k]
        now = self._values(k, before, after)
        return now.shape != then.shape or not np.allclose(now, then, ROUNDING, 0.0, equal_nan=True)

    def _values(self, k: int, before: Array, after: Array) -> Array:
        """Of all the functions of step `k`, as one flat array. One that fails gives NaN."""
        step = self.kept[k]
        parts = [np.zeros(0)]
        if step.z is not None:
            points = self._probes(*after)
            parts += [likelihood.where_defined(points, step.z, k) for likelihood in self.likelihoods]
        if readers := self._readers_of_move(step):
            sources = self._probes(*before)
            with np.errstate(all="ignore"):
                parts += [where_defined(read, sources, partial(np.zeros, PROBES, bool)).ravel() for read in readers]
        return np.concatenate(parts)

    def _readers_of_move(self, step: Step) -> list[Callable[[Array], Array]]:
        """For each part of the move into `step` that runs the user's code, a function that reads it at some states."""
        if step.dynamics is None:
            return []
        readers: list[Callable[[Array], Array]] = []
        for regime, dynamics in enumerate(step.regimes.dynamics if step.regimes else [step.dynamics]):
            if dynamics._functions or type(dynamics).__module__ != Dynamics.__module__:
                readers.append(partial(self._read_transition, step.of_regime(regime)))
        if step.regimes and callable(step.regimes.transition):
            when = step.k - 1 if step.span is None else step.span[0]
            readers.append(partial(step.regimes._given, u=step.u, when=when))
        return readers

    def _read_transition(self, step: Step, points: Array) -> Array:
        return fingerprint(step.transition(self.space), points)

    def _probes(self, mean: Array, sd: Array) -> Array:
        points = mean + sd * _offsets(mean.size)
        return self.space.principal(np.clip(points, *self.space.bounds.T) if self.space.has_bounds else points)


@cache
def _offsets(ndim: int) -> Array:
    """(PROBES, d), in sd: even along each axis, and shuffled so that they lie on no line."""
    rng = np.random.default_rng(0)
    return np.column_stack([rng.permutation(np.linspace(-PROBE_REACH, PROBE_REACH, PROBES)) for _ in range(ndim)])
