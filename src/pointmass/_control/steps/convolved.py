"""A step in two parts: the density is pushed through f, and then blurred by the noise, one axis at a time."""

import math
from dataclasses import replace

import numpy as np

from pointmass._control.cover import NoMassError, Strands, Target, settle
from pointmass._control.goal import SPARSER, Attempt
from pointmass._control.layout import Cloud, independent, lattice_like, lattice_over
from pointmass._control.steps.additive import blur, line_kernels, log_kept, sketch
from pointmass._control.steps.base import Step, at_nodes, normalised, ratio
from pointmass._control.steps.hindsight import later_gain
from pointmass._control.steps.undoing import Undoing, thickened
from pointmass._numerics.axes import Axis
from pointmass._numerics.lattice import Lattice
from pointmass._numerics.line_convolution import draw_sources
from pointmass._numerics.log_density import LogDensity
from pointmass._numerics.noise import IndependentNoise, JointNoise
from pointmass._numerics.transitions import LinearTransition, Transition
from pointmass._runtime.compute import Array
from pointmass._runtime.lazy import lazy


class UnsuitedError(Exception):
    """f folds the density, or the noise has no independent axes that the bounds and periods allow."""


class Convolved(Step):
    def __init__(self, strands: Strands, transition: Transition, attempt: Attempt) -> None:
        self.strands, self.attempt, space, noise = strands, attempt, transition.space, transition.noise
        if isinstance(noise, JointNoise) and (space.has_bounds or not noise.student):
            raise UnsuitedError
        source, goal, self.inner = strands[0], attempt.goal, attempt
        centre, cov, tails = sketch(noise, goal)
        if isinstance(transition, LinearTransition):
            transition = thickened(transition, source, cov)
        self.transition, self.space = transition, space
        self.cloud, self.held = self._images(source)
        if space.ndim > 2:  # nodes are dear, and the lattices of a prediction are only interpolated
            self.cloud = self.cloud._replace(edges=self.cloud.edges * SPARSER)
            attempt = self.inner = Attempt(replace(goal, summed=False), attempt.grid)
        blurred = self.cloud._replace(points=self.cloud.points + centre, noise=cov[None].copy(), tails=tails)
        carried = self._carried_basis()
        upright = isinstance(noise, IndependentNoise)
        self.guess = lattice_over(blurred, space, attempt, noise=cov, kept=carried, upright=upright)
        if space.ndim > 1 and not independent(cov, blurred.moments()[1], self.guess.basis):
            raise UnsuitedError
        self.kernels = line_kernels(noise, self.guess, goal)
        self.pushed = self._carry(carried) or self._push()
        if not cov.any() and space.plain and not centre.any():
            self.guess = self.pushed[0].lattice  # on the same nodes, nothing is lost to interpolation
        self._predicted: Strands = ()
        if space.ndim > 1:
            self._predicted = settle(Target(self._blur), self.guess, attempt)
            self.guess = self._predicted[0].lattice
            if attempt.goal.summed:  # both strands could have lost the same mass
                attempt.doubt = max(attempt.doubt, min(abs(self._predicted[0].log_total), 1.0) / 10)
        self.attempt.absorb(self.inner)

    def logs(self, strand: int, lattice: Lattice) -> Array:
        return self._predicted[strand].on(lattice) if self._predicted else self._blur(strand, lattice)

    def _images(self, source: LogDensity) -> tuple[Cloud, Array]:
        lattice, transition, goal = source.lattice, self.transition, self.attempt.goal
        if transition.matrix is not None:
            cloud = Cloud.of(source)
            moved = cloud._replace(points=transition.move(cloud.points), edges=cloud.edges @ transition.matrix.T)
            return moved, np.ones(lattice.size, bool)
        images, held = at_nodes(
            transition.move_where_defined,
            lattice.points,
            source.logs,
            source.logs.max(),
            self.attempt,
            "f returned NaN",
        )
        edges = lattice.cell_edges(images)
        matters = held & (source.levels > goal.floor - goal.reach - 3)
        volumes = np.linalg.det(edges[matters]) / np.exp(lattice.log_weights[matters] - lattice.log_volume)
        if not (volumes / np.median(volumes) > 0.02).all():
            raise UnsuitedError
        return Cloud(images[held], source.levels[held], edges[held], np.zeros((1, *edges.shape[1:]))), held

    def _carried_basis(self) -> Array | None:
        """The source's basis as a linear f moves it, with each axis rescaled to a unit step of its own coordinate."""
        if self.transition.matrix is None:
            return None
        basis = self.transition.matrix @ self.strands[0].lattice.matrix
        return basis / basis.diagonal() if (np.abs(basis.diagonal()) > 1e-8 * np.abs(basis).max(axis=0)).all() else None

    def _log_kept(self, images: Array) -> Array | float:
        """What the bounds leave of each source; infinite for one that they leave nothing, so that it drops out."""
        if not self.space.has_bounds:
            return 0.0
        kept = log_kept(self.transition.noise, images, self.space)
        assert kept is not None
        return np.where(kept > -np.inf, kept, np.inf)

    def _carry(self, basis: Array | None) -> Strands | None:
        """The pushed density on the images of its own nodes, if those lie along the noise's axes."""
        first, matrix = self.strands[0].lattice, self.transition.matrix
        if matrix is None or basis is None or (first.rings != self.guess.rings).any():
            return None
        if first.ndim > 1 and not np.array_equal(basis, self.guess.matrix):
            return None
        factors = (matrix @ first.matrix).diagonal().tolist()
        offset = self.transition.move(np.zeros(first.ndim))
        if self.space.has_periods:  # the same turn of the circle as the guess
            centre = self.transition.move(first.states(self.strands[0].centre))
            offset = offset + self.guess.nearby(centre) - centre
        shifts, change = self.guess.coordinates(offset).tolist(), sum([math.log(abs(factor)) for factor in factors])
        pushed = []
        for strand in self.strands:
            axes = [axis.mapped(*move) for axis, *move in zip(strand.lattice.axes, factors, shifts, strict=True)]
            lattice, logs = self.guess.with_axes(axes), strand.logs
            if min(factors) < 0:
                logs = np.flip(
                    logs.reshape(lattice.shape), tuple(i for i, factor in enumerate(factors) if factor < 0)
                ).ravel()
            logs = logs + (first.log_volume - lattice.log_volume - change)
            if self.space.has_bounds:
                if np.abs(kept := self._log_kept(lattice.points)).max() > 1e-9 and not self._smooth(kept, lattice):
                    return None
                logs = logs - kept
            pushed.append(LogDensity(lattice, logs))
        return tuple(pushed)

    @staticmethod
    def _smooth(logs: Array | float, lattice: Lattice) -> bool:
        shaped = np.reshape(logs, lattice.shape)
        with np.errstate(invalid="ignore"):
            return all(np.abs(np.diff(shaped, 4, axis)).max() < 1e-3 for axis in range(lattice.ndim))

    @lazy
    def undoing(self) -> Undoing:
        return Undoing(self.transition, self.strands[0], self.cloud.points, self.held)

    def _push(self) -> Strands:
        # An image may lie beyond the bounds, from where the noise brings some of it back.
        guess = lattice_like(Lattice(self.guess.axes, self.guess.basis, self.space.unbounded()), self.cloud, self.inner)

        def logs(strand: int, lattice: Lattice) -> Array:
            states, volumes = self.undoing(lattice.points)
            source = self.strands[strand]
            found = (
                source.at(states) if lattice.rings.any() else source.at_coordinates(source.lattice.coordinates(states))
            )
            return found - volumes - self._log_kept(lattice.points)

        try:
            pushed = settle(Target(logs, rough=self.transition.matrix is None), guess, self.inner)
        except NoMassError:
            raise UnsuitedError from None
        main = pushed[0]
        kept = self._log_kept(main.lattice.points)
        whole = LogDensity(main.lattice, ratio(main.logs, -np.asarray(kept))) if self.space.has_bounds else main
        if abs(whole.log_total) > max(30 * self.attempt.goal.accuracy, 0.0 if self.inner.goal.summed else 0.03):
            if self.transition.matrix is None:
                raise UnsuitedError
            self.attempt.doubt = max(self.attempt.doubt, min(abs(whole.log_total), 1.0) / 10)
        return pushed

    def _blur(self, strand: int, lattice: Lattice) -> Array:
        source = self.pushed[strand]
        return blur(
            source.lattice, source.logs, self._targets(lattice), self.kernels, source.rims.max(), self.attempt.goal
        )

    def _targets(self, lattice: Lattice) -> list[Array]:
        """The nodes of each axis; on an open circle, at the turn where the prediction lies."""
        if lattice.ndim > 1 or not self.space.has_periods:
            return [axis.nodes for axis in lattice.axes]
        return [self.guess.nearby(lattice.points)[:, 0]]

    def backward(self, smoothed: Strands) -> Strands:
        later = later_gain(smoothed, self, self.cloud, self.transition.noise)

        def logs(strand: int, lattice: Lattice) -> Array:
            own = self.strands[strand].on(lattice)
            images, defined = self._moved(lattice.points, own)
            return np.where(defined, own + later(strand, images) - self._log_kept(images), -np.inf)

        return normalised(settle(Target(logs), self.strands[0].lattice, self.attempt, final=True))

    def _moved(self, points: Array, logs: Array) -> tuple[Array, Array]:
        move, peak = self.transition.move_where_defined, self.strands[0].logs.max()
        images, defined = at_nodes(move, points, logs, peak, self.attempt, "f returned NaN")
        return np.where(defined[:, None], images, self.cloud.points[0]), defined

    def draw(self, after: Array, rng: np.random.Generator) -> Array:
        source, outer = self.pushed[0], self.guess.axes
        spots, targets = self.guess.coordinates(self.guess.nearby(after)), [axis.nodes for axis in outer]

        def blurred(part: int, axes: int) -> LogDensity:
            """The source after one part's noise along the first axes."""
            logs = blur(
                source.lattice,
                source.logs,
                targets[:axes],
                self.kernels[part : part + 1],
                source.rims.max(),
                self.attempt.goal,
            )
            return LogDensity(self.guess.with_axes([*outer[:axes], *source.lattice.axes[axes:]]), logs)

        chosen = np.zeros(len(after), int)
        if len(self.kernels) > 1:
            logs = np.array([blurred(part, len(outer)).at_coordinates(spots) for part in range(len(self.kernels))])
            chosen = (logs + rng.gumbel(size=logs.shape)).argmax(axis=0)
        for part in np.unique(chosen).tolist():
            rows = np.flatnonzero(chosen == part)
            for index, axis in reversed(list(enumerate(source.lattice.axes))):
                spots[rows, index] = self._draw_axis(blurred(part, index), index, axis, spots[rows], part, rng)
        return self.undoing(self.guess.states(spots))[0]

    def _draw_axis(
        self, density: LogDensity, index: int, axis: Axis, spots: Array, part: int, rng: np.random.Generator
    ) -> Array:
        along = np.repeat(spots[:, None], axis.nodes.size, axis=1)
        along[:, :, index] = axis.nodes
        rows = density.at_coordinates(along.reshape(-1, spots.shape[1])).reshape(len(spots), -1)
        kernel, rim = self.kernels[part][1][index], float(density.rims.max())
        return draw_sources(rows, axis, spots[:, index], kernel, rim, 1 - rng.random(len(spots)))
