"""A step as a sum over pairs of source and target. It serves any transition, at a cost that grows with both."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pointmass._engine.attempt import Attempt
from pointmass._engine.errors.moments import UNKNOWN
from pointmass._engine.lattices.demands import demand_like, lay_axes
from pointmass._engine.lattices.marks import WIDEST
from pointmass._engine.lattices.search import NoMassError, Target, search, search_pair
from pointmass._engine.lattices.sketches import Cloud, lattice_like, lattice_over
from pointmass._engine.operators.bands import UNRESOLVED
from pointmass._engine.operators.kernels import Sources
from pointmass._engine.operators.log_sums import LogSums
from pointmass._engine.operators.matrices import MOST_BANDS
from pointmass._engine.operators.sampling import draw_sources
from pointmass._engine.predictions.base import Propagated
from pointmass._engine.predictions.kinks import kink_intervals
from pointmass._engine.predictions.resolving import (
    LEAST_VARIANCE,
    SLIGHT_NOISE,
    kernel_for,
    log_kept_by_quadrature,
    resolving_over,
    strides,
)
from pointmass._numerics.lattice import Lattice
from pointmass._numerics.log_density import LogDensity, Pair, normalised
from pointmass._numerics.pair_sums import log_ratio
from pointmass._numerics.transitions import AnyTransition
from pointmass._runtime.compute import Array
from pointmass._runtime.tally import count_work
from pointmass.grid import lines

# The sources are refined in at most this many rounds. One splits a cell into at most this many, since the finer
# nodes may show another slope of f, and a later round aims this much finer than it must.
ROUNDS = 5
MOST_SPLITS = 40.0
OVERSHOOT = 1.15
# In 1-D the sources may take this many times the budget of nodes, since only their first power costs.
MORE_ON_A_LINE = 4
# Sources and targets count down to this far below the depth.
SPARE_SOURCES = 4.0
SPARE_TARGETS = 10.0
# A heavy-tailed kernel reaches any tail from the heavy nodes, so it is resolved at most this far below the floor.
HEAVY_REACH = 8.0
# The source's own nodes sketch the prediction well enough if the kernel moves by at most this many widths a cell.
SKETCHABLE = 3.0
# Where every pair of source and target has to be read, there are at most about this many, which takes seconds.
MOST_PAIRS = 2e9
# The counted work of locating a set of sources, with the layout that led to it: for a call, and for each entry of the
# cells' edges.
WORK_OF_LOCATING = (300.0, 0.15)


class Located(NamedTuple):
    """A density's nodes, and where the transition sends each."""

    lattice: Lattice
    levels: Array
    """−inf at the nodes that are left out."""
    sources: Sources
    edges: Array
    strides: Array


