"""Continuous time on a kept lattice: the operator of one short sub-step, raised to the power that an interval needs."""

import math

import numpy as np

from pointmass._engine.operators.base import PLAIN_DEPTH, Operator
from pointmass._engine.operators.matrices import ByAxis, Dense, Patches, of_matrices
from pointmass._runtime.compute import Array

# A matrix of up to this many nodes a side is squared in less than a tenth of a second.
MOST_SQUARED = 1000
# So many different intervals are remembered: the gaps of a calendar, and not those of random times.
MOST_INTERVALS = 8


class Powers:
    """The powers P, P², P⁴, … of the operator P of a `substep` that takes the time `length`.

    They are computed as far as they are asked for. Where they cannot be stored, P is applied again and again.
    """

    def __init__(self, substep: Operator, length: float, *, squared: bool) -> None:
        self.substep = substep
        self.length = length
        self.intervals: dict[float, Operator] = {}
        self.squares: list[Dense | ByAxis] = []
        if squared and isinstance(substep, Dense | ByAxis):
            self.squares.append(substep)
        elif squared and isinstance(substep, Patches) and len(substep.shape) == 1 and substep.shape[0] <= MOST_SQUARED:
            self.squares.append(Dense(substep.bands[0].dense(substep.shape[0])))

    def over(self, duration: float, *, comes_again: bool = False) -> Operator:
        """The operator of an interval of this `duration`.

        An interval that comes again is multiplied out, so that it then takes one product.
        """
        known = self.intervals.get(duration)
        found = known or self._interval(duration)
        if (known or comes_again) and isinstance(found, Interval) and self.squares:
            found = self._multiplied_out(found)
        if known or len(self.intervals) < MOST_INTERVALS:
            self.intervals[duration] = found
        return found

    def _multiplied_out(self, interval: "Interval") -> Operator:
        """The same `interval` as one matrix for each axis."""
        products = [
            np.eye(len(matrix)) + interval.share * (matrix - np.eye(len(matrix))) for matrix in self.squares[0].matrices
        ]
        for part in interval.parts:
            assert isinstance(part, Dense | ByAxis)
            products = [_product(first, second) for first, second in zip(part.matrices, products, strict=True)]
        return of_matrices(products)

    def _interval(self, duration: float) -> "Interval":
        """The powers whose product makes the whole sub-steps of `duration`, and the share of one that is left."""
        whole, share = divmod(duration / self.length, 1.0)
        count = int(whole)
        if not self.squares:
            return Interval([self.substep] * count, self.substep, share)
        while len(self.squares) < count.bit_length():
            self.squares.append(of_matrices([_product(matrix, matrix) for matrix in self.squares[-1].matrices]))
        return Interval([square for bit, square in enumerate(self.squares) if count >> bit & 1], self.substep, share)


class Interval(Operator):
    """The `parts` in turn, and then `share` of one more `substep`, by linear interpolation in time."""

    def __init__(self, parts: list[Operator], substep: Operator, share: float) -> None:
        self.parts = parts
        self.substep = substep
        self.share = share

    def forward(self, masses: Array) -> Array:
        for part in self.parts:
            masses = part.forward(masses)
        return masses + self.share * (self.substep.forward(masses) - masses)

    def backward(self, gains: Array, masses: Array) -> Array:
        everywhere = np.ones(masses.size)
        gains = gains + self.share * (self.substep.backward(gains, everywhere) - gains)
        for part in reversed(self.parts):
            gains = part.backward(gains, everywhere)
        return gains * masses


def _product(first: Array, second: Array) -> Array:
    """The matrix product, with entries below the depth of plain floats set to zero."""
    product = first @ second
    product[product < math.exp(-PLAIN_DEPTH)] = 0.0
    return product
