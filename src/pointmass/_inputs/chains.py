"""Several series end to end, so that they share each call of the engine."""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np

from pointmass._inputs.series import Series
from pointmass._inputs.steps import BEGINS, FEW_INTERVALS, Recorded, Step, Steps, iterated
from pointmass._inputs.timeline import Timeline
from pointmass._numerics.space import Space
from pointmass._numerics.transitions import LinearTransition
from pointmass._runtime.clock import duration_of, elapsed_each
from pointmass._runtime.compute import Array
from pointmass._runtime.lazy import lazy
from pointmass.dynamics import Dynamics

# On a line, each interval of a linear diffusion can have an exact operator. The nodes must then resolve the shortest,
# which pays until the usual one is this many times as long.
UNEVEN = 10.0
# Measurements that are whole numbers below this are grouped by their value, if each comes this often on average.
FEW_VALUES = 10_000
REPEATS = 3


class Alike(NamedTuple):
    """Which of a chain's T rows have the same transition."""

    rows: Array
    """One row for each distinct transition."""
    numbers: Array
    """(T,): the place of each row's transition among those, or `BEGINS`."""


class Chain:
    """The data of s series, with a row for each of their T steps. It knows no model, so a fit builds it only once.

    Attributes
    ----------
    series : sequence of Series
    lengths, firsts : ndarray (s,)
        The number of rows of each series, and its first row.
    owners, steps : ndarray (T,)
        The series of each row, and the row's place in that series.
    z, seen : ndarray (T, …) and (T,)
        The measurements, and whether each was made.
    """

    def __init__(self, series: Sequence[Series]) -> None:
        self.series = series
        tables = [one.values for one in series]
        self.lengths = np.fromiter(map(len, tables), int, len(tables))
        self.firsts = self.lengths.cumsum() - self.lengths
        self.owners = np.arange(len(series)).repeat(self.lengths)
        self.steps = np.arange(self.owners.size) - self.firsts[self.owners]
        self.z = np.concatenate(tables)
        self.seen = np.asarray(~np.isnan(self.z.reshape(len(self.z), -1)).all(axis=1))
        self._spans: dict[str, Array] = {}
        self._alike: dict[Hashable, Alike] = {}

    def rows_of(self, series: int) -> slice:
        first = int(self.firsts[series])
        return slice(first, first + int(self.lengths[series]))

    def each(self, passed: Array) -> Array:
        """(s,): whether all rows of each series have `passed` (T,)."""
        return np.logical_and.reduceat(passed, self.firsts)

    def spans(self, unit: str) -> Array:
        """(T, 2): the time of the step before each row, and the row's own. A first row has its own twice."""
        if unit not in self._spans:
            ends = np.concatenate([elapsed_each(one.stamps, one.origin, unit) for one in self.series])
            starts = np.where(self.steps > 0, np.roll(ends, 1), ends)
            self._spans[unit] = np.column_stack([starts, ends])
        return self._spans[unit]

    def durations(self, unit: str) -> Array:
        """(T,): the length of each of the `spans`, rounded as a transition has it."""
        lengths, places = np.unique(np.diff(self.spans(unit)).ravel(), return_inverse=True)
        return np.array([duration_of((0.0, length)) for length in lengths.tolist()])[places]

    @lazy
    def inputs(self) -> Array | None:
        """(T, c): the input that leads into each row, and zero at a first one. None unless all are plain numbers."""
        tables = []
        for one, length in zip(self.series, self.lengths.tolist(), strict=True):
            if type(one.inputs) is not np.ndarray or one.inputs.dtype.kind not in "fiub":
                return None
            tables.append(one.inputs[: length - 1])
        if len({table.shape[1:] for table in tables}) > 1:
            return None
        joined = np.concatenate(tables)
        inputs = np.zeros((len(self.z), *joined.shape[1:]))
        inputs[self.steps > 0] = joined
        return inputs.reshape(len(inputs), -1)

    @lazy
    def alike_measurements(self) -> Alike | None:
        """Which rows have the same measurement, if those are small whole numbers that often repeat."""
        if self.z.size != len(self.z) or (self.z[:REPEATS] % 1 > 0).any():
            return None
        keys = np.where(self.seen, self.z.ravel() + 1, 0.0)
        if not (keys.min() >= 0 and keys.max() < FEW_VALUES and (self.seen == (keys > 0)).all()):
            return None
        whole = keys.astype(int)
        rows = np.full(whole.max() + 1, -1)
        rows[whole[::-1]] = np.arange(whole.size)[::-1]
        occurs = rows >= 0
        if (whole != keys).any() or REPEATS * occurs.sum() > whole.size:
            return None
        return Alike(rows[occurs], (occurs.cumsum() - 1)[whole])

    def alike(self, by_input: bool, by_step: bool, unit: str | None) -> Alike:
        """For dynamics that may depend on the input, on the step or the time, and on the duration in `unit`."""
        key = (by_input, by_step, unit)
        if key not in self._alike:
            columns = []
            if by_input:
                columns.append(np.arange(len(self.z)) if self.inputs is None else self.inputs)
            if by_step:
                columns.append(self.steps)
            if unit:
                columns.append(self.spans(unit) if by_step else self.durations(unit))
            self._alike[key] = self._grouped(columns)
        return self._alike[key]

    def _grouped(self, columns: list[Array]) -> Alike:
        """Groups the rows that agree in all of the `columns`."""
        if not columns:
            numbers = np.zeros(len(self.z), int)
            numbers[self.firsts] = BEGINS
            return Alike(self.firsts[self.lengths > 1][:1] + 1, numbers)
        moving = np.flatnonzero(self.steps)
        numbers = np.full(len(self.z), BEGINS)
        table = np.column_stack(columns)[moving].astype(float)
        # Each row as one run of bytes is sorted far more quickly than by its entries.
        keys = table.view(f"V{table.itemsize * table.shape[1]}") if table.shape[1] > 1 else table
        _, firsts, places = np.unique(keys.ravel(), return_index=True, return_inverse=True)
        numbers[moving] = places
        return Alike(moving[firsts], numbers)


