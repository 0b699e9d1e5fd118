"""The same formulas in plain NumPy: the rivals in the benchmarks, and the references in the tests."""

import numpy as np

from pointmass.problems.samples import BLOCK
from pointmass.problems.streams import blocks, generator


def normal(offsets: np.ndarray, variance: np.ndarray | float) -> np.ndarray:
    return np.exp(-0.5 * offsets**2 / variance) / np.sqrt(2 * np.pi * variance)


def textbook_midpoint(x: np.ndarray, p: np.ndarray, y: np.ndarray, slope: float, variance: float) -> np.ndarray:
    offsets = y[:, None] - slope * x
    kernel = np.exp(-0.5 * offsets**2 / variance) / np.sqrt(2 * np.pi * variance)
    return kernel @ p * (x[1] - x[0])


def paper_samples(count: int, seed: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Features, errors and answers of the paper's problem, vectorised over blocks that fit the cache."""
    features, errors, answers = (
        np.empty((count, 87), "f4"),
        np.empty((count, 1, 2), "f4"),
        np.empty((count, 1), "f4"),
    )
    for number, wanted in blocks(count, BLOCK):
        rng = generator(seed, "train", number)
        used, draws = rng.integers(1, 11, BLOCK)[:wanted], rng.random((BLOCK, 10, 3))[:wanted]
        weights = draws[..., 0] * (np.arange(10) < used[:, None])
        weights /= weights.sum(axis=1, keepdims=True)
        means, variances = 10 * draws[..., 1] - 5, 0.1 + 0.9 * draws[..., 2]
        mean = (weights * means).sum(axis=1, keepdims=True)
        variance = (weights * (variances + (means - mean) ** 2)).sum(axis=1, keepdims=True)
        unit = np.linspace(-6, 6, 30)
        x, y, step = (
            mean + np.sqrt(variance) * unit,
            mean + np.sqrt(variance + 2) * unit[14],
            np.sqrt(variance) * 12 / 29,
        )
        p = np.einsum("bg,bgn->bn", weights, normal(x[:, None] - means[..., None], variances[..., None]))
        p /= p.sum(axis=1, keepdims=True) * step
        exact = (weights * normal(y - means, variances + 2)).sum(axis=1)
        terms = normal(y - x, 2.0) * p * step
        fine, coarse = terms.sum(axis=1), 2 * terms[:, ::2].sum(axis=1)
        rows = slice(number * BLOCK, number * BLOCK + wanted)
        features[rows] = np.hstack([p, (p[:, 2:] - p[:, :-2]) / (2 * step), np.diff(p, 2) / step**2, y])
        errors[rows, 0], answers[rows, 0] = (
            np.column_stack([exact - fine, exact - fine - (fine - coarse) / 3]),
            exact,
        )
    return features, errors, answers
