"""A trial: the filter pass over some steps on a kept lattice, and how many of those steps the lattice served.

A kept lattice is laid out before its densities are known, so each step is checked afterwards. That takes the place of
the search that a step on a lattice of its own makes. Whether the steps meet the tolerance is for the judge to say.
"""

import math
from functools import partial, reduce
from typing import NamedTuple

import numpy as np

from pointmass._engine.attempt import Shortfall
from pointmass._engine.beliefs import State
from pointmass._engine.errors.concavity import is_concave
from pointmass._engine.errors.screening import surely_suited
from pointmass._engine.errors.tails import usual_drop
from pointmass._engine.goal import NEEDED_DEPTH, SPARE_REACH
from pointmass._engine.kept import Kept, carried
from pointmass._engine.kept_stretch import KeptStretch, Passed
from pointmass._engine.lattices.marks import ABOVE_BEST, Marks, mark, screening_limits
from pointmass._engine.lattices.needs import Needs, needs_of
from pointmass._engine.model import Model
from pointmass._engine.pass_inputs import PassInputs, pass_inputs
from pointmass._engine.passes import Filtered, levels_of
from pointmass._engine.record import Readings, Record
from pointmass._engine.stretch import Offer, Recipe
from pointmass._engine.switching.weights import discounts
from pointmass._inputs.steps import BEGINS, Steps
from pointmass._numerics.densities import Densities
from pointmass._numerics.lattice import Lattice
from pointmass._runtime.compute import Array
from pointmass.errors import InputError

# Where predictions must be held, a lattice may lose this share of the accuracy of each.
LOST_PREDICTION = 0.3
# A cell is graded if it is this many times as wide as the widest of the core.
GRADED_WIDTH = 3.0
# Graded cells may hold this share of the accuracy, since the spread that they lose adds up over the steps. Measured on
# Student-t walks under censoring.
GRADED_MASS = 0.5


class Checked(NamedTuple):
    """One regime's rows of a trial."""

    tables: list[Densities]
    """Its fine and its coarse posteriors."""
    readings: Readings
    headroom: Array
    """(T,): what a node's predicted level would gain if the likelihood had its best value there."""
    served: Array
    """(T,): whether the lattice served each step."""
    mendable: Array
    """(T,): whether a step that it did not serve shows what a better lattice would need."""


