"""The columns of a training row for `auto` on fixed nodes."""

from pointmass._runtime.compute import Array
from pointmass.learned.blending import WIDTH

Row = tuple[Array, Array, Array]
"""The features of its gaps, their targets, and the figures of the whole row."""

GAPS, SUB_CELLS, STEPS, HORIZON = 16, 8, 24, 2
# The columns of a gap's targets after its window: the scale of its corrections; whether it is a gap or only fills the
# row; and on its sub-cells, the logs by `log_cubic`, the true masses, and the influences on the mean and the sd of this
# step and of each one ahead.
SCALE, USED, CUBIC, TRUTH, INFLUENCES = (WIDTH + offset for offset in (0, 1, 2, 2 + SUB_CELLS, 2 + 2 * SUB_CELLS))
MOMENTS = 2 * (1 + HORIZON)
COLUMNS = INFLUENCES + MOMENTS * SUB_CELLS
# The columns for a whole row: midpoint's error in the mean; the log of a sub-cell's mass at the highest node; and the
# true mass outside the row's gaps, followed by its influences.
MIDPOINT_ERROR, LOG_PEAK, REST = range(3)
# A sub-cell with no mass may lie any number of sd away.
MOST_INFLUENCE = 1e2
