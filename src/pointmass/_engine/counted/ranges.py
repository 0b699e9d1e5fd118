"""The method for counts. It keeps a range of them for as long as that serves, and widens it where it does not."""

import math
from typing import NamedTuple

import numpy as np

from pointmass._engine.attempt import Cause, Shortfall
from pointmass._engine.counted.method import OnStates
from pointmass._engine.counted.passing import ChainParts, ChainPass, Leg, OnNodes
from pointmass._engine.counted.transitions import CountMatrix
from pointmass._engine.errors.left_out import LEVER, errors_of
from pointmass._engine.goal import NEEDED_DEPTH, SPARE_REACH
from pointmass._engine.method import Request
from pointmass._engine.model import Model
from pointmass._engine.stretch import Offer
from pointmass._inputs.starts import MOST_COUNTS
from pointmass._inputs.steps import BEGINS
from pointmass._numerics.given_nodes import GivenNodes, logs_of
from pointmass._runtime.blame import forgiving_the_user
from pointmass._runtime.compute import Array
from pointmass.markov.counts import LACKING, CountLaw
from pointmass.regimes.chains import ROUNDED

# An end of a range is this many counts, since a law may skip some, as one for pairs does.
END = 8
# A range that is too short grows by this share on that side. A new one has this share to spare on each.
WIDENING = 0.4
SPARE = 0.15
# A range is given up for a shorter one if it is this many times as long as that.
WASTEFUL = 3.0
# A first try at a range takes this many steps, and each one that it serves in full this many times as many.
FIRST_STEPS = 8
LONGER = 4
# The likelihood is read at this many counts above a range, out to this many times its end; and at as many below.
PROBES = 40
FARTHEST = 1000
# A count stays in the range while the pass that has too much holds it this far above the depth.
RISEN = 10.0
# A power law whose variance only just exists has this many times as much of it beyond a count as a plain guess gives.
TAIL_FACTOR = 10.0
# A count with less variance than this is as good as known.
LEAST_VARIANCE = 1e-6
# A heavy tail may show in the variance from this far below the depth, so its masses are held there too.
HEAVY_TAIL_DEPTH = 40.0
# A larger gain of one step is taken as this, so that sums of gains stay finite.
HUGE_GAIN = 1e4


class Span(NamedTuple):
    """The counts from `low` to `high`, both included."""

    low: int
    high: int

    @property
    def size(self) -> int:
        return self.high - self.low + 1

    def joined(self, other: tuple[int, int] | None) -> "Span":
        return self if other is None else Span(min(self.low, other[0]), max(self.high, other[1]))

    def widened(self, below: float, above: float) -> "Span":
        """By these shares of its size, and by an `END` more on each side that grows."""
        down, up = (math.ceil(share * self.size) + END if share else 0 for share in (below, above))
        return Span(max(self.low - down, 0), self.high + up)


class Lack(NamedTuple):
    """The first `row` of a pass that its range did not serve, and the range that is `wanted` for it."""

    row: int
    wanted: Span
    left_out: float
    """The log of the share of the posterior that may lie beyond the range."""


