"""What a nonlinear f does to a density, from its values and slopes at a sample of states."""

from collections.abc import Callable

import numpy as np

from pointmass._engine.attempt import Attempt
from pointmass._engine.corrected.clouds import FARTHER, standard_cloud
from pointmass._engine.corrected.derivatives import gradients_at
from pointmass._engine.corrected.directions import drawn
from pointmass._engine.corrected.gaussian_steps import GaussianStep
from pointmass._engine.goal import TAIL_LEVER, UnsuitedError
from pointmass._engine.lattices.frames import JITTER
from pointmass._numerics.corrected import Corrected, Gaussian
from pointmass._runtime.compute import Array
from pointmass._runtime.lazy import lazy
from pointmass._runtime.user_functions import defined_where_needed

# Slopes are taken at this many states that are drawn from the density, and at up to as many in its tails.
SAMPLED = 64


class Mapping:
    """The slopes of f and the noise at a sample of states from `source`, from which a way of predicting is chosen.

    `points` (n, d) are states with mass, the first `SAMPLED` of them typical ones. `slopes` (n, d, d) are f's there,
    with a row for each coordinate of the density's Gaussian, and `noises` (n, d, d) are the noise's covariances. The
    attribute `hints` holds the images of the given hints, and `middle` that of the heaviest node.
    """

    def __init__(self, source: Corrected, hints: Array, step: GaussianStep, attempt: Attempt) -> None:
        self.source = source
        self.step = step
        self.attempt = attempt
        goal = attempt.goal
        lattice = source.lattice
        cloud = standard_cloud(source.lattice.ndim)[:SAMPLED]
        self.middle = self._where_needed(step.means, lattice.points[[source.levels.argmax()]])[0]
        rows = drawn(source.masses, SAMPLED)
        typical = lattice.points[rows]
        far = np.vstack([source.gaussian.states(FARTHER * cloud), hints])
        far = far[source.at(far) > source.logs.max() + goal.floor - goal.reach - TAIL_LEVER]
        self.points = np.vstack([typical, far])
        self.slopes = gradients_at(self.move, self.points, source.gaussian)
        held = np.isfinite(self.slopes + (covs := self.covs(self.points))).all(axis=(1, 2))
        if not held[:SAMPLED].all():
            raise UnsuitedError("the dynamics are not defined all over the density's core")
        self.points = self.points[held]
        self.slopes = self.slopes[held]
        self.noises = covs[held]
        images = self.move(hints) if len(hints) else hints
        self.hints = images[np.isfinite(images).all(axis=1)]

    def _where_needed(self, function: Callable[[Array], Array], points: Array) -> Array:
        """Evaluates `function` at `points`. It may be undefined, and gives NaN, only where there is next to no mass."""

        def needed() -> Array:
            return self.attempt.needed(points, self.source.at(points), self.source.logs.max())

        return defined_where_needed(function, points, needed, "the dynamics returned NaN or infinity")[0]

    def move(self, points: Array) -> Array:
        """Returns f plus the noise's mean at `points` (n, d), with each angle on the turn nearest to `middle`."""
        images = self._where_needed(self.step.means, points)
        space = self.step.space
        return self.middle + space.nearest(images - self.middle) if space.has_periods else images

    def covs(self, points: Array) -> Array:
        """Returns the noise's covariances (n, d, d) at `points` (n, d)."""
        return self.step.covs(points) if self.step.additive else self._where_needed(self.step.covs, points)

    @lazy
    def _images(self) -> Array:
        return self.move(self.source.lattice.points)

    def at_nodes(self) -> tuple[Array, Array]:
        """The images of the density's nodes, and which of them are defined."""
        return self._images, np.asarray(np.isfinite(self._images).all(axis=1))

    @lazy
    def least_volume(self) -> float:
        """The least Jacobian determinant of f at `points`, over the largest in size. It is negative if f folds."""
        volumes = np.linalg.det(self.slopes)
        return float(np.nan_to_num(volumes / volumes[np.abs(volumes).argmax()]).min())

    def gaussian(self, noise: Array | float) -> Gaussian:
        """Returns the Gaussian that has the mean of f(x), and its covariance plus `noise`."""
        images, held = self.at_nodes()
        masses = self.source.masses[held] / self.source.masses[held].sum()
        mean = masses @ images[held]
        cov = ((images[held] - mean).T * masses) @ (images[held] - mean) + noise
        return Gaussian.of(mean, cov + np.diag(JITTER * cov.diagonal()))
