import csv
import subprocess
import sys

import numpy as np
import pytest
from conftest import ROOT
from scipy.io import loadmat

from pointmass.cli.main import COMMANDS
from references.linear_systems import SYSTEMS

TRACKER = """
state: [position, speed]
prior: {mean: [0, 0], covariance: [4, 1]}
dynamics:
  f: [[1, 1], [0, 1]]
  noise: [[1e-1, 0.15], [0.15, 0.3]]
  inputs: [thrust]
  input_matrix: [0.5, 1]
measurement: {h: [[1, 0]], noise: 1}
"""
LEVEL = "prior: {mean: 0, covariance: 1}\ndynamics: {f: 0.5, noise: 1, offset: 2}\nmeasurement: {h: 1, noise: 1}\n"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "level.yaml").write_text(LEVEL)
    (tmp_path / "z.csv").write_text("z\n1\n2\n")


def table(text):
    rows = list(csv.DictReader(text.splitlines()))
    return {name: [row[name] for row in rows] for name in rows[0]}


def test_filter_matches_the_kalman_filter_and_carries_text_as_text(cli, tmp_path):
    system, thrust = SYSTEMS["2-D"], np.arange(10) % 3
    inputs = np.outer(thrust, [0.5, 1])
    measurements = system.simulate(10, inputs=inputs)
    (tmp_path / "my system (1).yaml").write_text(TRACKER)
    rows = [f"2020-01-{k + 1:02};=HYPERLINK(1);{thrust[k]};{measurements[k, 0]}".replace(".", ",") for k in range(10)]
    (tmp_path / "a=b, c.csv").write_text("\n".join(["Date;@note;Thrust;range", *rows]), encoding="utf-16")
    cli("filter", "my system (1).yaml", "a=b, c.csv", "-o", "out/estimates.csv", "--plot", "out.png")
    columns = table((tmp_path / "out" / "estimates.csv").read_text())
    means, covs, log_likelihood = system.filter(measurements, inputs)
    np.testing.assert_allclose(np.array([columns["position_mean"], columns["speed_mean"]], float).T, means, atol=1e-6)
    np.testing.assert_allclose(np.array(columns["cov_position_speed"], float), covs[:, 0, 1], atol=1e-6)
    assert np.array(columns["log_likelihood"], float).sum() == pytest.approx(log_likelihood)
    assert (columns["Date"][9], columns["'@note"][0]) == ("2020-01-10", "'=HYPERLINK(1)")
    assert (tmp_path / "out.png").read_bytes().startswith(b"\x89PNG")


def test_own_functions_forecast_and_matlab_output(cli):
    cli("filter", ROOT / "examples" / "growth.yaml", "z.csv", "--forecast", 3, "-o", "out.mat")
    saved = loadmat("out.mat")
    assert saved["means"].shape == (5, 1)
    assert saved["log_likelihoods"].ravel().astype(bool).tolist() == [True, True, False, False, False]


@pytest.mark.parametrize("suffix", ["csv", "npy", "npz", "mat"])
def test_predict_reads_what_it_wrote(cli, suffix):
    cli("predict", "level.yaml", "--rule", "midpoint", "-o", f"one.{suffix}", "--plot", "p.svg")
    columns = {
        name: np.array(cells, float) for name, cells in table(cli("predict", "level.yaml", f"one.{suffix}")).items()
    }
    mean = np.average(columns["x"], weights=columns["density"])
    assert (mean, np.average((columns["x"] - mean) ** 2, weights=columns["density"])) == pytest.approx((3, 1.3125))


