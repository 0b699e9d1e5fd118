"""The backward pass over all stretches, which gives the smoothed densities and the sampled paths."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pointmass._engine.attempt import Attempt, Cause, Shortfall
from pointmass._engine.beliefs import Belief
from pointmass._engine.budget import Budget
from pointmass._engine.corrected.step import draw_from
from pointmass._engine.counted.passing import OnNodes
from pointmass._engine.errors.moments import pair_errors
from pointmass._engine.judge import posterior_errors
from pointmass._engine.method import Request, first_offer
from pointmass._engine.methods import most_general
from pointmass._engine.operators.sampling import LEAST_SHARE, draw_nodes
from pointmass._engine.record import Posteriors
from pointmass._engine.stretch import Draws, Smoothed, Stretch
from pointmass._engine.tape import Tape
from pointmass._inputs.steps import Steps
from pointmass._numerics.corrected import Corrected
from pointmass._numerics.log_density import LogDensity
from pointmass._runtime.compute import Array

# The later data may raise a graded tail that was interpolated from one lattice to the next. The error of that varies
# in sign from cell to cell, so the pair's difference may show only this share of it.
SHOWN_OF_RAISED_TAIL = 0.5


class SmoothedStretch(NamedTuple):
    """T steps, given all of the data."""

    first: int
    smoothed: Smoothed
    errors: Array
    """(T,): the estimated error of each step's means and sds, in sd."""
    causes: Array
    """(T,): the `Cause` why each error is not less."""
    stretch: Stretch
    """The filter's, over which this went back."""


def backwards(tape: Tape, last: Belief, budget: Budget) -> Iterator[SmoothedStretch]:
    """Each stretch of `tape` from the last to the first. `last` is the filter's final belief.

    The work of going back over each step is charged to `budget`.
    """
    belief: Belief | None = last
    # What could not be done for `belief`, which is the last row of the next stretch to come.
    shortfall = Shortfall()
    for recorded in tape.rewound():
        pending = [recorded]
        while pending and belief is not None:
            stretch = pending.pop()
            model = stretch.model
            k = stretch.first + len(stretch) - 1
            deadline = budget.deadline(k)
            smoothed = stretch.backward(belief, Attempt(stretch.goal, model.grid, model.work, deadline))
            if smoothed is None:
                shown = float(pair_errors(Posteriors.of(belief).overall)[0])
                shortfall = shortfall._replace(error=max(shortfall.error, shown / SHOWN_OF_RAISED_TAIL))
                pending += _with_last_step_retaken(stretch, tape.steps, deadline)
                budget.charge(k, 1)
                continue
            budget.charge(stretch.first, len(stretch))
            errors = posterior_errors(smoothed.posteriors)
            errors[-1] = max(errors[-1], shortfall.error)
            causes = np.full(len(stretch), Cause.ROUGH, np.int8)
            causes[-1] = shortfall.cause
            yield SmoothedStretch(stretch.first, smoothed, errors, causes, stretch)
            belief = smoothed.before
            shortfall = smoothed.shortfall


def _with_last_step_retaken(stretch: Stretch, steps: Steps, deadline: float) -> list[Stretch]:
    """The same steps, with the last taken by the most general method.

    What follows a stretch may pin its last step down more sharply than the stretch's own nodes can show.
    """
    earlier = stretch.without_last()
    before = stretch.before
    if earlier is not None:
        assert before is not None
        before = before._replace(belief=earlier.belief, substeps=earlier.substeps)
    request = Request(before, steps, stretch.first + len(stretch) - 1, 1, stretch.goal, deadline)
    retaken = first_offer([most_general(stretch.model)], request).stretch
    return [retaken] if earlier is None else [earlier, retaken]


def draw_from_belief(belief: Belief, count: int, rng: np.random.Generator) -> Draws:
    """`count` states and their regimes."""
    if isinstance(belief, OnNodes):
        return belief.draw(count, rng)
    by_regime = belief.regimes
    if len(by_regime) == 1:
        return Draws(_draw_states(by_regime[0].pair[0], count, rng), np.zeros(count, int))
    regimes = rng.choice(len(by_regime), count, p=np.exp(belief.shares[0]))
    states = np.empty((count, by_regime[0].pair[0].lattice.ndim))
    for regime in np.unique(regimes).tolist():
        chosen = regimes == regime
        states[chosen] = _draw_states(by_regime[regime].pair[0], int(chosen.sum()), rng)
    return Draws(states, regimes)


def _draw_states(density: LogDensity, count: int, rng: np.random.Generator) -> Array:
    if isinstance(density, Corrected):
        return draw_from(density, count, rng)
    nodes = np.flatnonzero(density.masses > LEAST_SHARE)
    return draw_nodes(density.lattice, nodes, density.levels[None, nodes], count, rng)
