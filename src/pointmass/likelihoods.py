"""The usual measurement models. Each is a `log_likelihood(z, x, k)` that leaves out the NaN entries of z."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pointmass._numerics.noise import GaussianNoise, IndependentNoise, Noise, as_noise
from pointmass._numerics.pair_sums import log_sum
from pointmass._numerics.space import as_periods, wrapped
from pointmass._runtime.arrays import as_floats
from pointmass._runtime.compute import Array
from pointmass._runtime.lazy import lazy
from pointmass._runtime.user_functions import RowFunction
from pointmass.errors import InputError, require_number

Sensor = Callable[[Array, int], ArrayLike] | ArrayLike
# These keep a rate of zero or beyond all numbers from giving NaN: it is merely very unlikely.
HUGE, LARGEST_EXPONENT = 1e100, 600.0


class _Observed:
    """A measurement that depends on the state through h(x, k) + offset."""

    offset: Any = 0.0

    def __init__(self, h: Sensor, offset: ArrayLike = 0.0) -> None:
        self.h, self.offset = h if callable(h) else as_floats("h", h), as_floats("offset", offset)[()]
        if not callable(self.h) and (self.h.ndim > 2 or not np.isfinite(self.h).all()):
            raise InputError(f"h must be a finite number, a matrix or a function h(x, k), not {h!r}")
        if np.isnan(self.offset).any() or np.size(self.offset) != max(np.shape(self.offset), default=1):
            raise InputError(f"offset must be a number, or one for each entry of a measurement, not {offset!r}")

    def __getstate__(self) -> dict[str, Any]:
        """Without what is computed from the arguments."""
        return {
            name: value
            for name, value in vars(self).items()
            if name not in ("_rows", "_given_noise", "_noises", "_known_turns")
        }

    @lazy
    def _rows(self) -> RowFunction:
        assert callable(self.h)
        return RowFunction(self.h, "h")

    @property
    def _same_at_all_steps(self) -> bool:
        return not callable(self.h) or self._rows.ignores(1)

    def expected(self, x: Array, k: int) -> Array:
        """h at the states x (n, d)."""
        if callable(self.h):
            return self._rows([x], [k])
        if self.h.ndim == 0:
            return self.h * x
        matrix = self.h.reshape(-1, 1) if x.shape[1] == 1 and self.h.ndim == 1 else np.atleast_2d(self.h)
        if matrix.shape[1] != x.shape[1]:
            raise InputError(f"h has {matrix.shape[1]} column(s), but the state is {x.shape[1]}-D")
        return np.dot(x, matrix.T)

    def _shifted(self, x: Array, k: int, entries: int) -> Array:
        """h + offset as (n, `entries`)."""
        expected = self.expected(x, k)
        if expected.size != len(x) * entries:
            raise InputError(f"h gives {expected.size / len(x):g} number(s) a state, but the measurement has {entries}")
        if np.size(self.offset) not in (1, entries):
            raise InputError(
                f"offset has {np.size(self.offset)} numbers, but a measurement has {entries}; for an offset that "
                "changes by step, write h=lambda x, k: x[:, 0] + offset[k]"
            )
        return expected.reshape(len(x), entries) + np.ravel(self.offset)

    def _logs(self, z: Array, expected: Array, seen: Array) -> Array:
        """(T, n) for measurements z (T, s) and what the states expect of them (T or 1, n, s).

        Both hold only the entries that are `seen` (m,).
        """
        raise NotImplementedError

    def _entries_add(self, entries: int) -> bool:
        """Whether it is quicker to take each entry on its own, and right."""
        return False

    def __call__(self, z: ArrayLike, x: Array, k: int) -> Array:
        z = as_floats("z", z).ravel()
        expected, seen = self._shifted(x, k, z.size), z == z
        if not seen.any():
            return np.zeros(len(x))
        try:
            return self._logs(z[None, seen], (expected if seen.all() else expected[:, seen])[None], seen)[0]
        except _OutOfRangeError as error:
            raise InputError(f"the measurement at step {k}, {z[seen].tolist()}, {error}") from None


class _OutOfRangeError(InputError):
    """A measurement is none that the family can give."""


class _ExponentialFamily(_Observed):
    """log p(z) = statistic(z) · parameter(h) − partition(h) + base(z), so that a table is a product of matrices."""

    def _of_measurement(self, z: Array) -> tuple[Array, Array]:
        """The statistic and the base."""
        raise NotImplementedError

    def _of_state(self, expected: Array) -> tuple[Array, Array]:
        """The parameter and the partition."""
        raise NotImplementedError

    def _logs(self, z: Array, expected: Array, seen: Array) -> Array:
        (statistics, bases), (parameters, partitions) = self._of_measurement(z), self._of_state(expected)
        ones = np.ones(z.shape[1])
        if len(expected) > 1:
            return (statistics[:, None] * parameters - partitions) @ ones + (bases @ ones)[:, None]
        left = np.column_stack([statistics, bases @ ones, np.ones(len(z))])
        return left @ np.vstack([parameters[0].T, np.ones(expected.shape[1]), -(partitions[0] @ ones)])


class Measurement(_Observed):
    """The measurement z = h(x, k) + v.

    Parameters
    ----------
    h : float, array_like (m, d) or callable
        A function takes x (n, d) and k, and returns (n, m).
    noise : float, array_like (m,) or (m, m), SciPy distribution or list of them
        A variance, one an entry, or a covariance; or univariate distributions, as for `Dynamics`.
    periods : float or sequence, optional
        The period of every entry of z, or one each with None for a plain one. The noise wraps round it.

    Examples
    --------
    >>> compass = Measurement(1, 1.0, periods=360)
    >>> compass(359, np.array([[1.0], [357.0]]), 0).round(2)
    array([-2.92, -2.92])
    """

    periods: Any = None

    def __init__(self, h: Sensor, noise: Any, periods: Any = None) -> None:
        super().__init__(h)
        as_periods(periods, None)
        self.noise, self.periods = noise, periods
        checked = self._given_noise
        if not isinstance(checked, GaussianNoise | IndependentNoise) or getattr(checked, "singular", False):
            raise InputError(
                "a measurement's noise must be Gaussian or axis-wise, with a positive variance in every direction"
            )

    @lazy
    def _given_noise(self) -> Noise:
        return as_noise(self.noise)

    @lazy
    def _noises(self) -> dict[bytes, Noise]:
        """By the entries that are seen."""
        return {np.ones(len(self._given_noise.sd), bool).tobytes(): self._given_noise}

    def _logs(self, z: Array, expected: Array, seen: Array) -> Array:
        noise, residuals = self._seen_noise(seen), z[:, None] - expected
        if self.periods is None:
            logs = noise.logpdf(residuals)
        else:
            periods = as_periods(self.periods, seen.size)[seen]
            centre, shifts = self._turns(noise, periods, seen)
            residuals = wrapped(residuals, periods, centre - periods / 2)
            turns = [noise.logpdf(residuals + shift) for shift in shifts]
            logs = turns[0] if len(turns) == 1 else log_sum(np.array(turns), 0)
        if isinstance(noise, IndependentNoise) and np.isnan(expected).any():  # a density takes NaN for impossible
            return np.where(np.isnan(expected).any(axis=-1), np.nan, logs)
        return logs

    def _entries_add(self, entries: int) -> bool:
        noise = self._seen_noise(np.ones(entries, bool))
        return not isinstance(noise, GaussianNoise) or noise.diagonal

    def _turns(self, noise: Noise, periods: Array, seen: Array) -> tuple[Array, Array]:
        """The noise's centre, and the whole turns that it reaches across."""
        known = vars(self).setdefault("_known_turns", {})
        if (key := seen.tobytes()) not in known:
            gaussian = isinstance(noise, GaussianNoise)
            low, high = noise.mean + np.outer([-6, 6], noise.sd) if gaussian else noise.range(4.5)  # type: ignore[union-attr]
            centre = (low + high) / 2 if gaussian else noise.range(0.0)[0]  # type: ignore[union-attr]
            reach = np.maximum(high - centre, centre - low) / np.where(periods > 0, periods, np.inf)
            most = max(int(400 ** (1 / max(int(np.count_nonzero(periods)), 1)) - 1) // 2, 1)
            counts = np.minimum(reach + 0.4999, most).astype(int)
            known[key] = centre, (np.indices(2 * counts + 1).reshape(periods.size, -1).T - counts) * periods
        return known[key]

    def _seen_noise(self, seen: Array) -> Noise:
        if (key := seen.tobytes()) not in self._noises:
            try:
                whole = as_noise(self.noise, seen.size) if seen.all() else self._seen_noise(np.ones(seen.size, bool))
            except InputError as error:
                raise InputError(
                    f"the measurement has {seen.size} entries, which its noise does not fit: {error}"
                ) from None
            if seen.all():
                self._noises[key] = whole
            elif isinstance(whole, GaussianNoise):
                self._noises[key] = GaussianNoise(whole.mean[seen], whole.cov[np.ix_(seen, seen)])
            elif isinstance(whole, IndependentNoise):
                self._noises[key] = IndependentNoise([whole.distributions[index] for index in np.flatnonzero(seen)])
        return self._noises[key]


class Poisson(_ExponentialFamily):
    """Counts: z ~ Poisson(exp(h(x, k) + offset)).

    Parameters
    ----------
    h : float, array_like (m, d) or callable
        As for `Measurement`.
    offset : float or array_like (m,)

    Examples
    --------
    >>> np.exp(Poisson()(2, np.log([[3.0]]), 0)).round(3)
    array([0.224])
    """

    def __init__(self, h: Sensor = 1.0, offset: ArrayLike = 0.0) -> None:
        super().__init__(h, offset)

    def _of_measurement(self, z: Array) -> tuple[Array, Array]:
        return z, -_log_factorials(z, math.inf)

    def _of_state(self, expected: Array) -> tuple[Array, Array]:
        return np.maximum(expected, -HUGE), np.exp(np.minimum(expected, LARGEST_EXPONENT))


class Binomial(_ExponentialFamily):
    """Successes: z ~ Binomial(trials, logistic(h(x, k) + offset)).

    Parameters
    ----------
    trials : int
    h : float, array_like (m, d) or callable
        As for `Measurement`.
    offset : float or array_like (m,)

    Examples
    --------
    >>> np.exp(Binomial(4)(2, np.zeros((1, 1)), 0)).round(3)
    array([0.375])
    """

    def __init__(self, trials: int, h: Sensor = 1.0, offset: ArrayLike = 0.0) -> None:
        super().__init__(h, offset)
        require_number("trials", trials, above=0)
        if trials != int(trials):
            raise InputError(f"trials must be a whole number, not {trials!r}")
        self.trials = int(trials)

    def _of_measurement(self, z: Array) -> tuple[Array, Array]:
        failures = _log_factorials(self.trials - z, self.trials)
        return z, math.lgamma(self.trials + 1) - _log_factorials(z, self.trials) - failures

    def _of_state(self, expected: Array) -> tuple[Array, Array]:
        return np.maximum(expected, -HUGE), self.trials * np.logaddexp(0, expected)


class Volatility(_ExponentialFamily):
    """Returns whose log-variance is the state: z ~ N(0, exp(h(x, k) + offset)).

    Parameters
    ----------
    h : float, array_like (m, d) or callable
        As for `Measurement`.
    offset : float or array_like (m,)

    Examples
    --------
    >>> np.exp(Volatility()(0, np.zeros((1, 1)), 0)).round(3)
    array([0.399])
    """

    def __init__(self, h: Sensor = 1.0, offset: ArrayLike = 0.0) -> None:
        super().__init__(h, offset)

    def _of_measurement(self, z: Array) -> tuple[Array, Array]:
        return -0.5 * z * z, np.full(z.shape, -0.5 * math.log(2 * math.pi))

    def _of_state(self, expected: Array) -> tuple[Array, Array]:
        return np.exp(np.minimum(-expected, LARGEST_EXPONENT)), 0.5 * expected


def _log_factorials(counts: Array, most: float) -> Array:
    from scipy.special import gammaln

    if not ((counts >= 0) & (counts <= most) & (counts % 1 == 0)).all():
        raise _OutOfRangeError(f"must be whole numbers from 0 {f'to {most}' if most < math.inf else 'up'}")
    return gammaln(counts + 1)
