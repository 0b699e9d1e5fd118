"""The same density as a wider Gaussian times a correction that nowhere rises high.

Under a heavy tail or a far mode, a density's own Gaussian falls far too fast, and the correction has to rise as fast.
The mean of such a correction under noise is decided by its farthest nodes, and changes more sharply than its cells can
show. Under a Gaussian that is wide enough to cover the density, that mean is a plain blur, and smoother than before.
"""

import math

import numpy as np

from pointmass._engine.corrected.lines import BELOW_DEPTH
from pointmass._engine.goal import Goal
from pointmass._numerics.axes import OPEN, Axis
from pointmass._numerics.corrected import Corrected, Gaussian, even_axis, half_squares, is_even, nodes_of
from pointmass._runtime.compute import Array
from pointmass.grid import lines

# The density may stand this many nats above an envelope that has the height of its peak.
ABOVE_ENVELOPE = 3.0


def under_envelope(pair: tuple[Corrected, ...], goal: Goal) -> tuple[Corrected, ...]:
    """Returns both densities under one Gaussian that covers the fine one, or `pair` itself if its own Gaussian does."""
    depth = goal.depth + BELOW_DEPTH
    widenings = np.array([_widening(pair[0], index, depth) for index in range(pair[0].lattice.ndim)])
    if (widenings == 1).all():
        return pair
    return tuple(_widened(density, widenings, depth) for density in pair)


def _profile(density: Corrected, index: int) -> Array:
    """For each node of one axis, how far the highest value across the other axes lies below the peak."""
    tops = lines(density.logs.reshape(density.lattice.shape), index).max(axis=(0, 2))
    return tops.max() - tops


def _widening(density: Corrected, index: int, depth: float) -> float:
    """The factor by which the Gaussian must widen along one axis to cover the density down to `depth`.

    An axis with Gauss–Hermite nodes is nearly Gaussian already, and gets 1.
    """
    axis = density.axes[index]
    if not is_even(axis):
        return 1.0
    falls = _profile(density, index)
    held = falls < depth
    return float((np.abs(axis.nodes[held]) / np.sqrt(2 * (falls[held] + ABOVE_ENVELOPE))).max(initial=1.0))


def _widened(density: Corrected, widenings: Array, depth: float) -> Corrected:
    """`density` under its own Gaussian with each axis widened by its factor in `widenings` (d,)."""
    table = density.correction
    axes = list(density.axes)
    for index in np.flatnonzero(widenings > 1).tolist():
        # Beyond its nodes the density will fall only as the envelope does, so they must reach to where it is gone.
        axes[index] = _lengthened(axes[index], _profile(density, index), depth)
        table = table.along(index, axes[index].nodes)
    gaussian = density.gaussian
    squares = half_squares(nodes_of(axes)).reshape([axis.nodes.size for axis in axes])
    logs = table.values + (gaussian.logs(np.zeros(gaussian.ndim)) + density.log_total) - squares
    scaled = [
        Axis(axis.nodes / factor, axis.weights / factor, None, OPEN)
        for axis, factor in zip(axes, widenings, strict=True)
    ]
    envelope = Gaussian(gaussian.mean, gaussian.factor * widenings)
    return Corrected(envelope, scaled, logs.ravel(), density.lattice.space, density.floor, density.within)


def _lengthened(axis: Axis, falls: Array, depth: float) -> Axis:
    """An even `axis` with more nodes at each end, until a Gaussian tail from there has fallen to `depth`."""
    step = float(axis.weights[0])
    more = []
    for end, outward in ((0, -1), (-1, 1)):
        spot = float(axis.nodes[end])
        reach = math.sqrt(spot * spot + 2 * max(depth - float(falls[end]), 0.0))
        more.append(math.ceil((reach - outward * spot) / step) if falls[end] < depth else 0)
    before, after = more
    return even_axis(axis.nodes[0] - before * step, axis.nodes[-1] + after * step, axis.nodes.size + before + after)
