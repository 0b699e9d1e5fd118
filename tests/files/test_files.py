import codecs
import contextlib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.io import savemat

from pointmass import InputError
from pointmass._storage.atomic import replacing
from pointmass.files.columns import ReadOptions
from pointmass.files.densities import read_density
from pointmass.files.measurements import read_series

NAN = np.nan
PLAIN = "Date,Flow\n2020-01-01,1.5\n2020-01-02,\n2020-01-03,-20.25\n"
DATES = ["2020-01-01", "2020-01-02", "2020-01-03"]


def read(tmp_path, content, names=(), size=1, **options):
    path = tmp_path / "z.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_series(path, ReadOptions(**options), names, (), size)


@pytest.mark.parametrize("names", [(), ("FLOW",)])
@pytest.mark.parametrize(
    "content",
    [
        PLAIN,
        codecs.BOM_UTF8 + PLAIN.encode(),
        PLAIN.encode("utf-16"),
        PLAIN.encode("utf-16-be"),
        PLAIN.replace("\n", "\r\n"),
        PLAIN.replace("\n", "\r"),
        PLAIN.replace("\n", "\n\n"),
        PLAIN.replace(",", ";").replace(".", ","),
        PLAIN.replace(",", "\t").replace(".", ","),
        PLAIN.replace(",\n", ",NA\n").replace(",", "   "),
        PLAIN.replace(",\n", ",NA\n").replace(",", " ").replace(".", ","),
        PLAIN.replace(",", " , ").replace("-20", "−20"),
        PLAIN.replace("1.5", '"1,5"').replace("-20.25", '"-20,25"'),
        PLAIN.replace("\n", ",\n"),
        PLAIN.replace("2020-01-02", ",\n\n2020-01-02"),
        "sep=;\n" + PLAIN.replace(",", ";"),
        "River gauge 7\n\n" + PLAIN + "\n(C) 2015 The Water Board, London, UK\n",
        "River gauge,\n" + PLAIN + "Source: the gauge,\n",
        "# exported 2020\n" + PLAIN.upper(),
    ],
)
def test_csv_as_people_save_it(tmp_path, content, names):
    series = read(tmp_path, content, names)
    np.testing.assert_array_equal(series.measurements[:, 0], [1.5, NAN, -20.25])
    assert [cells for _, cells in series.carried] == [DATES]


@pytest.mark.parametrize(
    ("content", "size", "expected"),
    [
        ("date,z\n2020-01-01,1\n2020-01-02,2\nTotal,3\n", 1, [[1], [2]]),
        ("site,z\na,1\nb,2\nTOTAL:,3\nSource: gauge\n", 1, [[1], [2]]),
        ("kind,z\ntotal,1\npart,2\ntotal,3\n", 1, [[1], [2], [3]]),
        ("t;z\n0,5;1.120\n1,0;963\n", 1, [[1120], [963]]),
        ("1.5,2,,4\n", 1, [[1.5], [2], [NAN], [4]]),
        ("1.5\n2\n", 1, [[1.5], [2]]),
        ("z\n1,5\n2,25\n7\n", 1, [[1.5], [2.25], [7]]),
        ('z\n1\n""\n3\n\n', 1, [[1], [NAN], [3]]),
        ("z\nNA\n1\nNA\n", 1, [[NAN], [1], [NAN]]),
        ("a,b\n1,5\n2,25\n", 2, [[1, 5], [2, 25]]),
        ("1,5\n2,25\n", 2, [[1, 5], [2, 25]]),
        ("a,b\n,\n1,\n,\n,4\n3,4\n,\n", 2, [[NAN, NAN], [1, NAN], [NAN, NAN], [NAN, 4], [3, 4]]),
        (",z\n0,1.5\n1,2e-3\n2,\n", 1, [[1.5], [0.002], [NAN]]),
        ('t,z\n1,"1,234.5"\n2,"2,000"\n', 1, [[1234.5], [2000]]),
        ("t;z\n1;1.234,5\n2;2,125\n", 1, [[1234.5], [2.125]]),
        ("time,z,note\n2020-01-01 10:00,1.5,gauge 2\n2020-01-01 11:00,2.5,\n", 1, [[1.5], [2.5]]),
    ],
)
@pytest.mark.filterwarnings("ignore:.*named like a total")
def test_other_layouts(tmp_path, content, size, expected):
    np.testing.assert_array_equal(read(tmp_path, content, size=size).measurements, expected)


