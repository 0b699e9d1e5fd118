import json
import shutil
import socket
import subprocess
import sys
import weakref
from pathlib import Path

import numpy as np
import pytest
import torch
from conftest import ROOT, TINY, runs

from pointmass import Density, Dynamics, Grid, InputError, load_rule, predict
from pointmass.learned.model import Model
from pointmass.problems.gaussian_sum import GaussianSum
from pointmass.problems.streams import generator
from pointmass.training.configs import resolve
from pointmass.training.jobs.app import compose
from pointmass.training.jobs.job import Job, make_task
from pointmass.training.trainer import fit

STORED = ROOT / "tests" / "stored"
OPTIONS = sorted(
    f"{file.parent.name}={file.stem}"
    for file in (ROOT / "conf").glob("*/*.yaml")
    if file.parent.name not in ("search", "system", "estimator", "model") and file.stem != "convolutional"
)


def metrics(folder):
    return json.loads((Path(folder) / "metrics.json").read_text())


@pytest.mark.parametrize("option", OPTIONS)
def test_every_option_composes_and_trains_a_step(option, tmp_path):
    small = ["data.samples=60", "trainer.max_epochs=1", "data.preselect=false", f"paths.data={tmp_path}"]
    task, networks = make_task(resolve(compose([option, *small]))), []
    task.prepare()
    trained = fit(task, tmp_path / "last.ckpt", option, networks.append, lambda epoch, figures: None)
    assert not np.array_equal(trained.weights[0], networks[0].weights[0])
    assert all(np.isfinite(value) for value in task.validate(trained).values())


def test_a_job_records_everything_and_repeats_exactly(project, cli, monkeypatch):
    monkeypatch.undo()
    monkeypatch.chdir(project)
    assert "selective" in cli("train", *TINY, "hydra.run.dir=first")
    (run,) = runs(project)
    assert run.info.status == "FINISHED"
    assert metrics("first").items() <= run.data.metrics.items()
    assert {"test/hard/selective/accuracy", "test/all/compensated/mare", "test/all/best/rmse"} <= set(metrics("first"))
    assert (run.data.params["structure"], run.data.metrics["parameters"]) == ("87-128-64-2 tanh", 19650)
    assert {"data_hash", "source_hash", "version.torch"} <= set(run.data.tags)
    stored = {file.name for file in (project / "mlruns" / "artifacts").rglob("*.*")}
    assert {"model.npz", "config.yaml", "confusion.png"} <= stored

    cli("evaluate", f"model={run.info.run_id}", "test.samples=500", "-o", "again")
    assert metrics("again") == metrics("first")
    assert "not the model's own set-up" in cli("evaluate", "model=first", "problem=nonlinear", "test.samples=200")
    assert "N=30" in cli("evaluate", "model=first", "problem.nodes=20", fails=True)
    assert "match exactly" in cli("repeat", run.info.run_id)
    results = project / "first" / "results.json"
    results.write_text(json.dumps(json.loads(results.read_text()) | {"val/selective/rmse": 1.0}))
    assert "1 of" in cli("repeat", "first", fails=True)
    assert "another config" in cli("train", *TINY, "seed=1", "hydra.run.dir=first", fails=True)


@pytest.mark.parametrize(
    ("overrides", "cause"),
    [
        ("problem.noise_variance=-1", "problem.noise_variance must be"),
        ("problem.nodes=2", "problem.nodes must be"),
        ("problem.variances=[.nan,1]", "problem.variances"),
        ("data.beta=5", "keeps none"),
        ("optimizer.lr=1e4", "diverged"),
        ("optimizer.lr=-1", "learning rate"),
        ("net.activation=tan", "did you mean 'tanh'"),
    ],
)
def test_an_impossible_value_fails_the_run_in_one_line(project, cli, overrides, cause):
    (line,) = cli("train", *TINY, overrides, fails=True).splitlines()
    assert cause in line
    assert [run.info.status for run in runs(project)] == ["FAILED"]


@pytest.mark.parametrize(
    ("override", "cause"),
    [("data.sampels=3", "sampels"), ("head=nope", "classifier"), ("seed=0,1", "multirun")],
)
def test_an_unknown_option_fails_in_one_line(project, cli, override, cause):
    (line,) = cli("train", override, fails=True).splitlines()
    assert cause in line


