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
from pointmass._runtime.user_functions import RowFunction
from pointmass.errors import InputError, require_number

Sensor = Callable[[Array, int], ArrayLike] | ArrayLike


class _Observed:
    """A measurement that depends on the state through h(x, k) + offset."""

    offset: Any = 0.0

    def __init__(self, h: Sensor, offset: ArrayLike = 0.0) -> None:
        self.h, self.offset = h if callable(h) else as_floats("h", h), as_floats("offset", offset)[()]
        if not callable(self.h) and (self.h.ndim > 2 or not np.isfinite(self.h).all()):
            raise InputError(f"h must be a finite number, a matrix or a function h(x, k), not {h!r}")

    def expected(self, x: Array, k: int) -> Array:
        """h at the states x (n, d)."""
        if callable(self.h):
            if "_rows" not in vars(self):
                self._rows = RowFunction(self.h, "h")
            return self._rows([x], [k])
        if self.h.ndim == 0:
            return self.h * x
        matrix = self.h.reshape(-1, 1) if x.shape[1] == 1 and self.h.ndim == 1 else np.atleast_2d(self.h)
        if matrix.shape[1] != x.shape[1]:
            raise InputError(f"h has {matrix.shape[1]} column(s), but the state is {x.shape[1]}-D")
        return np.dot(x, matrix.T)

    def _over_steps(self, z: Array, x: Array) -> Array | None:
        """The log-likelihoods (steps, n) of many measurements at once, where h is fixed and gives one number."""
        plain = not callable(self.h) and getattr(self, "periods", None) is None and z.size == len(z)
        if (
            not plain
            or type(self).__module__ != __name__
            or (expected := self.expected(x, 0) + self.offset).size != len(x)
        ):
            return None
        return self._logs(z.reshape(-1, 1), expected.ravel())

    def _logs(self, z: Array, expected: Array) -> Array:
        """Of single entries, which broadcast."""
        raise NotImplementedError

    def __call__(self, z: ArrayLike, x: Array, k: int) -> Array:
        z, expected, _ = self._paired(z, x, k)
        try:
            return self._logs(z, expected).sum(axis=1)
        except InputError as error:
            raise InputError(f"the measurement at step {k}, {z.tolist()}, {error}") from None

    def _paired(self, z: ArrayLike, x: Array, k: int) -> tuple[Array, Array, Array]:
        """The entries of z that are there (s,), what each state expects of them (n, s), and which those are."""
        z, expected = as_floats("z", z).ravel(), self.expected(x, k)
        if expected.size != len(x) * z.size:
            raise InputError(f"h gives {expected.size / len(x):g} number(s) a state, but the measurement has {z.size}")
        seen, expected = z == z, expected.reshape(len(x), z.size) + self.offset
        return (z, expected, seen) if seen.all() else (z[seen], expected[:, seen], seen)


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
        self._noises: dict[bytes, Noise] = {}
        checked = as_noise(noise)
        if not isinstance(checked, GaussianNoise | IndependentNoise) or getattr(checked, "singular", False):
            raise InputError(
                "a measurement's noise must be Gaussian or axis-wise, with a positive variance in every direction"
            )

    def __call__(self, z: ArrayLike, x: Array, k: int) -> Array:
        z, expected, seen = self._paired(z, x, k)
        if not z.size:
            return np.zeros(len(x))
        noise, residuals = self._seen_noise(seen), z - expected
        if self.periods is None:
            logs = noise.logpdf(residuals)
        else:
            periods = as_periods(self.periods, seen.size)[seen]
            centre, shifts = self._turns(noise, periods, seen)
            residuals = wrapped(residuals, periods, centre - periods / 2)
            logs = log_sum(np.array([noise.logpdf(residuals + shift) for shift in shifts]), 0)
        return np.where(np.isnan(residuals).any(axis=1), np.nan, logs) if isinstance(noise, IndependentNoise) else logs

    def _logs(self, z: Array, expected: Array) -> Array:
        return self._seen_noise(np.ones(1, bool)).logpdf((z - expected)[..., None])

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
                whole = as_noise(self.noise, seen.size)
            except InputError as error:
                raise InputError(
                    f"the measurement has {seen.size} entries, which its noise does not fit: {error}"
                ) from None
            if isinstance(whole, GaussianNoise):
                self._noises[key] = GaussianNoise(whole.mean[seen], whole.cov[np.ix_(seen, seen)])
            elif isinstance(whole, IndependentNoise):
                self._noises[key] = IndependentNoise([whole.distributions[index] for index in np.flatnonzero(seen)])
        return self._noises[key]


class Poisson(_Observed):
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

    def _logs(self, z: Array, expected: Array) -> Array:
        return z * expected - np.exp(np.minimum(expected, 700)) - _log_factorials(z, math.inf)


class Binomial(_Observed):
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

    def _logs(self, z: Array, expected: Array) -> Array:
        ways = (
            math.lgamma(self.trials + 1)
            - _log_factorials(z, self.trials)
            - _log_factorials(self.trials - z, self.trials)
        )
        return z * expected - self.trials * np.logaddexp(0, expected) + ways


class Volatility(_Observed):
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

    def _logs(self, z: Array, expected: Array) -> Array:
        return (-0.5 * z * z) * np.exp(np.minimum(-expected, 600)) - 0.5 * (expected + math.log(2 * math.pi))


def _log_factorials(counts: Array, most: float) -> Array:
    from scipy.special import gammaln

    if not ((counts >= 0) & (counts <= most) & (counts % 1 == 0)).all():
        raise InputError(f"must be whole numbers from 0 {f'to {most}' if most < math.inf else 'up'}")
    return gammaln(counts + 1)
