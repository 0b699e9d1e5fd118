"""The backward pass over all stretches, which gives the smoothed densities and the sampled paths."""

from collections.abc import Iterator

import numpy as np

from pointmass._engine.corrected.step import draw_from
from pointmass._engine.operators.sampling import LEAST_SHARE, draw_nodes
from pointmass._engine.single import Single, difference
from pointmass._engine.stretch import Cause, Held, Smoothed, Stretch
from pointmass._engine.switching.single import SwitchingStep
from pointmass._engine.tape import Tape
from pointmass._numerics.corrected import Corrected
from pointmass._runtime.compute import Array

# The later data may raise a graded tail that was interpolated from one lattice to the next. The error of that varies
# in sign from cell to cell, so the pair's difference may show only this share of it.
SHOWN_OF_RAISED_TAIL = 0.5


def backwards(tape: Tape, last: Held) -> Iterator[tuple[Stretch, Smoothed, Array]]:
    """Each stretch from the last to the first, with its smoothed densities and the causes of their errors."""
    held: Held | None = last
    shared_error, cause = 0.0, Cause.ROUGH
    for whole in tape.rewound():
        pending = [whole]
        while pending and held is not None:
            stretch = pending.pop()
            if (smoothed := stretch.backward(held)) is None:
                shared_error = max(shared_error, difference(held.pair) / SHOWN_OF_RAISED_TAIL)
                pending += _split(stretch, tape)
                continue
            causes = np.full(len(stretch), Cause.ROUGH, np.int8)
            # The last row came from the backward step of the stretch after this one.
            smoothed.errors[-1], causes[-1] = max(smoothed.errors[-1], shared_error), cause
            yield stretch, smoothed, causes
            held, shared_error, cause = smoothed.before, smoothed.shared_error, smoothed.cause


def _split(stretch: Stretch, tape: Tape) -> list[Stretch]:
    """What follows a stretch may pin its last step down more sharply than its lattice can show."""
    earlier = [stretch.without_last()] if len(stretch) > 1 else []
    before, step = earlier[0].state if earlier else stretch.before, tape.steps[stretch.first + len(stretch) - 1]
    return [*earlier, (SwitchingStep if stretch.model.regimes else Single)(stretch.model, before, step, stretch.goal)]


def draw_last(held: Held, count: int, rng: np.random.Generator) -> Array:
    """(count, d) from the posterior of the last step. With regimes, each state has its regime as one more column."""
    if held.parts:
        regimes, states = (
            rng.choice(len(held.parts), count, p=np.exp(held.shares[0])),
            np.empty((count, held.pair[0].lattice.ndim)),
        )
        for regime in np.unique(regimes).tolist():
            states[regimes == regime] = draw_last(held.parts[regime], int(np.sum(regimes == regime)), rng)
        return np.column_stack([states, regimes])
    if isinstance(density := held.pair[0], Corrected):
        return draw_from(density, count, rng)
    nodes = np.flatnonzero(density.masses > LEAST_SHARE)
    return draw_nodes(density.lattice, nodes, density.levels[None, nodes], count, rng)
