"""The log-likelihood as the engine reads it: at some points, as a table for many steps, and between the nodes."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from pointmass._engine.errors.spikes import revealing_spacing
from pointmass._numerics.distributions import Univariate
from pointmass._numerics.lattice import Lattice
from pointmass._numerics.noise import IndependentNoise
from pointmass._numerics.space import Space, as_periods, wrapped
from pointmass._runtime.blame import forgiving_the_user
from pointmass._runtime.compute import TINY, Array
from pointmass._runtime.user_functions import RowFunction, where_defined
from pointmass.errors import ImpossibleMeasurementError, InputError
from pointmass.grid import lines
from pointmass.likelihoods import FromDistribution, Measurement
from pointmass.likelihoods._base import Observed

# A table (T, n) for each lattice.
Tables = list[Array]

# Spikes are sought along lines of this many points. The longest spans this many sd of the prediction each way, or
# widths of a noise, and each of the others is this many times shorter.
SCAN_POINTS = 384
SCAN_SPAN = 5.0
SCAN_ZOOMS = np.array([1, 16, 256])
NOISE_SPAN = 25.0
# Multiples of the golden ratio spread evenly, so the scans of different steps look in different places.
GOLDEN = (math.sqrt(5) - 1) / 2
# A window is hit for sure only at half the spacing at which it was seen to hide.
SURE_TO_HIT = 0.5


def not_a_number(k: int) -> InputError:
    """The error for a log-likelihood that gave NaN or +inf at step `k`, where there is mass."""
    return InputError(
        f"log_likelihood returned NaN or +inf at step {k}; return -inf for an impossible state, "
        "and leave out the NaN entries of a partly missing measurement"
    )


class UnexplainedError(ImpossibleMeasurementError):
    """A measurement is known to be impossible, so that it is no use to try deeper tails."""


def impossible(z: Any, k: int) -> ImpossibleMeasurementError:
    """The error for a measurement `z` at step `k` whose likelihood is zero at every state."""
    return ImpossibleMeasurementError(
        f"the measurement at step {k}, {np.asarray(z).tolist()}, is impossible wherever the state can be; "
        "check the model, or mark the measurement as missing with NaN"
    )


def likelihood_for(function: Any) -> "Likelihood":
    """Wraps a user's `log_likelihood` in the class that reads it most quickly.

    A subclass of a built-in measurement may do anything, so it counts as a user's function.
    """
    if type(function) is FromDistribution:
        return OfDistribution(function)
    if not isinstance(function, Observed) or function._is_subclass:
        return Likelihood(function)
    # The spikes of a noise that changes by step have to be sought.
    unknown_shapes = "noise" in function._by_step and function._by_step["noise"]._holds_distributions
    return Likelihood(function) if unknown_shapes else BuiltIn(function)


class Likelihood:
    """A user's `log_likelihood(z, x, k)`, of which nothing is known but its values.

    The subclasses know more of theirs, and so build tables more quickly or need no scan for spikes.
    """

    may_hide_spikes = True
    """Whether it has to be scanned for them."""
    usual_misfit = 0.5
    """As in `Fits`. This is a Gaussian's."""
    is_concave = False
    """Whether it is known to be concave in the state, and so to have only one mode, whatever was measured."""
    may_change = False
    """Whether what it reads may change between two calls, so that none of its values may be kept."""

    def __init__(self, function: Any) -> None:
        self.rows = RowFunction(function, "log_likelihood")

    def at(self, points: Array, z: Any, k: int) -> Array:
        """(n,): the log-likelihood of the measurement `z` of step `k`, at the states `points` (n, d)."""
        logs = self.rows([points], [k], [z.copy() if isinstance(z, np.ndarray) else z])
        if logs.size != len(points):
            raise InputError(f"log_likelihood must return one number a point, shape ({len(points)},), not {logs.shape}")
        return logs.ravel()

    def where_defined(self, points: Array, z: Any, k: int) -> Array:
        """As `at`, for points at which the function need not be defined. It gives NaN where it is not."""
        with np.errstate(all="ignore"):
            found = where_defined(lambda x: self.at(x, z, k), points, lambda: np.zeros(len(points), bool))
        return np.broadcast_to(found, len(points))

    def where_needed(self, points: Array, z: Any, k: int, needed: Callable[[], Array]) -> Array:
        """As `at`, but the function need only be defined where the mask `needed()` is true.

        Elsewhere, a state at which it is not defined counts as impossible.
        """
        with np.errstate(all="ignore"):
            logs = where_defined(lambda x: self.at(x, z, k), points, needed)
        if logs.max() < math.inf:
            return logs
        if (needed() & ~(logs < math.inf)).any():
            raise not_a_number(k)
        return np.where(logs < math.inf, logs, np.full(len(points), -np.inf))

    def has_spikes(self, entries: int) -> bool:
        """Whether any spikes are known in advance, for a measurement with so many `entries`."""
        return False

    def anywhere(self, space: Space, points: Array, origins: Array | None, steps: Array, z: Array) -> Array:
        """(T, n): as `where_defined`, for the measurements `z` of several `steps`. `origins` are as for `tables`."""
        table = np.empty((len(z), len(points)))
        for row, k in enumerate(steps.tolist()):
            states = space.principal(points if origins is None else points + origins[row])
            table[row] = self.where_defined(states, z[row], k)
        return table

    def unlike_rows(self, measured: Array) -> list[int]:
        """Those of the `measured` (T,) rows at which another function takes over, so that it must be scanned anew."""
        return []

    def tables(self, lattices: list[Lattice], origins: Array | None, steps: Array, z: Array, seen: Array) -> Tables:
        """For each lattice, the log-likelihoods (T, n) of the measurements `z` of these `steps` (T,).

        `origins` (T, d), if given, are added to the nodes at each step. The row of a step that is not `seen` is 0.
        """
        points = lattices[0].points if len(lattices) == 1 else np.concatenate([lattice.points for lattice in lattices])
        space = lattices[0].space
        table = np.zeros((len(z), len(points)))
        rows = np.flatnonzero(seen).tolist()
        if origins is None or (origins == origins[0]).all():
            self.rows.fill(table, rows, z, space.principal(points if origins is None else points + origins[0]), steps)
        else:
            for row in rows:
                self.rows.fill(table, [row], z, space.principal(points + origins[row]), steps)
        return split_table(table, lattices)

    def scan(self, space: Space, through: Array, sds: Array, z: Any, k: int) -> Array:
        """(d,): for each axis, the spacing that shows the narrowest spike along it, or inf if none is found.

        It reads the likelihood on lines through the state `through`, whose lengths go by the prediction's `sds` (d,).
        """
        shares = (np.arange(SCAN_POINTS) + k * GOLDEN % 1) / SCAN_POINTS
        reaches = SCAN_SPAN * sds[:, None] / SCAN_ZOOMS
        lows = np.maximum(through[:, None] - reaches, space.bounds[:, :1])
        lengths = np.minimum(through[:, None] + reaches, space.bounds[:, 1:]) - lows
        points = np.tile(through, (*lows.shape, SCAN_POINTS, 1))
        for axis in range(space.ndim):
            points[axis, :, :, axis] = lows[axis, :, None] + lengths[axis, :, None] * shares
        logs = self.where_defined(space.principal(points.reshape(-1, space.ndim)), z, k).reshape(-1, SCAN_POINTS)
        found = np.array([revealing_spacing(line) for line in logs]).reshape(lows.shape)
        return SURE_TO_HIT * (found * lengths).min(axis=1) / SCAN_POINTS

    def narrowing(self, lattice: Lattice, z: Any, k: int, held: Array | None) -> Array | None:
        """(d, cells): the factors that the cells need to show the spikes that are known in advance, if there are any.

        Only cells next to `held` nodes count, and only where a spike lies for this z. Without `held`, all count.
        """
        return None

    def misses_spike(
        self, lattice: Lattice, origins: Array | None, steps: Array, z: Array, held: Callable[[], Array]
    ) -> Array:
        """(T,): whether a known spike may lie between nodes that are `held()` (T, n) and too far apart to show it."""
        return np.zeros(len(z), bool)


