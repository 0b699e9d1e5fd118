"""A step as a sum over pairs of source and target. It serves any transition, at a cost that grows with both."""

import math
from typing import NamedTuple

import numpy as np

from pointmass._control.cover import NoMassError, Strands, Target, cover, settle
from pointmass._control.goal import Attempt
from pointmass._control.layout import Cloud, Demand, cloud_demands, lattice_like, lattice_over, lay_axes, short_of
from pointmass._control.steps.base import Step, normalised, ratio, shaken
from pointmass._control.steps.sources import AdditiveSources, sources_of
from pointmass._numerics.lattice import THINNING, Lattice
from pointmass._numerics.log_density import LogDensity
from pointmass._numerics.noise import IndependentNoise
from pointmass._numerics.pair_sums import BLOCK_PAIRS, SEPARABLE_DEPTH, Pairs, SeparablePairs
from pointmass._numerics.transitions import AnyTransition
from pointmass._runtime.compute import Array
from pointmass.grid import lines

REFINEMENTS = 5
# One round splits a cell into at most this many, since the finer nodes may show another slope.
MOST_SPLITS = 40.0


class Located(NamedTuple):
    """A density's nodes, and where the transition sends each."""

    lattice: Lattice
    logs: Array
    levels: Array
    """−inf at the nodes that are left out."""
    centres: Array
    covs: Array
    edges: Array
    strides: Array
    """(n, d): how many of its widths the kernel moves across a cell, along each axis."""


class Summand(NamedTuple):
    located: Located
    held: Array
    pairs: Pairs
    separable: SeparablePairs | None
    levels: Array
    """Of the held nodes, over the mass that the bounds leave them."""


