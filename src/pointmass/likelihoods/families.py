"""Measurements from further families of distributions, and from any of SciPy's."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pointmass._numerics.distributions import is_univariate
from pointmass._runtime.arrays import as_floats
from pointmass._runtime.blame import calling_the_user
from pointmass._runtime.compute import TINY, Array
from pointmass._runtime.lazy import lazy
from pointmass._runtime.user_functions import RowFunction, count_calls
from pointmass.errors import InputError, require_number
from pointmass.likelihoods._base import HUGE, LARGEST_EXPONENT, Observed, Reader, Sensor, log_factorials
from pointmass.likelihoods._laws import Law
from pointmass.likelihoods.stepwise import per_step


class NegativeBinomial(Observed):
    """Counts that vary more than Poisson's: the mean is μ = exposure · exp(h + offset), the variance μ + μ² / size.

    Parameters
    ----------
    size : float
        The larger it is, the nearer the counts are to Poisson's.
    h : float, array_like (m, d), callable or per_step
        As for `Measurement`.
    offset : float, array_like (m,) or per_step
        Added to h.
    exposure : float, array_like (m,) or per_step, optional
        Such as a population or a length of time.

    Raises
    ------
    InputError
        If an argument cannot be used. The message names the cause.

    See Also
    --------
    Poisson : Counts whose variance is their mean.

    Examples
    --------
    >>> np.exp(NegativeBinomial(1)(2, np.zeros((1, 1)), 0)).round(3)
    array([0.125])
    """

    def __init__(self, size: float, h: Reader = 1.0, offset: ArrayLike | per_step = 0.0, exposure: Any = None) -> None:
        super().__init__(h, offset)
        require_number("size", size, above=0)
        self.size, self.exposure = float(size), None if exposure is None else self._by_entry("exposure", exposure)

    def _logs(self, z: Array, expected: Array, seen: Array, steps: Array) -> Array:
        from scipy.special import betaln

        log_factorials(z)
        odds, bases = (
            np.maximum(expected, -HUGE) - math.log(self.size),
            -betaln(z + 1, self.size) - np.log(z + self.size),
        )
        failure = np.maximum(odds, 0) + np.log1p(np.exp(-np.abs(odds)))
        return (z[:, None] * (odds - failure) - self.size * failure + bases[:, None]).sum(axis=2)

    def _law(self, x: Array, steps: Array) -> Law:
        from scipy import special, stats

        return Law(stats.nbinom, self.size, special.expit(math.log(self.size) - self._expected(x, steps)).clip(TINY))


class StudentVolatility(Observed):
    """Returns with heavy tails: z = exp((h + offset) / 2) · t, for a standard Student-t.

    Parameters
    ----------
    df : float
        The degrees of freedom. The variance of z is exp(h + offset) · df / (df − 2).
    h : float, array_like (m, d), callable or per_step
        As for `Measurement`.
    offset : float, array_like (m,) or per_step
        Added to h.

    Raises
    ------
    InputError
        If an argument cannot be used. The message names the cause.

    See Also
    --------
    Volatility : Gaussian returns.

    Examples
    --------
    >>> np.exp(StudentVolatility(1)(0, np.zeros((1, 1)), 0)).round(3)
    array([0.318])
    """

    def __init__(self, df: float, h: Reader = 1.0, offset: ArrayLike | per_step = 0.0) -> None:
        super().__init__(h, offset)
        require_number("df", df, above=0)
        self.df = float(df)

    def _logs(self, z: Array, expected: Array, seen: Array, steps: Array) -> Array:
        from scipy.special import betaln

        height = -betaln(self.df / 2, 0.5) - math.log(self.df) / 2
        squares = (z * z / self.df)[:, None] * np.exp(np.minimum(-expected, LARGEST_EXPONENT))
        return ((height - expected / 2) - (self.df + 1) / 2 * np.log1p(squares)).sum(axis=2)

    def _law(self, x: Array, steps: Array) -> Law:
        from scipy import stats

        return Law(
            stats.t, self.df, 0.0, np.exp(np.clip(self._expected(x, steps), -LARGEST_EXPONENT, LARGEST_EXPONENT) / 2)
        )


class FromDistribution(Sensor):
    """What `Measurement.from_distribution` returns."""

    def __init__(self, distribution: Callable[[Array, int], Any], limits: Any = None) -> None:
        if not callable(distribution) or is_univariate(distribution):
            raise InputError("from_distribution takes a function (x, k) that returns a SciPy distribution")
        self.distribution = distribution
        self._set_limits(limits)

    @lazy
    def _function_ignores_step(self) -> bool:
        return RowFunction(self.distribution, "the distribution").ignores(1)

    def _law(self, x: Array, steps: Array) -> Law:
        count_calls(1)
        with calling_the_user():
            found = self.distribution(x.copy(), int(steps[0]))
        if callable(found) or not is_univariate(found):
            raise InputError(
                f"the function must return a univariate SciPy distribution with its parameters, not {found!r}"
            )
        shape = _shape_of(found)
        if len(shape) > 2 or shape[:1] not in ((), (len(x),)):
            raise InputError(
                f"the distribution's parameters have shape {shape}; for x of shape {x.shape} they must be "
                f"({len(x)},), or ({len(x)}, m) for m entries. Write x[:, 0] for the first axis of the state"
            )
        return Law(found, flat=len(shape) < 2, entries=shape[1] if len(shape) == 2 else 1)

    def _table(self, z: Array, x: Array, steps: Array) -> Array:
        """(T, n) for z (T, m), which may have NaN."""
        law, seen = self._law(x, steps), z == z
        if z.shape[1] != law.entries:
            raise InputError(
                f"the distribution has {law.entries} entries a state, but the measurement has {z.shape[1]}"
            )
        z, sides = self._censored(z, steps, np.ones(z.shape[1], bool))
        logs = law.logs(np.where(seen, z, 0.0)[:, None], None if sides is None else sides[:, None])
        return np.broadcast_to(np.where(seen[:, None], logs, 0.0).sum(axis=2), (len(z), len(x))).copy()

    def __call__(self, z: ArrayLike, x: Array, k: int) -> Array:
        return self._table(as_floats("z", z).reshape(1, -1), x, np.array([k]))[0]


def _shape_of(distribution: Any) -> tuple[int, ...]:
    if not hasattr(distribution, "kwds"):
        return np.shape(distribution.support()[0])
    return np.broadcast_shapes(*map(np.shape, [*distribution.args, *distribution.kwds.values()]))
