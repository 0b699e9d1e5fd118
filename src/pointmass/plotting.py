"""Pictures of densities and of a filter's estimates."""

from collections.abc import Mapping, Sequence
from itertools import islice
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from pointmass._storage.pictures import new_figure, plain
from pointmass.density import Density
from pointmass.errors import InputError, unknown_name
from pointmass.grid import axis_names

# Of many series, this many are shown unless others are named, in rows of at most this many.
MOST_SERIES = 24
MOST_COLUMNS = 4


def draw_density(panel: Any, density: Density, names: Sequence[str], **style: Any) -> None:
    """Draws a curve in 1-D; otherwise, contours of the first two axes.

    Parameters
    ----------
    panel : matplotlib.axes.Axes
        Where to draw.
    density : Density
        What to draw.
    names : sequence of str
        Of the state's axes.
    **style
        For matplotlib's `plot`, in 1-D.
    """
    if density.grid.ndim == 1:
        panel.plot(density.grid.axes[0], density.values, **style)
        panel.set(xlabel=plain(names[0]), ylabel="density")
    else:
        plane = density.marginal(0, 1)
        panel.contourf(*plane.grid.axes, plane.values.T, plane.values.max() * np.linspace(0.02, 1, 12), cmap="Blues")
        panel.set(xlabel=plain(names[0]), ylabel=plain(names[1]))


def densities_figure(densities: dict[str, Density], names: Sequence[str] | None = None) -> Figure:
    """Densities in one picture: in 1-D together, and otherwise side by side, on their first two axes.

    Parameters
    ----------
    densities : dict of Density
        By label.
    names : sequence of str, optional
        Of the state's axes.

    Returns
    -------
    matplotlib.figure.Figure
        It is not shown: call its `savefig`, or display it in a notebook.

    Examples
    --------
    >>> len(densities_figure({"prior": Density.gaussian(0, 1), "later": Density.gaussian(1, 2)}).axes)
    1
    """
    ndim = next(iter(densities.values())).grid.ndim
    figure, panels = new_figure(1, 1 if ndim == 1 else len(densities), size=(5.6, 4), sharex=True, sharey=True)
    for index, (label, density) in enumerate(densities.items()):
        panel = panels[min(index, len(panels) - 1)]
        draw_density(
            panel,
            density,
            names or axis_names(ndim),
            label=plain(label),
            marker="." if density.grid.size < 100 else "",
        )
        if ndim == 1:
            panel.legend(frameon=False)
        else:
            panel.set_title(plain(label))
            panel.use_sticky_edges = False
    return figure


def estimates_figure(
    estimates: Any,
    names: Sequence[str] | None = None,
    times: ArrayLike | None = None,
    truth: ArrayLike | None = None,
) -> Figure:
    """Each state over time, with its outer quantiles, or its densities if they were kept; in 2-D, also the plane.

    With `Regimes`, a band below shows their probabilities.

    Parameters
    ----------
    estimates : Estimates
        From a filter, a smoother or a forecast.
    names : sequence of str, optional
        Of the state's axes.
    times : array_like (T,), optional
        By default the index of the estimates, or else the steps.
    truth : array_like (T, d), optional
        The true states, shown as dots.

    Returns
    -------
    matplotlib.figure.Figure
        It is not shown: call its `savefig`, or display it in a notebook.

    See Also
    --------
    panel_figure : The same for many series.

    Examples
    --------
    >>> len(estimates_figure(forecast(Density.gaussian([0, 0], 1), Dynamics(1, 1), 3)).axes)
    3
    """
    steps, ndim = estimates.means.shape
    names, (times, label) = axis_names(ndim, names or None), _time_axis(estimates, times)
    true_states = None if truth is None else np.reshape(truth, (steps, ndim))
    rows, heights = [f"{axis}" for axis in range(ndim)], [2.1] * ndim
    if switches := estimates.regimes is not None:
        rows, heights = [*rows, "regimes"], [*heights, 0.9]
    figure = Figure(figsize=(9 + 4 * (ndim == 2), 1.6 + sum(heights)), layout="constrained")
    layout: Any = [[row, row, "plane"][: 2 + (ndim == 2)] for row in rows]
    panels: Any = figure.subplot_mosaic(layout, height_ratios=heights)
    if switches:
        panels["regimes"].sharex(panels["0"])
        _draw_regimes(panels["regimes"], times, estimates, label)
    for axis, name in enumerate(names):
        panel = panels[f"{axis}"]
        _draw_axis(panel, estimates, axis, times, None if true_states is None else true_states[:, axis])
        panel.set(ylabel=plain(name), xlabel=label if axis == ndim - 1 and not switches else "")
    panels["0"].legend(frameon=False, ncols=3, loc="lower left", bbox_to_anchor=(0, 1))
    if ndim == 2:
        plane = panels["plane"]
        draw_density(plane, estimates.last, names)
        plane.plot(*estimates.means.T, color="C0", linewidth=1)
        if true_states is not None:
            plane.plot(*true_states.T, ".", color="crimson", markersize=3)
        plane.use_sticky_edges = False
        plane.set_title("means, and the last density")
    return figure


