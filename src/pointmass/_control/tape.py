"""The filter's steps in reverse order, within a budget of memory. What does not fit is computed again."""

import math
from bisect import bisect_left
from collections.abc import Iterator
from typing import Any

import numpy as np

from pointmass._control.cruise import Lane, Stretch, travel
from pointmass._control.goal import Goal
from pointmass._control.model import Model
from pointmass._control.readings import Readings
from pointmass._control.state import Outcome, State
from pointmass.errors import InputError

# Steps of few nodes are all about one size, so only some of them are weighed.
WEIGHED_EVERY, FEW_NODES = 32, 300
OBJECT_BYTES = 200
# What a step holds of its own is made in these; the model that it refers to is not.
STEP_MODULES = ("pointmass._control", *(f"pointmass._numerics.{name}" for name in ("axes", "lattice", "log", "pair")))


class Tape:
    """Half of `budget` holds the latest steps whole, and a quarter holds states from which to redo the others."""

    def __init__(
        self, model: Model, readings: Readings, budget: float, first: int = 0, state: State | None = None
    ) -> None:
        self.model, self.readings, self.budget = model, readings, budget
        # How each outcome was made: its first step, its steps, its goal, and its lane if it had one.
        self.plan: list[tuple[int, int, Goal, Lane | None]] = []
        self.marks: list[tuple[int, State | None, int]] = [(first, state, 0)]
        self.held: list[tuple[Outcome | Stretch, int]] = []
        self.bytes, self.step_bytes = 0, 0

    def record(self, outcome: Outcome | Stretch) -> None:
        k, lane = outcome.first, outcome.lane if isinstance(outcome, Stretch) else None
        while self.plan and self.plan[-1][0] >= k:  # the controller went back
            self.plan.pop()
            self.bytes -= self.held.pop()[1] if self.held else 0
        while self.marks[-1][0] > k:
            self.marks.pop()
        if lane or k % WEIGHED_EVERY < 2 or not self.step_bytes or outcome.state.strands[0].lattice.size > FEW_NODES:
            size = _weight(outcome, set())
            self.step_bytes = 0 if lane else size
        else:
            size = self.step_bytes
        if self.held and self.bytes + size > self.budget / 2:
            state = self.held[-1][0].state
            self.marks.append((k, state, _weight(state.strands, set())))
            self.held, self.bytes = [], 0
            if len(self.marks) > 3 and sum(mark[2] for mark in self.marks) > self.budget / 4:
                self.marks = self.marks[::2]
        self.plan.append((k, len(outcome), outcome.goal, lane))
        self.held.append((outcome, size))
        self.bytes += size

    def rewound(self) -> Iterator[Outcome | Stretch]:
        while self.held:
            self.plan.pop()
            yield self.held.pop()[0]
        while self.plan:
            start, state, _ = self.marks.pop()
            tape = Tape(
                self.model, self.readings, max(self.budget - sum(mark[2] for mark in self.marks), 0), start, state
            )
            cut = bisect_left(self.plan, start, key=lambda entry: entry[0])
            for entry in self.plan[cut:]:
                tape.record(outcome := self._again(state, *entry))
                state = outcome.state
            del self.plan[cut:]
            yield from tape.rewound()

    def _again(self, state: State | None, k: int, count: int, goal: Goal, lane: Lane | None) -> Outcome | Stretch:
        if lane is None or state is None:
            return self.model.advance(state, self.readings[k], goal)
        stretch = travel(lane, state, self.model.likelihood, self.readings, k, count, math.inf, np.zeros(0))[0]
        if stretch is None or len(stretch) != count:
            raise InputError(f"the model gave other values when step {k} was computed again; it must not be random")
        return stretch


def _weight(value: Any, seen: set[int]) -> int:
    if id(value) in seen:
        return 0
    seen.add(id(value))
    if isinstance(value, np.ndarray):
        return (value if value.base is None else np.asarray(value.base)).nbytes + OBJECT_BYTES
    if isinstance(value, list | tuple):
        parts = list(value)
    elif type(value).__module__.startswith(STEP_MODULES):
        parts = [
            *getattr(value, "__dict__", {}).values(),
            *(getattr(value, name) for name in getattr(value, "__slots__", ())),
        ]
    else:
        return 0
    return OBJECT_BYTES + sum([_weight(part, seen) for part in parts])
