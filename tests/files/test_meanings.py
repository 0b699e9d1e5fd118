"""A time or a carried value keeps its meaning or is refused, and a variable that nobody asked for blocks nothing."""

import datetime
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from matio.utils.converters.mattimes import caldur_dtype
from matio.utils.matclass import MatlabOpaque
from matio.utils.matconvert import convert_py_to_mat
from pyarrow import parquet
from scipy import sparse
from scipy.io import loadmat

from pointmass import InputError
from pointmass.files.columns import ReadOptions
from pointmass.files.measurements import read_series
from pointmass.files.output import write_results

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore::matio.utils.matclass.MatConvertWarning")

Z = np.array([1.5, 4.25, 2])
OLD = np.array(["1500-01-01", "1500-01-02", "1500-01-03"], "M8[s]")
OLD_TEXT = ["1500-01-01", "1500-01-02", "1500-01-03"]


def read(path, *names, time=None, even=False, **options):
    return read_series(path, ReadOptions(**options), names, (), 1, time, even)


def dated(tmp_path, cells, name="date"):
    (tmp_path / "z.csv").write_text(f"{name};z\n" + "".join(f"{cell};1,5\n" for cell in cells.split("|")))
    return tmp_path / "z.csv"


@pytest.mark.parametrize(
    ("cells", "hours"),
    [
        ("24-01-31|24-02-01", 24),
        ("31.01.24|01.02.24", 24),
        ("01/31/99 23:00|02/01/99 01:00", 2),
        ("31-Jan-24|01-Feb-24", 24),
        ("January 31, 2024|February 1, 2024", 24),
        ("240131|240201", 24),
        ("31012024|1022024", 24),
        ("202401312300|202402010100", 2),
        ("2024-03-31T01:00+01:00|2024-03-31T03:00+02:00", 1),
        ("31.03.2024 01:00 +0100|31.03.2024 03:00 +0200", 1),
        ("2024-03-31 01:00:00 UTC|2024-03-31 03:00:00 UTC", 2),
        ("9:30|11:00", 1.5),
        ("11:30 AM|1:00 PM", 1.5),
        ("23:30|125:00", 101.5),
        ("-00:30:00|00:30:00", 1),
        ("0 days 23:00:00|1 days 01:00:00", 2),
    ],
)
def test_written_times(tmp_path, cells, hours):
    assert np.diff(read(dated(tmp_path, cells), time="date").times) / np.timedelta64(1, "h") == [hours]


@pytest.mark.parametrize(
    ("cells", "cause"),
    [
        *((cells, "--date-format.*%y") for cells in ("24-01-13|24-01-14", "13/01/24|14/01/24", "24.01.13|24.01.14")),
        *((cells, "--date-format.*%y") for cells in ("24-Jan-13|24-Jan-14", "240101|240102")),
        ("2024-01-01 10:00|2024-01-01 12:00+01:00", "only one has a zone"),
        ("23:00|01:00", "backwards"),
        ("01/02/24|31/01/24", "--date-format"),
        ("01:30.5|01:31.5", "line 2.*no time"),
        ("1700000000000000001|1700000000000000101", "more digits"),
    ],
)
def test_unclear_times_are_refused(tmp_path, cells, cause):
    with pytest.raises(InputError, match=cause):
        read(dated(tmp_path, cells), time="date")


def test_warnings_about_times(tmp_path):
    with pytest.warns(UserWarning, match="read as numbers"):
        read(dated(tmp_path, "20240131|20240201", "t"), time="t")
    with pytest.warns(UserWarning, match="line 4: date runs backwards"):
        read(dated(tmp_path, "2024-01-01|2024-01-03|2024-01-02"), even=True)
    business_days = "|".join(f"2024-01-{day:02}T00:00+09:00" for day in (4, 5, 8, 9))
    assert len(read(dated(tmp_path, business_days), even=True).times) == 4


