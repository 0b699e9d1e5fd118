"""Jumps between the neighbouring cells of a raster. They are worked out only where mass has got to."""

import numpy as np

from pointmass._engine.counted.uniformising import Jumps
from pointmass._runtime.compute import Array, compiled, compiled_inner_reordering
from pointmass._runtime.lazy import lazy
from pointmass.markov.maps import MOVES, MapLaw


class Canvas:
    """A raster with a blank rim, laid out flat, and the room that a product on it needs.

    Attributes
    ----------
    width : int
    cells : ndarray (n,)
        The place of each state.
    states : ndarray
        The state in each place, or −1.
    room : ndarray (3, places)
        All zero between two products.
    """

    def __init__(self, law: MapLaw) -> None:
        rows, columns = law.raster.indices
        height, self.width = (count + 2 for count in law.raster.passable.shape)
        self.cells = (rows + 1) * self.width + columns + 1
        self.states = np.full(height * self.width, -1)
        self.states[self.cells] = np.arange(self.cells.size)
        self.room = np.zeros((3, self.states.size))


class StencilJumps(Jumps):
    """From the `rates` (4, n) of each of the `MOVES`. It works in plain floats only."""

    def __init__(self, canvas: Canvas, rates: Array) -> None:
        leaving = rates.sum(axis=0)
        self.rate = float(leaving.max())
        self.in_logs = False
        self.size = rates.shape[1]
        self.entries = rates.size + self.size
        self._canvas = canvas
        scale = 1 / self.rate if self.rate else 0.0
        # For each place, the chance of each move out of it, and last that of staying.
        self._outwards = np.zeros((len(MOVES) + 1, canvas.states.size))
        self._outwards[:-1, canvas.cells] = scale * rates
        self._outwards[-1, canvas.cells] = (1 - scale * leaving).clip(0)
        self.nbytes = 2 * self._outwards.nbytes

    @lazy
    def _inwards(self) -> Array:
        """For each place, the chance of coming from the neighbour that each move leads to, and that of staying."""
        found = self._outwards.copy()
        for move, (axis, way) in enumerate(MOVES):
            opposite = MOVES.index((axis, -way))
            found[move] = np.roll(self._outwards[opposite], -way * (1 if axis else self._canvas.width))
        return found

    def mixed(self, chances: Array, vector: Array, back: bool) -> Array:
        held = np.flatnonzero(vector > 0)
        nodes, values = self.mixed_of_some(chances, held, vector[held], back)
        found = np.zeros(self.size)
        found[nodes] = values
        return found

    def mixed_of_some(self, chances: Array, nodes: Array, values: Array, back: bool) -> tuple[Array, Array]:
        canvas = self._canvas
        weights = self._outwards if back else self._inwards
        return _mixed(weights, np.exp(chances), canvas.cells[nodes], values, canvas.width, canvas.states, canvas.room)


@compiled
def _mixed(
    weights: Array, chances: Array, cells: Array, values: Array, width: int, states: Array, room: Array
) -> tuple[Array, Array]:
    """Σ chances[m] times m products with the five-point `weights`, from `values` in some `cells`.

    It returns the states that were reached, and their values. Each row keeps the span of columns that has any.
    The jumps sweep down the raster together, each a row behind the one before, so that a row is fetched only once.
    """
    height = states.size // width
    jumps = chances.size - 1
    # Like the first two rows of `room`, these hold the even jumps and the odd ones.
    all_lows = np.full((2, height), width)
    all_highs = np.zeros((2, height), np.int64)
    top = height
    bottom = 0
    for index in range(cells.size):
        row = cells[index] // width
        column = cells[index] - row * width
        top = min(top, row)
        bottom = max(bottom, row)
        all_lows[0, row] = min(all_lows[0, row], column)
        all_highs[0, row] = max(all_highs[0, row], column + 1)
        room[0, cells[index]] = values[index]
        room[2, cells[index]] = values[index] * chances[0]
    for sweep in range(top, min(bottom + jumps, height - 2) + jumps + 1):
        for jump in range(max(sweep - height + 2, 1), min(sweep - 1, jumps) + 1):
            _jump(weights, chances[jump], sweep - jump, width, jump % 2, all_lows, all_highs, room)
    lows = all_lows[jumps % 2]
    highs = all_highs[jumps % 2]
    size = 0
    for row in range(height):
        size += max(highs[row] - lows[row], 0)
    reached = np.empty(size, np.int64)
    found = np.empty(size)
    size = 0
    for row in range(height):
        for cell in range(row * width + lows[row], row * width + highs[row]):
            if room[2, cell] > 0:
                reached[size] = states[cell]
                found[size] = room[2, cell]
                size += 1
            room[0, cell] = 0.0
            room[1, cell] = 0.0
            room[2, cell] = 0.0
    return reached[:size], found[:size]


@compiled_inner_reordering
def _jump(
    weights: Array, chance: float, row: int, width: int, now: int, lows: Array, highs: Array, room: Array
) -> None:
    """One jump into one row, from the buffers that are not those numbered `now`."""
    last = 1 - now
    low = min(min(lows[last, row - 1], lows[last, row + 1]), lows[last, row])
    high = max(max(highs[last, row - 1], highs[last, row + 1]), highs[last, row])
    if lows[last, row] < highs[last, row]:
        low = max(min(low, lows[last, row] - 1), 1)
        high = min(max(high, highs[last, row] + 1), width - 1)
    lows[now, row] = low
    highs[now, row] = high
    before = room[last]
    after = room[now]
    # Unsigned indices let the compiler vectorise the loops.
    first = np.uint64(row * width + low)
    count = np.uint64(max(high - low, 0))
    one = np.uint64(1)
    line = np.uint64(width)
    for offset in range(count):
        cell = first + offset
        value = weights[4, cell] * before[cell]
        value += weights[0, cell] * before[cell - line] + weights[1, cell] * before[cell + line]
        value += weights[2, cell] * before[cell - one] + weights[3, cell] * before[cell + one]
        after[cell] = value
    for offset in range(count):
        room[2, first + offset] += chance * after[first + offset]
