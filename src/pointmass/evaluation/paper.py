"""The paper's experiments, each as one section of the report."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from matplotlib.figure import Figure

from pointmass._storage.pictures import new_figure
from pointmass.evaluation import outcome_figures as plots
from pointmass.evaluation import published
from pointmass.evaluation.cost import cost_table
from pointmass.evaluation.metrics import Metrics, Outcome, prefixed, rule_outcome, scores
from pointmass.evaluation.report import Section
from pointmass.evaluation.scoring import outcome_on
from pointmass.evaluation.studies.estimators import Fixed
from pointmass.evaluation.studies.report import Study, study_figure, study_table
from pointmass.evaluation.studies.runs import simulate_runs
from pointmass.evaluation.studies.scores import score
from pointmass.evaluation.tables import Table, score_table
from pointmass.evaluation.verdict import verdict_table
from pointmass.learned.features.analytical import Analytical
from pointmass.learned.loading import as_rule
from pointmass.learned.model import Model
from pointmass.problems.base import PROBLEMS, Problem
from pointmass.problems.batched import rule_estimates
from pointmass.problems.cases import SHIFT, STRETCH
from pointmass.problems.samples import generate
from pointmass.problems.streams import generator
from pointmass.problems.systems import two_wells
from pointmass.rules import Rule

# The slowest come first, so that two workers finish together.
RECIPES: tuple[str, ...] = ("tuned", "tuned_one_point", "paper_nonlinear", "paper_four_rules", "paper_all_points")
RECIPES += ("paper", "paper_classifier", "paper_statistical", "paper_jittered", "paper_jittered_classifier")
AT_POINT = ("tuned", "tuned_one_point", "paper", "paper_classifier", "paper_statistical")
# `auto` is scored a density at a time.
SHIPPED_SAMPLES = 20_000
NODE_COUNTS = (20, 25, 30, 35, 40, 50, 60)

# The study takes a run for every so many test samples, up to a limit.
SAMPLES_A_RUN, STUDY_RUNS = 500, 40
STUDIED = [*((rule, nodes) for nodes in (20, 30) for rule in ("midpoint", "switch", "auto")), ("midpoint", 120)]

PAPERS = "paper's network above β"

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
            main=True,
        )

    def with_models(self, models: Mapping[str, Model]) -> tuple[Table, list[Section]]:
        """The verdict, and the sections after Table 1."""
        at_point = {name: self._outcome(models[name]) for name in AT_POINT}
        found = {name: scores(outcome) for name, outcome in at_point.items()}
        for name in set(RECIPES) - {*AT_POINT, "paper_all_points"}:  # each on the problem that it was trained for
            own = PROBLEMS.build(**models[name].settings["problem"])
            found[name] = scores(outcome_on(models[name], own, self.count, self.seed, self.beta))
        exact, jittered = self._everywhere(models), self._everywhere(models, shift=SHIFT, stretch=STRETCH)
        found |= {"gated": scores(exact[PAPERS]), "tuned everywhere": scores(exact["tuned"])}
        found |= {"off its grids": scores(jittered[PAPERS]), "shipped": self._shipped()}
        study, found["in a filter"] = self._study()
        costs, ratios = cost_table({name: models[name] for name in ("paper", "paper_all_points", "tuned")})
        return verdict_table(found, ratios["paper"]), [
            self._table_2(found, at_point["paper"], scores(self._outcome(models["paper"], gate=True))),
            self._features(found),
            self._all_points(exact),
            Section(costs, "The paper finds that the network, with its features, costs about as much as the rule."),
            self._jittered(models, found, jittered),
            self._nonlinear(found),
            self._several_rules(found["paper_four_rules"], list(models["paper_four_rules"].settings["rules"])),
            study,
        ]

    def _study(self) -> tuple[Section, Metrics]:
        """With each rule's error on the fewest nodes."""
        trial, count = two_wells(), max(min(self.count // SAMPLES_A_RUN, STUDY_RUNS), 2)
        runs, studies = simulate_runs(trial, count, self.seed), []
        for rule, nodes in STUDIED:
            figures = prefixed("study", score(Fixed(nodes, rule), trial, runs, self.seed))
            studies.append(Study("two_wells", rule, nodes, None, figures))
        errors = {study.estimator: study.metrics["study/error"] for study in studies if study.nodes == STUDIED[0][1]}
        text = "Filters on fixed nodes, as pointmass compare runs them. More nodes are the rival at equal time."
        table = study_table(f"A filter on {count} runs of a system that auto never saw", studies)
        return Section(table, text, {"Error against nodes, and against time.": study_figure(studies)}), errors

    def _shipped(self) -> Metrics:
        problem = replace(self.problem, point=None, shift=SHIFT, stretch=STRETCH)
        rules = {"midpoint": as_rule("midpoint"), "auto": as_rule("auto")}
        samples = generate(
            problem, list(rules.values()), Analytical(), min(self.count, SHIPPED_SAMPLES), self.seed, "test"
        )
        found = scores(rule_outcome(samples, list(rules), self.beta))
        return {key: value for key, value in found.items() if key.startswith("all/") and "accuracy" not in key}

    def _nonlinear(self, found: Mapping[str, Metrics]) -> Section:
        rows: Rows = {}
        for label, name in (("linear", "paper"), ("nonlinear", "paper_nonlinear")):
            rows |= _rows(found[name], "midpoint", "best", "selective", "compensated", prefix=f"{label}, ")
        text = (
            "The paper's regressor, trained and tested on its own problem and on one with a swaying f and Gumbel noise."
        )
        return Section(score_table("Other dynamics", rows), text)

    def _several_rules(self, metrics: Metrics, rules: list[str]) -> Section:
        rows = _rows(metrics, *rules, "best", "selective", "compensated")
        text = "The paper's network with an output for each of more rules, trained on the whole population."
        return Section(score_table(f"Selection among {len(rules)} rules", rows), text)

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
            main=True,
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
        """The paper compensates only where an estimated error exceeds β."""
        return {
            PAPERS: self._outcome(models["paper_all_points"], gate=True, point=None, **changes),
            "tuned": self._outcome(models["tuned"], gate=False, point=None, **changes),
        }

    def _all_points(self, outcomes: Mapping[str, Outcome]) -> Section:
        rows = self._all_point_rows(outcomes)
        by_nodes = {nodes: self._rule_scores(replace(self.problem, nodes=nodes, point=None)) for nodes in NODE_COUNTS}
        rows["midpoint with 40 nodes"] = (
            {key: value for key, value in by_nodes[40].items() if key.startswith("all/")},
            "midpoint",
        )
        text = (
            "One network pass serves every point. The paper's adds its estimated error only above β; "
            "the tuned one estimates a ratio, which it can apply in the tails too. "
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

    def _jittered(
        self, models: Mapping[str, Model], own: Mapping[str, Metrics], everywhere: Mapping[str, Outcome]
    ) -> Section:
        found = {
            name: scores(self._outcome(models[name], gate=False, shift=SHIFT, stretch=STRETCH)) for name in AT_POINT
        }
        rows = self._learned_rows(found)
        rows |= _rows(found["paper_statistical"], "selective", "compensated", prefix="statistical, ")
        rows |= _rows(own["paper_jittered"], "selective", "compensated", prefix="retrained regressor, ")
        rows |= _rows(own["paper_jittered_classifier"], "selective", prefix="retrained classifier, ")
        rows |= self._all_point_rows(everywhere, prefix="all points: ")
        rows |= {'all points: the shipped rule="auto"': (own["shipped"], "auto")}
        text = (
            f"The same models, with each grid shifted by up to {SHIFT:g} sd and stretched by up to {STRETCH:.0%}. "
            "The paper's grids come from exact moments, which a running filter lacks, and the networks lean on that: "
            'this table shows what is left without it. The retrained networks and rule="auto" learn on such grids.'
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
