"""The results of the series of one batch with a Markov chain, as one long table."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from pointmass._engine.controller import Accepted
from pointmass._engine.counted.passing import ChainParts, OnNodes
from pointmass._engine.counted.stretch import ChainStretch
from pointmass._inputs.chains import Chained
from pointmass._inputs.given import Given
from pointmass._inputs.labels import joined, recent
from pointmass._numerics.given_nodes import GivenNodes, NodeMasses, logs_of
from pointmass._results.batched import Wishes
from pointmass._results.checking import Checker
from pointmass._runtime.clock import Clock
from pointmass._runtime.compute import Array
from pointmass._runtime.lazy import lazy
from pointmass.markov import Markov, StateProbabilities
from pointmass.markov_estimates import MarkovEstimates

# The probabilities on a map are kept unasked if they take no more than this many bytes.
SMALL_MAP = 1e8
SUMMARIES = ("means", "covs", "modes", "quantiles")


class StateSet:
    """All the states of a chain, without anything of its law. `nodes` are None for counts."""

    def __init__(self, chain: Markov, nodes: GivenNodes | None) -> None:
        self.nodes = nodes
        self.names = chain.names
        self.raster = chain._raster

    def up_to(self, number: int) -> GivenNodes:
        """All of them, or the counts from 0 to `number`."""
        return self.nodes or GivenNodes.counts(np.arange(number + 1))

    def probabilities_of(self, belief: OnNodes) -> StateProbabilities:
        every = self.up_to(int(belief.nodes.numbers[-1]))
        levels = every.levels_from(belief.nodes, belief.levels)
        return StateProbabilities._of(every.points, levels, self.names, self.raster)


class ChainResults:
    """It is written to as the run goes, and then holds nothing of the model, so it can travel between processes.

    Summaries are computed when they are first read. Only where the probabilities are too many to keep is that at once.

    Attributes
    ----------
    numbers, lengths : ndarray (s,)
        Of each series, its place in the panel and the number of its rows that are reported.
    tables : dict of ndarray
        Fields of the estimates, with a row for each step of each series.
    causes : ndarray
        The `Cause` of each row's error.
    paths : dict of ndarray
        The fields that have the paths on their first axis.
    """

    def __init__(self, parts: ChainParts, steps: Chained, numbers: Array, wishes: Wishes) -> None:
        chain = steps.chain
        count = steps.end
        self.numbers = numbers
        self.lengths = chain.lengths - wishes.skipped
        self.tables = {"log_likelihoods": np.zeros(count), "errors": np.zeros(count)}
        self.causes = np.zeros(count, np.int8)
        self.paths: dict[str, Array] = {}
        self._firsts = chain.firsts + wishes.skipped
        self._first_step = steps.timeline.first + wishes.skipped
        self._reported = np.flatnonzero(chain.steps >= wishes.skipped) if wishes.skipped else slice(None)
        self._levels = wishes.levels
        self._keep_densities = wishes.keep_densities
        self._states = StateSet(parts.chain, parts.nodes)
        self._work = parts.transitions.work
        self._sizes = np.zeros(count, int)
        self._pieces: dict[int, NodeMasses] = {}
        self._endings: dict[int, OnNodes] = {}
        self._durations = _durations(steps)
        is_large = parts.chain._raster and parts.nodes and 8 * count * parts.nodes.size > SMALL_MAP
        self._keeps = wishes.keep_densities or not is_large
        self._time_spent = np.zeros(0)

    def write_forward(self, accepted: Accepted, steps: Chained, checker: Checker | None) -> None:
        """Writes what only the filter knows. If steps are redone, that is from the first on."""
        stretch = accepted.stretch
        assert isinstance(stretch, ChainStretch)
        rows = slice(stretch.first, stretch.first + len(stretch))
        if not stretch.first:
            self._pieces = {}
            self._time_spent = np.zeros(0 if self._keeps else stretch.leg.nodes.size)
        self.tables["log_likelihoods"][rows] = accepted.evidence
        self.tables["errors"][rows] = accepted.errors
        self.causes[rows] = accepted.causes
        self._sizes[rows] = stretch.leg.nodes.size
        self._endings |= stretch.endings
        if rows.stop == steps.end or steps.begins(rows.stop, 1)[0]:
            self._endings[rows.stop - 1] = stretch.belief
        if checker is not None:
            self._check(stretch, steps, checker)

    def _check(self, stretch: ChainStretch, steps: Chained, checker: Checker) -> None:
        weights, predicted = checker.predictions(stretch)
        owners = steps.owners(stretch.first, len(stretch))
        for owner in range(owners[0], owners[-1] + 1):
            first = max(int(self._firsts[owner]), stretch.first)
            end = min(int(self._firsts[owner] + self.lengths[owner]), stretch.first + len(stretch))
            if first < end:
                rows = slice(first - stretch.first, end - stretch.first)
                k = int(steps.numbers(first, 1)[0])
                found = checker.of_steps(weights[rows], [part[rows] for part in predicted], k, steps.chain.z[first:end])
                self._fill(first, found._asdict())

    def _fill(self, first: int, parts: dict[str, Array]) -> None:
        for name, part in parts.items():
            if name not in self.tables:
                self.tables[name] = np.zeros((self.causes.size, *part.shape[1:]))
            self.tables[name][first : first + len(part)] = part

    def write(self, first: int, table: Any) -> None:
        """Writes the filtered or the smoothed probabilities of the rows from `first` on."""
        assert isinstance(table, NodeMasses)
        if self._keeps:
            self._pieces[first] = table
            return
        self._fill(first, {name: self._summary(table, name) for name in SUMMARIES})
        weights = self._durations[first : first + len(table)] * (first + np.arange(len(table)) >= self._firsts[0])
        self._time_spent[table.lattice.numbers] += weights @ table.masses

    def _summary(self, table: NodeMasses, name: str) -> Array:
        if name == "quantiles":
            return table.quantiles(self._levels)
        return table.modes() if name == "modes" else table.moments[name == "covs"]

    def _summary_of(self, name: str, rows: slice | Array) -> Array:
        if name not in self.tables:
            self.tables[name] = np.concatenate(
                [self._summary(table, name) for _, table in sorted(self._pieces.items())]
            )
        return self.tables[name][rows]

    @lazy
    def _every_state(self) -> GivenNodes:
        return self._states.up_to(max((int(table.lattice.numbers[-1]) for table in self._pieces.values()), default=0))

    @lazy
    def _probabilities(self) -> Array:
        """(rows, n). The pieces become views of it where they can, so that nothing is held twice."""
        every = self._every_state
        if len(self._pieces) == 1 and self._pieces[0].lattice is every:
            return self._pieces[0].masses
        whole = np.zeros((self.causes.size, every.size))
        for first, table in self._pieces.items():
            rows = slice(first, first + len(table))
            whole[rows, slice(None) if table.lattice is every else table.lattice.numbers] = table.masses
            if table.lattice is every:
                table.masses = whole[rows]
        return whole

    def _time_spent_in(self, rows: slice | Array) -> Array:
        spent = self._time_spent
        if self._keeps:
            spent = self._durations[rows] @ self._probabilities[rows]
        return self._states.raster.painted(spent, 0.0) if self._states.raster else spent

    def _densities(self, rows: slice | Array) -> list[StateProbabilities]:
        every = self._every_state
        return [self._states.probabilities_of(OnNodes(every, logs_of(row))) for row in self._probabilities[rows]]

    @property
    def log_likelihood_errors(self) -> Array:
        """(s,): the bound on the lost mass bounds them too."""
        return np.maximum.reduceat(self.tables["errors"], self._firsts)

    def whole(self) -> MarkovEstimates:
        """All rows as if they were one series, without a last density."""
        return self._estimates(self._reported, {})

    def rows_of(self, place: int) -> slice:
        return slice(int(self._firsts[place]), int(self._firsts[place] + self.lengths[place]))

    def of_series(self, place: int, given: Given) -> MarkovEstimates:
        """Those of the series in this place among `numbers`. Its arrays are views of the long ones."""
        rows = self.rows_of(place)
        estimates = self._estimates(rows, {"last": partial(self._last, rows, given)})
        estimates.index = given.series.index
        estimates.log_likelihood_error = float(estimates.errors.max())
        estimates.work = replace(self._work, nodes=self._sizes[rows], kept=np.ones(rows.stop - rows.start, bool))
        return estimates

    def _estimates(self, rows: slice | Array, pending: dict[str, Any]) -> MarkovEstimates:
        known: dict[str, Any] = {"densities": None, "probabilities": None, "path_states": None, "levels": self._levels}
        known |= {name: table[rows] for name, table in self.tables.items()}
        known |= {name: table[:, rows] for name, table in self.paths.items()}
        known |= {"state_names": self._states.names, "_raster": self._states.raster, "_counts": not self._states.nodes}
        pending |= {"states": lambda: self._every_state.points, "time_spent": partial(self._time_spent_in, rows)}
        if self._keeps:
            pending |= {name: partial(self._summary_of, name, rows) for name in SUMMARIES}
            pending["probabilities"] = lambda: self._probabilities[rows]
        if self._keep_densities:
            pending["densities"] = partial(self._densities, rows)
        estimates = MarkovEstimates._deferring(pending, **{name: known[name] for name in known if name not in pending})
        assert isinstance(estimates, MarkovEstimates)
        return estimates

    def _last(self, rows: slice, given: Given) -> StateProbabilities:
        series = given.series
        last = self._states.probabilities_of(self._endings[rows.stop - 1])
        last._step = self._first_step + rows.stop - rows.start - 1
        last._labels = None if series.numbered else joined(series.earlier_labels, recent(series.index))
        if series.stamps is not None and (series.times_given or given.timeline.at(given.timeline.first).unit):
            last._clock = Clock(series.origin, series.stamps[-1])
        return last


def _durations(steps: Chained) -> Array:
    """How long each row counts for: one step, or half of the time to each of its neighbours."""
    if steps.unit is None or steps.end == len(steps.chain.series):
        return np.broadcast_to(float(steps.unit is None), steps.end)
    before = np.diff(steps.chain.spans(steps.unit)).ravel()
    return (before + np.append(before[1:], 0.0)) / 2
