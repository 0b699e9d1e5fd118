"""No row is dropped or added without a note."""

import datetime
import io
import re
import zipfile

import numpy as np
import openpyxl
import pytest
from openpyxl.utils.datetime import CALENDAR_MAC_1904

from pointmass import InputError
from pointmass.files.columns import ReadOptions
from pointmass.files.densities import read_density
from pointmass.files.formulas import aggregating, read_markup
from pointmass.files.measurements import read_series

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

Z = [1.5, 4.25, 2, 8]
DAYS = [datetime.date(2024, 1, day) for day in range(1, 9)]
DATED = "date,z\n" + "".join(f"{day},{z}\n" for day, z in zip(DAYS, Z, strict=False))
NAMED = "site,z\na,1.5\nb,4.25\nc,2\nd,8\n"
COUNTED = "k,z\n1,1.5\n2,4.25\n3,2\n4,8\n"


def read(path, *names, time=None, **options):
    return read_series(path, ReadOptions(**options), names, (), 1, time)


def values(series):
    return series.measurements[:, 0].tolist()


@pytest.fixture
def text(tmp_path):
    def save(content):
        (tmp_path / "z.csv").write_text(content, encoding="utf-8")
        return tmp_path / "z.csv"

    return save


@pytest.fixture
def sheet(tmp_path):
    """A pair is a formula and the value that is saved with it."""

    def save(rows, calculated=True, change=lambda sheet: None):
        book, path = openpyxl.Workbook(), tmp_path / "z.xlsx"
        book.calculation.fullCalcOnLoad = None if calculated else True
        for row in rows:
            book.active.append([cell[0] if isinstance(cell, tuple) else cell for cell in row])
        change(book.active)
        book.save(path)
        with zipfile.ZipFile(path) as archive:
            parts = {name: archive.read(name).decode() for name in archive.namelist()}
        saved = (cell[1] for row in rows for cell in row if isinstance(cell, tuple))
        with zipfile.ZipFile(path, "w") as archive:
            for name, part in parts.items():
                archive.writestr(name, re.sub(r"</f><v\s*(/>|></v>)", lambda _: f"</f><v>{next(saved, '')}</v>", part))
        return path

    return save


@pytest.mark.parametrize(
    "content",
    [
        *(DATED + last for last in (",15.75", "Yhteensä,15.75", "Total 2024,99", "Median,3.125", ",3.94", ",\n,15.75")),
        *(NAMED + last for last in (",15.75", "Insgesamt,15.75", "Site total,15.75", "Min,1.5\nMean,3.9\nMax,8")),
        COUNTED + ",15.75",
        COUNTED + "Σ,15.75",
        DATED.replace("2024-01-03", "Subtotal,5.75\n2024-01-03") + "Subtotal,10\nGrand total,15.75",
        NAMED.replace("c,", "North total,5.75\nc,") + "South total,10",
        DATED.replace("2024-01-04", ",7.75\n2024-01-04"),
        NAMED.replace("c,", "#7,3\nc,"),
        (DATED + ",15.75").replace(",", ";").replace(".", ","),
        DATED + "Exported 2024-05-01,",
        "Gauge 7\n" + DATED,
    ],
)
def test_totals_and_notes_are_skipped_and_quoted(text, content):
    series = read(text(content))
    assert values(series) == Z
    steps = (DATED + NAMED + COUNTED).splitlines()
    for number, line in enumerate(content.splitlines(), start=1):
        if line.replace(",", ".").replace(";", ",") not in steps and line not in steps:
            assert f"skipped line {number}, {line!r}" in series.summary or f"empty line {number}" in series.summary


@pytest.mark.parametrize(
    ("content", "reason"),
    [
        (NAMED + "Yhteensä,15.75", "line 6.*sum or mean"),
        ("z\n1.5\n4.25\n2\n8\n15.75", "line 6.*sum or mean"),
        (DATED + ",7", "line 6.*no time"),
        (DATED.replace("2024-01-03", "February,\n2024-01-03"), "line 4.*no time"),
        (NAMED + "Max,7", "line 6.*named like"),
    ],
)
def test_a_doubtful_row_is_kept_with_a_warning(text, content, reason):
    with pytest.warns(UserWarning, match=reason):
        assert len(values(read(text(content)))) == 5


def test_a_timed_row_is_a_step_whatever_its_value(text):
    assert values(read(text(DATED + "2024-01-05,15.75"))) == [*Z, 15.75]
    assert values(read(text("k,kind,z\n1,mean,1\n2,mean,2\n3,mean,3\n4,mean,6\n"))) == [1, 2, 3, 6]


def test_empty_rows_are_accounted_for(text):
    assert "skipped the empty line 4" in read(text(DATED.replace("2024-01-03", "\n2024-01-03"))).summary
    assert "took the empty line 3 as missing" in read(text('z\n1\n""\n3\n')).summary
    series = read(text("site,z\na,\nb,1\nc,3\nd,\n"))
    assert (series.carried, "skipped line 5" in series.summary) == ([("site", ["a", "b", "c"])], True)
    with pytest.warns(UserWarning, match="skipped line 4"):
        read_density(text("x,p\n0,1\n1,2\n#2,1\n"), ReadOptions())


def test_trouble_in_another_column_blocks_nothing(text, sheet):
    assert values(read(text("k,z,ratio\n1,5,#DIV/0!\n2,6,1.2\n3,7,1.1\n4,9,n.d.\n"), "z")) == [5, 6, 7, 9]
    path = sheet([["k", "z", "half"], [1, 5, "=B2/2"], [2, 6, "=B3/2"]])
    with pytest.warns(UserWarning, match="half has formulas that were never calculated"):
        assert read(path, "z").carried[1] == ("half", ["=B2/2", "=B3/2"])


