"""The filter and the smoother that a user would write: a fixed even grid, and a kernel that is stored where it can
be."""

from collections.abc import Callable
from functools import cache, reduce
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, sparse

from references.catalogue.models import PRIOR_SD, Model
from references.catalogue.motions import NOISES, Motion

# A sparse matrix leaves out entries below this share of the largest. It pays below this share of filled entries.
DROPPED, SPARSE_BELOW = 1e-10, 0.15
# A generator's stored eigenvectors serve every interval. On more nodes than this they are too nearly dependent.
MOST_MODES = 100
# The points in a cell along each axis, for a likelihood that depends on one axis or on two.
SPLITS = {1: 200, 2: 1}


class Factored(NamedTuple):
    """The matrix left · right, whose factors may be complex."""

    left: np.ndarray
    right: np.ndarray

    @property
    def T(self) -> "Factored":
        return Factored(self.right.T, self.left.T)

    def __matmul__(self, masses: np.ndarray) -> np.ndarray:
        return (self.left @ (self.right @ masses)).real


class Summary(NamedTuple):
    means: np.ndarray
    sds: np.ndarray

    def errors(self, found: Any, period: float | None = None) -> np.ndarray:
        """Of each step, in sd. A density that is nearly even round its circle has no direction to get wrong."""
        shifts, weights = found.means - self.means, np.ones(self.means.shape)
        if period:
            shifts[:, 0] = (shifts[:, 0] + period / 2) % period - period / 2
            weights[:, 0] = np.minimum(100 * np.exp(-2 * (np.pi * self.sds[:, 0] / period) ** 2), 1)
        return (weights * np.maximum(np.abs(shifts), np.abs(found.sds - self.sds)) / self.sds).max(axis=1)


def centres(ranges: Any, counts: Any) -> list[np.ndarray]:
    return [
        low + (high - low) * (np.arange(count) + 0.5) / count for (low, high), count in zip(ranges, counts, strict=True)
    ]


class Loop:
    def __init__(self, model: Model, axes: list[np.ndarray]) -> None:
        self.model, self.axes, self.shape, motion = model, axes, tuple(map(len, axes)), model.motion
        self.points = np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(-1, len(axes))
        self.prior = reduce(
            np.multiply.outer,
            [_first(axis, motion.period * (not index) if motion.period else 0) for index, axis in enumerate(axes)],
        )
        self.tables = [model.sensor.reading.by_hand(self._thinned(h)) for h in model.sensor.h(self.points).T]
        self.kernels = _kernels(motion, axes, self.points, model.times)
        self.terms = [self._terms(index) for index in range(len(axes))]

    def _thinned(self, h: np.ndarray) -> np.ndarray:
        """Only along the axes on which it changes."""
        h = h.reshape(self.shape)
        for axis in range(h.ndim if h.ndim > 1 else 0):
            h = h.take([0], axis) if (h == h.take([0], axis)).all() else h
        return h

    def _terms(self, index: int) -> np.ndarray:
        x, period = self.axes[index], self.model.motion.period
        return np.array(
            [np.cos(2 * np.pi * x / period), np.sin(2 * np.pi * x / period)] if period and not index else [x, x * x]
        )

    def likelihood(self, k: int) -> np.ndarray:
        z = self.model.z[k]
        return reduce(np.multiply, [np.exp(table(z[entry])) for entry, table in enumerate(self.tables)])

    def moved(self, masses: np.ndarray, k: int, back: bool = False) -> np.ndarray:
        """From step k to the next, or back."""
        matrices = [matrix.T for matrix in self.kernels(k)] if back else self.kernels(k)
        if len(matrices) == 2:
            return (matrices[1] @ (matrices[0] @ masses).T).T
        return (matrices[0] @ masses.ravel()).reshape(self.shape)

    def _sums(self, masses: np.ndarray) -> list[np.ndarray]:
        if masses.ndim == 1:
            return [self.terms[0] @ masses]
        return [self.terms[0] @ masses.sum(axis=1), self.terms[1] @ masses.sum(axis=0)]

    def _summary(self, sums: list[list[np.ndarray]]) -> Summary:
        first, second = np.moveaxis(np.array(sums), -1, 0)
        means, variances, period = first.copy(), second - first**2, self.model.motion.period
        if period:
            means[:, 0] = np.arctan2(second[:, 0], first[:, 0]) * period / (2 * np.pi)
            variances[:, 0] = -2 * np.log(np.hypot(first[:, 0], second[:, 0])) * (period / (2 * np.pi)) ** 2
        return Summary(means, np.sqrt(np.abs(variances)))

    def filter(self, keep: list[tuple[np.ndarray, np.ndarray]] | None = None) -> Summary:
        masses, sums = self.prior, []
        for k in range(len(self.model.z)):
            likelihood = self.likelihood(k)
            masses = (self.moved(masses, k - 1) if k else masses) * likelihood
            masses /= masses.sum()
            if keep is None:
                sums.append(self._sums(masses))
            else:
                keep.append((masses, likelihood))
        return self._summary(sums) if sums else Summary(np.zeros(0), np.zeros(0))

    def smooth(self, visit: Callable[[int, np.ndarray, np.ndarray], None] | None = None) -> Summary:
        """`visit` gets each step, its filtered masses, and what the later data makes of the next state."""
        self.filter(steps := [])
        later, sums = np.ones(self.shape), [self._sums(steps[-1][0])]
        for k in reversed(range(len(steps) - 1)):
            later = later * steps[k + 1][1]
            if visit:
                visit(k, steps[k][0], later)
            later = self.moved(later, k, back=True)
            masses = steps[k][0] * later
            total = masses.sum()
            later /= total
            sums.append(self._sums(masses / total))
        return self._summary(sums[::-1])


