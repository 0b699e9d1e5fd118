"""The filter's own grid: uneven nodes along axes that may be oblique to the state's."""

import math
from collections.abc import Callable, Sequence
from functools import reduce, wraps
from typing import Any, TypeVar

import numpy as np

from pointmass._numerics.axes import LEAST_NODES, Axis
from pointmass._numerics.space import Space
from pointmass._runtime.compute import Array
from pointmass._runtime.lazy import lazy
from pointmass.grid import along, lines

# How much wider apart the nodes of a lattice's coarse companion are.
THINNING = 1.3


def inverted(matrix: Array) -> Array:
    """The inverse of `matrix`. Each row is scaled first, since the state's axes may be in very different units."""
    scales = np.abs(matrix).max(axis=1)
    return np.linalg.inv(matrix / scales[:, None]) / scales


class Lattice:
    """The nodes x = basis · u, for every u in the product of `axes`. No basis means the state's own axes.

    An axis with limits or a period is also that axis of the state: its row of the basis is a unit vector.
    """

    refinable = True
    """Whether there are states between the nodes."""

    def __init__(self, axes: Sequence[Axis], basis: Array | None, space: Space) -> None:
        self.axes = list(axes)
        self.basis = basis
        self.space = space
        self.shape = tuple([axis.nodes.size for axis in axes])
        self.ndim = len(self.shape)
        self.size = math.prod(self.shape)

    def __getstate__(self) -> dict[str, object]:
        return {name: vars(self)[name] for name in ("axes", "basis", "space", "shape", "ndim", "size")}

    @lazy
    def matrix(self) -> Array:
        """(d, d): the basis, or the identity if there is none. Its columns are the directions of the axes."""
        return np.eye(self.ndim) if self.basis is None else self.basis

    @lazy
    def inverse(self) -> Array:
        """(d, d): the matrix that takes a state x to its coordinates u."""
        return inverted(self.matrix)

    @lazy
    def log_volume(self) -> float:
        """The log of the volume that a unit cube of coordinates has in the state's space."""
        return 0.0 if self.basis is None else float(np.linalg.slogdet(self.basis)[1])

    @lazy
    def packed(self) -> tuple[Array, Array, Array, Array]:
        """Nodes and weights (d, most), counts and periods (d,), as compiled kernels take them."""
        nodes, weights = np.zeros((2, self.ndim, max(self.shape)))
        for row, axis in enumerate(self.axes):
            nodes[row, : axis.nodes.size] = axis.nodes
            weights[row, : axis.nodes.size] = axis.weights
        return nodes, weights, np.array(self.shape), np.array([axis.period for axis in self.axes], dtype=float)

    @lazy
    def limits(self) -> Array:
        """(d, 2): the limits of each axis, beyond which there is no mass. They are infinite where there are none."""
        return np.array([axis.limits for axis in self.axes], dtype=float)

    @lazy
    def rings(self) -> Array:
        """(d,): whether each axis goes all the way round a circle."""
        return self.packed[3] > 0

    @lazy
    def points(self) -> Array:
        """All nodes as (n, d), in C order."""
        return self.states(self.spread([axis.nodes for axis in self.axes]))

    @lazy
    def columns(self) -> Array:
        """The `points` as (d, n)."""
        return self.points.T.copy()

    def spread(self, vectors: Sequence[Array]) -> Array:
        """(n, d): for each node, the entry that it has in each of `vectors`, of which there is one for each axis."""
        if self.ndim == 1:
            return vectors[0][:, None]
        table = np.empty((*self.shape, self.ndim))
        for axis, vector in enumerate(vectors):
            table[..., axis] = along(vector, axis, self.ndim)
        return table.reshape(-1, self.ndim)

    @lazy
    def log_weights(self) -> Array:
        """(n,): the log of each node's quadrature weight. A log-density plus this is the log of a mass."""
        return reduce(np.add.outer, [np.log(axis.weights) for axis in self.axes]).ravel() + self.log_volume

    @lazy
    def cells(self) -> Array:
        """(n, d): the width of each node's cell along each axis."""
        return self.spread([axis.weights for axis in self.axes])

    def states(self, coordinates: Array) -> Array:
        """The states x = basis · u at the `coordinates` u (…, d)."""
        return coordinates if self.basis is None else coordinates @ self.basis.T

    def coordinates(self, points: Array) -> Array:
        """The coordinates u of the states `points` (…, d). This undoes `states`."""
        return points if self.basis is None else points @ self.inverse.T

    def nearby(self, points: Array) -> Array:
        """The same states, at the turn of each circle where this lattice lies."""
        if not self.space.has_periods:
            return points
        middle = self.states(np.array([axis.nodes[axis.nodes.size // 2] for axis in self.axes]))
        return middle + self.space.nearest(points - middle)

    def with_axes(self, axes: Sequence[Axis]) -> "Lattice":
        """A lattice with the same basis and space, and the nodes of `axes`."""
        return Lattice(axes, self.basis, self.space)

    def shifted(self, offset: Array) -> "Lattice":
        """The same nodes, with `offset` added to every state."""
        shifts = self.coordinates(offset).tolist()
        return self.with_axes([axis.mapped(1.0, shift) for axis, shift in zip(self.axes, shifts, strict=True)])

    def cropped(self, values: Array, held: Array) -> tuple["Lattice", Array]:
        """The smallest box of nodes round those that are `held`, with a node to spare, and the `values` there."""
        held = held.reshape(self.shape)
        box = []
        for index, axis in enumerate(self.axes):
            nodes = np.flatnonzero(lines(held, index).any(axis=(0, 2)))
            count = axis.nodes.size
            length = count if axis.period else min(max(nodes[-1] - nodes[0] + 3, LEAST_NODES), count)
            first = min(max((nodes[0] + nodes[-1] + 1 - length) // 2, 0), count - length)
            box.append(slice(first, first + length))
        axes = [axis.part(part) for axis, part in zip(self.axes, box, strict=True)]
        return self.with_axes(axes), values.reshape(self.shape)[tuple(box)].ravel()

    @lazy
    def remembered(self) -> dict[Any, Any]:
        """A cache for tables that were computed on these nodes. The key is whatever computed the table."""
        return {}

    @lazy
    def coarse(self) -> "Lattice":
        """A coarser and shallower lattice with other nodes. What differs between the two shows the error."""
        return self.with_axes([axis.thinned(THINNING) for axis in self.axes])

    def cell_edges(self, images: Array, wrap: bool = True) -> Array:
        """(n, d, d): for each node and lattice axis, the image of its cell's longer edge, given the nodes' images."""
        shaped = images.reshape(*self.shape, self.ndim)
        edges = np.empty((*self.shape, self.ndim, self.ndim))
        for index, axis in enumerate(self.axes):
            line = np.moveaxis(shaped, index, 0)
            ends = (line[-1:], line[:1]) if axis.period else (2 * line[:1] - line[1:2], 2 * line[-1:] - line[-2:-1])
            steps = np.diff(np.concatenate([ends[0], line, ends[1]]), axis=0)
            steps = np.nan_to_num(self.space.nearest(steps) if wrap else steps)
            lengths = np.abs(steps).sum(axis=-1, keepdims=True)
            np.moveaxis(edges[..., index, :], index, 0)[...] = np.where(
                lengths[1:] > lengths[:-1], steps[1:], steps[:-1]
            )
        return edges.reshape(self.size, self.ndim, self.ndim)


Result = TypeVar("Result")


def once_a_lattice(function: Callable[[Lattice], Result]) -> Callable[[Lattice], Result]:
    """Caches a function of a lattice in that lattice, so that the result lives as long as the nodes do."""

    @wraps(function)
    def remembering(lattice: Lattice) -> Result:
        if function not in lattice.remembered:
            lattice.remembered[function] = function(lattice)
        return lattice.remembered[function]

    return remembering
