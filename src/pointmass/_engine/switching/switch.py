"""The switch before one step: the probability of each new regime, given the old one and the state."""

from collections.abc import Sequence

import numpy as np

from pointmass._engine.goal import NEEDED_DEPTH
from pointmass._inputs.steps import Step
from pointmass._numerics.log_density import LogDensity
from pointmass._numerics.pair_sums import log_sum
from pointmass._numerics.space import Space
from pointmass._runtime.clock import duration_of
from pointmass._runtime.compute import Array
from pointmass.regimes import chains


class Switch:
    def __init__(self, step: Step, space: Space) -> None:
        assert step.regimes is not None
        self.step, self.regimes, self.space = step, step.regimes, space
        self.when = step.k - 1 if step.span is None else step.span[0]
        self.fixed = not callable(self.regimes.transition)
        """Whether the state has no say."""

    def given(self, points: Array) -> Array:
        """(n or 1, r, r): the user's probabilities or rates."""
        return self.regimes._given(self.space.principal(points), self.step.u, self.when)

    def at(self, points: Array) -> tuple[Array, Array]:
        """The probabilities (n or 1, r, r), and whether each is valid."""
        return chains.probabilities(
            self.given(points), None if self.step.span is None else np.array(duration_of(self.step.span))
        )

    def logs(self, points: Array) -> Array:
        with np.errstate(divide="ignore"):
            return np.log(self.at(points)[0])

    def require_valid(self, point: Array) -> None:
        self.regimes._require_valid(self.space.principal(point), self.step.u, self.when)

    def mean_logs(self, densities: Sequence[LogDensity]) -> Array:
        """(r, r): each row averaged over that regime's density, wherever near which it must be valid."""
        if self.fixed:
            return self.logs(densities[0].lattice.points[:1])[0]
        rows = []
        for regime, density in enumerate(densities):
            points = density.lattice.points
            matrices, valid = self.at(points)
            if (wrong := ~valid & (density.logs > density.logs.max() - NEEDED_DEPTH)).any():
                self.require_valid(points[wrong.argmax()])
            with np.errstate(divide="ignore"):
                rows.append(log_sum(density.levels[:, None] + np.log(matrices[:, regime]), 0))
        return np.array(rows)

    def draw_regimes(
        self, densities: Sequence[LogDensity], shares: Array, states: Array, later: Array, rng: np.random.Generator
    ) -> Array:
        """The regime before the switch, for each of the `states` then and the regimes `later`."""
        logs = (
            np.broadcast_to(self.logs(states), (len(states), shares.size, shares.size))[
                np.arange(len(states)), :, later
            ]
            + shares
        )
        given_state = logs + np.column_stack([density.at(states) for density in densities])
        # A state that is drawn at the very edge of a density may lie beyond it.
        logs = np.where(given_state.max(axis=1, keepdims=True) > -np.inf, given_state, logs)
        return (logs + rng.gumbel(size=logs.shape)).argmax(axis=1)
