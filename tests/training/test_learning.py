"""`pointmass learn`, from a file to a system that the other commands open."""

import json
import subprocess
import sys
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import torch
import yaml
from conftest import ROOT
from scipy import stats
from torch.distributions import MultivariateNormal, Normal

from examples import tanks
from pointmass import InputError, load_system, run_filter
from pointmass.nn import StateSpaceModel
from pointmass.nn.formulas import compiled
from pointmass.nn.ready_made import Augmented, Linear, Neural
from pointmass.nn.saved import SavedSystem
from pointmass.nn.scaling import Scaling
from pointmass.training.learning.data import MeasuredData, Record
from pointmass.training.learning.learner import SystemLearner
from pointmass.training.learning.saving import _cholesky, saved_system
from pointmass.training.learning.scores import score

DATA = ["data.file=series.csv", "data.by=unit", "data.measurements=[y]", "data.inputs=[u]"]
BRIEF = [*DATA, "trainer.max_epochs=1", "trainer.updates=1"]
SCALING = Scaling(["y"], [100.0], [20.0], [10.0], ["u"], [5.0], [2.0])
STORED = ROOT / "tests" / "stored" / "learned_system"


def series(count=8, steps=15):
    """x' = 0.7 x + 30 + 4 (u − 5) + w and y = x + v, with sds of 5 and 3."""
    rng = np.random.default_rng(0)
    rows = []
    for unit in range(count):
        x = rng.normal(100, 13)
        for u in rng.normal(5, 2, steps):
            rows.append((f"unit {unit}", x + rng.normal(0, 3), u))
            x = 0.7 * x + 30 + 4 * (u - 5) + rng.normal(0, 5)
    return pd.DataFrame(rows, columns=["unit", "y", "u"])


def kalman(z, u, mean, variance, slope, forcing, noise, reading_noise):
    """The mean and sd of each reading, given the earlier ones."""
    predicted = []
    for reading, given in zip(z, u, strict=True):
        predicted.append((mean, np.sqrt(variance + reading_noise)))
        if not np.isnan(reading):
            gain = variance / (variance + reading_noise)
            mean, variance = mean + gain * (reading - mean), (1 - gain) * variance
        mean, variance = slope * mean + forcing(given), slope**2 * variance + noise
    return np.array(predicted).T


@pytest.fixture
def measured(project, monkeypatch):
    series().to_csv("series.csv", index=False)
    monkeypatch.setattr("pointmass.training.jobs.learn_job.save_plot", lambda *arguments: None)


def results(folder):
    return json.loads(Path(folder, "results.json").read_text())


def data_of(table, tmp_path, **options):
    table.to_csv(tmp_path / "z.csv", index=False)
    config = yaml.safe_load((ROOT / "conf" / "learn.yaml").read_text()) | {"trainer": {"batch_size": 4, "updates": 1}}
    config["data"] |= {"file": tmp_path / "z.csv", "measurements": ["y"], "inputs": ["u"], **options}
    return MeasuredData(config)


def test_series_are_split_whole_and_scaled_by_the_training_part(tmp_path):
    table = series(20)
    data = data_of(table, tmp_path, by="unit")
    keys = {part: [record.key for record in records] for part, records in data.parts.items()}
    assert [len(names) for names in keys.values()] == [14, 3, 3]
    assert {name for names in keys.values() for name in names} == set(table.unit)
    table.loc[~table.unit.isin(keys["train"]), ["y", "u"]] *= 1000
    assert data_of(table, tmp_path, by="unit").scaling == data.scaling
    assert data.scaling.means == pytest.approx([table.y[table.unit.isin(keys["train"])].mean()])


def test_a_single_series_is_split_by_time_and_cut_into_windows(tmp_path):
    table = series(1, 100)
    data = data_of(table, tmp_path, window=30)
    assert [(record.start, len(record.z)) for (record,) in data.parts.values()] == [(0, 70), (70, 15), (85, 15)]
    assert len(data.windows) == 3
    assert np.concatenate([window.z[:, 0] for window in data.windows]) == pytest.approx(table.y[:70])
    apart = data_of(table, tmp_path, test_file=tmp_path / "z.csv")
    assert [len(record.z) for (record,) in apart.parts.values()] == [85, 15, 100]


