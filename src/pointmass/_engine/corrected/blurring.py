"""The mean of a correction under Gaussian noise, which is all that a prediction has to compute numerically."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from pointmass._engine.attempt import Attempt
from pointmass._engine.errors.moments import UNKNOWN
from pointmass._engine.goal import Goal
from pointmass._numerics.corrected import LOG_ROOT_TWO_PI, even_axis, hermite_axis
from pointmass._numerics.lattice import THINNING
from pointmass._numerics.pair_sums import log_sum
from pointmass._numerics.tables import Interpolant
from pointmass._runtime.compute import Array

# A correction's features are about this many of its cells wide.
FEATURE = 0.9
# A table with more nodes than this on an axis has even ones.
FEW_NODES = 8
# A direction whose noise is below this share of a cell is left out.
NO_NOISE = 1e-7
# One blur may take the work that is left divided by the first number. It is never cut to fewer points than the second.
SHARES_OF_WORK = 2
FEW_STEPS = 12
# A draw along a line chooses among this many points, within this many sd.
LINE_POINTS = 64
LINE_REACH = 8.0


class Blurred:
    """A table of a correction c, blurred by Gaussian noise of covariance `cov`: log E[exp c(u + noise)].

    The noise is added one direction at a time. `table` is the result, and `stages` holds the table before the first
    blur and after each, which `draw` goes back through. `member` is 0 for the fine density and 1 for the coarse one.
    """

    def __init__(self, table: Interpolant, cov: Array, member: int, attempt: Attempt) -> None:
        variances, turn = np.linalg.eigh(cov)
        self.directions = (turn * np.sqrt(variances.clip(0))).T
        self.stages = [table]
        varies = np.array(table.values.shape) > 1
        if varies.any():
            # Only the noise along the axes that vary matters, and that has fewer directions.
            seen, strengths = np.linalg.svd(self.directions[:, varies])[:2]
            self.directions = seen.T @ self.directions
            table = _padded(table, np.sqrt(2 * attempt.goal.depth * cov.diagonal().clip(0)))
            for direction in self.directions[: strengths.size]:
                self.stages.append(table := _blurred(table, direction, member, attempt))
        self.table = table

    def draw(self, centres: Array, rng: np.random.Generator) -> Array:
        """For each centre, a point in proportion to exp table(point) times the noise's density at point − centre."""
        blurs = len(self.stages) - 1
        spots = centres + rng.standard_normal((len(centres), len(self.directions) - blurs)) @ self.directions[blurs:]
        for table, direction in reversed(list(zip(self.stages, self.directions[:blurs], strict=False))):
            spots = draw_along(partial(_with_noise, table), spots, direction, rng)
        return spots


def _with_noise(table: Interpolant, points: Array, steps: Array) -> Array:
    return table.at(points) - steps * steps / 2


def draw_along(
    logs: Callable[[Array, Array], Array],
    spots: Array,
    direction: Array,
    rng: np.random.Generator,
    count: int = LINE_POINTS,
) -> Array:
    """Moves each of `spots` (n, d) by a random multiple of `direction`, and returns the new spots.

    The multiple is drawn from `count` even steps with a random offset, in proportion to exp `logs(points, steps)`.
    """
    steps = LINE_REACH * (2 * (np.arange(count) + rng.random((len(spots), 1))) / count - 1)
    points = spots[:, None] + steps[:, :, None] * direction
    log_weights = logs(points.reshape(-1, direction.size), steps.ravel()).reshape(steps.shape)
    return points[np.arange(len(spots)), (log_weights + rng.gumbel(size=steps.shape)).argmax(axis=1)]


def _padded(table: Interpolant, lengths: Array) -> Interpolant:
    """Lengthens each even axis of `table` at both ends by `lengths` (d,), which is how far the noise carries mass."""
    for axis, (nodes, length) in enumerate(zip(table.nodes, lengths.tolist(), strict=True)):
        if nodes.size > FEW_NODES and (more := int(length / (step := nodes[1] - nodes[0]))):
            table = table.along(axis, nodes[0] + step * np.arange(-more, nodes.size + more))
    return table


def _blurred(table: Interpolant, direction: Array, member: int, attempt: Attempt) -> Interpolant:
    """Returns `table` blurred by a standard normal multiple of `direction`.

    If the budget does not afford the full quadrature, it takes fewer points and reports the error as unknown.
    """
    if (width := math.hypot(*direction / table.cells) / FEATURE) < NO_NOISE:
        return table
    steps, log_weights = _quadrature(table, direction, width, member, attempt.goal)
    # The other directions and the other density are still to come, and so is the fit of the posterior.
    a_step = SHARES_OF_WORK * table.work_of_shift
    if steps.size > FEW_STEPS and not attempt.affords(steps.size * a_step):
        fewer = even_axis(steps[0], steps[-1], max(int(attempt.work_left / a_step), FEW_STEPS) - member)
        steps = fewer.nodes
        log_weights = -steps * steps / 2 - log_sum(-steps * steps / 2, 0)
        attempt.doubt(UNKNOWN)
    return Interpolant(table.nodes, table.mean_exp(steps[:, None] * direction, log_weights))


def _quadrature(table: Interpolant, direction: Array, width: float, member: int, goal: Goal) -> tuple[Array, Array]:
    """Points and log-weights for a standard normal variable, one sd of which is `width` features of the table.

    With n Gauss–Hermite points, a feature's integral errs by (1 + 2 / width²)⁻ⁿ. A correction that rises into the
    tails also pulls the integrand's peak aside, and a pull of g sd takes g² more points.
    """
    extents = [max(-nodes[0], nodes[-1]) * (nodes.size > 1) for nodes in table.nodes]
    pull = min(float(np.abs(direction) @ extents), math.sqrt(2 * max(table.values.max(), 0.0)))
    needed = (goal.reach / 2 - goal.floor) / math.log1p(2 / width**2) / THINNING ** (2 * member)
    count = max(math.ceil(needed + pull**2) + 1 - member, 2)
    # Even points with the spacing that those have in the middle may be fewer.
    reach = pull + math.sqrt(2 * goal.depth)
    step = min(math.pi / math.sqrt(needed), goal.stride * THINNING**member)
    axis = (
        hermite_axis(count)
        if count <= 2 * reach / step + 1
        else even_axis(-reach, reach, math.ceil(2 * reach / step) + 1)
    )
    return axis.nodes, np.log(axis.weights) - (axis.nodes * axis.nodes / 2 + LOG_ROOT_TWO_PI)
