"""Paths that are drawn backwards, a stretch at a time."""

from collections.abc import Callable
from typing import Any

import numpy as np

from pointmass._engine.beliefs import Belief
from pointmass._engine.model import Model
from pointmass._engine.smoother import draw_from_belief
from pointmass._engine.stretch import Draws
from pointmass._runtime.compute import Array


class Paths:
    """`count` paths over so many `steps`, which end in draws from the `last` belief."""

    def __init__(self, model: Model, last: Belief, count: int, steps: int, seed: Any) -> None:
        self._model = model
        self._rng = np.random.default_rng(seed)
        self.drawn = Draws(np.empty((count, steps, model.space.ndim)), np.empty((count, steps), int))
        self.drawn.states[:, -1], self.drawn.regimes[:, -1] = draw_from_belief(last, count, self._rng)

    def go_back(self, first: int, end: int, draw: Callable[[Draws, np.random.Generator], Draws]) -> None:
        """Over the rows from `first` to before `end`, by the `draw` of their stretch. Nothing lies before row 0."""
        states, regimes = self.drawn
        if first:
            earlier = slice(first - 1, end - 1)
            states[:, earlier], regimes[:, earlier] = draw(Draws(states[:, end - 1], regimes[:, end - 1]), self._rng)

    def finished(self, skipped: int = 0) -> tuple[Array, Array | None]:
        """The states (count, T, d) and the regimes (count, T) if there are any, without the first `skipped` rows."""
        space = self._model.space
        states = np.clip(space.principal(self.drawn.states[:, skipped:]), *space.bounds.T)
        return states, self.drawn.regimes[:, skipped:] if self._model.names else None
