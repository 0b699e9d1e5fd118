"""Diffusion among the passable cells of a raster, as rates of moving to each of a cell's four neighbours.

Nothing moves diagonally, so nothing crosses a wall whose cells touch only at their corners.
"""

from typing import Any

import numpy as np

from pointmass._runtime.arrays import as_floats, as_input
from pointmass._runtime.blame import calling_the_user
from pointmass._runtime.compute import Array
from pointmass._runtime.lazy import lazy
from pointmass._runtime.user_functions import RowFunction, count_calls, per_state
from pointmass.errors import InputError
from pointmass.markov.matrices import reachable_by
from pointmass.markov.rasters import Raster, is_labelled

# The axis of each move, and which way it goes along the index.
MOVES = ((0, -1), (0, 1), (1, -1), (1, 1))


class _Field:
    """A value on each axis at each state: constant, or a function of (x, u, t)."""

    def __init__(self, name: str, given: Any, raster: Raster) -> None:
        self.name = name
        self.raster = raster
        self.function = RowFunction(given, name) if callable(given) else None
        self.constant = None if self.function else self._checked(self._from_parts(given), "")

    def reads(self, position: int) -> bool:
        return self.function is not None and not self.function.ignores(position)

    def _from_parts(self, given: Any) -> Array:
        """One number or raster serves both axes of a diffusion. Otherwise there is one for each axis."""
        is_pair = (
            isinstance(given, list | tuple) and len(given) == 2 and np.shape(given[0]) != self.raster.passable.shape[1:]
        )
        if not is_pair and np.ndim(given) in (1, 3) and len(given) == 2:
            is_pair = True
        if not is_pair and self.name == "drift" and np.any(given):
            raise InputError(f"drift must be a pair with a number or a raster for each of {self.raster.dims}")
        return np.column_stack([self._at_states(part) for part in (given if is_pair else [given, given])])

    def _at_states(self, part: Any) -> Array:
        if np.shape(part) in ((), self.raster.cells.shape):
            return np.full(self.raster.cells.size, as_floats(self.name, part))
        return self.raster.aligned(self.name, part).ravel()[self.raster.cells]

    def at(self, u: Any, time: float) -> Array:
        """(n, 2)"""
        if self.function is None:
            assert self.constant is not None
            return self.constant
        points = self.raster.points
        arguments = [None if u is None else as_input(u), time]
        if isinstance(self.function.function, per_state):
            found = self.function([points], arguments)
        else:
            count_calls(1)
            with calling_the_user():
                found = self.function.function(points.copy(), *arguments)
        is_by_state = not isinstance(found, tuple | list) and np.shape(found) in (
            points.shape,
            (len(points), 1),
            (len(points),),
        )
        if not is_by_state or is_labelled(found):
            return self._checked(self._from_parts(found), f" at time {time:g}")
        values = as_floats(self.name, found).reshape(len(points), -1)
        if values.shape[1] == 1 and self.name == "drift":
            raise InputError(f"drift must return the shape {points.shape}, not {np.shape(found)}")
        return self._checked(np.broadcast_to(values, points.shape), f" at time {time:g}")

    def _checked(self, values: Array, when: str) -> Array:
        wrong = ~np.isfinite(values) | ((values < 0) & (self.name == "diffusion"))
        if wrong.any():
            state, axis = np.argwhere(wrong)[0]
            rule = "finite" + " and not negative" * (self.name == "diffusion")
            place = self.raster.place(self.raster.cells[state])
            raise InputError(f"{self.name} must be {rule}, but is {values[state, axis]:g} in {place}{when}")
        return values


class MapLaw:
    """The `diffusion` and the `drift` on a `raster`. `reads` tells whether they depend on the input, and the time."""

    def __init__(self, raster: Raster, diffusion: Any, drift: Any) -> None:
        self.raster = raster
        self.diffusion = _Field("diffusion", diffusion, raster)
        self.drift = _Field("drift", 0.0 if drift is None else drift, raster)
        by_input, by_time = (self.diffusion.reads(position) or self.drift.reads(position) for position in (1, 2))
        self.reads = (by_input, by_time)

    @lazy
    def neighbours(self) -> Array:
        """(4, n): the state that each of the `MOVES` leads to, or −1 at a barrier or the raster's edge."""
        numbers = np.pad(self.raster.painted(np.arange(self.raster.cells.size), -1), 1, constant_values=-1)
        rows, columns = self.raster.indices
        return np.array([numbers[rows + 1 + way * (axis == 0), columns + 1 + way * (axis == 1)] for axis, way in MOVES])

    def at(self, u: Any, time: float) -> Array:
        """(4, n): the rate of each of the `MOVES`. One into a barrier is zero, which reflects.

        The rates give a move's mean and variance exactly. Where the drift is too strong for that, they move only
        downstream, which keeps the mean and adds the least variance that the cells allow.
        """
        variances = self.diffusion.at(u, time)
        drifts = self.drift.at(u, time)
        rates = np.zeros((len(MOVES), len(variances)))
        for axis, (coordinates, indices) in enumerate(zip(self.raster.axes, self.raster.indices, strict=True)):
            if coordinates.size == 1:
                continue
            gaps = np.pad(np.abs(np.diff(coordinates)), 1, mode="edge")
            behind = gaps[indices]
            ahead = gaps[indices + 1]
            speeds = drifts[:, axis] * np.sign(coordinates[1] - coordinates[0])
            spreads = np.maximum(variances[:, axis], np.maximum(speeds * ahead, -speeds * behind))
            rates[2 * axis] = (spreads - speeds * ahead) / (behind * (behind + ahead))
            rates[2 * axis + 1] = (spreads + speeds * behind) / (ahead * (behind + ahead))
        return rates * (self.neighbours >= 0)

    def reachable(self, begun: Array) -> Array:
        """(n,): the states to which the chain can get from any that is `begun` (n,)."""
        is_constant = self.diffusion.function is None and self.drift.function is None
        if is_constant and ((rates := self.at(None, 0.0)) == 0)[self.neighbours >= 0].any():
            return reachable_by(self.as_matrix(rates), begun)
        basins = self.raster.basins
        return np.bincount(basins, begun)[basins] > 0

    def as_matrix(self, rates: Array) -> Any:
        """The `rates` (4, n) as a sparse matrix (n, n)."""
        from scipy import sparse

        moves, sources = np.nonzero(rates)
        size = rates.shape[1]
        return sparse.csr_array((rates[moves, sources], (sources, self.neighbours[moves, sources])), (size, size))
