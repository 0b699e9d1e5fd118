"""One try at a batch: the trial of its chain on a shared lattice, the verdict on it, and which series stand."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pointmass._engine import decisions
from pointmass._engine.attempt import Attempt, Cause
from pointmass._engine.batches.courses import course_of
from pointmass._engine.batches.likelihoods import ChainedLikelihood
from pointmass._engine.batches.members import Member
from pointmass._engine.batches.priors import Beginnings
from pointmass._engine.beliefs import State
from pointmass._engine.controller import evidence_errors
from pointmass._engine.costs import Cost
from pointmass._engine.errors.tails import TailSums
from pointmass._engine.goal import Goal, UnsuitedError
from pointmass._engine.judge import judge, posterior_errors
from pointmass._engine.kept import Kept, KeptBelief
from pointmass._engine.kept_stretch import KeptStretch
from pointmass._engine.lattices.marks import Marks
from pointmass._engine.lattices.needs import Needs
from pointmass._engine.likelihood import Likelihood
from pointmass._engine.method import Request
from pointmass._engine.model import Model
from pointmass._engine.operators.base import PLAIN_DEPTH
from pointmass._engine.pass_inputs import PassInputs, with_measurements
from pointmass._engine.planning import Planner
from pointmass._engine.routes import Route
from pointmass._engine.stretch import Smoothed
from pointmass._engine.trial import Trial
from pointmass._inputs.chains import Chain, Chained
from pointmass._runtime.compute import Array
from pointmass._runtime.lazy import lazy

# The operators of a batch's distinct steps are stored up to this many numbers in all: 160 MB.
STORED_ENTRIES = 2e7
# A series whose tails gained more than this goes alone, since the reach for it would be too deep for plain floats.
MOST_GAIN = PLAIN_DEPTH / 2


class Layout(NamedTuple):
    """A kept lattice for many series."""

    kept: Kept
    cost: Cost
    anchor: Array | None
    """(d,): if the lattice travels, its first origin in each series less the mean of that series' prior."""

    def is_like(self, planner: Planner) -> bool:
        """Whether a lattice from `planner` would have the same directions and origins, so that the needs carry over."""
        same_frame = np.array_equal(self.kept.lattices[0].matrix, planner.frame.matrix)
        return same_frame and planner.travels == (self.anchor is not None)


class Batch:
    """Members of one group, end to end. It looks like one long series to the trial and the judge.

    Attributes
    ----------
    members : sequence of Member
    steps : Chained
    model : Model
        The first member's, with likelihoods that serve each row of the chain.
    beginnings : Beginnings
    """

    def __init__(self, members: Sequence[Member], goal: Goal, chain: Chain | None = None) -> None:
        model, timeline, _ = members[0]
        self.members = members
        self.steps = Chained(chain or Chain([member.series for member in members]), timeline, model.space)
        self.beginnings = Beginnings(members, goal)
        chained: dict[tuple[Likelihood, ...], Likelihood] = {}
        regimes = []
        for number, regime in enumerate(model.regimes):
            by_series = tuple([member.model.regimes[number].likelihood for member in members if regime.likelihood])
            if by_series and by_series not in chained:
                chained[by_series] = ChainedLikelihood(by_series, self.steps.chain, timeline.first)  # type: ignore
            regimes.append(replace(regime, likelihood=chained.get(by_series)))  # type: ignore[arg-type]
        self.model: Model = replace(model, by_regime=tuple(regimes)) if model.by_regime else regimes[0]

    def pass_inputs(self, layout: Layout, *, for_paths: bool = False) -> PassInputs:
        """Calls the user's functions for all rows. It raises `UnsuitedError` if the lattice cannot take some step."""
        kept = layout.kept
        steps = self.steps
        if not steps.space.is_like(kept.lattices[0].space):
            raise UnsuitedError("the lattice lies in another space")
        courses = []
        for regime, moves in enumerate(kept.moves):
            moves.most_stored = max(moves.most_stored, int(STORED_ENTRIES / max(layout.cost.entries, 1)))
            courses.append(course_of(moves, steps.of_regime(regime), for_paths=for_paths))
        numbers = np.array([course.numbers for course in courses])
        routes = [
            Route.numbered([course.operators[member] for course in courses], numbers, lattice.size)
            for member, lattice in enumerate(kept.lattices)
        ]
        origins = None if layout.anchor is None else steps.origins_from(self.beginnings.origins(layout.anchor))
        priors = self.beginnings.on(kept, layout.anchor)
        # The step before the first plays no part, so any belief will do for it.
        levels = [np.log(of_member.masses[:, 0]) for of_member in priors]
        shares = np.array([of_member.shares[0] for of_member in priors])
        start = KeptBelief(kept, np.zeros(steps.space.ndim), levels, shares, np.ones(len(courses), bool))
        inputs = with_measurements(self.model, start, steps, 0, [course.moves for course in courses], routes, origins)
        return inputs._replace(priors=priors)


