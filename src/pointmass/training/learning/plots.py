"""Pictures of a learned model: its f where there is data, its forecasts, and its residuals."""

from collections.abc import Mapping

import numpy as np
import torch
from matplotlib.figure import Figure
from scipy import stats

from pointmass._runtime.compute import Array
from pointmass._storage.pictures import new_figure, plain
from pointmass.nn import StateSpaceModel
from pointmass.nn.calls import Calls
from pointmass.nn.saved import SavedSystem
from pointmass.training.learning.scores import Predicted, readings

SHOWN_SERIES = 3
# f is drawn at about this many of the filtered states.
SHOWN_STATES = 600
LAGS = 20


def _changes(model: StateSpaceModel, steps: list[tuple[Array, Array, int]]) -> Array:
    """(n, d): the mean change of the state, for each state with its input and step."""
    calls = Calls(model)
    means = []
    with torch.no_grad():
        for x, u, k in steps:
            law = calls.transition(calls.tensor(x[None]), calls.tensor(u) if u.size else None, k)
            means.append(law.distribution.mean.numpy().ravel() - x)
    return np.array(means)


def dynamics_figure(models: Mapping[str, StateSpaceModel], series: list[Predicted], saved: SavedSystem) -> Figure:
    """Each axis's change against each axis, at the states that the first model finds and the mean input."""
    usual = np.array(saved.scaling.input_means)
    steps = [(x, usual, k) for one in series for k, x in enumerate(one.filtered.means[:-1])]
    steps = steps[:: max(len(steps) // SHOWN_STATES, 1)]
    states = np.array([x for x, _, _ in steps])
    ndim = len(saved.state)
    figure, panels = new_figure(ndim, ndim, size=(6.4, 4.2) if ndim == 1 else (4.6, 3.2))
    for order, (name, model) in enumerate(models.items()):
        changes = _changes(model, steps)
        for panel, (changed, across) in zip(panels, np.ndindex(ndim, ndim), strict=True):
            panel.plot(states[:, across], changes[:, changed], ".", ms=3, label=name, zorder=-order)
            panel.set(xlabel=plain(saved.state[across]), ylabel=f"change of {plain(saved.state[changed])} in a step")
    panels[0].legend(frameon=False, markerscale=3)
    figure.suptitle(f"f(x) − x at the filtered states{' and the mean input' if usual.size else ''}")
    return figure


def forecasts_figure(model: StateSpaceModel, series: list[Predicted], names: list[str]) -> Figure:
    shown = [(one, entry) for one in series[: max(SHOWN_SERIES // len(names), 1)] for entry in range(len(names))]
    figure, panels = new_figure(len(shown), 2, size=(6.0, 2.8), sharey="row")
    for pair, (one, entry) in zip(panels.reshape(-1, 2), shown, strict=True):
        steps = one.record.start + np.arange(len(one.record.z))
        for panel, title, result in zip(pair, ("one step ahead", "free run"), (one.filtered, one.free), strict=True):
            mean, low, high = readings(model, result)[:, one.first :, entry]
            panel.fill_between(steps[one.first :], low, high, alpha=0.25, linewidth=0, label="95% band")
            panel.plot(steps[one.first :], mean, label="predicted")
            panel.plot(steps, one.record.z[:, entry], "k.", ms=2.5, label="measured")
            panel.set(title=f"{plain(one.record.key)}: {title}", xlabel="step", ylabel=plain(names[entry]))
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False)
    return figure


def residuals_figure(series: list[Predicted], names: list[str]) -> Figure:
    """If the model is right, they are independent and standard normal. The series are shown end to end."""
    tables = [np.asarray(one.filtered.residuals)[one.first :] for one in series]
    figure, panels = new_figure(len(names), 3, size=(4.0, 3.0))
    for entry, (in_order, spread, by_lag) in enumerate(panels.reshape(-1, 3)):
        parts = [np.where(np.isfinite(table[:, entry]), table[:, entry], np.nan) for table in tables]
        residuals = np.concatenate(parts)
        seen = residuals[~np.isnan(residuals)]
        in_order.plot(residuals, ".", ms=2.5)
        in_order.set(title=f"Residuals of {plain(names[entry])}", xlabel="scored step", ylabel="sd")
        spread.hist(seen, "auto", density=True, alpha=0.6)
        points = np.linspace(-4, 4, 161)
        spread.plot(points, stats.norm.pdf(points), "k")
        spread.set(title="Beside a standard normal", xlabel="sd")
        lags = np.arange(1, LAGS + 1)
        sums = [sum(np.nansum(part[lag:] * part[:-lag]) for part in parts) for lag in lags]
        by_lag.bar(lags, np.array(sums) / np.sum(seen**2))
        by_lag.axhspan(*(stats.norm.interval(0.95, scale=seen.size**-0.5)), color="0.5", alpha=0.25, linewidth=0)
        by_lag.set(title="Autocorrelation, with 95% of chance", xlabel="lag", xticks=lags[4::5])
    return figure
