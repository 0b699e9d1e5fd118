"""The error bound of `auto`: doubt about the prior, carried through the same transition."""

import numpy as np

from pointmass._numerics.interpolation import linear
from pointmass._runtime.compute import Array
from pointmass.density import Density
from pointmass.dynamics import Transition
from pointmass.grid import Grid, lines, with_length
from pointmass.learned.refined_sum import resolved_sum

# No rule here is trusted below this share of the peak.
ROUNDING = 1e-8
# A bound needs no more digits than this.
BOUND_TOLERANCE = 1e-2


def at_nodes(at_gaps: Array, shape: tuple[int, ...], axis: int) -> Array:
    """Shares what belongs to each gap along `axis` between its two nodes."""
    at_gaps, result = lines(at_gaps.reshape(with_length(shape, axis, -1)), axis) / 2, np.zeros(shape)
    lines(result, axis)[:, :-1] += at_gaps
    lines(result, axis)[:, 1:] += at_gaps
    return result


def crude_doubt(values: Array) -> Array:
    """Without the network: between two nodes, the density could be anywhere from one to the other."""
    return np.sum(
        [at_nodes(np.abs(np.diff(values, axis=axis)), values.shape, axis) for axis in range(values.ndim)],
        axis=0,
    )


def tail_doubt(values: Array) -> Array:
    """The mass that may lie beyond the grid, put on its faces: the last step's decay, carried on."""
    doubt = np.zeros(values.shape)
    for axis, count in enumerate(values.shape):
        for face, inner in ((0, 1), (-1, -2)):
            edge, before = lines(values, axis)[:, face], lines(values, axis)[:, inner]
            fall = np.maximum(before - edge, edge * 4 / count)
            lines(doubt, axis)[:, face] += edge * np.divide(before, fall, out=np.zeros_like(edge), where=fall > 0)
    return doubt


def carried(
    prior: Density,
    transition: Transition,
    target: Grid,
    values: Array,
    doubt: Array,
    relative: float,
    normalised: bool = False,
) -> Array:
    """What an error of size `doubt` in the prior does to `values`, which also err by the share `relative`.

    Unless that share has `normalised` the doubt already, the doubt's mass adds to it.
    """
    tails = tail_doubt(prior.values)
    doubt = doubt + tails
    share = float(doubt.sum()) * prior.grid.cell_volume
    relative += float(tails.sum()) * prior.grid.cell_volume if normalised else share
    bound = relative * values + ROUNDING * values.max()
    if share > ROUNDING:
        source = Density.trusted(prior.grid, doubt)
        bound += share * resolved_sum(source, transition, target, linear, [1.0] * target.ndim, BOUND_TOLERANCE)
    return bound


def ringing(served: str, values: Array) -> float:
    """No network knows of the spectral rule's ringing, whose size the smallest value that it kept shows."""
    return float(values[values > 0].min(initial=values.max())) if served == "spectral" and not values.all() else 0.0
