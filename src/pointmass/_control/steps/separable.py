"""A step in which each axis moves on its own under Gaussian noise: one matrix product an axis, and no interpolation.

It pays where the density has detail as fine as the noise, as over terrain, since its nodes then resolve the kernel.
"""

import math

import numpy as np

from pointmass._control.cover import Strands, Target, settle
from pointmass._control.goal import Attempt
from pointmass._control.layout import Demand, lay_axes
from pointmass._control.steps.additive import sketch
from pointmass._control.steps.base import Step, normalised, ratio, shaken
from pointmass._numerics.lattice import THINNING, Lattice
from pointmass._numerics.log_density import LogDensity
from pointmass._numerics.noise import GaussianNoise
from pointmass._numerics.pair_sums import SEPARABLE_DEPTH, plain
from pointmass._numerics.transitions import AnyTransition, LinearTransition
from pointmass._runtime.compute import Array
from pointmass._runtime.lazy import lazy

# A node of a convolution costs about as much as this many here.
NODES_A_NODE = 12


def separable_step(strands: Strands, transition: AnyTransition, attempt: Attempt) -> "Separable | None":
    """None unless it serves, and is the cheaper."""
    source, goal = strands[0], attempt.goal
    if not (
        source.lattice.ndim == 2
        and isinstance(transition, LinearTransition)
        and transition.diagonal
        and transition.space.plain
        and isinstance(noise := transition.noise, GaussianNoise)
        and noise.diagonal
        and not noise.singular
        and transition.matrix.diagonal().min() > 0
        and goal.depth < 0.6 * SEPARABLE_DEPTH
        and not (np.isfinite(source.lattice.limits).any() and source.rims.max() > source.logs.max() - goal.depth)
    ):
        return None
    widest = 0.85 * goal.stride * noise.sd / transition.matrix.diagonal()
    spacings = np.minimum(widest, source.upright_spacings)
    needed = np.prod(np.ptp(source.lattice.points[source.levels > goal.floor - goal.reach], axis=0) / spacings + 10)
    if needed > min(NODES_A_NODE * source.lattice.size, 1.5 * goal.max_nodes):
        return None
    return Separable(strands, transition, attempt, widest)


