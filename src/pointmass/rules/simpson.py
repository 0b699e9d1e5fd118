import numpy as np

from pointmass._runtime.compute import Array
from pointmass.errors import InputError
from pointmass.rules.base import NodeRule, product_weights


class Simpson(NodeRule):
    """Composite Simpson from the first node to the last; an even node count ends with the 3/8 rule.

    Fourth order, at midpoint's cost. It wins on a smooth density that is cut off at the grid's ends, and
    loses on one that decays, since its alternating weights alias at twice the cell size.
    """

    name = "simpson"

    def weights(self, shape: tuple[int, ...]) -> Array:
        if min(shape) < 3:
            raise InputError(f"rule 'simpson' needs at least 3 nodes an axis, but the prior has {shape}")
        return product_weights([_line_weights(count) for count in shape])


def _line_weights(count: int) -> Array:
    weights = np.zeros(count)
    end = count - 1 if count % 2 else count - 4
    weights[0:end:2] += 1 / 3
    weights[1:end:2] += 4 / 3
    weights[2 : end + 1 : 2] += 1 / 3
    if count % 2 == 0:
        weights[end:] += np.array([3, 9, 9, 3]) / 8
    return weights
