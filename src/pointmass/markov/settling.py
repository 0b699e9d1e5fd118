"""Where a chain settles, right also in its least probabilities and however slowly it gets there.

States are taken out one by one, as by Grassmann, Taksar and Heyman (1985). Nothing is subtracted, so no digit is lost.
"""

import math
from typing import Any

import numpy as np

from pointmass._numerics.given_nodes import logs_of
from pointmass._runtime.compute import Array, compiled
from pointmass.errors import InputError

# Taking out all states may need a table of this many entries, and this many multiplications.
MOST_ENTRIES = 5e7
MOST_WORK = 2e10


def settled(moves: Any) -> Array:
    """(n,): log-probabilities, for the probabilities or rates of the `moves` (n, n). Their diagonal must be zero.

    If it depends on the start, the chain starts from all states alike.
    """
    if isinstance(moves, np.ndarray):
        rows, columns = np.nonzero(moves)
        if (levels := _of_one_part(rows, columns, moves[rows, columns], len(moves))) is not None:
            return levels
    from scipy import sparse
    from scipy.sparse.csgraph import connected_components, reverse_cuthill_mckee

    moves = sparse.csr_array(moves)
    moves.eliminate_zeros()
    count, parts = connected_components(moves, connection="strong")
    entries = moves.tocoo()
    can_be_left = np.bincount(parts[entries.row], parts[entries.row] != parts[entries.col], count) > 0
    shares = np.bincount(parts, _arrivals(moves, can_be_left[parts]))
    levels = logs_of(shares / shares.sum())[parts]
    for part in np.flatnonzero(~can_be_left & (np.bincount(parts) > 1)).tolist():
        states = np.flatnonzero(parts == part)
        states = states[reverse_cuthill_mckee(moves[states][:, states])]  # which keeps moves between near neighbours
        within = moves[states][:, states].tocoo()
        levels[states] += _of_one_part(within.row, within.col, within.data, states.size)
    return levels


def _arrivals(moves: Any, is_passing: Array) -> Array:
    """(n,): how many of n walkers, one from each state, first come to rest in each state that is not passing."""
    from scipy import sparse
    from scipy.sparse.linalg import spsolve

    if not is_passing.any():
        return np.ones(is_passing.size)
    outwards = moves[is_passing]
    balance = sparse.diags_array(outwards @ np.ones(is_passing.size)) - outwards[:, is_passing].T
    stays = spsolve(balance.tocsc(), np.ones(outwards.shape[0]))
    return np.where(is_passing, 0.0, 1 + np.atleast_1d(stays) @ outwards)


def _of_one_part(rows: Array, columns: Array, values: Array, size: int) -> Array | None:
    """From the entries of the moves. It is None unless state 0 can be reached from every state."""
    reach = int(np.abs(columns - rows).max(initial=0))
    if size * reach > MOST_ENTRIES or size * reach**2 > MOST_WORK:
        raise InputError(f"it would take too long to find where these {size:,} states settle; give a prior")
    band = np.zeros((size, 2 * reach + 1))
    band[rows, columns - rows + reach] = values
    levels = np.zeros(size)
    return levels - np.logaddexp.reduce(levels) if _take_out(band, reach, levels) else None


@compiled
def _take_out(band: Array, reach: int, levels: Array) -> bool:
    """Fills the `levels`, but for a constant. `band[i, j − i + reach]` is the move from i to j, and is used up."""
    leaving = np.zeros(levels.size)
    for state in range(levels.size - 1, 0, -1):
        first = max(state - reach, 0)
        for other in range(first, state):
            leaving[state] += band[state, other - state + reach]
        if not leaving[state] > 0:
            return False
        # A move into this state goes straight on to wherever that would lead.
        for source in range(first, state):
            share = band[source, state - source + reach] / leaving[state]
            for other in range(first, state if share > 0 else first):
                band[source, other - source + reach] += share * band[state, other - state + reach]
    for state in range(1, levels.size):
        first = max(state - reach, 0)
        top = -np.inf
        for source in range(first, state):
            top = max(top, levels[source] if band[source, state - source + reach] > 0 else -np.inf)
        inflow = 0.0
        for source in range(first, state):
            if band[source, state - source + reach] > 0 and levels[source] > -np.inf:
                inflow += math.exp(levels[source] - top) * band[source, state - source + reach]
        levels[state] = top + math.log(inflow) - math.log(leaving[state]) if inflow > 0 else -np.inf
    return True
