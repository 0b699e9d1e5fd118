import numpy as np

from pointmass._runtime.compute import Array
from pointmass.rules.base import NodeRule, product_weights


class Trapezoid(NodeRule):
    """Midpoint with half weight on the end nodes, so it integrates from the first node to the last.

    Second order, at midpoint's cost. Use it when the density is cut off exactly at the grid's ends.
    """

    name = "trapezoid"

    def weights(self, shape: tuple[int, ...]) -> Array:
        return product_weights([np.r_[0.5, np.ones(count - 2), 0.5] for count in shape])
