"""The filter's steps in reverse order, within a budget of memory. What does not fit is computed again."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from pointmass._control.controller import Model, Outcome, Reading, State
from pointmass._control.goal import Goal

# Steps of few nodes are all about one size, so only some of them are weighed.
WEIGHED_EVERY, FEW_NODES = 32, 300
OBJECT_BYTES = 200


class Tape:
    """Half of `budget` holds the latest steps whole, and a quarter holds states from which to redo the others."""

    def __init__(self, model: Model, budget: float, first: int = 0, state: State | None = None) -> None:
        self.model, self.budget, self.first = model, budget, first
        self.plan: list[tuple[Reading, Goal]] = []
        self.marks: list[tuple[int, State | None, int]] = [(first, state, 0)]
        self.held: list[Outcome] = []
        self.bytes, self.step_bytes = 0, 0

    def record(self, outcome: Outcome) -> None:
        k = outcome.reading.k
        if k < self.first + len(self.plan):  # the controller went back
            del self.plan[k - self.first :]
            self.held = [earlier for earlier in self.held if earlier.reading.k < k]
            self.marks = [mark for mark in self.marks if mark[0] <= k]
            self.bytes = len(self.held) * self.step_bytes
        if k % WEIGHED_EVERY < 2 or not self.step_bytes or outcome.state.strands[0].lattice.size > FEW_NODES:
            self.step_bytes = _weight(outcome, {id(self.model.prior)})
        if self.held and self.bytes + self.step_bytes > self.budget / 2:
            state = self.held[-1].state
            self.marks.append((k, state, _weight(state, set())))
            self.held, self.bytes = [], 0
            if len(self.marks) > 3 and sum(mark[2] for mark in self.marks) > self.budget / 4:
                self.marks = self.marks[::2]
        self.plan.append((outcome.reading, outcome.goal))
        self.held.append(outcome)
        self.bytes += self.step_bytes

    def rewound(self) -> Iterator[Outcome]:
        end = self.first + len(self.plan) - len(self.held)
        while self.held:
            yield self.held.pop()
        while self.marks:
            start, state, _ = self.marks.pop()
            if start < end:
                tape = Tape(self.model, max(self.budget - sum(mark[2] for mark in self.marks), 0), start, state)
                for reading, goal in self.plan[start - self.first : end - self.first]:
                    outcome = self.model.advance(state, reading, goal)
                    tape.record(outcome)
                    state = outcome.state
                yield from tape.rewound()
                end = start


def _weight(value: Any, seen: set[int]) -> int:
    if id(value) in seen:
        return 0
    seen.add(id(value))
    if isinstance(value, np.ndarray):
        return value.nbytes + OBJECT_BYTES
    if isinstance(value, list | tuple):
        parts = list(value)
    elif type(value).__module__.startswith(
        ("pointmass._control", "pointmass._numerics.l", "pointmass._numerics.pair", "pointmass._numerics.axes")
    ):
        parts = [
            *getattr(value, "__dict__", {}).values(),
            *(getattr(value, name) for name in getattr(value, "__slots__", ())),
        ]
    else:
        return 0
    return OBJECT_BYTES + sum([_weight(part, seen) for part in parts])
