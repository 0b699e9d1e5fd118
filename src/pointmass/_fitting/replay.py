"""One series' log-likelihood: by a controlled run, or on the lattices that such a run chose for a nearby system.

A replay holds those lattices still and takes the engine's own steps on them. It chooses no nodes and estimates no
error, so it is several times quicker, and smooth in the parameters. It gives up if a density has moved or changed its
width by more than the lattices have to spare. The whole filter checks a fit at its end.
"""

import math
from dataclasses import replace
from enum import Enum
from typing import NamedTuple

import numpy as np

from pointmass._engine.attempt import Attempt, Cause
from pointmass._engine.beliefs import OneRegime, State
from pointmass._engine.controller import LOOKBACK, Accepted, Controller
from pointmass._engine.errors.tails import TailSums
from pointmass._engine.goal import LOOSEST, Goal, UnsuitedError
from pointmass._engine.kept import Kept, KeptBelief
from pointmass._engine.kept_stretch import KeptStretch
from pointmass._engine.lattices.needs import Needs
from pointmass._engine.method import Declined, Request, declining
from pointmass._engine.model import Model
from pointmass._engine.motions import Motion
from pointmass._engine.moves import Moves
from pointmass._engine.pass_inputs import pass_inputs
from pointmass._engine.sought import SoughtStep
from pointmass._engine.stretch import Stretch
from pointmass._fitting.following import followed, is_far_off
from pointmass._fitting.kinds import is_known_stretch
from pointmass._fitting.outlines import Outline, kernel_widths, still_resolved
from pointmass._inputs.given import Given
from pointmass._inputs.steps import Recorded
from pointmass._numerics.lattice import Lattice
from pointmass._numerics.log_density import LogDensity
from pointmass._results.runs import controller_for, require_likelihood
from pointmass._results.shortfalls import Miss, miss_of
from pointmass._runtime.compute import Array
from pointmass.density import GaussianFormula

# The most numbers in the table of a leg that is joined from several, so that it stays in the processor's cache.
LARGEST_TABLE = 100_000
# A followed step takes about as long as this share of a sought one, or as this many nodes of a kept one.
SOUGHT_A_STEP = 0.2
NODES_A_STEP = 16_000
# Following takes over from a run that is slower, if it gives that run's log-likelihood to this many tolerances.
AGREEMENT = 3.0


class KeptLeg(NamedTuple):
    """Steps on a kept lattice. The fields from `needs` to `density` are what its `Kept` and its `Moves` are made of."""

    first: int
    goal: Goal
    lattice: Lattice
    outline: Outline
    origin: Array
    needs: Needs
    motion: Motion
    light: bool
    density: LogDensity
    kernel_widths: Array | None


class SoughtLeg(NamedTuple):
    """A step on a lattice of its own. `tails` and `substeps` are those of the state before it."""

    first: int
    goal: Goal
    lattice: Lattice
    outline: Outline
    tails: tuple[TailSums, ...]
    substeps: tuple[float, ...]


class Way(Enum):
    """How to evaluate nearby systems if there are no legs to replay."""

    FOLLOWED = "on a few nodes that follow each posterior"
    CONTROLLED = "by the controller, since the run was of a kind that is not known here"


Legs = list[KeptLeg | SoughtLeg]
# It holds nothing of the system, so it can travel between processes.
Layout = Legs | Way


