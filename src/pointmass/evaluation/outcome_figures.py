"""Plots of a selection model's outcome."""

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from pointmass._storage.pictures import new_figure, plain
from pointmass.evaluation.metrics import Outcome

STYLES = {"best": {"color": "black", "linestyle": ":"}}


def error_distributions(outcome: Outcome) -> Figure:
    figure, panels = new_figure(1, 2, sharey=True)
    shares = np.geomspace(1e-3, 1, 200)
    for panel, population, members in zip(
        panels, ("all", "hard"), (np.ones_like(outcome.hard), outcome.hard), strict=True
    ):
        for method, errors in outcome.errors.items():
            if members.any():
                sizes = np.quantile(np.abs(errors[members]), 1 - shares)
                panel.semilogy(1e3 * sizes, shares, label=plain(method), **STYLES.get(method, {}))
        panel.set(title=f"Error distribution, {population}", xlabel="|error| ×10⁻³")
    panels[0].set_ylabel("share with a larger error")
    panels[0].legend(frameon=False)
    return figure


def estimated_against_true(outcome: Outcome) -> Figure:
    assert outcome.estimated is not None
    true, estimated = 1e3 * outcome.errors[outcome.rules[0]].ravel(), 1e3 * outcome.estimated.ravel()
    reach = max(float(np.quantile(np.abs(true), 0.9995)), 1e-12)
    figure, (panel,) = new_figure(size=(5.2, 4.2))
    counts, *edges = np.histogram2d(true, estimated.clip(-reach, reach), 90, [[-reach, reach]] * 2)
    mesh = panel.pcolormesh(*edges, counts.T, norm=LogNorm(1, max(counts.max(), 2)), rasterized=True)
    figure.colorbar(mesh, label="samples")
    panel.axline((0, 0), slope=1, color="crimson", linewidth=0.8)
    panel.set(title=f"Error of {plain(outcome.rules[0])}", xlabel="true ×10⁻³", ylabel="estimated ×10⁻³")
    return figure


def confusion(outcome: Outcome) -> Figure:
    count, names = len(outcome.rules), [plain(rule) for rule in outcome.rules]
    figure, panels = new_figure(1, 2, size=(3.4 + 0.55 * count, 2.6 + 0.5 * count))
    pairs = outcome.choices["best"] * count + outcome.choices["selective"]
    for panel, population, chosen in zip(panels, ("all", "hard"), (pairs.ravel(), pairs[outcome.hard]), strict=True):
        shares = np.bincount(chosen, minlength=count**2).reshape(count, count) / max(chosen.size, 1)
        panel.imshow(shares, cmap="Blues", vmin=0, vmax=1)
        for (row, column), share in np.ndenumerate(shares):
            panel.text(
                column,
                row,
                f"{share:.1%}",
                ha="center",
                va="center",
                color="white" if share > 0.5 else "black",
            )
        panel.set_xticks(range(count), names, rotation=30 if count > 2 else 0)
        panel.set_yticks(range(count), names)
        panel.set(title=f"Confusion, {population}", xlabel="chosen rule", ylabel="best rule")
    return figure


def error_over_points(outcome: Outcome) -> Figure:
    figure, (absolute, relative) = new_figure(1, 2)
    points = np.arange(outcome.exact.shape[1]) + 1
    for method, errors in outcome.errors.items():
        style = {"label": plain(method), **STYLES.get(method, {})}
        absolute.plot(points, 1e3 * np.sqrt(np.square(errors, dtype=float).mean(axis=0)), **style)
        relative.semilogy(points, 100 * (np.abs(errors) / np.maximum(outcome.exact, 1e-30)).mean(axis=0), **style)
    absolute.set(title="RMSE over j", xlabel="predictive point j", ylabel="RMSE ×10⁻³")
    relative.set(title="MARE over j", xlabel="predictive point j", ylabel="MARE %")
    absolute.legend(frameon=False)
    return figure


def outcome_figures(outcome: Outcome) -> dict[str, Figure]:
    """Every plot that applies to this outcome, by file name."""
    figures = {"error_distributions": error_distributions(outcome), "confusion": confusion(outcome)}
    if outcome.estimated is not None:
        figures["estimated_against_true"] = estimated_against_true(outcome)
    if outcome.exact.shape[1] > 1:
        figures["error_over_points"] = error_over_points(outcome)
    return figures