def test_parquet_columns_keep_their_meaning(tmp_path):
    instants = np.array(["2024-03-31T00:30", "2024-03-31T01:30", "NaT"], "M8[s]")
    columns = {
        "zoned": (
            pa.array(instants).cast(pa.timestamp("s", "Europe/Prague")),
            ["2024-03-31T01:30:00+01:00", "2024-03-31T03:30:00+02:00", ""],
        ),
        "old": (OLD, OLD_TEXT),
        "day": (OLD.astype("M8[D]"), OLD_TEXT),
        "elapsed": (np.array([-1, 129_600_500, "NaT"], "m8[ms]"), ["-00:00:00.001", "36:00:00.5", ""]),
        "clock": (pa.array([datetime.time(9, 30), None, None]), ["09:30:00.000000", "", ""]),
        "serial": (pa.array([2**64 - 1, None, 5], pa.uint64()), [str(2**64 - 1), "", "5"]),
        "price": ([Decimal("12345678901234567.89"), None, Decimal("0.10")], ["12345678901234567.89", "", "0.10"]),
        "single": (np.array([0.1, np.nan, 2], np.float32), ["0.1", "", "2"]),
        "kind": (pa.array(["a", None, "b"]).dictionary_encode(), ["a", "", "b"]),
        "ok": ([True, None, False], ["True", "", "False"]),
        "raw": ([b"\xff\x00", None, b"a"], ["0xff00", "", "0x61"]),
        "tags": ([["a b", "c"], [], None], ['["a b", "c"]', "[]", ""]),
        "place": ([{"x": 1}, None, {"x": None}], ['{"x": 1}', "", '{"x": null}']),
    }
    table = pa.table({"z": Z} | {name: column for name, (column, _) in columns.items()})
    parquet.write_table(table.append_column("twice", [Z]).append_column("twice", [Z]), tmp_path / "a.parquet")
    series = read(tmp_path / "a.parquet", "z", time="old")
    assert dict(series.carried) == {name: text for name, (_, text) in columns.items()}
    np.testing.assert_array_equal(series.times, OLD)
    parquet.write_table(table.select(["z", "old"]), tmp_path / "b.parquet", use_deprecated_int96_timestamps=True)
    assert read(tmp_path / "b.parquet").carried == [("old", OLD_TEXT)]


@pytest.mark.parametrize(
    ("index", "carried"),
    [
        (pd.RangeIndex(3), {}),
        (pd.RangeIndex(10, 16, 2), {"index": ["10", "12", "14"]}),
        (pd.RangeIndex(3, name="sample"), {"sample": ["0", "1", "2"]}),
        (pd.period_range("2024Q1", periods=3, freq="Q", name="p"), {"p": ["2024Q1", "2024Q2", "2024Q3"]}),
        (pd.MultiIndex.from_arrays([[*"aab"], [7, 8, 9]], names=["a", None]), {"a": [*"aab"], "level_1": [*"789"]}),
    ],
)
def test_an_index_is_carried_and_is_no_measurement(tmp_path, index, carried):
    pd.DataFrame({"z": Z}, index).to_parquet(tmp_path / "a.parquet")
    series = read(tmp_path / "a.parquet")
    assert (dict(series.carried), series.measurements[:, 0].tolist()) == (carried, Z.tolist())


def test_numpy_times_and_bystanders(tmp_path):
    path, months = tmp_path / "a.npz", np.arange("2024-01", "2024-04", dtype="M8[M]")
    others = {"settings": np.array([{}]), "none": np.zeros(0), "gain": np.ones(2), "site": np.array(["é".encode()] * 3)}
    np.savez(path, z=Z, month=months, age=np.arange(3).astype("m8[M]"), **others)
    series = read(path, "z", time="month", even=True)
    np.testing.assert_array_equal(series.times, months)
    assert series.carried[1:] == [("age", ["0 months", "1 months", "2 months"]), ("site", ["é"] * 3)]
    assert all(name in series.summary for name in ("settings (pickled", "none (empty)", "gain (of another length)"))
    with pytest.raises(InputError, match="pickled"):
        read(path, "settings")
    with pytest.raises(InputError, match="no time"):
        read(path, "z", time="age")
    np.savez(path, z=Z, delay=np.arange(3).astype("m8[as]"), stamp=np.arange(3).astype("M8[ps]"))
    assert [cells[1] for _, cells in read(path, even=True).carried] == [
        "1 attoseconds",
        "1970-01-01T00:00:00.000000000001",
    ]


def test_a_huge_bystander_is_left_unread(tmp_path, mat, monkeypatch):
    monkeypatch.setattr("pointmass.files.limits.DATA_BYTES", 1000)
    np.savez(tmp_path / "a.npz", big=np.zeros(500), z=Z)
    parquet.write_table(pa.table({"big": [np.arange(500.0)] * 3, "z": Z}), tmp_path / "a.parquet")
    for path in (tmp_path / "a.npz", tmp_path / "a.parquet", mat(big=np.zeros(500), z=Z)):
        assert "big (beyond the limit" in read(path, "z").summary
        with pytest.raises(InputError, match="beyond the limit"):
            read(path, "big")


