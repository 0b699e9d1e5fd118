"""The filter's stretches in reverse order, within a budget of memory. What does not fit is computed again."""

from bisect import bisect_left
from collections.abc import Callable, Iterator
from typing import NamedTuple

from pointmass._engine.stretch import State, Stretch
from pointmass._inputs.steps import Steps

# A state holds about this many bytes for each node of its lattice: both densities, with their masses and levels.
BYTES_A_NODE = 40


class Entry(NamedTuple):
    first: int
    recipe: Callable[[State | None, Steps], Stretch]


class Mark(NamedTuple):
    """The state before step `k`, from which the later stretches can be made again."""

    k: int
    state: State | None
    size: int


class Tape:
    """Half of `budget` holds the latest stretches whole, and a quarter holds marks for the others."""

    def __init__(self, steps: Steps, budget: float, first: int = 0, state: State | None = None) -> None:
        self.steps, self.budget, self.marks = steps, budget, [Mark(first, state, 0)]
        self.entries: list[Entry] = []
        self.held: list[Stretch] = []
        self.size = 0

    def record(self, stretch: Stretch) -> None:
        while self.entries and self.entries[-1].first >= stretch.first:  # the controller went back
            self.entries.pop()
            self.size -= self.held.pop().size() if self.held else 0
        while self.marks[-1].k > stretch.first:
            self.marks.pop()
        if self.held and self.size + stretch.size() > self.budget / 2:
            self.marks.append(Mark(stretch.first, stretch.before, BYTES_A_NODE * self.held[-1].densities.lattice.size))
            self.held, self.size = [], 0
            if len(self.marks) > 3 and self._marked() > self.budget / 4:
                self.marks = self.marks[::2]
        self.entries.append(Entry(stretch.first, stretch.recipe()))
        self.held.append(stretch)
        self.size += stretch.size()

    def _marked(self) -> int:
        return sum(mark.size for mark in self.marks)

    def rewound(self) -> Iterator[Stretch]:
        while self.held:
            self.entries.pop()
            yield self.held.pop()
        while self.entries:
            start, state, _ = self.marks.pop()
            tape = Tape(self.steps, max(self.budget - self._marked(), 0), start, state)
            cut = bisect_left(self.entries, start, key=lambda entry: entry.first)
            for entry in self.entries[cut:]:
                tape.record(stretch := entry.recipe(state, self.steps))
                state = stretch.state
            del self.entries[cut:]
            yield from tape.rewound()
