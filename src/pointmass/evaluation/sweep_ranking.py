"""The settings of a sweep in order, problem by problem, with mean and spread over their repeats."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

from pointmass._storage.pictures import new_figure, plain
from pointmass.evaluation.metrics import Metrics
from pointmass.evaluation.tables import Table

# On the validation samples that all jobs of a problem share.
SHARED_RMSE = "val/all/selective/rmse"
SHARED_MARE = "val/all/selective/mare"
# The first column ranks, so it is never a test figure.
COLUMNS = {
    "RMSE ×10⁻³": (SHARED_RMSE, 1e3),
    "MARE %": (SHARED_MARE, 100),
    "Gain over midpoint": ("val/all/gain", 1),
    "Gap to best %": ("val/all/gap", 100),
    "Hard RMSE ×10⁻³": ("val/hard/selective/rmse", 1e3),
    "Test RMSE ×10⁻³": ("test/all/selective/rmse", 1e3),
}
HARD = "Hard RMSE ×10⁻³"


class Criteria(NamedTuple):
    """What the jobs of a sweep or search are compared by."""

    columns: dict[str, tuple[str, float]]
    """By heading, the metric and its factor. The first ranks, and the lowest leads."""
    note: str
    relative: bool
    """Whether a lead means something as a share, which that of a log-likelihood does not."""

    @property
    def ranked_by(self) -> str:
        return next(iter(self.columns))


OF_RULES = Criteria(COLUMNS, "The selective rule on validation samples that all jobs of a problem share", True)
OF_SYSTEMS = Criteria(
    {
        "Loss": ("val/loss", 1),
        "RMSE, one step": ("val/rmse", 1),
        "RMSE, free run": ("val/free_run_rmse", 1),
        "In 95% band": ("val/coverage", 1),
    },
    "On the validation part, in the data's units. The loss is the negative log-likelihood of a step",
    False,
)
# What a plot says of the columns in which lower is not better.
BETTER = {"Gain over midpoint": "higher", "In 95% band": "nearer 0.95"}


class Finished(NamedTuple):
    problem: str
    setting: str
    metrics: Metrics
    hardness: str = ""
    """What decides which samples are hard."""


Settings = list[tuple[str, dict[str, list[float]]]]
Ranking = dict[str, Settings]


def rank(jobs: Sequence[Finished], criteria: Criteria = OF_RULES) -> Ranking:
    ranking: Ranking = {}
    for problem in dict.fromkeys(job.problem for job in jobs):
        group, settings = [job for job in jobs if job.problem == problem], dict[str, dict[str, list[float]]]()
        for job in group:
            columns = settings.setdefault(job.setting, {name: [] for name in criteria.columns})
            for name, (key, scale) in criteria.columns.items():
                if key in job.metrics and (name != HARD or len({other.hardness for other in group}) == 1):
                    columns[name].append(job.metrics[key] * scale)
        ranking[problem] = sorted(settings.items(), key=lambda item: np.mean(item[1][criteria.ranked_by] or np.inf))
    return ranking


def _filled(ranking: Ranking, criteria: Criteria) -> list[str]:
    return [
        name for name in criteria.columns if any(columns[name] for group in ranking.values() for _, columns in group)
    ]


def _mean_and_spread(values: list[float]) -> str:
    if len(values) < 2:
        return f"{values[0]:.3f}" if values else ""
    return f"{np.mean(values):.3f} ± {np.std(values, ddof=1):.3f}"


def margin(settings: Settings, criteria: Criteria = OF_RULES) -> str:
    """Whether the leader is ahead by more than the repeats scatter, by Welch's test."""
    from scipy import stats

    (leader, first), (second, other) = ((name, columns[criteria.ranked_by]) for name, columns in settings[:2])
    if min(len(first), len(other)) < 2:
        return f"{leader} leads, but it takes several seeds to tell that from noise."
    moments = [
        part for values in (first, other) for part in (np.mean(values), np.std(values, ddof=1) + 1e-12, len(values))
    ]
    chance = stats.ttest_ind_from_stats(*moments, equal_var=False).pvalue
    verdict = "more than noise" if chance < 0.05 else "within the noise"
    lead = (
        f"{1 - np.mean(first) / np.mean(other):.1%}" if criteria.relative else f"{np.mean(other) - np.mean(first):.3g}"
    )
    return f"{leader} leads {second} by {lead}, which is {verdict} (p = {chance:.2g})."


def ranking_table(title: str, ranking: Ranking, criteria: Criteria = OF_RULES) -> Table:
    names = _filled(ranking, criteria)
    rows = [
        [
            problem,
            str(place),
            setting,
            str(len(columns[criteria.ranked_by])),
            *(_mean_and_spread(columns[name]) for name in names),
        ]
        for problem, settings in ranking.items()
        for place, (setting, columns) in enumerate(settings, start=1)
    ]
    notes = [f"{criteria.note}; mean ± sd over repeats."]
    notes += [f"{problem}: {margin(settings, criteria)}" for problem, settings in ranking.items() if len(settings) > 1]
    return Table(title, ["Problem", "#", "Setting", "Jobs", *names], rows, "\n".join(notes), label_columns=3)


def ranking_figure(ranking: Ranking, criteria: Criteria = OF_RULES) -> Figure:
    names, most = _filled(ranking, criteria)[:4] or [criteria.ranked_by], max(map(len, ranking.values()))
    figure, panels = new_figure(len(ranking), len(names), size=(3.4, 1.4 + 0.4 * most), sharey="row")
    for line, (problem, settings) in zip(panels.reshape(len(ranking), -1), ranking.items(), strict=True):
        for panel, name in zip(line, names, strict=True):
            for row, (_, columns) in enumerate(settings):
                if values := columns[name]:
                    panel.plot(values, [row] * len(values), ".", color="0.65")
                    spread = np.std(values, ddof=1) if len(values) > 1 else None
                    panel.errorbar(np.mean(values), row, xerr=spread, fmt="o", color="C0", capsize=3)
            panel.set_xlabel(f"{name}\n({BETTER.get(name, 'lower')} is better)")
            panel.locator_params(axis="x", nbins=4)
        line[0].set_yticks(range(len(settings)), [plain(setting) for setting, _ in settings])
        line[0].set_ylim(len(settings) - 0.5, -0.5)
        line[0].set_title(plain(problem), loc="left")
    return figure
