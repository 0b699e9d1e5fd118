"""Each kind of transition as seen from a set of source nodes: roughly where it sends each, and exactly how."""

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pointmass._engine.goal import Goal
from pointmass._numerics.bounded_mass import log_gaussian_mass, log_independent_mass
from pointmass._numerics.distributions import Univariate
from pointmass._numerics.lattice import Lattice
from pointmass._numerics.noise import GaussianNoise, IndependentNoise, JointNoise, Noise
from pointmass._numerics.pair_sums import GaussianPairs, MirroredPairs, Pairs, log_sum
from pointmass._numerics.space import Space
from pointmass._numerics.transitions import LinearTransition, Transition, VaryingGaussianTransition
from pointmass._runtime.compute import Array
from pointmass._runtime.user_functions import defined_where_needed

Needed = Callable[[], Array]
# A first lattice follows a noise as far out as this many sd of a Gaussian would go in probability, but at most this
# many of its widths. The first of each is for 1-D.
SKETCHED_TAILS = (6.5, 5.5)
FARTHEST_TAILS = (1e6, 1e4)
# A Laplace noise goes this many widths within those; a Student-t with 10 degrees of freedom, a little more.
LIGHT_TAILS = 23.0
# The reach, in widths, of a noise whose far quantiles SciPy cannot give.
UNKNOWN_TAILS = 30.0
# On a ring, a noise is followed for at most this many turns each way.
MOST_TURNS = 20
# Between two walls, a Gaussian is followed for this many sd. What lies beyond is far below its nearer images.
MIRRORED_SDS = 7.0
# A pole of a density is cut at this logarithm, which is still a float.
HIGHEST = 700.0
# Averaged over cells, a noise with a kink errs as the cube of the spacing and one with an edge as its square. The
# spacing is this many widths times that root of the accuracy: measured on Laplace and uniform noise.
SPACING_AT_KINK = 3.0
SPACING_AT_EDGE = 2.3
# Measured on Student-t and Gumbel noise.
SMOOTH_SPACING = 0.92
# The cost of a pair whose density comes from SciPy or a user's function, beside a compiled Gaussian one.
SLOW_PAIR = 15.0
# A joint noise of unknown shape is taken to have features no finer than this share of its width.
LEAST_FINENESS = 0.15
# A correlation below this is rounding.
NO_CORRELATION = 1e-8


class Sources(NamedTuple):
    """The n states `points` (n, d) that a transition starts from, with the place and size of the kernel from each.

    `defined` (n,) says whether the transition is defined at each.
    """

    points: Array
    centres: Array
    """(n, d): of each source's kernel, and NaN where the transition is not defined."""
    covs: Array
    """(n, d, d), or (1, d, d) for all: a Gaussian's covariance, or one like the core of another kernel."""
    defined: Array

    def take(self, rows: Array | slice) -> "Sources":
        """Only the sources in `rows`."""
        covs = self.covs if len(self.covs) == 1 else self.covs[rows]
        return Sources(self.points[rows], self.centres[rows], covs, self.defined[rows])


class Factor(NamedTuple):
    """A kernel along one axis of a lattice: a Gaussian of these `sds` about each of the `images`, or else a `noise`."""

    images: Array
    sds: Array
    noise: Univariate | None = None


class Kernel(ABC):
    """The transition density p(x' | x), from a source x to a target x'.

    A subclass needs only `locate` and `pairs`. The rest lets the engine take quicker ways.
    """

    gaussian = False
    tails = (0.0, 0.0)
    """How many of its widths a kernel that is not Gaussian reaches below and above."""
    pair_cost = SLOW_PAIR
    shared_cov: Array | None = None
    """The covariance, if every source has the same, so that a lattice can be laid along it."""
    upright = False
    """Whether it has `factors` only on the state's own axes."""
    diffuses = False
    """Whether it is a short step of a diffusion, which the bounds mirror and do not cut."""

    shows_kinks = False
    """Whether it may have a kink as a function of the source, and `locate` is exact enough to show that."""
    holds_still = False
    """Whether it leaves every state exactly where it is."""

    def __init__(self, space: Space) -> None:
        self.space = space

    @property
    def light(self) -> bool:
        """Whether its tails fall at least exponentially."""
        return max(self.tails) < LIGHT_TAILS

    @abstractmethod
    def locate(self, points: Array, needed: Needed) -> Sources:
        """Finds the centre and covariance of the kernel from each of `points` (n, d).

        The transition must be defined where the mask `needed()` is true. Elsewhere it need not be.
        """

    def locate_anywhere(self, points: Array) -> Sources:
        """As `locate`, for states at none of which it need be defined."""
        return self.locate(points, lambda: np.zeros(len(points), bool))

    @abstractmethod
    def pairs(self, sources: Sources) -> Pairs:
        """The log-density from each source to any targets, before the bounds cut it."""

    def fineness(self, goal: Goal) -> float:
        """The narrowest feature that nodes must resolve, as a share of the width that `locate` gives."""
        return 1.0

    def log_kept(self, sources: Sources) -> Array | None:
        """The log of each source's mass within the bounds, or None if that takes a quadrature."""
        return None

    def factors(self, sources: Sources, lattice: Lattice) -> list[Factor] | None:
        """The kernel along each axis of `lattice`, if it is the product of those; otherwise None."""
        return None

    def splits(self, sources: Sources, lattice: Lattice) -> bool:
        """Whether a kernel without `factors` is found to be a product over the two axes of `lattice` all the same."""
        return False

    def along_axes(self, sources: Sources, lattice: Lattice) -> list[Array]:
        """For a kernel that `splits`: a table (sources, nodes) for each axis, whose sums are the log-density."""
        raise NotImplementedError