def test_many_columns_are_not_all_listed(tmp_path):
    with pytest.raises(InputError, match="2,988 more"):
        read(tmp_path, ",".join(["1.5"] * 3000), size=2)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("name", "times", "trouble"),
    [
        ("year", "1871 1872 1880", "line 4.*gap"),
        ("when", "01.03.2020 02.03.2020 03.03.2020 09.03.2020", "line 5.*gap"),
        ("date", "2020-01-03 2020-01-02 2020-01-01", "backwards"),
        ("date", "2020-01-31 2020-02-29 2020-03-31 2020-04-30", None),
        ("date", "2024-01-04 2024-01-05 2024-01-08 2024-01-09", None),
        ("date", "11/01/2020 12/01/2020 01/01/2021", None),
        ("month", "202011 202012 202101", None),
        ("quarter", "2020Q3 2020Q4 2021Q1", None),
    ],
)
def test_gaps_in_a_time_column_are_reported(tmp_path, name, times, trouble):
    text = f"{name},z\n" + "".join(f"{time},1.5\n" for time in times.split())
    with pytest.warns(UserWarning, match=trouble) if trouble else contextlib.nullcontext():
        assert len(read(tmp_path, text).measurements) == len(times.split())


def test_spaced_file_with_a_title_and_a_credit(tmp_path):
    text = "Exchange Rate Service\nJul.Day YYYY/MM/DD Wdy GBP/USD\n"
    text += "1 1997/01/02 Thu 0.5\n2 1997/01/03 Fri 0.25\n(C) 2015 by A. Name, Somewhere\n"
    series = read(tmp_path, text, ["gbp/usd"])
    assert series.measurements.tolist() == [[0.5], [0.25]]
    assert dict(series.carried)["Wdy"] == ["Thu", "Fri"]


def test_legacy_code_page_is_read_with_a_warning_or_by_name(tmp_path):
    with pytest.warns(UserWarning, match="Windows-1252"):
        assert read(tmp_path, "Ort;Höhe\nKöln;1,5\n".encode("cp1252"), ["höhe"]).carried == [("Ort", ["Köln"])]
    assert read(tmp_path, "místo;z\nPlzeň;1,5\n".encode("cp1250"), encoding="cp1250").carried == [("místo", ["Plzeň"])]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("t,z\n1,1.5\n2,1.2x\n3,4\n", "line 3.*not a number"),
        ("t,z\n1,abc\n2,1\n3,4\n", "line 2"),
        ("t,z\n1,1\n2,1\n3,abc\n", "line 4"),
        ("z\n1\n2\n3.5.1\n", "line 4"),
        ("t,z\n1,1\n2,inf\n3,4\n", "line 3"),
        ("t,z\n1,1.5\n2,2,5\n3,4\n", "line 3.*3 cell"),
        ("t,z\n1,1.5\n2,3\n3\n", "line 4"),
        ("t,z\n1,1,5\n2,2,5\n", "line 1.*header"),
        ("t;z\n1;1.120\n2;1.160\n3;963\n", "line 2.*thousands"),
        ("z\n1.120\n1.160\n963\n", "line 2.*thousands"),
        ("t;z\n1;1,120\n2;963\n", "line 2.*thousands"),
        ("t,z\n,-\n1,5\n2,6\n", "line 2.*units"),
        ("z\n-\n5\n6\n", "line 2.*units"),
        ("z\n1\n#DIV/0!\n3\n4\n", "line 3"),
        ("t;z\n1;1.5\n2;2,5\n", "line 3.*decimal"),
        ("t\tz\n1\t1,234\n2\t2,500\n", "line 2.*thousands"),
        ("z\n1\n\n3\n4\n5\n", "line 3.*--blank-rows"),
        ("a,b\n1.5,2\n3,4\n", "Choose among a, b"),
        ('t,z\n1,"2\n' + "2,3\n" * 9, "line 2"),
        ("date,site,z\n-,name,-\n2020-01-01,a,1\n2020-01-02,b,2\n", "line 2.*units"),
        ("t,z\nabout 1,5.5\n2,6\n3,7\n", "line 2"),
        ("(1),5.5\n2,6\n3,7\n", "line 1"),
        ("", "no numbers"),
        (b"PK\x03\x04", "workbook"),
    ],
)
def test_ambiguous_or_broken_files_name_the_line_and_cause(tmp_path, content, cause):
    with pytest.raises(InputError, match=cause):
        read(tmp_path, content)


