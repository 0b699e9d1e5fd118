"""An estimator beside a rival that was measured at several sizes, and is read between them on logarithmic scales."""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np


class Point(NamedTuple):
    """An estimator at one size."""

    seconds: float
    """A step."""
    calls: float
    """The states a step at which f or h is evaluated."""
    error: float


def error_in_time(rival: Sequence[Point], seconds: float) -> float:
    """The least error that the rival reaches within so many `seconds`, or that of its quickest size."""
    times, _, errors = np.log(np.maximum(sorted(rival), math.ulp(0))).T
    return math.exp(np.interp(math.log(seconds), times, np.minimum.accumulate(errors)))


def break_even(point: Point, rival: Sequence[Point]) -> float:
    """The added seconds for each call of f or h at a state, above which `point` is quicker than an equally near rival.

    It is 0 if `point` is quicker already, and infinite if no cost helps, because the rival needs no more calls. A rival
    that never gets as near stands at its largest size, so the result is then an upper bound.
    """
    matched = _as_near_as(point.error, sorted(rival, key=lambda size: (size.calls, size.seconds)))
    # More nodes can be quicker, as when `switch` needs no sub-cells on them.
    return max(_break_even(point, size) for size in (matched, *(size for size in rival if size.error <= point.error)))


def _break_even(point: Point, matched: Point) -> float:
    if matched.calls > point.calls:
        return max(point.seconds - matched.seconds, 0.0) / (matched.calls - point.calls)
    return 0.0 if matched.calls == point.calls and matched.seconds > point.seconds else math.inf


def _as_near_as(error: float, sizes: Sequence[Point]) -> Point:
    if sizes[0].error <= error:
        return sizes[0]
    for small, large in pairwise(sizes):
        if large.error <= error:
            share = math.log(small.error / error) / math.log(small.error / large.error) if large.error else 1.0
            seconds = small.seconds ** (1 - share) * large.seconds**share
            return Point(seconds, small.calls ** (1 - share) * large.calls**share, error)
    return sizes[-1]
