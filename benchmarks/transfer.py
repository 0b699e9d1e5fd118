"""`auto` on families and systems that it has and has not seen, beside the mathematical rules."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.curves import Curves, draw_curves
from benchmarks.timing import race, verdict
from pointmass import Density, Dynamics, Grid, load_rule, predict
from pointmass._numerics.noise import GaussianNoise
from pointmass._runtime.progress import progress
from pointmass.evaluation.tables import Table
from pointmass.evaluation.transfer import Tally, case_generators, draw_cases, tally
from pointmass.learned.auto import SHIPPED_MODEL, AutoRule
from pointmass.learned.model import Model
from pointmass.learned.quadrature import CANDIDATES
from pointmass.problems import families
from pointmass.problems.cases import Case, Family, random_dynamics
from pointmass.problems.catalogue import HELD_OUT, TRAINED
from pointmass.problems.multivariate import mixture_case
from pointmass.problems.streams import generator
from references.paper_cases import SEED, paper_cases

SIZES = (15, 30, 60, 200)
MATHEMATICAL = ("richardson", "trapezoid", "simpson", "cell", "subcell_linear", "subcell_log")
# Two errors below this are both as good as exact.
CONVERGED = 1e-6


class AlwaysCompensating(AutoRule):
    """The network's values wherever it runs, with no selection."""

    def choose(self, errors: list[float]) -> int:
        return CANDIDATES.index("compensated")


class OnlySelecting(AutoRule):
    """The network's choice between the two mathematical rules."""

    def choose(self, errors: list[float]) -> int:
        return super().choose(errors[:2])


def _cases(name: str, family: Family, nodes: int, count: int) -> list[Case]:
    return draw_cases(name, family, nodes, count, SEED, "benchmark")


def _mixtures(ndim: int, nodes: int, count: int) -> list[Case]:
    return [mixture_case(ndim, nodes, rng) for rng in case_generators(f"{ndim}-D", nodes, count, SEED, "benchmark")]


def _error(found: Tally, metric: str, rows: np.ndarray | slice = slice(None)) -> float:
    return float(
        np.sqrt(np.array(found.mean_square)[rows].mean()) if metric == "RMSE" else np.array(found.l1)[rows].mean()
    )


def headline(earlier: Path | None = None) -> Table:
    """`earlier` is another local model, which is scored on the same cases."""
    growth = {
        f"Growth model, var w = {variance}, N={nodes}": (f"growth_{variance}", nodes)
        for variance in (10, 1)
        for nodes in (30, 60)
    }
    contests = [
        ("The paper's problem, jittered, N=30", partial(paper_cases, 30_000), "RMSE"),
        *((title, partial(_cases, name, HELD_OUT[name], nodes, 2000), "L1") for title, (name, nodes) in growth.items()),
        ("Noise sd of 0.1 to 0.3 cells, N=30", partial(_cases, "narrow", families.narrow_noise, 30, 1000), "L1"),
        ("2-D mixtures, 25²", partial(_mixtures, 2, 25, 400), "L1"),
        ("3-D mixtures, 21³", partial(_mixtures, 3, 21, 24), "L1"),
    ]
    variants, rows, rng = (
        ("switch", *(kind(Model.load(SHIPPED_MODEL)) for kind in (OnlySelecting, AlwaysCompensating))),
        [],
        np.random.default_rng(0),
    )
    with progress("headline cases", len(contests), "set") as bar:
        for title, make, metric in contests:
            cases = make()
            plain, auto = tally("midpoint", cases), tally("auto", cases)
            baseline = _error(plain, metric)
            gains = {rule: baseline / _error(tally(rule, cases), metric) for rule in (*MATHEMATICAL, *variants)}
            best, gain = max(MATHEMATICAL, key=gains.__getitem__), baseline / _error(auto, metric)
            draws = rng.integers(len(cases), size=(300, len(cases)))
            low, high = np.quantile(
                [_error(plain, metric, draw) / _error(auto, metric, draw) for draw in draws], [0.025, 0.975]
            )
            others = [f"{gains[best]:.3g} ({best})", *(f"{gains[variant]:.3g}" for variant in variants)]
            before = [baseline / _error(tally(load_rule(earlier), cases), metric)] if earlier else []
            goal = verdict(gain >= 0.95 * max(gains[best], gains["switch"], *before))
            own = f"**{gain:.3g}** ({low:.3g}–{high:.3g})"
            rows.append([title, f"{metric} {baseline:.2g}", *others, *(f"{one:.3g}" for one in before), own, goal])
            bar.update()
    header = [
        "Case",
        "Midpoint's error",
        "Best mathematical rule",
        "`switch`",
        "Selection only",
        "Compensation only",
        *["Earlier model"] * bool(earlier),
        "`auto`",
        "Within 5% of each rival",
    ]
    return Table("Gain over midpoint", header, rows, printed_columns=("Earlier model", "Within 5% of each rival"))


