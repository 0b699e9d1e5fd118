"""The settings of a sweep in order, with mean and spread over their repeats."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from pointmass._storage.pictures import new_figure, plain
from pointmass.evaluation.metrics import Metrics
from pointmass.evaluation.tables import Table

# Each column shows the first of its keys that a job has. The first column ranks, so it is never a test figure.
COLUMNS = {
    "Val RMSE ×10⁻³": (("val/selective/rmse", "val/compensated/rmse"), 1e3),
    "Val MARE %": (("val/selective/mare",), 100),
    "Test RMSE ×10⁻³": (("test/all/selective/rmse",), 1e3),
    "Test MARE %": (("test/all/selective/mare",), 100),
    "Test hard RMSE ×10⁻³": (("test/hard/selective/rmse",), 1e3),
}

Ranking = list[tuple[str, dict[str, list[float]]]]


def rank(jobs: Sequence[tuple[str, Metrics]]) -> Ranking:
    settings: dict[str, dict[str, list[float]]] = {}
    for setting, metrics in jobs:
        columns = settings.setdefault(setting, {name: [] for name in COLUMNS})
        for name, (keys, scale) in COLUMNS.items():
            columns[name] += [metrics[key] * scale for key in keys if key in metrics][:1]
    return sorted(settings.items(), key=lambda item: np.mean(next(iter(item[1].values()))))


def _filled(ranking: Ranking) -> list[str]:
    return [name for name in COLUMNS if any(columns[name] for _, columns in ranking)]


def _mean_and_spread(values: list[float]) -> str:
    if len(values) < 2:
        return f"{values[0]:.3f}" if values else ""
    return f"{np.mean(values):.3f} ± {np.std(values, ddof=1):.3f}"


def ranking_table(title: str, ranking: Ranking) -> Table:
    names = _filled(ranking)
    rows = [
        [
            str(place),
            setting,
            str(len(columns[names[0]])),
            *(_mean_and_spread(columns[name]) for name in names),
        ]
        for place, (setting, columns) in enumerate(ranking, start=1)
    ]
    note = (
        "The selective rule, ranked on validation; mean ± sd over seeds and folds. "
        "Validation figures compare only between jobs with the same problem and pre-selection."
    )
    return Table(title, ["#", "Setting", "Jobs", *names], rows, note, label_columns=2)


def ranking_figure(ranking: Ranking) -> Figure:
    names = _filled(ranking)[:4]
    figure, panels = new_figure(1, len(names), size=(3.4, 1.3 + 0.4 * len(ranking)), sharey=True)
    for panel, name in zip(panels, names, strict=True):
        for row, (_, columns) in enumerate(ranking):
            if values := columns[name]:
                panel.plot(values, [row] * len(values), ".", color="0.65")
                spread = np.std(values, ddof=1) if len(values) > 1 else None
                panel.errorbar(np.mean(values), row, xerr=spread, fmt="o", color="C0", capsize=3)
        panel.set_xlabel(name)
        panel.locator_params(axis="x", nbins=4)
    panels[0].set_yticks(range(len(ranking)), [plain(setting) for setting, _ in ranking])
    panels[0].set_ylim(len(ranking) - 0.5, -0.5)
    return figure
