"""Choosing between a convolution and a sum over pairs."""

from contextlib import suppress

from pointmass._control.cover import Strands
from pointmass._control.goal import Attempt
from pointmass._control.steps.base import Step
from pointmass._control.steps.convolved import Convolved, UnsuitedError
from pointmass._control.steps.separable import separable_step
from pointmass._control.steps.summed import Summed
from pointmass._numerics.transitions import AnyTransition, Transition

# Pairs that cost about as much as one node of a convolution through a nonlinear f.
PAIRS_A_NODE = 2000


def discrete_step(strands: Strands, transition: AnyTransition, attempt: Attempt) -> Step:
    """A convolution is linear in the nodes and takes any width of noise, but needs additive noise and an f to undo."""
    if separable := separable_step(strands, transition, attempt):
        return separable
    additive = transition if isinstance(transition, Transition) else None
    summed = (
        None
        if additive and (additive.matrix is not None or transition.space.ndim > 2)
        else Summed(strands, transition, attempt)
    )
    if additive and (summed is None or summed.cost > PAIRS_A_NODE):
        with suppress(UnsuitedError):
            return Convolved(strands, additive, attempt)
    summed = summed or Summed(strands, transition, attempt)
    summed.prepare()
    return summed
