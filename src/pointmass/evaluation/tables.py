"""Tables of text, for the terminal and for reports."""

import shutil
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import compress

from pointmass._runtime.installed import require_installed
from pointmass.evaluation.metrics import POPULATIONS, Metrics

COLUMNS = {
    "rmse": ("RMSE ×10⁻³", 1e3, 2),
    "mare": ("MARE %", 100, 2),
    "accuracy": ("Accuracy %", 100, 1),
    "balanced_accuracy": ("Balanced %", 100, 1),
}


@dataclass(frozen=True)
class Table:
    title: str
    header: list[str]
    rows: list[list[str]]
    note: str = ""
    label_columns: int = 1
    printed_columns: tuple[str, ...] = ()
    """The names of columns that only the terminal shows, such as a benchmark's targets."""
    printed_note: str = ""
    """What only the terminal shows after the note."""

    def show(self) -> None:
        require_installed("showing a table", "rich")
        from rich import box
        from rich.console import Console
        from rich.table import Table as RichTable
        from rich.text import Text

        table = RichTable(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False)
        for index, name in enumerate(self.header):
            table.add_column(Text(name), justify="left" if index < self.label_columns else "right", overflow="fold")
        for row in self.rows:
            table.add_row(*map(Text, row))
        console = Console()
        if not console.is_terminal:
            console = Console(width=max(shutil.get_terminal_size().columns, 200))
        console.print(Text(f"\n{self.title}", style="bold"), table, sep="")
        if note := f"{self.note} {self.printed_note}".strip():
            console.print(Text(note, style="dim"))

    def markdown(self) -> str:
        rule = ["---" if index < self.label_columns else "---:" for index in range(len(self.header))]
        kept = [name not in self.printed_columns for name in self.header]
        lines = (map(_markdown_cell, compress(row, kept)) for row in [self.header, rule, *self.rows])
        return "\n".join(f"| {' | '.join(cells)} |" for cells in lines)


def _markdown_cell(text: str) -> str:
    """A user's text must not end the cell or start a tag."""
    return text.replace("|", "\\|").replace("<", "&lt;").replace("\n", " ")


def methods_of(metrics: Metrics) -> list[str]:
    return list(dict.fromkeys(key.split("/")[1] for key in metrics))


def score_table(
    title: str,
    methods: Mapping[str, tuple[Metrics, str]],
    published: Mapping[str, Mapping[str, float]] | None = None,
    note: str = "",
) -> Table:
    """One row for each population and label; `methods` maps a label to its scores and its method in them."""
    rows = []
    for population in POPULATIONS:
        for label, (metrics, method) in methods.items():
            if f"{population}/{method}/rmse" in metrics:
                rows.append(
                    [
                        population,
                        label,
                        *(_cell(metrics, f"{population}/{method}/{name}") for name in COLUMNS),
                    ]
                )
    for label, figures in (published or {}).items():
        cells = [f"{figures[name] * scale:.3g}" if name in figures else "" for name, (_, scale, _) in COLUMNS.items()]
        rows.append(["published", label, *cells])
    legend = "± is a 95% confidence interval. A rule's accuracy is that of always choosing it."
    header = ["Population", "Method", *(name for name, _, _ in COLUMNS.values())]
    return Table(title, header, rows, f"{legend} {note}".strip(), label_columns=2)


def model_table(title: str, metrics: Metrics) -> Table:
    return score_table(title, {method: (metrics, method) for method in methods_of(metrics)})


def _cell(metrics: Metrics, key: str) -> str:
    if key not in metrics:
        return ""
    _, scale, digits = COLUMNS[key.rsplit("/")[-1]]
    value, interval = metrics[key] * scale, metrics[f"{key}_ci"] * scale
    if value >= 1e5 or 0 < value < 10**-digits:
        return f"{value:.1e} ± {interval:.0e}"
    return f"{value:.{digits}f} ± {interval:.{digits}f}"
