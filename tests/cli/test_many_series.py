"""`--by`: several series in one file."""

import csv
from pathlib import Path

import numpy as np
import pytest

from references.dense import kalman

SYSTEM = "prior: {mean: 0, covariance: 1}\ndynamics: {f: 0.8, noise: 0.3}\nmeasurement: {h: 1, noise: 0.5}\n"
Z = {"007": [0.5, 1.0, np.nan, 2.0], "7": [-1.0, -2.0, 0.0], "NA": [3.0, 1.0, 0.5, 0.0], "=a": [0.1, 0.2]}


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("system.yaml").write_text(SYSTEM)
    rows = [f"2024-0{step + 1}-01,{key},{z[step]}" for step in range(4) for key, z in Z.items() if step < len(z)]
    Path("sites.csv").write_text("\n".join(["date,site,z", *rows]))


def rows_of(text):
    return list(csv.DictReader(text.splitlines()))


@pytest.mark.parametrize("command", ["filter", "smooth"])
def test_interleaved_rows_keep_their_order_and_their_keys(cli, command):
    rows = rows_of(cli(command, "system.yaml", "sites.csv", "--by", "site"))
    assert [row["site"] for row in rows[:5]] == ["007", "7", "NA", "'=a", "007"]
    for key, z in Z.items():
        means = [float(row["x_mean"]) for row in rows if row["site"].lstrip("'") == key]
        assert means == pytest.approx(
            kalman(0, 1, 0.8, 0.3, 1, 0.5, np.array(z), command == "smooth").means[:, 0], abs=1e-3
        )


def test_the_system_file_may_name_the_column_and_a_forecast_gets_dates(cli):
    Path("system.yaml").write_text(SYSTEM + "by: site\n")
    rows = rows_of(cli("smooth", "system.yaml", "sites.csv", "--forecast", 2, "--paths", 1, "--plot", "sites.png"))
    later = [(row["site"], row["step"], row["date"]) for row in rows[13:17]]
    assert later == [
        ("007", "4", "2024-05-01"),
        ("007", "5", "2024-06-01"),
        ("7", "3", "2024-04-01"),
        ("7", "4", "2024-05-01"),
    ]
    assert float(rows[13]["x_mean"]) == pytest.approx(0.8 * float(rows[11]["x_mean"]), abs=1e-3)
    assert Path("sites.png").stat().st_size


@pytest.mark.parametrize(
    ("times", "later"),
    [
        ("1998 1999 2000", "2001"),
        ("29.01.2024 30.01.2024 31.01.2024", "01.02.2024"),
        ("2023-10 2023-11 2023-12", "2024-01"),
        ("2023Q2 2023Q3 2023Q4", "2024Q1"),
        ("2024-01-31 2024-02-29 2024-03-31", "2024-04-30"),
        ("0.5 1 1.5", "2"),
    ],
)
def test_a_forecast_writes_its_times_as_the_file_does(cli, times, later):
    Path("one.csv").write_text("time,z\n" + "".join(f"{time},0.3\n" for time in times.split()))
    assert rows_of(cli("filter", "system.yaml", "one.csv", "--forecast", 1))[-1]["time"] == later


def test_a_series_of_one_row_is_forecast_by_the_gap_of_another(cli):
    Path("system.yaml").write_text(
        "time: t\nprior: {mean: 0, covariance: 1}\ndynamics: {drift: 0, diffusion: 1}\nmeasurement: {h: 1, noise: 1}\n"
    )
    Path("data.csv").write_text("id,t,z\na,0,0\nb,1,0\na,3,0\n")
    last = rows_of(cli("filter", "system.yaml", "data.csv", "--by", "id", "--forecast", 1))[-1]
    assert (last["id"], last["t"], float(last["x_sd"])) == ("b", "4", pytest.approx(3.5**0.5, abs=1e-3))


def test_each_series_has_its_own_times_inputs_and_columns(cli):
    Path("system.yaml").write_text(
        "time: t\nby: id\nprior: {mean: 0, covariance: 1}\ndynamics: {drift: 0, diffusion: 1, inputs: u}\n"
        "measurement: {h: 1, noise: {column: r}}\n"
    )
    Path("data.csv").write_text("id,t,u,r,z\n1,5,2,1,0\n2,0,-1,3,4\n2,1,,1,\n1,8,,1,\n")
    rows = rows_of(cli("filter", "system.yaml", "data.csv"))
    assert [float(row["x_mean"]) for row in rows] == pytest.approx([0, 1, 0, 6], abs=1e-3)


def test_fit_takes_the_series_of_a_column(cli):
    Path("free.yaml").write_text(SYSTEM.replace("noise: 0.5", "noise: {start: 1, bounds: [0, null]}"))
    assert "12 measurements in 4 series" in cli("fit", "free.yaml", "sites.csv", "--by", "site")


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("site,z\na,1\n,2\nb,3\n", ["--by", "site"], "line 3: site is empty"),
        (
            "site,t,z\na,1,1\nb,0,2\na,0,3\n",
            ["--by", "site", "--time", "t"],
            "line 4: time goes backwards, from 1 to 0",
        ),
        ("site,t,z\na,1,1\na,2,2\nb,0,3\n", ["--time", "t"], "name their column with --by"),
        ("site,z\na,1\n", ["--by", "sight"], "did you mean 'site'"),
        ("site,z\n1,1\n2,1\n", ["--by", "z", "--columns", "z"], "cannot both"),
    ],
)
def test_errors_name_the_place(cli, text, options, message):
    Path("bad.csv").write_text(text)
    assert message in cli("filter", "system.yaml", "bad.csv", *options, fails=True)