class OfDistribution(Likelihood):
    """A `FromDistribution`. If the user's function ignores the step, one call of it serves many steps."""

    def __init__(self, function: FromDistribution) -> None:
        super().__init__(function)
        self.sensor = function

    def tables(self, lattices: list[Lattice], origins: Array | None, steps: Array, z: Array, seen: Array) -> Tables:
        if not (self.sensor._function_ignores_step and (origins is None or (origins == origins[0]).all())):
            return super().tables(lattices, origins, steps, z, seen)
        points = np.concatenate([lattice.points for lattice in lattices]) + (0 if origins is None else origins[0])
        table = np.zeros((len(z), len(points)))
        rows = np.flatnonzero(seen)
        table[rows] = self.sensor._table(
            z[rows].reshape(rows.size, -1), lattices[0].space.principal(points), steps[rows]
        )
        return split_table(table, lattices)


def split_table(table: Array, lattices: list[Lattice]) -> Tables:
    """Splits the columns of `table`, which are the nodes of all `lattices` in turn, into a table for each."""
    if len(lattices) == 1:
        return [table]
    ends = np.cumsum([lattice.size for lattice in lattices]).tolist()
    return [table[:, end - lattice.size : end].copy() for lattice, end in zip(lattices, ends, strict=True)]


class BuiltIn(Likelihood):
    """A measurement through h(x, k). Its tables take one call for many steps, and its spikes are those of its noise."""

    may_hide_spikes = False

    def __init__(self, function: Observed) -> None:
        super().__init__(function)
        self.sensor = function
        self.is_concave = not callable(function.h) and function._is_log_concave
        self._spikes = dict[int, list[tuple[int, float, float]]]()
        self._steady = function if isinstance(function, Measurement) and "noise" not in function._by_step else None
        if self._steady and isinstance(noise := self._steady._given_noise, IndependentNoise):
            self.usual_misfit = max(part.below_peak for part in noise.distributions)

    def anywhere(self, space: Space, points: Array, origins: Array | None, steps: Array, z: Array) -> Array:
        if len(z) > 1 and self.sensor._function_ignores_step:
            z = z.reshape(len(z), -1)
            moved = points if origins is None else points + origins[:, None]
            states = space.principal(moved.reshape(-1, space.ndim)).reshape(moved.shape)
            with forgiving_the_user():
                expected = self.sensor._expected(states, steps, z.shape[1])
                return self._of_group(np.ones(z.shape[1], bool), expected, z, steps)
        return super().anywhere(space, points, origins, steps, z)

    def tables(self, lattices: list[Lattice], origins: Array | None, steps: Array, z: Array, seen: Array) -> Tables:
        z = z.reshape(len(z), -1)
        return [self._table(lattice, self._expected(lattice, origins, steps, z), z, steps) for lattice in lattices]

    def _expected(self, lattice: Lattice, origins: Array | None, steps: Array, z: Array) -> list[tuple[Array, Array]]:
        """For each group of entries that is taken together: which they are, and h for them as (T or 1, *shape, s)."""
        sensor = self.sensor
        count, entries = z.shape
        principal = lattice.space.principal
        origins = np.zeros((1, lattice.ndim)) if origins is None else origins
        stands_still = (origins == origins[0]).all()
        if not sensor._function_ignores_step:
            # Where several series lie end to end, the same step comes again.
            rows = places = np.arange(count)
            if stands_still:
                _, rows, places = np.unique(steps, return_index=True, return_inverse=True)
            moves = np.broadcast_to(origins, (count, lattice.ndim))
            parts = [sensor._shifted(principal(lattice.points + moves[row]), int(steps[row]), entries) for row in rows]
            return self._grouped(np.array(parts)[places], lattice.shape)
        if not stands_still:
            points = np.tile(lattice.points.ravel(), (count, 1)) + np.tile(origins, lattice.size)
            points = principal(points.reshape(-1, lattice.ndim)).reshape(count, -1, lattice.ndim)
            return self._grouped(sensor._expected(points, steps, entries), lattice.shape)
        if self.may_change or not sensor._same_at_all_steps:
            expected = sensor._expected(principal(lattice.points + origins[0]), steps, entries)
            return self._grouped(expected, lattice.shape)
        key = (entries, origins[0].tobytes())
        if lattice.remembered.get(self, (None,))[0] != key:
            expected = sensor._shifted(principal(lattice.points + origins[0]), int(steps[0]), entries)
            lattice.remembered[self] = (key, self._grouped(expected, lattice.shape))
        return lattice.remembered[self][1]

    def _grouped(self, expected: Array, shape: tuple[int, ...]) -> list[tuple[Array, Array]]:
        """Splits h at the nodes into the groups that `_expected` returns.

        Entries whose log-likelihoods add are a group each. A group that does not depend on some axes of the lattice has
        length 1 on those, which saves work.
        """
        entries = expected.shape[-1]
        expected = expected.reshape(-1, *shape, entries)
        numbers = np.arange(entries)
        if entries > 1 and not self.sensor._entries_add(entries):
            return [(numbers >= 0, _without_repeats(expected))]
        return [(numbers == entry, _without_repeats(expected[..., entry : entry + 1])) for entry in range(entries)]

    def _table(self, lattice: Lattice, groups: list[tuple[Array, Array]], z: Array, steps: Array) -> Array:
        """(T, n): the log-likelihoods of the measurements `z` (T, m), summed over the `groups` of entries."""
        total: Any = None
        for members, expected in groups:
            flat = expected.reshape(len(expected), -1, expected.shape[-1])
            logs = self._of_group(members, flat, z, steps).reshape(len(z), *expected.shape[1:-1])
            total = logs if total is None else total + logs
        if total.shape[1:] != lattice.shape:
            total = np.broadcast_to(total, (len(z), *lattice.shape))
        return np.ascontiguousarray(total).reshape(len(z), -1)

    def _of_group(self, members: Array, expected: Array, z: Array, steps: Array) -> Array:
        """(T, nodes): the log-likelihoods of the entries in the mask `members`, without those that are missing."""
        present = (z == z) & members
        if present[:, members].all():
            return self.sensor._logs(z[:, members], expected, members, steps)
        logs = np.zeros((len(z), expected.shape[1]))
        patterns = present[present.any(axis=1)]
        for seen in patterns[:1] if (patterns == patterns[:1]).all() else np.unique(patterns, axis=0):
            rows = (present == seen).all(axis=1)
            at_rows = expected if len(expected) == 1 else expected[rows]
            logs[rows] = self.sensor._logs(z[rows][:, seen], at_rows[..., seen[members]], seen, steps[rows])
        return logs

    def narrowing(self, lattice: Lattice, z: Any, k: int, held: Array | None) -> Array | None:
        z = np.ravel(z)
        if not (spikes := self._known_spikes(z.size)):
            return None
        needed = np.zeros(lattice.size, bool) if held is None else held
        with np.errstate(all="ignore"):
            points = lattice.space.principal(lattice.points)
            expected = where_defined(lambda x: self.sensor._shifted(x, k, z.size), points, lambda: needed)
        if len(expected) != lattice.size:
            return None
        periods = as_periods(getattr(self.sensor, "periods", None), z.size)
        factors = np.full((lattice.ndim, max(lattice.shape)), np.inf)
        for entry, place, spacing in spikes:
            misses = (
                expected[:, entry] if held is None else np.where(held, z[entry] - place - expected[:, entry], np.nan)
            )
            for index, axis in enumerate(lattice.axes):
                along = lines(misses.reshape(lattice.shape), index)
                count = axis.edges.size - 1
                steepest = _steepest(along, float(periods[entry]), everywhere=held is None)[:count]
                factors[index, :count] = np.minimum(factors[index, :count], spacing / (steepest + TINY))
        return factors

    def misses_spike(
        self, lattice: Lattice, origins: Array | None, steps: Array, z: Array, held: Callable[[], Array]
    ) -> Array:
        z = z.reshape(len(z), -1)
        missed = np.zeros(len(z), bool)
        if not (spikes := self._known_spikes(z.shape[1])):
            return missed
        groups = self._expected(lattice, origins, steps, z)
        periods = as_periods(getattr(self.sensor, "periods", None), z.shape[1])
        for entry, place, spacing in spikes:
            expected = groups[entry][1][..., 0]
            period = np.array(periods[entry])
            changes = _largest_steps(expected, period)
            if (wide := changes > spacing).any():
                misses = wrapped(z[:, entry].reshape(-1, *[1] * lattice.ndim) - place - expected, period, -period / 2)
                near = wide & (np.abs(misses) < changes) & held().reshape(-1, *lattice.shape)
                missed |= near.reshape(len(z), -1).any(axis=1)
        return missed

    def has_spikes(self, entries: int) -> bool:
        return bool(self._known_spikes(entries))

    def _known_spikes(self, entries: int) -> list[tuple[int, float, float]]:
        """For each spike of the noise: its entry, its place in that noise, and the spacing that shows it."""
        if entries not in self._spikes:
            noise = self._steady and self._steady._seen_noise(np.ones(entries, bool))
            parts = noise.distributions if isinstance(noise, IndependentNoise) else []
            self._spikes[entries] = [(entry, *spike) for entry, part in enumerate(parts) for spike in _spikes_of(part)]
        return self._spikes[entries]


