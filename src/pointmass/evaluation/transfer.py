"""Scoring rules on cases of many families and sizes, as `auto` is judged."""

import zlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from pointmass._runtime.progress import progress
from pointmass.evaluation.metrics import Metrics
from pointmass.evaluation.tables import Table
from pointmass.prediction import predict
from pointmass.problems.cases import Case, Family, Sampled
from pointmass.problems.streams import generator
from pointmass.rules import Rule

# A bound is judged where the answer exceeds this share of its peak.
SIGNIFICANT = 0.01


def sizes_between(low: int, high: int) -> list[int]:
    return sorted({round(size) for size in np.geomspace(low, high, 7)})


def case_generators(name: str, nodes: int, count: int, seed: int, stream: str) -> Iterator[np.random.Generator]:
    for number in range(count):
        yield generator(seed, stream, zlib.crc32(name.encode()), nodes, number)


def draw_cases(name: str, family: Family, nodes: int, count: int, seed: int, stream: str) -> list[Case]:
    return [Sampled(family, nodes, rng).case for rng in case_generators(name, nodes, count, seed, stream)]


@dataclass
class Tally:
    """One rule's errors on a set of cases."""

    l1: list[float] = field(default_factory=list)
    mean_square: list[float] = field(default_factory=list)
    served: list[str] = field(default_factory=list)
    overshoots: list[np.ndarray] = field(default_factory=list)
    """For each case with a bound, |error| / bound at the significant nodes."""
    bound_l1: list[float] = field(default_factory=list)

    @property
    def coverage(self) -> float:
        return float(np.mean(np.concatenate(self.overshoots) <= 1))


def tally(rule: str | Rule, cases: Sequence[Case], *, bounds: bool = False) -> Tally:
    result = Tally()
    for case in cases:
        out = predict(case.prior, case.dynamics, rule, case.target, k=case.k)
        errors = np.abs(out.values - case.exact)
        result.l1.append(case.l1_error(out.values))
        result.mean_square.append(float(np.mean(errors**2)))
        result.served.append(out.rule)
        if bounds and out.error is not None:
            significant = case.exact > SIGNIFICANT * case.exact.max()
            result.overshoots.append(errors[significant] / np.maximum(out.error[significant], 1e-300))
            result.bound_l1.append(float(out.error.sum() * case.target.cell_volume))
    return result


def family_scores(rule: Rule, families: Mapping[str, Family], sizes: Sequence[int], count: int, seed: int) -> Metrics:
    """`<family>/<method>/<metric>` over about `count` cases of the test stream."""
    metrics, each = {}, max(count // (len(families) * len(sizes)), 1)
    with progress("testing", len(families), "family") as bar:
        for name, family in families.items():
            cases = [case for nodes in sizes for case in draw_cases(name, family, nodes, each, seed, "test")]
            learned = tally(rule, cases, bounds=True)
            metrics[f"{name}/midpoint/l1"] = float(np.mean(tally("midpoint", cases).l1))
            metrics |= {
                f"{name}/auto/l1": float(np.mean(learned.l1)),
                f"{name}/auto/coverage": learned.coverage,
            }
            bar.update()
    return metrics


def pooled_scores(rule: Rule, families: Mapping[str, Family], sizes: Sequence[int], count: int) -> Metrics:
    """`all/<method>/<metric>` on the validation stream. Errors are per cell, so that no family's scale counts."""
    each, squares, relative = max(count // (len(families) * len(sizes)), 1), [], []
    for name, family in families.items():
        for case in (case for nodes in sizes for case in draw_cases(name, family, nodes, each, 0, "validation")):
            outs = [
                predict(case.prior, case.dynamics, one, case.target, k=case.k)
                for one in ("midpoint", rule, "subcell_log")
            ]
            errors, significant = (
                np.abs([out.values - case.exact for out in outs]),
                case.exact > SIGNIFICANT * case.exact.max(),
            )
            squares.append(np.square(errors * case.target.cell_volume).mean(axis=1))
            relative.append((errors[:, significant] / case.exact[significant]).mean(axis=1))
    rmse, mare = np.sqrt(np.mean(squares, axis=0)).tolist(), np.mean(relative, axis=0).tolist()
    found = {"all/best/rmse": float(np.sqrt(np.min(squares, axis=1).mean()))}
    for index, method in enumerate(("midpoint", "selective", "subcell_log")):
        found |= {f"all/{method}/rmse": rmse[index], f"all/{method}/mare": mare[index]}
    return found


def family_table(metrics: Metrics) -> Table:
    rows = []
    for name in dict.fromkeys(key.split("/")[0] for key in metrics):
        plain, learned = metrics[f"{name}/midpoint/l1"], metrics[f"{name}/auto/l1"]
        rows.append(
            [
                name,
                f"{plain:.2e}",
                f"{learned:.2e}",
                f"{plain / learned:.2f}×",
                f"{metrics[f'{name}/auto/coverage']:.1%}",
            ]
        )
    return Table("Mean L1 error on fresh cases", ["Family", "Midpoint", "This model", "Gain", "Bound covers"], rows)
