"""What every operator offers."""

from abc import ABC, abstractmethod

import numpy as np

from pointmass._runtime.compute import Array

# Plain floats hold 708 nats. A mass and two weights, each down to this depth, still multiply without underflow.
PLAIN_DEPTH = 232.0


class Operator(ABC):
    """Carries masses from the nodes of a source lattice to those of a target lattice. Vectors are flat, in C order."""

    @abstractmethod
    def forward(self, masses: Array) -> Array:
        """For each target j: Σᵢ masses[i] · P(j | i)."""

    @abstractmethod
    def backward(self, gains: Array, masses: Array) -> Array:
        """For each source i: masses[i] · Σⱼ P(j | i) · gains[j]. Sources without mass need no work."""


class Identity(Operator):
    """No time passes."""

    def forward(self, masses: Array) -> Array:
        return masses

    def backward(self, gains: Array, masses: Array) -> Array:
        return gains * masses


def plain(logs: Array) -> Array:
    """The exponential, with zero below `PLAIN_DEPTH`."""
    return np.exp(logs, out=np.zeros(logs.shape), where=logs > -PLAIN_DEPTH)