def _draw_axis(panel: Any, estimates: Any, axis: int, times: Any, truth: Any = None) -> None:
    """One axis of the state over time. An angle is drawn unwrapped, once for each turn that shows within a period."""
    means = estimates.means[:, axis]
    period = 0.0 if estimates.periods is None else estimates.periods[axis]
    start = 0.0 if means.max() > period / 2 else -period / 2
    curve = np.unwrap(means, period=period) if period else means
    first, last = np.floor((np.array([curve.min(), curve.max()]) - start) / period) if period else (1, -1)
    if shaded := bool(estimates.densities) and 1 < len(means) <= 5000:
        _shade(panel, times, [density.marginal(axis) for density in estimates.densities], start, period)
    for turn in np.arange(first - 1, last + 2):
        shifts = curve - means - turn * period
        once = turn == first - 1
        if estimates.levels.size > 1 and not shaded:
            low, high = (end(estimates.quantiles[:, :, axis], axis=1) + shifts for end in (np.min, np.max))
            interval = f"{np.ptp(estimates.levels):.0%} interval" if once else None
            panel.fill_between(times, low, high, color="C0", alpha=0.25, linewidth=0, label=interval)
        marker = "o" if len(means) == 1 else ""
        panel.plot(times, means + shifts, color="C0", linewidth=1.2, marker=marker, label="mean" if once else None)
    if truth is not None:
        shown = (truth - start) % period + start if period else truth
        panel.plot(times, shown, ".", color="crimson", markersize=4, label="truth")
    if period:
        panel.set_ylim(start, start + period)