def test_the_scores_are_those_of_a_kalman_filter():
    table = series(1, 30)
    z, u = table.y.to_numpy().copy(), table.u.to_numpy()
    z[10] = np.nan
    model = Linear(SCALING)
    # Untrained, it pulls back by half of (10 / 20)², and each noise is 0.65 of a change.
    parameters = (100, 20.5**2, 0.875, lambda given: 12.5, 6.5**2, 6.5**2)
    mean, sd = kalman(z, u, *parameters)[:, 5:]
    free, free_sd = kalman(np.where(np.arange(30) < 5, z, np.nan), u, *parameters)[:, 5:]
    found = score(model, [Record("a", 0, z[:, None], u[:, None])], ["y"], 5, {"tolerance": 1e-3}).metrics
    z = z[5:]
    assert found == pytest.approx(
        {
            "log_likelihood": np.nanmean(stats.norm.logpdf(z, mean, sd)),
            "rmse": np.sqrt(np.nanmean((z - mean) ** 2)),
            "coverage": np.sum(abs(z - mean) < 1.96 * sd) / 24,
            "free_run_rmse": np.sqrt(np.nanmean((z - free) ** 2)),
            "free_run_coverage": np.sum(abs(z - free) < 1.96 * free_sd) / 24,
            "missed_tolerance": 0,
        },
        rel=1e-3,
    )


def test_a_learned_system_is_near_the_truth_and_every_command_opens_it(project, cli):
    import mlflow

    table = series(20, 25)
    table.to_csv("series.csv", index=False)
    training = ["model=linear", "optimizer.lr=0.1", "trainer.max_epochs=1", "trainer.updates=40", "test.enabled=false"]
    cli("learn", *DATA, *training, "tracking.register=mine", "tracking.alias=best", "hydra.run.dir=run")
    assert {file.name for file in Path("run/plots").iterdir()} == {
        "val_f.png",
        "val_forecasts.png",
        "val_residuals.png",
    }
    one = table[table.unit == "unit 0"]
    truth = kalman(one.y, one.u, 100, 13**2, 0.7, lambda u: 30 + 4 * (u - 5), 25, 9)[0]
    result = run_filter(*load_system("models:/mine@best"), one.y.to_numpy(), one[["u"]].to_numpy(), check=True)
    assert np.std(result.predicted[1:, 0] - truth[1:]) < 0.1 * one.y.std()
    one.to_csv("one.csv", index=False)
    cli("filter", "models:/mine@best", "one.csv", "-o", "filtered.csv")
    cli("smooth", "run", "one.csv", "-o", "smoothed.csv")
    for name in ("filtered.csv", "smoothed.csv"):
        assert pd.read_csv(name)["y_mean"].iloc[-1] == pytest.approx(result.means[-1, 0], abs=0.1)
    study = ["system=file", "system.file=models:/mine@best", "system.inputs=[5]", "system.steps=4", "study.runs=2"]
    cli("compare", *study, "estimator=controlled", "hydra.run.dir=study")
    assert results("study")["study/error"] < 0.03
    (served,) = Path("mlruns").rglob("MLmodel")
    predicted = mlflow.pyfunc.load_model(str(served.parent)).predict(one[["y", "u"]])
    assert predicted["y_predicted"].to_numpy() == pytest.approx(result.predicted[:, 0], abs=0.1)


