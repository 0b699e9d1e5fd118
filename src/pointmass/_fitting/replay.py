"""One series' log-likelihood: by a controlled run, or on the lattices that such a run chose for a nearby system.

A replay judges no cells, so it is several times quicker, and smooth in the parameters. It gives up if a density has
moved or changed its width by more than the lattices have to spare.
"""

import math
from dataclasses import replace
from enum import Enum
from typing import NamedTuple

import numpy as np

from pointmass._engine.controller import LOOKBACK, Controller
from pointmass._engine.errors.tails import TailSums
from pointmass._engine.goal import LOOSEST, Attempt, Goal
from pointmass._engine.kept_stretch import KeptStretch
from pointmass._engine.moves import Motion, Move, Moves
from pointmass._engine.operators.base import plain
from pointmass._engine.predictions.choice import predict_discrete
from pointmass._engine.single import Single
from pointmass._engine.stretch import Cause, Held, Model, State, Stretch
from pointmass._fitting.evidence import evidence_pass
from pointmass._fitting.following import followed, is_far_off
from pointmass._fitting.kinds import is_known_stretch
from pointmass._fitting.outlines import Outline, still_resolved
from pointmass._inputs.by_step import for_series
from pointmass._inputs.series import Series
from pointmass._inputs.steps import Recorded, Step
from pointmass._inputs.timeline import Timeline
from pointmass._numerics.lattice import Lattice
from pointmass._numerics.log_density import LogDensity
from pointmass._numerics.noise import GaussianNoise
from pointmass._results.runs import controller_for, require_likelihood
from pointmass._runtime.compute import Array
from pointmass.density import GaussianFormula
from pointmass.filtering import System

# The most numbers in the table of a leg that is joined from several, so that it stays in the processor's cache.
LARGEST_TABLE = 100_000
# A followed step takes about as long as this share of a single one, or as this many nodes of a kept one.
SINGLES_A_STEP, NODES_A_STEP = 0.1, 8000
# Following takes over from a run that is dearer, if it gives that run's log-likelihood to this many tolerances.
AGREEMENT = 3.0


class KeptLeg(NamedTuple):
    """Steps on a kept lattice."""

    first: int
    goal: Goal
    lattice: Lattice
    outline: Outline
    origin: Array
    motion: Motion
    light: bool
    density: LogDensity
    kernel_widths: Array | None


class SingleLeg(NamedTuple):
    """A step on a lattice of its own."""

    first: int
    goal: Goal
    lattice: Lattice
    outline: Outline
    tails: TailSums | None
    substep: float


class Way(Enum):
    """To evaluate nearby systems without any legs."""

    FOLLOWED = "on a few nodes that follow each posterior"
    CONTROLLED = "by the controller, since the run was of a kind that is not known here"


Legs = list[KeptLeg | SingleLeg]
# It holds nothing of the system, so it can travel between processes.
Layout = Legs | Way


class TooFarError(Exception):
    """The lattices do not serve this system."""