class Chained(Steps):
    """The steps of a chain whose series share a `timeline`. They go by their rows, and each `Step` has its own k."""

    def __init__(self, chain: Chain, timeline: Timeline, space: Space) -> None:
        self.chain = chain
        self.timeline = timeline
        self.space = space
        self.end = len(chain.z)
        self.same_dynamics = timeline.is_steady
        self.has_inputs = chain.series[0].inputs is not None
        self.unit = timeline.at(timeline.first).unit

    def _step(self, k: int) -> Step:
        series = self.chain.series[self.chain.owners[k]]
        return Recorded(series, self.timeline, self.space)[self.timeline.first + int(self.chain.steps[k])]

    def moving(self, k: int) -> Step:
        return self[k if self.chain.steps[k] else self.most_demanding]

    def begins(self, first: int, count: int) -> Array:
        return self.chain.steps[first : first + count] == 0

    def numbers(self, first: int, count: int) -> Array:
        return self.timeline.first + self.chain.steps[first : first + count]

    def owners(self, first: int, count: int) -> Array:
        return self.chain.owners[first : first + count]

    def alike_measurements(self, first: int, count: int) -> tuple[Array, Array] | None:
        alike = self.chain.alike_measurements
        return None if alike is None or alike.rows.size > count else (alike.rows, alike.numbers[first : first + count])

    def distinct(self, first: int, count: int) -> tuple[list[Step], Array]:
        if self.end == len(self.chain.series):
            return [], np.full(count, BEGINS)
        by_input = self.has_inputs and (not self.same_dynamics or self.timeline.at(0)._reads[0])
        rows, numbers = self.chain.alike(by_input, self.timeline.reads_step, self.unit)
        numbers = numbers[first : first + count]
        if numbers.max() == BEGINS:
            return [], numbers
        if rows.size > 1:
            used, places = np.unique(np.append(BEGINS, numbers), return_inverse=True)
            rows = rows[used[1:]]
            numbers = places[1:] - 1
        return [self[row] for row in rows.tolist()], numbers

    @lazy
    def most_demanding(self) -> int:
        """The row whose transition asks most of the nodes: in continuous time the shortest, and else the first."""
        if self.unit is None:
            return int((self.chain.steps > 0).argmax())
        durations = self.chain.durations(self.unit)
        return int(np.where(durations > 0, durations, np.inf).argmin())

    @lazy
    def few_intervals(self) -> bool:
        assert self.unit is not None
        durations = self.chain.durations(self.unit)[self.chain.steps > 0]
        if np.unique(durations).size <= FEW_INTERVALS:
            return True
        return self.space.ndim == 1 and bool(np.median(durations) < UNEVEN * durations.min())

    def next_measurement(self, k: int) -> Any:
        seen = self.chain.seen
        return self.chain.z[seen.argmax()] if seen.any() else None

    def measurements(self, first: int, count: int) -> tuple[Array, Array]:
        return self.chain.z[first : first + count], self.chain.seen[first : first + count]

    def origins_from(self, starts: Array) -> Array | None:
        """(T, d): where linear dynamics without noise take the `starts` (s or 1, d). None if that is always zero."""
        if not (self.has_inputs or starts.any()):
            return None
        chain = self.chain
        ndim = self.space.ndim
        added = chain.inputs if self.has_inputs and self._adds_inputs() else None
        by_input = self.has_inputs and added is None
        rows, numbers = chain.alike(by_input, self.timeline.reads_step, self.unit)
        matrices = np.tile(np.eye(ndim), (rows.size + 1, 1, 1))
        offsets = np.zeros((rows.size + 1, ndim))
        for number, row in enumerate(rows.tolist()):
            transition = self[row].transition(self.space)
            if isinstance(transition, LinearTransition):
                matrices[number] = transition.matrix
                offsets[number] = transition.offset
        by_row = offsets[numbers] if added is None else added + np.zeros(ndim)
        by_row[chain.firsts] = starts
        return iterated(matrices, numbers, by_row)

    def _adds_inputs(self) -> bool:
        """Whether the inputs are plain finite numbers that a matrix f adds. A subclass may make anything of them."""
        inputs = self.chain.inputs
        if inputs is None or not self.same_dynamics or type(self.timeline.at(0)) is not Dynamics:
            return False
        return inputs.shape[1] in (1, self.space.ndim) and bool(np.isfinite(inputs).all())
