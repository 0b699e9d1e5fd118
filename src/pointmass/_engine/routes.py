"""Which operator leads into each step of a pass."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from pointmass._engine.operators.base import Operator
from pointmass._engine.operators.matrices import Patches
from pointmass._engine.operators.runs import Band, gather_band, scratch_for
from pointmass._inputs.steps import BEGINS
from pointmass._runtime.compute import Array, compiled_reordering

# Beyond this many nodes, BLAS gains more on a full matrix than a call from Python loses.
FEW_NODES = 250


class Route(NamedTuple):
    """The transitions of r regimes over T steps, on one lattice of n nodes."""

    operators: Sequence[Operator] | Band
    """The distinct ones. On a line they may be one `Band` instead, which holds the n sources of each in turn, and
    lets the whole pass be one compiled call."""
    numbers: Array
    """(r, T): which of them leads into each step, or `BEGINS`."""
    in_logs: bool = False
    """Whether the operators work on the logs of masses. All tables of a pass then hold logs, and r must be 1."""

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

    @classmethod
    def numbered(cls, distinct: Sequence[Sequence[Operator] | Band], numbers: Array, size: int) -> "Route":
        """From each regime's `distinct` operators, and their `numbers` (r, T) among that regime's."""
        counts = [len(part.starts) // size if isinstance(part, Band) else len(part) for part in distinct]
        earlier = np.cumsum([0, *counts[:-1]])
        numbers = np.where(numbers == BEGINS, BEGINS, numbers + earlier[:, None])
        bands = [band for part in distinct for band in _bands(part, size)]
        if bands and all(band is not None for band in bands):
            return cls(Band.stacked(bands), numbers)
        return cls([operator for part in distinct for operator in _operators(part, size)], numbers)

    def backward(self, gains: Array, masses: Array) -> Array:
        """(T, n): `Operator.backward` of each step of the first regime, and zero where a series begins."""
        numbers = self.numbers[0]
        if isinstance(self.operators, Band):
            return _backward_by_band(*self.operators, numbers, gains, masses)
        found = np.zeros(masses.shape)
        for step in np.flatnonzero(numbers != BEGINS).tolist():
            found[step] = self.operators[numbers[step]].backward(gains[step], masses[step])
        return found

    def first(self, count: int) -> "Route":
        """That of the first `count` steps."""
        return self._replace(numbers=self.numbers[:, :count].copy())


@compiled_reordering
def _backward_by_band(
    starts: Array, lengths: Array, weights: Array, numbers: Array, gains: Array, masses: Array
) -> Array:
    steps, size = masses.shape
    found = np.zeros((steps, size))
    scratch = scratch_for(size)
    for step in range(steps):
        if numbers[step] != BEGINS:
            gather_band(starts, lengths, weights, numbers[step] * size, gains[step], scratch, found[step])
            for node in range(size):
                found[step, node] *= masses[step, node]
    return found


def _bands(part: Sequence[Operator] | Band, size: int) -> list[Any]:
    """The band of each operator, or None for one that has none or is quicker without."""
    if isinstance(part, Band):
        return [part]
    return [operator.band if size <= FEW_NODES else None for operator in part]


def _operators(part: Sequence[Operator] | Band, size: int) -> Sequence[Operator]:
    if not isinstance(part, Band):
        return part
    blocks = [slice(first, first + size) for first in range(0, len(part.starts), size)]
    return [Patches([Band(*(table[block] for table in part))], (size,)) for block in blocks]
