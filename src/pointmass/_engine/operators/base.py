"""What every operator offers."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from pointmass._runtime.compute import Array, compiled
from pointmass._runtime.vector_math import quick_exp

# Plain floats hold 708 nats. A mass and two weights, each down to this depth, still multiply without underflow.
PLAIN_DEPTH = 232.0
# A kernel's tails are held up to this much deeper than a lattice's.
KERNEL_BELOW_DEPTH = 20.0


class Operator(ABC):
    """Carries masses from the nodes of a source lattice to those of a target lattice. Vectors are flat, in C order."""

    @abstractmethod
    def forward(self, masses: Array) -> Array:
        """For each target j: Σᵢ masses[i] · P(j | i)."""

    @abstractmethod
    def backward(self, gains: Array, masses: Array) -> Array:
        """For each source i: masses[i] · Σⱼ P(j | i) · gains[j]. Sources without mass need no work."""

    @property
    def band(self) -> Any:
        """The same as one `matrices.Band`, if it is that simple. Many steps can then be one compiled call."""
        return None


class Identity(Operator):
    """The operator of a step that leaves every mass where it is, as when no time passes."""

    def forward(self, masses: Array) -> Array:
        return masses

    def backward(self, gains: Array, masses: Array) -> Array:
        return gains * masses


def fits_plain_floats(depth: float) -> bool:
    """Whether plain floats hold a lattice's tails down to `depth`, and the kernel's below them."""
    return depth < PLAIN_DEPTH - KERNEL_BELOW_DEPTH


def plain(logs: Array, cut: float = -PLAIN_DEPTH) -> Array:
    """exp(`logs`), with zero where they are at or below `cut`, so that later products do not underflow."""
    return _plain(logs.ravel(), cut).reshape(logs.shape)


@compiled
def _plain(logs: Array, cut: float) -> Array:
    values = np.empty(logs.size)
    for index in range(logs.size):
        values[index] = quick_exp(logs[index]) if logs[index] > cut else 0.0
    return values
