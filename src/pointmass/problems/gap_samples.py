"""Training rows for `auto`: a run of gaps of one density, and how the mathematical rules err there under one kernel.

Lengths are in cells and every density has a mass of 1.
"""

import math
from collections.abc import Sequence

import numpy as np

from pointmass._numerics.interpolation import log_cubic
from pointmass._numerics.transport.gaussian import linear_line_sum
from pointmass._runtime.compute import Array
from pointmass._runtime.progress import progress
from pointmass.learned.gap_features import FEATURE_COUNT, SHARPNESS_RANGE, describe
from pointmass.learned.quadrature import NEGLIGIBLE
from pointmass.problems.cases import REFERENCE_RANGE, Family, Sampled
from pointmass.problems.streams import generator
from pointmass.problems.window_samples import MARGIN, draw_node_count

GAPS, SPLITS, REFERENCE_SPLITS = 16, 4, 16
# Each density is laid on this many grids, since some are dear to make.
GRIDS = 4
# The others keep their cut tails, as users' densities may have.
WHOLE_TAILS = 0.75
# The columns of the targets after a gap's three scales: the masses of its sub-cells; at one point in it, the true
# prediction, the errors of midpoint and subcell_log, whether the point is scored, and where it is; the kernel's sd;
# and the share by which the true mass exceeds that of subcell_log, before either is normalised.
MASSES, TRUTH, ERRORS, SCORED, PHASE, KERNEL_SD, MISSED, COLUMNS = 3, 7, 8, 10, 11, 12, 13, 14


def draw_sharpness(rng: np.random.Generator) -> float:
    """Near one cell half of the time, where the rules are hardest to tell apart. It says nothing of the density."""
    low, high = SHARPNESS_RANGE
    wanted = 0.9 * math.exp(rng.normal(0, 0.3)) if rng.random() < 0.5 else low * (1.25 * high / low) ** rng.random()
    return min(max(wanted, low), high)


def with_tails(sampled: Sampled) -> Array:
    """The values, carried on past those ends of the range that are no true edge.

    Otherwise the network would tell a family by where its negligible tails happen to be cut.
    """
    scenario, nodes, values = sampled.scenario, sampled.grid.axes[0], sampled.values.copy()
    with np.errstate(all="ignore"):
        ends = scenario.pdf(np.array([scenario.lower, scenario.upper]))
        for end, beyond in zip(ends, (nodes < scenario.lower, nodes > scenario.upper), strict=True):
            if beyond.any() and 0 < end < 1e-9 * values.max():
                tail = scenario.pdf(nodes[beyond])
                values[beyond] = np.where((tail >= 0) & (tail <= end), tail, 0.0)
    return values


def fill_row(sampled: Sampled, rng: np.random.Generator, features: Array, targets: Array) -> None:
    values = with_tails(sampled) if rng.random() < WHOLE_TAILS else sampled.values
    (first, step, count), masses = sampled.grid.first_axis, values / values.sum()
    sharpness, phase, length = draw_sharpness(rng), rng.random(), min(GAPS, sampled.grid.size - 1)
    held = np.flatnonzero(masses > 1e-3 * masses.max())
    # The root favours the flanks: in a filter, the next measurement may fall there.
    chance = np.sqrt(masses).cumsum()
    fits = held[-1] - held[0] < GAPS
    middle = (held[0] + held[-1] + 1) // 2 if fits else int(np.searchsorted(chance, rng.random() * chance[-1]))
    start = max(min(middle - GAPS // 2, count - 1 - GAPS), 0)

    def predicted(values: Array, lower: float, splits: int) -> Array:
        source = (lower + 0.5 / splits, 1 / splits, values.size)
        return linear_line_sum(values * splits, source, (1.0, 0.0), (0.0, 1 / sharpness), (start + phase, 1.0, length))

    beyond = round((REFERENCE_RANGE - 1) * count / 2) + 0.5
    places = (np.arange(round((count - 1 + 2 * beyond) * REFERENCE_SPLITS)) + 0.5) / REFERENCE_SPLITS - beyond
    exact = sampled.pdf(first + step * places)
    fine = log_cubic(masses.reshape(1, -1, 1), (np.arange(count * SPLITS) + 0.5) / SPLITS - 0.5).ravel()
    targets[:, MISSED] = min(exact.sum() * SPLITS / (REFERENCE_SPLITS * fine.sum() * sampled.values.sum()) - 1, 3)
    fine, rows = fine / fine.sum(), start + np.arange(length)
    truth = predicted(exact / exact.sum(), -beyond, REFERENCE_SPLITS)
    targets[:length, MASSES:TRUTH] = fine[SPLITS // 2 + start * SPLITS :][: length * SPLITS].reshape(-1, SPLITS)
    targets[:length, TRUTH] = truth
    targets[:length, ERRORS] = predicted(masses, -0.5, 1) - truth
    targets[:length, ERRORS + 1] = predicted(fine, -0.5, SPLITS) - truth
    cut_left, cut_right = held[0] < start, held[-1] > start + length
    targets[:length, SCORED] = (rows >= start + MARGIN * cut_left) & (rows < start + length - MARGIN * cut_right)
    targets[:, PHASE], targets[:, KERNEL_SD] = phase, 1 / sharpness

    gaps, described, scales = describe(masses.reshape(1, -1, 1), sharpness, NEGLIGIBLE * masses.max())
    inside = (gaps >= start) & (gaps < start + length)
    features[:] = described[len(gaps) // 2]  # gaps that are too low to describe get a real window, with no weight
    features[gaps[inside] - start], targets[gaps[inside] - start, :MASSES] = described[inside], scales[inside]


def generate_gaps(
    families: Sequence[Family], weights: Sequence[float], nodes: Sequence[int], typical: int, cases: int, seed: int
) -> dict[str, Array]:
    shares = np.divide(weights, sum(weights))
    features, targets = np.zeros((cases, GAPS, FEATURE_COUNT), np.float16), np.zeros((cases, GAPS, COLUMNS), np.float32)
    with progress("generating densities", cases, "case") as bar:
        for first in range(0, cases, GRIDS):
            rng = generator(seed, "train", first)
            sampled = Sampled(families[rng.choice(len(families), p=shares)], draw_node_count(rng, nodes, typical), rng)
            for row in range(first, min(first + GRIDS, cases)):
                fill_row(sampled, rng, features[row], targets[row])
                sampled.lay(draw_node_count(rng, nodes, typical))
                bar.update()
    return {"features": features, "targets": targets}