class Separable(Step):
    widest: Array

    def __init__(self, strands: Strands, transition: LinearTransition, attempt: Attempt, widest: Array) -> None:
        self.strands, self.attempt, self.widest, self.transition = strands, attempt, widest, transition
        self.slopes, self.sds = transition.matrix.diagonal(), transition.noise.sd
        self.shifts = transition.move(np.zeros(2)) + sketch(transition.noise, attempt.goal)[0]
        self.sources, lattice = strands, strands[0].lattice
        if lattice.basis is not None or any(
            axis.weights[held].max() > 1.25 * most
            for axis, held, most in zip(lattice.axes, self._held(strands[0]), widest, strict=True)
        ):
            self.sources = self._upright(strands)
            attempt.doubt = max(attempt.doubt, min(abs(self.sources[0].log_total), 1.0) / 10)
        self.guess = self._over(self.sources[0], moved=True)

    def _upright(self, strands: Strands) -> Strands:
        lattice = self._over(strands[0], moved=False)
        return tuple(
            LogDensity(own, strand.on(own)) for strand, own in zip(strands, (lattice, lattice.twin), strict=False)
        )

    def _held(self, source: LogDensity) -> list[Array]:
        """For each axis, the nodes where the tails must still be accurate."""
        held = source.levels.reshape(source.lattice.shape) > self.attempt.goal.floor - self.attempt.goal.reach
        return [np.asarray(held.any(axis=other)) for other in (1, 0)]

    def _over(self, source: LogDensity, moved: bool) -> Lattice:
        """An upright lattice that resolves the kernel, for `source` or for its prediction."""
        goal, lattice, demands = self.attempt.goal, source.lattice, []
        near = source.levels > -goal.depth - 2
        points, levels, spacings = lattice.points[near], source.levels[near], source.upright_spacings
        for index in range(2):
            slope, shift, sd = (self.slopes[index], self.shifts[index], self.sds[index]) if moved else (1.0, 0.0, 0.0)
            images, reaches = slope * points[:, index] + shift, sd * np.sqrt(2 * (levels + goal.depth + 4))
            # A likelihood is about as rough as the last one, unless that was far sharper than the noise.
            own = max(1.1 * slope * spacings[index], self.widest[index] / 4) if moved else 0.9 * spacings[index]
            spacing, held = min(self.widest[index], own), levels > goal.floor - goal.reach - 2
            low, high = (images - 0.6 * reaches)[held].min(), (images + 0.6 * reaches)[held].max()
            positions = np.linspace(low, high, int((high - low) / (3 * spacing)) + 2)
            span = (float((images - reaches).min() - 2 * spacing), float((images + reaches).max() + 2 * spacing))
            demands.append(Demand(positions, np.full(positions.size, spacing), span))
        return Lattice(lay_axes(demands, Attempt(goal)), None, lattice.space)

    def _kernels(self, strand: int, targets: list[Array]) -> list[Array]:
        """(targets, sources) for each axis. In the far tails, a kernel that would fall between nodes is widened."""
        found, reach = [], 1.25 * THINNING * self.attempt.goal.stride
        for index, (axis, nodes) in enumerate(zip(self.sources[strand].lattice.axes, targets, strict=True)):
            sds = np.maximum(self.sds[index], self.slopes[index] * axis.weights / reach)
            offsets = (nodes[:, None] - (self.slopes[index] * axis.nodes + self.shifts[index])) / sds
            found.append(plain(-0.5 * offsets * offsets) * (self.sds[index] / sds))
        return found

    def _sum(self, strand: int, lattice: Lattice) -> Array:
        source = self.sources[strand]
        rows, columns = self._kernels(strand, [axis.nodes for axis in lattice.axes])
        with np.errstate(divide="ignore"):
            logs = np.log(rows @ plain(source.levels).reshape(source.lattice.shape) @ columns.T).ravel()
        return logs - math.log(2 * math.pi) - np.log(self.sds).sum()

    @lazy
    def _predicted(self) -> Strands:
        return settle(Target(self._sum), self.guess, self.attempt)

    def logs(self, strand: int, lattice: Lattice) -> Array:
        return self._sum(strand, lattice) if lattice.basis is None else self._predicted[strand].on(lattice)

    def backward(self, smoothed: Strands) -> Strands:
        results, main = [], smoothed[0].lattice
        upright = main.basis is None and all(
            axis.weights[held].max() <= 1.25 * self.attempt.goal.stride * sd
            for axis, held, sd in zip(main.axes, self._held(smoothed[0]), self.sds, strict=True)
        )
        if not upright:
            smoothed = self._upright(smoothed)
        for strand, (after, source) in enumerate(zip(smoothed, self.sources, strict=True)):
            gains = ratio(after.levels, self._sum(strand, after.lattice))
            gains = np.where(after.levels > -self.attempt.goal.depth - 10, gains, -np.inf)
            rows, columns = self._kernels(strand, [axis.nodes for axis in after.lattice.axes])
            with np.errstate(divide="ignore"):
                later = np.log(rows.T @ plain(gains - gains.max()).reshape(after.lattice.shape) @ columns)
            results.append(LogDensity(source.lattice, source.logs + later.ravel()))
        return normalised(tuple(results))

    def draw(self, after: Array, rng: np.random.Generator) -> Array:
        source = self.sources[0]
        masses, (rows, columns) = plain(source.levels).reshape(source.lattice.shape), self._kernels(0, list(after.T))

        def chosen(weights: Array) -> Array:
            sums = weights.cumsum(axis=1)
            return (sums < sums[:, -1:] * rng.random((len(after), 1))).sum(axis=1)

        first = chosen(rows * (columns @ masses.T))
        nodes = first * masses.shape[1] + chosen(columns * masses[first])

        def log_density(points: Array) -> Array:
            return source.at(points) + self.transition.noise.logpdf(after - self.transition.move(points))

        return shaken(source.lattice.points[nodes], log_density, source, rng)
