"""The usual measurement model, z = h(x) + v."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pointmass._numerics.noise import GaussianNoise, IndependentNoise, Noise, as_noise
from pointmass._runtime.arrays import as_floats
from pointmass._runtime.compute import Array
from pointmass.errors import InputError


class Measurement:
    """A `log_likelihood` for z = h(x, k) + v that leaves out the NaN entries of a partly missing z.

    `h` is a number, a matrix (m, d), or a function of x (n, d) and k that returns (n, m). `noise` is a
    variance, a covariance, or a frozen univariate SciPy distribution (or a list of them) as for `Dynamics`.
    """

    def __init__(self, h: Callable[[Array, int], ArrayLike] | ArrayLike, noise: Any) -> None:
        self.h = h if callable(h) else as_floats("h", h)
        if not callable(self.h) and (self.h.ndim > 2 or not np.isfinite(self.h).all()):
            raise InputError(f"h must be a finite number, a matrix or a function h(x, k), not {h!r}")
        self.noise = noise
        self._noises: dict[bytes, Noise] = {}
        checked = as_noise(noise)
        if not isinstance(checked, GaussianNoise | IndependentNoise) or getattr(checked, "singular", False):
            raise InputError(
                "a measurement's noise must be Gaussian or axis-wise, with a positive variance in every direction"
            )

    def __call__(self, z: ArrayLike, x: Array, k: int) -> Array:
        z = np.ravel(z)
        expected = self.expected(x, k)
        if expected.size != len(x) * z.size:
            raise InputError(f"h gives {expected.size / len(x):g} number(s) a state, but the measurement has {z.size}")
        seen = ~np.isnan(z)
        residuals = (z - expected.reshape(len(x), z.size))[:, seen]
        noise = self._seen_noise(seen)
        if isinstance(noise, IndependentNoise):
            return np.sum(
                [part.logpdf(column) for part, column in zip(noise.distributions, residuals.T, strict=True)],
                axis=0,
            )
        assert isinstance(noise, GaussianNoise)
        # Clipped so that the square of the wildest outlier is still finite.
        whitened = np.clip(np.dot(residuals - noise.mean, noise.sharpness.T), -1e150, 1e150)
        return -0.5 * np.einsum("ij,ij->i", whitened, whitened) - noise.log_normaliser

    def expected(self, x: Array, k: int) -> Array:
        if callable(self.h):
            return as_floats("the result of h", self.h(x, k))
        if self.h.ndim == 0:
            return self.h * x
        matrix = self.h.reshape(-1, 1) if x.shape[1] == 1 and self.h.ndim == 1 else np.atleast_2d(self.h)
        if matrix.shape[1] != x.shape[1]:
            raise InputError(f"h has {matrix.shape[1]} column(s), but the state is {x.shape[1]}-D")
        return np.dot(x, matrix.T)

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
