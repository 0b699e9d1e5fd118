"""A measurement that is a function of the state plus a noise."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from pointmass._numerics.closed_forms import normal
from pointmass._numerics.noise import GaussianNoise, IndependentNoise, Noise, as_noise
from pointmass._numerics.pair_sums import log_sum
from pointmass._numerics.space import as_periods, wrapped
from pointmass._runtime.compute import Array, compiled
from pointmass._runtime.lazy import lazy
from pointmass.errors import InputError
from pointmass.likelihoods._base import HUGE, Observed, Reader
from pointmass.likelihoods.families import FromDistribution
from pointmass.likelihoods.stepwise import per_step

NO_NOISE = (
    "a measurement's noise must have a positive variance in every direction; for an exact reading, write a variance "
    "far below the state's, such as 1e-8 times it"
)


class Measurement(Observed):
    """The measurement z = h(x, k) + v.

    Parameters
    ----------
    h : float, array_like (m, d), callable or per_step
        A function takes x (n, d) and k, and returns (n, m).
    noise : float, array_like (m,) or (m, m), SciPy distribution or list of them
        A variance, one an entry, or a covariance; or univariate distributions, as for `Dynamics`; or `per_step` of
        any of those.
    periods : float or sequence, optional
        The period of every entry of z, or one each with None for a plain one. The noise wraps round it.
    limits : (low, high), optional
        A reading at or beyond a limit says only that z lay there or farther out. Each is None, a number, one an
        entry, or `per_step`.

    Raises
    ------
    InputError
        If an argument cannot be used, or `limits` come with `periods` or with a full covariance.

    See Also
    --------
    Measurement.from_distribution : Any of SciPy's distributions.
    Poisson, NegativeBinomial, Binomial : Counts.
    Volatility, StudentVolatility : Returns.
    per_step : Values that change by step.

    Examples
    --------
    >>> compass = Measurement(1, 1.0, periods=360)
    >>> compass(359, np.array([[1.0], [357.0]]), 0).round(2)
    array([-2.92, -2.92])
    """

    periods: Any = None

    def __init__(self, h: Reader, noise: Any, periods: Any = None, *, limits: Any = None) -> None:
        super().__init__(h)
        as_periods(periods, None)
        self.noise, self.periods = noise, periods
        self._set_limits(limits)
        if limits is not None and periods is not None:
            raise InputError("a measurement with periods cannot have limits")
        if not isinstance(noise, per_step):
            self._require_usable(self._given_noise)

    @staticmethod
    def from_distribution(distribution: Callable[[Array, int], Any], limits: Any = None) -> FromDistribution:
        """A measurement from any of SciPy's univariate distributions, continuous or on whole numbers.

        Parameters
        ----------
        distribution : callable
            It takes x (n, d) and k, and returns a distribution whose parameters have shape (n,), or (n, m) for m
            independent entries.
        limits : optional
            As for `Measurement`.

        Returns
        -------
        callable
            A `log_likelihood(z, x, k)` that can also be checked, forecast and simulated.

        Raises
        ------
        InputError
            If `distribution` is not a function. When it is used, also if it returns anything else than the above.

        Examples
        --------
        >>> from scipy import stats
        >>> waiting = Measurement.from_distribution(lambda x, k: stats.expon(scale=np.exp(x[:, 0])))
        >>> waiting(2.0, np.zeros((1, 1)), 0)
        array([-2.])
        """
        return FromDistribution(distribution, limits)

    def _require_usable(self, noise: Noise) -> None:
        if not isinstance(noise, GaussianNoise | IndependentNoise):
            raise InputError("a measurement's noise must be Gaussian or axis-wise")
        if isinstance(noise, GaussianNoise) and noise.singular:
            raise InputError(NO_NOISE)
        if isinstance(noise, GaussianNoise) and self.low is not None and not noise.diagonal:
            raise InputError("limits need a noise whose entries are independent, not a full covariance")

    def _check(self, name: str, rows: Array) -> None:
        if name == "noise" and ((rows.diagonal(0, 1, 2) if rows.ndim == 3 else rows) <= 0).any():
            raise InputError(NO_NOISE)

    @property
    def _is_log_concave(self) -> bool:  # type: ignore[override]
        if isinstance(self.noise, per_step):
            return self._has_variances_by_step
        return self.periods is None and isinstance(self._given_noise, GaussianNoise)

    @property
    def _has_variances_by_step(self) -> bool:
        """And no more than that, so that many steps can be taken at once."""
        noise = self.noise
        if not isinstance(noise, per_step) or noise._holds_distributions or self.periods is not None:
            return False
        return noise._table.ndim < 3 and all(np.ndim(row) < 2 for row in list(noise.given.values())[-1:])

    @lazy
    def _given_noise(self) -> Noise:
        return as_noise(self.noise)

    @lazy
    def _noises(self) -> dict[bytes, Noise]:
        """By the entries that are seen."""
        return {np.ones(len(self._given_noise.sd), bool).tobytes(): self._given_noise}

    def _at_nodes(self, z: Any, x: Array, k: int) -> Array:
        """One number under a steady noise needs none of the arrays over steps and entries, which cost more than h."""
        logs_of = self._logs_of_residuals
        if logs_of is None or z.size != 1:
            return self(z, x, k)
        residuals = self.expected(x, k).ravel()
        if residuals.size != len(x) or not _subtract_from(z.item(), residuals):
            return self(z, x, k)  # which knows what to make of a faulty h
        return logs_of(residuals)

    @lazy
    def _logs_of_residuals(self) -> Callable[[Array], Array] | None:
        """The noise's log-density on a flat array, if it has one entry, and neither changes, wraps nor is cut off."""
        if self.periods is not None or self.low is not None or isinstance(self.noise, per_step):
            return None
        noise = self._given_noise
        if noise.sd.size > 1:
            return None
        if isinstance(noise, IndependentNoise):
            return noise.distributions[0].quick_logpdf
        assert isinstance(noise, GaussianNoise)
        mean, sd = noise.first_axis
        height = -noise.log_normaliser
        return lambda residuals: normal(residuals, mean, sd, height)

    def _logs(self, z: Array, expected: Array, seen: Array, steps: Array) -> Array:
        if isinstance(self.noise, per_step):
            return self._logs_by_step(z, expected, seen, steps)
        z, sides = self._censored(z, steps, seen)
        noise, residuals = self._seen_noise(seen), z[:, None] - expected
        if sides is not None:
            logs = _censored_logs(noise, residuals, sides)
        elif self.periods is None:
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

    def _logs_by_step(self, z: Array, expected: Array, seen: Array, steps: Array) -> Array:
        if self._has_variances_by_step:
            (z, sides), variances = self._censored(z, steps, seen), self._value("noise", steps, seen.size)
            sds = np.sqrt(variances[:, seen] if variances.shape[1] > 1 else variances)
            return _gaussian_logs(z[:, None] - expected, sds[:, None], sides)
        logs = np.empty((len(z), expected.shape[1]))
        for row, k in enumerate(steps.tolist()):
            own = self._at_step(k)
            own._require_usable(own._given_noise)
            logs[row] = own._logs(z[None, row], expected[None, row % len(expected)], seen, steps[None, row])
        return logs

    def _entries_add(self, entries: int) -> bool:
        if isinstance(self.noise, per_step):
            return self._has_variances_by_step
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
            except InputError:
                raise InputError(
                    f"the measurement has {seen.size} entries, which its noise does not fit: that has "
                    f"{len(self._given_noise.sd)}. For a noise that changes by step, write per_step(variances)"
                ) from None
            if seen.all():
                self._noises[key] = whole
            elif isinstance(whole, GaussianNoise):
                self._noises[key] = GaussianNoise(whole.mean[seen], whole.cov[np.ix_(seen, seen)])
            elif isinstance(whole, IndependentNoise):
                self._noises[key] = IndependentNoise([whole.distributions[index] for index in np.flatnonzero(seen)])
        return self._noises[key]