class AveragingLoop(Loop):
    """For an independent answer. It averages the likelihood over each cell, or a jump would make it converge slowly."""

    def likelihood(self, k: int) -> np.ndarray:
        sensor, z, total = self.model.sensor, self.model.z[k], np.ones(self.shape)
        for entry, h in enumerate(map(self._thinned, sensor.h(self.points).T)):
            along = [axis for axis, count in enumerate(h.shape) if count > 1]
            shares = (np.arange(SPLITS[len(along)]) + 0.5) / SPLITS[len(along)] - 0.5
            fine = [
                (x[:, None] + (x[1] - x[0]) * shares).ravel() if axis in along else x[:1]
                for axis, x in enumerate(self.axes)
            ]
            points = np.stack(np.meshgrid(*fine, indexing="ij"), -1).reshape(-1, len(fine))
            values = np.exp(sensor.reading.by_hand(sensor.h(points)[:, entry])(z[entry]))
            values = values.reshape([size for count in h.shape for size in (count, shares.size if count > 1 else 1)])
            total = total * values.mean(axis=tuple(range(1, values.ndim, 2)))
        return total


def _first(x: np.ndarray, period: float) -> np.ndarray:
    return sum(np.exp(-(((x + turn * period) / PRIOR_SD) ** 2) / 2) for turn in ((-1, 0, 1) if period else (0,)))


def _stored(matrix: np.ndarray) -> Any:
    held = matrix > DROPPED * matrix.max()
    return (
        sparse.csr_array(matrix * held)
        if held.mean() < SPARSE_BELOW and len(matrix) > 200
        else matrix * (matrix > 1e-100)
    )


