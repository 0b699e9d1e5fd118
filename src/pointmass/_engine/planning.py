"""Laying out a kept lattice: somewhat wider and finer than the present density needs, and resolving the kernel."""

import math
from typing import NamedTuple

import numpy as np

from pointmass._engine.costs import Cost, Form, Shape, kept_cost, single_cost
from pointmass._engine.goal import Attempt, for_dimension
from pointmass._engine.kept import Kept
from pointmass._engine.lattices.demands import GROWTH, Demand, intervals_of, lay_axis, short_of
from pointmass._engine.lattices.frames import along_axes, frame
from pointmass._engine.lattices.marks import AIM, mark
from pointmass._engine.lattices.needs import CORE_LEVEL, Needs, hull, needs_of, turned
from pointmass._engine.moves import Motion, Moves
from pointmass._engine.operators.base import PLAIN_DEPTH
from pointmass._engine.operators.building import axis_lines, forgets
from pointmass._engine.operators.kernels import Kernel, Sources
from pointmass._engine.operators.matrices import MOST_BANDS
from pointmass._engine.operators.powers import MOST_SQUARED
from pointmass._engine.predictions.resolving import kernel_for, strides, widths_along
from pointmass._engine.stretch import Model
from pointmass._inputs.steps import Steps
from pointmass._numerics.axes import LEAST_NODES, OPEN, Axis
from pointmass._numerics.densities import Densities
from pointmass._numerics.diffusions import diffusion_at, rate_of_change
from pointmass._numerics.lattice import Lattice
from pointmass._numerics.log_density import LogDensity
from pointmass._numerics.transitions import LinearTransition
from pointmass._runtime.compute import TINY, Array
from pointmass.grid import lines

# The margin at each end, as a share of the core, in 1-D, 2-D and beyond. Measured on the cost benchmark: more costs
# every step, and less costs more layouts.
MARGINS = (0.5, 0.2, 0.1)
# The next posterior lies within this many widths of the kernel's centres, but for one time in 2,000.
PREDICTED_CORE = 3.5
# A new lattice leaves this share of the accuracy to each graded tail: well below what fails a trial.
GRADED_TAIL = 0.12
# A Gaussian prediction that has to be held whole reaches this many.
PREDICTED_SPAN = 6.0
# The kernel is sampled at up to this many nodes an axis, in 1-D, 2-D and beyond.
SAMPLED = (200, 40, 12)
# Where the density has no mass yet, the kernel may ask for cells at most this much narrower than where it has. A
# noise that vanishes somewhere would ask for no end of them.
NARROWER_AWAY = 0.5
# The state's own axes serve up to this skew, since they often make the operator and the likelihood far cheaper.
UPRIGHT_SKEW = 3.0
# A kept lattice ends this share of the accuracy from a limit, in spacings.
GAP_TO_LIMIT = 0.1
# Graded tails do not resolve the kernel, and err by a share of what they hold. Below this accuracy they grow slower.
GRADED_ACCURACY = 5e-4
# Nodes closer than this share of their size are too near to rounding to be kept.
LEAST_SPACING = 1e-11
# A sub-step is this many times the root of the accuracy, in units of the time in which the density changes. Measured
# on the processes with known transitions: the coarse density then errs by about a third of the accuracy.
SUBSTEP = 2.5
# Where a drift meets a wall, a mirrored sub-step errs as its length and not as its square. So below this accuracy, at
# which the two errors are alike, the length is in proportion to the accuracy.
MIRRORED_ACCURACY = 5e-4


class Plan(NamedTuple):
    lattice: Lattice
    needs: Needs
    cost: Cost


class Sampled(NamedTuple):
    """Where the kernel sends some points that are spread over the future lattice."""

    samples: Lattice
    sources: Sources


class UnplannableError(Exception):
    """No kept lattice can take this step."""


