"""Slopes and curvatures of a function at many states, by differences along the coordinates of a Gaussian."""

from collections.abc import Callable
from functools import cache
from itertools import combinations

import numpy as np

from pointmass._numerics.corrected import Gaussian
from pointmass._runtime.compute import Array

Function = Callable[[Array], Array]
# Differences are over this many sd: below the width of any peak that nodes could resolve, and far above rounding.
DIFFERENCE = 0.003


def gradients_at(function: Function, points: Array, gaussian: Gaussian) -> Array:
    """Returns the gradients (n, d, ...) at `points` (n, d) of a function whose values are (n, ...).

    They are central differences, with respect to the coordinates of `gaussian`.
    """
    steps = DIFFERENCE * np.stack([gaussian.factor.T, -gaussian.factor.T])
    values = function((points[:, None, None] + steps).reshape(-1, gaussian.ndim))
    values = values.reshape(len(points), 2, gaussian.ndim, *values.shape[1:])
    return (values[:, 0] - values[:, 1]) / (2 * DIFFERENCE)


def expansions_at(function: Function, points: Array, gaussian: Gaussian) -> tuple[Array, Array, Array]:
    """Returns the values (n,), gradients (n, d) and Hessians (n, d, d) at `points`, in the coordinates of `gaussian`.

    Next to a value that is not finite, the gradient and the Hessian are zero.
    """
    offsets, to_gradient, to_hessian = _stencil(gaussian.ndim)
    ndim = gaussian.ndim
    values = function((points[:, None] + offsets @ gaussian.factor.T).reshape(-1, ndim)).reshape(len(points), -1)
    rises = values - values[:, :1]
    rises[~np.isfinite(rises).all(axis=1)] = 0.0
    return values[:, 0], rises @ to_gradient, (rises @ to_hessian).reshape(-1, ndim, ndim)


@cache
def _stencil(ndim: int) -> tuple[Array, Array, Array]:
    """Offsets round a point, and the matrices that take the values there to the gradient and the Hessian."""
    axes = np.eye(ndim)
    half = np.array([*axes, *(first + second for first, second in combinations(axes, 2))])
    offsets = np.vstack([np.zeros(ndim), half, -half])
    products = (offsets[:, :, None] * offsets[:, None]).reshape(len(offsets), -1)
    fitting = np.linalg.pinv(np.column_stack([np.ones(len(offsets)), offsets, products / 2]))
    return DIFFERENCE * offsets, fitting[1 : 1 + ndim].T / DIFFERENCE, fitting[1 + ndim :].T / DIFFERENCE**2