def _under_wide_noise(family: Family) -> Family:
    """Narrow noise makes any sub-cell rule win, and would hide a loss where midpoint is good."""
    return lambda rng: replace(family(rng), dynamics=partial(random_dynamics, cells=(1.5, 5)))


def by_family(count: int = 1500) -> Table:
    rows, ratios, every = [], [], TRAINED | HELD_OUT
    with progress("families", len(every), "family") as bar:
        for name, family in every.items():
            own = family(generator(SEED, "benchmark")).dynamics is not None
            for noise, variant in (
                [("its own", family)] if own else [("0.1–5 cells", family), ("1.5–5 cells", _under_wide_noise(family))]
            ):
                cells, overshoots, widths, safe = [], [], [], True
                for nodes in SIZES:
                    cases = _cases(name, variant, nodes, count // (10 if nodes > 100 else 1))
                    auto = tally("auto", cases, bounds=True)
                    plain, ours = _error(tally("midpoint", cases), "L1"), _error(auto, "L1")
                    safe &= ours <= 1.05 * plain or max(ours, plain) < CONVERGED
                    cells.append(f"{plain / ours:,.0f}" if plain > 100 * ours else f"{plain / ours:.3g}")
                    overshoots += auto.overshoots
                    widths.append((sum(auto.bound_l1), sum(auto.l1)))
                coverage, (bound, error) = np.mean(np.concatenate(overshoots) <= 1), np.sum(widths, axis=0)
                ratios.append(bound / error)
                met = safe and coverage >= (0.93 if name in TRAINED else 0.85)
                rows.append(
                    [
                        name,
                        "trained" if name in TRAINED else "held out",
                        noise,
                        *cells,
                        f"{coverage:.1%}",
                        f"{bound / error:.1f}×",
                        verdict(met),
                    ]
                )
            bar.update()
    header = [
        "Family",
        "Role",
        "Noise sd",
        *(f"N={nodes}" for nodes in SIZES),
        "Bound covers",
        "Bound / error",
        "Targets",
    ]
    return Table(
        "Gain over midpoint in mean L1, and the error bound",
        header,
        rows,
        f"In the median row, the bound is {np.median(ratios):.1f}× the error.",
        label_columns=3,
        printed_columns=("Targets",),
        printed_note="Targets: an error at most 5% above midpoint's, and coverage of 93% if trained, or else 85%.",
    )


def resolved_gaussian() -> Table:
    rows = []
    for ndim, nodes in ((1, 60), (2, 48), (3, 40)):
        prior, target, errors = Density.gaussian(np.zeros(ndim), 1, nodes, span=7), Grid(-8, 8, [nodes] * ndim), []
        for cells in (2, 0.5, 0.05):
            variance = (cells * prior.grid.spacing[0]) ** 2
            exact = (
                GaussianNoise(np.zeros(ndim), (0.81 + variance) * np.eye(ndim)).pdf(target.points).reshape(target.shape)
            )
            errors += tally("auto", [Case(prior, Dynamics(0.9, variance), 0, target, exact)]).l1
        rows.append(
            [
                f"{ndim}-D, {nodes} nodes an axis",
                *(f"{error:.0e}" for error in errors),
                verdict(max(errors) < CONVERGED),
            ]
        )
    return Table(
        "L1 error on a well-resolved Gaussian",
        ["Grid", "Noise sd 2 cells", "0.5 cells", "0.05 cells", "Below 10⁻⁶"],
        rows,
        printed_columns=("Below 10⁻⁶",),
    )


def _predict_all(rule: str, cases: Sequence[Case]) -> None:
    for case in cases:
        predict(case.prior, case.dynamics, rule, case.target, k=case.k)


def error_against_time(picture: Path) -> None:
    problems: dict[str, tuple[Sequence[int], object]] = {
        "The paper's problem, jittered": ((20, 25, 30, 40, 50, 65), lambda nodes: paper_cases(1000, nodes)),
        "Growth-model posteriors, var w = 1": (
            (30, 45, 60, 100, 150, 250),
            partial(_cases, "growth_1", HELD_OUT["growth_1"], count=400),
        ),
        "2-D mixtures": ((15, 20, 25, 35, 50), partial(_mixtures, 2, count=60)),
    }
    rules, contests = ("midpoint", "subcell_log", "auto"), {}
    for title, (sizes, make) in problems.items():
        curves: Curves = {rule: {} for rule in rules}
        for nodes in sizes:
            cases = make(nodes)
            times = race(*(partial(_predict_all, rule, cases) for rule in rules), rounds=5)
            for rule, time in zip(rules, times, strict=True):
                curves[rule][nodes] = (1e6 * time / len(cases), _error(tally(rule, cases), "L1"))
        contests[f"{title}: L1"] = curves
    draw_curves(contests, 3, "µs a prediction (labels: nodes an axis)", picture)
