"""Measurements from exponential families: counts, successes and returns."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pointmass._runtime.compute import Array
from pointmass.errors import InputError, require_number
from pointmass.likelihoods._base import HUGE, LARGEST_EXPONENT, Observed, Reader, log_factorials
from pointmass.likelihoods._laws import Law
from pointmass.likelihoods.stepwise import per_step


class _ExponentialFamily(Observed):
    """log p(z) = statistic(z) · parameter(h) − trials · partition(h) + base(z), so a table is a product of matrices."""

    trials: Any = 1

    def _of_measurement(self, z: Array, trials: Array) -> tuple[Array, Array]:
        """The statistic and the base."""
        raise NotImplementedError

    def _of_state(self, expected: Array) -> tuple[Array, Array]:
        """The parameter and the partition."""
        raise NotImplementedError

    def _logs(self, z: Array, expected: Array, seen: Array, steps: Array) -> Array:
        trials = self._value("trials", steps, seen.size)
        trials = (trials[:, seen] if trials.shape[1] > 1 else trials) + np.zeros(z.shape)
        (statistics, bases), (parameters, partitions) = self._of_measurement(z, trials), self._of_state(expected)
        ones = np.ones(z.shape[1])
        if len(expected) > 1:
            return (statistics[:, None] * parameters - trials[:, None] * partitions) @ ones + (bases @ ones)[:, None]
        left = np.column_stack([statistics, -trials, bases @ ones])
        return left @ np.vstack([parameters[0].T, partitions[0].T, np.ones(expected.shape[1])])


class Poisson(_ExponentialFamily):
    """Counts: z ~ Poisson(exposure · exp(h(x, k) + offset)).

    Parameters
    ----------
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
    NegativeBinomial : Counts that vary more.
    Binomial : Counts out of a known number.

    Examples
    --------
    >>> np.exp(Poisson()(2, np.log([[3.0]]), 0)).round(3)
    array([0.224])
    """

    def __init__(self, h: Reader = 1.0, offset: ArrayLike | per_step = 0.0, exposure: Any = None) -> None:
        super().__init__(h, offset)
        self.exposure = None if exposure is None else self._by_entry("exposure", exposure)

    def _law(self, x: Array, steps: Array) -> Law:
        from scipy import stats

        return Law(stats.poisson, self._of_state(self._expected(x, steps))[1])

    def _of_measurement(self, z: Array, trials: Array) -> tuple[Array, Array]:
        return z, -log_factorials(z)

    def _of_state(self, expected: Array) -> tuple[Array, Array]:
        return np.maximum(expected, -HUGE), np.exp(np.minimum(expected, LARGEST_EXPONENT))


class Binomial(_ExponentialFamily):
    """Successes: z ~ Binomial(trials, logistic(h(x, k) + offset)).

    Parameters
    ----------
    trials : int, array_like (m,) or per_step
        How many there were, a whole number from 0 up.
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
    Poisson : Counts without an upper limit.

    Examples
    --------
    >>> np.exp(Binomial(4)(2, np.zeros((1, 1)), 0)).round(3)
    array([0.375])
    """

    def __init__(self, trials: ArrayLike | per_step, h: Reader = 1.0, offset: ArrayLike | per_step = 0.0) -> None:
        super().__init__(h, offset)
        self.trials = self._by_entry("trials", trials)
        if isinstance(self.trials, float):
            require_number("trials", trials, above=0)
            self.trials = int(self.trials)

    def _check(self, name: str, rows: Array) -> None:
        if name == "trials" and (wrong := (rows < 0) | (rows % 1 > 0) | np.isinf(rows)).any():
            raise InputError(f"trials must be a whole number from 0 up, not {rows[wrong][0]:g}")

    def _law(self, x: Array, steps: Array) -> Law:
        from scipy import special, stats

        chances = special.expit(self._expected(x, steps))
        trials = self._value("trials", steps, chances.shape[2])[:, None]
        return Law(stats.binom, np.nan_to_num(trials).astype(int), chances + 0 * trials)

    def _of_measurement(self, z: Array, trials: Array) -> tuple[Array, Array]:
        advice = f"from 0 to {trials.max():.0f}"
        return z, log_factorials(trials) - log_factorials(z, advice) - log_factorials(trials - z, advice)

    def _of_state(self, expected: Array) -> tuple[Array, Array]:
        return np.maximum(expected, -HUGE), np.maximum(expected, 0) + np.log1p(np.exp(-np.abs(expected)))


class Volatility(_ExponentialFamily):
    """Returns whose log-variance is the state: z ~ N(0, exp(h(x, k) + offset)).

    Parameters
    ----------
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
    StudentVolatility : Returns with heavy tails.

    Examples
    --------
    >>> np.exp(Volatility()(0, np.zeros((1, 1)), 0)).round(3)
    array([0.399])
    """

    def __init__(self, h: Reader = 1.0, offset: ArrayLike | per_step = 0.0) -> None:
        super().__init__(h, offset)

    def _law(self, x: Array, steps: Array) -> Law:
        from scipy import stats

        return Law(stats.norm, 0.0, np.exp(self._expected(x, steps).clip(-LARGEST_EXPONENT, LARGEST_EXPONENT) / 2))

    def _of_measurement(self, z: Array, trials: Array) -> tuple[Array, Array]:
        return -0.5 * z * z, np.full(z.shape, -0.5 * math.log(2 * math.pi))

    def _of_state(self, expected: Array) -> tuple[Array, Array]:
        return np.exp(np.minimum(-expected, LARGEST_EXPONENT)), 0.5 * expected
