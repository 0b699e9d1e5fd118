"""How much each regime's errors matter."""

import numpy as np

from pointmass._engine.goal import Goal
from pointmass._numerics.pair_sums import log_sum
from pointmass._runtime.compute import Array


def discounts(shares: Array, log_switches: Array, goal: Goal) -> Array:
    """(T, r): zero for a regime that counts, and otherwise the log of its weight.

    `shares` (T, r) are the logs of the regimes' probabilities, and `log_switches` (T, r, r) those of the switches.
    A regime's weight is its probability, or the largest part that it has in any regime's next density if that is more.
    So an unlikely regime that the others refill at every step is forgotten, and one that only refills itself is not.
    """
    flows = shares[:, :, None] + log_switches
    with np.errstate(invalid="ignore"):
        parts = np.where(flows > -np.inf, flows - log_sum(flows, 1)[:, None], -np.inf)
    weights = np.maximum(shares, parts.max(axis=2))
    return np.where(weights > goal.floor, 0.0, weights)
