"""The paper's experiments, each as one section of the report."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np
from matplotlib.figure import Figure

from pointmass._storage.pictures import new_figure
from pointmass.evaluation import outcome_figures as plots
from pointmass.evaluation import published
from pointmass.evaluation.cost import cost_table
from pointmass.evaluation.metrics import Metrics, Outcome, rule_outcome, scores
from pointmass.evaluation.report import Section
from pointmass.evaluation.scoring import outcome_on
from pointmass.evaluation.tables import score_table
from pointmass.learned.features.analytical import Analytical
from pointmass.learned.model import Model
from pointmass.problems.base import Problem
from pointmass.problems.batched import rule_estimates
from pointmass.problems.cases import SHIFT, STRETCH
from pointmass.problems.samples import generate
from pointmass.problems.streams import generator
from pointmass.rules import Rule

# The slowest come first, so that two workers finish together.
RECIPES = ("tuned", "tuned_one_point", "paper", "paper_classifier", "paper_statistical", "paper_all_points")
NODE_COUNTS = (20, 25, 30, 35, 40, 50, 60)

Rows = dict[str, tuple[Metrics, str]]


def _rows(metrics: Metrics, *methods: str, prefix: str = "") -> Rows:
    return {f"{prefix}{method}": (metrics, method) for method in methods}


@dataclass(frozen=True)
class Experiments:
    """All figures come from `count` fresh samples of the test stream."""

    problem: Problem
    rules: Mapping[str, Rule]
    beta: float
    count: int
    seed: int

    def _rule_scores(self, problem: Problem) -> Metrics:
        samples = generate(problem, list(self.rules.values()), Analytical(), self.count, self.seed, "test")
        return scores(rule_outcome(samples, list(self.rules), self.beta))

    def _outcome(self, model: Model, *, gate: bool = False, **changes: float | None) -> Outcome:
        return outcome_on(model, replace(self.problem, **changes), self.count, self.seed, self.beta, gate)  # type: ignore[arg-type]

    def table_1(self) -> Section:
        rows = _rows(self._rule_scores(self.problem), *self.rules, "best")
        text = (
            "Each rule alone, and the better of the two in every sample. The published figures do not follow from the "
            "paper's text under any reading that we know, so ours differ; the hard population comes nearest."
        )
        table = score_table(f"Table 1: the rules at point {self.problem.point}", rows, published.TABLE_1)
        return Section(
            table,
            text,
            {"One hard sample: the prior on its grid, and each rule's prediction.": self._example()},
        )

    def with_models(self, models: Mapping[str, Model]) -> Iterator[Section]:
        at_point = {name: self._outcome(models[name]) for name in RECIPES if name != "paper_all_points"}
        found = {name: scores(outcome) for name, outcome in at_point.items()}
        yield self._table_2(found, at_point["paper"], scores(self._outcome(models["paper"], gate=True)))
        yield self._features(found)
        yield self._all_points(models)
        text = "The paper finds that the network, with its features, costs about as much as the rule."
        yield Section(cost_table({name: models[name] for name in ("paper", "paper_all_points", "tuned")}), text)
        yield self._jittered(models)

    def _learned_rows(self, found: Mapping[str, Metrics]) -> Rows:
        return (
            _rows(found["paper"], "midpoint", "best")
            | _rows(found["paper"], "selective", "compensated", prefix="regressor, ")
            | _rows(found["paper_classifier"], "selective", prefix="classifier, ")
            | _rows(found["tuned_one_point"], "selective", "compensated", prefix="tuned for this point, ")
            | _rows(found["tuned"], "selective", "compensated", prefix="tuned for all points, ")
        )

    def _table_2(self, found: Mapping[str, Metrics], outcome: Outcome, gated: Metrics) -> Section:
        rows = self._learned_rows(found) | {"regressor, compensated above β": (gated, "compensated")}
        text = (
            "The regressor and the classifier follow the paper's recipe and see only hard samples, so they are not "
            "reliable on the rest. Read an accuracy against midpoint's, which is the score of never switching."
        )
        figures = {
            "The paper's regressor: how often each method errs by more than a given amount.": plots.error_distributions(
                outcome
            ),
            "The paper's regressor: its estimate of midpoint's error, on all samples.": plots.estimated_against_true(
                outcome
            ),
            "The paper's regressor: the rule that it chose against the better one.": plots.confusion(outcome),
        }
        return Section(
            score_table(f"Table 2: selection at point {self.problem.point}", rows, published.TABLE_2),
            text,
            figures,
        )

    def _features(self, found: Mapping[str, Metrics]) -> Section:
        rows = _rows(found["paper"], "midpoint", "best")
        for label, name in (("analytical", "paper"), ("statistical", "paper_statistical")):
            rows |= _rows(found[name], "selective", "compensated", prefix=f"{label}, ")
        text = "The paper's regressor on each feature set. The paper prefers the analytical one, and gives no figures."
        return Section(score_table("Analytical against statistical features", rows), text)

    def _all_point_rows(self, outcomes: Mapping[str, Outcome], prefix: str = "") -> Rows:
        found = {label: scores(outcome) for label, outcome in outcomes.items()}
        rows = _rows(found["tuned"], "midpoint", "best", prefix=prefix)
        for label, metrics in found.items():
            rows |= _rows(metrics, "selective", "compensated", prefix=f"{prefix}{label}, ")
        return rows

    def _everywhere(self, models: Mapping[str, Model], **changes: float) -> dict[str, Outcome]:
        names = {"paper's network": "paper_all_points", "tuned": "tuned"}
        return {label: self._outcome(models[name], gate=False, point=None, **changes) for label, name in names.items()}

    def _all_points(self, models: Mapping[str, Model]) -> Section:
        outcomes = self._everywhere(models)
        rows = self._all_point_rows(outcomes)
        by_nodes = {nodes: self._rule_scores(replace(self.problem, nodes=nodes, point=None)) for nodes in NODE_COUNTS}
        rows["midpoint with 40 nodes"] = (
            {key: value for key, value in by_nodes[40].items() if key.startswith("all/")},
            "midpoint",
        )
        text = (
            "One network pass serves every point. Adding an estimated absolute error, as the paper's network does, "
            "swamps the tiny densities of the tails and so ruins MARE; the tuned one estimates a ratio instead. "
            "More nodes are the rival, if the density can be had on them."
        )
        figures = {
            "The tuned model at each predictive point.": plots.error_over_points(outcomes["tuned"]),
            "The tuned model: its estimate of midpoint's error, at all points.": plots.estimated_against_true(
                outcomes["tuned"]
            ),
            "RMSE over all points against the number of nodes.": self._against_nodes(
                by_nodes, rows["tuned, selective"][0]
            ),
        }
        return Section(score_table("All predictive points", rows, published.ALL_POINTS), text, figures)

    def _jittered(self, models: Mapping[str, Model]) -> Section:
        names = [name for name in RECIPES if name != "paper_all_points"]
        found = {name: scores(self._outcome(models[name], gate=False, shift=SHIFT, stretch=STRETCH)) for name in names}
        rows = self._learned_rows(found) | _rows(
            found["paper_statistical"], "selective", "compensated", prefix="statistical, "
        )
        rows |= self._all_point_rows(self._everywhere(models, shift=SHIFT, stretch=STRETCH), prefix="all points: ")
        text = (
            f"The same models, with each grid shifted by up to {SHIFT:g} sd and stretched by up to {STRETCH:.0%}. "
            "The paper's grids come from exact moments, which a running filter lacks, and the networks lean on that: "
            'this table shows what is left without it. rule="auto" is trained on such grids.'
        )
        return Section(score_table(f"Jittered grids, at point {self.problem.point} and at all points", rows), text)

    def _example(self) -> Figure:
        problem = replace(self.problem, point=None)
        batch = problem.draw(generator(self.seed, "benchmark"), 200)
        estimates = rule_estimates(problem, batch, list(self.rules.values()))
        row = int(np.argsort(np.abs(batch.exact - estimates[..., 0]).max(axis=1))[-10])
        prior, target = batch.sample(row)
        figure, (before, after) = new_figure(1, 2, sharex=True)
        before.bar(prior.grid.axes[0], prior.values, prior.grid.spacing[0], color="0.75", edgecolor="white")
        before.set(title="Point-mass prior", xlabel="x", ylabel="density")
        after.plot(target.axes[0], batch.exact[row], color="black", label="exact")
        for column, name in enumerate(self.rules):
            after.plot(target.axes[0], estimates[row, :, column], ".--", linewidth=0.8, label=name)
        after.set(title="Prediction", xlabel="x'")
        after.legend(frameon=False)
        return figure

    def _against_nodes(self, by_nodes: Mapping[int, Metrics], tuned: Metrics) -> Figure:
        figure, (panel,) = new_figure(size=(6.5, 4))
        for method in (*self.rules, "best"):
            errors = [1e3 * metrics[f"all/{method}/rmse"] for metrics in by_nodes.values()]
            panel.semilogy(list(by_nodes), errors, marker=".", label=method, **plots.STYLES.get(method, {}))
        for method, marker in (("selective", "s"), ("compensated", "*")):
            panel.plot(
                self.problem.nodes,
                1e3 * tuned[f"all/{method}/rmse"],
                marker,
                markersize=9,
                label=f"tuned, {method}",
            )
        panel.set(title="Error against N", xlabel="nodes N", ylabel="RMSE ×10⁻³")
        panel.legend(frameon=False)
        return figure
