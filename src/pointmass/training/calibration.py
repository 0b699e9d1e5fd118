"""The few numbers that turn a trained local network into a safe rule. They come from a stream of their own."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from pointmass.compute import Array
from pointmass.evaluation.transfer import Tally, draw_cases, tally
from pointmass.learned.auto import AutoRule
from pointmass.learned.model import Model
from pointmass.problems.cases import Case, Family
from pointmass.progress import progress
from pointmass.resolution import kernel_resolution

# A 95% bound must hold in every family. Coverage is set higher, since the nodes of a case fail together and a
# family's coverage is known only to about two points.
COVERAGE, POOLED_COVERAGE = 0.97, 0.9
# With a smaller error than this from the kernel, it is not obvious whether to leave midpoint.
CONTESTED = 1e-3
# The share of the training windows that count as familiar.
FAMILIAR = 0.9995
SWITCHES = np.geomspace(0.25, 2, 7)
# Errors below this are all equally good.
NEGLIGIBLE_L1 = 3e-7
# A loss against midpoint beyond this share weighs this much more than a gain.
TOLERATED_LOSS, LOSS_WEIGHT = 0.05, 5


def envelope(features: Array) -> Array:
    """See `survey`. Both directions of every window are included, so it is symmetric too."""
    rows = features.reshape(-1, features.shape[-1]).astype(float)
    variances, directions = np.linalg.eigh(np.cov(rows.T))
    whitening = directions / np.sqrt(np.maximum(variances, 1e-6))
    lengths = np.linalg.norm((rows - rows.mean(axis=0)) @ whitening, axis=1)
    return np.vstack([whitening / np.quantile(lengths, FAMILIAR), rows.mean(axis=0)])


def calibrate(
    model: Model,
    families: Mapping[str, Family],
    weights: Mapping[str, float],
    sizes: Sequence[int],
    count: int,
    seed: int,
) -> Model:
    """Sets when to leave midpoint, with families weighted as in training, and then the scale of the bound."""
    each = max(count // (len(families) * len(sizes)), 1)
    groups: dict[str, list[list[Case]]] = {name: [] for name in families}
    rule, regret = AutoRule(model), np.zeros(SWITCHES.size)
    with progress("calibrating", len(families) * len(sizes), "group") as bar:
        for name, family in families.items():
            for nodes in sizes:
                groups[name].append(draw_cases(name, family, nodes, each, seed, "calibration"))
                regret += weights[name] * _regrets(rule, groups[name][-1])
                bar.update()
    rule.switch = float(SWITCHES[regret.argmin()])
    tallies = [tally(rule, [case for cases in sets for case in cases], bounds=True) for sets in groups.values()]
    factors = _bound_factors(tallies, list(rule.bound_factors))
    return replace(model, settings=model.settings | {"switch": rule.switch, "bound_factors": factors})


def _regrets(rule: AutoRule, cases: list[Case]) -> Array:
    """For each switch, the log of the mean error over midpoint's, where the kernel leaves a real choice."""

    def contested(case: Case) -> bool:
        transition = case.dynamics.at(1, None, case.k)
        return kernel_resolution(case.prior.grid, case.prior.values, transition)[0].error < CONTESTED

    regrets, cases = np.zeros(SWITCHES.size), list(filter(contested, cases))
    if cases:
        baseline = np.mean(tally("midpoint", cases).l1) + NEGLIGIBLE_L1
        for index, switch in enumerate(SWITCHES):
            rule.switch = switch
            regrets[index] = np.log((np.mean(tally(rule, cases).l1) + NEGLIGIBLE_L1) / baseline)
    return len(cases) * (regrets + LOSS_WEIGHT * np.maximum(regrets - TOLERATED_LOSS, 0))


def _bound_factors(tallies: list[Tally], kinds: list[str]) -> dict[str, float]:
    """A factor for each serving rule from all cases, then one for both so that every family is covered."""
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
