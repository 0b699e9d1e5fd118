from dataclasses import dataclass

import numpy as np

from pointmass._runtime.compute import Array
from pointmass.errors import require_number
from pointmass.rules.base import NodeRule


@dataclass(frozen=True)
class Richardson(NodeRule):
    """K(Δ) + (K(Δ) − K(2Δ)) / (2^order − 1), where K is midpoint and K(2Δ) takes nodes 0, 2, 4, … of every axis.

    Costs the same as midpoint. It inherits the aliasing of the coarse sum, so it is usually worse, and it
    can be negative.
    """

    name = "richardson"
    order: float = 2

    def __post_init__(self) -> None:
        require_number("the order of richardson", self.order, above=0, below=100)

    def weights(self, shape: tuple[int, ...]) -> Array:
        coarse = np.zeros(shape)
        coarse[(slice(None, None, 2),) * len(shape)] = 2 ** len(shape)
        return 1 + (1 - coarse) / (2**self.order - 1)
