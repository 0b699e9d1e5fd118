"""One self-contained HTML page of tables and figures."""

import base64
import io
from dataclasses import dataclass, field
from pathlib import Path

import jinja2
from matplotlib.figure import Figure

from pointmass._storage.atomic import write_text
from pointmass.evaluation.tables import Table


@dataclass(frozen=True)
class Section:
    table: Table
    text: str
    figures: dict[str, Figure] = field(default_factory=dict)
    """By caption."""
    main: bool = False
    """Whether the terminal shows its table too."""


def _data_uri(figure: Figure) -> str:
    picture = io.BytesIO()
    figure.savefig(picture, format="png", dpi=100)
    return f"data:image/png;base64,{base64.b64encode(picture.getvalue()).decode()}"


def write_report(path: Path, facts: dict[str, str], sections: list[Section]) -> None:
    environment = jinja2.Environment(loader=jinja2.FileSystemLoader(Path(__file__).parent), autoescape=True)
    write_text(
        path,
        environment.get_template("report.html").render(facts=facts, sections=sections, data_uri=_data_uri),
    )
