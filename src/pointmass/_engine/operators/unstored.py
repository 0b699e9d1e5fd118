"""Operators for a transition that serves a single step."""

import math

import numpy as np

from pointmass._engine.operators.bands import (
    UNRESOLVED,
    gaussian_product,
)
from pointmass._engine.operators.base import PLAIN_DEPTH, Operator
from pointmass._engine.operators.building import build
from pointmass._engine.operators.kernels import Kernel, Sources
from pointmass._numerics.axes import Axis
from pointmass._numerics.lattice import Lattice
from pointmass._runtime.compute import Array


class Unstored(Operator):
    """An operator that is built anew for each product, and only for the sources that have mass."""

    def __init__(self, kernel: Kernel, sources: Sources, target: Lattice, depth: float, log_kept: Array | None) -> None:
        self.kernel = kernel
        self.sources = sources
        self.target = target
        self.depth = depth
        self.log_kept = log_kept

    def _built(self, rows: Array) -> Operator:
        kept = None if self.log_kept is None else self.log_kept[rows]
        return build(self.kernel, self.sources.take(rows), None, self.target, self.depth, log_kept=kept)

    def forward(self, masses: Array) -> Array:
        rows = masses.nonzero()[0]
        return self._built(rows).forward(masses[rows]) if rows.size else masses

    def backward(self, gains: Array, masses: Array) -> Array:
        rows = masses.nonzero()[0]
        result = np.zeros(masses.size)
        if rows.size:
            result[rows] = self._built(rows).backward(gains, masses[rows])
        return result


class UnstoredOnLine(Operator):
    """As `Unstored`, for a Gaussian on an unbounded line.

    It is one compiled call, since building an operator would take longer than the product.
    """

    def __init__(self, sources: Sources, axis: Axis, depth: float) -> None:
        self.means = sources.centres[:, 0]
        self.sds = np.sqrt(sources.covs[:, 0, 0])
        self.rest = (axis.nodes, axis.weights, axis.period, math.sqrt(2 * min(depth, PLAIN_DEPTH)), 1 / UNRESOLVED)

    def forward(self, masses: Array) -> Array:
        return gaussian_product(masses, masses[:0], self.means, self.sds, *self.rest)

    def backward(self, gains: Array, masses: Array) -> Array:
        return gaussian_product(masses, gains, self.means, self.sds, *self.rest)


def unstored(kernel: Kernel, sources: Sources, target: Lattice, depth: float, log_kept: Array | None) -> Operator:
    """The quickest operator from `sources` to `target` that stores nothing. The arguments are as for `build`."""
    if target.ndim == 1 and kernel.gaussian and log_kept is None:
        return UnstoredOnLine(sources, target.axes[0], depth)
    return Unstored(kernel, sources, target, depth, log_kept)
