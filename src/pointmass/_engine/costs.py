"""What steps and layouts cost, in microseconds, to choose between ways that give the same answer.

These were measured on one core of an AMD EPYC. Only their ratios matter, and those only to a factor of two or so.
No clock is read, so the results do not depend on the machine.
"""

import math
from enum import Enum
from typing import NamedTuple

import numpy as np

from pointmass._runtime.compute import Array

# A step on a kept lattice, and each node of it: the likelihood, Bayes' rule, the estimates and the summaries.
KEPT_STEP, KEPT_NODE = 10.0, 0.05
# A multiplication in a product of dense matrices, one in a band, and one in a sparse matrix.
DENSE_ENTRY, BAND_ENTRY, SPARSE_ENTRY = 0.00007, 0.0004, 0.001
# Making one entry of a Gaussian band, and the fixed cost of making an operator.
NEW_ENTRY, NEW_OPERATOR = 0.002, 100.0
# Laying out a lattice or moving its origin, and carrying each node of the density there.
LAYOUT, CARRIED_NODE = 1000.0, 0.3
# A step on a lattice of its own, for each dimension squared, and each node of it.
SINGLE_STEP, SINGLE_NODE = 1500.0, 3.0
# It takes this many times as long if f is not linear or the noise not Gaussian, and this many in sub-steps of
# continuous time.
NOT_SIMPLE, SUBSTEPPED = 3.0, 30.0
# For each pair of its nodes, if a user's density must be read for them: there are more sources, and several rounds.
ALL_PAIRS = 1.0
# The coarse lattice adds this share in 1-D, and less beyond.
WITH_COARSE = 1.6


class Cost(NamedTuple):
    step: float
    build: float
    entries: float
    """The numbers that its operator holds."""


class Form(Enum):
    """Of an operator: the classes of `operators.matrices`."""

    BY_AXIS, PRODUCTS, PATCHES, SPARSE, DENSE, RESET, IDENTITY = range(7)


class Shape(NamedTuple):
    """What the cost of a kept lattice depends on."""

    form: Form
    counts: Array
    """(d,): nodes an axis."""
    occupied: Array
    """(d,): how many of them a density occupies."""
    reached: Array
    """(d,): how many of them one source reaches."""
    pair_cost: float


def kept_cost(shape: Shape, *, rebuilt: bool, substeps: float | None, squared: bool) -> Cost:
    """For an operator that is `rebuilt` at each step, or raised to the power `substeps`, perhaps by being `squared`."""
    size, along, box = float(shape.counts.prod()), float(shape.counts.sum()), float(shape.reached.prod())
    sources = float(shape.occupied.prod())
    # Only a Gaussian is computed within its reach alone.
    bands = float(shape.reached.sum()) if shape.pair_cost == 1 else along
    a_source, applied = {
        Form.BY_AXIS: (float(shape.counts @ shape.counts) / size, DENSE_ENTRY * size * along),
        Form.PRODUCTS: (along, DENSE_ENTRY * size**2),
        Form.PATCHES: (bands, BAND_ENTRY * sources * box),
        Form.SPARSE: (SPARSE_ENTRY / BAND_ENTRY * box, SPARSE_ENTRY * size * box),
        Form.DENSE: (size, BAND_ENTRY * size**2),
        Form.RESET: (1.0, BAND_ENTRY * size),
        Form.IDENTITY: (0.0, 0.0),
    }[shape.form]
    build = NEW_OPERATOR + NEW_ENTRY * shape.pair_cost * a_source * size
    if substeps is not None and squared:
        doublings, cubes = math.log2(substeps + 1), float(np.power(shape.counts, 3.0).sum())
        dense = applied if shape.form == Form.BY_AXIS else BAND_ENTRY * size**2
        applied, build = (1 + doublings / 2) * dense, build + DENSE_ENTRY * doublings * cubes
    elif substeps is not None:
        applied *= substeps + 1
    if rebuilt:
        applied, build = applied + NEW_OPERATOR + NEW_ENTRY * shape.pair_cost * a_source * sources, 0.0
    step = KEPT_STEP + WITH_COARSE * (KEPT_NODE * size + applied)
    return Cost(step, LAYOUT + WITH_COARSE * (CARRIED_NODE * size + build), a_source * size)


def single_cost(nodes: float, ndim: int, *, simple: bool, substepped: bool, all_pairs: bool) -> float:
    """With `all_pairs`, a user's density is read for every source and target."""
    own = (SINGLE_STEP * ndim**2 + SINGLE_NODE * nodes) * (SUBSTEPPED if substepped else 1 if simple else NOT_SIMPLE)
    return own + all_pairs * ALL_PAIRS * nodes**2
