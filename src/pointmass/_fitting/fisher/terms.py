"""A weighted sum of log-densities, split by the series that each term belongs to."""

from typing import NamedTuple

import numpy as np

from pointmass._runtime.compute import TINY, Array

# A state with less smoothed mass than this is left out. Its gradient would have to be a thousand times the usual one to
# show at a tolerance of 0.001.
LEAST_MASS = 1e-8


class Terms(NamedTuple):
    """Σ weights[j, i] · log p(values[j, i] | states[i]), for J values at each of N states.

    An axis of length 1 in `values` or `owners` serves all along it, so that a state that many series share, or a
    measurement that many states explain, is stated once.
    """

    states: Array
    """(N, d)"""
    steps: Array
    """(N,): the k at each state."""
    values: Array
    """(J, N or 1, e): next states, or measurements."""
    weights: Array
    """(J, N)"""
    owners: Array
    """(J, 1) or (1, N): the number of the series that each term belongs to."""


class Sums(NamedTuple):
    """All terms of the smoothed mean of log p(x, z). Those of the prior have one state, which means nothing."""

    prior: list[Terms]
    transitions: list[Terms]
    measurements: list[Terms]

    @classmethod
    def empty(cls) -> "Sums":
        return cls([], [], [])


class Needs(NamedTuple):
    """What is known of a model, which decides how few terms will do."""

    gaussian_steps: bool
    """The transition is Gaussian, so that only two moments of the next state matter."""
    gaussian_readings: bool
    """Likewise for the measurement, which has no limits."""
    steps_alike: bool
    """The transition depends on neither the step nor an input."""
    readings_alike: bool
    """The measurement does not depend on the step."""


def prior_terms(states: Array, masses: Array, owners: Array) -> Terms:
    """For first `states` (J, d) with these smoothed `masses` (J,), in the series `owners` (J,)."""
    return Terms(states[:1], np.zeros(1, int), states[:, None], masses[:, None], owners[:, None])


def sigma_points(masses: Array, firsts: Array, seconds: Array) -> tuple[Array, Array]:
    """2e values (2e, …, e) and their weights (2e, …) with the same total and the same two moments as some masses.

    `masses` (…) are the totals, `firsts` (…, e) the sums of mass times value, and `seconds` (…, e, e) those of mass
    times the value's square. The mean of a Gaussian's log-density over those masses is its mean over these values.
    """
    size = firsts.shape[-1]
    means = firsts / (masses[..., None] + TINY)
    covs = seconds / (masses[..., None, None] + TINY) - means[..., None] * means[..., None, :]
    if size == 1:
        roots = np.sqrt(covs.clip(0))
    else:
        variances, directions = np.linalg.eigh(covs)
        roots = directions * np.sqrt(size * variances.clip(0))[..., None, :]
    offsets = np.moveaxis(roots, -1, 0)
    values = np.concatenate([means + offsets, means - offsets])
    return values, np.broadcast_to(masses / (2 * size), values.shape[:-1])


def joined(parts: list[Terms]) -> list[Terms]:
    """Few terms in place of many `parts` that each have their own states and one series. Alike shapes are joined."""
    by_count: dict[int, list[Terms]] = {}
    for part in parts:
        by_count.setdefault(len(part.values), []).append(part)
    found = []
    for count, alike in by_count.items():
        values = [np.broadcast_to(part.values, (count, len(part.states), part.values.shape[2])) for part in alike]
        owners = [np.broadcast_to(part.owners, (1, len(part.states))) for part in alike]
        states = np.concatenate([part.states for part in alike])
        steps = np.concatenate([part.steps for part in alike])
        found.append(
            Terms(states, steps, np.hstack(values), np.hstack([part.weights for part in alike]), np.hstack(owners))
        )
    return found