@pytest.mark.parametrize("calculated", [True, False])
@pytest.mark.parametrize("label", [None, "whatever"])
@pytest.mark.parametrize(
    "formula", ["=SUM(B2:B5)", "=STDEV.S($B$2:$B$5)", "=SUBTOTAL(109,Table1[z])", "=B2+B3+B4+B5", "=MAX(Sheet!B2:B5)"]
)
def test_a_formula_over_the_rows_above_is_no_step(sheet, formula, label, calculated):
    rows = [["date", "z"], *map(list, zip(DAYS, Z, strict=False)), [label, (formula, 3 * calculated)]]
    series = read(sheet(rows, calculated))
    assert (values(series), "skipped line 6" in series.summary) == (Z, True)


def test_totals_wherever_a_sheet_has_them(sheet):
    alone = [["z"], *([z] for z in Z), [], [("=SUM(A2:A5)", 15.75)], [("=A7/4", 3.9375)]]
    across = [["k", "z"], *map(list, enumerate(Z)), [("=AVERAGE(A2:A5)", 1.5), ("=AVERAGE(B2:B5)", 3.9375)]]
    above = [["k", "z"], [None, ("=SUM(B3:B6)", 15.75)], *map(list, enumerate(Z))]
    within = [["z"], [1.5], [4.25], [("=SUBTOTAL(9,A2:A3)", 5.75)], [2], [8], [("=SUBTOTAL(9,A5:A6)", 10)]]
    for rows in (alone, across, above, [*within, [("=SUBTOTAL(9,A2:A6)", 15.75)]]):
        assert values(read(sheet(rows))) == Z


def test_formulas_that_make_steps_are_kept(sheet):
    recurrence = [["z"], [1], [3], *([(f"=A{row}+A{row + 1}", z)] for row, z in ((2, 4), (3, 7), (4, 11)))]
    assert values(read(sheet(recurrence))) == [1, 3, 4, 7, 11]
    assert values(read(sheet([["z"], [1], [("=AVERAGE(A2,A4)", 3)], [5], [4]]))) == [1, 3, 5, 4]
    beside = [["k", "z", "sum"], [0, 1], [1, 5], [2, 3, ("=SUM(B2:B3)", 6)]]
    assert values(read(sheet(beside), "z")) == [1, 5, 3]


def test_a_shared_formula_counts_in_each_of_its_cells():
    cells = (
        '<row r="3"><c r="A3"><f t="shared" si="0">A1+A2</f></c></row><row><c><f t="shared" si="0"/></c></row>'
        '<row r="6"><c r="A6"><f t="shared" si="1">SUM(A1:A4)</f></c><c r="B6"><f t="shared" si="1"/></c></row>'
    )
    markup = read_markup(io.BytesIO(f'<sheetData xmlns="sheet">{cells}</sheetData>'.encode()), "Sheet")
    assert (markup.formulas[4, 1], aggregating(markup, lambda row: False)) == ("=A2+A3", {6: {1, 2}})


def test_placeholders_are_refused_and_true_zeros_are_not(sheet):
    rows = [["k", "z"], [0, 2], [1, ("=A3-1", 0)], [2, 3]]
    assert values(read(sheet(rows))) == [2, 0, 3]
    with pytest.raises(InputError, match="line 3, z: a formula was never calculated"):
        read(sheet(rows, calculated=False))
    with pytest.warns(UserWarning, match="out of date"):
        assert values(read(sheet([["k", "z"], [0, 2], [1, ("=A3", 1)]], calculated=False))) == [2, 1]


def test_hidden_rows_are_read_with_a_warning(sheet):
    path = sheet([["k", "z"], *map(list, enumerate(Z))], change=lambda one: one.row_dimensions.group(3, 4, hidden=True))
    with pytest.warns(UserWarning, match="hidden.*lines 3, 4"):
        assert values(read(path)) == Z


@pytest.mark.parametrize(("typed", "decimal"), [("2,5", ","), ("2,5", None), ("2.5", "."), (2.5, ",")])
def test_the_decimal_mark_concerns_only_text(sheet, typed, decimal):
    series = read(sheet([["t", "z"], [1.125, 1.234], [2.125, typed], [3.125, 1e-7]]), time="t", decimal=decimal)
    assert (values(series), series.times.tolist()) == ([1.234, 2.5, 1e-7], [1.125, 2.125, 3.125])


@pytest.mark.parametrize("mac", [False, True])
def test_times_in_a_sheet(sheet, mac):
    def change(sheet):
        if mac:
            sheet.parent.epoch = CALENDAR_MAC_1904
        for cell in sheet["C"][1:]:
            cell.number_format = "h:mm"

    hours = [12, 24, 36]
    rows = [[DAYS[k], datetime.timedelta(hours=hour), hour / 24, k > 0, Z[k]] for k, hour in enumerate(hours)]
    path = sheet([["date", "elapsed", "clock", "ok", "z"], *rows], change=change)
    series = read(path, "z", time="date", date_format="%d/%m/%Y")
    np.testing.assert_array_equal(series.times, np.array(DAYS[:3], "M8[D]"))
    clock = ["12:00:00", "24:00:00", "36:00:00"]
    assert series.carried[1:] == [("elapsed", clock), ("clock", clock), ("ok", ["False", "True", "True"])]
    for name in ("elapsed", "clock"):
        np.testing.assert_array_equal(read(path, "z", time=name).times, np.array(hours, "m8[h]"))
