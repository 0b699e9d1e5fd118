"""The README's headline figures, from the measured tables in the manual. Each sums up all rows of its kind."""

import re
from collections.abc import Iterable
from pathlib import Path

from pointmass.evaluation.tables import Table

NAME = "readme-headlines"
NUMBER = re.compile(r"\d[\d,]*(?:\.\d+)?(?:e-?\d+)?")

Row = dict[str, str]


class Measured:
    """The table between the markers of this `name`, on whichever page of the folder `docs` has it."""

    def __init__(self, docs: Path, name: str) -> None:
        marker = f"<!-- {name} -->"
        (self.page,) = (page for page in docs.glob("*.md") if marker in page.read_text())
        before, _, rest = self.page.read_text().partition(marker)
        self.block = rest.partition(f"<!-- /{name} -->")[0]
        self.heading = re.findall(r"^#+ (.*)", before, re.MULTILINE)[-1]
        lines = [line[2:-2].split(" | ") for line in self.block.splitlines() if line.startswith("|")]
        self.rows = [dict(zip(lines[0], cells, strict=True)) for cells in lines[2:]]

    def row(self, label: str) -> Row:
        (found,) = (row for row in self.rows if next(iter(row.values())) == label)
        return found

    @property
    def link(self) -> str:
        return f"[Table](docs/{self.page.name}#{self.heading.lower().replace(' ', '-')})"


def span(cells: Iterable[str], unit: str = "") -> str:
    """From the least to the greatest of the numbers with which the cells begin, as they are written there."""
    numbers = sorted((NUMBER.findall(cell)[0] for cell in cells), key=lambda text: float(text.replace(",", "")))
    return " to ".join(number + unit for number in dict.fromkeys([numbers[0], numbers[-1]]))


def low_dimensions(docs: Path) -> list[str]:
    filtered = Measured(docs, "stress")
    every = filtered.row("All")
    smoothed = Measured(docs, "smoother").row("All")
    worst = max((row["Worst error without a warning"] for row in (every, smoothed)), key=float)
    return [
        "Random systems in 1-D and 2-D, at a tolerance of 0.001 sd",
        f"{every['Within the tolerance']} of {every['Runs']} filters and {smoothed['Within the tolerance']} of "
        f"{smoothed['Runs']} smoothers meet it. The worst without a warning is {worst} sd off.",
        filtered.link,
    ]


def high_dimensions(docs: Path) -> list[str]:
    products = Measured(docs, "products")
    runs, met, warned = (
        sum(int(row[column]) for row in products.rows) for column in ("Runs", "Within the tolerance", "Warned")
    )
    worst = max((row["Worst without a warning"] for row in products.rows), key=float)
    (tolerance,) = re.findall(rf"a tolerance of ({NUMBER.pattern})", products.block)
    return [
        f"Random systems in 3-D and 4-D, at {tolerance} sd",
        f"{met} of {runs} meet it, and {warned} warn. The worst without a warning is {worst} sd off.",
        products.link,
    ]


def beside_a_loop(docs: Path) -> list[str]:
    cost = Measured(docs, "cost")
    rows = {ndim: cost.row(f"{ndim}, `run_filter`") for ndim in ("1-D", "2-D")}
    ratios = [f"{row['Median']} in {ndim} ({row['Least']} to {row['Most']})" for ndim, row in rows.items()]
    return [
        "The filter's time, over that of a NumPy loop on the best grid in hindsight",
        f"A median of {' and '.join(ratios)}",
        cost.link,
    ]


def beside_stone_soup(docs: Path) -> list[str]:
    speed = Measured(docs, "speed")
    rows = [row for row in speed.rows if row["Beside"].startswith("Stone Soup")]
    return [
        "A linear prediction in 2-D or 4-D, beside Stone Soup's",
        f"{span((row['Ratio'] for row in rows), '×')} as fast, over {len(rows)} grids",
        speed.link,
    ]


def learned_rule(docs: Path) -> list[str]:
    equal_nodes = Measured(docs, "whole-filters")
    equal_time = Measured(docs, "equal-time")
    column = "Gain over midpoint"
    gains = [row[column] for row in equal_nodes.rows if not row["System"].startswith("All")]
    means = [f"{equal_nodes.row(f'All in {ndim}')[column]}× in {ndim}" for ndim in ("1-D", "2-D")]
    counts = [row["Nearer than both"].split(" of ") for row in equal_time.rows]
    wins, cases = (sum(map(int, part)) for part in zip(*counts, strict=True))
    return [
        "Midpoint's error over the learned rule's, in a filter on fixed nodes",
        f"At equal nodes, {' and '.join(means)} ({span(gains, '×')} by kind of system). At equal time, "
        f"{span((row[column] for row in equal_time.rows), '×')}; it beats both midpoint and `switch` in {wins} of "
        f"{cases} cases.",
        equal_nodes.link,
    ]


def table(docs: Path) -> Table:
    makers = (low_dimensions, high_dimensions, beside_a_loop, beside_stone_soup, learned_rule)
    return Table("Headline figures", ["Work", "Result", "From"], [make(docs) for make in makers], label_columns=3)
