"""Additive state noise: Gaussian, or any continuous SciPy distribution."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from pointmass._numerics.closed_forms import WILDEST, normal
from pointmass._numerics.distributions import QUARTILES_APART, as_univariates, is_univariate
from pointmass._numerics.line_convolution import LineKernel
from pointmass._numerics.noise_tables import noise_kernel
from pointmass._runtime.arrays import as_correlation, as_covariance
from pointmass._runtime.compute import Array
from pointmass.errors import InputError

# A correlation matrix with an eigenvalue below this counts as singular.
SINGULAR = 1e-12


class GaussianNoise:
    """A Gaussian noise with this `mean` (d,) and `cov` (d, d), which may be singular."""

    def __init__(self, mean: Array, cov: Array) -> None:
        self.mean = mean
        self.cov = cov
        self.sd = np.sqrt(cov.diagonal())

    @cached_property
    def diagonal(self) -> bool:
        return np.count_nonzero(self.cov) == np.count_nonzero(self.sd)

    @cached_property
    def singular(self) -> bool:
        return not self.sd.all() if self.diagonal else bool(np.linalg.eigvalsh(as_correlation(self.cov))[0] < SINGULAR)

    @cached_property
    def first_axis(self) -> tuple[float, float]:
        return float(self.mean[0]), float(self.cholesky[0, 0])

    @cached_property
    def axes(self) -> tuple[Array, Array]:
        """The means and the sds, for a noise with independent axes. As `cholesky`, it refuses a singular one."""
        return np.array(self.mean, float), self.cholesky.diagonal().copy()

    @cached_property
    def cholesky(self) -> Array:
        if self.singular:
            raise InputError(
                "noise is singular, so it has no density for a named rule to sample; "
                "use rule='auto' or give every direction some variance"
            )
        return np.linalg.cholesky(self.cov)

    @cached_property
    def sharpness(self) -> Array:
        """The matrix that takes a step in the state to units of the noise's width."""
        if not self.singular:
            return np.linalg.inv(self.cholesky)
        floor = np.where(self.sd > 0, 1e-10 * self.sd**2, 1e-100)
        variances, directions = np.linalg.eigh(as_correlation(self.cov + np.diag(floor)))
        return directions.T / np.sqrt(np.maximum(variances, 1e-10))[:, None] / np.sqrt(self.sd**2 + floor)

    @cached_property
    def log_normaliser(self) -> float:
        return float(np.log(np.diag(self.cholesky) * math.sqrt(2 * math.pi)).sum())

    def pdf(self, offsets: Array) -> Array:
        return np.exp(-0.5 * np.square((offsets - self.mean) @ self.sharpness.T).sum(axis=-1) - self.log_normaliser)

    def logpdf(self, offsets: Array) -> Array:
        if self.mean.size == 1:
            flat = normal(offsets.ravel(), *self.first_axis, -self.log_normaliser)
            return flat.reshape(offsets.shape[:-1])
        whitened = np.minimum(np.abs((offsets - self.mean).reshape(-1, self.mean.size) @ self.sharpness.T), WILDEST)
        return (np.square(whitened) @ np.full(self.mean.size, -0.5) - self.log_normaliser).reshape(offsets.shape[:-1])

    def axis_pdf(self, axis: int, offsets: Array) -> Array:
        """One factor of the density of noise with independent axes."""
        sd = self.cholesky[axis, axis]
        return np.exp(-0.5 * ((offsets - self.mean[axis]) / sd) ** 2) / (sd * math.sqrt(2 * math.pi))

    def axis_cdf(self, axis: int, offsets: Array) -> Array:
        from scipy.special import ndtr

        return ndtr((offsets - self.mean[axis]) / max(self.sd[axis], 1e-150))