def panel_figure(
    results: Mapping[Any, Any],
    keys: Sequence[Any] | None = None,
    names: Sequence[str] | None = None,
    axis: int = 0,
    times: Mapping[Any, ArrayLike | None] | None = None,
    measurements: Mapping[Any, ArrayLike] | None = None,
) -> Figure:
    """One axis of the state over time, in a small panel for each series. All panels have the same scale.

    Parameters
    ----------
    results : Panel, or dict of Estimates
        By the key of each series.
    keys : sequence, optional
        Of the series to show. By default the first 24.
    names : sequence of str, optional
        Of the state's axes.
    axis : int
        The one that is shown.
    times : dict of array_like, optional
        By key. By default the index of each series, or else its steps.
    measurements : dict of array_like, optional
        By key, values on the scale of the state that are shown as dots.

    Returns
    -------
    matplotlib.figure.Figure
        It is not shown: call its `savefig`, or display it in a notebook.

    Raises
    ------
    InputError
        If a key names no series, or the state has no such axis.

    Examples
    --------
    >>> ahead = forecast({"low": Density.gaussian(0, 1), "high": Density.gaussian(5, 1)}, Dynamics(1, 1), 3)
    >>> [panel.get_title() for panel in panel_figure(ahead).axes]
    ['low', 'high']
    """
    shown = list(islice(results, MOST_SERIES) if keys is None else keys)
    if unknown := [key for key in shown if key not in results]:
        raise unknown_name("series", unknown[0], map(str, results))
    if not shown:
        raise InputError("keys must name at least one series")
    ndim = results[shown[0]].means.shape[1]
    if axis not in range(ndim):
        raise InputError(f"axis must be from 0 to {ndim - 1}, not {axis!r}")
    columns = min(len(shown), MOST_COLUMNS)
    rows = -(-len(shown) // columns)
    figure = Figure(figsize=(1.5 + 2.6 * columns, 1.0 + 1.7 * rows), layout="constrained")
    axes = {key: _time_axis(results[key], times and times[key]) for key in shown}
    alike = len({np.asarray(spots).dtype.kind == "M" for spots, _ in axes.values()}) == 1
    first = None
    for place, key in enumerate(shown):
        panel = figure.add_subplot(rows, columns, place + 1, sharey=first, sharex=first if alike else None)
        first = first or panel
        spots, label = axes[key]
        _draw_axis(panel, results[key], axis, spots)
        if measurements is not None:
            values = np.asarray(measurements[key], float)
            panel.plot(spots[: len(values)], values, ".", color="0.3", markersize=3)
        panel.set_title(plain(", ".join(map(str, key)) if isinstance(key, tuple) else str(key)), fontsize="medium")
        panel.tick_params(labelleft=not place % columns, labelbottom=not alike or place + columns >= len(shown))
        _few_ticks(panel, spots)
    assert first is not None
    figure.supxlabel(label, fontsize="medium")
    figure.supylabel(plain(axis_names(ndim, names or None)[axis]), fontsize="medium")
    some = f"{len(shown)} of {len(results):,} series" if len(shown) < len(results) else None
    handles, labels = first.get_legend_handles_labels()
    figure.legend(handles, labels, frameon=False, ncols=2, loc="outside upper center", title=some)
    return figure


def _few_ticks(panel: Any, times: Any) -> None:
    """So that the labels of a small panel do not run into each other."""
    kind = np.asarray(times).dtype.kind
    if kind == "M":
        locator = AutoDateLocator(minticks=2, maxticks=5)
        panel.xaxis.set(major_locator=locator, major_formatter=ConciseDateFormatter(locator))
    else:
        panel.locator_params(axis="x", nbins=4, integer=kind in "iu")


def _draw_regimes(panel: Any, times: Any, estimates: Any, label: str) -> None:
    """The probabilities, stacked."""
    names, colours = estimates.regime_names, colormaps["Set2" if len(estimates.regime_names) <= 8 else "tab20"]
    bands = panel.stackplot(
        times, estimates.regimes.T, colors=colours(np.arange(len(names)) % colours.N), linewidth=0, step="mid"
    )
    panel.set(ylabel="probability", xlabel=label, ylim=(0, 1))
    panel.legend(
        bands, map(plain, names), frameon=False, ncols=min(len(names), 6), loc="lower left", bbox_to_anchor=(0, 1)
    )


def _time_axis(estimates: Any, times: Any) -> tuple[Any, str]:
    given = estimates.index if times is None else times
    given = given.to_timestamp() if type(given).__name__ == "PeriodIndex" else given
    given = given.tz_localize(None) if getattr(given, "tz", None) else given
    values = np.asarray(given)
    if values.dtype.kind == "m":
        return values / np.timedelta64(1, "s"), "seconds"
    if given is None or (times is None and values.dtype.kind not in "fiuM"):
        return np.arange(len(estimates.means)), "step"
    return values, plain(getattr(given, "name", None) or "")


def residuals_figure(estimates: Any, times: ArrayLike | None = None) -> Figure:
    """Three checks of each measurement's residuals, which are independent and standard normal if the model is right.

    Parameters
    ----------
    estimates : Estimates
        From a call with `check=True`.
    times : array_like (T,), optional
        By default the index of the estimates, or else the steps.

    Returns
    -------
    matplotlib.figure.Figure
        It is not shown: call its `savefig`, or display it in a notebook.

    Raises
    ------
    InputError
        If there are no residuals.

    Examples
    --------
    >>> result = run_filter(Density.gaussian(0, 1), Dynamics(1, 1), Measurement(1, 1), [0.3, -1, 0.4], check=True)
    >>> residuals_figure(result).axes[1].get_xlabel()
    'normal quantile'
    """
    from scipy.special import ndtri

    if estimates.residuals is None or np.isnan(estimates.residuals).all():
        raise InputError("there are no residuals; run the filter or the smoother with check=True")
    (times, label), count = _time_axis(estimates, times), estimates.residuals.shape[1]
    figure, panels = new_figure(count, 3, size=(3.9, 3), width_ratios=[1.8, 1, 1])
    for entry, (series, normal, echo) in enumerate(panels.reshape(count, 3)):
        residuals = estimates.residuals[:, entry]
        seen, filled = np.sort(residuals[~np.isnan(residuals)]), np.nan_to_num(residuals)
        series.axhspan(-1.96, 1.96, color="0.92")
        series.plot(times, residuals, ".", markersize=4)
        series.set(xlabel=label, ylabel="residual" + f" of z{entry + 1}" * (count > 1))
        normal.axline((0, 0), slope=1, color="0.6", linewidth=1)
        normal.plot(ndtri((np.arange(seen.size) + 0.5) / seen.size), seen, ".", markersize=4)
        normal.set(xlabel="normal quantile", ylabel="residual")
        lags, band = np.arange(1, min(21, len(filled))), 1.96 / np.sqrt(max(seen.size, 1))
        echo.axhspan(-band, band, color="0.92")
        echo.vlines(lags, 0, [filled[lag:] @ filled[:-lag] / (filled @ filled + 1e-300) for lag in lags], linewidth=2)
        echo.set(xlabel="lag", ylabel="autocorrelation")
        echo.locator_params(axis="x", integer=True)
    return figure


def _shade(panel: Any, times: Any, marginals: list[Density], start: float, period: float) -> None:
    ends = np.array([start, start + period] if period else [one.quantiles([1e-3, 1 - 1e-3]) for one in marginals])
    heights, columns = np.linspace(ends.min(), ends.max(), 400), []
    for marginal in marginals:
        nodes = marginal.grid.axes[0]
        spots = (heights - nodes[0]) % period + nodes[0] if period else heights
        whole = period and np.ptp(nodes) > 0.9 * period
        columns.append(np.interp(spots, nodes, marginal.values / marginal.values.max(), 0, None if whole else 0))
    panel.pcolormesh(
        times,
        heights,
        np.transpose(columns),
        cmap="Greys",
        vmin=0,
        vmax=1.6,
        shading="nearest",
        rasterized=True,
    )