class OnCounts(OnStates):
    """A range serves a step if the prediction and the posterior have both fallen below the depth at its ends, none of
    the prediction has jumped past them, and the data does not favour a count beyond them.
    """

    def __init__(self, model: Model, parts: ChainParts, table_size: float = math.inf) -> None:
        super().__init__(model, parts, table_size)
        self._nodes = GivenNodes.counts(np.arange(1))
        self._probes = self._nodes
        self._probe_gains = np.zeros(1)
        """What each probe has gained, by Page's sum, since the range was chosen."""
        self._wanted: Span | None = None
        """What the latest steps needed."""
        self._steps = FIRST_STEPS
        self._rounding = 2 * LACKING
        """By how much the user's probabilities may miss a sum of 1."""

    def offer(self, request: Request) -> Offer:
        max_nodes = request.goal.max_nodes
        precision, limit = self._precision(request, max_nodes)
        precision = precision._replace(below=HEAVY_TAIL_DEPTH)
        begins = request.steps.distinct(request.first, 1)[1][0] == BEGINS
        held = self._held(request, begins, precision.depth)
        # A first step needs no operator, so it can have a far wider range.
        most = MOST_COUNTS if begins else max_nodes
        span = self._first_span(held)
        while True:
            span, dropped = self._within(span, most, request, begins)
            self._lay_out(span)
            count = 1 if span.size > max_nodes else min(self._steps, self._most_rows(request, span.size))
            passed = self._pass(request, Leg(request.first, count, self._nodes, precision))
            lack = self._lack(request, passed, span)
            if lack is None or lack.row or span.size >= most:
                break
            span = lack.wanted
            self._steps = FIRST_STEPS

        count = passed.leg.length if lack is None else max(lack.row, 1)
        self._steps = min(LONGER * self._steps, request.steps.end) if lack is None else FIRST_STEPS
        self._wanted = lack.wanted if lack and lack.row else _predicted_span(passed, count)
        left_out = np.logaddexp(dropped, lack.left_out if lack and not lack.row else -np.inf)
        shortfall = Shortfall() if left_out == -np.inf else Shortfall(float(errors_of(left_out)), Cause.NODES)
        return self._offer(request, passed, limit or (Cause.NODES if shortfall.error else None), count, shortfall)

    def _held(self, request: Request, begins: bool, depth: float) -> Span:
        """The counts that matter before the first step."""
        if begins:
            return Span(*self.parts.starts[request.steps.owners(request.first, 1)[0]].span(depth))
        assert request.before is not None and isinstance(request.before.belief, OnNodes)
        belief = request.before.belief
        levels = belief.levels if belief.upper is None else np.maximum(belief.levels, belief.upper - RISEN)
        shows = _tail_shares(belief.levels[None], belief.nodes.numbers)[0] > math.log(request.goal.first_accuracy)
        counts = belief.nodes.numbers[(levels > -depth) | shows]
        return Span(int(counts[0]), int(counts[-1]))

    def _first_span(self, held: Span) -> Span:
        """The range that is kept, if it is likely to serve and not far too long; or else a new one."""
        kept = Span(int(self._nodes.numbers[0]), int(self._nodes.numbers[-1]))
        wanted = held.joined(self._wanted)
        if wanted.size > WASTEFUL * max(held.size, kept.size):  # it was wanted for other steps, before a redo
            wanted = held
        fresh = wanted.widened(SPARE, SPARE)
        return kept if kept.joined(wanted) == kept and END < kept.size < WASTEFUL * fresh.size else fresh

    def _within(self, span: Span, most: int, request: Request, begins: bool) -> tuple[Span, float]:
        """At `most` counts of `span` about the belief's median, and the log of the belief's mass beyond them."""
        if span.size <= most:
            return span, -math.inf
        if begins:
            return Span(span.low, span.low + most - 1), -math.inf
        assert request.before is not None and isinstance(request.before.belief, OnNodes)
        counts = request.before.belief.nodes.numbers
        masses = np.exp(request.before.belief.levels)
        median = int(counts[np.searchsorted(masses.cumsum(), 0.5)])
        low = min(max(median - most // 2, span.low), span.high - most + 1)
        return Span(low, low + most - 1), float(logs_of(masses[(counts < low) | (counts >= low + most)].sum()))

    def _lay_out(self, span: Span) -> None:
        if (self._nodes.numbers[0], self._nodes.numbers[-1]) == span:
            return
        self.model.work.layouts += 1
        self._nodes = GivenNodes.counts(np.arange(span.low, span.high + 1))
        below = span.low - np.geomspace(1, span.low, PROBES) if span.low else np.zeros(0)
        above = span.high + np.geomspace(1, FARTHEST * span.high, PROBES)
        self._probes = GivenNodes.counts(np.unique(np.rint([*below, *above]).astype(int)))
        self._probe_gains = np.zeros(self._probes.size)

    def _require_numbers(self, request: Request, passed: ChainPass) -> None:
        """The range is our choice, so the likelihood need only be defined where the count is likely to be."""
        if not passed.likelihood.max() < np.inf:
            needed = ~(passed.likelihood < np.inf) & (passed.as_levels(passed.lower.predicted[0]) > -NEEDED_DEPTH)
            if needed.any():
                self._refuse(request, passed, needed)

    def _lack(self, request: Request, passed: ChainPass, span: Span) -> Lack | None:
        """What the range lacked first, if anything."""
        lower = passed.lower
        predicted = passed.as_levels(lower.predicted[0])
        posterior = passed.as_levels(lower.masses[0, 1:])
        highest = np.maximum(predicted, posterior)
        depth = passed.leg.precision.depth
        shares = _tail_shares(posterior, passed.leg.nodes.numbers, slice(-END, None)).max(axis=1)
        too_high = (highest[:, -END:].max(axis=1) > -depth) | (shares > math.log(request.goal.first_accuracy))
        too_low = (highest[:, :END].max(axis=1) > -depth) & (span.low > 0)
        leaks = 1 - np.exp(predicted).sum(axis=1)
        gains, sums = self._gains_beyond(request, passed)
        favoured = sums.max(axis=1) > SPARE_REACH
        impossible = lower.evidence == -np.inf
        # If a count in the range explains a reading that seems impossible, then only the depth is lacking.
        favoured[impossible] = ~(passed.likelihood[impossible] > -np.inf).any(axis=1)
        jump_levels, jump_counts = _likeliest_jumps(passed)
        jumps = jump_levels > -depth
        suspect = too_high | too_low | jumps | favoured | impossible | (abs(leaks) > self._rounding)
        for row in np.flatnonzero(suspect).tolist():
            wanted = span.widened(WIDENING * too_low[row], WIDENING * too_high[row])
            if jumps[row]:
                wanted = wanted.joined((int(jump_counts[row]),) * 2)
            if (leaks[row] > self._rounding and wanted == span) or leaks[row] < -ROUNDED:
                wanted = wanted.joined(self._leaked_to(passed, row, span, float(leaks[row])))
            if wanted == span and favoured[row]:
                wanted = span.joined(self._favoured(request, row, sums[row], span))
            if wanted != span or impossible[row]:
                at_ends = max(posterior[row, -END:].max(), posterior[row, :END].max() if span.low else -np.inf)
                leaked = max(logs_of(np.maximum(leaks[row], 0.0)), jump_levels[row]) + gains[row].max()
                self._probe_gains = sums[max(row - 1, 0)]
                lost = max(at_ends, leaked, sums[row].max() - depth, shares[row] - math.log(LEVER))
                return None if wanted == span else Lack(row, wanted, lost)
        self._probe_gains = sums[-1]
        return None

    def _gains_beyond(self, request: Request, passed: ChainPass) -> tuple[Array, Array]:
        """(T, probes) each: what a count beyond the range gains on the posterior at each step, and Page's sum of it."""
        count = passed.leg.length
        table = np.zeros((count, self._probes.size))
        if self.parts.sensing:
            table[:] = -np.inf
            with forgiving_the_user():  # their function need not be defined so far out
                table = self.parts.sensing.table(self._probes, request.steps, request.first, count)
        evidence = passed.lower.evidence[:, None]
        with np.errstate(invalid="ignore"):
            gains = np.nan_to_num(table - evidence, nan=-np.inf).clip(-HUGE_GAIN, HUGE_GAIN)
        totals = self._probe_gains + gains.cumsum(axis=0)
        return gains, totals - np.minimum.accumulate(np.minimum(totals, 0.0), axis=0)

    def _favoured(self, request: Request, row: int, sums: Array, span: Span) -> Span | None:
        """Round the nearest count beyond `span` that the data favours, or that alone explains this row's reading."""
        counts = self._probes.numbers[sums > SPARE_REACH]
        if not counts.size and self.parts.sensing:
            every = GivenNodes.counts(np.arange(min(FARTHEST * span.high, MOST_COUNTS)))
            with forgiving_the_user():
                logs = self.parts.sensing.table(every, request.steps, request.first + row, 1)[0]
                counts = every.numbers[logs > -np.inf]
        if not counts.size:
            return None
        nearest = int(counts[np.maximum(span.low - counts, counts - span.high).argmin()])
        if span.low <= nearest <= span.high:
            return None
        return span.joined((nearest, nearest)).widened(
            WIDENING * (nearest < span.low), WIDENING * (nearest > span.high)
        )

    def _leaked_to(self, passed: ChainPass, row: int, span: Span, leak: float) -> tuple[int, int] | None:
        """Where the prediction's missing mass lies, going by the count that lacks most. A bad law raises."""
        if passed.numbers[row] == BEGINS:
            start = passed.starts[int(np.searchsorted(passed.begins, row))]
            return start.span(passed.leg.precision.depth)
        move = passed.moves[passed.numbers[row]]
        matrix = passed.transfers[passed.numbers[row]]
        law = move.chain._law
        assert isinstance(matrix, CountMatrix) and isinstance(law, CountLaw)
        masses = np.exp(passed.as_levels(passed.lower.masses[0, row]))
        source = span.low + int((masses * np.nan_to_num(np.abs(matrix.lacking), nan=1.0)).argmax())
        probabilities = law.row(source, move.u, move.k - 1)
        cumulative = probabilities.cumsum() / probabilities.sum()
        low, high = np.searchsorted(cumulative, [LACKING / 2, 1 - LACKING / 2]).tolist()
        if span.joined((low, high)) == span:
            self._rounding = 2 * abs(leak)
        return low, high


def _likeliest_jumps(passed: ChainPass) -> tuple[Array, Array]:
    """(T,) each: the level of the likeliest jump past the range into each step, and the count that it leads to."""
    levels = np.full(passed.leg.length, -np.inf)
    counts = np.zeros(passed.leg.length, int)
    for number, matrix in enumerate(passed.transfers):
        assert isinstance(matrix, CountMatrix)
        rows = np.flatnonzero(passed.numbers == number)
        for places, count, level in matrix.far_modes:
            found = level + passed.as_levels(passed.lower.masses[0, rows, places].max(axis=1))
            counts[rows] = np.where(found > levels[rows], count, counts[rows])
            levels[rows] = np.maximum(found, levels[rows])
    return levels, counts


def _tail_shares(levels: Array, counts: Array, places: slice = slice(None)) -> Array:
    """(T, places): the log of the share of the variance that may lie beyond some counts, for `levels` (T, n).

    A tail is taken to go on for as far as it has come from the mean. For a light one that is still next to nothing.
    """
    masses = np.exp(levels)
    offsets = counts - (masses @ counts)[:, None]
    variances = (masses * offsets**2).sum(axis=1, keepdims=True)
    return levels[:, places] + logs_of(TAIL_FACTOR * np.abs(offsets[:, places]) ** 3 / (variances + LEAST_VARIANCE))


def _predicted_span(passed: ChainPass, count: int) -> Span | None:
    """The counts that the prediction of the last of `count` steps needed."""
    if passed.numbers[count - 1] == BEGINS:
        return None
    counts = passed.leg.nodes.numbers[
        passed.as_levels(passed.lower.predicted[0, count - 1]) > -passed.leg.precision.depth
    ]
    return Span(max(int(counts[0]) - END, 0), int(counts[-1]) + END) if counts.size else None
