"""Each parameter's range, and a coordinate in which its likelihood is nearly a parabola."""

import math
from dataclasses import dataclass

# The exponential of more than this is too near to overflow.
LARGEST_LOG = 600.0


@dataclass(frozen=True)
class Parameter:
    """The range of one parameter. An end without a bound is infinite."""

    low: float
    high: float

    @property
    def bounded(self) -> bool:
        return math.isfinite(self.low) or math.isfinite(self.high)

    def gap(self, value: float) -> float:
        """The distance from `value` to the nearer bound."""
        return min(value - self.low, self.high - value)

    def inwards(self, value: float) -> float:
        """The sign of a move away from the nearer bound."""
        return 1.0 if value - self.low <= self.high - value else -1.0

    def widened(self, margin: float) -> "Parameter":
        """The range with each bound moved out by `margin`.

        Within `margin` of the old bounds, its `free` coordinate is then nearly linear in the value.
        """
        return Parameter(self.low - margin, self.high + margin)

    def free(self, value: float) -> float:
        """`value` without bounds: the log of the gap to one bound, the logit between two, or else itself."""
        if not self.bounded:
            return value
        below, above = (math.log(gap) if gap < math.inf else 0.0 for gap in (value - self.low, self.high - value))
        return below - above

    def value(self, free: float) -> float:
        """The value at the coordinate `free`. This undoes the method of that name."""
        if not self.bounded:
            return free
        free = min(max(free, -LARGEST_LOG), LARGEST_LOG)
        if math.isfinite(width := self.high - self.low):
            share = 1 / (1 + math.exp(abs(free)))
            return self.low + share * width if free < 0 else self.high - share * width
        return self.low + math.exp(free) if math.isfinite(self.low) else self.high - math.exp(-free)

    def slope(self, value: float) -> float:
        """The derivative of the value with respect to its free coordinate, at `value`."""
        return 1 / (1 / (value - self.low) + 1 / (self.high - value)) if self.bounded else 1.0
