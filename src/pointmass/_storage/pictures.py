"""Making and saving figures without pyplot, so no window or global state is involved."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from pointmass._storage.atomic import replacing
from pointmass.errors import unknown_name


def new_figure(
    rows: int = 1, columns: int = 1, size: tuple[float, float] = (5.2, 3.6), **options: Any
) -> tuple[Figure, Any]:
    """A figure and its flat array of axes; `size` is that of one panel, in inches."""
    figure = Figure(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
    panels = np.ravel(figure.subplots(rows, columns, squeeze=False, **options))
    for panel in panels:
        panel.spines[["top", "right"]].set_visible(False)
    return figure, panels


def plain(text: object) -> str:
    """A user's text, which matplotlib must not read as mathematics."""
    return str(text).replace("$", r"\$")


def require_picture_name(path: Path) -> None:
    if path.suffix.lower() not in (kinds := (".png", ".svg", ".pdf", ".jpg")):
        raise unknown_name("picture type", path.suffix, kinds)


def save_figure(figure: Figure, path: Path) -> None:
    with replacing(path) as partial:
        figure.savefig(partial, dpi=110)
