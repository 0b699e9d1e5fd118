"""MATLAB files, workbooks and Parquet."""

import datetime
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest

from pointmass import InputError
from pointmass.files.columns import ReadOptions
from pointmass.files.measurements import read_series
from pointmass.files.output import write_results

Z = np.array([1.5, np.nan, -20.25])
DAYS = pd.date_range("2020-01-01", periods=3)
DATES = ["2020-01-01", "2020-01-02", "2020-01-03"]


def read(path, *names, size=1, **options):
    return read_series(path, ReadOptions(**options), names, (), size)


def cells(*values):
    array = np.empty((1, len(values)), object)
    for index, value in enumerate(values):
        array[0, index] = np.atleast_2d(value)
    return array


def structs(*values):
    array = np.zeros((1, len(values)), [("z", object)])
    array["z"] = cells(*values)
    return array


@pytest.mark.parametrize(
    "variable",
    [
        pd.DataFrame({"date": DAYS, "z": Z, "site": list("abc")}),
        pd.DataFrame({"z": Z}, DAYS.rename("Time")),
        {"inner": {"z": Z, "t": np.arange(3.0)}},
        cells(*Z),
        structs(Z[0], np.zeros((0, 0)), Z[2]),
        Z.reshape(1, 1, 3),
    ],
    ids=["table", "timetable", "nested struct", "cell array", "struct array", "1×1×n"],
)
def test_matlab_containers_beside_unrelated_variables(mat, variable):
    series = read(mat(data=variable, spectrum=np.ones(3) * 1j, volume=np.ones((2, 3, 4)), note="text"))
    np.testing.assert_array_equal(series.measurements[:, 0], Z)
    assert "spectrum (complex)" in series.summary


@pytest.mark.parametrize("size", [1, 2, None])
def test_matlab_candidates_are_never_guessed(mat, size):
    path = mat(measured={"z": Z}, truth={"z": Z + 1})
    with pytest.raises(InputError, match=r"measured\.z, truth\.z"):
        read(path, size=size)
    with pytest.raises(InputError, match="whole name"):
        read(path, "z")
    np.testing.assert_array_equal(read(path, "measured.z").measurements[:, 0], Z)


def test_matlab_cells_and_unusable_variables_by_name(mat):
    path = mat(runs=cells(Z, np.arange(5.0)), other=Z + 1, wave=Z * 1j)
    with pytest.raises(InputError, match="Choose among"):
        read(path)
    assert read(path, "runs{2}").measurements.size == 5
    with pytest.raises(InputError, match="complex"):
        read(path, "wave")


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def test_workbooks(tmp_path):
    table = [[None, datetime.datetime(2020, 1, day), z] for day, z in enumerate([1.125, None, 963], start=1)]
    rows = [["Gauge 7"], [], [None, "date", "flow"], *table, [None, "Total", 964.125]]
    series = read(workbook(tmp_path / "a.xlsx", notes=[["read me"]], data=rows))
    np.testing.assert_array_equal(series.measurements[:, 0], [1.125, np.nan, 963])
    assert (series.carried, "skipped line 7" in series.summary) == ([("date", DATES)], True)
    path = workbook(tmp_path / "b.xlsx", one=[["z"], [1], [None], [2]], two=[["z"], [3], [4]])
    with pytest.raises(InputError, match="--sheet"):
        read(path)
    np.testing.assert_array_equal(read(path, sheet="ONE").measurements[:, 0], [1, np.nan, 2])
    for bad, cause in (("=1+1", "line 3, z: a formula"), ("#DIV/0!", "line 3")):
        with pytest.raises(InputError, match=cause):
            read(workbook(tmp_path / "c.xlsx", one=[["z"], [1], [bad], [2], [3]]))


def test_parquet(tmp_path):
    frame = pd.DataFrame({"flow.m3": pd.array([1, None, 3], "Int64"), "site": list("abc")}, DAYS.tz_localize("UTC"))
    frame.rename_axis("date").to_parquet(tmp_path / "a.parquet")
    series = read(tmp_path / "a.parquet")
    np.testing.assert_array_equal(series.measurements[:, 0], [1, np.nan, 3])
    assert dict(series.carried) == {"date": [f"{day}T00:00:00+00:00" for day in DATES], "site": list("abc")}


@pytest.mark.parametrize("suffix", [".xlsx", ".parquet"])
def test_written_text_stays_text(tmp_path, suffix):
    path, notes = tmp_path / f"out{suffix}", ["=HYPERLINK(1)", "007", "Plzeň"]
    write_results(path, [("=note", notes), ("x", Z)], {})
    table = pd.read_parquet(path) if suffix == ".parquet" else pd.read_excel(path, dtype={"=note": object})
    assert table["=note"].tolist() == notes
    np.testing.assert_array_equal(table["x"], Z)


@pytest.mark.parametrize("name", ["z.csv", "z.mat", "z.xlsx", "z.npz", "z.parquet"])
def test_huge_and_damaged_files_are_refused(tmp_path, name):
    with (path := tmp_path / name).open("wb") as file:
        file.truncate(300_000_000)
    with pytest.raises(InputError, match="250 MB"):
        read(path)
    path.write_bytes(b"\0\1garbage")
    with pytest.raises(InputError, match=name):
        read(path)


def test_an_archive_counts_as_what_it_unpacks_to(tmp_path):
    with zipfile.ZipFile(tmp_path / "z.npz", "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr("z.npy", bytes(251_000_000))
    with pytest.raises(InputError, match="250 MB"):
        read(tmp_path / "z.npz")