class GaussianKernel(Kernel):
    """A kernel that is a Gaussian from every source, with just the centre and covariance that `locate` gives."""

    gaussian = True
    pair_cost = 1.0

    def pairs(self, sources: Sources) -> Pairs:
        return GaussianPairs(sources.centres, sources.covs, self.space)

    def log_kept(self, sources: Sources) -> Array:
        return log_gaussian_mass(sources.centres, sources.covs, self.space)

    def factors(self, sources: Sources, lattice: Lattice) -> list[Factor] | None:
        covs = sources.covs if lattice.basis is None else lattice.inverse @ sources.covs @ lattice.inverse.T
        sds = np.sqrt(covs.diagonal(0, 1, 2))
        for first, second in itertools.combinations(range(lattice.ndim), 2):
            if (np.abs(covs[:, first, second]) > NO_CORRELATION * sds[:, first] * sds[:, second]).any():
                return None
        images = _coordinates(sources.centres, lattice)
        return [Factor(along, np.full(len(along), sd)) for along, sd in zip(images, sds.T, strict=True)]


class AdditiveKernel(Kernel):
    """The kernel of x' = f(x) + w, where the noise w does not depend on the state."""

    def __init__(self, transition: Transition) -> None:
        super().__init__(transition.space)
        self.transition = transition
        self.noise = transition.noise
        self.centre, self.cov, self.tails = outline(self.noise)
        self.shows_kinks = transition.matrix is None
        self.shared_cov = self.cov
        self.upright = isinstance(self.noise, IndependentNoise)
        if isinstance(transition, LinearTransition) and not (self.cov.any() or transition.offset.any()):
            self.holds_still = np.array_equal(transition.matrix, np.eye(self.space.ndim))

    def locate(self, points: Array, needed: Needed) -> Sources:
        move = self.transition.move_where_defined
        images, defined = defined_where_needed(move, points, needed, "f returned NaN or infinity")
        return Sources(points, images + self.centre, self.cov[None], defined)

    def from_images(self, images: Array) -> Sources:
        """Sources that f takes to `images`. Nothing but `locate` needs to know where they are."""
        return Sources(images, images + self.centre, self.cov[None], np.ones(len(images), bool))

    def pairs(self, sources: Sources) -> Pairs:
        periods = np.where(self.space.periodic, self.space.periods, np.inf)
        turns = np.minimum(max(self.tails) * np.sqrt(self.cov.diagonal()) / periods + 0.5, MOST_TURNS).astype(int)
        shifts = np.array(list(itertools.product(*(range(-count, count + 1) for count in turns)))) * self.space.periods

        def log_kernel(targets: Array, rows: slice) -> Array:
            offsets = self.space.nearest(targets[:, None] - sources.centres[rows]) + self.centre
            logs = [self.noise.logpdf(offsets + shift) for shift in shifts]
            return np.minimum(logs[0] if len(logs) == 1 else log_sum(np.array(logs), 0), HIGHEST)

        return Pairs(log_kernel, len(sources.centres))

    def fineness(self, goal: Goal) -> float:
        if isinstance(self.noise, IndependentNoise):
            return min(_fineness(part, goal) for part in self.noise.distributions)
        if isinstance(self.noise, JointNoise) and self.noise.student:
            freedom = self.noise.distribution.df
            return math.sqrt(freedom / (freedom + self.space.ndim))  # from the curvature at its peak
        widths = 1 / np.linalg.norm(self.noise.sharpness @ np.linalg.cholesky(self.cov), axis=0)
        return float(np.clip(widths.min(), LEAST_FINENESS, 1.0))

    def log_kept(self, sources: Sources) -> Array | None:
        if not isinstance(self.noise, IndependentNoise):
            return None
        return log_independent_mass(sources.centres - self.centre, self.noise, self.space)

    def factors(self, sources: Sources, lattice: Lattice) -> list[Factor] | None:
        if not isinstance(self.noise, IndependentNoise) or lattice.basis is not None:
            return None
        images = _coordinates(sources.centres, lattice) - self.centre[:, None]
        return [
            Factor(along, np.full(len(along), part.scale), part)
            for along, part in zip(images, self.noise.distributions, strict=True)
        ]