def test_a_stopped_job_ends_like_its_repeat_and_minds_its_file(measured, cli, monkeypatch):
    step = SystemLearner.training_step

    def failing(learner, *arguments):
        if isinstance(learner.model, Neural) and learner.current_epoch == 1:
            raise InputError("stopped")
        return step(learner, *arguments)

    with monkeypatch.context() as patch:
        patch.setattr(SystemLearner, "training_step", failing)
        cli("learn", *BRIEF, "trainer.max_epochs=2", "baselines.epochs=1", "hydra.run.dir=run", fails=True)
    series(9).to_csv("series.csv", index=False)
    assert "series.csv has changed" in cli("resume", "run", fails=True)
    series().to_csv("series.csv", index=False)
    cli("resume", "run")
    assert {"val/rmse", "val/linear/rmse", "test/free_run_rmse", "test/linear/coverage"} <= results("run").keys()
    assert "metrics match exactly" in cli("repeat", "run")


def test_a_sweep_ranks_and_a_search_tests_only_its_winner(measured, cli):
    printed = cli("learn", "-m", *BRIEF, "model=linear", "optimizer.lr=1e-6,0.1", "test.enabled=false")
    assert "optimizer.lr=0.1 leads" in printed
    search = ["search=network", "search.trials=1", "hydra/launcher=basic", "hydra.sweep.dir=found"]
    assert "pointmass learn --config-dir" in cli("learn", "-m", *BRIEF, *search)
    assert not [key for key in results("found/0") if key.startswith("test/")]
    assert "test/linear/rmse" in json.loads(Path("found/metrics.json").read_text())
    cli("learn", "--config-dir", "found", "experiment=winner", "test.enabled=false", "hydra.run.dir=again")
    assert results("again") == results("found/0")


def test_a_missed_tolerance_is_told(measured, capsys):
    from pointmass.cli.main import main

    budget = ["filter.max_nodes=8", "filter.tolerance=1e-6", "filter.max_work=0.001"]
    assert not main(["learn", *BRIEF, *budget, "model=linear", "test.enabled=false", "hydra.run.dir=run"])
    assert "missed its tolerance or left out a series in 1 of 1 updates" in capsys.readouterr().err
    assert results("run")["val/missed_tolerance"] == 1


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("data.measurements=[height]", "height"),
        ("data.test_share=0.9", "leave none to train on"),
        ("model=augmented", "model.state is missing"),
        ("model.dimension=3", "1 or 2 axes"),
        ("model.networks=[g]", "model.networks"),
    ],
)
def test_bad_settings_are_named(measured, cli, override, message):
    assert message in cli("learn", *BRIEF, override, fails=True)


@pytest.mark.parametrize("text", ["open('made', 'w')", "x.real", "[x]", "y + 1", "x +", "min(x)", "'x'"])
def test_a_formula_is_only_arithmetic(text):
    with pytest.raises(InputError, match=r"model\.f"):
        compiled("model.f", text, ["x"])


def test_physics_starts_as_its_formulas():
    parameters = {"rate": {"start": 0.5, "positive": True}, "gain": -2}
    f = {"x": "x - outflow + gain * min(u, 3) ** 2"}
    model = Augmented(SCALING, {"x": {"mean": 4, "sd": 1}}, f, ["2 * x"], parameters, {"outflow": "rate * sqrt(x)"})
    x = torch.tensor([[4.0], [-1.0]], dtype=torch.float64)
    assert model.transition(x, torch.tensor([5.0]), 0).mean.ravel().tolist() == pytest.approx([-15, -19])
    assert model.measurement(x, 0).mean.ravel().tolist() == [8, -2]


class Counts(StateSpaceModel):
    def __init__(self):
        super().__init__()
        self.slope = torch.nn.Parameter(torch.tensor(0.8))

    def prior(self):
        return Normal(torch.ones(1), 0.5)

    def transition(self, x, u, k):
        return MultivariateNormal(self.slope * x + 0.05 * u + 0.01 * k, 0.1 * self.slope * torch.eye(1))

    def measurement(self, x, k):
        return torch.distributions.Poisson(x.exp())


