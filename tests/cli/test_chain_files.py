"""Markov chains in system files and on the command line."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from pointmass import Markov, Measurement, likeliest_path, run_filter, smooth
from pointmass.files.system import SystemFile

COUNTS = [0, 1, 7, 5, 9, 0, 1, 0, 2, 8]
WEATHER = """
dynamics:
  names: [dry, =wet]
  transition: [[null, {start: 0.1, bounds: [0, 1]}], [0.3, null]]
measurement:
  columns: [y]
  by_state:
    - {distribution: poisson, mu: 1}
    - {model: poisson, h: 0, offset: {start: 1.8}}
"""


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pd.DataFrame({"site": list("aaaaaabbbb"), "t": range(10), "y": COUNTS}).to_csv("z.csv", index=False)
    return tmp_path


def test_fit_and_smooth_with_the_likeliest_path(folder, cli):
    (folder / "s.yaml").write_text(WEATHER)
    cli("fit", "s.yaml", "z.csv", "--by", "site")
    system = SystemFile(folder / "s.fitted.yaml").build()
    assert np.exp(system.log_likelihood[1].offset) == pytest.approx(7.2, abs=0.2)
    cli("smooth", "s.fitted.yaml", "z.csv", "--likeliest", "--paths", 1, "--check", "-o", "o.csv", "--plot", "o.png")
    table = pd.read_csv("o.csv")
    np.testing.assert_allclose(table["state_dry"], smooth(*system, COUNTS).probabilities[:, 0])
    assert table["likeliest"].tolist() == [name.replace("=", "'=") for name in likeliest_path(*system, COUNTS).names]
    assert set(table["state_path1"]) == {"dry", "'=wet"}
    cli("smooth", "s.fitted.yaml", "z.csv", "--by", "site", "--likeliest", "--forecast", 1, "-o", "o.npz")
    assert np.load("o.npz")["probabilities"].shape == (12, 2)
    assert np.load("o.npz")["likeliest"].tolist()[-3:] == ["=wet", "", ""]


def test_limits_hold_for_the_distributions_of_the_states(folder):
    (folder / "s.yaml").write_text(
        "dynamics: {transition: [[1]]}\nmeasurement: {limits: [null, 3], by_state: [{distribution: poisson, mu: 2}]}"
    )
    assert run_filter(*SystemFile(folder / "s.yaml").build(), [3]).log_likelihood == pytest.approx(
        stats.poisson.logsf(2, 2)
    )


def test_counts_from_a_function_with_a_named_parameter(folder, cli):
    (folder / "herd.py").write_text(
        "from scipy import stats\ndef law(y, x, u, k, born):\n    return stats.poisson.logpmf(y, 0.5 * x + born)\n"
    )
    (folder / "s.yaml").write_text(
        "parameters: {born: 2}\nprior: {distribution: poisson, mu: 3}\ndynamics: {log_pmf: herd.py:law}\n"
        "measurement: {h: 1, noise: 2, columns: y}"
    )
    cli("filter", "s.yaml", "z.csv", "-o", "o.csv", "--plot", "o.png")
    herd = Markov.counts(lambda y, x, u, k: stats.poisson.logpmf(y, 0.5 * x + 2))
    right = run_filter(stats.poisson(3), herd, Measurement(1, 2), COUNTS)
    np.testing.assert_allclose(pd.read_csv("o.csv")["x_mean"], right.means[:, 0])


def test_a_map_from_files(folder, cli):
    passable = np.ones((10, 3), bool)
    passable[4, :2] = False
    np.savez("maps.npz", sea=passable, start=passable * [1, 0, 0])
    (folder / "s.yaml").write_text(
        "time: t\nprior: {file: maps.npz, variable: start}\nmeasurement: {h: [[1, 0]], noise: 2, columns: y}\n"
        "dynamics: {passable: {file: maps.npz, variable: sea}, diffusion: {start: 2}, drift: [0.5, 0]}"
    )
    cli("fit", "s.yaml", "z.csv", "-o", "fitted/s.yaml")
    cli("smooth", "fitted/s.yaml", "z.csv", "--likeliest", "-o", "o.csv", "--plot", "o.png")
    table = pd.read_csv("o.csv")
    assert passable[table["y_likeliest"].astype(int), table["x_likeliest"].astype(int)].all()
    right = smooth(*SystemFile(folder / "fitted/s.yaml").build(), COUNTS, times=range(10))
    np.testing.assert_allclose(table["y_mean"], right.means[:, 0])


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("dynamics: {transition: [[0.5, 0.4], [0, 1]]}", "row 0 of transition sums to 0.9"),
        ("dynamics: {transition: [[1]], diffusion: 1}", "diffusion cannot be used with transition"),
        ("dynamics: {rates: [[0]]}", "need times"),
        ("dynamics: {transition: [[1]]}\nnodes: 9", "nodes cannot be used with a Markov chain"),
        ("dynamics: {passable: {file: none.npy}, diffusion: 1}", "none.npy does not exist"),
        ("dynamics: {passable: [[1]]}", "diffusion"),
        ("dynamics: {transition: [[1]], names: [a]}\nprior: b", "unknown state as the prior: 'b'"),
        ("dynamics: {f: 1, noise: 1}\nprior: {mean: 0, covariance: 1}", "only a Markov chain has a likeliest path"),
    ],
)
def test_errors(folder, cli, text, words):
    (folder / "s.yaml").write_text(f"{text}\nmeasurement: {{h: 1, noise: 1, columns: y}}")
    assert words in cli("smooth", "s.yaml", "z.csv", "--likeliest", fails=True)
