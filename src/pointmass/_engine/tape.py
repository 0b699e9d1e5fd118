"""The filter's stretches in reverse order, within a budget of memory. What does not fit is computed again."""

from bisect import bisect_left
from collections.abc import Iterator
from typing import NamedTuple

from pointmass._engine.beliefs import State
from pointmass._engine.errors.tails import TailSums
from pointmass._engine.stretch import Recipe, Stretch
from pointmass._inputs.steps import Steps

# A state holds about this many bytes for each node of its lattice: both densities, with their masses and levels.
BYTES_A_NODE = 40
# Bookmarks are thinned out only if there are more than this many.
FEW_BOOKMARKS = 3


class Entry(NamedTuple):
    """The little that is held of every stretch."""

    first: int
    recipe: Recipe
    tails: tuple[TailSums, ...]
    """The judge's sums after it, so that it need not be judged again."""


class Bookmark(NamedTuple):
    """The state before step `k`, from which the later stretches can be made again."""

    k: int
    state: State | None
    size: int
    """In bytes."""


class Tape:
    """The stretches from step `first` on, which starts from `state`.

    Half of `memory`, in bytes, holds the latest stretches whole. A quarter holds bookmarks for the others.
    """

    def __init__(self, steps: Steps, memory: float, first: int = 0, state: State | None = None) -> None:
        self.steps = steps
        self._memory = memory
        self._bookmarks = [Bookmark(first, state, 0)]
        self._entries: list[Entry] = []
        self._whole: list[Stretch] = []
        self._whole_size = 0

    def record(self, stretch: Stretch, tails: tuple[TailSums, ...]) -> None:
        """Adds a stretch and the sums after it, in place of any that were recorded for its steps or later ones."""
        self._forget_from(stretch.first)
        if self._whole and self._whole_size + stretch.size() > self._memory / 2:
            size = BYTES_A_NODE * self._whole[-1].densities.lattice.size
            self._bookmarks.append(Bookmark(stretch.first, stretch.before, size))
            self._whole = []
            self._whole_size = 0
            if len(self._bookmarks) > FEW_BOOKMARKS and self._bookmarked_size() > self._memory / 4:
                self._bookmarks = self._bookmarks[::2]
        self._entries.append(Entry(stretch.first, stretch.recipe(), tails))
        self._whole.append(stretch)
        self._whole_size += stretch.size()

    def _forget_from(self, k: int) -> None:
        while self._entries and self._entries[-1].first >= k:
            self._entries.pop()
            if self._whole:
                self._whole_size -= self._whole.pop().size()
        while self._bookmarks[-1].k > k:
            self._bookmarks.pop()

    def _bookmarked_size(self) -> int:
        return sum(bookmark.size for bookmark in self._bookmarks)

    def rewound(self) -> Iterator[Stretch]:
        """Each stretch from the last to the first. This empties the tape."""
        while self._whole:
            self._entries.pop()
            yield self._whole.pop()
        while self._entries:
            start, state, _ = self._bookmarks.pop()
            part = Tape(self.steps, max(self._memory - self._bookmarked_size(), 0), start, state)
            cut = bisect_left(self._entries, start, key=lambda entry: entry.first)
            for entry in self._entries[cut:]:
                stretch = entry.recipe(state, self.steps).stretch
                part.record(stretch, entry.tails)
                state = State(stretch.belief, entry.tails, stretch.substeps)
            del self._entries[cut:]
            yield from part.rewound()
