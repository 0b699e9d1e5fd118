"""The few numbers that turn a trained local network into a safe rule. They come from a stream of their own."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from pointmass.compute import Array
from pointmass.evaluation.transfer import draw_cases, tally
from pointmass.learned.auto import AutoRule
from pointmass.learned.model import Model
from pointmass.problems.cases import Case, Family
from pointmass.progress import progress

COVERAGE = 0.95
# The share of the training windows that count as familiar.
FAMILIAR = 0.995
SWITCHES = np.geomspace(0.01, 3, 11)
# Errors below this are all equally good, and a loss against midpoint weighs this much more than a gain.
NEGLIGIBLE_L1, LOSS_WEIGHT = 3e-7, 20


def envelope(features: Array) -> Array:
    """See `survey`. Both directions of every window are included, so it is symmetric too."""
    rows = features.reshape(-1, features.shape[-1]).astype(float)
    variances, directions = np.linalg.eigh(np.cov(rows.T))
    whitening = directions / np.sqrt(np.maximum(variances, 1e-6))
    lengths = np.linalg.norm((rows - rows.mean(axis=0)) @ whitening, axis=1)
    return np.vstack([whitening / np.quantile(lengths, FAMILIAR), rows.mean(axis=0)])


def calibrate(model: Model, families: Mapping[str, Family], sizes: Sequence[int], count: int, seed: int) -> Model:
    """Sets when to leave midpoint, then scales the error bound to cover 95% in every family."""
    each = max(count // (len(families) * len(sizes)), 1)
    groups: dict[str, list[list[Case]]] = {name: [] for name in families}
    rule, regret = AutoRule(model), np.zeros(SWITCHES.size)
    with progress("calibrating", len(families) * len(sizes), "group") as bar:
        for name, family in families.items():
            for nodes in sizes:
                groups[name].append(cases := draw_cases(name, family, nodes, each, seed, "calibration"))
                baseline = np.mean(tally("midpoint", cases).l1) + NEGLIGIBLE_L1
                for index, rule.switch in enumerate(SWITCHES):  # noqa: B020
                    change = np.log((np.mean(tally(rule, cases).l1) + NEGLIGIBLE_L1) / baseline)
                    regret[index] += change * (LOSS_WEIGHT if change > 0 else 1)
                bar.update()
    rule.switch = float(SWITCHES[regret.argmin()])

    factors: dict[str, list[float]] = {served: [] for served in rule.bound_factors}
    for sets in groups.values():
        found = tally(rule, [case for cases in sets for case in cases], bounds=True)
        for served, needed in factors.items():
            if chosen := [ratios for ratios, by in zip(found.overshoots, found.served, strict=True) if by == served]:
                needed.append(float(np.quantile(np.concatenate(chosen), COVERAGE)))
    bound_factors = {served: max(needed, default=1.0) for served, needed in factors.items()}
    return replace(model, settings=model.settings | {"switch": rule.switch, "bound_factors": bound_factors})
