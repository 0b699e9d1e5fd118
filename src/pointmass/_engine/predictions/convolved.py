"""A step in two parts: the density is pushed through f, and then blurred by the noise, one axis at a time."""

import math
from dataclasses import replace

import numpy as np

from pointmass._engine.attempt import Attempt
from pointmass._engine.goal import TAIL_LEVER, UnsuitedError
from pointmass._engine.lattices.frames import frame, independent
from pointmass._engine.lattices.search import CANCELLING, NoMassError, Target, search_pair
from pointmass._engine.lattices.sketches import SLIGHT_BLUR, SPARSER, Cloud, lattice_like, lattice_over
from pointmass._engine.operators.convolution import blur, line_kernels
from pointmass._engine.operators.kernels import AdditiveKernel
from pointmass._engine.predictions.base import Propagated
from pointmass._engine.predictions.inverse import Inverse, thickened
from pointmass._engine.predictions.later_data import later_gain
from pointmass._engine.predictions.resolving import kernel_for
from pointmass._numerics.axes import Axis
from pointmass._numerics.lattice import Lattice
from pointmass._numerics.line_convolution import draw_sources
from pointmass._numerics.log_density import LogDensity, Pair, normalised
from pointmass._numerics.noise import JointNoise
from pointmass._numerics.pair_sums import log_ratio
from pointmass._numerics.transitions import LinearTransition, Transition
from pointmass._runtime.compute import Array
from pointmass._runtime.lazy import lazy

# f is near a fold if it shrinks some cell that matters to this share of what it does to the median one.
NEAR_FOLD = 0.02
# The pushed density may lose this many times the accuracy of its mass, or this share if it is not summed. More means
# that f has a fold between the nodes.
LOST_BY_ACCURACY = 30.0
LOST_IF_NOT_SUMMED = 0.03
# The source's own nodes serve if the log of what the bounds keep has fourth differences below this on them.
SMOOTH = 1e-3
# A basis vector with a smaller share along its own axis of the state cannot be scaled to a unit step of that axis.
NO_COMPONENT = 1e-8


