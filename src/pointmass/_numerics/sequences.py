"""Points that fill a cube more evenly than random ones, and are the same at every call."""

import numpy as np

from pointmass._runtime.compute import Array

# The iteration for the root gains a binary digit or more a round.
ROUNDS = 40


def evenly_spread(count: int, ndim: int) -> Array:
    """Returns the first `count` points (count, ndim) of Roberts's additive sequence, which lie in the unit cube."""
    # The root of x^(d + 1) = x + 1 has powers that are badly approximated by fractions.
    root = 2.0
    for _ in range(ROUNDS):
        root = (1 + root) ** (1 / (ndim + 1))
    numbers = np.arange(1, count + 1)
    return (0.5 + numbers[:, None] / root ** np.arange(1, ndim + 1)) % 1