@compiled
def _subtract_from(reading: float, expected: Array) -> bool:
    """Turns `expected` into the residuals, and returns whether all are of a size that no density overflows on."""
    moderate = True
    for node in range(expected.size):
        expected[node] = reading - expected[node]
        moderate &= abs(expected[node]) < HUGE
    return moderate


def _gaussian_logs(residuals: Array, sds: Array, sides: Array | None) -> Array:
    """(T, n) from (T, n, s). Where `sides` (T, s) is −1 or 1, the tail beyond a residual counts, not its density."""
    scores = residuals / sds
    logs = -0.5 * scores * scores - np.log(sds * math.sqrt(2 * math.pi))
    if sides is not None:
        from scipy.special import log_ndtr

        rows, entries = np.nonzero(sides)
        logs[rows, :, entries] = log_ndtr(-sides[rows, entries, None] * scores[rows, :, entries])
    return logs @ np.ones(logs.shape[2])


def _censored_logs(noise: Noise, residuals: Array, sides: Array) -> Array:
    if isinstance(noise, GaussianNoise):
        return _gaussian_logs(residuals - noise.mean, noise.sd, sides)
    assert isinstance(noise, IndependentNoise)
    logs = np.zeros(residuals.shape[:2])
    for entry, part in enumerate(noise.distributions):
        for side in np.unique(sides[:, entry]).tolist():
            own = residuals[(rows := sides[:, entry] == side), :, entry]
            logs[rows] += part.log_tail(own, side) if side else part.logpdf(own)
    return logs
