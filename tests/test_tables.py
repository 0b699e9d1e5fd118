"""Tables, as they are printed and as the benchmarks write them into the manual."""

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