class Trial:
    """It does all of its work when it is made, and never changes afterwards.

    Parameters
    ----------
    model : Model
    before : State
        The state before the first step. `inputs.start` is its belief, carried onto the lattice.
    inputs : PassInputs

    Attributes
    ----------
    tried : int
        The number T of steps in the pass.
    serves : ndarray (T,) of bool
        Whether the lattice served each step. After one that it did not, the later ones of that series are of no use.
    served : int
        How many steps, from the first on, it served.
    """

    def __init__(self, model: Model, before: State, inputs: PassInputs) -> None:
        self.model = model
        self.before = before
        self.inputs = inputs
        self.kept = inputs.start.kept
        self.lattice = self.kept.lattices[0]
        self.goal = self.kept.goal
        self.tried = len(inputs.z)
        self._begins = inputs.routes[0].numbers[0] == BEGINS
        with np.errstate(all="ignore"):
            self._passes = [inputs.run(member) for member in self.goal.members]
            self._discounts = self._find_discounts()
            self._regimes = [self._check(regime) for regime in range(len(model.regimes))]
            self.serves = self._find_served()
            self.served = self.tried if self.serves.all() else int(self.serves.argmin())

    def offer(self, count: int, steps: Steps, on_new_nodes: bool = True) -> Offer:
        """The first `count` steps. Only those that the lattice served may be accepted."""
        inputs = self.inputs
        tables = [regime.tables for regime in self._regimes]
        again = partial(_recipe, self.model, self.kept, inputs.start.origin, inputs.first, self.evidence)
        passed = Passed(
            inputs.first, inputs.start, inputs.moves, inputs.routes, self._passes, tables, self._discounts, again
        )
        stretch = KeptStretch(self.model, self.before, steps, passed, count)
        measured = inputs.measured[:count]
        evidence = np.array([np.where(measured, filtered.evidence[:count], 0.0) for filtered in self._passes])
        readings = [regime.readings.first(count) if measured.any() else None for regime in self._regimes]
        record = Record(stretch.posteriors, evidence, readings, self._discounts[:count], Shortfall(), on_new_nodes)
        return Offer(stretch, record)

    @property
    def evidence(self) -> Array:
        """(T,): the fine density's log-likelihood of each measurement."""
        return self._passes[0].evidence

    def origin(self, row: int) -> Array:
        """(d,): the lattice's origin at one step."""
        return self._regimes[0].readings.origin(row)

    def marks(self, rows: Array) -> list[Marks]:
        """For each regime, which cells were too wide for the posteriors of some `rows`, and which ends too near."""
        return [self._marks(regime.tables[0], regime.readings, regime.headroom, rows) for regime in self._regimes]

    def _marks(self, posteriors: Densities, readings: Readings, headroom: Array, rows: Array) -> Marks:
        ceilings = readings.predicted[rows] + self.lattice.log_weights + headroom[rows, None]
        return mark(posteriors[rows], ceilings, self.goal, final=not self.goal.likelihood_only, kept=True)

    @property
    def mendable(self) -> Array:
        """(T,): whether a step that was not served shows what a better lattice would need."""
        return (np.column_stack([regime.mendable for regime in self._regimes]) & (self._discounts == 0)).any(axis=1)

    def needs(self, rows: list[int], *, to_mend: bool = False, levers: bool = False) -> Needs | None:
        """What some steps need for the regimes that count; `to_mend` them, only for those that show what they lack.

        With `levers`, the core must take in all that weighs in the variance.
        """
        needs = [
            needs_of(self.lattice, marks, place, self.goal, with_levers=levers)
            for regime, marks in enumerate(self.marks(np.array(rows)))
            for place, row in enumerate(rows)
            if (self._regimes[regime].mendable[row] or not to_mend) and not self._discounts[row, regime]
        ]
        return reduce(Needs.merged, needs) if needs else None

    def _find_discounts(self) -> Array:
        """(T, r): as in `Record`. A regime that does not count at a step need not be served there."""
        switching = self._passes[0].switching
        if switching is None:
            return np.zeros((self.tried, 1))
        return discounts(switching.shares[1:], switching.log_switches, self.goal)

    def _check(self, regime: int) -> Checked:
        """Marks one regime's posteriors, and applies every test that a step must pass."""
        origins = self.inputs.origins
        likelihood = self.inputs.likelihoods[0][regime]
        fine = levels_of(self._passes[0], regime, likelihood, self.lattice.log_weights, slice(None))
        tables = [Densities(self.lattice, fine.posterior, self._passes[0].masses[regime, 1:], origins)]
        for member in self.goal.members[1:]:
            filtered = self._passes[member]
            lattice = self.kept.lattices[member]
            levels = partial(_levels, filtered, regime, self.inputs.likelihoods[member][regime], lattice.log_weights)
            tables.append(Densities(lattice, levels, filtered.masses[regime, 1:], origins))
        readings = Readings(
            lattice=self.lattice,
            origins=origins,
            probes=self.lattice.columns,
            predicted=fine.predicted,
            likelihood=likelihood,
            evidence=self._passes[0].evidence_by_regime[regime],
            fit=fine.fit,
            drop=fine.drop,
            best=fine.best,
            concave=self._concave(regime),
            predicted_sds=partial(_sds, self.lattice, self._passes[0].predicted[regime]),
        )
        headroom = self._headroom(regime, readings)
        suited = surely_suited(tables[0], fine.predicted, headroom, screening_limits(self.lattice, self.goal))
        doubtful = np.flatnonzero(~suited)
        if doubtful.size:
            suited[doubtful] = self._marks(tables[0], readings, headroom, doubtful).passed
        suited &= self._is_sound(regime, readings) & self._holds_predictions(regime)
        suited &= self._stays_in_core(regime, tables[0])
        # A posterior in the tails that were cut off shows only where they were cut, not what it needs.
        within_reach = fine.drop - usual_drop(self.lattice.ndim) <= self.goal.reach + SPARE_REACH
        # A spike in the graded tails is rare, so such a step gets a lattice of its own and not a finer layout.
        served = suited & ~self._misses_spike(regime, readings)
        mendable = ~suited & within_reach & (readings.evidence > -np.inf)
        return Checked(tables, readings, headroom, served, mendable)

    def _concave(self, regime: int) -> Array:
        """(T,): whether each step's log-likelihood is concave on the lattice."""
        likelihood = self.model.regimes[regime].likelihood
        if likelihood is not None and likelihood.is_concave and not self.lattice.space.has_periods:
            return np.ones(self.tried, bool)
        return is_concave(self.lattice, self.inputs.likelihoods[0][regime])

    def _headroom(self, regime: int, readings: Readings) -> Array:
        """(T,): as in `Checked`."""
        bests = np.where(self.inputs.measured, readings.best, -np.inf)
        best_so_far = np.maximum.accumulate(np.maximum(bests, self.before.tails[regime].best))
        # No peak can hide between the nodes of a concave log-likelihood.
        return np.where(readings.concave, -np.inf, best_so_far + ABOVE_BEST - readings.evidence)

    def _is_sound(self, regime: int, readings: Readings) -> Array:
        """(T,): whether a step has mass, and next to none where the model is not defined or not resolved."""
        sound = np.isfinite(readings.evidence + self._passes[-1].evidence_by_regime[regime])
        if not readings.likelihood.max() < math.inf:
            undefined = np.where(readings.likelihood < math.inf, -np.inf, readings.predicted)
            sound &= undefined.max(axis=1) < readings.predicted.max(axis=1) - NEEDED_DEPTH
        distinct = {id(move.unsound): move.unsound for move in set(self.inputs.moves[regime]) if move.unsound.size}
        if distinct:
            nodes = np.unique(np.concatenate(list(distinct.values())))
            at_unsound = self._passes[0].sources[regime][:-1, nodes].sum(axis=1)
            sound &= (at_unsound < math.exp(self.goal.floor)) | self._begins
        return sound

    def _holds_predictions(self, regime: int) -> Array | bool:
        """Whether the whole prediction lies on the lattice, which only matters if the user asked to see it."""
        if not self.goal.holds_predictions:
            return True
        return self._passes[0].predicted[regime].sum(axis=1) > 1 - LOST_PREDICTION * self.goal.first_accuracy

    def _stays_in_core(self, regime: int, posteriors: Densities) -> Array | bool:
        """Whether the graded cells are nearly empty. They do not resolve the kernel, so mass in them does not spread,
        and both densities would share that error. A Gaussian kernel is resolved everywhere."""
        kernel = self.inputs.moves[regime][0].kernel
        if kernel is None or kernel.gaussian or self.goal.likelihood_only:
            return True
        graded = np.zeros(self.tried)
        for axis, marginals, core in zip(self.lattice.axes, posteriors.marginals, self.kept.needs.core, strict=True):
            core_widths = axis.weights[(axis.nodes >= core[0]) & (axis.nodes <= core[1])]
            graded += marginals @ (axis.weights > GRADED_WIDTH * core_widths.max(initial=axis.weights.min()))
        return graded < GRADED_MASS * self.goal.accuracy

    def _misses_spike(self, regime: int, readings: Readings) -> Array:
        """(T,): whether a spike that is known in advance may lie between nodes that are too far apart to show it."""
        likelihood = self.model.regimes[regime].likelihood
        if likelihood is None:
            return np.zeros(self.tried, bool)

        def held() -> Array:
            return readings.predicted + self.lattice.log_weights > -self.goal.depth

        steps = self.inputs.first + np.arange(self.tried)
        return likelihood.misses_spike(self.lattice, self.inputs.origins, steps, self.inputs.z, held)

    def _find_served(self) -> Array:
        served = np.isfinite(self._passes[0].evidence + self._passes[-1].evidence)
        for regime, checked in enumerate(self._regimes):
            served &= checked.served | (self._discounts[:, regime] < 0)
        switches = self.inputs.switches
        if switches is not None and switches.invalid.any():
            at_invalid = (self._passes[0].masses[:, :-1] * switches.invalid).sum(axis=2)
            served &= (at_invalid.max(axis=0) < math.exp(self.goal.floor)) | self._begins
        return served


