"""Where a state can be: each axis is plain, bounded or periodic."""

import itertools
import math
from typing import Any

import numpy as np

from pointmass._runtime.arrays import as_floats
from pointmass._runtime.compute import Array
from pointmass.errors import InputError

# A kernel that bounces between two walls more often than this is even across them, wherever it is cut off.
MOST_BOUNCES = 100


class Space:
    """The set of possible states.

    `bounds` is (d, 2), and infinite where there is no bound. `periods` is (d,), and 0 on an axis that is no circle.

    A periodic coordinate is handed to users between its entry of `starts` and one period more.
    """

    def __init__(self, bounds: Array, periods: Array, starts: Array | None = None) -> None:
        self.bounds = bounds
        self.periods = periods
        self.ndim = len(periods)
        self.starts = -periods / 2 if starts is None else starts
        self.bounded = np.asarray(np.isfinite(bounds).any(axis=1))
        self.periodic = periods > 0
        self.has_bounds = bool(self.bounded.any())
        self.has_periods = bool(self.periodic.any())
        self.plain = not (self.has_bounds or self.has_periods)

    @classmethod
    def of(cls, ndim: int, periods: Any = None, bounds: Any = None) -> "Space":
        """The space for a user's `periods` and `bounds`. It raises `InputError` if they are not valid."""
        space = cls(as_bounds(bounds, ndim), as_periods(periods, ndim))
        if (both := space.bounded & space.periodic).any():
            raise InputError(f"axis {both.argmax()} has both a period and bounds; give it one, and None for the other")
        return space

    def within(self, bounds: Array) -> "Space":
        """The part of this space inside `bounds` (d, 2), which leave periodic axes alone."""
        low = np.maximum(self.bounds[:, 0], bounds[:, 0])
        high = np.minimum(self.bounds[:, 1], bounds[:, 1])
        narrowed = np.where(self.periodic[:, None], self.bounds, np.column_stack([low, high]))
        if (narrowed[:, 0] >= narrowed[:, 1]).any():
            raise InputError(f"the range {bounds.tolist()} lies outside the bounds {self.bounds.tolist()}")
        return Space(narrowed, self.periods, self.starts)

    def unbounded(self) -> "Space":
        """The same space without its bounds. The periods stay."""
        return Space(as_bounds(None, self.ndim), self.periods, self.starts) if self.has_bounds else self

    def nearest(self, differences: Array) -> Array:
        """The `differences` (…, d) between states, taken the short way round on each periodic axis."""
        return wrapped(differences, self.periods, -self.periods / 2) if self.has_periods else differences

    def principal(self, points: Array) -> Array:
        """The same `points` (…, d), with each periodic coordinate in the turn that is handed to users."""
        return wrapped(points, self.periods, self.starts) if self.has_periods else points

    def is_like(self, other: "Space") -> bool:
        """Whether `other` has the same bounds and circles."""
        return all(
            np.array_equal(getattr(self, name), getattr(other, name)) for name in ("bounds", "periods", "starts")
        )

    def mirrors(self, reach: Array) -> Array:
        """(m, 2, d): the signs and offsets of each image, sign · x + offset, that the bounds make of a state x.

        The first is x itself. They are all that matter for a kernel that goes `reach` (d,) beyond the bounds.
        """
        along_axes = [mirrors_along(walls, far) for walls, far in zip(self.bounds, reach, strict=True)]
        return np.array(list(itertools.product(*along_axes))).swapaxes(1, 2)

    def contains(self, points: Array) -> Array:
        """Whether each of `points` (…, d) lies within the bounds."""
        return np.asarray(((points >= self.bounds[:, 0]) & (points <= self.bounds[:, 1])).all(axis=-1))


def mirrors_along(walls: Array, reach: float) -> list[tuple[float, float]]:
    """As `Space.mirrors`, for one axis. Two walls face each other, so they also mirror each other's images."""
    low, high = walls.tolist()
    if math.isinf(width := high - low):
        return [(1.0, 0.0), *((-1.0, 2 * wall) for wall in (low, high) if math.isfinite(wall))]
    images = [(1.0, 0.0)]
    for bounces in range(1, min(math.ceil(reach / width), MOST_BOUNCES) + 1):
        if bounces % 2:
            images += [(-1.0, 2 * low - (bounces - 1) * width), (-1.0, 2 * high + (bounces - 1) * width)]
        else:
            images += [(1.0, -bounces * width), (1.0, bounces * width)]
    return images


def wrapped(values: Array, periods: Array, starts: Array) -> Array:
    """`values` moved by whole periods into [start, start + period). A period of 0 leaves them as they are."""
    if not np.ndim(periods):
        return values - periods * np.floor((values - starts) / (periods or 1.0))
    result = np.array(values, dtype=float)
    for axis in np.flatnonzero(periods):  # NumPy is slow to broadcast along a short last axis
        column = result[..., axis]
        column -= periods[axis] * np.floor((column - starts[axis]) / periods[axis])
    return result


def as_periods(periods: Any, ndim: int | None) -> Array:
    """A user's `periods` as an array (d,), with 0 for an axis without one.

    If `ndim` is None, there are as many axes as entries were given.
    """
    listed = isinstance(periods, list | tuple) or np.ndim(periods) > 0
    entries = list(periods) if listed else [periods] * (ndim or 1)
    given = as_floats("periods", [1.0 if entry is None else entry for entry in entries])
    if given.shape != (ndim or len(entries),) or not ((given > 0) & (given < math.inf)).all():
        raise InputError(
            f"periods must be a positive number, or {ndim or 'several'} entries with None for an axis without one, "
            f"not {periods!r}"
        )
    return np.where([entry is None for entry in entries], 0.0, given)


def as_bounds(bounds: Any, ndim: int | None) -> Array:
    """A user's `bounds` as an array (d, 2), which is infinite where there is no bound.

    If `ndim` is None, there are as many axes as pairs were given.
    """
    problem = InputError(
        f"bounds must be (low, high) with low < high, or {ndim or 'several'} such pairs with None for an axis "
        f"without one, not {bounds!r}"
    )
    try:
        entries: list[Any] = [None, None] if bounds is None else list(bounds)
        single = len(entries) == 2 and all(np.ndim(entry) == 0 for entry in entries)
        pairs = [entries] * (ndim or 1) if single else [(None, None) if pair is None else pair for pair in entries]
        filled = [[-math.inf if low is None else low, math.inf if high is None else high] for low, high in pairs]
        array = as_floats("bounds", filled)
    except (TypeError, ValueError):
        raise problem from None
    if array.shape != (ndim or len(pairs), 2) or not (array[:, 0] < array[:, 1]).all():
        raise problem
    return array
