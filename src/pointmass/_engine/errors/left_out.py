"""On given nodes, the only error is mass that was left out. These turn a bound on it into the judge's terms."""

import math

import numpy as np

from pointmass._engine.errors.moments import UNKNOWN
from pointmass._engine.goal import MAX_REACH, Goal, for_dimension
from pointmass._runtime.compute import Array

# A share of the mass that lies 45 sd away changes the sd by this many times that share.
LEVER = 1e3


def errors_of(left_out: Array) -> Array:
    """(T,): in sd, and more than the error of any probability."""
    return UNKNOWN * np.exp(np.minimum(left_out + math.log(LEVER), 0.0))


def gain_of(left_out: Array, goal: Goal, ndim: int) -> float:
    """By how many nats what lay below the goal's depth must have gained, to be so much.

    The bound lets lost mass turn up anywhere, so a large gain is mostly far more than the depth that is needed. It is
    therefore taken as at most twice the present depth.
    """
    risen = min(float(left_out.max()) + math.log(LEVER), goal.depth)
    return min(goal.depth + risen, for_dimension(MAX_REACH, ndim))
