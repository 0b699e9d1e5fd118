"""The switch before a step: the probability of each new regime, given the old one and the state."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pointmass._engine.goal import NEEDED_DEPTH
from pointmass._inputs.steps import Step, Steps
from pointmass._numerics.lattice import Lattice
from pointmass._numerics.log_density import LogDensity
from pointmass._numerics.pair_sums import log_sum
from pointmass._numerics.space import Space
from pointmass._runtime.clock import duration_of
from pointmass._runtime.compute import Array
from pointmass.regimes import chains


class Switch:
    """The switch before `step`. In each matrix (r, r), the row is the old regime and the column the new one."""

    def __init__(self, step: Step, space: Space) -> None:
        assert step.regimes is not None
        self.step = step
        self.regimes = step.regimes
        self.space = space
        self.when = step.k - 1 if step.span is None else step.span[0]
        self.fixed = not callable(self.regimes.transition)
        """Whether the user gave a matrix, and not a function, so that it is the same at every state."""

    def given(self, points: Array) -> Array:
        """(n or 1, r, r): the user's probabilities or rates at the states `points` (n, d)."""
        return self.regimes._given(self.space.principal(points), self.step.u, self.when)

    def at(self, points: Array) -> tuple[Array, Array]:
        """The probabilities (n or 1, r, r), and whether each matrix is valid."""
        duration = None if self.step.span is None else np.array(duration_of(self.step.span))
        return chains.probabilities(self.given(points), duration)

    def logs(self, points: Array) -> Array:
        """(n or 1, r, r): the logs of the probabilities."""
        with np.errstate(divide="ignore"):
            return np.log(self.at(points)[0])

    def require_valid(self, point: Array) -> None:
        """Raises the error that tells the user what is wrong with their matrix at this state."""
        self.regimes._require_valid(self.space.principal(point), self.step.u, self.when)

    def mean_logs(self, densities: Sequence[LogDensity]) -> Array:
        """(r, r): the log of each row's mean over that regime's density, near whose mass the matrix must be valid."""
        if self.fixed:
            return self.logs(densities[0].lattice.points[:1])[0]
        rows = []
        for regime, density in enumerate(densities):
            points = density.lattice.points
            matrices, valid = self.at(points)
            wrong = ~valid & (density.logs > density.logs.max() - NEEDED_DEPTH)
            if wrong.any():
                self.require_valid(points[wrong.argmax()])
            with np.errstate(divide="ignore"):
                rows.append(log_sum(density.levels[:, None] + np.log(matrices[:, regime]), 0))
        return np.array(rows)

    def draw_regimes(
        self, densities: Sequence[LogDensity], shares: Array, states: Array, later: Array, rng: np.random.Generator
    ) -> Array:
        """The regime (n,) before the switch, for each of the `states` (n, d) then and the regimes `later` (n,).

        `densities` and `shares` (r,) are the filter's before the switch.
        """
        count = len(states)
        matrices = np.broadcast_to(self.logs(states), (count, shares.size, shares.size))
        logs = matrices[np.arange(count), :, later] + shares
        given_state = logs + np.column_stack([density.at(states) for density in densities])
        # A state that is drawn at the very edge of a density may lie beyond it.
        logs = np.where(given_state.max(axis=1, keepdims=True) > -np.inf, given_state, logs)
        return (logs + rng.gumbel(size=logs.shape)).argmax(axis=1)


class SwitchTables(NamedTuple):
    """The switches before T steps on a kept lattice. A flat axis of a table has length 1."""

    by_member: list[Array]
    """On the fine lattice and on the coarse one, the probabilities (T or 1, r, r, n or 1)."""
    invalid: Array
    """(T or 1, n or 1): the nodes of the fine lattice at which the user's matrix is not valid."""


def switch_tables(
    steps: Steps, first: int, count: int, lattices: Sequence[Lattice], start: Array, origins: Array | None
) -> SwitchTables:
    """Tabulates the switches before the `count` steps from `first` on, at the nodes of the fine and coarse `lattices`.

    The lattices' origin is `start` before those steps and `origins` (T, d) at them. None stands for origins of zero.
    """
    regimes = steps.moving(first).regimes
    assert regimes is not None
    space = lattices[0].space
    still = origins is None or not callable(regimes.transition)
    same_at_all_steps = steps.same_dynamics and still and not regimes._changes_by_step
    distinct = [steps.moving(k) for k in range(first, first + (1 if same_at_all_steps else count))]
    later_origins = np.zeros((count, space.ndim)) if origins is None else origins
    points = np.concatenate([lattice.points for lattice in lattices])
    given = [
        Switch(step, space).given(points + origin)
        for step, origin in zip(distinct, [start, *later_origins], strict=False)
    ]
    table = np.array(np.broadcast_arrays(*given) if len({len(matrices) for matrices in given}) > 1 else given)
    if (table == table[:, :1]).all():
        table = table[:, :1]
    spans = [step.span for step in distinct if step.span is not None]
    matrices, valid = chains.probabilities(table, np.array([[duration_of(span)] for span in spans]) if spans else None)
    # The table has the fine nodes and then the coarse ones, or a single entry that serves both.
    first_coarse = lattices[0].size if table.shape[1] > 1 else 0
    nodes = [slice(lattices[0].size), slice(first_coarse, None)][: len(lattices)]
    by_member = [np.ascontiguousarray(np.moveaxis(matrices[:, part], 1, -1)) for part in nodes]
    return SwitchTables(by_member, ~valid[:, nodes[0]])
