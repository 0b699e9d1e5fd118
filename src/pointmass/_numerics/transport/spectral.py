"""Linear dynamics through characteristic functions, in O(n log n) for any F and any covariance.

Write F = P·L·U in cell units and let z = U·x + (P·L)⁻¹·w. Because U and L are triangular, the transform from
the prior's nodes to the spectrum of z, and the one from there to the predictive nodes, each split into one
pass an axis. The noise multiplies the spectrum in between, so it may be tiny or singular.
"""

import math

import numpy as np

from pointmass._numerics.noise import GaussianNoise, IndependentNoise
from pointmass._numerics.predicted_box import extent
from pointmass._numerics.transitions import LinearTransition
from pointmass._numerics.transport.gaussian import REACH
from pointmass._runtime.compute import Array, compiled
from pointmass.errors import InputError
from pointmass.grid import Grid, along

# A dense matrix beats the chirp z-transform up to about this many nodes or frequencies.
DENSE_LENGTH = 400
# How many sd of support and of spectrum are kept in 1-D to 4-D and beyond: each costs more as d grows.
BAND_LIMITED_DEPTHS = (7.0, 7.0, 6.5, 5.8)
# At that last depth, single precision loses little more, and halves the time of a large spectrum.
SINGLE_PRECISION_SIZE = 500_000


