"""The error that comes from a kink or a jump in the dynamics, and the nodes that keep it small.

A prediction is a sum over sources, which converges exponentially only if the kernel is smooth in the source. At a kink
it errs as the square of the spacing, with a sign that depends on where the nodes happen to fall. So the fine and the
coarse density may agree by chance, and the nodes have to crowd there before either is computed.
"""

import math

import numpy as np

from pointmass._engine.goal import Goal
from pointmass._engine.operators.kernels import Kernel
from pointmass._engine.predictions.resolving import LEAST_VARIANCE
from pointmass._numerics.lattice import Lattice
from pointmass._numerics.log_density import LogDensity
from pointmass._runtime.compute import EPSILON, Array
from pointmass._runtime.tally import count_work

# The kernel is first read along a line that is this many times as fine as the density's nodes, and has at most this
# many points. A smooth function that those nodes resolve then leaves next to no sixth differences.
FINER = 8
MOST_POINTS = 1000
# The largest sixth difference is between 2 and 6 times a kink's change of slope times the spacing, and a sum errs by
# up to a twelfth of that change times the spacing squared. At a jump these are 10 times its size, and half of it.
ORDER = 6
ERROR_A_DIFFERENCE = 0.04
# The sixth difference of rounding errors is at most this many times one of them.
ROUNDING = 100 * EPSILON
# A density whose nodes are one spacing apart has at most about this mass in a cell.
MASS_A_CELL = 0.4
# One kink may cost this share of the accuracy a step.
ALLOWED = 0.05
# A place that is too rough is read again this many times as finely, at most this often. That pins a jump down to a
# millionth of a cell.
ZOOM = 8
MOST_ZOOMS = 6
# Of more places than this, the roughest are taken. The errors of many small kinks cancel, as in a table or a network.
MOST_PLACES = 8
# The counted work of reading the roughness along a line, besides locating the kernel: for a call, and for each number.
WORK_OF_READING = (120.0, 0.04)


def kink_intervals(
    kernel: Kernel, frame: Lattice, density: LogDensity, box: Array, spacings: Array, goal: Goal
) -> list[Array]:
    """For each axis of `frame`, the intervals (m, 3) of a `Demand` that the kernel's kinks and jumps ask for.

    They are sought within `box` (d, 2), on lines through the mean of `density`, whose nodes are `spacings` (d,) apart.
    That finds any kink that runs along the lattice. The errors of an oblique one differ from line to line, and cancel.
    """
    if not kernel.shows_kinks:
        return [np.zeros((0, 3))] * frame.ndim
    through = frame.coordinates(density.lattice.states(density.centre))
    # A kernel of no width is still only seen through the density.
    least_widths = np.sqrt(density.moments[1].diagonal()) * ALLOWED
    found = []
    for axis, ((low, high), spacing) in enumerate(zip(box.tolist(), spacings.tolist(), strict=True)):
        line = _Line(kernel, frame, through, axis, least_widths)
        found.append(_intervals(line, low, high, spacing, goal))
    return found


class _Line:
    """The kernel along one axis of `frame`, through the point with the coordinates `through`."""

    def __init__(self, kernel: Kernel, frame: Lattice, through: Array, axis: int, least_widths: Array) -> None:
        self.kernel = kernel
        self.frame = frame
        self.through = through
        self.axis = axis
        self.least_widths = least_widths

    def roughness(self, spots: Array) -> Array:
        """For rows of even `spots` (m, n): the sixth differences (m, n − 6) of the kernel, in its own widths."""
        coordinates = np.tile(self.through, (spots.size, 1))
        count_work(WORK_OF_READING[0] + WORK_OF_READING[1] * coordinates.size)
        coordinates[:, self.axis] = spots.ravel()
        sources = self.kernel.locate_anywhere(self.frame.states(coordinates))
        sds = np.sqrt(sources.covs.diagonal(0, 1, 2) + LEAST_VARIANCE)
        sds = np.broadcast_to(sds, sources.centres.shape).reshape(*spots.shape, -1)
        centres = sources.centres.reshape(sds.shape)
        steps = self.frame.space.nearest(np.diff(centres, axis=1))
        middles = slice(ORDER // 2, -ORDER // 2)
        changes = np.abs(np.diff(steps, ORDER - 1, axis=1)) - ROUNDING * np.abs(centres[:, middles])
        if len(sources.covs) > 1:
            changes += np.abs(np.diff(sds, ORDER, axis=1))
        return np.nan_to_num(changes / np.maximum(sds[:, middles], self.least_widths), nan=0.0).max(axis=2)


def _intervals(line: _Line, low: float, high: float, spacing: float, goal: Goal) -> Array:
    """(m, 3): round each rough place between `low` and `high`, the widest cell that keeps its error allowed."""
    count = min(max(math.ceil(FINER * (high - low) / spacing), 2 * ORDER), MOST_POINTS)
    step = (high - low) / count
    spots = (low + step * (np.arange(count) + 0.5))[None]
    roughness = line.roughness(spots)[0]
    # The error at this step, over what is allowed, for each unit of roughness.
    excess_a_step = ERROR_A_DIFFERENCE * MASS_A_CELL / (spacing * ALLOWED * goal.accuracy)
    rows = _peaks(roughness, 1 / (excess_a_step * spacing**2 / step))
    places = spots[0, rows + ORDER // 2]
    excesses = excess_a_step * step * roughness[rows]
    found = []
    for zooms in range(MOST_ZOOMS + 1):
        settled = (excesses <= 1) | (zooms == MOST_ZOOMS)
        # From a step that is fine enough, the error grows at most as the square of the spacing.
        for place, excess in zip(places[settled].tolist(), excesses[settled].tolist(), strict=True):
            widest = step / math.sqrt(min(max(excess, EPSILON), 1.0))
            found.append((place - 2 * step, place + 2 * step, widest))
        places = places[~settled]
        if not places.size:
            break
        step /= ZOOM
        spots = places[:, None] + step * np.arange(-3 * ZOOM, 3 * ZOOM + 1)
        closer = line.roughness(spots)
        places = spots[np.arange(places.size), closer.argmax(axis=1) + ORDER // 2]
        excesses = excess_a_step * step * closer.max(axis=1)
    return np.array([interval for interval in found if interval[2] < spacing]).reshape(-1, 3)


def _peaks(roughness: Array, least: float) -> Array:
    """The rows of the highest values above `least`, of which none is within the reach of another's differences."""
    left = roughness.copy()
    rows: list[int] = []
    while len(rows) < MOST_PLACES and left.max() > least:
        rows.append(int(left.argmax()))
        left[max(rows[-1] - ORDER, 0) : rows[-1] + ORDER + 1] = 0.0
    return np.array(rows, int)
