"""The probabilities of the regimes, and how much each regime's errors matter. A *share* is a probability's log."""

import numpy as np

from pointmass._engine.errors.moments import Moments
from pointmass._engine.goal import Goal
from pointmass._engine.stretch import ERROR_A_DIFFERENCE, RegimeRows
from pointmass._numerics.pair_sums import log_sum
from pointmass._runtime.compute import Array


def discounts(shares: Array, log_matrices: Array, goal: Goal) -> Array:
    """(T, r): zero for a regime that counts, and otherwise the log of its weight.

    A regime's weight is its probability, or the largest part that it has in any regime's next density if that is more.
    So an unlikely regime that the others refill at every step is forgotten, and one that only refills itself is not.
    """
    flows = shares[:, :, None] + log_matrices
    with np.errstate(invalid="ignore"):
        parts = np.where(flows > -np.inf, flows - log_sum(flows, 1)[:, None], -np.inf)
    weights = np.maximum(shares, parts.max(axis=2))
    return np.where(weights > goal.floor, 0.0, weights)


def combined_errors(shares: Array, errors: Array, counted: Array) -> Array:
    """(T,): the worst of the probabilities' errors, and of the `errors` (T, r) of the regimes that are `counted`.

    `shares` (members, T, r) are those of both densities.
    """
    by_probability = ERROR_A_DIFFERENCE * np.abs(np.exp(shares[0]) - np.exp(shares[-1]))
    return np.maximum(by_probability, np.where(counted, errors, 0.0)).max(axis=1)


def regime_rows(shares: Array, moments: list[Moments]) -> RegimeRows:
    """From the fine density's `shares` (T, r). An impossible regime has no mean."""
    impossible = np.where(shares > -np.inf, 0.0, np.nan)[:, :, None]
    means = np.stack([means for means, _ in moments], axis=1)
    sds = np.sqrt(np.stack([covs.diagonal(0, 1, 2) for _, covs in moments], axis=1))
    return RegimeRows(np.exp(shares), means + impossible, sds + impossible)