def test_matlab_bystanders(mat):
    strings = np.array([["run 1"]], np.dtypes.StringDType(na_object=np.nan))
    path = mat(
        A=sparse.eye(6000).tocsc(),
        name=strings,
        log=pd.DataFrame({"a": np.zeros(0)}),
        thing=MatlabOpaque({"a": np.ones((1, 1))}, "Sensor"),
        setup={"B": sparse.eye(3).tocsc(), "name": strings, "nothing": {}},
        none=np.zeros((0, 0)),
        z=Z,
    )
    for names in ((), ("z",)):
        np.testing.assert_array_equal(read(path, *names).measurements[:, 0], Z)
    with pytest.raises(InputError, match="sparse"):
        read(path, "A")


def test_matlab_times(mat):
    tokyo = np.array(["2024-01-03T15", "2024-01-04T15", "2024-01-05T15"], "M8[ms]")
    zoned = MatlabOpaque({"data": tokyo.astype(float)[:, None], "tz": np.array(["Asia/Tokyo"])}, "datetime")
    path = mat(z=Z, old=OLD, zoned=zoned, elapsed=np.array([0, 12, 36], "m8[h]"), serial=np.arange(3) + 2**62)
    assert dict(read(path, "z").carried) == {
        "old": OLD_TEXT,
        "zoned": [f"2024-01-0{day}T00:00:00+09:00" for day in (4, 5, 6)],
        "elapsed": ["00:00:00", "12:00:00", "36:00:00"],
        "serial": [str(2**62 + k) for k in range(3)],
    }
    for name, times in (("old", OLD), ("zoned", tokyo), ("elapsed", np.array([0, 12, 36], "m8[h]"))):
        np.testing.assert_array_equal(read(path, "z", time=name).times, times)
    table = pd.DataFrame({"z": Z, "kind": pd.Categorical(["a", None, "b"])}, pd.Index(OLD, name="Time"))
    assert read(mat(data=table)).carried == [("Time", OLD_TEXT), ("kind", ["a", "", "b"])]


@pytest.mark.parametrize(
    ("step", "last"),
    [
        (np.array([[90]], "m8[m]"), "2024-02-01T03:00:00+01:00"),
        (np.array([[(1, 0, 0)]], caldur_dtype), "2024-04-01T00:00:00+02:00"),
    ],
)
def test_a_regular_timetable_keeps_its_zone(mat, step, last):
    start = np.array([["2024-01-31T23"]], "M8[ms]").astype(float)
    origin = MatlabOpaque({"data": start, "tz": np.array(["Europe/Prague"])}, "datetime")
    times = np.zeros((1, 1), [(key, object) for key in ("origin", "specifiedAsRate", "stepSize", "sampleRate")])
    times[0, 0] = origin, np.array([[False]]), step, np.array([[np.nan]])
    table = convert_py_to_mat(pd.DataFrame({"z": Z}, OLD), "timetable")
    table.properties["any"][0, 0]["rowTimes"] = times
    assert dict(read(mat(data=table)).carried)["Time"][-1] == last


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
def test_array_outputs_hold_the_carried_columns(tmp_path, suffix):
    path, serials = tmp_path / f"out{suffix}", [str(2**62 + 1), "007"]
    carried = [("file", ["a", "é"]), ("year (AD)", ["1871", ""]), ("means", serials)]
    write_results(path, [*carried, ("x", Z[:2])], {"means": Z[:2]})
    saved = loadmat(path, simplify_cells=True) if suffix == ".mat" else dict(np.load(path))
    assert (list(saved["input_file"]), list(saved["input_means"])) == (["a", "é"], serials)
    np.testing.assert_array_equal([saved["year__AD_"], saved["means"]], [[1871, np.nan], Z[:2]])


def test_what_an_output_cannot_hold_is_said(tmp_path):
    with pytest.warns(UserWarning, match="without note"):
        write_results(tmp_path / "a.npy", [("note", [*"abc"]), ("x", Z)], {})
    with pytest.raises(InputError, match="32,767 characters"):
        write_results(tmp_path / "a.xlsx", [("note", ["a" * 40_000]), ("x", Z[:1])], {})


@pytest.mark.parametrize("suffix", [".csv", ".xlsx", ".parquet"])
def test_carried_text_comes_back(tmp_path, suffix):
    carried = [("note", ["a\x1bb", "two\nlines", "c"]), ("lead", ["-00:00:01", "00:00:00", "00:00:01"])]
    write_results(tmp_path / f"a{suffix}", [*carried, ("z", Z)], {})
    assert read(tmp_path / f"a{suffix}").carried == carried
