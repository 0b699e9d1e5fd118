"""Which form of operator holds a kernel between two lattices most sparsely."""

import math
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from pointmass._engine.operators.kernels import AdditiveKernel, Factor, Kernel, Sources
from pointmass._engine.operators.matrices import MOST_BANDS
from pointmass._numerics.lattice import Lattice
from pointmass._runtime.compute import Array

# Images along one axis that differ by less than this share of the noise do not depend on the other axes.
SAME_IMAGE = 1e-9


class Form(Enum):
    """The classes of `matrices.py`, and `Identity`."""

    BY_AXIS = auto()
    PRODUCTS = auto()
    PATCHES = auto()
    SPARSE = auto()
    DENSE = auto()
    RESET = auto()
    IDENTITY = auto()


class Structure(NamedTuple):
    """A kernel's form, with what was found out on the way to it."""

    form: Form
    factors: list[Factor] | None = None
    """The kernel along each axis of the target, if it is their product."""
    lines: list[Array] | None = None
    """If each axis moves on its own: for each, the sources of one line along it."""


def structure_of(
    kernel: Kernel, sources: Sources, shape: tuple[int, ...] | None, target: Lattice, *, may_reset: bool = True
) -> Structure:
    """The sparsest form that holds `kernel` from `sources` to `target`.

    `shape` is that of the sources, if they are a whole lattice.

    `building.build` makes this form, and the planner estimates its cost.
    """
    if may_reset and shape is not None and _forgets(kernel, sources):
        return Structure(Form.RESET)
    factors = kernel.factors(sources, target) if target.ndim <= MOST_BANDS else None
    if factors is None:
        if kernel.gaussian and not target.space.has_periods:
            return Structure(Form.SPARSE)
        return Structure(Form.PRODUCTS if kernel.splits(sources, target) else Form.DENSE)
    lines = None if shape is None else axis_lines(factors, shape)
    if lines is not None and target.ndim > 1:
        return Structure(Form.BY_AXIS, factors, lines)
    return Structure(Form.PRODUCTS if target.ndim == 2 and not kernel.light else Form.PATCHES, factors, lines)


def _forgets(kernel: Kernel, sources: Sources) -> bool:
    """Whether f takes all sources to one place."""
    return isinstance(kernel, AdditiveKernel) and bool((sources.centres == sources.centres[0]).all())


def axis_lines(factors: list[Factor], shape: tuple[int, ...]) -> list[Array] | None:
    """The `lines` of a `Structure`, for sources that are a lattice of this `shape`; None if f mixes the axes."""
    if len(shape) == 1:
        return [np.arange(shape[0])]
    numbers = np.arange(math.prod(shape)).reshape(shape)
    lines = []
    for index, factor in enumerate(factors):
        line = tuple(slice(None) if axis == index else slice(1) for axis in range(len(shape)))
        for values in (factor.images.reshape(shape), factor.sds.reshape(shape)):
            if not np.abs(values - values[line]).max() <= SAME_IMAGE * factor.sds.min():
                return None
        lines.append(numbers[line].ravel())
    return lines
