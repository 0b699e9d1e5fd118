"""Pictures of densities and of a filter's estimates."""

import datetime
from collections.abc import Mapping, Sequence
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator
from numpy.typing import ArrayLike

from pointmass._runtime.arrays import as_floats
from pointmass._storage.pictures import new_figure, plain
from pointmass.density import Density
from pointmass.errors import InputError, unknown_name
from pointmass.grid import axis_names

# Of many series, this many are shown unless others are named, in rows of at most this many.
MOST_SERIES = 24
MOST_COLUMNS = 4
# Entries of a measurement that are not on the scale of the state get a panel each, but more than this many share one.
MOST_READINGS = 3
# The letters of tick labels that fit into an inch, and the letters' worth of space between two labels.
LETTERS_AN_INCH = 10
LABEL_GAP = 4
MOST_TICKS = 8
DOTS: dict[str, Any] = {"color": "0.3", "marker": ".", "markersize": 3, "linestyle": ""}


class _TimeAxis(NamedTuple):
    """Where the steps are drawn. Steps that are labelled by `texts` are drawn at 0, 1, 2 and so on."""

    spots: Any
    label: str
    texts: tuple[str, ...] = ()

    @property
    def has_dates(self) -> bool:
        return bool(self.spots.dtype.kind == "M")

    def mark(self, panel: Any, inches: float) -> None:
        """Gives a panel of this width no more ticks than their labels have room for."""
        letters = max(map(len, self.texts), default=len("2024")) + LABEL_GAP
        ticks = int(np.clip(inches * LETTERS_AN_INCH // letters, 1, MOST_TICKS))
        if self.has_dates:
            locator = AutoDateLocator(minticks=2, maxticks=max(ticks, 5))
            panel.xaxis.set(major_locator=locator, major_formatter=ConciseDateFormatter(locator))
            return
        whole = self.spots.dtype.kind in "iu"
        panel.xaxis.set_major_locator(MaxNLocator(ticks, steps=[1, 2, 5, 10], integer=whole, min_n_ticks=1))
        if self.texts:
            by_step = dict(enumerate(self.texts))
            panel.xaxis.set_major_formatter(FuncFormatter(lambda spot, _: by_step.get(spot, "")))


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
    measurements: Any = None,
    measured_axes: Sequence[int | None] | None = None,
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
    measurements : array_like (T,) or (T, m), Series or DataFrame, optional
        Shown as dots. They may end before the estimates do.
    measured_axes : sequence of int or None, optional
        For each entry of a measurement, the axis of the state on whose scale it is, or None for a panel of its own.
        By default the first entry is on the first axis, and so on.

    Returns
    -------
    matplotlib.figure.Figure
        It is not shown: call its `savefig`, or display it in a notebook.

    Raises
    ------
    InputError
        If `names`, `times`, `measurements` or `measured_axes` do not fit the estimates.

    See Also
    --------
    panel_figure : The same for many series.

    Examples
    --------
    >>> len(estimates_figure(forecast(Density.gaussian([0, 0], 1), Dynamics(1, 1), 3)).axes)
    3
    """
    steps, ndim = estimates.means.shape
    names = axis_names(ndim, names or None)
    time = _time_axis(estimates, times)
    true_states = None if truth is None else np.reshape(truth, (steps, ndim))
    entries = [] if measurements is None else _entries(measurements, time)
    placed = list(zip(entries, _checked_axes(measured_axes, len(entries), ndim), strict=True))
    apart = [entry for entry, axis in placed if axis is None]
    groups = [apart] if len(apart) > MOST_READINGS else [[entry] for entry in apart]
    heights = {f"{axis}": 2.1 for axis in range(ndim)} | {f"readings {row}": 1.3 for row in range(len(groups))}
    if estimates.regimes is not None:
        heights["regimes"] = 0.9
    figure = Figure(figsize=(9 + 4 * (ndim == 2), 1.6 + sum(heights.values())), layout="constrained")
    layout: Any = [[row, row, "plane"][: 2 + (ndim == 2)] for row in heights]
    panels: Any = figure.subplot_mosaic(layout, height_ratios=list(heights.values()))
    for axis, name in enumerate(names):
        readings = [values for (_, values), measured in placed if measured == axis]
        true_values = None if true_states is None else true_states[:, axis]
        _draw_axis(panels[f"{axis}"], estimates, axis, time.spots, true_values, readings)
        panels[f"{axis}"].set_ylabel(plain(name))
    for row, group in enumerate(groups):
        _draw_readings(panels[f"readings {row}"], time.spots, group)
    if estimates.regimes is not None:
        _draw_bands(panels["regimes"], time.spots, estimates.regimes, estimates.regime_names)
    top, *below = (panels[row] for row in heights)
    time.mark(top, 8)
    for panel in below:
        panel.sharex(top)
    [top, *below][-1].set_xlabel(time.label)
    handles = {
        line.get_label(): line for row in range(ndim) for line in panels[f"{row}"].get_legend_handles_labels()[0]
    }
    top.legend(handles.values(), handles, frameon=False, ncols=4, loc="lower left", bbox_to_anchor=(0, 1))
    if ndim == 2:
        plane = panels["plane"]
        draw_density(plane, estimates.last, names)
        plane.plot(*estimates.means.T, color="C0", linewidth=1)
        if true_states is not None:
            plane.plot(*true_states.T, ".", color="crimson", markersize=3)
        plane.use_sticky_edges = False
        plane.set_title("means, and the last density")
    return figure


def _entries(measurements: Any, time: _TimeAxis) -> list[tuple[str, Any]]:
    """The name and the values of each entry of the measurements, with NaN for the steps after their end."""
    values = as_floats("measurements", measurements)
    steps = len(time.spots)
    if values.ndim not in (1, 2) or not 0 < len(values) <= steps:
        raise InputError(f"measurements must have a row for each of at most {steps} steps, not shape {values.shape}")
    table = np.pad(values.reshape(len(values), -1), [(0, steps - len(values)), (0, 0)], constant_values=np.nan)
    usual = [f"z{name[1:]}" for name in axis_names(table.shape[1])]
    return list(zip(map(plain, getattr(measurements, "columns", usual)), table.T, strict=True))


def _checked_axes(measured_axes: Sequence[int | None] | None, entries: int, ndim: int) -> list[int | None]:
    if measured_axes is None:
        return [entry if entry < ndim else None for entry in range(entries)]
    if len(measured_axes) != entries or not set(measured_axes) <= {None, *range(ndim)}:
        raise InputError(f"measured_axes must list {entries} of None and 0 to {ndim - 1}, not {measured_axes!r}")
    return list(measured_axes)


def _draw_readings(panel: Any, times: Any, entries: list[tuple[str, Any]]) -> None:
    """Entries of the measurement in a panel of their own."""
    if len(entries) == 1:
        panel.plot(times, entries[0][1], **DOTS)
        panel.set_ylabel(entries[0][0])
    else:
        panel.plot(times, np.transpose([values for _, values in entries]), ".", markersize=3)
        panel.set_ylabel("measurements")


def _draw_axis(
    panel: Any, estimates: Any, axis: int, times: Any, truth: Any = None, readings: Sequence[Any] = ()
) -> None:
    """One axis of the state over time. An angle is drawn unwrapped, once for each turn that shows within a period."""
    means = estimates.means[:, axis]
    period = 0.0 if estimates.periods is None else estimates.periods[axis]
    start = 0.0 if means.max() > period / 2 else -period / 2
    curve = np.unwrap(means, period=period) if period else means
    first, last = np.floor((np.array([curve.min(), curve.max()]) - start) / period) if period else (1, -1)
    if shaded := bool(estimates.densities) and isinstance(estimates.densities[0], Density) and 1 < len(means) <= 5000:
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
    for number, values in enumerate(readings):
        shown = (values - start) % period + start if period else values
        panel.plot(times, shown, label=None if number else "measured", zorder=1.5, **DOTS)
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
    second_scale: str | None = None,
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
    second_scale : str, optional
        If the measurements are not on the scale of the state, their name. They then get a scale at the right.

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
    shown = _shown_keys(results, keys)
    ndim = results[shown[0]].means.shape[1]
    if axis not in range(ndim):
        raise InputError(f"axis must be from 0 to {ndim - 1}, not {axis!r}")
    columns = min(len(shown), MOST_COLUMNS)
    rows = -(-len(shown) // columns)
    figure = Figure(figsize=(1.5 + 2.6 * columns, 1.0 + 1.7 * rows), layout="constrained")
    axes = {key: _time_axis(results[key], times and times[key]) for key in shown}
    alike = len({(time.has_dates, time.texts) for time in axes.values()}) == 1
    first = None
    first_twin = None
    for place, key in enumerate(shown):
        panel = figure.add_subplot(rows, columns, place + 1, sharey=first, sharex=first if alike else None)
        first = first or panel
        time = axes[key]
        readings = [] if measurements is None else [values for _, values in _entries(measurements[key], time)]
        _draw_axis(panel, results[key], axis, time.spots, readings=() if second_scale else readings)
        if second_scale:
            twin = panel.twinx()
            if first_twin:
                twin.sharey(first_twin)
            first_twin = first_twin or twin
            twin.plot(time.spots, np.transpose(readings), **DOTS)
            ends_row = place % columns == columns - 1 or place == len(shown) - 1
            twin.tick_params(labelright=ends_row)
            twin.set_ylabel(f"{plain(second_scale)} (dots)" if ends_row else "")
        panel.set_title(_as_text(key), fontsize="medium")
        panel.tick_params(labelleft=not place % columns, labelbottom=not alike or place + columns >= len(shown))
        time.mark(panel, 2.4)
    assert first is not None
    figure.supxlabel(time.label, fontsize="medium")
    figure.supylabel(plain(axis_names(ndim, names or None)[axis]), fontsize="medium")
    some = f"{len(shown)} of {len(results):,} series" if len(shown) < len(results) else None
    handles, labels = first.get_legend_handles_labels()
    figure.legend(handles, labels, frameon=False, ncols=3, loc="outside upper center", title=some)
    return figure


def _shown_keys(results: Mapping[Any, Any], keys: Sequence[Any] | None) -> list[Any]:
    shown = list(islice(results, MOST_SERIES) if keys is None else keys)
    if unknown := [key for key in shown if key not in results]:
        raise unknown_name("series", unknown[0], map(str, results))
    if not shown:
        raise InputError("keys must name at least one series")
    return shown


def _draw_bands(panel: Any, times: Any, probabilities: Any, names: Sequence[str]) -> None:
    """The `probabilities` (T, names) of regimes or states, stacked."""
    colours = colormaps["Set2" if len(names) <= 8 else "tab20"]
    bands = panel.stackplot(
        times, probabilities.T, colors=colours(np.arange(len(names)) % colours.N), linewidth=0, step="mid"
    )
    panel.set(ylabel="probability", ylim=(0, 1))
    panel.legend(
        bands, map(plain, names), frameon=False, ncols=min(len(names), 6), loc="lower left", bbox_to_anchor=(0, 1)
    )


def _time_axis(estimates: Any, times: Any) -> _TimeAxis:
    given = estimates.index if times is None else times
    steps = np.arange(len(estimates.means))
    if given is None:
        return _TimeAxis(steps, "step")
    given = given.to_timestamp() if type(given).__name__ == "PeriodIndex" else given
    given = given.tz_localize(None) if getattr(given, "tz", None) else given
    values = np.asarray(given)
    label = plain(getattr(given, "name", None) or "")
    if values.shape != steps.shape:
        raise InputError(f"times must have one entry for each of the {steps.size} steps, not shape {values.shape}")
    if values.dtype.kind == "O" and all(isinstance(value, datetime.date) for value in values):
        values = np.array(
            [value.replace(tzinfo=None) if hasattr(value, "tzinfo") else value for value in values], "M8[us]"
        )
    if values.dtype.kind == "m":
        return _TimeAxis(values / np.timedelta64(1, "s"), "seconds")
    if values.dtype.kind in "fiuM":
        return _TimeAxis(values, label)
    return _TimeAxis(steps, label, tuple(map(_as_text, values)))


def _as_text(key: Any) -> str:
    return plain(", ".join(map(str, key)) if isinstance(key, tuple) else key)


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
    time = _time_axis(estimates, times)
    count = estimates.residuals.shape[1]
    figure, panels = new_figure(count, 3, size=(3.9, 3), width_ratios=[1.8, 1, 1])
    for entry, (series, normal, echo) in enumerate(panels.reshape(count, 3)):
        residuals = estimates.residuals[:, entry]
        seen, filled = np.sort(residuals[~np.isnan(residuals)]), np.nan_to_num(residuals)
        series.axhspan(-1.96, 1.96, color="0.92")
        series.plot(time.spots, residuals, ".", markersize=4)
        time.mark(series, 4.5)
        series.set(xlabel=time.label, ylabel="residual" + f" of z{entry + 1}" * (count > 1))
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
