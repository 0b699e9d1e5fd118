"""The log-densities of the commonest heavy-tailed noises, where SciPy's own take five to twenty times as long."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from pointmass._runtime.compute import Array, compiled, compiled_late
from pointmass._runtime.vector_math import log_of_mass, quick_exp

# An outlier counts as at most this many widths, so that its square is still finite.
WILDEST = 1e150
# With more degrees of freedom, the formula for a Student-t loses its digits.
MOST_FREEDOM = 1e5


def closed_form(distribution: Any, entry: int) -> Callable[[Array], Array] | None:
    """A quick log-density for a Student-t, a Cauchy, a Laplace or a mixture of normals, and None for any other.

    If the object holds several distributions side by side, `entry` picks one.
    """
    from scipy import stats

    if type(distribution) is stats.Mixture and all(type(part) is stats.Normal for part in distribution.components):
        means, sds = np.array([(float(part.mu), float(part.sigma)) for part in distribution.components]).T.copy()
        with np.errstate(divide="ignore"):
            heights = np.log(distribution.weights / sds / math.sqrt(2 * math.pi))
        return partial(_flat, _normal_mixture, (means, sds, heights))
    family = type(getattr(distribution, "dist", None))
    if family not in (type(stats.t), type(stats.cauchy), type(stats.laplace)):
        return None
    names = ["df", "loc", "scale"][family is not type(stats.t) :]
    given = {"df": 1, "loc": 0, "scale": 1} | dict(zip(names, distribution.args, strict=False)) | distribution.kwds
    freedom, loc, scale = (float(np.ravel(given[name])[min(entry, np.size(given[name]) - 1)]) for name in given)
    if family is type(stats.laplace):
        return lambda x: np.abs(x - loc) * (-1 / scale) - math.log(2 * scale)
    if freedom > MOST_FREEDOM:
        return None
    height = math.lgamma((freedom + 1) / 2) - math.lgamma(freedom / 2) - math.log(scale * math.sqrt(freedom * math.pi))
    return partial(_flat, _student, (freedom, loc, scale, height))


def _flat(kernel: Callable[..., Array], parameters: tuple[Any, ...], x: Array) -> Array:
    x = np.asarray(x, float)
    return kernel(x.ravel(), *parameters).reshape(x.shape)


@compiled_late
def normal(x: Array, mean: float, sd: float, height: float) -> Array:
    """A Gaussian's log-density at each x. `height` is its value at the mean."""
    logs = np.empty(x.size)
    scale = 1 / sd
    for index in range(x.size):
        whitened = abs(x[index] - mean) * scale
        whitened = WILDEST if whitened > WILDEST else whitened
        logs[index] = height - 0.5 * whitened * whitened
    return logs


@compiled
def _student(x: Array, freedom: float, loc: float, scale: float, height: float) -> Array:
    logs = np.empty(x.size)
    factor = 1 / (scale * math.sqrt(freedom))
    for index in range(x.size):
        whitened = abs(x[index] - loc) * factor
        whitened = WILDEST if whitened > WILDEST else whitened
        logs[index] = height - (freedom + 1) / 2 * log_of_mass(1 + whitened * whitened)
    return logs


@compiled
def _normal_mixture(x: Array, means: Array, sds: Array, heights: Array) -> Array:
    logs = normal(x, means[0], sds[0], heights[0])
    for part in range(1, means.size):
        others = normal(x, means[part], sds[part], heights[part])
        for index in range(x.size):
            higher = logs[index] if logs[index] > others[index] else others[index]
            logs[index] = higher + log_of_mass(1 + quick_exp(-abs(logs[index] - others[index])))
    return logs