class Summed(Step):
    """`cost` is known at once. `prepare` does the work."""

    def __init__(self, strands: Strands, transition: AnyTransition, attempt: Attempt) -> None:
        self.strands, self.attempt, self.space = strands, attempt, transition.space
        self.kind = sources_of(transition, strands[0], attempt)
        self.coarse = self._locate(strands[0], strands[0].lattice)
        held = self.coarse.levels > attempt.goal.floor
        splits = np.hypot(1, np.minimum(self.coarse.strides[held] / attempt.goal.stride, 1e6)).prod(axis=1)
        self.cost = float(splits.sum()) * self.kind.pair_cost

    def prepare(self) -> None:
        goal, fine = self.attempt.goal, self.coarse
        noise = self.kind.noise if isinstance(self.kind, AdditiveSources) else None
        for done in range(REFINEMENTS):
            if done and fine.strides[self._resolved(fine)].max() <= 1.1 * goal.stride:
                break
            own = Attempt(goal)
            budget = int(goal.max_nodes * (4 if self.space.ndim == 1 else 1) / math.sqrt(self.kind.pair_cost))
            lattice = fine.lattice.with_axes(lay_axes(self._demands(fine, first=not done), own, budget))
            fine = self._locate(self.strands[0], lattice)
            if own.starved:
                self.attempt.starved = True
                break
        cloud = self._cloud(self.coarse if self.coarse.strides[self._resolved(self.coarse)].max() < 3 else fine)
        self.blurred = fine.strides[self._resolved(fine)].max() > 1.5 * goal.stride
        aligned = self.kind.cov if isinstance(self.kind, AdditiveSources) else None
        self.guess = lattice_over(
            cloud, self.space, self.attempt, noise=aligned, upright=isinstance(noise, IndependentNoise)
        )
        others = [self._locate(twin, fine.lattice.twin) for twin in self.strands[1:]]
        self.summands = [self._summand(located) for located in (fine, *others)]
        # The prediction is smoother than most likelihoods, so beyond 1-D it pays to sum it once and interpolate.
        self._predicted: Strands = ()
        if self.space.ndim > 1:
            self._predicted = settle(Target(self._sum), self.guess, self.attempt)
            self.guess = self._predicted[0].lattice

    def logs(self, strand: int, lattice: Lattice) -> Array:
        return self._predicted[strand].on(lattice) if self._predicted else self._sum(strand, lattice)

    def _sum(self, strand: int, lattice: Lattice) -> Array:
        summand = self.summands[strand]
        if summand.separable:
            return summand.separable.forward(summand.levels, [axis.nodes for axis in lattice.axes])
        return summand.pairs.forward(summand.levels, lattice.points)

    def _locate(self, density: LogDensity, lattice: Lattice) -> Located:
        logs = density.on(lattice)
        centres, covs, defined = self.kind.locate(lattice.points, logs)
        levels = logs + lattice.log_weights
        levels = np.where(defined & (levels > -self.attempt.goal.depth - 4), levels, -np.inf)
        if not defined.all():
            centres = np.where(defined[:, None], centres, np.nan)
            covs = covs if len(covs) == 1 else np.where(defined[:, None, None], covs, np.nan)
        edges = lattice.cell_edges(centres)
        variances = covs.diagonal(0, 1, 2)
        # A direction without noise counts as a little, so that it gives a large stride and not a division by zero.
        least = 1e-10 * (np.square(edges).sum(axis=1) + np.nan_to_num(variances)) + 1e-280
        if lattice.ndim == 1:
            strides = np.abs(edges[:, 0]) / np.sqrt(variances + least)
        else:
            safe = np.nan_to_num(covs) + least[:, :, None] * np.eye(lattice.ndim)
            strides = np.sqrt(np.abs(np.einsum("nab,nba->na", edges, np.linalg.solve(safe, edges.swapaxes(1, 2)))))
        strides = strides / self.kind.fineness
        if len(covs) > 1:
            widening = np.abs(lattice.cell_edges(np.log(variances + least) / 2, wrap=False)).max(axis=2)
            strides = np.hypot(strides, 3 * widening)
        return Located(lattice, logs, levels, centres, covs, edges, np.nan_to_num(strides))

    def _resolved(self, located: Located) -> Array:
        """The nodes that must resolve the kernel. A heavy-tailed kernel reaches far enough from the heavy nodes."""
        goal = self.attempt.goal
        return located.levels > (-goal.depth if self.kind.gaussian else goal.floor - min(goal.reach, 8.0))

    def _demands(self, located: Located, first: bool) -> list[Demand]:
        lattice, demands = located.lattice, []
        strides = np.where(self._resolved(located)[:, None], located.strides, 0.0) / self.attempt.goal.stride
        for index, axis in enumerate(lattice.axes):
            steepest = lines(strides[:, index].reshape(lattice.shape), index).max(axis=(0, 2))
            # The product of density and kernel is sharper than either.
            splits = np.hypot(1, steepest) if first else np.maximum(1.15 * steepest, 1.0)
            spacings = axis.weights / np.minimum(splits, MOST_SPLITS)
            # A position speaks for four cells, so a cell that is split into many needs several.
            repeats = np.ceil(np.minimum(splits, MOST_SPLITS) / 4).astype(int)
            ranks = np.arange(repeats.sum()) - np.repeat(np.cumsum(repeats) - repeats, repeats)
            positions = np.repeat(axis.nodes, repeats) + np.repeat(axis.weights, repeats) * (
                (ranks + 0.5) / np.repeat(repeats, repeats) - 0.5
            )
            span = (float(axis.nodes[0]), float(axis.nodes[-1]))
            demands.append(Demand(positions, np.repeat(spacings, repeats), span, axis.limits, axis.period))
        return demands

    def _cloud(self, located: Located) -> Cloud:
        held = located.levels > -np.inf
        covs = located.covs if len(located.covs) == 1 else located.covs[held]
        return Cloud(located.centres[held], located.levels[held], located.edges[held], covs, self.kind.tails)

    def _summand(self, located: Located) -> Summand:
        held = np.flatnonzero(located.levels > -np.inf)
        if not held.size:
            raise NoMassError
        points, centres, levels = located.lattice.points[held], located.centres[held], located.levels[held]
        covs = located.covs if len(located.covs) == 1 else located.covs[held]
        widest = 1.25 * THINNING * self.attempt.goal.stride
        if self.kind.gaussian and self.blurred:
            strides = located.strides[held]
            # A kernel that falls between the nodes is widened to reach them. The twin's is wider, so the error shows.
            shares = np.maximum(widest**-2 - 1 / np.maximum(strides, widest) ** 2, 0.0)
            covs = covs + np.einsum("na,nab,nac->nbc", shares, located.edges[held], located.edges[held])
        if self.kind.gaussian:
            covs = covs + (1e-12 * covs.diagonal(0, 1, 2) + 1e-280)[:, :, None] * np.eye(self.space.ndim)
        pairs = self.kind.pairs(points, centres, covs)
        if self.space.has_bounds:
            kept = self.kind.log_kept(points, centres, covs)
            if kept is None:
                inside = self._resolving(None, Cloud(centres, levels, 0 * located.edges[held], covs, self.kind.tails))
                kept = pairs.backward(inside.log_weights, inside.points)
            levels = ratio(levels, kept)
        alike = len(covs) == 1 and self.space.ndim > 1 and self.attempt.goal.depth < 0.6 * SEPARABLE_DEPTH
        return Summand(located, held, pairs, self.kind.separable(centres, self.guess) if alike else None, levels)

    def _resolving(self, lattice: Lattice | None, cloud: Cloud) -> Lattice:
        """Targets that resolve each kernel of `cloud`: over `lattice`, or else over all that the kernels reach."""
        goal, space = self.attempt.goal, self.space
        basis, rings = (None, space.periodic) if lattice is None else (lattice.basis, lattice.rings)
        matrix = np.eye(space.ndim) if basis is None else basis
        cloud = cloud if lattice is None else cloud._replace(points=lattice.nearby(cloud.points))
        # Along a lattice axis a kernel is only as wide as it is with the other coordinates fixed.
        covs = cloud.noise + (1e-10 * cloud.noise.diagonal(0, 1, 2) + 1e-280)[:, :, None] * np.eye(space.ndim)
        widths = 0.75 * self.kind.fineness / np.sqrt((matrix.T @ np.linalg.inv(covs) @ matrix).diagonal(0, 1, 2))
        narrow = cloud._replace(
            noise=(matrix * widths[:, None] ** 2) @ matrix.T, levels=np.minimum(cloud.levels + goal.reach, 0)
        )
        demands = cloud_demands(narrow, basis, space, rings, goal)
        if lattice is None:
            wide = cloud_demands(cloud._replace(levels=narrow.levels), basis, space, rings, goal)
            gaps = np.nanmin(widths, axis=0) * goal.accuracy ** (2 if space.ndim == 1 else 1) / 30
            spans = [
                short_of(one.limits, _to_limit(one, 0), _to_limit(one, 1), gap)
                for one, gap in zip(wide, gaps, strict=True)
            ]
            demands = [demand._replace(span=span) for demand, span in zip(demands, spans, strict=True)]
        else:
            demands = [
                Demand(
                    np.r_[demand.positions, axis.nodes],
                    np.r_[demand.spacings, 0.75 * axis.weights],
                    (float(axis.nodes[0]), float(axis.nodes[-1])),
                    axis.limits,
                    axis.period,
                )
                for demand, axis in zip(demands, lattice.axes, strict=True)
            ]
        return Lattice(lay_axes(demands, self.attempt), basis, space)

    def backward(self, smoothed: Strands) -> Strands:
        cloud = self._cloud(self.summands[0].located)
        # Where the kernel was widened to reach the sources, the targets need be no closer.
        cloud = cloud._replace(edges=cloud.edges * self.blurred / 2)
        guess = smoothed[0].lattice
        if self.space.ndim > 1:
            guess = lattice_like(self.guess, Cloud.of(smoothed[0]), self.attempt)
            guess = cover(
                Target(lambda _, lattice: smoothed[0].on(lattice)), guess, self.attempt, final=False, turn=False
            ).lattice
        targets, results = self._resolving(guess, cloud), []
        for strand, (after, summand) in enumerate(zip(smoothed, self.summands, strict=True)):
            lattice = targets.twin if strand else targets
            levels = after.at(lattice.points) + lattice.log_weights
            held = levels > -self.attempt.goal.depth - 10
            if summand.separable:
                gains = ratio(np.where(held, levels, -np.inf), self._sum(strand, lattice))
                later = summand.separable.backward(gains, [axis.nodes for axis in lattice.axes])
            else:
                gains = ratio(levels[held], summand.pairs.forward(summand.levels, lattice.points[held]))
                later = summand.pairs.backward(gains, lattice.points[held])
            source, logs = summand.located.lattice, np.full(summand.located.lattice.size, -np.inf)
            logs[summand.held] = summand.levels + later - source.log_weights[summand.held]
            results.append(LogDensity(source, logs))
        return normalised(tuple(results))

    def draw(self, after: Array, rng: np.random.Generator) -> Array:
        summand = self.summands[0]
        lattice, chosen = summand.located.lattice, []
        for block in np.array_split(after, min(len(after), len(after) * summand.held.size // BLOCK_PAIRS + 1)):
            logs = summand.pairs.log_kernel(block, slice(None)) + summand.levels
            chosen.append((logs + rng.gumbel(size=logs.shape)).argmax(axis=1))
        rows = np.concatenate(chosen)
        weights = np.full(lattice.size, -np.inf)
        weights[summand.held] = summand.levels - lattice.log_weights[summand.held]
        source = LogDensity(lattice, weights)
        if self.blurred:  # the true kernel is too narrow to judge a move
            return lattice.points[summand.held[rows]]

        def log_density(points: Array) -> Array:
            own = source.at(points)
            return own + self.kind.log_rows(after, points, own)

        return shaken(lattice.points[summand.held[rows]], log_density, source, rng)


def _to_limit(demand: Demand, side: int) -> float:
    """An end of the span, or the limit that it has come near."""
    end, limit = demand.span[side], demand.limits[side]
    return limit if abs(limit - end) < (demand.span[1] - demand.span[0]) / 20 else end
