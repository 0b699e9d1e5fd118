"""A SciPy distribution as the measurement of one state of a Markov chain."""

from typing import Any

import numpy as np

from pointmass._numerics.distributions import is_univariate
from pointmass._runtime.compute import Array
from pointmass.likelihoods.families import FromDistribution


class _Steady:
    """A distribution that is the same wherever the state is."""

    def __init__(self, distribution: Any) -> None:
        self.distribution = distribution

    def at(self, x: Array, k: int) -> Any:
        return self.distribution

    def jointly(self, z: Array, x: Array, k: int) -> Array:
        """The log-likelihood of a distribution of several entries."""
        logs = getattr(self.distribution, "logpdf", None) or self.distribution.logpmf
        return np.full(len(x), logs(z))


def of_one_state(given: Any, limits: Any = None) -> Any:
    """The measurement of a distribution, whose parameters may list a value for each entry. Anything else stays."""
    if hasattr(given, "xk") and callable(given):  # a table of values has no parameters, so no one freezes it
        given = given()
    if callable(given):
        return given
    if not is_univariate(given):
        return _Steady(given).jointly if hasattr(given, "logpdf") or hasattr(given, "logpmf") else given
    if hasattr(given, "kwds") and any(map(np.ndim, [*given.args, *given.kwds.values()])):
        named = {name: np.atleast_2d(value) for name, value in given.kwds.items()}
        given = given.dist(*map(np.atleast_2d, given.args), **named)
    return FromDistribution(_Steady(given).at, limits)
