"""A mixture of densities that each have their own lattice, on one lattice."""

from collections.abc import Callable, Sequence
from contextlib import suppress

import numpy as np

from pointmass._engine.attempt import Attempt
from pointmass._engine.corrected.directions import drawn
from pointmass._engine.corrected.fitting import fit_pair
from pointmass._engine.corrected.predictions import gaussian_of, hints_of
from pointmass._engine.goal import UnsuitedError
from pointmass._engine.lattices.search import NoMassError, Target, search_pair
from pointmass._engine.lattices.sketches import Cloud, lattice_over
from pointmass._numerics.axes import LEAST_NODES
from pointmass._numerics.corrected import Corrected, Gaussian, half_squares
from pointmass._numerics.log_density import LogDensity, Pair, normalised
from pointmass._numerics.pair_sums import log_sum
from pointmass._runtime.compute import Array

Logs = Callable[[int, Array], Array]
# The outline of a mixture is only where its survey starts, so this many draws from each part's nodes are enough.
OUTLINE_DRAWS = 2000
# So many of those become hints, which is about as many peaks as a fit looks at.
HINTS_DRAWN = 8


def mixture(pairs: Sequence[Pair], shares: Array, attempt: Attempt, *, final: bool = False) -> Pair:
    """Returns the normalised mixture of r `pairs`, on one lattice.

    `shares` (members, r) are the logs of their weights, which need not add up to 1. A pair whose share is below the
    depth is left out. A `final` mixture is one that is reported, so its lattice must also hold its variance.
    """
    shares = shares - log_sum(shares, 1)[:, None]
    held = np.flatnonzero(shares.max(axis=0) > -attempt.goal.depth).tolist()
    if all(pairs[regime] is pairs[held[0]] for regime in held):
        return pairs[held[0]]

    def logs(member: int, points: Array) -> Array:
        return log_sum(np.array([pairs[regime][member].at(points) + shares[member, regime] for regime in held]), 0)

    return normalised(on_one_lattice(logs, [pairs[regime][0] for regime in held], attempt, final=final))


def on_one_lattice(logs: Logs, near: Sequence[LogDensity], attempt: Attempt, *, final: bool = False) -> Pair:
    """Puts the log-density `logs(member, states)` on nodes, and returns that pair unnormalised.

    All of its mass must lie where one of the densities `near` has nodes that resolve it. If those are all Gaussians
    times corrections, that form is tried first. Otherwise a plain lattice is sought. `final` is as for `mixture`.
    """
    space = near[0].lattice.space
    with np.errstate(all="ignore"):
        if all(isinstance(density, Corrected) for density in near):
            with suppress(UnsuitedError, np.linalg.LinAlgError):
                return fit_pair(logs, *_outline(logs, near, attempt), space, attempt)
        clouds = [Cloud.of(part.on_even_nodes(LEAST_NODES) if isinstance(part, Corrected) else part) for part in near]
        levels = [logs(0, cloud.points) + np.linalg.slogdet(cloud.edges)[1] for cloud in clouds]
        if not (total := max(float(log_sum(of_cloud, 0)) for of_cloud in levels)) > -np.inf:
            raise NoMassError
        points, edges = (np.concatenate([getattr(cloud, name) for cloud in clouds]) for name in ("points", "edges"))
        guess = lattice_over(Cloud(points, np.concatenate(levels) - total, edges, clouds[0].noise), space, attempt)
        return search_pair(
            Target(lambda member, lattice: logs(member, lattice.points)), guess, attempt, final=final, turn=True
        )


def _sampled_nodes(density: LogDensity) -> tuple[Array, Array]:
    """Returns some nodes (m, d) of `density`, and the log of the mass (m,) that each stands for.

    They are drawn by the roots of their masses, so that the tails have their share of them.
    """
    roots = np.exp(density.levels / 2)
    rows, counts = np.unique(drawn(roots, OUTLINE_DRAWS), return_counts=True)
    return density.lattice.points[rows], np.log(counts * roots[rows] * roots.sum() / OUTLINE_DRAWS)


def _outline(logs: Logs, near: Sequence[LogDensity], attempt: Attempt) -> tuple[Gaussian, Array]:
    """Returns a start for `fit_pair`: a Gaussian about all of the mass, and hints (h, d) at each density `near`."""
    space = near[0].lattice.space
    gaussians = [gaussian_of(density) for density in near]
    samples = [_sampled_nodes(density) for density in near]
    points = np.concatenate([nodes for nodes, _ in samples])
    middle = gaussians[0].mean
    points = middle + space.nearest(points - middle)
    # The nodes of all parts together are a sample from their even mixture.
    levels = np.concatenate([shares for _, shares in samples]) + logs(0, points)
    levels -= log_sum(np.array([density.at(points) for density in near]), 0)
    masses = np.exp(np.nan_to_num(levels - np.nanmax(levels), nan=-np.inf))
    hints = [gaussian.mean for gaussian in gaussians]
    hints += [hints_of(density, gaussian, attempt.goal) for gaussian, density in zip(gaussians, near, strict=True)]
    outline = Gaussian.of(np.average(points, 0, masses), np.atleast_2d(np.cov(points.T, aweights=masses, ddof=0)))
    # A cloud would close in on the main mode, and miss a small far one. That holds much of the variance.
    hints.append(points[drawn(masses * half_squares(outline.coordinates(points)), HINTS_DRAWN)])
    return outline, middle + space.nearest(np.vstack(hints) - middle)
