"""What each kind of transition does to a set of source nodes: roughly where it sends each, and exactly how."""

import itertools
import math
from abc import ABC, abstractmethod
from dataclasses import replace

import numpy as np

from pointmass._control.cover import NoMassError, Target, cover
from pointmass._control.goal import Attempt
from pointmass._control.layout import Cloud, Demand, in_basis, independent, lay_axes, short_of
from pointmass._control.steps.additive import log_kept, sketch
from pointmass._control.steps.base import at_nodes
from pointmass._numerics.bounded_mass import log_gaussian_mass
from pointmass._numerics.lattice import Lattice
from pointmass._numerics.log_density import LogDensity
from pointmass._numerics.noise import GaussianNoise, IndependentNoise, JointNoise
from pointmass._numerics.pair_sums import GaussianPairs, Pairs, SeparablePairs, log_sum
from pointmass._numerics.space import Space
from pointmass._numerics.transitions import AnyTransition, DensityTransition, Transition, VaryingGaussianTransition
from pointmass._runtime.compute import Array
from pointmass.errors import InputError


class Sources(ABC):
    gaussian, tails = False, (0.0, 0.0)
    # The cost of a pair, beside a compiled Gaussian one.
    pair_cost = 15.0
    # The narrowest feature of the kernel, beside the width that `locate` gives.
    fineness = 1.0

    def __init__(self, space: Space, source: LogDensity, attempt: Attempt) -> None:
        self.space, self.peak, self.attempt = space, float(source.logs.max()), attempt

    @abstractmethod
    def locate(self, points: Array, logs: Array) -> tuple[Array, Array, Array]:
        """Each source's centre (n, d) and covariance (n or 1, d, d), and whether it is defined."""

    @abstractmethod
    def pairs(self, points: Array, centres: Array, covs: Array) -> Pairs: ...

    def log_kept(self, points: Array, centres: Array, covs: Array) -> Array | None:
        """The log of each source's mass within the bounds, or None if that takes a quadrature."""
        return None

    def separable(self, centres: Array, lattice: Lattice) -> SeparablePairs | None:
        """The same sums onto lattices with this basis, if the kernel has independent axes in it."""
        return None

    def log_rows(self, targets: Array, points: Array, logs: Array) -> Array:
        """log p(target | point), row against row."""
        centres, covs, defined = self.locate(points, logs)
        rows, result = np.flatnonzero(defined & (logs > -np.inf)), np.full(len(points), -np.inf)
        for block in np.array_split(rows, rows.size // 32 + 1) if rows.size else ():
            pairs = self.pairs(points[block], centres[block], covs if len(covs) == 1 else covs[block])
            result[block] = pairs.log_kernel(targets[block], slice(None)).diagonal()
        return result


def sources_of(transition: AnyTransition, source: LogDensity, attempt: Attempt) -> Sources:
    if isinstance(transition, Transition):
        return AdditiveSources(transition, source, attempt)
    if isinstance(transition, VaryingGaussianTransition):
        return VaryingSources(transition, source, attempt)
    assert isinstance(transition, DensityTransition)
    return DensitySources(transition, source, attempt)


class AdditiveSources(Sources):
    def __init__(self, transition: Transition, source: LogDensity, attempt: Attempt) -> None:
        super().__init__(transition.space, source, attempt)
        self.transition, self.noise = transition, transition.noise
        self.centre, self.cov, self.tails = sketch(self.noise, attempt.goal)
        if isinstance(self.noise, GaussianNoise):
            self.gaussian, self.pair_cost = True, 1.0
        else:
            widths = 1 / np.linalg.norm(self.noise.sharpness @ np.linalg.cholesky(self.cov), axis=0)
            self.fineness = float(np.clip(widths.min(), 0.15, 1.0))

    def locate(self, points: Array, logs: Array) -> tuple[Array, Array, Array]:
        move = self.transition.move_where_defined
        images, defined = at_nodes(move, points, logs, self.peak, self.attempt, "f returned NaN or infinity")
        return images + self.centre, self.cov[None].copy(), defined

    def pairs(self, points: Array, centres: Array, covs: Array) -> Pairs:
        if self.gaussian:
            return GaussianPairs(centres, covs, self.space)
        reach = (
            max(self.tails) * np.sqrt(self.cov.diagonal()) / np.where(self.space.periodic, self.space.periods, np.inf)
        )
        turns = [range(-count, count + 1) for count in np.minimum(reach + 0.5, 20).astype(int)]
        shifts = np.array(list(itertools.product(*turns))) * self.space.periods + self.centre

        def log_kernel(targets: Array, rows: slice) -> Array:
            offsets = self.space.nearest(targets[:, None] - centres[rows])
            logs = [self.noise.logpdf(offsets + shift) for shift in shifts]
            return np.minimum(logs[0] if len(logs) == 1 else log_sum(np.array(logs), 0), 700.0)

        return Pairs(log_kernel, len(centres))

    def log_kept(self, points: Array, centres: Array, covs: Array) -> Array | None:
        if self.gaussian:
            return log_gaussian_mass(centres, covs, self.space)
        return log_kept(self.noise, centres - self.centre, self.space)

    def separable(self, centres: Array, lattice: Lattice) -> SeparablePairs | None:
        noise, spots = self.noise, lattice.coordinates(centres)
        if (
            self.space.has_periods
            or isinstance(noise, JointNoise)
            or not independent(self.cov, self.cov, lattice.basis)
        ):
            return None
        sds = np.sqrt(in_basis(self.cov, lattice.basis).diagonal())
        scales = np.log(sds * math.sqrt(2 * math.pi)) + lattice.log_volume / lattice.ndim

        def log_factor(axis: int, nodes: Array, rows: slice) -> Array:
            offsets = nodes - spots[rows, axis, None]
            if isinstance(noise, IndependentNoise):
                return np.minimum(noise.distributions[axis].logpdf(offsets + self.centre[axis]), 100.0)
            return np.square(offsets, out=offsets) * (-0.5 / sds[axis] ** 2) - scales[axis]

        return SeparablePairs(log_factor, len(centres)) if np.abs(scales).max() < 40 else None


class VaryingSources(Sources):
    gaussian, pair_cost = True, 1.0

    def __init__(self, transition: VaryingGaussianTransition, source: LogDensity, attempt: Attempt) -> None:
        super().__init__(transition.space, source, attempt)
        self.transition = transition

    def locate(self, points: Array, logs: Array) -> tuple[Array, Array, Array]:
        def moments(states: Array) -> Array:
            centres, covs = self.transition.moments(states)
            return np.concatenate([centres[:, None], covs], axis=1)

        failure = (
            "the dynamics gave NaN, or a noise that is no variance or covariance (if the state has bounds, give them)"
        )
        found, defined = at_nodes(
            moments, points, logs, self.peak if self.transition.exact else math.inf, self.attempt, failure
        )
        return found[:, 0].copy(), found[:, 1:].copy(), defined

    def pairs(self, points: Array, centres: Array, covs: Array) -> Pairs:
        return GaussianPairs(centres, covs, self.space)

    def log_kept(self, points: Array, centres: Array, covs: Array) -> Array | None:
        return log_gaussian_mass(centres, covs, self.space)


class DensitySources(Sources):
    """Nothing is known of the density, so it is mapped out from a few sources and then followed from the rest."""

    ZOOMS = 25

    def __init__(self, transition: DensityTransition, source: LogDensity, attempt: Attempt) -> None:
        super().__init__(transition.space, source, attempt)
        self.transition, points = transition, source.lattice.points
        order = np.argsort(points.sum(axis=1))
        shares = np.cumsum(source.masses[order])
        # The normalisation is checked at the median, and now and then on either side of it too.
        levels = [0.5] if transition.k % 16 else [0.1, 0.9, 0.5]
        for self.origin in points[order[np.searchsorted(shares, levels)]]:
            probe = self._probe(self.origin, np.sqrt(source.moments[1].diagonal()))
        cloud = Cloud.of(probe).unwrapped(self.space)
        core = cloud.levels > cloud.levels.max() - 4.5
        self.centre, cov = Cloud(cloud.points[core], cloud.levels[core], cloud.edges[core], cloud.noise).moments(0.02)
        self.factor = np.linalg.cholesky(cov)
        reach = np.abs(np.linalg.solve(self.factor, (cloud.points[cloud.levels > -25] - self.centre).T)).max()
        self.tails = (min(reach, 1e6),) * 2
        widths = np.linalg.norm(np.linalg.solve(self.factor, cloud.edges[core].reshape(-1, len(cov)).T), axis=0)
        self.fineness = float(np.clip(np.quantile(widths, 0.25) * 1.5, 0.15, 0.9))

    def _probe(self, origin: Array, sds: Array) -> LogDensity:
        demands, goal = [], replace(self.attempt.goal, reach=0.0)
        for middle, sd, limits, period in zip(origin, sds, self.space.bounds.tolist(), self.space.periods, strict=True):
            span = short_of(tuple(limits), middle - 300 * sd, middle + 300 * sd, 1e-4 * sd)
            demands.append(
                Demand(np.array([middle]), np.array([min(sd, period / 40 or sd) / 2]), span, tuple(limits), period)
            )

        def logs(strand: int, lattice: Lattice) -> Array:
            return self.transition.log_density(lattice.points, np.tile(origin, (lattice.size, 1)))

        own = Attempt(goal)
        try:
            probe = cover(
                Target(logs, rough=True), Lattice(lay_axes(demands, own), None, self.space), own, final=False, turn=True
            )
        except NoMassError:
            raise InputError(
                f"log_density is -inf or NaN at every x_next that was tried for x={origin.tolist()}"
            ) from None
        slack = max(5 * goal.accuracy, 1e-3, 30 * own.doubt if probe.log_total < 3 else 0)
        if probe.log_total > slack or (probe.log_total < -slack and not self.space.has_bounds):
            raise InputError(
                f"log_density does not integrate to 1 over x_next, but to {math.exp(min(probe.log_total, 700)):.5g} "
                f"at x={origin.tolist()}; include its normalising constant, and its Jacobian if it has one"
            )
        return probe

    def locate(self, points: Array, logs: Array) -> tuple[Array, Array, Array]:
        """Each source's window moves to the mass that it sees and closes in on it, until it stays."""
        ndim = self.space.ndim
        side = np.linspace(-3, 3, {1: 13, 2: 7}.get(ndim, 5))
        stencil = np.array(list(itertools.product(side, repeat=ndim)))
        centres, scales = points + (self.centre - self.origin), np.ones(points.shape)
        defined, active = np.zeros(len(points), bool), np.flatnonzero(logs > self.peak - self.attempt.goal.depth - 15)
        for _ in range(self.ZOOMS):
            targets = centres[active, None] + (scales[active, None] * stencil) @ self.factor.T
            found = self.transition.log_density(targets.reshape(-1, ndim), np.repeat(points[active], len(stencil), 0))
            found = np.where(self.space.contains(targets), found.reshape(len(active), -1), -np.inf)
            seen = found.max(axis=1) > -np.inf
            found[~seen] = 0.0
            weights = np.exp(found - found.max(axis=1, keepdims=True))
            weights /= weights.sum(axis=1, keepdims=True)
            moves = weights @ stencil
            changes = np.sqrt(np.maximum(weights @ stencil**2 - moves**2, 0))
            changes = np.where(np.abs(moves) > 2.2, 2.0, np.clip(changes, 0.25, 2.0))
            centres[active] += (scales[active] * moves) @ self.factor.T
            scales[active] *= changes
            defined[active] |= seen
            moving = ~seen | (np.abs(moves).max(axis=1) > 0.15) | (np.abs(np.log(changes)).max(axis=1) > 0.15)
            if not (active := active[moving]).size:
                break
        factors = self.factor * scales[:, None]
        return centres, factors @ factors.swapaxes(1, 2), defined

    def pairs(self, points: Array, centres: Array, covs: Array) -> Pairs:
        def log_kernel(targets: Array, rows: slice) -> Array:
            sources = points[rows]
            logs = self.transition.log_density(np.repeat(targets, len(sources), 0), np.tile(sources, (len(targets), 1)))
            return logs.reshape(len(targets), -1)

        return Pairs(log_kernel, len(points))

    def log_rows(self, targets: Array, points: Array, logs: Array) -> Array:
        return self.transition.log_density(targets, points)