def _largest_steps(expected: Array, period: Array) -> Array:
    """For each node of (T or 1, *shape): the most that h changes from it to the next along any axis."""
    steps = np.zeros(expected.shape)
    for axis in range(1, expected.ndim):
        if expected.shape[axis] > 1:
            changes = np.diff(expected, axis=axis, append=expected.take([-2], axis))
            steps = np.fmax(steps, np.abs(wrapped(changes, period, -period / 2)))
    return steps


def _steepest(misses: Array, period: float, everywhere: bool) -> Array:
    """For each cell of (before, nodes, after): the most that `misses` changes across it, where it may pass zero."""
    steps = np.roll(misses, -1, axis=1) - misses
    if period:
        steps, misses = (wrapped(values, np.array(period), np.array(-period / 2)) for values in (steps, misses))
    # A whole cell each way, since h may bend within one.
    counted = np.isfinite(steps) if everywhere else np.abs(misses + steps / 2) < np.abs(steps)
    return np.where(counted, np.abs(steps), 0.0).max(axis=(0, 2))


def _spikes_of(noise: Univariate) -> list[tuple[float, float]]:
    """The place of each spike of `noise`, and the spacing that shows it. Each of its features is scanned for one."""
    found = []
    steps = 2 * NOISE_SPAN * noise.scale / SCAN_ZOOMS / SCAN_POINTS
    for place, _ in noise.features:
        logs = noise.logpdf(place + steps[:, None] * (np.arange(SCAN_POINTS) - SCAN_POINTS // 2))
        spacing = min(revealing_spacing(line) * step for line, step in zip(logs, steps, strict=True))
        found += [(place, SURE_TO_HIT * spacing)] * math.isfinite(spacing)
    return found


def _without_repeats(expected: Array) -> Array:
    """`expected` (T, *shape, s), cut to length 1 on each axis of the lattice along which it does not change."""
    for axis in range(1, expected.ndim - 1 if expected.ndim > 3 else 1):
        first = expected.take([0], axis)
        if (expected.take([1], axis) == first).all() and (expected == first).all():
            expected = first
    return np.ascontiguousarray(expected)
