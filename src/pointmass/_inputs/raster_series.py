"""Measurements and likelihoods that are rasters on a map. A series of them is read a step at a time."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pointmass._numerics.given_nodes import logs_of
from pointmass._runtime.arrays import as_floats
from pointmass._runtime.compute import Array
from pointmass.errors import InputError
from pointmass.markov.rasters import Raster, is_labelled


def is_stack(measurements: Any) -> bool:
    """Whether they are a raster for each step: an array with three axes, or anything whose entries are rasters."""
    if hasattr(measurements, "shape"):
        return len(measurements.shape) == 3
    if not (hasattr(measurements, "__len__") and hasattr(measurements, "__getitem__")):
        return False
    entries = (measurements[step] for step in range(len(measurements)))
    first = next((entry for entry in entries if entry is not None), None)
    return first is not None and np.ndim(first) == 2 and not hasattr(first, "iloc")


def checked_stack(stack: Any, raster: Raster) -> tuple[Any, Any]:
    """The stack with its steps on the first axis, and the labels of those steps if it has any. No value is read."""
    name = "the stack of measurements"
    labels = None
    if is_labelled(stack):
        stack = raster.in_order(name, stack)
        labels = stack.indexes.get(stack.dims[0])
    if hasattr(stack, "shape"):
        raster.require_shape(name, stack.shape[1:])
    return stack, labels


class OnCells:
    """A log-likelihood at the passable cells of a `raster`.

    The user's `function` may return a whole raster. If there is none, each measurement is a raster of likelihoods.
    With a `stack`, the z that this is called with is only the number of a raster in it.
    """

    def __init__(self, function: Any, raster: Raster, stack: Sequence[Any] | None) -> None:
        self.function = function
        self.raster = raster
        self.stack = stack

    def __call__(self, z: Any, x: Array, k: int) -> Array:
        raster = self.raster
        if self.stack is not None:
            entry = self.stack[int(z)]
            z = None if entry is None else raster.aligned(f"the raster of step {k}", entry)
            if z is None or (np.isnan(z.flat[raster.cells[0]]) and np.isnan(z.take(raster.cells)).all()):
                return np.zeros(len(x))
        if self.function is None:
            return self._of_likelihoods(raster.aligned(f"the raster of step {k}", z).take(raster.cells), k)
        found = self.function(z, x, k)
        if np.ndim(found) == 2 and np.shape(found) != (len(x), 1):
            return raster.aligned(f"the log-likelihood of step {k}", found).take(raster.cells)
        return as_floats("the result of log_likelihood", found)

    def _of_likelihoods(self, likelihoods: Array, k: int) -> Array:
        if not likelihoods.min() >= 0:
            state = int((likelihoods >= 0).argmin())
            advice = (
                "for logarithms, pass lambda z, x, k: z in place of None"
                if likelihoods[state] < 0
                else "only a barrier, or a whole raster that is missing, may be NaN"
            )
            place = self.raster.place(self.raster.cells[state])
            raise InputError(f"the likelihood of step {k} is {likelihoods[state]:g} in {place}; {advice}")
        return logs_of(likelihoods)
