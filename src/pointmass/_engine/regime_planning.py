"""What one regime asks of a kept lattice: room for its density, and nodes that resolve its kernel and its spikes."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pointmass._engine.costs import Cost, Shape, kept_cost, sought_cost
from pointmass._engine.goal import UnsuitedError, for_dimension
from pointmass._engine.lattices.demands import Demand, intervals_of, short_of
from pointmass._engine.lattices.frames import along_axes, frame
from pointmass._engine.lattices.marks import AIM, mark
from pointmass._engine.lattices.needs import CORE_LEVEL, Needs, hull, needs_of, turned
from pointmass._engine.method import Request
from pointmass._engine.model import Model
from pointmass._engine.motions import motion_for
from pointmass._engine.moves import Moves
from pointmass._engine.operators.forms import Form, structure_of
from pointmass._engine.operators.kernels import Sources
from pointmass._engine.operators.powers import MOST_SQUARED
from pointmass._engine.predictions.kinks import kink_intervals
from pointmass._engine.predictions.resolving import kernel_for, strides, widths_along
from pointmass._numerics.axes import LEAST_NODES, OPEN, Axis
from pointmass._numerics.densities import Densities
from pointmass._numerics.lattice import Lattice
from pointmass._numerics.log_density import LogDensity
from pointmass._numerics.transitions import LinearTransition
from pointmass._runtime.compute import Array
from pointmass.grid import lines

# The next posterior lies within this many widths of the kernel's centres, but for one time in 2,000.
PREDICTED_CORE = 3.5
# A new lattice leaves this share of the accuracy to each graded tail: well below what fails a trial.
GRADED_TAIL = 0.12
# A Gaussian prediction that has to be held whole reaches this many widths.
PREDICTED_SPAN = 6.0
# The kernel is sampled at up to this many nodes an axis, in 1-D, 2-D and beyond. A linear one needs only a few.
SAMPLED = (200, 40, 12)
SAMPLED_IF_LINEAR = 4
# Where the density has no mass yet, the kernel may ask for cells at most this much narrower than where it has. A
# noise that vanishes somewhere would ask for no end of them.
NARROWER_AWAY = 0.5
# Averaged over cells, a noise that is not Gaussian gives the log-likelihood right though its peak is not resolved. The
# cells are then at least this many times the accuracy's fourth root, as a share of what the density needs.
CELL_FOR_LIKELIHOOD = 1.5
# The state's own axes serve up to this skew, since they often make the operator and the likelihood far cheaper.
UPRIGHT_SKEW = 3.0
# A kept lattice ends this share of the accuracy from a limit, in spacings.
GAP_TO_LIMIT = 0.1
# Nodes closer than this share of their size are too near to rounding to be kept.
LEAST_SPACING = 1e-11
# Extrapolation gains little at a wall, so chains of sub-steps grow with the kept lattice's own count. Their usual cost
# goes with this many.
SUBSTEPS_AT_WALL = 100


class Wishes(NamedTuple):
    """What one regime asks of a lattice."""

    demands: list[Demand]
    """For each axis."""
    samples: Lattice
    """Some even points over the future lattice, at which the kernel was tried."""
    sources: Sources
    """Where the kernel sends those."""


class RegimePlanner:
    """For the step of `request` from `density`. It raises `UnsuitedError` if no kept lattice can take that.

    `earlier` are the regime's moves on the lattice that was kept so far. The origin and the directions are those of
    the `leader` if there is one, since all regimes share the lattice. The attributes are as in `Planner`.
    """

    def __init__(
        self,
        model: Model,
        density: LogDensity,
        request: Request,
        earlier: Moves | None,
        leader: "RegimePlanner | None",
        *,
        may_travel: bool,
    ) -> None:
        self._model = model
        self._steps = request.steps
        self._step = request.step
        self._goal = request.goal
        self._space = model.space
        # The lattice outlives this step, and its kernels with it, so the step's deadline cannot hold for them.
        self._attempt = replace(request.attempt(model), deadline=math.inf)
        earlier_motion = earlier.motion if earlier else None
        self.motion, origin = motion_for(self._steps, request.first, density, self._goal, earlier_motion, may_travel)
        self.origin: Array = leader.origin if leader else origin
        self._density = density
        if self.origin.any():
            self._density = LogDensity(density.lattice.shifted(-self.origin), density.logs)
        transition = self.motion.transition(self._step, self._space)
        if transition is None:
            raise UnsuitedError("no time passes in the step")
        self._kernel = kernel_for(transition, self._density, self._attempt)
        self._is_linear = isinstance(transition, LinearTransition)
        self.frame: Lattice = (
            leader.frame if leader else Lattice(density.lattice.axes, self._basis(earlier), self._space)
        )
        self.continues = (
            earlier is not None
            and earlier.motion == self.motion
            and np.array_equal(earlier.lattices[0].matrix, self.frame.matrix)
        )
        self.needs = self._needs()

    def _basis(self, earlier: Moves | None) -> Array | None:
        """The lattice's directions: the state's own if they serve, else the earlier lattice's, else new ones."""
        noise = self._kernel.shared_cov
        if self._space.ndim == 1 or noise is None or self._kernel.upright:
            return None
        cov = self._density.moments[1]
        if frame(cov, self._space, self._space.periodic, noise, None, UPRIGHT_SKEW) is None:
            return None
        kept = earlier.lattices[0].basis if earlier else None
        return frame(cov, self._space, self._space.periodic, noise, kept, UPRIGHT_SKEW)

    def _needs(self) -> Needs:
        """Of the density, and of where the next one may lie."""
        density = self._density
        goal = self._goal
        kernel = self._kernel
        marks = mark(Densities.of(density), density.levels[None], goal, kept=True)
        present = turned(needs_of(density.lattice, marks, 0, goal), density, self.frame, goal)
        centres, widths = self._where_the_bulk_goes()

        def reach(below: float, above: float) -> Array:
            """(d, 2): so many of the kernel's widths beyond its centres."""
            return np.column_stack([(centres - below * widths).min(axis=0), (centres + above * widths).max(axis=0)])

        core = hull(present.core, reach(*(min(tail or math.inf, PREDICTED_CORE) for tail in kernel.tails)))
        if not kernel.gaussian:
            core = hull(core, self._all_but(GRADED_TAIL * goal.accuracy))
        span = present.span + (core - present.core) / 2
        # A heavy tail may carry the state to another mode of the likelihood, however far off that is.
        if goal.holds_predictions or not kernel.gaussian:
            span = hull(span, reach(*(tail or PREDICTED_SPAN for tail in kernel.tails)))
        spacing = present.spacing
        if goal.narrowest is not None:
            spacing = np.minimum(spacing, along_axes(np.array(goal.narrowest), self.frame.matrix))
        return Needs(hull(span, core), core, spacing).within(self._space)

    def _where_the_bulk_goes(self) -> tuple[Array, Array]:
        """The kernel's centres (n, d) and widths (n or 1, d) from the density's core, along the frame's axes."""
        density = self._density
        lattice = density.lattice
        bulk = density.levels > density.levels.max() + CORE_LEVEL + lattice.ndim
        sources = self._kernel.locate_anywhere(lattice.points[bulk])
        if not sources.defined.all():
            raise UnsuitedError("the dynamics are not defined all over the density's core")
        covs = self.frame.inverse @ sources.covs @ self.frame.inverse.T
        return self.frame.coordinates(lattice.nearby(sources.centres)), np.sqrt(np.abs(covs.diagonal(0, 1, 2)))

    def _all_but(self, share: float) -> Array:
        """(d, 2): the density's quantiles at this share from each end."""
        found = []
        for spots in self.frame.coordinates(self._density.lattice.points).T:
            order = np.argsort(spots)
            below = self._density.masses[order].cumsum()
            found.append(spots[order[np.searchsorted(below[:-1], [share, 1 - share])]])
        return np.array(found)

    def wishes(self, needs: Needs) -> Wishes | None:
        """What it takes to offer `needs` and to resolve the kernel. None if that is surely too many nodes."""
        # A Gaussian kernel must be resolved everywhere. Any other is averaged over the cells of the graded tails.
        even = needs.span if self._kernel.gaussian else needs.core
        counts = np.diff(even)[:, 0] / needs.spacing
        if not counts.prod() < self._goal.max_nodes:
            return None
        if not (needs.spacing > LEAST_SPACING * np.abs(even).max(axis=1)).all():
            return None
        samples = self._samples(even, counts)
        sources = self._kernel.locate_anywhere(samples.points)
        spacings = self._showing_spikes(samples, self._resolving_kernel(samples, sources, needs))
        size = math.prod([(axis.weights / along).sum() for axis, along in zip(samples.axes, spacings, strict=True)])
        if not size < self._goal.max_nodes:
            return None
        demands = [self._demand(index, samples.axes[index], along, needs) for index, along in enumerate(spacings)]
        kinks = kink_intervals(self._kernel, self.frame, self._density, even, needs.spacing, self._goal)
        demands = [demand.with_intervals(extra) for demand, extra in zip(demands, kinks, strict=True)]
        return Wishes(demands, samples, sources)

    def _samples(self, box: Array, counts: Array) -> Lattice:
        """Even points over `box` (d, 2): about `counts` (d,) an axis, but no more than it takes to know the kernel."""
        same_everywhere = self._is_linear and not self._space.has_periods
        most = SAMPLED_IF_LINEAR if same_everywhere else for_dimension(SAMPLED, self._space.ndim)
        axes = []
        for (low, high), count in zip(box, np.minimum(np.maximum(counts, LEAST_NODES), most).astype(int), strict=True):
            step = (high - low) / count
            axes.append(Axis(low + step * (np.arange(count) + 0.5), np.full(count, step), None, OPEN))
        return self.frame.with_axes(axes)

    def _resolving_kernel(self, samples: Lattice, sources: Sources, needs: Needs) -> list[Array]:
        """For each axis and each of its samples, the widest cell that resolves both the density and the kernel."""
        stride = self._goal.stride
        fineness = self._kernel.fineness(self._goal)
        steepness = strides(sources, samples, samples.cell_edges(sources.centres), fineness) / samples.cells
        # The product of density and kernel is sharper than either. The kernel must also add up over its targets.
        as_source = 1 / np.hypot(steepness / stride, AIM / needs.spacing)
        as_target = stride * fineness * widths_along(sources.covs, samples.matrix)
        for_kernel = np.where(self._kernel.holds_still, np.inf, np.minimum(as_source, as_target))
        if self._goal.likelihood_only and not self._kernel.gaussian:
            for_kernel = np.maximum(for_kernel, CELL_FOR_LIKELIHOOD * self._goal.accuracy**0.25 * needs.spacing)
        wanted = np.minimum(for_kernel, needs.spacing)
        if not self._is_linear:
            near = self._near_mass(samples) & sources.defined
            least = NARROWER_AWAY * wanted[near].min(axis=0) if near.any() else wanted.max(axis=0)
            wanted = np.maximum(np.where(sources.defined[:, None], wanted, needs.spacing), least)
        by_axis = [wanted[:, index].reshape(samples.shape) for index in range(samples.ndim)]
        return [lines(table, index).min(axis=(0, 2)) for index, table in enumerate(by_axis)]

    def _near_mass(self, samples: Lattice) -> Array:
        """(n,): which samples lie where the present density has mass that counts."""
        coordinates = samples.spread([axis.nodes for axis in samples.axes])
        box = self.needs.span if self._kernel.gaussian else self.needs.core
        inside = (np.abs(coordinates - box.mean(axis=1)) <= np.diff(box)[:, 0] / 2 + samples.cells).all(axis=1)
        return inside & (self._density.at(samples.points) > self._density.logs.max() + self._goal.floor)

    def _showing_spikes(self, samples: Lattice, spacings: list[Array]) -> list[Array]:
        """`spacings`, narrowed so that a spike of the likelihood that is known in advance shows wherever it lies."""
        likelihood = self._model.likelihood
        z = self._steps.next_measurement(self._step.k)
        if likelihood is None or z is None:
            return spacings
        factors = likelihood.narrowing(samples.shifted(self.origin), z, self._step.k, None)
        if factors is None:
            return spacings
        by_axis = zip(spacings, samples.axes, factors, strict=True)
        return [np.minimum(along, axis.weights * factor.min()) for along, axis, factor in by_axis]

    def _demand(self, index: int, samples: Axis, spacings: Array, needs: Needs) -> Demand:
        """For one axis, from the widest cell at each of its `samples`."""
        limits = (float(self._space.bounds[index, 0]), float(self._space.bounds[index, 1]))
        edges = np.append(samples.nodes - samples.weights / 2, samples.nodes[-1] + samples.weights[-1] / 2)
        low, high = needs.span[index].tolist()
        span = short_of(limits, low, high, GAP_TO_LIMIT * self._goal.accuracy * float(spacings.min()))
        return Demand(intervals_of(edges, spacings), span, limits, float(self._space.periods[index]))

    def cost(self, lattice: Lattice, wishes: Wishes) -> Cost:
        """Of this regime's steps on `lattice`, which was laid out for `wishes`."""
        dynamics = self._step.dynamics
        assert dynamics is not None
        reads_input, reads_step = dynamics._reads
        by_input = reads_input and self._steps.has_inputs and not self.motion.travels
        rebuilt = by_input or reads_step or not self._steps.same_dynamics
        form = Form.IDENTITY
        if not self._kernel.holds_still:
            # An operator that serves one step is built only for the sources with mass, which are no whole lattice.
            shape = None if rebuilt else wishes.samples.shape
            form = structure_of(self._kernel, wishes.sources, shape, wishes.samples).form
        can_square = form == Form.BY_AXIS or (lattice.ndim == 1 and lattice.size <= MOST_SQUARED)
        shape_of_operator = self._shape(form, lattice, wishes.sources)
        return kept_cost(
            shape_of_operator, rebuilt=rebuilt, substeps=self._substeps, squared=can_square and not by_input
        )

    def _shape(self, form: Form, lattice: Lattice, sources: Sources) -> Shape:
        """How many nodes of `lattice` a density occupies, and how many one source reaches."""
        kernel = self._kernel
        counts = np.array(lattice.shape, float)
        if not kernel.light:
            return Shape(form, counts, counts, counts, kernel.pair_cost)
        cells = np.array([np.median(axis.weights) for axis in lattice.axes])
        widths = widths_along(sources.take(sources.defined).covs, lattice.matrix).mean(axis=0)
        widths_across = sum(kernel.tails) or 2 * math.sqrt(2 * self._goal.depth)
        occupied = np.minimum(np.diff(self.needs.span)[:, 0] / cells, counts)
        return Shape(form, counts, occupied, np.minimum(widths_across * widths / cells, counts), kernel.pair_cost)

    def sought_cost(self, nodes: int) -> float:
        """The work of this step on a lattice of its own, if the last such lattice had `nodes`."""
        assert self._step.dynamics is not None
        even_counts = np.minimum(np.diff(self.needs.span)[:, 0] / self.needs.spacing, nodes)
        nonlinear = bool(self._step.dynamics._functions) or self._step.dynamics._needs_substeps
        cost = sought_cost(
            min(nodes, int(even_counts.prod())),
            self._space.ndim,
            simple=not nonlinear and self._kernel.gaussian,
            substepped=nonlinear and self._step.span is not None,
            all_pairs=not (self._kernel.gaussian or self._kernel.shared_cov is not None),
        )
        if self._space.has_bounds and self._substeps is not None:
            return cost * max(self._substeps / SUBSTEPS_AT_WALL, 1.0)
        return cost

    @property
    def _substeps(self) -> float | None:
        """How many of the kept lattice's sub-steps make up this step, or None if it takes none."""
        if self.motion.substep and self._step.span:
            return (self._step.span[1] - self._step.span[0]) / self.motion.substep
        return None

    def moves(self, lattices: list[Lattice]) -> Moves:
        return Moves(lattices, self.motion, self._kernel.light, self._density, self._attempt)