class IndependentNoise:
    """A noise whose axes are independent, with one univariate SciPy distribution for each."""

    def __init__(self, distributions: Sequence[Any]) -> None:
        self.distributions = [part for given in distributions for part in as_univariates(given)]
        self.sd = np.array([part.scale for part in self.distributions])
        if not ((self.sd > 0) & (self.sd < math.inf)).all():
            raise InputError("noise has invalid parameters: check that its scale is positive and finite")
        self._ranges = {0.0: np.array([[part.median() for part in self.distributions]] * 2)}
        self._kernels: dict[tuple[int, float, float], LineKernel] = {}

    def kernel(self, axis: int, period: float, accuracy: float) -> LineKernel:
        """The noise of one axis as a table for convolutions. Axes with the same distribution share it."""
        key = (self.distributions.index(self.distributions[axis]), period, accuracy)
        if key not in self._kernels:
            self._kernels[key] = noise_kernel(self.distributions[axis], period, accuracy)
        return self._kernels[key]

    def logpdf(self, offsets: Array) -> Array:
        first, *others = (part.logpdf(offsets[..., axis]) for axis, part in enumerate(self.distributions))
        return sum(others, first)

    def quantiles(self, tail: float) -> Array:
        """(2, d): for each axis, the values with the probability `tail` below them and above them."""
        with np.errstate(invalid="ignore"):
            ends = {part: [part.ppf(tail), part.isf(tail)] for part in set(self.distributions)}
        return np.array([ends[part] for part in self.distributions]).T

    def range(self, depth: float) -> Array:
        """Bounds (2, d) that leave out as much mass as `depth` standard deviations of a Gaussian do."""
        if depth not in self._ranges:
            self._ranges[depth] = self.quantiles(0.5 * math.erfc(depth / math.sqrt(2)))
        return self._ranges[depth]

    def pdf(self, offsets: Array) -> Array:
        return np.prod([self.axis_pdf(axis, offsets[..., axis]) for axis in range(len(self.sd))], axis=0)

    def axis_pdf(self, axis: int, offsets: Array) -> Array:
        return self.distributions[axis].pdf(offsets)

    def axis_cdf(self, axis: int, offsets: Array) -> Array:
        return self.distributions[axis].cdf(offsets)

    @cached_property
    def _spectra(self) -> list[tuple[Array, Array, float]]:
        """For each axis: frequencies, the characteristic function about the median, and that median."""
        spectra = []
        for part, sd in zip(self.distributions, self.sd, strict=True):
            step = sd / 128
            count = 2**16
            median = float(part.median())
            masses = np.diff(part.cdf(median + step * (np.arange(count + 1) - count // 2 - 0.5)))
            frequencies = 2 * math.pi * np.fft.rfftfreq(count, step)
            spectrum = np.fft.rfft(np.fft.ifftshift(masses)) / np.sinc(frequencies * step / (2 * math.pi))
            spectra.append((frequencies, spectrum, median))
        return spectra

    def characteristic(self, axis: int, frequencies: Array) -> Array:
        """E[exp(−iωw)] along one axis, from a table."""
        table, spectrum, median = self._spectra[axis]
        value = np.interp(np.abs(frequencies), table, spectrum, right=0)
        return np.where(frequencies < 0, value.conj(), value) * np.exp(-1j * frequencies * median)

    @cached_property
    def sharpness(self) -> Array:
        """As for the Gaussian whose spectrum dies as late: kinks and edges count as a narrow width."""
        level = 1e-5
        bands = np.array([table[np.abs(spectrum) > level].max() for table, spectrum, _ in self._spectra])
        return np.diag(np.minimum(bands / math.sqrt(-2 * math.log(level)), 24 / self.sd))


class JointNoise:
    """A multivariate SciPy distribution. Its spread is estimated from a fixed sample."""

    def __init__(self, distribution: Any, ndim: int) -> None:
        self.distribution = distribution
        count = 20_000
        sample = np.reshape(distribution.rvs(size=count, random_state=np.random.default_rng(0)), (count, -1))
        if sample.shape[1] != ndim:
            raise InputError(f"noise is {sample.shape[1]}-D, but the state is {ndim}-D")
        self._sorted = np.sort(sample, axis=0)
        low, middle, high = np.quantile(sample, [0.25, 0.5, 0.75], axis=0)
        self.sd = (high - low) / QUARTILES_APART
        core = sample[(np.abs(sample - middle) < 3 * self.sd).all(axis=1)]
        self.core_cov = np.atleast_2d(np.cov(core.T))
        # Twice as sharp as a Gaussian of that spread, since the shape is unknown.
        self.sharpness = 2 * np.linalg.inv(np.linalg.cholesky(self.core_cov))

    def range(self, depth: float) -> Array:
        """Bounds (2, d) as for `IndependentNoise.range`. Beyond a `depth` of 7 they are infinite."""
        if depth > 7:
            return np.array([[-np.inf], [np.inf]]) * np.ones(len(self.sd))
        if self.student:
            return self._marginals.range(depth)
        rank = int(0.5 * math.erfc(depth / math.sqrt(2)) * len(self._sorted))
        return self._sorted[[rank, -1 - rank]]

    @cached_property
    def _marginals(self) -> IndependentNoise:
        from scipy import stats

        given = self.distribution
        return IndependentNoise([stats.t(given.df, given.loc, np.sqrt(np.diag(given.shape)))])

    @property
    def student(self) -> bool:
        """Whether it is a multivariate Student-t."""
        return type(self.distribution).__name__ == "multivariate_t_frozen"

    def logpdf(self, offsets: Array) -> Array:
        if not hasattr(self.distribution, "logpdf"):
            return np.log(self.pdf(offsets))
        return np.reshape(self.distribution.logpdf(offsets.reshape(-1, offsets.shape[-1])), offsets.shape[:-1])

    def pdf(self, offsets: Array) -> Array:
        return np.reshape(self.distribution.pdf(offsets.reshape(-1, offsets.shape[-1])), offsets.shape[:-1])

    def axis_cdf(self, axis: int, offsets: Array) -> Array:
        return np.searchsorted(self._sorted[:, axis], offsets) / len(self._sorted)


Noise = GaussianNoise | IndependentNoise | JointNoise


def as_noise(noise: Any, ndim: int | None = None) -> Noise:
    """The noise of an `ndim`-dimensional state; with None, of whatever dimension it has itself."""
    kind = type(noise).__name__
    if kind == "multivariate_normal_frozen":
        return GaussianNoise(np.array(noise.mean, dtype=float), as_covariance("noise", noise.cov, ndim))
    if is_univariate(noise):
        parts = as_univariates(noise)
        return _independent(parts * (ndim or 1) if len(parts) == 1 else parts, ndim)
    if isinstance(noise, list | tuple) and any(map(is_univariate, noise)):
        return _independent([part for given in noise for part in as_univariates(given)], ndim)
    if hasattr(noise, "pdf") and hasattr(noise, "rvs"):
        return JointNoise(noise, ndim or np.size(noise.rvs(random_state=np.random.default_rng(0))))
    cov = as_covariance("noise", noise, ndim)
    return GaussianNoise(np.zeros(len(cov)), cov)


def _independent(parts: Sequence[Any], ndim: int | None) -> Noise:
    if ndim and len(parts) != ndim:
        raise InputError(f"noise lists {len(parts)} distributions, but the state is {ndim}-D")
    noise = IndependentNoise(parts)
    if all(part.name in ("norm", "Normal", "StandardNormal") for part in parts):
        sds = [float(part.isf(0.5 * math.erfc(math.sqrt(0.5))) - part.median()) for part in parts]
        return GaussianNoise(np.array([part.median() for part in parts]), np.diag(np.square(sds)))
    return noise
