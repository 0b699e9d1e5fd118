"""The few numbers that turn a trained local network into a safe rule. They come from a stream of their own."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from pointmass._runtime.compute import Array
from pointmass._runtime.progress import progress
from pointmass.evaluation.transfer import Tally, draw_cases, tally
from pointmass.learned.loading import LOCAL_RULES
from pointmass.learned.model import Model
from pointmass.problems.cases import Family

# A 95% bound must hold in every family. Coverage is set higher, since the nodes of a case fail together and a
# family's coverage is known only to about two points.
COVERAGE, POOLED_COVERAGE = 0.97, 0.9
# The share of the training windows that count as familiar.
FAMILIAR = 0.9995


def envelope(features: Array) -> Array:
    """The last row is the mean. The others take a centred window that is unfamiliar to a length above 1."""
    rows = features.reshape(-1, features.shape[-1]).astype(float)
    variances, directions = np.linalg.eigh(np.cov(rows.T))
    whitening = directions / np.sqrt(np.maximum(variances, 1e-6))
    lengths = np.linalg.norm((rows - rows.mean(axis=0)) @ whitening, axis=1)
    return np.vstack([whitening / np.quantile(lengths, FAMILIAR), rows.mean(axis=0)])


def calibrate(model: Model, families: Mapping[str, Family], sizes: Sequence[int], count: int, seed: int) -> Model:
    """Scales the error bound so that it holds in every family."""
    each, rule, tallies = max(count // (len(families) * len(sizes)), 1), LOCAL_RULES[model.task](model), []
    with progress("calibrating", len(families), "family") as bar:
        for name, family in families.items():
            cases = [case for nodes in sizes for case in draw_cases(name, family, nodes, each, seed, "calibration")]
            tallies.append(tally(rule, cases, bounds=True))
            bar.update()
    factors = _bound_factors(tallies, list(rule.bound_factors))
    return replace(model, settings=model.settings | {"bound_factors": factors})


def _bound_factors(tallies: list[Tally], kinds: list[str]) -> dict[str, float]:
    """A factor for each serving rule from all cases, then one for them all so that every family is covered."""
    factors = {}
    for kind in kinds:
        chosen = [
            ratios for found in tallies for ratios, by in zip(found.overshoots, found.served, strict=True) if by == kind
        ]
        factors[kind] = max(float(np.quantile(np.concatenate(chosen), POOLED_COVERAGE)), 1e-3) if chosen else 1.0
    needed = []
    for found in tallies:
        scaled = [ratios / factors.get(by, np.inf) for ratios, by in zip(found.overshoots, found.served, strict=True)]
        needed.append(float(np.quantile(np.concatenate(scaled), COVERAGE)))
    return {kind: factor * max(*needed, 1.0) for kind, factor in factors.items()}
