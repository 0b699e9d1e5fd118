"""Training rows for the local network: windows of a density, with what lies between their nodes."""

import math
from collections.abc import Sequence

import numpy as np

from pointmass.compute import Array
from pointmass.interpolation import log_cubic
from pointmass.learned.windows import BASE, MIDPOINT_ERROR, NEGLIGIBLE, OWN_ERROR, SHARPNESS_RANGE, describe_gaps, safe_logs
from pointmass.problems.cases import Family, Sampled
from pointmass.problems.streams import generator
from pointmass.progress import progress

SPLITS = 8
# The Gaussian window under which midpoint's local error is measured reaches this many cells each way.
REACH = 11
ROWS_A_CASE = 20
SMALLEST_ERROR = 1e-9


def draw_node_count(rng: np.random.Generator, nodes: Sequence[int]) -> int:
    """Log-uniform, then leaning to small grids, where the errors are."""
    return round(nodes[0] * (nodes[1] / nodes[0]) ** (rng.random() ** 1.5))


def case_rows(sampled: Sampled, rng: np.random.Generator) -> dict[str, Array]:
    """Values are relative to each window's own scale, as the network's outputs are."""
    first, step, count = sampled.grid.first_axis
    peak = sampled.values.max()
    values, sharpness = (sampled.values / peak).reshape(1, -1, 1), float(np.clip(rng.uniform(0.3, 1.5), *SHARPNESS_RANGE))
    middles = log_cubic(values, np.arange(count - 1) + 0.5)
    gaps, features, scales = describe_gaps(values, safe_logs(values), middles, sharpness, NEGLIGIBLE, 0, count - 1)
    # Tails are thinned out but kept: in a filter, the next measurement may fall there.
    chance = np.minimum(scales[:, OWN_ERROR], 1) ** 0.3 + 0.3 * np.minimum(scales[:, MIDPOINT_ERROR], 1) ** 0.5
    kept = rng.random(gaps.size) < chance * ROWS_A_CASE / chance.sum()
    gaps, features, scales = gaps[kept], features[kept], scales[kept]

    fine = sampled.pdf(first + step * np.arange(-REACH * SPLITS, (count + REACH) * SPLITS) / SPLITS) / peak
    offsets = np.arange(-REACH * SPLITS, REACH * SPLITS + 1)
    around = fine[(gaps[:, None] + REACH) * SPLITS + SPLITS // 2 + offsets]
    # Midpoint's error is the integrand's content at one cycle a cell (Poisson summation).
    probe = np.exp(-0.5 * (offsets / SPLITS * sharpness) ** 2 + 2j * math.pi * offsets / SPLITS)
    aliasing = 2 * np.abs((around * probe).sum(axis=1)) * sharpness / (SPLITS * math.sqrt(2 * math.pi))
    own_scale = np.maximum(scales[:, OWN_ERROR], 1e-250)
    columns = [
        scales[:, 0],
        scales[:, BASE] / own_scale,
        np.minimum(around[:, REACH * SPLITS] / own_scale, 50),
        np.log(aliasing / scales[:, MIDPOINT_ERROR] + SMALLEST_ERROR),
        np.minimum(scales[:, OWN_ERROR], 1) ** 0.4,
    ]
    return {"features": features, "targets": np.column_stack(columns).astype(np.float32)}


def generate_windows(
    families: Sequence[Family], weights: Sequence[float], nodes: Sequence[int], cases: int, seed: int
) -> dict[str, Array]:
    """`features` (M, 2, F), and `targets` (M, 5): correction scale, base, truth, log midpoint error, importance."""
    shares, parts = np.divide(weights, sum(weights)), []
    with progress("generating densities", cases, "case") as bar:
        for number in range(cases):
            rng = generator(seed, "train", number)
            family = families[rng.choice(len(families), p=shares)]
            parts.append(case_rows(Sampled(family, draw_node_count(rng, nodes), rng), rng))
            bar.update()
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