class SpectralPlan:
    """A prediction of the density `values` from the grid `source` to the grid `target`, through its spectrum.

    Making the plan only chooses the frequencies, so that a caller can weigh its `size` and `cost` before calling `run`.
    If `band_limited`, the prior is read as the smooth function through its nodes, and otherwise as point masses.
    """

    def __init__(
        self, transition: LinearTransition, source: Grid, values: Array, target: Grid, *, band_limited: bool
    ) -> None:
        self.source = source
        self.values = values
        self.target = target
        self.band_limited = band_limited
        noise = transition.noise
        ndim = source.ndim
        depth = REACH if not band_limited else BAND_LIMITED_DEPTHS[min(ndim, 4) - 1]
        self.order, self.lower_inverse, self.upper = _factorise(
            transition.matrix * source.steps / target.steps[:, None]
        )
        self.to_z = self.lower_inverse @ np.diag(1 / target.steps)[self.order]
        centre = transition.move((source.lower + source.upper) / 2)

        if isinstance(noise, GaussianNoise):
            centre = centre + noise.mean
            self.noise_cov = self.to_z @ noise.cov @ self.to_z.T
            self.other_noise = None
            tails = np.zeros((2, ndim))
        else:
            assert isinstance(noise, IndependentNoise)
            self.noise_cov = np.zeros((ndim, ndim))
            self.other_noise = noise
            limit = 2 * (target.upper - target.lower) + np.abs(noise.range(0.0)[0])
            ends = self.to_z * np.clip(noise.range(4.5), -limit, limit)[:, None]
            tails = np.array([ends.min(axis=0).sum(axis=1), ends.max(axis=0).sum(axis=1)])

        matrix = self.upper / source.steps
        to_cells = LinearTransition(
            matrix, -matrix @ (source.lower + source.upper) / 2, GaussianNoise(np.zeros(ndim), self.noise_cov)
        )
        self.support = extent(source, values, to_cells, depth) + tails
        if not band_limited or ndim < 4:  # a little slack, where it is cheap
            self.support += np.outer([-1, 1], np.abs(self.upper).sum(axis=1))
        self.shift = self.to_z @ ((target.lower + target.upper) / 2 - centre)
        self.target_reach = np.abs(self.lower_inverse) @ ((np.array(target.shape)[self.order] - 1) / 2)
        # The period keeps the support's copies off the nodes; nodes far outside the support are zeroed instead.
        low, high = self.support
        far = np.maximum(self.shift + self.target_reach - low, high - self.shift + self.target_reach)
        self.spacing = 2 * math.pi / np.minimum(far, high - low)

        smoothing = self.noise_cov + (depth / math.pi) ** 2 * band_limited * self.upper @ self.upper.T
        if np.linalg.cond(smoothing) > 1e15:
            band = np.full(ndim, np.inf)
        else:
            band = depth * np.sqrt(np.diag(np.linalg.inv(smoothing)))
        if band_limited and not np.isfinite(band).all():
            raise InputError("f and noise are singular in the same direction, so the prediction has no density")
        self.half_counts = np.minimum(np.ceil(band / self.spacing), 1e9).astype(int).tolist()
        self.size = math.prod(2 * half + 1 for half in self.half_counts) // 2
        self.cost = 3e5 + 10 * ndim * (self.size + (source.size + target.size) / 4)

    def run(self) -> Array:
        """Returns the predicted density at the nodes of `target`, in that grid's shape."""
        ndim = self.source.ndim
        frequencies = [
            np.arange(-half, half + 1) * step for half, step in zip(self.half_counts, self.spacing, strict=True)
        ]
        # A real density has a Hermitian spectrum, so half of it is enough: first of axis 0, then of the last axis.
        forward = [frequencies[0][self.half_counts[0] :], *frequencies[1:]]
        spectrum = self._forward(forward)
        self._apply_noise(spectrum, forward)
        if ndim > 1:
            half = self.half_counts[-1]
            spectrum = np.concatenate([np.flip(spectrum[1:, ..., : half + 1]).conj(), spectrum[..., half:]])
        result = self._inverse(spectrum, [*frequencies[:-1], frequencies[-1][self.half_counts[-1] :]])
        return np.ascontiguousarray(result.transpose(np.argsort(self.order)))

    def _forward(self, frequencies: list[Array]) -> Array:
        """Returns the spectrum of U·x at the product of `frequencies`, by one pass an axis."""
        ndim = self.source.ndim
        single = self.band_limited and ndim > 3 and self.size > SINGLE_PRECISION_SIZE
        array = np.multiply(
            self.values,
            self.source.cell_volume,
            out=np.empty(self.source.shape, np.float32 if single else float),
        )
        for axis, count in enumerate(self.source.shape):
            nodes = np.arange(count) - (count - 1) / 2
            earlier = [along(frequencies[done], done - axis + ndim, ndim) for done in range(axis)]
            shear = _combine(self.upper[:axis, axis], earlier)
            if shear is not None:
                _twist(array, nodes, -shear[0])
            axis_frequencies = self.upper[axis, axis] * frequencies[axis]
            array = _fourier_pass(array, nodes, -axis_frequencies)
            if self.band_limited:
                seen = axis_frequencies if shear is None else axis_frequencies + shear[0][..., None]
                if np.abs(seen).max() > math.pi:
                    array *= np.abs(seen) <= math.pi
        return array

    def _apply_noise(self, spectrum: Array, frequencies: list[Array]) -> None:
        """Multiplies `spectrum` in place by the noise's characteristic function."""
        ndim = len(frequencies)
        if self.other_noise is None:
            shape = np.array(spectrum.shape)
            _damp(
                spectrum.reshape(-1, shape[-1]),
                shape,
                np.array([f[0] for f in frequencies]),
                self.spacing,
                self.noise_cov,
            )
            return
        mesh = [along(values, axis, ndim) for axis, values in enumerate(frequencies)]
        for axis in range(ndim):
            spectrum *= self.other_noise.characteristic(axis, np.asarray(_combine(self.to_z[:, axis], mesh)))

    def _inverse(self, array: Array, frequencies: list[Array]) -> Array:
        """Returns the density at the target's nodes, with its axes in `order`, from half of the spectrum of z."""
        ndim = len(frequencies)
        nodes = [np.arange(count) - (count - 1) / 2 for count in np.array(self.target.shape)[self.order]]
        scale = 2 * np.prod(self.spacing / (2 * math.pi)) / self.target.cell_volume
        array[..., 0] /= 2  # every other frequency stands for its mirror image too
        for axis in range(ndim):
            earlier = [along(nodes[done], done - axis + ndim, ndim) for done in range(axis)]
            shear = _combine(self.lower_inverse[axis, :axis], earlier)
            if shear is not None:
                _twist(array, frequencies[axis], shear[0])
            array = _fourier_pass(array, frequencies[axis], nodes[axis] + self.shift[axis], real=axis == ndim - 1)
        array = np.multiply(array, scale, dtype=float)
        mesh = [along(values, axis, ndim) for axis, values in enumerate(nodes)]
        for axis, (low, high) in enumerate((self.support - self.shift).T):
            if low > -self.target_reach[axis] or high < self.target_reach[axis]:
                position = np.asarray(_combine(self.lower_inverse[axis], mesh))
                array *= (position >= low) & (position <= high)
        return array


