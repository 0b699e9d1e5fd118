"""A user's own log-likelihood, read for many measurements in few calls.

The function is written for one measurement, and a call takes far longer than the rest of a step. But equal measurements
need only one call, and a function that is made of NumPy's operations mostly takes a whole column of them too.
"""

from collections.abc import Callable

import numpy as np

from pointmass._engine.likelihood import Likelihood, Tables, split_table
from pointmass._numerics.lattice import Lattice
from pointmass._numerics.space import Space
from pointmass._runtime.blame import calling_the_user, forgiving_the_user
from pointmass._runtime.compute import Array
from pointmass._runtime.user_functions import count_calls, per_state

# With fewer measurements than this, checking a call for all of them would take more calls than it saves.
FEW_MEASUREMENTS = 12
# The table must equal the calls for single measurements to this share, which is rounding.
ROUNDING = 1e-11
# From measurements (T,) or (T, m), a z that broadcasts with the states to give a table (T, n). The first suits
# `z - x[:, 0]` and `z[0] - x[:, 0]`, and the second `(z - x).sum(axis=-1)`.
ARRANGEMENTS: list[Callable[[Array], Array]] = [lambda z: z.T[..., None], lambda z: z.reshape(len(z), 1, -1)]


class Broadcasting(Likelihood):
    """Stands in for a user's likelihood in a batch. Whatever it cannot verify, it leaves to single calls."""

    def __init__(self, likelihood: Likelihood) -> None:
        self.rows = likelihood.rows
        self._arrangements = [] if isinstance(self.rows.function, per_state) else ARRANGEMENTS

    def tables(self, lattices: list[Lattice], origins: Array | None, steps: Array, z: Array, seen: Array) -> Tables:
        if origins is not None and not (origins == origins[0]).all():
            return super().tables(lattices, origins, steps, z, seen)
        points = np.concatenate([lattice.points for lattice in lattices])
        states = lattices[0].space.principal(points if origins is None else points + origins[0])
        return split_table(self._table(states, steps, z, seen), lattices)

    def anywhere(self, space: Space, points: Array, origins: Array | None, steps: Array, z: Array) -> Array:
        if origins is None or (origins == origins[0]).all():
            states = space.principal(points if origins is None else points + origins[0])
            with forgiving_the_user():
                return self._table(states, steps, z, np.ones(len(z), bool))
        return super().anywhere(space, points, origins, steps, z)

    def _table(self, states: Array, steps: Array, z: Array, seen: Array) -> Array:
        """(T, n), with zero in the rows that are not `seen`."""
        table = np.zeros((len(z), len(states)))
        alike_steps = np.zeros(len(z), int) if self.rows.ignores(2) else steps
        for k in np.unique(alike_steps[seen]).tolist():
            rows = np.flatnonzero(seen & (alike_steps == k))
            table[rows] = self._at_one_step(states, int(steps[rows[0]]), z[rows])
        return table

    def _at_one_step(self, states: Array, k: int, z: Array) -> Array:
        distinct, places = np.unique(z, axis=0 if z.ndim > 1 else None, return_inverse=True)
        table = np.empty((len(distinct), len(states)))
        # A function mostly branches on a missing entry, so such a measurement gets a call of its own.
        left = np.isnan(distinct.reshape(len(distinct), -1)).any(axis=1)
        together = self._in_one_call(states, k, distinct[~left])
        if together is None:
            left[:] = True
        else:
            table[~left] = together
        self.rows.fill(table, np.flatnonzero(left).tolist(), distinct, states, np.full(len(distinct), k))
        return table[places.ravel()]

    def _in_one_call(self, states: Array, k: int, z: Array) -> Array | None:
        """The table for all of `z`, or None if the function gives no such table.

        It is compared with single calls for the middle measurement and for the extreme ones of each entry, since a
        branch on the size of z would show there.
        """
        if len(z) < FEW_MEASUREMENTS or z.ndim > 2 or not self._arrangements:
            return None
        entries = z.reshape(len(z), -1)
        rows = np.unique([len(z) // 2, *entries.argmin(axis=0), *entries.argmax(axis=0)])
        right = np.array([self.at(states, z[row], k) for row in rows])
        while self._arrangements:
            arranged = self._arrangements[0]
            # The few rows come first, since a z of the wrong shape may make an array that is far too large.
            if _agree(self._called(arranged(z[rows]), states, k, len(rows)), right):
                table = self._called(arranged(z), states, k, len(z))
                if table is not None and _agree(table[rows], right):
                    return table
            self._arrangements = self._arrangements[1:]
        return None

    def _called(self, z: Array, states: Array, k: int, count: int) -> Array | None:
        """The function's result if that is a table (count, n) of floats, and else None."""
        count_calls(1)
        with forgiving_the_user(), calling_the_user():
            table = self.rows.function(z.copy(), states.copy(), k)
            if type(table) is np.ndarray and table.dtype == float and table.shape == (count, len(states)):
                return table
        return None


def _agree(found: Array | None, right: Array) -> bool:
    return found is not None and np.allclose(found, right, ROUNDING, ROUNDING, equal_nan=True)
