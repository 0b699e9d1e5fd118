"""The table and the plot with which a sweep ends."""

from collections.abc import Callable
from pathlib import Path

from matplotlib.figure import Figure

from pointmass._storage.atomic import write_text
from pointmass._storage.pictures import save_figure
from pointmass.evaluation.optional import optional
from pointmass.evaluation.tables import Table
from pointmass.training.tracking.store import Run


def publish(name: str, tabulate: Callable[[], Table], draw: Callable[[], Figure], folder: Path, parent: Run) -> None:
    """On the terminal, in the sweep's folder and in its MLflow run."""
    with optional(f"the {name}"):
        table = tabulate()
        table.show()
        write_text(folder / f"{name}.md", f"{table.markdown()}\n\n{table.note}\n")
        parent.attach(folder / f"{name}.md")
        parent.log(tags={"mlflow.note.content": f"{table.markdown()}\n\n{table.note}"})
    with optional(f"the plot {name}.png"):
        save_figure(draw(), folder / f"{name}.png")
        parent.attach(folder / f"{name}.png")
        print(f"\nPlot: {folder / f'{name}.png'}")
    print(f"MLflow run: {parent.id} (pointmass ui)")
