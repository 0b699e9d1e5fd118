"""Training rows for the local network: a run of gaps of one density, with what truly lies between the nodes."""

import math
from collections.abc import Sequence

import numpy as np

from pointmass._numerics.interpolation import log_cubic
from pointmass._runtime.compute import Array
from pointmass._runtime.progress import progress
from pointmass.learned.windows import (
    FEATURE_COUNT,
    NEGLIGIBLE,
    SHARPNESS_RANGE,
    TOP,
    describe_gaps,
    safe_logs,
)
from pointmass.problems.cases import Family, Sampled
from pointmass.problems.streams import generator

GAPS = 20
# Gaps this near to where a run was cut off lack neighbours, so they are not scored.
MARGIN = 3
# Midpoint's local error is measured on this many points a cell, this many cells each way.
SPLITS, REACH = 8, 11
# It is measured under a kernel no sharper than this; `auto` adds a sharper kernel's own error by formula.
SHARPEST_PROBE = 1.25
SMALLEST_ERROR = 1e-9
# The columns of the targets: the window's scales come first.
TRUTH, LOG_MIDPOINT_ERROR, SCORED, SHARPNESS = range(3, 7)


def draw_node_count(rng: np.random.Generator, nodes: Sequence[int], typical: int) -> int:
    """Near `typical` two times in three, since small grids teach most; else log-uniform over `nodes`."""
    if rng.random() < 2 / 3:
        return min(max(round(typical * math.exp(rng.normal(0, 0.15))), nodes[0]), nodes[1])
    return round(nodes[0] * (nodes[1] / nodes[0]) ** rng.random())


def case_row(sampled: Sampled, rng: np.random.Generator) -> tuple[Array, Array]:
    """Features (GAPS, 2, F) and targets (GAPS, 7), with values relative to the peak, under a random kernel."""
    first, step, count = sampled.grid.first_axis
    values = (sampled.values / sampled.values.max()).reshape(1, -1, 1)
    sharpness = float(np.clip(math.exp(rng.uniform(math.log(0.4), math.log(4))), *SHARPNESS_RANGE))
    # The root favours the flanks: in a filter, the next measurement may fall there.
    chance = np.sqrt(values.ravel()).cumsum()
    start = max(min(int(np.searchsorted(chance, rng.random() * chance[-1])) - GAPS // 2, count - 1 - GAPS), 0)
    stop = min(start + GAPS, count - 1)
    middles = log_cubic(values, np.arange(count - 1) + 0.5)
    gaps, described, scales = describe_gaps(
        values, safe_logs(values), middles, sharpness, (NEGLIGIBLE, 0.0), start, stop
    )

    fine = sampled.pdf(first + step * np.arange((start - REACH) * SPLITS, (stop + REACH) * SPLITS) / SPLITS)
    offsets = np.arange(-REACH * SPLITS, REACH * SPLITS + 1)
    around = fine[(gaps[:, None] - start + REACH) * SPLITS + SPLITS // 2 + offsets] / sampled.values.max()
    # Midpoint's error is the integrand's content at one cycle a cell (Poisson summation).
    width = SPLITS / min(sharpness, SHARPEST_PROBE)
    probe = np.exp(-0.5 * (offsets / width) ** 2) * np.cos(2 * math.pi * offsets / SPLITS)
    aliasing = 2 * np.abs((around * probe).sum(axis=1)) / (width * math.sqrt(2 * math.pi))
    cut_left, cut_right = (values.ravel()[ends].max(initial=0) > 1e-4 for ends in (np.s_[:start], np.s_[stop + 1 :]))
    scored = (gaps >= start + MARGIN * cut_left) & (gaps < stop - MARGIN * cut_right)

    features, targets = np.zeros((GAPS, 2, FEATURE_COUNT), np.float32), np.zeros((GAPS, 7), np.float32)
    features[:] = described[0]  # gaps that are too low to describe get a real window, with no weight
    features[gaps - start] = described
    truth = np.minimum(around[:, REACH * SPLITS], 20 * scales[:, TOP])
    targets[gaps - start, :SHARPNESS] = np.column_stack(
        [scales, truth, np.log(aliasing / scales[:, TOP] + SMALLEST_ERROR), scored]
    )
    targets[:, SHARPNESS] = sharpness
    return features, targets


def generate_windows(
    families: Sequence[Family],
    weights: Sequence[float],
    nodes: Sequence[int],
    typical: int,
    cases: int,
    seed: int,
) -> dict[str, Array]:
    shares, rows = np.divide(weights, sum(weights)), []
    with progress("generating densities", cases, "case") as bar:
        for number in range(cases):
            rng = generator(seed, "train", number)
            family = families[rng.choice(len(families), p=shares)]
            rows.append(case_row(Sampled(family, draw_node_count(rng, nodes, typical), rng), rng))
            bar.update()
    return dict(zip(("features", "targets"), map(np.array, zip(*rows, strict=True)), strict=True))