class Planner:
    """For the step `k` from `density`. An `earlier` lattice keeps its directions and its sub-step if they still
    serve. The planner of one regime takes its origin and its directions from a `leader`."""

    def __init__(
        self,
        model: Model,
        density: LogDensity,
        steps: Steps,
        k: int,
        attempt: Attempt,
        earlier: Kept | None,
        leader: "Planner | None" = None,
        *,
        may_travel: bool = True,
    ) -> None:
        self.model, self.steps, self.step, self.attempt, self.goal = model, steps, steps[k], attempt, attempt.goal
        self.space, self.mean = model.space, density.moments[0]
        self.motion, origin = self._motion(density, earlier, may_travel)
        self.origin: Array = leader.origin if leader else origin
        self.density = LogDensity(density.lattice.shifted(-self.origin), density.logs) if self.origin.any() else density
        if (transition := self.motion.transition(self.step, self.space)) is None:
            raise UnplannableError
        self.kernel, self.linear = (
            kernel_for(transition, self.density, attempt),
            isinstance(transition, LinearTransition),
        )
        self.frame: Lattice = (
            leader.frame if leader else Lattice(density.lattice.axes, self._basis(earlier), self.space)
        )
        self.continues = (
            earlier is not None
            and earlier.moves.motion == self.motion
            and np.array_equal(earlier.lattices[0].matrix, self.frame.matrix)
        )
        self.needs = self._needs()

    def _motion(self, density: LogDensity, earlier: Kept | None, may_travel: bool) -> tuple[Motion, Array]:
        step, space, still = self.step, self.space, np.zeros(self.space.ndim)
        assert step.dynamics is not None
        if step.span is not None and (step.dynamics._needs_substeps or not self.steps.few_intervals):
            if step.dynamics._reads[1]:  # each sub-step would need an operator of its own
                raise UnplannableError
            length, before = self._substep(density), earlier and earlier.moves.motion.substep
            return Motion(False, before if before and length / 4 < before < 2 * length else length), still
        transition = step.transition(space)
        if not (may_travel and isinstance(transition, LinearTransition)) or space.has_bounds:
            return Motion(False), still
        # A stable f without input keeps the state about zero, where the likelihood's table holds still.
        stable = not transition.offset.any() and np.abs(np.linalg.eigvals(transition.matrix)).max() < 1
        return Motion(True), still if stable or (space.periodic.all() and not transition.offset.any()) else self.mean

    def _substep(self, density: LogDensity) -> float:
        transition, bulk = self.step.diffusion(self.space), density.levels > density.levels.max() + CORE_LEVEL
        points, masses, variances = density.lattice.points[bulk], density.masses[bulk], density.moments[1].diagonal()
        with np.errstate(all="ignore"):
            spreading = masses @ diffusion_at(transition, points, transition.start).diagonal(0, 1, 2) / variances
            shifting = np.sqrt(masses @ np.square(transition.drift(points, transition.start)) / variances)
        stretching, accuracy = rate_of_change(transition, points, self.mean), self.goal.accuracy
        length = SUBSTEP * math.sqrt(accuracy) / (max(spreading.max(), shifting.max(), stretching) + TINY)
        if self.space.has_bounds:
            length *= math.sqrt(min(accuracy / MIRRORED_ACCURACY, 1.0))
        if not 0 < length < 1 / TINY / 2:
            raise UnplannableError
        return length

    def _basis(self, earlier: Kept | None) -> Array | None:
        if self.space.ndim == 1 or self.kernel.shared_cov is None or self.kernel.upright:
            return None
        cov, noise = self.density.moments[1], self.kernel.shared_cov
        for kept in (None, earlier.lattices[0].basis if earlier else None):
            if (basis := frame(cov, self.space, self.space.periodic, noise, kept, UPRIGHT_SKEW)) is None:
                break
        return basis

    def _needs(self) -> Needs:
        """Of the density, and of where the next one may lie."""
        density, goal, lattice = self.density, self.goal, self.density.lattice
        marks = mark(Densities.of(density), density.levels[None], goal, kept=True)
        needs = turned(needs_of(lattice, marks, 0, goal), density, self.frame, goal)
        bulk = density.levels > density.levels.max() + CORE_LEVEL + lattice.ndim
        sources = _located(self.kernel, lattice.points[bulk])
        if not sources.defined.all():
            raise UnplannableError
        centres = self.frame.coordinates(lattice.nearby(sources.centres))
        sds = np.sqrt(np.abs((self.frame.inverse @ sources.covs @ self.frame.inverse.T).diagonal(0, 1, 2)))

        def reach(below: float, above: float) -> Array:
            return np.column_stack([(centres - below * sds).min(axis=0), (centres + above * sds).max(axis=0)])

        core = hull(needs.core, reach(*(min(tail or math.inf, PREDICTED_CORE) for tail in self.kernel.tails)))
        if not self.kernel.gaussian:
            core = hull(core, self._all_but(GRADED_TAIL * goal.accuracy))
        span = needs.span + (core - needs.core) / 2
        # A heavy tail may carry the state to another mode of the likelihood, however far off that is.
        if goal.holds_predictions or not self.kernel.gaussian:
            span = hull(span, reach(*(tail or PREDICTED_SPAN for tail in self.kernel.tails)))
        spacing = needs.spacing
        if goal.narrowest is not None:
            spacing = np.minimum(spacing, along_axes(np.array(goal.narrowest), self.frame.matrix))
        return self.clipped(Needs(hull(span, core), core, spacing))

    def _all_but(self, share: float) -> Array:
        """(d, 2): the density's quantiles at this share from each end."""
        found = []
        for spots in self.frame.coordinates(self.density.lattice.points).T:
            order = np.argsort(spots)
            below = self.density.masses[order].cumsum()
            found.append(spots[order[np.searchsorted(below[:-1], [share, 1 - share])]])
        return np.array(found)

    def clipped(self, needs: Needs) -> Needs:
        """Within the bounds, and all the way round a ring."""
        span, core = (np.clip(part, self.space.bounds[:, :1], self.space.bounds[:, 1:]) for part in needs[:2])
        rings = self.space.periodic
        span[rings] = core[rings] = np.column_stack([self.space.starts, self.space.starts + self.space.periods])[rings]
        return Needs(span, core, needs.spacing)

    def with_margins(self, needs: Needs) -> Needs:
        return needs.widened(for_dimension(MARGINS, self.space.ndim) * np.diff(self.needs.core))

    def single_cost(self, nodes: int) -> float:
        """Of this step on a lattice of its own, if the last such lattice had `nodes`."""
        assert self.step.dynamics is not None
        nodes = min(nodes, int(np.prod(np.minimum(np.diff(self.needs.span)[:, 0] / self.needs.spacing, nodes))))
        nonlinear = bool(self.step.dynamics._functions) or self.step.dynamics._needs_substeps
        return single_cost(
            nodes,
            self.space.ndim,
            simple=not nonlinear and self.kernel.gaussian,
            substepped=nonlinear and self.step.span is not None,
            all_pairs=not (self.kernel.gaussian or self.kernel.shared_cov is not None),
        )

    def plan(self, needs: Needs) -> Plan | None:
        """None if it takes more nodes than the budget has."""
        needs, budget = self.clipped(needs), self.goal.max_nodes
        if (asked := self._demands(needs)) is None:
            return None
        growth = GROWTH * min(self.goal.accuracy / GRADED_ACCURACY, 1) ** (1 / 3)
        lattice = self.frame.with_axes([lay_axis(demand, budget, growth=growth) for demand in asked[0]])
        return Plan(lattice, needs, self._cost(lattice, asked[1])) if lattice.size < budget else None

    def _demands(self, needs: Needs) -> tuple[list[Demand], list[Sampled]] | None:
        """One for each axis. None if they are surely beyond the budget."""
        even, budget = needs.span if self.kernel.gaussian else needs.core, self.goal.max_nodes
        counts = np.diff(even)[:, 0] / needs.spacing
        if not (counts.prod() < budget and (needs.spacing > LEAST_SPACING * np.abs(even).max(axis=1)).all()):
            return None
        samples = self._samples(even, counts)
        sources = _located(self.kernel, samples.points)
        spacings = self._spacings(samples, sources, needs)
        size = math.prod([(axis.weights / own).sum() for axis, own in zip(samples.axes, spacings, strict=True)])
        if not size < budget:
            return None
        return [self._demand(index, samples, own, needs) for index, own in enumerate(spacings)], [
            Sampled(samples, sources)
        ]

    def _samples(self, box: Array, counts: Array) -> Lattice:
        most = (
            LEAST_NODES // 3 if self.linear and not self.space.has_periods else for_dimension(SAMPLED, self.space.ndim)
        )
        axes = []
        for (low, high), count in zip(box, np.minimum(np.maximum(counts, LEAST_NODES), most).astype(int), strict=True):
            step = (high - low) / count
            axes.append(Axis(low + step * (np.arange(count) + 0.5), np.full(count, step), None, OPEN))
        return self.frame.with_axes(axes)

    def _spacings(self, samples: Lattice, sources: Sources, needs: Needs) -> list[Array]:
        """For each axis and each of its samples, the widest cell that resolves the density, the kernel and any
        spike."""
        goal, fineness, ndim = self.goal, self.kernel.fineness(self.goal), self.space.ndim
        across = strides(sources, samples, samples.cell_edges(sources.centres), fineness) / samples.cells
        # The product of density and kernel is sharper than either. The kernel must also add up over its targets.
        as_source = 1 / np.hypot(across / goal.stride, AIM / needs.spacing)
        as_target = goal.stride * fineness * widths_along(sources.covs, samples.matrix)
        wanted = np.minimum(np.where(self.kernel.holds_still, np.inf, np.minimum(as_source, as_target)), needs.spacing)
        if not self.linear:
            coordinates = samples.spread([axis.nodes for axis in samples.axes])
            own = self.needs.span if self.kernel.gaussian else self.needs.core
            near = (np.abs(coordinates - own.mean(axis=1)) <= np.diff(own)[:, 0] / 2 + samples.cells).all(axis=1)
            near &= sources.defined & (self.density.at(samples.points) > self.density.logs.max() + goal.floor)
            least = NARROWER_AWAY * wanted[near].min(axis=0) if near.any() else wanted.max(axis=0)
            wanted = np.maximum(np.where(sources.defined[:, None], wanted, needs.spacing), least)
        found = [lines(wanted[:, index].reshape(samples.shape), index).min(axis=(0, 2)) for index in range(ndim)]
        likelihood, z = self.model.likelihood, self.steps.next_measurement(self.step.k)
        factors = (
            None
            if likelihood is None or z is None
            else likelihood.narrowing(samples.shifted(self.origin), z, self.step.k, None)
        )
        if factors is None:
            return found
        return [
            np.minimum(own, axis.weights * factor.min())
            for own, axis, factor in zip(found, samples.axes, factors, strict=True)
        ]

    def _demand(self, index: int, samples: Lattice, spacings: Array, needs: Needs) -> Demand:
        axis, period = samples.axes[index], float(self.space.periods[index])
        limits = (float(self.space.bounds[index, 0]), float(self.space.bounds[index, 1]))
        edges = np.append(axis.nodes - axis.weights / 2, axis.nodes[-1] + axis.weights[-1] / 2)
        low, high = needs.span[index].tolist()
        span = short_of(limits, low, high, GAP_TO_LIMIT * self.goal.accuracy * float(spacings.min()))
        return Demand(intervals_of(edges, spacings), span, limits, period)

    def _cost(self, lattice: Lattice, sampled: list[Sampled]) -> Cost:
        assert self.step.dynamics is not None
        (samples, sources), counts, kernel = sampled[0], np.array(lattice.shape, float), self.kernel
        occupied = reached = counts
        if kernel.light:
            cells = np.array([np.median(axis.weights) for axis in lattice.axes])
            widths = widths_along(sources.take(sources.defined).covs, lattice.matrix).mean(axis=0)
            occupied = np.minimum(np.diff(self.needs.span)[:, 0] / cells, counts)
            reached = np.minimum((sum(kernel.tails) or 2 * math.sqrt(2 * self.goal.depth)) * widths / cells, counts)
        reads_input, reads_step = self.step.dynamics._reads
        by_input = reads_input and self.steps.has_inputs and not self.motion.travels
        substeps = None
        if self.motion.substep and self.step.span:
            substeps = (self.step.span[1] - self.step.span[0]) / self.motion.substep
        rebuilt = by_input or reads_step or not self.steps.same_dynamics
        form = self._form(samples, sources, rebuilt)
        squared = not by_input and (form == Form.BY_AXIS or (lattice.ndim == 1 and lattice.size <= MOST_SQUARED))
        shape = Shape(form, counts, occupied, reached, kernel.pair_cost)
        return kept_cost(shape, rebuilt=rebuilt, substeps=substeps, squared=squared)

    def _form(self, samples: Lattice, sources: Sources, rebuilt: bool) -> Form:
        """The one that `operators.building.build` will choose."""
        if self.kernel.holds_still:
            return Form.IDENTITY
        if not rebuilt and forgets(self.kernel, sources):
            return Form.RESET
        factors = self.kernel.factors(sources, samples) if samples.ndim <= MOST_BANDS else None
        if factors is None and self.kernel.splits(sources, samples):
            return Form.PRODUCTS
        if factors is None:
            return Form.SPARSE if self.kernel.gaussian and not self.space.has_periods else Form.DENSE
        if samples.ndim > 1 and not rebuilt and axis_lines(factors, samples.shape) is not None:
            return Form.BY_AXIS
        return Form.PRODUCTS if samples.ndim == 2 and not self.kernel.light else Form.PATCHES

    def kept(self, plan: Plan) -> Kept:
        lattices = [plan.lattice, plan.lattice.coarse][: 1 + self.goal.paired]
        moves = Moves(lattices, self.motion, self.kernel.light, self.density, self.attempt)
        return Kept(lattices, moves, self.goal, plan.needs)


def can_be_kept(depth: float) -> bool:
    """Plain floats must hold the lattice's tails, and the kernel's below them."""
    return depth < PLAIN_DEPTH - 20


def _located(kernel: Kernel, points: Array) -> Sources:
    return kernel.locate(points, lambda: np.zeros(len(points), bool))
