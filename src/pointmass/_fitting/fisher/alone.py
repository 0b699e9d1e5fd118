"""The terms of a series that has a controller of its own, whichever methods take its steps.

They are read from the filtered and the smoothed densities alone. Given the state x before a step, the next one has a
density in proportion to p(y | x) · g(y). The *gain* g is the smoothed density over the predicted one, which is the
step's likelihood times the smoothed density over the filtered one.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np

from pointmass._engine.attempt import Attempt
from pointmass._engine.controller import Controller
from pointmass._engine.goal import Goal
from pointmass._engine.likelihood import Likelihood
from pointmass._engine.operators.kernels import Kernel, Sources
from pointmass._engine.predictions.resolving import kernel_for, widths_along
from pointmass._fitting.fisher.terms import LEAST_MASS, Sums, Terms, joined, prior_terms, sigma_points
from pointmass._inputs.steps import Recorded, Step
from pointmass._numerics.log_density import LogDensity
from pointmass._numerics.pair_sums import log_ratio, log_sum
from pointmass._results.both_passes import MEMORY, Smoothing, smoothed
from pointmass._results.recording import Finished
from pointmass._runtime.compute import Array

# A sum over the smoothed density's nodes serves if they are at most this many of the kernel's widths apart.
RESOLVING = 1.0
# Otherwise each source gets this many Gauss–Hermite nodes an axis, in 1-D and in 2-D.
HERMITE_NODES = (15, 9)
# In 2-D these few leave up to half a percent in the gradient, which serves at this accuracy or a looser one.
FEW_HERMITE_NODES = (15, 5)
LOOSE_ACCURACY = 0.01
# The least share of the kernel's precision that is left to that rule's Gaussian, where the gain is convex.
LEAST_PRECISION = 0.3
# A source is left out if its mass is below this share of the tolerance.
LEAST_SHARE = 1e-4


class Both(NamedTuple):
    """The densities of one step."""

    filtered: LogDensity
    smoothed: LogDensity


def add_terms_of_series(sums: Sums, controller: Controller, steps: Recorded, number: int) -> Finished:
    """Filters and smooths the series with this `number`, and returns the smoother's result."""
    densities: dict[tuple[bool, int], LogDensity] = {}
    wanted = Smoothing(np.zeros(0), False, None, 0, None, MEMORY, False, densities)
    finished = smoothed(controller, steps, wanted).finish(None)
    goal = controller.goal
    likelihood = controller.model.likelihood
    assert likelihood is not None
    least = max(LEAST_SHARE * controller.tolerance, LEAST_MASS)
    owner = np.full((1, 1), number)
    measurements = []
    transitions = []
    for k in range(steps.end):
        step = steps[k]
        both = Both(densities[False, k], densities[True, k])
        states, masses = _held(both.smoothed, least)
        if step.z is not None:
            measurements.append(
                Terms(states, np.full(len(states), k), np.reshape(step.z, (1, 1, -1)), masses[None], owner)
            )
        if k == 0:
            sums.prior.append(prior_terms(states, masses, np.full(len(states), number)))
            continue
        before = densities[True, k - 1]
        sources, weights = _held(before, least)
        values, shares = _next_states(step, before, sources, both, likelihood, goal)
        transitions.append(Terms(sources, np.full(len(sources), k - 1), values, shares * weights, owner))
    sums.measurements.extend(joined(measurements))
    few = [terms for terms in transitions if terms.values.shape[1] > 1]
    sums.transitions.extend(joined(few) + [terms for terms in transitions if terms.values.shape[1] == 1])
    return finished


def _held(density: LogDensity, least: float) -> tuple[Array, Array]:
    """The nodes that count, and their masses."""
    held = density.masses > least
    return density.lattice.points[held], density.masses[held]


