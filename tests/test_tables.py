"""Tables, as they are printed and as the benchmarks write them into the manual."""

import shutil

from conftest import ROOT

from benchmarks import headlines
from benchmarks.__main__ import report
from pointmass.evaluation.tables import Table


def test_targets_are_printed_but_not_written_to_the_manual(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "docs").mkdir()
    page = tmp_path / "docs" / "page.md"
    page.write_text("Before\n<!-- speed -->\nold\n<!-- /speed -->\nAfter")
    header, rows = ["Work", "Target", "Ratio"], [["Filter", "2×", "3×"]]
    table = Table("Speed", header, rows, "One thread.", printed_columns=("Target",), printed_note="It is missed.")
    report({"speed": table}, into_docs=True)

    printed = capsys.readouterr().out
    assert all(text in printed for text in ("Target", "2×", "One thread. It is missed."))
    written = "| Work | Ratio |\n| --- | ---: |\n| Filter | 3× |\n\nOne thread."
    assert page.read_text() == f"Before\n<!-- speed -->\n\n{written}\n\n<!-- /speed -->\nAfter"


def test_the_readme_has_the_headlines_that_the_manuals_tables_give():
    table = headlines.table(ROOT / "docs")
    assert len(table.rows) <= 5
    assert table.markdown() in (ROOT / "README.md").read_text(), "run: python -m benchmarks --only headlines --docs"


def test_a_headline_gives_the_range_of_its_rows(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    docs = shutil.copytree(ROOT / "docs", tmp_path / "docs", ignore=shutil.ignore_patterns("images"))
    rows = [["Stone Soup: 1 s", f"{ratio}× faster"] for ratio in ("9.5", "1,200", "0.8")] + [["NumPy: 1 s", "0.1×"]]
    report({"speed": Table("Speed", ["Beside", "Ratio"], rows)}, into_docs=True)
    assert headlines.beside_stone_soup(docs)[1] == "0.8× to 1,200× as fast, over 3 grids"