def test_an_error_after_fitting_fails_the_run(project, cli, monkeypatch):
    monkeypatch.setattr("pointmass.training.jobs.job.run_test", lambda *arguments, **options: 1 / 0)
    assert "ZeroDivisionError" in cli("train", *TINY, fails=True)
    assert [run.info.status for run in runs(project)] == ["FAILED"]


def test_an_unreachable_server_fails_before_any_work(project, cli):
    with socket.socket() as reserved:  # bound but not listening, so it refuses
        reserved.bind(("127.0.0.1", 0))
        message = cli("train", *TINY, f"tracking.uri=http://127.0.0.1:{reserved.getsockname()[1]}", fails=True)
    assert "cannot be reached" in message
    assert not (project / "data").exists()


def test_a_truncated_cache_is_rebuilt(project, cli):
    cli("train", *TINY, "hydra.run.dir=first")
    (file,) = (project / "data").glob("*.npz")
    size = file.stat().st_size
    file.write_bytes(file.read_bytes()[: size // 2])
    cli("train", *TINY, "hydra.run.dir=second")
    assert file.stat().st_size == size
    assert metrics("first") == metrics("second")


def test_a_finished_job_holds_no_data(project, monkeypatch):
    held = []

    def watching(task, *arguments):
        held.extend(weakref.ref(part) for part in (task.data.arrays["features"], task.data.tensors[0]))
        return fit(task, *arguments)

    monkeypatch.setattr("pointmass.training.jobs.job.fit", watching)
    Job(resolve(compose([*TINY, "test.enabled=false"])), project / "job").run()
    assert [part() for part in held] == [None, None]


def test_k_fold_validates_on_every_row_once(project):
    config = resolve(compose([*TINY, "data.folds=3"]))
    results = Job(config, project / "job").run()
    folds = [json.loads((project / "job" / f"fold_{fold}" / "results.json").read_text()) for fold in range(3)]
    assert results["cv/selective/rmse"] == pytest.approx(np.mean([fold["val/selective/rmse"] for fold in folds]))
    held_out = []
    for fold in range(3):
        data = make_task(config | {"data": config["data"] | {"fold": fold}}).data
        data.prepare_data()
        assert not set(data.validation_rows) & set(data.training_rows)
        held_out += list(data.validation_rows)
    assert held_out == list(range(len(data.arrays["features"])))


def test_a_users_own_rule_function_and_config_folder(project, cli):
    (project / "conf" / "rules").mkdir(parents=True)
    (project / "conf" / "rules" / "mine.yaml").write_text(
        "defaults: [paper, _self_]\nheavy: {_target_: heavy_rule.Heavy}\n"
    )
    (project / "heavy_rule.py").write_text(
        "import numpy as np\nfrom pointmass.rules import NodeRule\n"
        "class Heavy(NodeRule):\n    name = 'heavy'\n"
        "    def weights(self, shape):\n        return np.full(shape, 1.02)\n"
    )
    own = [
        "rules=mine",
        "problem=nonlinear",
        "problem.f=system.py:f",
        "problem.f_options.slope=0.5",
        "head=classifier",
    ]
    for number in (1, 2):
        (project / "system.py").write_text(f"def f(x, u, k, slope, amplitude):\n    return slope * x + {number}\n")
        cli("train", *TINY, *own, f"hydra.run.dir=job{number}")
    assert 0 < metrics("job2")["test/all/heavy/accuracy"] < 1
    assert len(list((project / "data").glob("*.npz"))) == 2
    assert "to run that code, name it" in cli("evaluate", "model=job2", fails=True)
    with pytest.raises(InputError, match="classifier"):
        load_rule("job2", compensate=True)
    from pointmass.rules import RULES

    del RULES.classes["heavy"]
    with pytest.raises(InputError, match="import its module"):
        load_rule("job2")


def test_a_user_trains_their_own_local_model(project, cli):
    shutil.copytree(ROOT / "examples", project, dirs_exist_ok=True)
    small = [
        "data.samples=200",
        "data.nodes=[20,40]",
        "data.calibration_samples=70",
        "test.samples=70",
        "trainer.max_epochs=1",
    ]
    cli("train", "experiment=own_auto", *small, "hydra.run.dir=job")
    assert metrics("job")["test/own/auto/l1"] < 1
    assert predict(Density.gaussian(0, 1, 12), Dynamics(1, 0.01), load_rule("job")).error.max() > 0


@pytest.mark.parametrize("options", [[], ["problem=all_points", "head=ratio", "features=logarithmic"]])
def test_a_loaded_rule_gives_the_numbers_that_were_scored(project, cli, options):
    cli("train", *TINY, *options, "hydra.run.dir=job")
    problem = GaussianSum(point=None if options else 15)
    batch, indices = problem.draw(generator(0, "test", 0), 4000), list(problem.indices)
    for method, rule in (
        ("selective", load_rule("job/model.npz")),
        ("compensated", load_rule("job", compensate=True)),
    ):
        outs = [predict(batch.sample(row)[0], Dynamics(1, 2), rule) for row in range(500)]
        errors = batch.exact[:500] - [out.values[indices] for out in outs]
        assert np.sqrt(np.mean(errors**2)) == pytest.approx(metrics("job")[f"test/all/{method}/rmse"], rel=1e-4)
    assert set(outs[0].choices) <= {"midpoint", "richardson"}
    if not options:
        midpoint = predict(batch.sample(0)[0], Dynamics(1, 2), "midpoint", outs[0].grid).values
        assert np.flatnonzero(outs[0].values != midpoint).tolist() == [14]


@pytest.mark.parametrize(
    ("prior", "dynamics", "cause"),
    [
        (Density.gaussian(0, 1, 31), Dynamics(1, 2), "N=31"),
        (Density.gaussian([0, 0], 1, 30), Dynamics(1, 2), "dimension is 2"),
        (Density.gaussian(0, 1, 30), Dynamics(1, 3), "variance is 3, but was 2"),
        (Density.gaussian(0, 1, 30), Dynamics(lambda x, u, k: np.sin(x), 2), "dynamics differ"),
    ],
)
def test_a_loaded_rule_refuses_another_set_up(prior, dynamics, cause):
    rule = load_rule(STORED / "run")
    assert predict(Density.gaussian(0, 1, 30), Dynamics(lambda x, u, k: x, 2), rule).rule == "selective"
    with pytest.raises(ValueError, match=cause):
        predict(prior, dynamics, rule)


def test_loading_a_rule_needs_no_torch():
    script = (
        "import sys; from pointmass import *;"
        "predict(Density.gaussian(0, 1, 30), Dynamics(1, 2), load_rule(sys.argv[1]));"
        "sys.exit('torch' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", script, STORED / "run"]).returncode == 0


def test_damaged_and_newer_models(tmp_path):
    data, path = (STORED / "run" / "model.npz").read_bytes(), tmp_path / "model.npz"
    arrays = dict(np.load(STORED / "run" / "model.npz"))
    for content in (data[: len(data) // 2], data[:900] + b"\0" * 40 + data[940:], b"text"):
        path.write_bytes(content)
        with pytest.raises(InputError, match="damaged"):
            load_rule(path)
    for change, cause in (
        ({"format_version": 3}, "newer"),
        ({"bias_0": np.zeros(3)}, "damaged"),
        ({"header": np.array({})}, "damaged"),
    ):
        np.savez(path, **arrays | change)
        with pytest.raises(InputError, match=cause):
            Model.load(path)


@pytest.fixture
def stored_run(project):
    """A run of format 1 that was stopped after its first epoch, with its data."""
    shutil.copytree(STORED, project, dirs_exist_ok=True)
    return project / "run"


def test_stored_files_of_version_1_still_open(stored_run, project, cli, monkeypatch):
    monkeypatch.setattr("pointmass.training.selection_task.generate", None)  # the stored data set must serve
    expected = metrics(stored_run)
    cli("resume", stored_run)
    assert metrics(stored_run) == pytest.approx(expected, rel=0.02, abs=1e-4)
    assert predict(Density.gaussian(0, 1, 30), Dynamics(1, 2), load_rule(stored_run), Grid(-10, 10, 30)).density.cov[
        0, 0
    ] == pytest.approx(3, rel=0.01)


def test_damaged_and_newer_checkpoints(stored_run, cli):
    path = stored_run / "last.ckpt"
    data, checkpoint = path.read_bytes(), torch.load(path)
    for content in (data[: len(data) // 2], data[:-3000] + b"\1" * 400 + data[-2600:]):
        path.write_bytes(content)
        assert "is damaged" in cli("resume", stored_run, fails=True)
    torch.save(checkpoint | {"code": Path()}, path)
    assert "is damaged" in cli("resume", stored_run, fails=True)
    torch.save(checkpoint | {"format_version": 2}, path)
    assert "newer" in cli("resume", stored_run, fails=True)