def test_options_settle_ambiguity(tmp_path):
    assert read(tmp_path, "t\tz\n1\t1,234\n", decimal=".").measurements.tolist() == [[1234]]
    assert len(read(tmp_path, "z\n1\n\n3\n", blank_rows="missing").measurements) == 3
    assert len(read(tmp_path, "z\n1\n\n3\n", blank_rows="skip").measurements) == 2


@given(
    st.lists(st.tuples(*[st.floats(-1e6, 1e6).map(lambda value: round(value, 2))] * 2), min_size=1, max_size=8),
    st.sampled_from([(",", "."), (";", ","), ("\t", ","), (" ", "."), (" ", ","), ("|", ".")]),
)
def test_what_is_written_is_read(tmp_path_factory, rows, style):
    text = "\n".join(style[0].join(str(cell).replace(".", style[1]) for cell in row) for row in [("a", "b"), *rows])
    np.testing.assert_array_equal(read(tmp_path_factory.mktemp("csv"), text, size=2).measurements, rows)


def test_array_files(tmp_path):
    values = np.array([[1.0, 2], [NAN, 4], [5, 6]])
    np.save(tmp_path / "a.npy", values)
    np.savez(tmp_path / "b.npz", z=values, t=np.arange(3), dt=0.1)
    savemat(tmp_path / "c.mat", {"z": values.T, "t": np.arange(3), "note": "text"})
    savemat(tmp_path / "d.mat", {"data": {"a": values[:, 0], "b": values[:, 1]}})
    for name in ("a.npy", "b.npz", "c.mat", "d.mat"):
        np.testing.assert_array_equal(read_series(tmp_path / name, ReadOptions(), (), (), 2).measurements, values)
    np.save(tmp_path / "e.npy", np.array([{}], dtype=object))
    (tmp_path / "f.mat").write_bytes((tmp_path / "c.mat").read_bytes()[:150])
    for name, cause in (("e.npy", "pickled"), ("f.mat", "cannot be read")):
        with pytest.raises(InputError, match=cause):
            read_series(tmp_path / name, ReadOptions(), (), (), 2)


def test_density_rows_in_any_order_must_fill_an_even_grid(tmp_path):
    path = tmp_path / "p.csv"
    path.write_text("density,x,y\n4,1,5\n1,0,3\n3,1,3\n2,0,5\n")
    np.testing.assert_allclose(read_density(path, ReadOptions()).values * 20, [[1, 2], [3, 4]])
    for text, cause in (
        ("x,p\n0,1\n1,1\n3,1\n", "line 3.*evenly"),
        ("x,p\n0,1\n1,NaN\n", "line 3"),
        ("x,y,p\n0,0,1\n1,1,1\n", "each node"),
    ):
        path.write_text(text)
        with pytest.raises(InputError, match=cause):
            read_density(path, ReadOptions())


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path):
    path = tmp_path / "kept.txt"
    path.write_text("old")
    with pytest.raises(OSError, match="disk"), replacing(path) as partial:
        partial.write_text("half")
        raise OSError("disk full")
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [("kept.txt", "old")]