class AdditiveGaussianKernel(GaussianKernel, AdditiveKernel):
    """The kernel of x' = f(x) + w with a Gaussian w."""

    def fineness(self, goal: Goal) -> float:
        return 1.0


class VaryingGaussianKernel(GaussianKernel):
    """A Gaussian whose mean and covariance both depend on the source, as in a short step of a diffusion."""

    shows_kinks = True

    def __init__(self, transition: VaryingGaussianTransition) -> None:
        super().__init__(transition.space)
        self.transition = transition
        self.diffuses = transition.diffuses

    def pairs(self, sources: Sources) -> Pairs:
        free = super().pairs(sources)
        return (
            MirroredPairs(free, mirrors_for(sources, self.space)) if self.diffuses and self.space.has_bounds else free
        )

    def log_kept(self, sources: Sources) -> Array:
        return np.zeros(len(sources.centres)) if self.diffuses else super().log_kept(sources)

    def locate(self, points: Array, needed: Needed) -> Sources:
        def moments(states: Array) -> Array:
            centres, covs = self.transition.moments(states)
            return np.concatenate([centres[:, None], covs], axis=1)

        failure = (
            "the dynamics gave NaN, or a noise that is no variance or covariance (if the state has bounds, give them)"
        )
        asked = needed if self.transition.exact else lambda: np.zeros(len(points), bool)
        found, defined = defined_where_needed(moments, points, asked, failure)
        if not defined.any():
            found = np.full((len(points), self.space.ndim + 1, self.space.ndim), np.nan)
        return Sources(points, found[:, 0].copy(), found[:, 1:].copy(), defined)


def mirrors_for(sources: Sources, space: Space) -> Array:
    """The `Space.mirrors` that the Gaussians of these sources reach."""
    sds = np.sqrt(sources.covs.diagonal(0, 1, 2))
    beyond = np.maximum(space.bounds[:, 0] - sources.centres, sources.centres - space.bounds[:, 1]).clip(0)
    return space.mirrors(np.nan_to_num(beyond + MIRRORED_SDS * sds).max(axis=0, initial=0.0))


def outline(noise: Noise) -> tuple[Array, Array, tuple[float, float]]:
    """A noise's centre, a covariance for its core, and how many of its widths the tails reach below and above."""
    if isinstance(noise, GaussianNoise):
        return noise.mean, noise.cov, (0.0, 0.0)
    centre = noise.range(0.0).mean(axis=0)
    cov = np.diag(noise.sd**2)
    if isinstance(noise, JointNoise):
        cov = noise.distribution.shape if noise.student else noise.core_cov
    several = len(centre) > 1
    ends = np.nan_to_num(np.abs(noise.range(SKETCHED_TAILS[several]) - centre) / noise.sd, nan=UNKNOWN_TAILS)
    below, above = np.minimum(ends.max(axis=1), FARTHEST_TAILS[several]).tolist()
    return centre, cov, (below, above)


def _fineness(noise: Univariate, goal: Goal) -> float:
    """`Kernel.fineness` for the noise of one axis, from the sharpest of its features."""
    accuracy = goal.accuracy
    # A smooth noise that is not Gaussian aliases as exp(−1/spacing), not exp(−1/spacing²), so it needs the stride
    # twice.
    smooth = SMOOTH_SPACING * min(goal.stride, 1.0) / noise.scale
    rough = SPACING_AT_EDGE * math.sqrt(accuracy) if noise.has_edge else SPACING_AT_KINK * math.cbrt(accuracy)
    return min([width * smooth if width else rough for _, width in noise.features] + [1.0])


def _coordinates(points: Array, lattice: Lattice) -> Array:
    """(d, n): the lattice's coordinates of `points`, at the turn of each circle where the lattice lies."""
    return np.ascontiguousarray(lattice.coordinates(lattice.nearby(points)).T)
