"""The kernel of `Dynamics.from_log_density`. Nothing is known of it, so it is mapped out from a few sources."""

import itertools
import math
from dataclasses import replace

import numpy as np

from pointmass._engine.attempt import Attempt
from pointmass._engine.goal import Goal, for_dimension
from pointmass._engine.lattices.demands import Demand, lay_axes, short_of
from pointmass._engine.lattices.refining import BLUR_IF_NOT
from pointmass._engine.lattices.search import NoMassError, Target, search
from pointmass._engine.lattices.sketches import Cloud
from pointmass._engine.likelihood import GOLDEN
from pointmass._engine.operators.kernels import FARTHEST_TAILS, LEAST_FINENESS, Kernel, Needed, Sources
from pointmass._numerics.lattice import Lattice
from pointmass._numerics.log_density import LogDensity
from pointmass._numerics.pair_sums import Pairs, log_ratio
from pointmass._numerics.transitions import DensityTransition
from pointmass._runtime.compute import Array
from pointmass.errors import InputError

# Its integral is checked at the median source, and every so many steps at these quantiles too.
CHECKED_EVERY = 16
CHECKED_LEVELS = (0.1, 0.9)
# The integral may be off by this many times the accuracy, or this many times what the search left over.
OFF_BY_ACCURACY = 5.0
OFF_BY_LEFT_OVER = 30.0
ALWAYS_ALLOWED = 1e-3
# The first look for a kernel spans this many sd of the state each way, and ends this share of one from a bound.
FIRST_SPAN = 300.0
FIRST_GAP = 1e-4
# It has cells of half an sd at the source, and at least this many round a circle.
ROUND_A_CIRCLE = 80
# The core is within 3 sd of a Gaussian's peak, and the tails within 7.
CORE_DEPTH = 4.5
TAIL_DEPTH = 25.0
# The narrowest feature is this many times the lower quartile of the cells that the search needed in the core.
CELLS_A_FEATURE = 1.5
MOST_FINENESS = 0.9
# From each source a window of ±3 widths, with this many points an axis in 1-D, 2-D and beyond, follows the kernel.
WINDOW = 3.0
WINDOW_POINTS = (13, 7, 5)
MOST_ZOOMS = 25
# A zoom changes the window by at most these factors. It widens if the mass lies this far out, in the outer cells.
LEAST_ZOOM = 0.25
MOST_ZOOM = 2.0
AT_WINDOWS_EDGE = 2.2
# It has come to rest when it moves and changes by less than this share of a width.
AT_REST = 0.15
# Whether it is a product over the axes is tried on this many rectangles, with sides from and to this many widths. The
# logs must then agree to this much.
RECTANGLES = 200
RECTANGLE_SIZES = (0.3, 15.0)
SAME_LOG = 1e-9


