"""A chain in continuous time whose matrix exponential would be too large to hold.

Jumps come at one steady rate, and some of them stay put. So exp(Qt) is the mean of Pᵐ over a Poisson number m of jumps,
which Jensen (1953) called uniformisation. No term is negative, and the terms that are left out have a known mass.
"""

import math
from collections.abc import Sequence

import numpy as np

from pointmass._engine.counted.transfers import Lines, Transfer
from pointmass._numerics.given_nodes import logs_of
from pointmass._runtime.compute import Array
from pointmass.errors import InputError

# With more jumps than this between two measurements, the units are surely wrong.
MOST_JUMPS = 1e6
# The lines of one transition are kept until they have this many entries, of 12 bytes each.
KEPT_ENTRIES = 20_000_000


def log_chances(jumps: float, depth: float) -> Array:
    """The log-probabilities of 0, 1, 2, … jumps, if so many are expected. Those of any more sum to below e^−`depth`."""
    from scipy.special import gammaln, xlogy

    if jumps > MOST_JUMPS:
        raise InputError(
            f"the state would jump {jumps:.3g} times between two measurements; check the unit of time and the rates, "
            "or on a map the diffusion and the size of the cells"
        )
    counts = np.arange(math.ceil(jumps + math.sqrt(2 * jumps * depth) + depth) + 2)  # by Bernstein's inequality
    logs = xlogy(counts, jumps) - jumps - gammaln(counts + 1)
    tails = np.logaddexp.accumulate(logs[::-1])[::-1]
    logs = logs[tails > -depth]
    return logs - np.logaddexp.reduce(logs)


class Jumps:
    """The `jump` of a chain, which comes at this `rate`. A subclass may know a quicker way to mix its powers."""

    def __init__(self, jump: Transfer, rate: float) -> None:
        self.jump = jump
        self.rate = rate
        self.in_logs = jump.in_logs
        self.size = jump.size
        self.entries = jump.entries
        self.nbytes = jump.nbytes

    def mixed(self, chances: Array, vector: Array, back: bool) -> Array:
        """Σ exp(`chances`[m]) times the product of m jumps with `vector`."""
        total = vector + chances[0] if self.in_logs else vector * math.exp(chances[0])
        for chance in chances[1:].tolist():
            vector = self.jump.product(vector, back=back)
            total = np.logaddexp(total, vector + chance) if self.in_logs else total + math.exp(chance) * vector
        return total

    def mixed_of_some(self, chances: Array, nodes: Array, values: Array, back: bool) -> tuple[Array, Array]:
        """The same for a vector that has `values` at some `nodes` only. The result has that form too."""
        empty = -np.inf if self.in_logs else 0.0
        vector = np.full(self.size, empty)
        vector[nodes] = values
        found = self.mixed(chances, vector, back)
        reached = np.flatnonzero(found > empty)
        return reached, found[reached]


class Uniformised(Transfer):
    """Some `pieces` of time in a row, each with its jumps and their `log_chances`."""

    def __init__(self, pieces: Sequence[tuple[Jumps, Array]], nbytes: int) -> None:
        self.pieces = pieces
        self.in_logs = pieces[0][0].in_logs
        self.size = pieces[0][0].size
        self.entries = sum(jumps.entries * chances.size for jumps, chances in pieces)
        self.nbytes = nbytes
        self._known: dict[tuple[int, bool], Lines] = {}
        self._known_entries = 0

    def product(self, vector: Array, *, back: bool) -> Array:
        for jumps, chances in reversed(self.pieces) if back else self.pieces:
            vector = jumps.mixed(chances, vector, back)
        return vector

    def lines(self, nodes: Array, *, back: bool) -> tuple[Lines, Array]:
        if self._known_entries > KEPT_ENTRIES:
            self.forget_lines()
        distinct, places = np.unique(nodes, return_inverse=True)
        return Lines.joined([self._line(node, back) for node in distinct.tolist()]), places

    def forget_lines(self) -> None:
        self._known = {}
        self._known_entries = 0

    def _line(self, node: int, back: bool) -> Lines:
        if (node, back) not in self._known:
            nodes = np.array([node])
            values = np.array([0.0 if self.in_logs else 1.0])
            for jumps, chances in reversed(self.pieces) if back else self.pieces:
                nodes, values = jumps.mixed_of_some(chances, nodes, values, back)
            logs = values if self.in_logs else logs_of(values)
            self._known[node, back] = Lines(np.array([0, nodes.size]), nodes.astype(np.int32), logs)
            self._known_entries += nodes.size
        return self._known[node, back]