def _next_states(
    step: Step, before: LogDensity, states: Array, both: Both, likelihood: Likelihood, goal: Goal
) -> tuple[Array, Array]:
    """Values (J, N or 1, d) and their shares (J, N), which stand for the smoothed next state from each of `states`."""
    transition = step.transition(before.lattice.space)
    assert transition is not None
    kernel = kernel_for(transition, before, Attempt(goal))
    sources = kernel.locate_anywhere(states)
    lattice = both.smoothed.lattice
    cells = lattice.cells[both.smoothed.levels > goal.floor].max(axis=0)
    with np.errstate(all="ignore"):
        if kernel.gaussian and (cells > RESOLVING * widths_along(sources.covs, lattice.matrix)).any():
            targets, logs = _by_hermite(sources, both, goal)
        else:
            targets, logs = _by_nodes(kernel, sources, both.smoothed, goal)
        logs = np.nan_to_num(logs + _log_gains(step, both, likelihood, targets), nan=-np.inf, neginf=-np.inf)
        shares = np.exp(log_ratio(logs, log_sum(logs, 0)))
    if not kernel.gaussian:
        return targets, shares
    offsets = targets - sources.centres
    firsts = np.einsum("jn,jnd->nd", shares, offsets)
    seconds = np.matmul((shares[..., None] * offsets).transpose(1, 2, 0), offsets.swapaxes(0, 1))
    values, weights = sigma_points(shares.sum(axis=0), firsts, seconds)
    return values + sources.centres, weights


def _log_gains(step: Step, both: Both, likelihood: Likelihood, targets: Array) -> Array:
    """At `targets` (…, d), up to a constant."""
    points = targets.reshape(-1, targets.shape[-1])
    logs = log_ratio(both.smoothed.at(points), both.filtered.at(points))
    if step.z is not None:
        logs = logs + likelihood.where_defined(points, step.z, step.k)
    inside = both.smoothed.lattice.space.contains(points)
    return np.where(inside, logs, -np.inf).reshape(targets.shape[:-1])


def _by_nodes(kernel: Kernel, sources: Sources, density: LogDensity, goal: Goal) -> tuple[Array, Array]:
    """The nodes of `density` as targets (J, 1, d), and the log of the kernel's mass at each from each source (J, N)."""
    held = density.levels > -goal.depth
    targets = density.lattice.points[held]
    logs = kernel.pairs(sources).log_kernel(targets, slice(None)) + density.lattice.log_weights[held, None]
    return targets[:, None], logs


def _by_hermite(sources: Sources, both: Both, goal: Goal) -> tuple[Array, Array]:
    """Targets (J, N, d) about each source's image, and the log of the kernel's mass at each, up to a constant.

    They are Gauss–Hermite nodes for the kernel times a Gaussian that is like the gain. That Gaussian is the smoothed
    density over the images' own spread, which is as narrow as the gain along any direction in which the noise is wide.
    """
    mean, cov = both.smoothed.moments
    ndim = mean.size
    roots = np.linalg.cholesky(sources.covs)
    spread = np.atleast_2d(np.cov(sources.centres.T)) + sources.covs.mean(axis=0)
    gain_precision = np.linalg.inv(cov) - np.linalg.inv(spread)
    # All is in units of the noise from here on.
    sharpness, directions = np.linalg.eigh(roots.swapaxes(1, 2) @ gain_precision @ roots)
    precisions = np.maximum(1 + sharpness, LEAST_PRECISION)
    pull = np.linalg.solve(cov, (mean - sources.centres).T).T
    pull -= np.linalg.solve(spread, (sources.centres.mean(axis=0) - sources.centres).T).T
    along = (pull[:, None] @ roots @ directions)[:, 0] / precisions
    counts = FEW_HERMITE_NODES if goal.first_accuracy >= LOOSE_ACCURACY else HERMITE_NODES
    spots, log_weights = _hermite(ndim, counts[ndim - 1])
    noises = np.einsum(
        "nab,jnb->jna",
        np.broadcast_to(directions, (len(pull), ndim, ndim)),
        along + spots[:, None] / np.sqrt(precisions),
    )
    targets = sources.centres + np.einsum("nab,jnb->jna", np.broadcast_to(roots, (len(pull), ndim, ndim)), noises)
    return targets, (log_weights + np.square(spots).sum(axis=1) / 2)[:, None] - np.square(noises).sum(axis=2) / 2


@cache
def _hermite(ndim: int, count: int) -> tuple[Array, Array]:
    """The nodes (J, d) and log-weights (J,) of the product rule for a standard normal density."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(count)
    indices = np.indices((nodes.size,) * ndim).reshape(ndim, -1).T
    return nodes[indices], np.log(weights / math.sqrt(2 * math.pi))[indices].sum(axis=1)