def test_predict_reads_its_own_npy_from_auto(cli):
    cli("predict", "level.yaml", "-o", "one.npy")
    columns = table(cli("predict", "level.yaml", "one.npy"))
    assert np.average(np.array(columns["x"], float), weights=np.array(columns["density"], float)) == pytest.approx(3)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("dynamics", "dinamics", "did you mean 'dynamics'"),
        ("covariance", "covarience", "did you mean 'covariance'"),
        ("noise: 1, offset", "noise: -1, offset", "dynamics: noise must not have a negative variance"),
        ("noise: 1, offset", "noise: {distribution: laplas}, offset", "did you mean 'laplace'"),
        ("f: 0.5", "f: 'nothing.py:f'", "cannot load nothing.py"),
        ("f: 0.5", "f: 0.5, f: 1", "line 2"),
        ("h: 1, ", "", "needs the key 'h'"),
        ("covariance: 1", "covariance: 1, nodes: 100000000", "GB"),
        ("f: 0.5", "f: !!python/object/apply:os.getpid []", "line 2"),
    ],
)
def test_a_bad_system_file_gets_one_line(cli, tmp_path, old, new, cause):
    (tmp_path / "level.yaml").write_text(LEVEL.replace(old, new))
    (line,) = cli("filter", "level.yaml", "z.csv", fails=True).splitlines()
    assert cause in line


def test_an_error_in_the_users_function_is_located(cli, tmp_path):
    (tmp_path / "mine.py").write_text("def f(x, u, k):\n    return x / k.missing\n")
    (tmp_path / "level.yaml").write_text(LEVEL.replace("f: 0.5, noise: 1, offset: 2", "f: 'mine.py:f', noise: 1"))
    assert "mine.py line 2" in cli("filter", "level.yaml", "z.csv", fails=True)


def test_inputs_are_never_overwritten(cli, tmp_path):
    assert "one of the inputs" in cli("filter", "level.yaml", "z.csv", "-o", "./z.csv", fails=True)
    assert (tmp_path / "z.csv").read_text() == "z\n1\n2\n"
    assert "No such file" in cli("filter", "level.yaml", "none.csv", fails=True)
    assert "did you mean 'filter'" in cli("fliter", fails=True)


@pytest.mark.parametrize("command", COMMANDS)
def test_help(cli, command):
    assert f"pointmass {command}" in cli(command, "--help")
    assert command in cli("--help")


def test_predicting_and_filtering_load_no_training_library():
    script = (
        "import sys; from pointmass.cli.main import main; main(['--help']); main(['filter', 'level.yaml', 'z.csv']);"
        "print({name.partition('.')[0] for name in sys.modules} & {'torch', 'lightning', 'mlflow', 'hydra', 'optuna'})"
    )
    printed = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout
    assert "x_mean" in printed
    assert printed.endswith("set()\n")


def test_carried_columns_never_share_a_name(cli, tmp_path):
    (tmp_path / "z.csv").write_text("step,note,note,note,z\n7,a,b,c,1\n8,d,e,f,2\n")
    columns = table(cli("filter", "level.yaml", "z.csv"))
    assert [columns[name][0] for name in ("step", "input_step", "note", "input_note", "input_note_2")] == [*"07abc"]


@pytest.mark.parametrize(("name", "cells"), [("site", ["alpha", "beta", "gamma"]), ("year", ["1871", "1872", "1873"])])
def test_a_plot_is_labelled_by_the_rows_of_the_file(name, cells, tmp_path, cli, monkeypatch):
    figures = []
    monkeypatch.setattr("pointmass.cli.estimating._save", lambda figure, path: figures.append(figure))
    (tmp_path / "s.yaml").write_text(
        "prior: {mean: 0, covariance: 1}\ndynamics: {f: 1, noise: 1}\nmeasurement: {h: 1, noise: 1}"
    )
    (tmp_path / "z.csv").write_text(f"{name},z\n" + "".join(f"{cell},0.5\n" for cell in cells))
    cli("filter", tmp_path / "s.yaml", tmp_path / "z.csv", "--plot", tmp_path / "a.png")
    figures[0].draw_without_rendering()
    panel = figures[0].axes[0]
    assert panel.get_xlabel() == name
    assert [text.get_text() for text in panel.get_xticklabels() if 0 <= text.get_position()[0] % 1871 <= 2] == cells
