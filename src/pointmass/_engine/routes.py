"""Which operator leads into each step of a pass."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pointmass._engine.operators.base import Operator
from pointmass._engine.operators.runs import Band
from pointmass._runtime.compute import Array

# In place of an operator's number: a new series begins at this step.
BEGINS = -1
# Beyond this many nodes, BLAS gains more on a full matrix than a call from Python loses.
FEW_NODES = 250


class Route(NamedTuple):
    """The transitions of r regimes over T steps, on one lattice of n nodes."""

    operators: Sequence[Operator] | Band
    """The distinct ones. On a line they may be one `Band` instead, which holds the n sources of each in turn, and
    lets the whole pass be one compiled call."""
    numbers: Array
    """(r, T): which of them leads into each step, or `BEGINS`."""
    transposed: bool = False
    """Whether each is applied from its targets to its sources."""

    @classmethod
    def of(cls, by_step: Sequence[Sequence[Operator]], size: int) -> "Route":
        """From each regime's operator for each step, on a lattice of `size` nodes."""
        regimes = len(by_step)
        steps = len(by_step[0])
        if size <= FEW_NODES and all(operators.count(operators[0]) == steps for operators in by_step):
            bands = [operators[0].band for operators in by_step]
            if all(band is not None for band in bands):
                return cls(Band.stacked(bands), np.arange(regimes).repeat(steps).reshape(regimes, steps))
        every = [operator for operators in by_step for operator in operators]
        return cls(every, np.arange(len(every)).reshape(regimes, steps))

    def first(self, count: int) -> "Route":
        """That of the first `count` steps."""
        return self._replace(numbers=self.numbers[:, :count].copy())

    def reversed(self) -> "Route":
        """The same steps from the last to the first. Each series then begins at its end.

        A filter along this route predicts, at each step, how likely the later measurements are from each node.
        """
        numbers = np.full(self.numbers.shape, BEGINS)
        numbers[:, 1:] = self.numbers[:, :0:-1]
        return Route(self.operators, numbers, not self.transposed)
