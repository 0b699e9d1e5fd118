"""Where the bulk of a density lies along each axis of its lattice, and what lever that gives to the rest."""

from typing import NamedTuple

import numpy as np

from pointmass._numerics.densities import Densities
from pointmass._runtime.compute import Array, compiled_late


class Cores(NamedTuple):
    """The place and width of the bulk of T densities along each axis.

    The fields are (T, d), in the lattice's coordinates.
    """

    medians: Array
    widths: Array
    """Half the distance between the quartiles, which exists for heavy tails too."""
    means: Array
    variances: Array
    """Never less than a cell's own."""
    end_masses: Array
    """(T, d, 2): of the first and the last nodes."""

    def levers(self, positions: Array) -> Array:
        """(T, d, m): how many times more than in the total, mass at `positions` (d, m) counts in the variance."""
        offsets = positions - self.means[:, :, None]
        return 1 + offsets * offsets / self.variances[:, :, None]


def measure_cores(densities: Densities) -> Cores:
    """Measures the bulk of each density from its marginal masses along the lattice's axes."""
    tables = np.empty((6, len(densities), densities.lattice.ndim))
    for index, (axis, marginals) in enumerate(zip(densities.lattice.axes, densities.marginals, strict=True)):
        _measure(np.ascontiguousarray(marginals), axis.nodes, axis.weights, index, tables)
        if axis.period:  # on a ring nothing is far
            tables[3, :, index] = np.inf
    medians, widths, means, variances = tables[:4]
    return Cores(medians, widths, means, variances, tables[4:].transpose(1, 2, 0))


@compiled_late
def _measure(marginals: Array, nodes: Array, weights: Array, axis: int, tables: Array) -> None:
    """Fills one `axis` of `tables` (6, T, d): the median, width, mean, variance and the two end masses."""
    for step in range(len(marginals)):
        masses = marginals[step]
        below = 0.0
        lower = 0
        middle = 0
        upper = 0
        for node in range(nodes.size):
            lower = node if below < 1 / 4 else lower
            middle = node if below < 1 / 2 else middle
            upper = node if below < 3 / 4 else upper
            below += masses[node]
        shift = 0.0
        square = 0.0
        for node in range(nodes.size):
            offset = nodes[node] - nodes[middle]
            shift += masses[node] * offset
            square += masses[node] * (offset * offset)
        tables[0, step, axis] = nodes[middle]
        tables[1, step, axis] = (nodes[upper] - nodes[lower] + weights[middle]) / 2
        tables[2, step, axis] = nodes[middle] + shift
        tables[3, step, axis] = max(square - shift * shift, 0.0) + weights[middle] * weights[middle] / 4
        tables[4, step, axis] = masses[0]
        tables[5, step, axis] = masses[-1]