def _kernels(motion: Motion, axes: list[np.ndarray], points: np.ndarray, times: Any) -> Callable[[int], list[Any]]:
    """For each step, one matrix [to, from] an axis, or one for all nodes."""
    if not motion.by_axis and motion.ndim > 1:
        joint = [_joint(motion, axes, points)]
        return lambda k: joint
    lines = [np.outer(axis, np.eye(motion.ndim)[index]) for index, axis in enumerate(axes)]
    images = [motion.move(line)[:, index] for index, line in enumerate(lines)]
    spreads = [motion.spreads(line)[:, index] for index, line in enumerate(lines)]
    if motion.times:
        generators = [_generator(*parts) for parts in zip(axes, images, np.square(motion.sds), spreads, strict=True)]
        if motion.times != "even" and max(map(len, axes)) <= MOST_MODES:
            modes = [(rates, vectors, np.linalg.inv(vectors)) for rates, vectors in map(np.linalg.eig, generators)]
            return lambda k: [
                Factored(right * np.exp(rates * (times[k + 1] - times[k])), left) for rates, right, left in modes
            ]
        even = cache(lambda: [linalg.expm(own * (times[1] - times[0])) for own in generators])
        return lambda k: (
            even() if motion.times == "even" else [linalg.expm(own * (times[k + 1] - times[k])) for own in generators]
        )

    def at(k: int) -> list[np.ndarray]:
        return [
            _along(motion, index, axes[index], images[index] + motion.pushed(k)[index], spreads[index])
            for index in range(motion.ndim)
        ]

    stored = [] if motion.push else [_stored(matrix) for matrix in at(0)]
    return lambda k: stored or at(k)


def _pdf(motion: Motion, index: int, offsets: np.ndarray, step: float) -> np.ndarray:
    """Up to a constant. A noise with edges is averaged over a cell."""
    if motion.noise == "Gaussian":
        return np.exp(offsets * offsets * (-0.5 / motion.sds[index] ** 2))
    noise = NOISES[motion.noise](motion.sds[index])
    return (
        noise.cdf(offsets + step / 2) - noise.cdf(offsets - step / 2)
        if motion.noise == "uniform"
        else noise.pdf(offsets)
    )


def _along(motion: Motion, index: int, x: np.ndarray, images: np.ndarray, spreads: np.ndarray) -> np.ndarray:
    offsets = x[:, None] - images
    if motion.period and not index:
        offsets = (offsets + motion.period / 2) % motion.period - motion.period / 2
    matrix = (
        _pdf(motion, index, offsets, x[1] - x[0])
        if motion.spread is None
        else _pdf(motion, index, offsets / spreads, 0) / spreads
    )
    return matrix / matrix.sum(axis=0) if motion.bounds and not index else matrix


def _joint(motion: Motion, axes: list[np.ndarray], points: np.ndarray) -> Any:
    images = motion.move(points)
    first, second = (axis[:, None] - own for axis, own in zip(axes, images.T, strict=True))
    if motion.noise != "Gaussian":
        return (_pdf(motion, 0, first, 0)[:, None] * _pdf(motion, 1, second, 0)).reshape(len(points), -1)
    # A Gaussian is computed only within its reach.
    (a, b), (_, c) = np.linalg.inv(motion.cov)
    near = [
        np.abs(own) < np.sqrt(-2 * np.log(DROPPED)) * sd for own, sd in zip((first, second), motion.sds, strict=True)
    ]
    blocks = []
    for row, held in zip(first, near[0], strict=True):
        columns, sources = np.nonzero(near[1] & held)
        x, y = row[sources], second[columns, sources]
        values = np.exp(-(a * x * x + 2 * b * x * y + c * y * y) / 2)
        kept = values > DROPPED
        blocks.append(sparse.csr_array((values[kept], (columns[kept], sources[kept])), second.shape))
    return sparse.vstack(blocks, "csr")


def _generator(x: np.ndarray, drift: np.ndarray, variance: float, spreads: np.ndarray) -> np.ndarray:
    """The Fokker–Planck operator, with spectral derivatives."""
    waves = 2j * np.pi * np.fft.fftfreq(x.size, x[1] - x[0])[:, None]
    first, second = (np.fft.ifft(waves**order * np.fft.fft(np.eye(x.size), axis=0), axis=0).real for order in (1, 2))
    return second * (variance * spreads**2 / 2) - first * drift
