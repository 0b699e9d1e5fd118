"""Cutting an interval in which a chain's rates change into pieces, in each of which they may be taken as steady."""

import math
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from pointmass._runtime.compute import Array
from pointmass.errors import InputError

# The pieces of one interval may err by this share of the tolerance in all.
SHARE_OF_TOLERANCE = 0.1
# A piece that is shorter than this share of its interval is allowed that share's error, which ends the halving at a
# jump of the rates.
LEAST_SHARE = 1 / 256
# Simpson's rule errs far less than its parabola is off, so that may be off by this many times the allowance.
OFF_THE_PARABOLA = 30.0
# The rates are read this share of an interval within its ends, since they may jump just there.
WITHIN = 1e-9
# A change that the pieces' own points miss is sought at this many others; on a large map at fewer, with about this
# many cells in all.
MOST_SCANS = 64
FEWEST_SCANS = 8
SCANNED_CELLS = 1_000_000
# Multiples of the golden ratio spread evenly, and fall in step with no period.
GOLDEN = (math.sqrt(5) - 1) / 2
# Rates that need more pieces than this are noise, or are meant for a shorter interval.
MOST_PIECES = 20_000

# Rates that are steady, and how long they last.
Piece = tuple[Any, float]


class Interval:
    """The time `span` of one step of a chain with `size` states, whose `rates` are a function of the time.

    `moved` tells where some pieces in a row take some masses. Each piece has its mean rates, by Simpson's rule.
    """

    def __init__(
        self,
        rates: Callable[[float], Any],
        span: tuple[float, float],
        size: int,
        moved: Callable[[list[Piece]], Array],
        tolerance: float,
    ) -> None:
        self._start = span[0]
        self._duration = span[1] - span[0]
        self._rates = rates
        self._at = cache(self._read)
        self._moved = moved
        self._allowed = SHARE_OF_TOLERANCE * tolerance
        count = min(max(SCANNED_CELLS // size, FEWEST_SCANS), MOST_SCANS)
        self._scans = GOLDEN * np.arange(2, count + 2) % 1

    def _read(self, share: float) -> Any:
        return self._rates(self._start + self._duration * min(max(share, WITHIN), 1 - WITHIN))

    def pieces(self) -> list[Piece]:
        """A piece is halved until its rates follow a parabola, and halving no longer changes where masses go."""
        found: list[Piece] = []
        pending = [(0.0, 1.0)]
        while pending:
            low, high = pending.pop()
            settled = self._settled(low, high)
            found += settled
            if not settled:
                pending += [((low + high) / 2, high), (low, (low + high) / 2)]
            if len(found) > MOST_PIECES:
                raise InputError(
                    f"the rates change too quickly to be followed from time {self._start:g} to the next measurement; "
                    "smooth them, or add missing measurements in between"
                )
        return found

    def _settled(self, low: float, high: float) -> list[Piece]:
        """The pieces between two shares of the interval, or none if that part must be halved."""
        middle = (low + high) / 2
        allowed = self._allowed * max(high - low, LEAST_SHARE)
        first = self._at(low)
        slope = 4 * self._at(middle) - 3 * first - self._at(high)
        bend = self._at(high) - first - slope
        is_steady = not abs(self._at(middle) - first).max() + abs(self._at(high) - first).max()
        shares = (self._scans[(low < self._scans) & (self._scans < high)] - low) / (high - low)
        for share in [GOLDEN, *shares.tolist()]:
            rates = self._read(low + share * (high - low))
            off = abs(rates - first if is_steady else rates - (first + share * slope + share**2 * bend)).max()
            if off * (high - low) * self._duration > OFF_THE_PARABOLA * allowed:
                return []
        whole = [self._piece(low, high)]
        if is_steady:
            return whole
        halves = [self._piece(low, middle), self._piece(middle, high)]
        finer = self._moved(halves)
        return halves if np.abs(finer - self._moved(whole)).max() <= allowed * finer.max() else []

    def _piece(self, low: float, high: float) -> Piece:
        return (self._at(low) + 4 * self._at((low + high) / 2) + self._at(high)) / 6, (high - low) * self._duration