class Run:
    """One system and one series."""

    def __init__(self, system: System, series: Series, tolerance: float, max_nodes: int | None) -> None:
        require_likelihood(system.log_likelihood, timeline := Timeline(system.dynamics))
        sensor = for_series(system.log_likelihood, series)
        self.controller: Controller = controller_for(
            system.prior, timeline, sensor, "auto", None, tolerance, max_nodes, LOOKBACK, first_input=series.first_input
        )
        self.model: Model = self.controller.model
        self.steps = Recorded(series, timeline, self.model.space)

    def controlled(self, remember: bool = True) -> tuple[float, Layout | None]:
        """The log-likelihood, without an estimate of its error, and the layout unless a step was given up."""
        controller, legs, sound = self.controller, Legs(), dict[int, bool]()
        known = remember

        def record(stretch: Stretch) -> None:
            nonlocal known
            if not (known := known and is_known_stretch(stretch)):
                return
            while legs and legs[-1].first >= stretch.first:  # the controller went back
                del sound[legs.pop().first]
            legs.append(_leg(stretch))
            sound[stretch.first] = not (stretch.causes == Cause.OUTLIER).any()

        controller.first_goal = controller.goal = replace(controller.goal, paired=False)
        controller.run(self.steps, self.steps.end, record)
        assert controller.state is not None
        value = controller.state.evidence.total
        return value, self._layout(legs, value, all(sound.values())) if known else Way.CONTROLLED

    def from_scratch(self) -> tuple[float, Layout | None]:
        """As `controlled`. While the tolerance is loose, a system that is far off is followed instead."""
        loose = self.controller.tolerance >= LOOSEST and not self.model.regimes
        value = self.replayed(Way.FOLLOWED) if loose and is_far_off(self.model, self.steps) else None
        return self.controlled() if value is None else (value, Way.FOLLOWED)

    def _layout(self, legs: Legs, value: float, sound: bool) -> Layout | None:
        kept_nodes = sum(leg.lattice.size * len(leg.outline.peaks) for leg in legs if isinstance(leg, KeptLeg))
        singles = sum(isinstance(leg, SingleLeg) for leg in legs[1:])
        if singles / SINGLES_A_STEP + kept_nodes / NODES_A_STEP > self.steps.end:
            other = self.replayed(Way.FOLLOWED)
            if other is not None and (not sound or abs(other - value) < AGREEMENT * self.controller.tolerance):
                return Way.FOLLOWED
        return _joined(legs) if sound else None

    def replayed(self, layout: Layout) -> float | None:
        """None if the layout does not serve."""
        if isinstance(layout, Way):
            return followed(self.model, self.steps, self.controller.tolerance) if layout is Way.FOLLOWED else None
        own, then = self.model.space, layout[-1].lattice.space
        if not all(np.array_equal(getattr(own, name), getattr(then, name)) for name in ("bounds", "periods", "starts")):
            return None
        total, self.moves = 0.0, dict[Lattice, Moves]()
        self.density: LogDensity | None = None
        self.origin = np.zeros(own.ndim)
        try:
            with np.errstate(all="ignore"):
                for leg in layout:
                    total += self._kept(leg) if isinstance(leg, KeptLeg) else self._single(leg)
        except Exception:  # a controlled run knows where a function need not be defined, and says what is wrong
            return None
        return total if math.isfinite(total) else None

    def _before(self, origin: Array) -> LogDensity:
        """The latest density, counted from `origin`."""
        assert self.density is not None
        shift = self.origin - origin
        return LogDensity(self.density.lattice.shifted(shift), self.density.logs) if shift.any() else self.density

    def _kept(self, leg: KeptLeg) -> float:
        lattice, count, likelihood = leg.lattice, len(leg.outline.peaks), self.model.likelihood
        assert likelihood is not None and self.density is not None
        if lattice not in self.moves:
            self.moves[lattice] = Moves([lattice], leg.motion, leg.light, leg.density, Attempt(leg.goal))
        moves, cut = self.moves[lattice].of(self.steps, leg.first, count), self.moves[lattice].cuts[0]
        if len(moves) < count or not still_resolved(leg.kernel_widths, _kernel_widths(moves[0])):
            raise TooFarError
        start = self._before(leg.origin)
        levels = (start if start.lattice is lattice else start.resampled(lattice)).levels
        origins = (
            self.steps.origins(leg.first, count, leg.origin) if leg.motion.travels else np.zeros((1, lattice.ndim))
        )
        z, seen = self.steps.measurements(leg.first, count)
        table = np.zeros((count, lattice.size))
        if seen.any():
            table = likelihood.tables([lattice], origins if origins.any() else None, leg.first, z, seen)[0]
            lattice.remembered.pop(likelihood, None)  # the lattice outlives this system
        masses, evidence = evidence_pass([move.operators[0] for move in moves], plain(levels, cut), table, cut)
        if not leg.outline.allows(Outline.of(lattice, masses)):
            raise TooFarError
        self.density, self.origin = LogDensity(lattice, np.log(masses[-1]) - lattice.log_weights), origins[-1]
        return float(evidence[seen].sum())

    def _single(self, leg: SingleLeg) -> float:
        step, lattice, still = self.steps[leg.first], leg.lattice, np.zeros(leg.lattice.ndim)
        before = None if self.density is None else self._before(still)
        if (logs := self._predicted(leg, step, before)) is None:
            state = State(Held.of((before,)), leg.tails, leg.substep) if before and leg.tails else None
            single = Single(self.model, state, step, leg.goal)
            density, evidence = single.state.held.pair[0], float(single.evidence[0])
            judged = LogDensity(lattice, density.on(lattice))
        else:
            assert self.model.likelihood is not None
            fits = self.model.likelihood.where_defined(lattice.space.principal(lattice.points), step.z, step.k)
            judged = LogDensity(lattice, logs + np.where(fits < math.inf, fits, -np.inf))
            density, evidence = judged.normalised(), judged.log_total
        if not leg.outline.allows(Outline.of(lattice, judged.masses[None])):
            raise TooFarError
        self.density, self.origin = density, still
        return evidence

    def _predicted(self, leg: SingleLeg, step: Step, before: LogDensity | None) -> Array | None:
        """The logs on the leg's lattice. None if the step has to seek its own, as where a prior's edges may move."""
        space, formula = self.model.space, self.model.prior._formula
        if step.z is None or step.span is not None:
            return None
        if before is None:
            whole = isinstance(formula, GaussianFormula) and not (space.has_bounds or space.has_periods)
            return GaussianNoise(*formula).logpdf(leg.lattice.points) if whole else None
        transition = step.transition(space)
        return predict_discrete((before,), transition, Attempt(leg.goal)).logs(0, leg.lattice)  # type: ignore[arg-type]


def _leg(stretch: Stretch) -> KeptLeg | SingleLeg:
    lattice, before = stretch.densities.lattice, stretch.before
    outline = Outline.of(lattice, stretch.densities.masses)
    if not isinstance(stretch, KeptStretch):
        tails, substep = (before.tails, before.substep) if before else (None, math.inf)
        return SingleLeg(stretch.first, stretch.goal, lattice, outline, tails, substep)
    moves, widths = stretch.kept.moves, _kernel_widths(stretch.moves[0])
    light, origin = moves.light, stretch.start.origin
    return KeptLeg(stretch.first, stretch.goal, lattice, outline, origin, moves.motion, light, moves.density, widths)


def _joined(legs: Legs) -> Legs:
    """Stretches on a lattice that stands still are replayed as one, since each has a fixed cost."""
    found = legs[:1]
    for leg in legs[1:]:
        last = found[-1]
        still = isinstance(last, KeptLeg) and isinstance(leg, KeptLeg) and not (last.origin.any() or leg.origin.any())
        steps = len(last.outline.peaks) + len(leg.outline.peaks)
        if still and leg.lattice is last.lattice and steps * leg.lattice.size <= LARGEST_TABLE:
            found[-1] = last._replace(
                outline=Outline(*map(np.concatenate, zip(last.outline, leg.outline, strict=True)))
            )
        else:
            found.append(leg)
    return found


def _kernel_widths(move: Move) -> Array | None:
    return None if move.sources is None else np.sqrt(move.sources.covs.diagonal(0, 1, 2))