class Purpose(NamedTuple):
    """What a panel is run for."""

    tolerance: float
    goal: Goal
    """The one to start with."""
    max_work: float
    smoothed: bool = False
    for_paths: bool = False


class Outcome:
    """The result of a try. All arrays with T entries have one for each row of the batch's chain.

    Attributes
    ----------
    batch : Batch
    layout : Layout
    stretch : KeptStretch
        All rows, also those of the series that failed.
    smoothed : Smoothed or None
    evidence : ndarray (members, T)
        As in `Record`.
    errors : ndarray (T,)
        Of the filtered densities, or of the smoothed ones if those were asked for.
    stands : ndarray (s,) of bool
        Which series the lattice served at every step, with no objection from the judge.
    """

    def __init__(self, batch: Batch, layout: Layout, purpose: Purpose) -> None:
        model = batch.model
        steps = batch.steps
        goal = layout.kept.goal
        self.batch = batch
        self.layout = layout
        self._tolerance = purpose.tolerance
        inputs = batch.pass_inputs(layout, for_paths=purpose.for_paths)
        regimes = len(model.regimes)
        before = State(inputs.start, (TailSums.none(steps.space.ndim),) * regimes, (math.inf,) * regimes)
        self._trial = Trial(model, before, inputs)
        stretch, record = self._trial.offer(steps.end, steps)
        assert isinstance(stretch, KeptStretch)
        self.stretch = stretch
        self.evidence = record.evidence
        self._verdict = judge(model, Request(before, steps, 0, steps.end, goal, math.inf), record)
        self.errors = self._verdict.errors
        self._weighed_errors = decisions.weighed_errors(self._verdict, record.evidence[0])
        self.smoothed: Smoothed | None = None
        held, far_held = decisions.tails_held(goal, self._verdict.gains, self._verdict.far_gains)
        self._passed = self._trial.serves & held & far_held
        if goal.likelihood_only:
            # The error of a series' log-likelihood counts at its last row, so that any other failure comes first.
            self._weighed_errors = np.zeros(steps.end)
            ends = steps.chain.firsts + steps.chain.lengths - 1
            self._weighed_errors[ends] = self.log_likelihood_errors / decisions.EVIDENCE_SLACK
        self._passed &= self._weighed_errors <= purpose.tolerance
        self._for_spikes = decisions.for_spikes(goal, self._verdict.narrowest)
        self._passed &= self._for_spikes is None
        self.stands = steps.chain.each(self._passed)
        if purpose.smoothed and self.stands.any():
            self._smooth()

    def _smooth(self) -> None:
        chain = self.batch.steps.chain
        self.smoothed = self.stretch.backward(self.stretch.belief, Attempt(self.stretch.goal))
        if self.smoothed is None:
            raise UnsuitedError("the lattice holds nothing of a prior")
        self.errors = posterior_errors(self.smoothed.posteriors)
        filtered_well = self.stands[chain.owners]
        self._weighed_errors = np.where(filtered_well, self.errors, self._weighed_errors)
        self._passed &= self._weighed_errors <= self._tolerance
        self.stands = chain.each(self._passed)

    @lazy
    def log_likelihood_errors(self) -> Array:
        """(s,): the estimated error of each series' log-likelihood, as in `Evidence`. Rows that failed are left out."""
        firsts = self.batch.steps.chain.firsts
        signed, sizes = np.where(self._trial.serves, evidence_errors(self.evidence[0], self.evidence, 0.0), 0.0)
        return np.maximum(np.abs(np.add.reduceat(signed, firsts)), np.sqrt(np.add.reduceat(sizes * sizes, firsts)))

    @property
    def log_likelihood(self) -> float:
        """Of the series that stand."""
        return float(self.evidence[0, self.stands[self.batch.steps.chain.owners]].sum())

    @lazy
    def _first_failures(self) -> Array:
        """The first row that failed in each series that has one. The later ones follow from it, and tell nothing."""
        rows = np.flatnonzero(~self._passed)
        _, firsts = np.unique(self.batch.steps.chain.owners[rows], return_index=True)
        return rows[firsts]

    def stricter_goal(self, left_out: float) -> Goal | None:
        """As the controller would decide for all but the share `left_out` of the failures; None for the same goal."""
        goal = self.layout.kept.goal
        rows = self._first_failures
        gains = _all_but(self._verdict.gains[rows], left_out, MOST_GAIN)
        far_gains = _all_but(self._verdict.far_gains[rows], left_out, MOST_GAIN)
        deeper = decisions.deeper(goal, np.array([gains]), np.array([far_gains]), self.batch.steps.space.ndim)
        error = _all_but(self._weighed_errors[rows] * self._trial.serves[rows], left_out, math.inf)
        sharper = decisions.sharper(deeper or goal, decisions.WorstStep(0, error, Cause.ROUGH), self._tolerance)
        return self._for_spikes or sharper or deeper

    def needs(self, left_out: float, *, of_failures: bool) -> Needs | None:
        """Of the failures that a lattice can mend, or else of all rows that stand. None if there are no such rows.

        Only the rows that are the most extreme in some way are read, once the share `left_out` of the series is.
        """
        owners = self.batch.steps.chain.owners
        rows = np.flatnonzero(self._trial.mendable & ~self._passed if of_failures else self.stands[owners])
        if not rows.size:
            return None
        marks = self._trial.marks(rows)
        measures = np.hstack([_measures(of_regime) for of_regime in marks])
        if of_failures:
            # A density that has piled up at an end shows nothing but that the first one there needed more room.
            is_at_end = np.any([of_regime.short.max(axis=(1, 2)) > -np.inf for of_regime in marks], axis=0)
            telling = ~is_at_end | np.isin(rows, self._first_failures)
            rows = rows[telling]
            measures = measures[telling]
        if not rows.size:
            return None
        firsts = np.flatnonzero(np.diff(owners[rows], prepend=-1))
        by_series = np.sort(np.maximum.reduceat(measures, firsts), axis=0)
        extremes = by_series[-1 - int(left_out * firsts.size)]
        return self._trial.needs(np.unique(rows[(measures == extremes).argmax(axis=0)]).tolist(), to_mend=of_failures)


def _all_but(values: Array, left_out: float, most: float) -> float:
    """The largest of the `values` below `most`, once the share `left_out` of them is dropped; or zero."""
    usable = np.sort(values[values < most])
    return float(usable[-1 - int(left_out * usable.size)]) if usable.size else 0.0


def _measures(marks: Marks) -> Array:
    """(rows, 7d): for each axis, how far out each way, how narrow and how rough each of these densities is."""
    medians = marks.cores.medians
    ends = marks.ends[..., 0]
    bends = marks.cells.bends.max(axis=2)
    roughness = marks.errors.max(axis=2)
    hidden = marks.cells.hidden.max(axis=2)
    return np.nan_to_num(np.hstack([-medians, medians, ends[..., 0], ends[..., 1], bends, roughness, hidden]))
