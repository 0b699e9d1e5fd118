"""Error against time, as the size of each entrant grows."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
from matplotlib.ticker import LogLocator, NullFormatter

from pointmass._storage.pictures import new_figure, save_figure

# By entrant and then by size: the time and the error.
Curves = dict[str, dict[int, tuple[float, float]]]


def draw_curves(contests: Mapping[str, Curves], columns: int, time_label: str, picture: Path) -> None:
    figure, panels = new_figure(len(contests) // columns, columns, size=(4.8, 3.8))
    for panel, (title, curves) in zip(panels, contests.items(), strict=True):
        for name, points in curves.items():
            (line,) = panel.loglog(*np.transpose(list(points.values())), "o-", markersize=4, linewidth=1, label=name)
            for size, point in points.items():
                panel.annotate(
                    f"{size:,}", point, xytext=(4, 2), textcoords="offset points", fontsize=8, color=line.get_color()
                )
        panel.set(title=title, xlabel=time_label)
        panel.margins(0.12)
        panel.xaxis.set_major_locator(LogLocator(subs=(1, 3)))
        panel.xaxis.set_major_formatter("{x:g}")
        panel.xaxis.set_minor_formatter(NullFormatter())
        panel.legend(frameon=False)
    save_figure(figure, picture)