@pytest.mark.parametrize("kind", ["networks", "own class"])
def test_a_saved_model_is_the_trained_one(kind, tmp_path):
    settings = {"networks": ["f", "h", "step_noise", "reading_noise"], "widths": [4], "limits": [None, 110]}
    torch.manual_seed(0)
    model = Neural(SCALING, **settings) if kind == "networks" else Counts()
    for parameter in model.parameters():
        parameter.data += 0.1 * torch.randn_like(parameter)
    z = np.array([90.0, 110, 95] if kind == "networks" else [3.0, 0, 5])
    u = np.array([[4.0], [6.0]])
    saved_system(model, settings, SCALING, 0.01).save(tmp_path / "model.npz")
    assert b"test_learning" not in (tmp_path / "model.npz").read_bytes()
    expected = model.log_likelihood(z[None], u[None]).item()
    assert run_filter(*load_system(tmp_path), z, u).log_likelihood == pytest.approx(expected, abs=2e-3)


def test_counts_are_scored_too():
    record = Record("a", 0, np.array([[3.0], [0], [5], [1]]), np.full((4, 1), 5.0))
    assert {"rmse", "coverage", "free_run_rmse"} <= set(score(Counts(), [record], ["y"], 1, {}).metrics)


def test_a_file_is_split_as_the_training_data_was_if_it_has_that_column(measured, cli):
    replace(saved_system(Linear(SCALING), {}, SCALING, 0.03), by="unit").save(Path("model.npz"))
    plain, split = (cli("filter", "model.npz", "series.csv", *words) for words in ([], ["--by", "unit"]))
    assert plain == split
    series(1, 5).drop(columns="unit").to_csv("one.csv", index=False)
    assert len(cli("filter", "model.npz", "one.csv").splitlines()) == 6


@pytest.mark.parametrize("name", ["neural", "augmented", "graphs"])
def test_stored_systems_open(name):
    expected = json.loads((STORED / "results.json").read_text())[name]
    result = run_filter(*load_system(STORED / f"{name}.npz"), expected["z"], expected["u"])
    assert result.log_likelihood == pytest.approx(expected["log_likelihood"], abs=2e-3)


def test_the_factor_that_is_exported_is_choleskys():
    matrix = torch.tensor([[4.0, 1, -1], [1, 3, 0.5], [-1, 0.5, 2]])
    assert torch.allclose(_cholesky(matrix[None]), torch.linalg.cholesky(matrix))


def test_other_files_are_refused(tmp_path):
    with pytest.raises(InputError, match="not a pointmass learned system"):
        load_system(ROOT / "tests" / "stored" / "run")
    SavedSystem("linear", {"dimension": 1}, {}, SCALING, ["y"], 0.1).save(tmp_path / "model.npz")
    with pytest.raises(InputError, match="damaged"):
        load_system(tmp_path)


def test_importing_the_package_brings_no_pytorch():
    code = "import sys; from pointmass import load_system; assert 'torch' not in sys.modules"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_the_tanks_script_prepares_its_steps_and_its_model(project, cli, monkeypatch):
    record = SimpleNamespace(u=np.arange(12.0), y=10 + np.arange(12.0))
    monkeypatch.setitem(sys.modules, "nonlinear_benchmarks", SimpleNamespace(Cascaded_Tanks=lambda: (record, None)))
    commands = []
    monkeypatch.setattr(tanks, "pointmass", commands.append)
    tanks.main(["learn"])
    table = pd.read_csv("outputs/tanks/estimation.csv")
    assert table.to_numpy().tolist() == [[10, 0.5, 2.5], [14, 4.5, 6.5], [18, 8.5, 10.5]]
    settings = yaml.safe_load(cli(*commands[0], "--cfg", "job"))["model"]
    del settings["_target_"]
    model = Augmented(Scaling.of(["y"], [record.y[:, None]], ["early", "late"], [np.ones((12, 2))]), **settings)
    flooded = model.transition(torch.full((1, 2), 10.0).double(), torch.full((2,), 9.0), 0).mean
    assert flooded.ravel().tolist() == pytest.approx([10, 10.6], abs=0.1)