class SeriesRun:
    """The log-likelihood of one series under one system, in several ways.

    The last three arguments are those of `run_filter`.
    """

    def __init__(self, given: Given, tolerance: float, max_nodes: int | None, max_work: float | None = None) -> None:
        prior, timeline, sensor, series = given
        require_likelihood(sensor, timeline)
        self.controller: Controller = controller_for(
            prior,
            timeline,
            sensor,
            "auto",
            None,
            tolerance,
            max_nodes,
            LOOKBACK,
            first_input=series.first_input,
            max_work=max_work,
        )
        self.model: Model = self.controller.model
        self.steps = Recorded(series, timeline, self.model.space)

    def to_tolerance(self) -> tuple[float, Miss | None]:
        """The log-likelihood as `run_filter` finds it, and its miss where that bears on the log-likelihood."""
        errors = np.zeros(self.steps.end)
        causes = np.zeros(self.steps.end, np.int8)

        def on_accepted(accepted: Accepted) -> None:
            rows = slice(accepted.stretch.first, accepted.stretch.first + len(accepted.stretch))
            errors[rows] = np.where(accepted.causes == Cause.NO_VARIANCE, 0.0, accepted.errors)
            causes[rows] = accepted.causes

        self.controller.run(self.steps, self.steps.end, on_accepted)
        assert self.controller.state is not None
        evidence = self.controller.state.evidence
        missed = evidence.error > self.controller.tolerance
        return evidence.total, miss_of(errors, causes, self.controller, 0) if missed else None

    def controlled(self) -> tuple[float, Layout | None]:
        """The log-likelihood by the fine density alone, and the run's layout unless a step was given up."""
        controller = self.controller
        legs = Legs()
        outliers: list[int] = []
        known = True

        def on_accepted(accepted: Accepted) -> None:
            nonlocal known
            stretch = accepted.stretch
            known = known and not self.model.by_regime and is_known_stretch(stretch)
            if not known:
                return
            while legs and legs[-1].first >= stretch.first:  # the controller went back
                legs.pop()
            outliers[:] = [k for k in outliers if k < stretch.first]
            legs.append(_leg(stretch))
            if (accepted.causes == Cause.OUTLIER).any():
                outliers.append(stretch.first)

        controller.goal = replace(controller.goal, paired=False)
        controller.first_goal = controller.goal
        controller.run(self.steps, self.steps.end, on_accepted)
        assert controller.state is not None
        value = controller.state.evidence.total
        return value, self._layout(legs, value, sound=not outliers) if known else Way.CONTROLLED

    def from_scratch(self) -> tuple[float, Layout | None]:
        """As `controlled`. While the tolerance is loose, a system that is far off is followed instead."""
        tolerance = self.controller.tolerance
        if tolerance >= LOOSEST and is_far_off(self.model, self.steps, tolerance):
            value = self.replayed(Way.FOLLOWED)
            if value is not None:
                return value, Way.FOLLOWED
        return self.controlled()

    def _layout(self, legs: Legs, value: float, sound: bool) -> Layout | None:
        """The quicker of the `legs` and following, if that gives the same `value` or the run was not `sound`."""
        kept_nodes = sum(leg.lattice.size * len(leg.outline.peaks) for leg in legs if isinstance(leg, KeptLeg))
        sought = sum(isinstance(leg, SoughtLeg) for leg in legs[1:])
        if sought / SOUGHT_A_STEP + kept_nodes / NODES_A_STEP > self.steps.end or not sound:
            other = self.replayed(Way.FOLLOWED)
            if other is not None and (not sound or abs(other - value) < AGREEMENT * self.controller.tolerance):
                return Way.FOLLOWED
        return _joined(legs) if sound else None

    def replayed(self, layout: Layout) -> float | None:
        """The log-likelihood on the nodes of `layout`, or None if they do not serve this system."""
        if isinstance(layout, Way):
            return followed(self.model, self.steps, self.controller.tolerance) if layout is Way.FOLLOWED else None
        if not self.model.space.is_like(layout[-1].lattice.space):
            return None
        with np.errstate(all="ignore"):
            total = declining(lambda: _Replay(self.model, self.steps).through(layout))
        return None if isinstance(total, Declined) or not math.isfinite(total) else total