class Summed(Propagated):
    """A prediction as a sum of the kernel over sources that are laid out to resolve it.

    Making one only estimates its cost, counted in Gaussian sources: `cost` for the bulk of the density, and
    `cost_a_node` for each of its present nodes. It can be evaluated once it has been `prepared`.
    """

    def __init__(self, sources: Pair, transition: AnyTransition, attempt: Attempt) -> None:
        self.sources = sources
        self.attempt = attempt
        self.space = transition.space
        self.kernel = kernel_for(transition, sources[0], attempt)
        self.unrefined = self._locate(sources[0], sources[0].lattice)
        held = self._must_resolve(self.unrefined)
        splits = np.hypot(1, np.minimum(self.unrefined.strides[held] / attempt.goal.stride, attempt.goal.max_nodes))
        counts = splits.prod(axis=1) * self.kernel.pair_cost
        self.cost = float(counts[self.unrefined.levels[held] > attempt.goal.floor].sum())
        self.cost_a_node = float(counts.mean()) / (self.kernel.pair_cost if self.kernel.upright else 1)

    def prepared(self) -> "Summed":
        """Refines the sources and sets up the sums, and returns this prediction."""
        kernel = self.kernel
        located = self.unrefined
        self.budget = self.attempt.goal.max_nodes
        if self.space.ndim > MOST_BANDS or (
            self.space.ndim > 2 and kernel.factors(located.sources, located.lattice) is None
        ):
            self.budget = min(self.budget, int(self.attempt.goal.dear_nodes(math.sqrt(MOST_PAIRS / kernel.pair_cost))))
        fine = self._refined()
        self.widened = kernel.gaussian and self._steepest(fine) > UNRESOLVED * self.attempt.goal.stride
        self.cloud = self._cloud(fine)
        sketch = self._cloud(self.unrefined) if self._steepest(self.unrefined) < SKETCHABLE else self.cloud
        self.guess = lattice_over(sketch, self.space, self.attempt, noise=kernel.shared_cov, upright=kernel.upright)
        others = [self._locate(coarse, fine.lattice.coarse) for coarse in self.sources[1:]]
        self.sums = [self._sums(located) for located in (fine, *others)]
        # The prediction is smoother than most likelihoods, so beyond 1-D it pays to sum it once and interpolate.
        self._table: Pair = ()
        if self.space.ndim > 1:
            tabulating = self.attempt.aiming_at(replace(self.attempt.goal, max_nodes=self.budget))
            self._table = search_pair(Target(self._sum), self.guess, tabulating)
            self.attempt.absorb(tabulating)
            self.guess = self._table[0].lattice
        return self

    def logs(self, member: int, lattice: Lattice) -> Array:
        return self._table[member].on(lattice) if self._table else self._sum(member, lattice)

    def _sum(self, member: int, lattice: Lattice) -> Array:
        self.attempt.work.operators += 1
        return self.sums[member].forward(lattice)

    def _locate(self, density: LogDensity, lattice: Lattice) -> Located:
        """Reads `density` at the nodes of `lattice`, and finds where the transition sends each."""
        count_work(WORK_OF_LOCATING[0] + WORK_OF_LOCATING[1] * lattice.size * lattice.ndim**2)
        logs = density.on(lattice)
        goal = self.attempt.goal
        sources = self.kernel.locate(lattice.points, lambda: self.attempt.needed(lattice.points, logs, logs.max()))
        levels = logs + lattice.log_weights
        levels = np.where(sources.defined & (levels > -goal.depth - SPARE_SOURCES), levels, -np.inf)
        if not levels.max() > -np.inf:
            if lattice is density.lattice:
                raise NoMassError
            # Too few nodes were allowed, and they all miss a thin density. Its own nodes are the better sources.
            self.attempt.doubt(UNKNOWN)
            return self._locate(density, density.lattice)
        edges = lattice.cell_edges(sources.centres)
        return Located(lattice, levels, sources, edges, strides(sources, lattice, edges, self.kernel.fineness(goal)))

    def _must_resolve(self, located: Located) -> Array:
        """(n,): whether each source has so much mass that the nodes must resolve its kernel."""
        goal = self.attempt.goal
        return located.levels > (-goal.depth if self.kernel.gaussian else goal.floor - min(goal.reach, HEAVY_REACH))

    def _steepest(self, located: Located) -> float:
        """The most widths by which the kernel moves across the cell of any source that must be resolved."""
        return float(located.strides[self._must_resolve(located)].max(initial=0.0))

    def _refined(self) -> Located:
        """The sources on a lattice that resolves the kernel, if the budget allows."""
        goal = self.attempt.goal
        located = self.unrefined
        budget = self.budget * (MORE_ON_A_LINE if self.space.ndim == 1 else 1) / math.sqrt(self.kernel.pair_cost)
        kinks = self._kink_intervals()
        for done in range(ROUNDS):
            if done and (self._steepest(located) <= WIDEST * goal.stride or not self.attempt.affords()):
                break
            steep = np.where(self._must_resolve(located)[:, None], located.strides, 0.0) / goal.stride
            lattice = located.lattice
            demands = []
            laying_out = self.attempt.aiming_at(goal)
            for index, axis in enumerate(lattice.axes):
                steepest = lines(steep[:, index].reshape(lattice.shape), index).max(axis=(0, 2))
                steepest = np.maximum(steepest, np.roll(steepest, -1))[: axis.edges.size - 1]
                # The product of density and kernel is sharper than either.
                splits = np.maximum(OVERSHOOT * steepest, 1.0) if done else np.hypot(1, steepest)
                demands.append(demand_like(axis, 1 / np.minimum(splits, MOST_SPLITS)).with_intervals(kinks[index]))
            located = self._locate(self.sources[0], lattice.with_axes(lay_axes(demands, laying_out, int(budget))))
            if laying_out.out_of_nodes:
                self.attempt.absorb(laying_out)
                break
        return located

    def _kink_intervals(self) -> list[Array]:
        """For each axis of the sources, where they must crowd because the dynamics have a kink there."""
        source = self.sources[0]
        lattice = source.lattice
        goal = self.attempt.goal
        counted = lattice.coordinates(lattice.points[source.levels >= min(goal.floor, source.levels.max())])
        cell = lattice.cells[source.logs.argmax()]
        box = np.column_stack([counted.min(axis=0) - cell, counted.max(axis=0) + cell])
        box = np.clip(box, lattice.limits[:, :1], lattice.limits[:, 1:])
        return kink_intervals(self.kernel, lattice, source, box, cell, goal)

    def _cloud(self, located: Located) -> Cloud:
        """A sketch of the prediction: the kernel from each source that is held, with that source's mass."""
        held = located.levels > -np.inf
        sources = located.sources.take(held)
        return Cloud(sources.centres, located.levels[held], located.edges[held], sources.covs, self.kernel.tails)

    def _sums(self, located: Located) -> LogSums:
        """The sums from these sources, with what the bounds leave of each.

        A Gaussian that is too narrow for them is widened.
        """
        sources = located.sources
        goal = self.attempt.goal
        held = located.levels > -np.inf
        if self.kernel.gaussian:
            covs = sources.covs
            if self.widened:  # to reach the nodes. The coarse density's kernel is wider still, so the error shows
                widest = UNRESOLVED * goal.stride
                shares = np.maximum(widest**-2 - np.maximum(located.strides, widest) ** -2.0, 0.0)
                covs = covs + np.einsum("na,nab,nac->nbc", shares, located.edges, located.edges)
            least = SLIGHT_NOISE * covs.diagonal(0, 1, 2) + LEAST_VARIANCE
            sources = sources._replace(covs=covs + least[:, :, None] * np.eye(self.space.ndim))
        kept: Array | None = np.zeros(np.count_nonzero(held))
        if self.space.has_bounds:
            kept = self.kernel.log_kept(sources.take(held))
        if kept is None:
            kept = log_kept_by_quadrature(self.kernel, sources.take(held), located.levels[held], self.attempt)
        return LogSums(self.kernel, sources, located.lattice, located.levels, kept, located.edges, goal.depth)

    def backward(self, smoothed: Pair, attempt: Attempt) -> Pair:
        # Where the kernel was widened to reach the sources, the targets need be no closer.
        cloud = self.cloud._replace(edges=self.cloud.edges * self.widened / 2)
        guess = smoothed[0].lattice
        if self.space.ndim > 1:
            guess = lattice_like(self.guess, Cloud.of(smoothed[0]), attempt)
            guess = search(Target(lambda _, lattice: smoothed[0].on(lattice)), guess, attempt).lattice
        targets = resolving_over(guess, cloud, self.kernel, attempt)
        results = []
        for member, (after, sums) in enumerate(zip(smoothed, self.sums, strict=True)):
            lattice = targets.coarse if member else targets
            levels = after.at(lattice.points) + lattice.log_weights
            levels = np.where(levels > -attempt.goal.depth - SPARE_TARGETS, levels, -np.inf)
            found = sums.backward(log_ratio(levels, sums.forward(lattice)), lattice)
            results.append(LogDensity(sums.lattice, found - sums.lattice.log_weights))
        if not results[0].log_total > -math.inf:
            raise NoMassError
        if not results[-1].log_total > -math.inf:  # the coarse nodes missed it
            attempt.doubt(UNKNOWN)
            results[-1] = results[0]
        return normalised(tuple(results))

    def draw(self, after: Array, rng: np.random.Generator) -> Array:
        sums = self.sums[0]
        return draw_sources(self.kernel, sums.sources, None, sums.lattice, sums.held, sums.kept_levels, after, rng)
