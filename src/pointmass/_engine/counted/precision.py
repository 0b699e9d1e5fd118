"""How deep the probabilities of a chain are held."""

import math
from typing import NamedTuple

from pointmass._engine.goal import Goal

# Plain floats end at e^−708. Down to this depth, a mass and the later data's gain on it both stay clear of that.
PLAIN_DEPTH = 640.0
# Each of n nodes may lack e^−depth / n, less this many nats, so that hundreds of unmeasured steps can add theirs up.
MARGIN = 3.0
# A chain whose operators leave nothing out loses nothing by a deep goal, so it starts with this reach.
EXACT_REACH = 570.0


class Precision(NamedTuple):
    """What a pass may leave out, and how it holds its masses."""

    depth: float
    """A step may leave out a probability of e^−depth at each node. It is infinite if nothing is left out."""
    in_logs: bool
    below: float = 1.0
    """A posterior mass is dropped only if it is this many nats lower still."""

    @classmethod
    def of(cls, goal: Goal, size: int, exact: bool) -> "Precision":
        """For `size` nodes. If the operators are `exact`, a pass in logs has no reason to leave anything out."""
        depth = goal.depth + math.log(size) + MARGIN
        in_logs = depth > PLAIN_DEPTH
        return cls(math.inf if exact and in_logs else depth, in_logs)

    @property
    def cut(self) -> float:
        """The level below which a posterior mass is dropped. The operator may leave out as much again."""
        return -self.depth - self.below if self.in_logs else max(-self.depth - self.below, -PLAIN_DEPTH - 1)
