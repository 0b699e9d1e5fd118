"""What a kept lattice must offer. Unlike the demands of one density, this does not depend on where its peak is now."""

from typing import NamedTuple

import numpy as np

from pointmass._engine.goal import Goal
from pointmass._engine.lattices.frames import along_axes
from pointmass._engine.lattices.marks import AIM, Marks, geometry, levered_tops, room, room_by_curvature
from pointmass._engine.lattices.refining import wanted_span
from pointmass._numerics.axes import CROWDING
from pointmass._numerics.lattice import Lattice
from pointmass._numerics.log_density import LogDensity
from pointmass._numerics.space import Space
from pointmass._runtime.compute import Array

# The core is where the level is above this: 3 to 3.5 sd of a Gaussian. The peak of a later step may well lie there.
CORE_LEVEL = -7.0
# A cell that is at least this share of the width that crowding gives it owes its width to the limit, not the density.
CROWDED = 0.6
# But for its curvature, a density asks for cells at most this much narrower than those that it was measured on.
MOST_NARROWING = 0.4


class Needs(NamedTuple):
    """What a kept lattice must offer along each of its axes, in its coordinates."""

    span: Array
    """(d, 2): from where to where there must be nodes."""
    core: Array
    """(d, 2): from where to where they must be even."""
    spacing: Array
    """(d,): the widest that serves there."""

    def merged(self, other: "Needs") -> "Needs":
        """The least needs that cover both these and `other`."""
        return Needs(hull(self.span, other.span), hull(self.core, other.core), np.minimum(self.spacing, other.spacing))

    def shifted(self, offsets: Array) -> "Needs":
        """The same needs, moved by `offsets` (d,)."""
        return Needs(self.span + offsets[:, None], self.core + offsets[:, None], self.spacing)

    def widened(self, margins: Array) -> "Needs":
        """The same needs, with the ends of the span and the core moved outwards by `margins` (d, 1) or (d, 2)."""
        outward = margins * np.array([-1, 1])
        return Needs(self.span + outward, self.core + outward, self.spacing)

    def within(self, space: Space) -> "Needs":
        """The same needs, cut to the bounds of `space`. On a periodic axis they go all the way round."""
        whole_ring = np.column_stack([space.starts, space.starts + space.periods])
        rings = space.periodic[:, None]
        span = np.where(rings, whole_ring, np.clip(self.span, space.bounds[:, :1], space.bounds[:, 1:]))
        core = np.where(rings, whole_ring, np.clip(self.core, space.bounds[:, :1], space.bounds[:, 1:]))
        return Needs(span, core, self.spacing)

    def covers(self, other: "Needs") -> bool:
        """Whether a lattice that meets these needs also meets `other`."""
        inside = (hull(self.span, other.span) == self.span).all() and (hull(self.core, other.core) == self.core).all()
        return bool(inside and (self.spacing <= other.spacing).all())


def hull(first: Array, second: Array) -> Array:
    """(d, 2): on each axis, the shortest interval that holds both `first` and `second`."""
    return np.column_stack([np.minimum(first[:, 0], second[:, 0]), np.maximum(first[:, 1], second[:, 1])])


def needs_of(lattice: Lattice, marks: Marks, row: int, goal: Goal, *, with_levers: bool = False) -> Needs:
    """The needs of the density in one `row` of `marks`.

    If `with_levers` is true, the core also takes in all that weighs in the variance.
    """
    shape = geometry(lattice)
    tops = marks.cells.tops[row]
    levered = levered_tops(lattice, marks, row)
    # A cell that errs may hold a kink, or merely the foot of a peak, and the next trial tells which at little cost.
    factors = np.minimum(np.maximum(room(marks, row, goal), MOST_NARROWING), room_by_curvature(marks, row, goal))
    to_limit = np.abs(shape.middles[:, :, None] - lattice.limits[:, None]).min(axis=2)
    free = (shape.widths < CROWDED * CROWDING * to_limit) & (shape.widths > 0)
    wanted = np.where(free, factors, np.inf) * np.where(free, shape.widths, 1.0)
    spans, cores = np.empty((2, lattice.ndim, 2))
    for index, axis in enumerate(lattice.axes):
        spans[index] = wanted_span(axis, index, marks, row, levered[index], goal)
        level = CORE_LEVEL + lattice.ndim + tops[index].max()
        held = np.flatnonzero(((levered if with_levers else tops)[index] >= level) | (factors[index] < AIM))
        cores[index] = axis.edges[[held[0], held[-1] + 1]]
    return Needs(spans, cores, np.minimum(wanted.min(axis=1), marks.cores.widths[row] * 2))


def turned(needs: Needs, density: LogDensity, frame: Lattice, goal: Goal) -> Needs:
    """The needs of `density` along the axes of `frame`."""
    lattice = density.lattice
    if np.array_equal(lattice.matrix, frame.matrix):
        return needs
    coordinates = frame.coordinates(lattice.points)
    ranges = []
    for level in (-goal.depth, density.levels.max() + CORE_LEVEL + lattice.ndim):
        held = coordinates[density.levels >= level]
        ranges.append(np.column_stack([held.min(axis=0), held.max(axis=0)]))
    spacing = along_axes(needs.spacing, lattice.inverse @ frame.matrix)
    return Needs(ranges[0], ranges[1], spacing).widened(spacing[:, None])
