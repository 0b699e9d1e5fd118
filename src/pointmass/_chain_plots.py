"""Pictures of the results for a Markov chain."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.colors import ListedColormap, PowerNorm
from matplotlib.figure import Figure

from pointmass._runtime.arrays import as_floats
from pointmass._runtime.compute import TINY
from pointmass._storage.pictures import plain
from pointmass.errors import InputError
from pointmass.grid import axis_names
from pointmass.plotting import (
    DOTS,
    MOST_COLUMNS,
    _as_text,
    _checked_axes,
    _draw_axis,
    _draw_bands,
    _draw_readings,
    _entries,
    _shown_keys,
    _time_axis,
)

# With more states than this, their bands could not be told apart, so the coordinates are drawn.
MOST_BANDS = 20
# A map is drawn to scale unless one side is this many times as long as the other.
LOPSIDED = 5.0
LAND = ListedColormap(["0.8"])
TRUTH: dict[str, Any] = {"color": "crimson", "linestyle": "", "marker": ".", "markersize": 3, "label": "truth"}
TRACK: dict[str, Any] = {"color": "darkorange", "linewidth": 1.3, "label": "track"}


def chain_figure(
    estimates: Any,
    names: Sequence[str] | None,
    times: Any,
    truth: Any,
    track: Any,
    measurements: Any,
    measured_axes: Any,
) -> Figure:
    """Over time: a band for each of a few states, or else each coordinate. The arguments are those of `plot`."""
    steps, ndim = estimates.means.shape
    time = _time_axis(estimates, times)
    labels = estimates._state_labels()
    is_banded = 0 < len(labels) <= MOST_BANDS
    truth, track = (_states("truth or track", given, steps, ndim) for given in (truth, track))
    entries = [] if measurements is None else _entries(measurements, time)
    shown_axes = 0 if is_banded and truth is None and track is None else ndim
    axes = _checked_axes(measured_axes, len(entries), ndim) if measured_axes and shown_axes else [None] * len(entries)
    apart = [entry for entry, axis in zip(entries, axes, strict=True) if axis is None]
    rows = shown_axes + bool(apart) + is_banded
    figure = Figure(figsize=(9, 1.4 + 1.7 * rows), layout="constrained")
    panels = figure.subplots(rows, sharex=True, squeeze=False)[:, 0]
    for axis, name in enumerate(axis_names(ndim, names or None)[:shown_axes]):
        readings = [values for (_, values), measured in zip(entries, axes, strict=True) if measured == axis]
        if is_banded:
            _label_states(panels[axis], estimates, axis)
            for values in readings:
                panels[axis].plot(time.spots, values, **DOTS)
        else:
            _draw_axis(panels[axis], estimates, axis, time.spots, readings=readings)
        if truth is not None:
            panels[axis].plot(time.spots, truth[:, axis], **TRUTH)
        if track is not None:
            panels[axis].step(time.spots, track[:, axis], where="mid", **TRACK)
        panels[axis].set_ylabel("state" if estimates.state_names and ndim == 1 else plain(name))
    if shown_axes:
        panels[0].legend(frameon=False, ncols=5, loc="lower left", bbox_to_anchor=(0, 1))
    if apart:
        _draw_readings(panels[shown_axes], time.spots, apart)
    if is_banded:
        _draw_bands(panels[-1], time.spots, estimates.probabilities, labels)
    time.mark(panels[0], 8)
    panels[-1].set_xlabel(time.label)
    return figure


def _label_states(panel: Any, estimates: Any, axis: int) -> None:
    """Puts the states' names at their coordinates, if those all differ."""
    coordinates = estimates.states[:, axis]
    if estimates.state_names and np.unique(coordinates).size == coordinates.size:
        panel.set_yticks(coordinates, [plain(name) for name in estimates.state_names])


def map_figure(estimates: Any, names: Sequence[str] | None, step: int | None, truth: Any, track: Any) -> Figure:
    """The time spent in each cell, or the probabilities at one `step`. The arguments are those of `plot`."""
    raster = estimates._raster
    steps = len(estimates.means)
    values, label = (estimates.time_spent, "time spent") if step is None else _at_step(estimates, step)
    rows, columns = raster.axes
    height = float(np.clip(6 * len(rows) / len(columns), 2.5, 8))
    figure = Figure(figsize=(7.6, height + 1), layout="constrained")
    panel = figure.subplots()
    figure.colorbar(_draw_map(panel, raster, values), label=label, shrink=0.8)
    if (truth := _states("truth", truth, steps, 2)) is not None:
        panel.plot(truth[:, 1], truth[:, 0], **TRUTH)
    if (track := _states("track", track, steps, 2)) is not None:
        panel.plot(track[:, 1], track[:, 0], **TRACK)
        panel.plot(track[0, 1], track[0, 0], "o", color=TRACK["color"], markeredgecolor="black", label="its start")
    if truth is not None or track is not None:
        panel.legend(frameon=False, ncols=3, loc="lower left", bbox_to_anchor=(0, 1))
    down, across = axis_names(2, names or raster.dims)
    panel.set(xlabel=plain(across), ylabel=plain(down))
    return figure