class DensityKernel(Kernel):
    """The kernel of a user's transition density.

    Its centre, width and tails are measured from a typical state of `source`.
    """

    def __init__(self, transition: DensityTransition, source: LogDensity, attempt: Attempt) -> None:
        super().__init__(transition.space)
        self.transition = transition
        points = source.lattice.points
        order = np.argsort(points.sum(axis=1))
        levels = [*(() if transition.k % CHECKED_EVERY else CHECKED_LEVELS), 1 / 2]
        for self.origin in points[order[np.searchsorted(np.cumsum(source.masses[order]), levels)]]:
            probe = self._probe(self.origin, np.sqrt(source.moments[1].diagonal()), attempt)
        cloud = Cloud.of(probe).unwrapped(self.space)
        core = cloud.levels > cloud.levels.max() - CORE_DEPTH
        inner = Cloud(cloud.points[core], cloud.levels[core], cloud.edges[core], cloud.noise)
        self.centre, cov = inner.moments(BLUR_IF_NOT)
        self.factor = np.linalg.cholesky(cov)
        far = np.linalg.solve(self.factor, (cloud.points[cloud.levels > -TAIL_DEPTH] - self.centre).T)
        self.tails = (min(np.abs(far).max(), FARTHEST_TAILS[0]),) * 2
        widths = np.linalg.norm(np.linalg.solve(self.factor, inner.edges.reshape(-1, len(cov)).T), axis=0)
        self._fineness = float(np.clip(CELLS_A_FEATURE * np.quantile(widths, 1 / 4), LEAST_FINENESS, MOST_FINENESS))

    def fineness(self, goal: Goal) -> float:
        return self._fineness

    def _probe(self, origin: Array, sds: Array, attempt: Attempt) -> LogDensity:
        """The kernel from the one source `origin`, on a lattice that is sought for it.

        It raises `InputError` if that does not integrate to 1.
        """
        demands = []
        probing = attempt.aiming_at(replace(attempt.goal, reach=0.0))
        for middle, sd, bounds, period in zip(origin, sds, self.space.bounds.tolist(), self.space.periods, strict=True):
            span = short_of(tuple(bounds), middle - FIRST_SPAN * sd, middle + FIRST_SPAN * sd, FIRST_GAP * sd)
            spacing = min(sd / 2, period / ROUND_A_CIRCLE or math.inf)
            demands.append(Demand(np.array([[middle, middle, spacing]]), span, tuple(bounds), period))

        def logs(member: int, lattice: Lattice) -> Array:
            return self.transition.log_density(lattice.points, np.tile(origin, (lattice.size, 1)))

        try:
            probe = search(
                Target(logs, peaky=True), Lattice(lay_axes(demands, probing), None, self.space), probing, turn=True
            )
        except NoMassError:
            raise InputError(
                f"log_density is -inf or NaN at every x_next that was tried for x={origin.tolist()}"
            ) from None
        slack = max(
            OFF_BY_ACCURACY * probing.goal.accuracy, ALWAYS_ALLOWED, min(OFF_BY_LEFT_OVER * probing.shared_error, 3.0)
        )
        if probe.log_total > slack or (probe.log_total < -slack and not self.space.has_bounds):
            raise InputError(
                f"log_density does not integrate to 1 over x_next, but to {math.exp(min(probe.log_total, 700)):.5g} "
                f"at x={origin.tolist()}; include its normalising constant, and its Jacobian if it has one"
            )
        return probe

    def locate(self, points: Array, needed: Needed) -> Sources:
        """Finds each source's kernel with a window of points that moves to the mass and closes in on it."""
        ndim = self.space.ndim
        side = np.linspace(-WINDOW, WINDOW, int(for_dimension(WINDOW_POINTS, ndim)))
        stencil = np.array(list(itertools.product(side, repeat=ndim)))
        centres = points + (self.centre - self.origin)
        scales = np.ones(points.shape)
        defined = np.zeros(len(points), bool)
        active = np.arange(len(points))
        for _ in range(MOST_ZOOMS):
            targets = centres[active, None] + (scales[active, None] * stencil) @ self.factor.T
            found = self.transition.log_density(targets.reshape(-1, ndim), np.repeat(points[active], len(stencil), 0))
            found = np.where(self.space.contains(targets), found.reshape(len(active), -1), -np.inf)
            seen = found.max(axis=1) > -np.inf
            found[~seen] = 0.0
            weights = np.exp(found - found.max(axis=1, keepdims=True))
            weights /= weights.sum(axis=1, keepdims=True)
            moves = weights @ stencil
            zooms = np.sqrt(np.maximum(weights @ stencil**2 - moves**2, 0))
            zooms = np.where(np.abs(moves) > AT_WINDOWS_EDGE, MOST_ZOOM, np.clip(zooms, LEAST_ZOOM, MOST_ZOOM))
            centres[active] += (scales[active] * moves) @ self.factor.T
            scales[active] *= zooms
            defined[active] |= seen
            moving = ~seen | (np.maximum(np.abs(moves), np.abs(np.log(zooms))).max(axis=1) > AT_REST)
            if not (active := active[moving]).size:
                break
        factors = np.where(defined[:, None, None], self.factor * scales[:, None], np.nan)
        return Sources(points, np.where(defined[:, None], centres, np.nan), factors @ factors.swapaxes(1, 2), defined)

    def splits(self, sources: Sources, lattice: Lattice) -> bool:
        """Tests for a product on rectangles of targets, near the kernel's centre and far from it.

        If it is one, the logs at the ends of each diagonal of a rectangle have the same sum.
        """
        if lattice.ndim != 2 or lattice.basis is not None or not (rows := np.flatnonzero(sources.defined)).size:
            return False
        sampled = sources.take(np.resize(rows[:: rows.size // RECTANGLES + 1], RECTANGLES))
        turns = GOLDEN * 2 * math.pi * np.arange(RECTANGLES)
        sizes = np.geomspace(*RECTANGLE_SIZES, RECTANGLES)
        sides = (
            sizes[:, None] * np.column_stack([np.cos(turns), np.sin(turns)]) * np.sqrt(sampled.covs.diagonal(0, 1, 2))
        )
        corners = [
            self.transition.log_density(sampled.centres + sides * corner, sampled.points)
            for corner in ([0, 0], [1, 1], [1, 0], [0, 1])
        ]
        alike = np.isclose(corners[0] + corners[1], corners[2] + corners[3], rtol=SAME_LOG, atol=SAME_LOG)
        return bool(alike.all() and np.isfinite(corners[0]).all())

    def along_axes(self, sources: Sources, lattice: Lattice) -> list[Array]:
        defined = sources.take(sources.defined)
        tables = []
        at_centres = self.transition.log_density(defined.centres, defined.points)[:, None]
        for index, axis in enumerate(lattice.axes):
            targets = np.repeat(defined.centres[:, None], axis.nodes.size, axis=1)
            targets[:, :, index] = axis.nodes
            logs = self.transition.log_density(
                targets.reshape(-1, 2), np.repeat(defined.points, axis.nodes.size, axis=0)
            )
            tables.append(np.full((len(sources.points), axis.nodes.size), -np.inf))
            tables[-1][sources.defined] = log_ratio(logs.reshape(len(defined.points), -1), at_centres / 2)
        return tables

    def pairs(self, sources: Sources) -> Pairs:
        def log_kernel(targets: Array, rows: slice) -> Array:
            points = sources.points[rows]
            logs = self.transition.log_density(np.repeat(targets, len(points), 0), np.tile(points, (len(targets), 1)))
            return logs.reshape(len(targets), -1)

        return Pairs(log_kernel, len(sources.points))