class _Replay:
    """Takes the steps of `model` on the lattices of earlier legs.

    It raises `UnsuitedError` as soon as one does not serve.
    """

    def __init__(self, model: Model, steps: Recorded) -> None:
        self.model = model
        self.steps = steps
        self.kept: dict[Lattice, Kept] = {}
        self.density: LogDensity | None = None
        """The latest posterior, counted from `origin`."""
        self.origin = np.zeros(model.space.ndim)

    def through(self, legs: Legs) -> float:
        """The log-likelihood of all steps of `legs`."""
        return sum(self._kept_leg(leg) if isinstance(leg, KeptLeg) else self._sought_leg(leg) for leg in legs)

    def _latest(self, origin: Array) -> LogDensity:
        """The latest posterior, counted from another origin."""
        assert self.density is not None
        shift = self.origin - origin
        return LogDensity(self.density.lattice.shifted(shift), self.density.logs) if shift.any() else self.density

    def _kept_leg(self, leg: KeptLeg) -> float:
        """Takes the steps of `leg` in one pass, and returns their log-likelihood."""
        lattice = leg.lattice
        count = len(leg.outline.peaks)
        if lattice not in self.kept:
            moves = Moves([lattice], leg.motion, leg.light, leg.density, Attempt(leg.goal))
            self.kept[lattice] = Kept([lattice], [moves], leg.goal, leg.needs)
        latest = self._latest(leg.origin)
        levels = (latest if latest.lattice is lattice else latest.resampled(lattice)).levels
        start = KeptBelief(self.kept[lattice], leg.origin, [levels[None]])
        inputs = pass_inputs(self.model, start, self.steps, leg.first, count)
        lattice.remembered.pop(self.model.likelihood, None)  # the lattice outlives this system
        if len(inputs.z) < count or not still_resolved(leg.kernel_widths, kernel_widths(inputs.moves[0][0])):
            raise UnsuitedError("the kernel has changed too much")
        filtered = inputs.run(0)
        masses = filtered.masses[0, 1:]
        _require_near(leg.outline, Outline.of(lattice, masses))
        self.density = LogDensity(lattice, np.log(masses[-1]) - lattice.log_weights)
        self.origin = np.zeros(lattice.ndim) if inputs.origins is None else inputs.origins[-1]
        return float(filtered.evidence[inputs.measured].sum())

    def _sought_leg(self, leg: SoughtLeg) -> float:
        """Takes the step of `leg`, on its old lattice if that can be held still, and returns its log-likelihood."""
        no_origin = np.zeros(leg.lattice.ndim)
        before = None if self.density is None else State(OneRegime((self._latest(no_origin),)), leg.tails, leg.substeps)
        request = Request(before, self.steps, leg.first, 1, leg.goal, math.inf)
        if self._can_hold_still(request):
            posterior = SoughtStep(self.model, request).posterior_on(leg.lattice)
            self.density = posterior.normalised()
            evidence = posterior.log_total
        else:
            stretch, record = SoughtStep.take(self.model, request)
            self.density = stretch.belief.pair[0]
            evidence = float(record.evidence[0, 0])
            posterior = LogDensity(leg.lattice, self.density.on(leg.lattice))
        _require_near(leg.outline, Outline.of(leg.lattice, posterior.masses[None]))
        self.origin = no_origin
        return evidence

    def _can_hold_still(self, request: Request) -> bool:
        """Whether a step can use an earlier system's lattice. A prior with edges cannot, since they may have moved."""
        step = request.step
        if step.z is None or step.span is not None:
            return False
        space = self.model.space
        return request.before is not None or (isinstance(self.model.prior._formula, GaussianFormula) and space.plain)


def _require_near(then: Outline, now: Outline) -> None:
    if not then.allows(now):
        raise UnsuitedError("a density has moved or changed its width too much")


def _leg(stretch: Stretch) -> KeptLeg | SoughtLeg:
    """What it takes to replay `stretch`."""
    lattice = stretch.densities.lattice
    outline = Outline.of(lattice, stretch.densities.masses)
    before = stretch.before
    if not isinstance(stretch, KeptStretch):
        if before:
            tails = before.tails
            substeps = before.substeps
        else:
            tails = ()
            substeps = ()
        return SoughtLeg(stretch.first, stretch.goal, lattice, outline, tails, substeps)
    moves = stretch.kept.moves[0]
    return KeptLeg(
        first=stretch.first,
        goal=stretch.goal,
        lattice=lattice,
        outline=outline,
        origin=stretch.passed.start.origin,
        needs=stretch.kept.needs,
        motion=moves.motion,
        light=moves.light,
        density=moves.density,
        kernel_widths=kernel_widths(stretch.passed.moves[0][0]),
    )


def _joined(legs: Legs) -> Legs:
    """The `legs`, with neighbours on one lattice that stands still joined into one, since each leg has a fixed cost."""
    found = legs[:1]
    for leg in legs[1:]:
        last = found[-1]
        still = isinstance(last, KeptLeg) and isinstance(leg, KeptLeg) and not (last.origin.any() or leg.origin.any())
        steps = len(last.outline.peaks) + len(leg.outline.peaks)
        if still and leg.lattice is last.lattice and steps * leg.lattice.size <= LARGEST_TABLE:
            outline = Outline(*map(np.concatenate, zip(last.outline, leg.outline, strict=True)))
            found[-1] = last._replace(outline=outline)
        else:
            found.append(leg)
    return found
