"""Pictures of densities and of a filter's estimates."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from pointmass._storage.pictures import new_figure, plain
from pointmass.density import Density
from pointmass.grid import axis_names


def draw_density(panel: Any, density: Density, names: Sequence[str], **style: Any) -> None:
    """A curve in 1-D; otherwise, contours of the first two axes."""
    if density.grid.ndim == 1:
        panel.plot(density.grid.axes[0], density.values, **style)
        panel.set(xlabel=plain(names[0]), ylabel="density")
    else:
        plane = density.marginal(0, 1)
        panel.contourf(*plane.grid.axes, plane.values.T, plane.values.max() * np.linspace(0.02, 1, 12), cmap="Blues")
        panel.set(xlabel=plain(names[0]), ylabel=plain(names[1]))


def densities_figure(densities: dict[str, Density], names: Sequence[str] | None = None) -> Figure:
    """Densities by label: in 1-D together, otherwise side by side."""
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
    """Each state over time, with its outer quantiles, or its densities if they were kept; in 2-D, also the plane."""
    steps, ndim = estimates.means.shape
    names, times = names or axis_names(ndim), np.arange(steps) if times is None else np.asarray(times)
    true_states = None if truth is None else np.reshape(truth, (steps, ndim))
    figure = Figure(figsize=(9 + 4 * (ndim == 2), 1.6 + 2.1 * ndim), layout="constrained")
    layout: Any = [[f"{axis}", f"{axis}", "plane"][: 2 + (ndim == 2)] for axis in range(ndim)]
    panels: Any = figure.subplot_mosaic(layout)
    for axis, name in enumerate(names):
        panel = panels[f"{axis}"]
        if estimates.densities and 1 < steps <= 5000:
            _shade(panel, times, [density.marginal(axis) for density in estimates.densities])
        elif estimates.levels.size > 1:
            low, high = (
                estimates.quantiles[:, :, axis].min(axis=1),
                estimates.quantiles[:, :, axis].max(axis=1),
            )
            panel.fill_between(
                times, low, high, alpha=0.25, linewidth=0, label=f"{np.ptp(estimates.levels):.0%} interval"
            )
        panel.plot(times, estimates.means[:, axis], color="C0", linewidth=1.2, label="mean")
        if true_states is not None:
            panel.plot(times, true_states[:, axis], ".", color="crimson", markersize=4, label="truth")
        panel.set(
            ylabel=plain(name),
            xlabel="step" if axis == ndim - 1 and np.array_equal(times, range(steps)) else "",
        )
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


def _shade(panel: Any, times: Any, marginals: list[Density]) -> None:
    ends = np.array([marginal.quantiles([1e-3, 1 - 1e-3]) for marginal in marginals])
    heights = np.linspace(ends.min(), ends.max(), 400)
    columns = [np.interp(heights, m.grid.axes[0], m.values / m.values.max(), left=0, right=0) for m in marginals]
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
