"""The last belief of each series of a batch, held in little memory until someone goes on from it."""

import numpy as np

from pointmass._engine.kept import Kept, KeptBelief
from pointmass._engine.kept_stretch import KeptStretch
from pointmass._engine.lattices.refining import CUT_BELOW
from pointmass._numerics.axes import LEAST_NODES
from pointmass._numerics.lattice import Lattice
from pointmass._runtime.compute import Array
from pointmass.grid import along


class Endings:
    """The filtered beliefs at some `rows` of a stretch.

    Of each it holds the levels in single precision, and only in a box round the nodes that have mass.
    """

    def __init__(self, stretch: KeptStretch, rows: Array) -> None:
        kept = stretch.kept
        _, by_regime, shares, counted = stretch.posteriors
        origins = stretch.densities.origins
        self._kept = Kept(kept.lattices, [], kept.goal, kept.needs)
        self._origins = np.zeros((rows.size, kept.lattices[0].ndim)) if origins is None else origins[rows]
        self._shares = shares[:, rows]
        self._counted = counted[rows]
        self._boxes = []
        self._values = []
        for member, lattice in enumerate(kept.lattices):
            levels = np.stack([tables[member].levels_of(rows) for tables in by_regime], axis=1)
            boxes = _boxes(lattice, levels.max(axis=1) > -kept.goal.depth - CUT_BELOW)
            inside = np.broadcast_to(_within(lattice, boxes)[:, None], levels.shape)
            ends = inside.sum(axis=(1, 2)).cumsum()
            self._boxes.append(boxes)
            self._values.append((levels[inside].astype(np.float32), np.append(0, ends)))

    def belief(self, place: int) -> KeptBelief:
        """That of the row in this place among the `rows`."""
        levels = []
        for lattice, boxes, (values, firsts) in zip(self._kept.lattices, self._boxes, self._values, strict=True):
            table = np.full((self._counted.shape[1], lattice.size), -np.inf)
            inside = _within(lattice, boxes[place : place + 1])[0]
            table[:, inside] = values[firsts[place] : firsts[place + 1]].reshape(len(table), -1)
            levels.append(table)
        return KeptBelief(self._kept, self._origins[place], levels, self._shares[:, place], self._counted[place])


def _boxes(lattice: Lattice, held: Array) -> Array:
    """(s, d, 2): the first and last index of the nodes that are `held` (s, n), with room for cropping."""
    held = held.reshape(-1, *lattice.shape)
    boxes = np.empty((len(held), lattice.ndim, 2), int)
    for index, axis in enumerate(lattice.axes):
        on_axis = held.max(axis=tuple(1 + other for other in range(lattice.ndim) if other != index))
        low = on_axis.argmax(axis=1)
        high = axis.nodes.size - 1 - on_axis[:, ::-1].argmax(axis=1)
        room = axis.nodes.size if axis.period else np.maximum(LEAST_NODES - (high - low), 2)
        boxes[:, index] = np.column_stack([low - room, high + room])
    return boxes


def _within(lattice: Lattice, boxes: Array) -> Array:
    """(s, n): which nodes lie in each of the `boxes`."""
    inside = np.ones((len(boxes), *lattice.shape), bool)
    for index, count in enumerate(lattice.shape):
        indices = along(np.arange(count), index, lattice.ndim)
        low, high = boxes[:, index].T.reshape(2, -1, *[1] * lattice.ndim)
        inside &= (indices >= low) & (indices <= high)
    return inside.reshape(len(boxes), -1)