class Convolved(Propagated):
    """A prediction through additive noise, as the convolution of that noise with the density of f(x).

    Making one raises `UnsuitedError` if f folds the density, or if the noise has no independent axes that the bounds
    and periods allow.
    """

    keeps_mass = True

    def __init__(self, sources: Pair, transition: Transition, attempt: Attempt) -> None:
        self.sources = sources
        self.attempt = attempt
        self.space = transition.space
        noise = transition.noise
        if isinstance(noise, JointNoise) and (self.space.has_bounds or not noise.student):
            raise UnsuitedError("the noise is not independent along any axes")
        kernel = kernel_for(transition, sources[0], attempt)
        assert isinstance(kernel, AdditiveKernel)
        if isinstance(transition, LinearTransition):
            kernel.transition = thickened(transition, sources[0], kernel.cov)
        self.kernel = kernel
        self.transition = kernel.transition
        self.cloud, self.held = self._images(sources[0])
        # Beyond 2-D nodes are dear, and the lattices of a prediction are only interpolated.
        self.inner = attempt.aiming_at(replace(attempt.goal, summed=attempt.goal.summed and self.space.ndim <= 2))
        if not self.inner.goal.summed:
            self.cloud = self.cloud._replace(edges=self.cloud.edges * SPARSER)
        carried = self._carried_basis()
        self.guess = self._sketched(carried)
        self.kernels = line_kernels(noise, self.guess, attempt.goal)
        self.pushed = self._carry(carried) or self._push()
        if not kernel.cov.any() and self.space.plain and not kernel.centre.any():
            self.guess = self.pushed[0].lattice  # on the same nodes, nothing is lost to interpolation
        self._table: Pair = ()
        if self.space.ndim > 1:
            self._table = search_pair(Target(self._blur), self.guess, self.inner)
            self.guess = self._table[0].lattice
            if self.inner.goal.summed:  # both densities could have lost the same mass
                attempt.doubt(CANCELLING * min(abs(self._table[0].log_total), 1.0))
        attempt.absorb(self.inner)

    def logs(self, member: int, lattice: Lattice) -> Array:
        return self._table[member].on(lattice) if self._table else self._blur(member, lattice)

    def _images(self, source: LogDensity) -> tuple[Cloud, Array]:
        """The source's cells as f moves them, and the nodes at which it is defined."""
        lattice = source.lattice
        matrix = self.transition.matrix
        goal = self.attempt.goal
        if matrix is not None:
            cloud = Cloud.of(source)
            edges = (cloud.edges.reshape(-1, lattice.ndim) @ matrix.T).reshape(cloud.edges.shape)
            return cloud._replace(points=self.transition.move(cloud.points), edges=edges), np.ones(lattice.size, bool)
        images, held = self._moved(lattice.points, source.logs)
        edges = lattice.cell_edges(images)
        matters = held & (source.levels > goal.floor - goal.reach - TAIL_LEVER)
        volumes = np.linalg.det(edges[matters]) / np.exp(lattice.log_weights[matters] - lattice.log_volume)
        with np.errstate(all="ignore"):
            if not (volumes / np.median(volumes) > NEAR_FOLD).all():
                raise UnsuitedError("f folds the density")
        return Cloud(images[held], source.levels[held], edges[held], np.zeros((1, *edges.shape[1:]))), held

    def _moved(self, points: Array, logs: Array) -> tuple[Array, Array]:
        """f at `points`, and whether it is defined there. It must be wherever the log-density `logs` is high."""
        found = self.kernel.locate(points, lambda: self.attempt.needed(points, logs, self.sources[0].logs.max()))
        return found.centres - self.kernel.centre, found.defined

    def _carried_basis(self) -> Array | None:
        """The source's basis as a linear f moves it, with each axis rescaled to a unit step of its own coordinate."""
        if self.transition.matrix is None:
            return None
        basis = self.transition.matrix @ self.sources[0].lattice.matrix
        scalable = (np.abs(basis.diagonal()) > NO_COMPONENT * np.abs(basis).max(axis=0)).all()
        return basis / basis.diagonal() if scalable else None

    def _sketched(self, carried: Array | None) -> Lattice:
        """A first lattice for the prediction, along whose axes the noise is independent."""
        kernel = self.kernel
        blurred = self.cloud._replace(
            points=self.cloud.points + kernel.centre, noise=kernel.cov[None], tails=kernel.tails
        )
        if self.space.ndim > 1 and not kernel.upright and self.space.plain:
            # The density is far thinner before the noise than after it, and the same axes must hold both.
            basis = frame(self.cloud.moments(SLIGHT_BLUR)[1], self.space, self.space.periodic, kernel.cov, carried)
            carried = np.eye(self.space.ndim) if basis is None else basis
        guess = lattice_over(blurred, self.space, self.inner, noise=kernel.cov, kept=carried, upright=kernel.upright)
        if self.space.ndim > 1 and not independent(kernel.cov, blurred.moments()[1], guess.basis):
            raise UnsuitedError("no axes suit both the noise and the density")
        return guess

    def _log_kept(self, images: Array) -> Array | float:
        """What the bounds leave of each source; infinite for one that they leave nothing, so that it drops out."""
        if not self.space.has_bounds:
            return 0.0
        kept = self.kernel.log_kept(self.kernel.from_images(images))
        assert kept is not None
        return np.where(kept > -np.inf, kept, np.inf)

    def _carry(self, basis: Array | None) -> Pair | None:
        """The pushed density on the images of its own nodes, if those lie along the noise's axes."""
        first = self.sources[0].lattice
        matrix = self.transition.matrix
        if matrix is None or basis is None or (first.rings != self.guess.rings).any():
            return None
        if first.ndim > 1 and not np.array_equal(basis, self.guess.matrix):
            return None
        factors = (matrix @ first.matrix).diagonal().tolist()
        offset = self.transition.move(np.zeros(first.ndim))
        if self.space.has_periods:  # the same turn of the circle as the guess
            centre = self.transition.move(first.states(self.sources[0].centre))
            offset = offset + self.guess.nearby(centre) - centre
        shifts = self.guess.coordinates(offset).tolist()
        stretch = sum([math.log(abs(factor)) for factor in factors])
        reversed_axes = tuple(index for index, factor in enumerate(factors) if factor < 0)
        pushed = []
        for source in self.sources:
            axes = [axis.mapped(*move) for axis, *move in zip(source.lattice.axes, factors, shifts, strict=True)]
            lattice = self.guess.with_axes(axes)
            logs = np.flip(source.logs.reshape(lattice.shape), reversed_axes).ravel()
            kept = self._log_kept(lattice.points) if self.space.has_bounds else 0.0
            if self.space.has_bounds and not _smooth(np.reshape(kept, lattice.shape)):
                return None
            pushed.append(LogDensity(lattice, logs + (first.log_volume - lattice.log_volume - stretch) - kept))
        return tuple(pushed)

    @lazy
    def inverse(self) -> Inverse:
        return Inverse(self.transition, self.sources[0], self.cloud.points, self.held)

    def _push(self) -> Pair:
        """The pushed density on a lattice of its own, by undoing f at each node."""
        # An image may lie beyond the bounds, from where the noise brings some of it back.
        guess = lattice_like(Lattice(self.guess.axes, self.guess.basis, self.space.unbounded()), self.cloud, self.inner)
        linear = self.transition.matrix is not None

        def logs(member: int, lattice: Lattice) -> Array:
            states, volumes = self.inverse(lattice.points)
            source = self.sources[member]
            on_ring = lattice.rings.any()
            found = source.at(states) if on_ring else source.at_coordinates(source.lattice.coordinates(states))
            return found - volumes - self._log_kept(lattice.points)

        try:
            pushed = search_pair(Target(logs, peaky=not linear), guess, self.inner)
        except NoMassError:
            raise UnsuitedError("f cannot be undone anywhere") from None
        whole = fine = pushed[0]
        if self.space.has_bounds:
            whole = LogDensity(fine.lattice, log_ratio(fine.logs, -np.asarray(self._log_kept(fine.lattice.points))))
        allowed = max(
            LOST_BY_ACCURACY * self.inner.goal.accuracy, 0.0 if self.inner.goal.summed else LOST_IF_NOT_SUMMED
        )
        if abs(whole.log_total) > allowed:
            if not linear:
                raise UnsuitedError("f has a fold between the nodes")
            self.attempt.doubt(CANCELLING * min(abs(whole.log_total), 1.0))
        return pushed

    def _blur(self, member: int, lattice: Lattice) -> Array:
        """The predicted log-density at the nodes of `lattice`: the pushed density, convolved with the noise."""
        source = self.pushed[member]
        targets = [axis.nodes for axis in lattice.axes]
        if lattice.ndim == 1 and self.space.has_periods:  # at the turn where the prediction lies
            targets = [self.guess.nearby(lattice.points)[:, 0]]
        self.attempt.work.operators += 1
        rim = source.rims.max()
        resolved = self.inner.goal.summed
        return blur(source.lattice, source.logs, targets, self.kernels, rim, self.attempt.goal, resolved)

    def backward(self, smoothed: Pair, attempt: Attempt) -> Pair:
        later = later_gain(smoothed, self, self.cloud, self.kernel, attempt)

        def logs(member: int, lattice: Lattice) -> Array:
            filtered = self.sources[member].on(lattice)
            images, defined = self._moved(lattice.points, filtered)
            images = np.where(defined[:, None], images, self.cloud.points[0])
            return np.where(defined, filtered + later(member, images) - self._log_kept(images), -np.inf)

        return normalised(search_pair(Target(logs), self.sources[0].lattice, attempt, final=True))

    def draw(self, after: Array, rng: np.random.Generator) -> Array:
        """Draws a part of the noise's mixture, then the image f(x) an axis at a time, and then undoes f."""
        spots = np.array(self.guess.coordinates(self.guess.nearby(after)))
        ndim = self.space.ndim
        chosen = np.zeros(len(after), int)
        if len(self.kernels) > 1:
            logs = np.array(
                [self._partly_blurred(part, ndim).at_coordinates(spots) for part in range(len(self.kernels))]
            )
            chosen = (logs + rng.gumbel(size=logs.shape)).argmax(axis=0)
        for part in np.unique(chosen).tolist():
            rows = np.flatnonzero(chosen == part)
            for index, axis in reversed(list(enumerate(self.pushed[0].lattice.axes))):
                spots[rows, index] = self._draw_axis(part, index, axis, spots[rows], rng)
        return self.inverse(self.guess.states(spots))[0]

    def _partly_blurred(self, part: int, count: int) -> LogDensity:
        """The pushed density after one part's noise along the first `count` axes."""
        source = self.pushed[0]
        outer = self.guess.axes[:count]
        kernels = self.kernels[part : part + 1]
        goal = self.attempt.goal
        logs = blur(source.lattice, source.logs, [axis.nodes for axis in outer], kernels, source.rims.max(), goal)
        return LogDensity(self.guess.with_axes([*outer, *source.lattice.axes[count:]]), logs)

    def _draw_axis(self, part: int, index: int, axis: Axis, spots: Array, rng: np.random.Generator) -> Array:
        """Draws the coordinate `index` of each of `spots` (n, d) as it was before the noise along that axis."""
        density = self._partly_blurred(part, index)
        along = np.repeat(spots[:, None], axis.nodes.size, axis=1)
        along[:, :, index] = axis.nodes
        rows = density.at_coordinates(along.reshape(-1, spots.shape[1])).reshape(len(spots), -1)
        kernel = self.kernels[part][1][index]
        rim = float(density.rims.max())
        return draw_sources(rows, axis, spots[:, index], kernel, rim, 1 - rng.random(len(spots)))


def _smooth(logs: Array) -> bool:
    """Whether the fourth differences of `logs` are small along every axis."""
    with np.errstate(invalid="ignore"):
        return all(np.abs(np.diff(logs, 4, axis)).max() < SMOOTH for axis in range(logs.ndim))