def _draw_map(panel: Any, raster: Any, values: Any) -> Any:
    """The `values` in the passable cells. It returns their mesh."""
    rows, columns = raster.axes
    panel.pcolormesh(columns, rows, np.ma.masked_array(raster.passable, raster.passable), cmap=LAND, rasterized=True)
    panel.set_aspect("equal" if 1 / LOPSIDED < np.ptp(rows) / max(np.ptp(columns), TINY) < LOPSIDED else "auto")
    if not raster.labelled:  # a plain array is shown as it is printed
        panel.invert_yaxis()
    shown = np.ma.masked_array(values, ~raster.passable)
    # On a scale of square roots, a route shows beside the places where the state lingered.
    return panel.pcolormesh(columns, rows, shown, cmap="Blues", norm=PowerNorm(0.5, vmin=0), rasterized=True)


def has_own_panels(estimates: Any) -> bool:
    """Whether they are on a map or have a few states, so that a mean over time would say little."""
    return hasattr(estimates, "_raster") and bool(estimates._raster or 0 < len(estimates._state_labels()) <= MOST_BANDS)


def chain_panels(
    results: Mapping[Any, Any],
    keys: Sequence[Any] | None,
    names: Sequence[str] | None = None,
    times: Any = None,
    measurements: Any = None,
    second_scale: str | None = None,
) -> Figure:
    """For each series, the bands of its states or the time spent on its map. `panel_figure` has the arguments."""
    shown = _shown_keys(results, keys)
    columns = min(len(shown), MOST_COLUMNS)
    rows = -(-len(shown) // columns)
    raster = results[shown[0]]._raster
    figure = Figure(figsize=(1.5 + 2.6 * columns, 1.0 + (2.4 if raster else 1.7) * rows), layout="constrained")
    for place, key in enumerate(shown):
        estimates = results[key]
        panel = figure.add_subplot(rows, columns, place + 1)
        panel.set_title(_as_text(key), fontsize="medium")
        if raster:
            _draw_map(panel, estimates._raster, estimates.time_spent)
            continue
        time = _time_axis(estimates, times and times[key])
        _draw_bands(panel, time.spots, estimates.probabilities, estimates._state_labels())
        legend: Any = panel.get_legend()
        legend.remove()
        panel.set_ylabel("")
        if measurements is not None:
            twin = panel.twinx()
            twin.plot(time.spots, np.transpose([values for _, values in _entries(measurements[key], time)]), **DOTS)
            twin.set_ylabel(f"{plain(second_scale or 'measured')} (dots)" if place == columns - 1 else "")
        time.mark(panel, 2.4)
    if raster:
        down, across = map(plain, axis_names(2, names or raster.dims))
        figure.suptitle("time spent, each on a scale of its own", fontsize="medium")
    else:
        down, across = "probability", time.label
        labels = [text.get_text() for text in legend.get_texts()]
        figure.legend(legend.legend_handles, labels, frameon=False, ncols=6, loc="outside upper center")
    figure.supylabel(down, fontsize="medium")
    figure.supxlabel(across, fontsize="medium")
    return figure


def _at_step(estimates: Any, step: int) -> tuple[Any, str]:
    steps = len(estimates.means)
    if not (isinstance(step, int | np.integer) and -steps <= step < steps):
        raise InputError(f"step must be a whole number from 0 to {steps - 1}, not {step!r}")
    label = f"probability at step {step % steps}"
    if estimates.probabilities is not None:
        return estimates._raster.painted(estimates.probabilities[step], 0.0), label
    if step % steps < steps - 1:
        raise InputError("on so large a map only the last step is kept; run it again with keep_densities=True")
    return estimates.last.values, label


def _states(name: str, given: Any, steps: int, ndim: int) -> Any:
    if given is None:
        return None
    states = as_floats(name, given)
    if states.size != steps * ndim:
        raise InputError(f"{name} must have the shape ({steps}, {ndim}), not {states.shape}")
    return states.reshape(steps, ndim)
