"""What steps and layouts are expected to cost, to choose between ways that give the same answer.

The unit is that of `_runtime/tally.py`. For the choice only the ratios matter, and those only to a factor of two or so.
"""

import math
from typing import NamedTuple

import numpy as np

from pointmass._engine.operators.forms import Form
from pointmass._runtime.compute import Array

# A trial, whatever its length.
TRIAL = 400.0
# A step on a kept lattice, and each node of it: the likelihood, Bayes' rule, the estimates and the summaries.
KEPT_STEP = 10.0
KEPT_NODE = 0.05
# A multiplication in a product of dense matrices, one in a band, and one in a sparse matrix.
DENSE_ENTRY = 0.00007
BAND_ENTRY = 0.0004
SPARSE_ENTRY = 0.001
# Making one entry of a Gaussian band, and the fixed cost of making an operator.
NEW_ENTRY = 0.002
NEW_OPERATOR = 100.0
# Laying out a lattice or moving its origin, and carrying each node of the density there.
LAYOUT = 1000.0
CARRIED_NODE = 0.3
# A step on a lattice that is sought for it: for each dimension squared, and for each node.
SOUGHT_STEP = 1500.0
SOUGHT_NODE = 3.0
# It takes this many times as long if f is not linear or the noise not Gaussian.
NOT_SIMPLE = 3.0
# And this many times in sub-steps of continuous time.
SUBSTEPPED = 30.0
# For each pair of its nodes, if a user's density must be read for them: there are more sources, and several rounds.
ALL_PAIRS = 1.0
# A step of all regimes on their own lattices takes about this many times their steps alone, for the mixtures.
WITH_MIXTURES = 1.7
# Both lattices together cost this many times the fine one in 1-D, and less beyond.
WITH_COARSE = 1.6


class Cost(NamedTuple):
    """Of a kept lattice."""

    step: float
    build: float
    """Of laying it out and building its operators."""
    entries: float
    """The numbers that its operators hold."""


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
    """The kernel's."""


def kept_cost(shape: Shape, *, rebuilt: bool, substeps: float | None, squared: bool) -> Cost:
    """For an operator that is `rebuilt` at each step, or raised to the power `substeps`, perhaps by being `squared`."""
    size = float(shape.counts.prod())
    entries_a_source, product = _entries_and_product(shape)
    making_a_source = NEW_ENTRY * shape.pair_cost * entries_a_source
    build = NEW_OPERATOR + making_a_source * size
    if substeps is not None and squared:
        doublings = math.log2(substeps + 1)
        of_one_power = product if shape.form == Form.BY_AXIS else BAND_ENTRY * size**2
        product = (1 + doublings / 2) * of_one_power
        build += DENSE_ENTRY * doublings * float(np.power(shape.counts, 3.0).sum())
    elif substeps is not None:
        product *= substeps + 1
    if rebuilt:
        product += NEW_OPERATOR + making_a_source * float(shape.occupied.prod())
        build = 0.0
    step = KEPT_STEP + WITH_COARSE * (KEPT_NODE * size + product)
    return Cost(step, LAYOUT + WITH_COARSE * (CARRIED_NODE * size + build), entries_a_source * size)


def _entries_and_product(shape: Shape) -> tuple[float, float]:
    """How many numbers the operator holds for each source, and the cost of applying it once."""
    size = float(shape.counts.prod())
    along_axes = float(shape.counts.sum())
    box = float(shape.reached.prod())
    # Only a Gaussian is computed within its reach alone.
    bands = float(shape.reached.sum()) if shape.pair_cost == 1 else along_axes
    return {
        Form.BY_AXIS: (float(shape.counts @ shape.counts) / size, DENSE_ENTRY * size * along_axes),
        Form.PRODUCTS: (along_axes, DENSE_ENTRY * size**2),
        Form.PATCHES: (bands, BAND_ENTRY * float(shape.occupied.prod()) * box),
        Form.SPARSE: (SPARSE_ENTRY / BAND_ENTRY * box, SPARSE_ENTRY * size * box),
        Form.DENSE: (size, BAND_ENTRY * size**2),
        Form.RESET: (1.0, BAND_ENTRY * size),
        Form.IDENTITY: (0.0, 0.0),
    }[shape.form]


def sought_cost(nodes: float, ndim: int, *, simple: bool, substepped: bool, all_pairs: bool) -> float:
    """Of a step on a lattice of its own. With `all_pairs`, a user's density is read for every source and target."""
    factor = SUBSTEPPED if substepped else 1.0 if simple else NOT_SIMPLE
    return (SOUGHT_STEP * ndim**2 + SOUGHT_NODE * nodes) * factor + all_pairs * ALL_PAIRS * nodes**2