def _factorise(matrix: Array) -> tuple[Array, Array, Array]:
    """Returns the order of the rows, L⁻¹ and U, such that matrix[order] = L·U."""
    from scipy.linalg import lu

    rows, lower, upper = lu(matrix, p_indices=True)
    return np.argsort(rows), np.tril(np.linalg.inv(lower)), upper


def _combine(coefficients: Array, mesh: list[Array]) -> Array | None:
    """Σ coefficient · coordinate, broadcast over only the axes that matter; None when none does."""
    terms = [value * axis for value, axis in zip(coefficients, mesh, strict=True) if abs(value) > 1e-15]
    return sum(terms[1:], terms[0]) if terms else None


def _twist(array: Array, coordinates: Array, shear: Array) -> None:
    """array[s] *= exp(i·s·shear) for the evenly spaced coordinates s of the first axis."""
    phase = np.exp(1j * coordinates[0] * shear)
    turn = np.exp(1j * (coordinates[1] - coordinates[0]) * shear)
    phase = phase.astype(array.dtype)
    turn = turn.astype(array.dtype)
    for layer in array:
        layer *= phase
        phase *= turn


def _fourier_pass(array: Array, sources: Array, targets: Array, *, real: bool = False) -> Array:
    """Σ array[s] · exp(i·s·t) over the first axis, with t as the new last axis. Both are evenly spaced."""
    shape = (*array.shape[1:], targets.size)
    rows = array.reshape(sources.size, -1).T
    pairs = sources.size * targets.size
    if min(sources.size, targets.size) > DENSE_LENGTH or pairs > max(1e5, array.size + math.prod(shape)):
        result = _chirp_pass(rows, sources, targets)
        return np.ascontiguousarray(result.real if real else result).reshape(shape)
    waves = _waves(sources, targets).astype(np.result_type(array, np.complex64), copy=False)
    floats = waves.real.dtype
    if not np.iscomplexobj(array):
        return (rows @ waves.view(floats)).view(waves.dtype).reshape(shape)
    if real:
        parts = np.ascontiguousarray(rows).view(floats)
        return (parts @ np.ascontiguousarray(waves.conj().T).view(floats).T).reshape(shape)
    return (rows @ waves).reshape(shape)


def _chirp_pass(rows: Array, sources: Array, targets: Array) -> Array:
    """Computes the sums of `_fourier_pass` for each of `rows` by the chirp z-transform, which suits long axes."""
    from scipy.signal import ZoomFFT

    step = (sources[-1] - sources[0]) / (sources.size - 1)
    end = targets[-1] + (targets[-1] - targets[0]) / (targets.size - 1)
    transform = ZoomFFT(sources.size, [-step * targets[0], -step * end], targets.size, fs=2 * math.pi)
    return transform(rows) * np.exp(1j * sources[0] * targets)


@compiled
def _waves(sources: Array, targets: Array) -> Array:
    """exp(i·s·t) for every pair, by rotation along t, restarted often enough to keep the rounding small."""
    waves = np.empty((sources.size, targets.size), np.complex128)
    step = (targets[-1] - targets[0]) / (targets.size - 1)
    for row in range(sources.size):
        turn = np.exp(1j * sources[row] * step)
        value = 0j
        for column in range(targets.size):
            value = value * turn if column % 32 else np.exp(1j * sources[row] * targets[column])
            waves[row, column] = value
    return waves


@compiled
def _damp(rows: Array, shape: Array, firsts: Array, spacing: Array, cov: Array) -> None:
    """Multiplies a spectrum in place by exp(−ωᵀ·cov·ω/2).

    `rows` is the spectrum of that `shape` with all axes but the last merged. Each axis's frequencies start at its entry
    of `firsts`, and are `spacing` apart.
    """
    last = shape.size - 1
    frequency = np.empty(shape.size)
    for row in range(len(rows)):
        rest = row
        constant = 0.0
        slope = 0.0
        for axis in range(last - 1, -1, -1):
            rest, index = divmod(rest, shape[axis])
            frequency[axis] = firsts[axis] + index * spacing[axis]
        for axis in range(last):
            slope += 2 * cov[axis, last] * frequency[axis]
            for other in range(last):
                constant += cov[axis, other] * frequency[axis] * frequency[other]
        for column in range(shape[last]):
            value = firsts[last] + column * spacing[last]
            exponent = 0.5 * (constant + value * (slope + value * cov[last, last]))
            rows[row, column] *= math.exp(-exponent) if exponent < 40 else 0.0
