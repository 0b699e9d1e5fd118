"""The distribution of a measurement given the earlier ones, and the ways in which such distributions are combined.

Each kind of measurement states its distribution function. Limits, angles and regimes then wrap or mix those functions,
so that they serve every kind alike.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence

import numpy as np

from pointmass._numerics.space import wrapped
from pointmass._runtime.compute import Array
from pointmass._runtime.lazy import lazy

# A quantile is sought until its tail probability is right to this share.
ROOT_ACCURACY = 1e-4
# A bracket grows by this factor a try. So many tries cross all of floating point.
WIDENING = 8.0
MOST_TRIES = 400
# A bracket that has shrunk to this share of the width, and still holds too much probability, has closed in on a jump.
AT_A_JUMP = 1e-13
# An angle's distribution is followed for at most this many turns each way, or until less than this mass is left. The
# rest is spread evenly round the circle.
MOST_TURNS = 30
LEFT_OVER = 1e-9


class Predictive(ABC):
    """The distributions of the m entries of a measurement at T steps. Every array is (T, m) unless it says otherwise.

    A step whose model lacks a value has NaN throughout.
    """

    means: Array
    centres: Array
    widths: Array
    """These two are rough, and a search for quantiles begins with them. Unlike a mean, they ignore a heavy tail."""
    periods: Array
    """(m,): the period of each entry that is an angle, and 0 for the others."""
    is_whole = False
    """Whether all of the mass lies on whole numbers."""

    @abstractmethod
    def tails(self, values: Array) -> tuple[Array, Array]:
        """The probabilities strictly below `values` and strictly above them, each accurate where it is small."""

    @abstractmethod
    def resultants(self, periods: Array) -> Array:
        """The mean of exp(2πi z / period), for positive `periods` (m,)."""

    def cdf(self, values: Array) -> Array:
        """The probability at or below `values`, as accurately as a search for quantiles needs it."""
        return 1 - self.tails(values)[1]

    def jumps_near(self, values: Array) -> list[Array]:
        """Places that may have a probability of their own, among them any such place next to `values`."""
        return [np.rint(values)] if self.is_whole else []

    def resolving(self, values: Sequence[Array]) -> "Predictive":
        """The same with the state read finely enough for the probabilities at `values`; itself, if it already is."""
        return self

    def quantiles(self, levels: Array) -> Array:
        """(T, levels, m): the least values at which the distribution function reaches each level."""
        found = np.empty((len(self.means), levels.size, self.means.shape[1]))
        for index, level in enumerate(levels.tolist()):
            quantile = _search(self.cdf, level, self.centres, self.widths, self.is_whole)
            for jump in [] if self.is_whole else self.jumps_near(quantile):
                crosses = (self.cdf(np.nextafter(jump, -np.inf)) < level) & (level <= self.cdf(jump))
                quantile = np.where(crosses, jump, quantile)
            found[:, index] = quantile
        return found


class Unknown(Predictive):
    """The distribution at one step whose model lacks a value. Everything about it is NaN."""

    def __init__(self, periods: Array) -> None:
        self.means = self.centres = self.widths = np.full((1, periods.size), np.nan)
        self.periods = periods

    def tails(self, values: Array) -> tuple[Array, Array]:
        return self.means, self.means

    def resultants(self, periods: Array) -> Array:
        return self.means


# The steps and the entries that a part covers, and the part.
Piece = tuple[slice, slice, Predictive]


class Pieced(Predictive):
    """Distributions of the `shape` (T, m), put together from `pieces`. Where those overlap, the later one counts."""

    def __init__(self, shape: tuple[int, int], pieces: Sequence[Piece]) -> None:
        self.shape = shape
        self.pieces = pieces
        self.is_whole = all(part.is_whole for _, _, part in pieces)
        self.means = self._joined([part.means for _, _, part in pieces])
        self.centres = self._joined([part.centres for _, _, part in pieces])
        self.widths = self._joined([part.widths for _, _, part in pieces])
        self.periods = np.zeros(shape[1])
        for _, entries, part in pieces:
            self.periods[entries] = part.periods

    @classmethod
    def by_step(cls, parts: Sequence[Predictive]) -> "Pieced":
        """Joins `parts`, which are of one step each, in order."""
        pieces = [(slice(row, row + 1), slice(None), part) for row, part in enumerate(parts)]
        return cls((len(parts), parts[0].means.shape[1]), pieces)

    def _joined(self, tables: Sequence[Array]) -> Array:
        """(T, …, m) from a table for each piece."""
        whole = np.empty((self.shape[0], *tables[0].shape[1:-1], self.shape[1]), np.result_type(*tables))
        for (rows, entries, _), table in zip(self.pieces, tables, strict=True):
            whole[rows, ..., entries] = table
        return whole

    def tails(self, values: Array) -> tuple[Array, Array]:
        below, above = zip(*(part.tails(values[rows, entries]) for rows, entries, part in self.pieces), strict=True)
        return self._joined(below), self._joined(above)

    def resultants(self, periods: Array) -> Array:
        return self._joined([part.resultants(periods[entries]) for _, entries, part in self.pieces])

    def cdf(self, values: Array) -> Array:
        return self._joined([part.cdf(values[rows, entries]) for rows, entries, part in self.pieces])

    def quantiles(self, levels: Array) -> Array:
        return self._joined([part.quantiles(levels) for _, _, part in self.pieces])

    def resolving(self, values: Sequence[Array]) -> Predictive:
        pieces = [
            (rows, entries, part.resolving([table[rows, entries] for table in values]))
            for rows, entries, part in self.pieces
        ]
        return self if pieces == list(self.pieces) else Pieced(self.shape, pieces)


class Censored(Predictive):
    """What a sensor reads that stops at `low` and `high`, which are NaN where there is no limit.

    The `means` are those before the censoring.
    """

    def __init__(self, free: Predictive, low: Array, high: Array) -> None:
        self.free = free
        self.means = free.means
        self.centres = free.centres
        self.widths = free.widths
        self.periods = np.zeros_like(free.periods)
        self.low = np.broadcast_to(np.where(np.isnan(low), -np.inf, low), free.means.shape)
        self.high = np.broadcast_to(np.where(np.isnan(high), np.inf, high), free.means.shape)

    def tails(self, values: Array) -> tuple[Array, Array]:
        """A value beyond a limit counts as a reading at that limit, as it does in the likelihood."""
        below, above = self.free.tails(np.clip(values, self.low, self.high))
        return below * ~(values <= self.low), above * ~(values >= self.high)

    def resultants(self, periods: Array) -> Array:
        return self.free.resultants(periods)

    def cdf(self, values: Array) -> Array:
        return np.select([values < self.low, values >= self.high], [0.0, 1.0], self.free.cdf(values))

    def jumps_near(self, values: Array) -> list[Array]:
        inner = [np.clip(jump, self.low, self.high) for jump in self.free.jumps_near(values)]
        return inner + [np.where(np.isfinite(limit), limit, values) for limit in (self.low, self.high)]

    def quantiles(self, levels: Array) -> Array:
        return np.clip(self.free.quantiles(levels), self.low[:, None], self.high[:, None])

    def resolving(self, values: Sequence[Array]) -> Predictive:
        free = self.free.resolving([np.clip(table, self.low, self.high) for table in values])
        return self if free is self.free else Censored(free, self.low, self.high)


class Wrapped(Predictive):
    """A distribution on the line, wound round the circle in the entries that have `periods` (m,).

    Those are counted from the point opposite their mean `directions`.
    """

    def __init__(self, straight: Predictive, periods: Array, directions: Array) -> None:
        self.straight = straight
        self.periods = periods
        self.is_angle = periods > 0
        self.means = np.where(self.is_angle, directions, straight.means)
        self.centres = np.where(self.is_angle, directions, straight.centres)
        self.widths = np.where(self.is_angle, np.minimum(straight.widths, periods / 2), straight.widths)
        self.cuts = np.where(self.is_angle, directions - periods / 2, 0.0)
        # The distribution on the line may lie any number of turns away.
        turns_away = (straight.centres - directions) / np.where(self.is_angle, periods, np.inf)
        self.nearest_turn = np.rint(turns_away) * periods

    @lazy
    def _shifts(self) -> list[Array]:
        """From the reported turn to each turn of the line that holds mass, in ascending order."""
        for count in range(MOST_TURNS + 1):
            below = self.straight.tails(self.cuts + self.nearest_turn - count * self.periods)[0]
            above = self.straight.tails(self.cuts + self.nearest_turn + (count + 1) * self.periods)[1]
            if not ((below + above > LEFT_OVER) & self.is_angle).any():
                break
        # One more turn keeps the far tails right, whichever way round they come.
        return [self.nearest_turn + turn * self.periods for turn in range(-count - 1, count + 2)]

    @lazy
    def _at_cuts(self) -> list[tuple[Array, Array]]:
        """The tails at the start of each of those turns, and at the end of the last."""
        return [self.straight.tails(self.cuts + shift) for shift in [*self._shifts, self._shifts[-1] + self.periods]]

    @lazy
    def _cdf_at_cuts(self) -> Array:
        """Added up over the turns, but for the outermost two, which a quantile does not need."""
        return np.sum([self.straight.cdf(self.cuts + shift) for shift in self._shifts[1:-1]], axis=0)

    def _share_of_turn(self, values: Array) -> Array:
        return (values - self.cuts) / np.where(self.is_angle, self.periods, np.inf)

    def tails(self, values: Array) -> tuple[Array, Array]:
        values = self._principal(values)
        rest = self._at_cuts[0][0] + self._at_cuts[-1][1]
        below = rest * self._share_of_turn(values)
        above = rest - below
        for shift, start, end in zip(self._shifts, self._at_cuts, self._at_cuts[1:], strict=False):
            here = self.straight.tails(values + shift)
            below = below + _between(start, here)
            above = above + _between(here, end)
        # An entry that is no angle has the same tails at every shift.
        return np.where(self.is_angle, below, here[0]), np.where(self.is_angle, above, here[1])

    def _principal(self, values: Array) -> Array:
        return self.cuts + wrapped(values - self.cuts, self.periods, np.zeros_like(self.periods))

    def resultants(self, periods: Array) -> Array:
        return self.straight.resultants(periods)

    def cdf(self, values: Array) -> Array:
        """For an angle, the probability from the cut up to `values`.

        It is 0 before the reported turn, and 1 after it.
        """
        share = self._share_of_turn(values)
        total = (self._at_cuts[1][0] + self._at_cuts[-2][1]) * share - self._cdf_at_cuts
        for shift in self._shifts[1:-1]:
            here = self.straight.cdf(values + shift)
            total = total + here
        return np.where(self.is_angle, np.select([share <= 0, share >= 1], [0.0, 1.0], total), here)

    def jumps_near(self, values: Array) -> list[Array]:
        return self.straight.jumps_near(values)

    def resolving(self, values: Sequence[Array]) -> Predictive:
        straight = self.straight.resolving(
            [self._principal(table) + shift for table in values for shift in self._shifts]
        )
        return self if straight is self.straight else Wrapped(straight, self.periods, self.means)


def _between(start: tuple[Array, Array], end: tuple[Array, Array]) -> Array:
    """The probability between two places, from whichever of their tails are the smaller."""
    return np.where(end[0] < start[1], end[0] - start[0], start[1] - end[1]).clip(0)


class Mixed(Predictive):
    """The mixture of the distributions `parts`, which have the probabilities `weights` (T, parts)."""

    def __init__(self, parts: Sequence[Predictive], weights: Array) -> None:
        self.parts = parts
        self.weights = weights
        self.is_whole = all(part.is_whole for part in parts)
        self.periods = np.max([part.periods for part in parts], axis=0)
        self.means = self._average([part.means for part in parts])
        self.centres = self._average([part.centres for part in parts])
        self.widths = self._average([part.widths + np.abs(part.centres - self.centres) for part in parts])

    def _average(self, tables: Sequence[Array]) -> Array:
        """The weighted mean of a table for each part. A part that is impossible has no say, even if it is NaN."""
        weights = self.weights.T[:, :, None]
        return np.where(weights > 0, weights * np.array(tables), 0.0).sum(axis=0)

    def tails(self, values: Array) -> tuple[Array, Array]:
        below, above = zip(*(part.tails(values) for part in self.parts), strict=True)
        return self._average(below), self._average(above)

    def resultants(self, periods: Array) -> Array:
        return self._average([part.resultants(periods) for part in self.parts])

    def cdf(self, values: Array) -> Array:
        return self._average([part.cdf(values) for part in self.parts])

    def jumps_near(self, values: Array) -> list[Array]:
        return [jump for part in self.parts for jump in part.jumps_near(values)]

    def resolving(self, values: Sequence[Array]) -> Predictive:
        parts = [part.resolving(values) for part in self.parts]
        return self if parts == list(self.parts) else Mixed(parts, self.weights)


def _search(cdf: Callable[[Array], Array], level: float, start: Array, width: Array, whole: bool) -> Array:
    """The least value at which `cdf` reaches `level`, by bisection, for all steps and entries at once."""
    rounded = np.floor if whole else np.asarray
    low, high, at_low, at_high = _bracket(cdf, level, start, width, whole)
    # A chord across a bracket errs by about the square of what the bracket holds.
    narrow = ROOT_ACCURACY**0.5 * min(level, 1 - level)
    shortest = 1 if whole else AT_A_JUMP * width
    while ((high - low > shortest) & (whole | (at_high - at_low > narrow))).any():
        middle = rounded((low + high) / 2)
        at_middle = cdf(middle)
        reached = at_middle >= level
        # Rounding may leave no number between the two ends.
        shortest = np.where((middle == low) | (middle == high), np.inf, shortest)
        low = np.where(reached, low, middle)
        at_low = np.where(reached, at_low, at_middle)
        high = np.where(reached, middle, high)
        at_high = np.where(reached, at_middle, at_high)
    found = high if whole else low + (high - low) * (level - at_low) / (at_high - at_low)
    return np.where(np.isnan(at_high), np.nan, found)


def _bracket(
    cdf: Callable[[Array], Array], level: float, start: Array, width: Array, whole: bool
) -> tuple[Array, Array, Array, Array]:
    """A low end at which `cdf` is below `level` and a high end at which it is not, and `cdf` at each."""
    rounded = np.floor if whole else np.asarray
    low = rounded(start - width)
    high = rounded(start + width) + whole
    width = width + whole
    at_low = cdf(low)
    at_high = cdf(high)
    for _ in range(MOST_TRIES):
        down = at_low >= level
        up = at_high < level
        if not (down | up).any():
            break
        width = width * WIDENING
        beyond = rounded(np.where(down, low - width, high + width))
        at_beyond = cdf(beyond)
        low, high = np.select([down, up], [[beyond, low], [high, beyond]], [low, high])
        at_low, at_high = np.select([down, up], [[at_beyond, at_low], [at_high, at_beyond]], [at_low, at_high])
    return low, high, at_low, at_high