def _recipe(model: Model, kept: Kept, origin: Array, first: int, evidence: Array, count: int) -> Recipe:
    """What takes `count` steps from `first` on once more, on the lattice `kept` from `origin`.

    They have been accepted, so they need only give their old `evidence` (T,) again.
    """

    def again(before: State | None, steps: Steps) -> Offer:
        assert before is not None
        start = carried(before.belief, kept, origin)
        if start is not None:
            with np.errstate(all="ignore"):
                trial = Trial(model, before, pass_inputs(model, start, steps, first, count))
            if trial.tried == count and np.allclose(trial.evidence, evidence[:count], 0.0, kept.goal.first_accuracy):
                return trial.offer(count, steps)
        raise InputError(f"the model gave other values when step {first} was computed again; it must not be random")

    return again


def _levels(filtered: Filtered, regime: int, likelihood: Array, log_weights: Array, rows: slice | Array) -> Array:
    return levels_of(filtered, regime, likelihood, log_weights, rows).posterior


def _sds(lattice: Lattice, masses: Array, row: int) -> Array:
    """(d,): of one row of `masses` (T, n), which need not add up to 1."""
    shares = masses[row] / masses[row].sum()
    offsets = lattice.points - shares @ lattice.points
    return np.sqrt(shares @ np.square(offsets))
