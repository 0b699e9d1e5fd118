"""Whether a log-likelihood is concave on a lattice. One that is has a single mode, so no other can hide."""

import numpy as np

from pointmass._numerics.lattice import Lattice
from pointmass._runtime.compute import Array, compiled_inner_exact, compiled_late

# A log-likelihood counts as concave if no node lies more than this below its neighbours' chord.
DENT = 1e-3
# Beyond that, it may lie this share of its size below, which is rounding.
ROUNDING = 1e-9
# A log-likelihood below this may have been clipped to keep it finite, so its shape says nothing.
CLIPPED = -1e150


@compiled_inner_exact
def _dented(values: Array, line: Array, count: int, after: int) -> bool:
    """Whether any of the flat `values` lies below its neighbours' chord along one axis.

    That axis has `count` nodes at the positions `line`, and the stride `after`.
    """
    dents = 0
    for block in range(0, values.size, after * count):
        lower = values[block:]
        middle = values[block + after :]
        upper = values[block + 2 * after :]
        # Both loops are the same; each has the long run innermost, where it is vectorised.
        for index in range(count - 2 if after == 1 else 0):
            dents += _dent(lower[index], middle[index], upper[index], line, index)
        for index in range(count - 2 if after > 1 else 0):
            for node in range(np.uint64(index * after), np.uint64((index + 1) * after)):
                dents += _dent(lower[node], middle[node], upper[node], line, index)
        if dents:
            return True
    return False


@compiled_inner_exact
def _dent(lower: float, middle: float, upper: float, line: Array, index: int) -> bool:
    """Whether `middle` lies clearly below the chord from `lower` to `upper`.

    They are at the three nodes from `index` on.
    """
    left = line[index + 1] - line[index]
    right = line[index + 2] - line[index + 1]
    sag = (lower - middle) * right + (upper - middle) * left
    return (sag > (DENT + ROUNDING * abs(lower + upper)) * (left + right)) & (max(lower, upper) > CLIPPED)


def is_concave(lattice: Lattice, likelihood: Array) -> Array:
    """Whether each row of (T, n) is concave along every axis."""
    return _concave(likelihood, lattice.packed[0], lattice.packed[2])


@compiled_late
def _concave(likelihood: Array, nodes: Array, counts: Array) -> Array:
    concave = np.ones(len(likelihood), np.bool_)
    for step in range(len(likelihood)):
        after = likelihood.shape[1]
        for axis in range(counts.size):
            after //= counts[axis]
            concave[step] = concave[step] and not _dented(likelihood[step], nodes[axis], counts[axis], after)
    return concave
