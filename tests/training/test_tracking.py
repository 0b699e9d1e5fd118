"""Models, data sets, and stores that are moved, oddly placed, or damaged in the UI."""

import http.server
import json
import shutil
import sqlite3
import threading
from contextlib import closing
from pathlib import Path

import mlflow
import numpy as np
import pytest
from conftest import PERCEPTRONS, ROOT, TINY, runs

from pointmass import Density, Dynamics, load_rule, predict
from pointmass.training.tracking.store import Store

SEARCH = [
    "train",
    "-m",
    "search=small",
    "experiment=smoke",
    "data.samples=2000",
    "trainer.max_epochs=1",
    "net.widths=[4]",
]


def snapshot(folder):
    return {file: file.stat().st_mtime_ns for file in folder.rglob("*")}


def test_a_rule_is_a_registered_model_with_its_data_and_metrics(project, cli):
    assert "models:/rule@best" in cli(
        "train", *TINY, "tracking.register=rule", "tracking.alias=best", "hydra.run.dir=job"
    )
    store, (run,) = Store(None, project / "mlruns"), runs(project)
    (model,) = store.client.search_logged_models([run.info.experiment_id])
    assert {"val/all/gain", "test/all/selective/rmse"} <= {metric.key for metric in model.metrics}
    data = {used.tags[0].value: used.dataset for used in store.client.get_run(run.info.run_id).inputs.dataset_inputs}
    assert data["training"].digest == run.data.tags["data_hash"]
    assert json.loads(data["test"].profile)["samples"] == 500
    assert not [file for file in (project / "mlruns").rglob("*") if file.suffix in (".pkl", ".pickle")]

    prior = Density.gaussian(0, 1, 30)
    right = predict(prior, Dynamics(1, 2), load_rule("job")).values
    for uri in ("models:/rule@best", "models:/rule/1", f"models:/{model.model_id}", f"runs:/{run.info.run_id}/model"):
        np.testing.assert_array_equal(predict(prior, Dynamics(1, 2), load_rule(uri)).values, right)
    mlflow.set_tracking_uri(store.uri)
    try:
        loaded = mlflow.pyfunc.load_model("models:/rule@best")
    finally:
        mlflow.set_tracking_uri(None)
    np.testing.assert_allclose(loaded.predict(loaded.input_example)["values"][0], right)

    Path("s.yaml").write_text(
        "prior: {mean: 0, covariance: 1, nodes: 30}\ndynamics: {f: 1, noise: 2}\nrule: models:/rule@best"
    )
    assert "density" in cli("predict", "s.yaml")
    cli("evaluate", "model=models:/rule@best", "problem=jittered", "test.samples=300", "--record")
    assert "evaluate/all/selective/rmse" in {
        metric.key for metric in store.client.get_logged_model(model.model_id).metrics
    }
    assert "no model models:/rule@worst" in cli("evaluate", "model=models:/rule@worst", fails=True)


@pytest.mark.parametrize("name", ["copy", "what? 100%20 'sure'"])
def test_a_copied_project_works_whole_and_touches_nothing_outside(project, cli, monkeypatch, tmp_path_factory, name):
    cli("train", *TINY, "hydra.run.dir=outputs/job", "tracking.register=rule")
    record = project / "outputs" / "job" / "run.json"
    record.write_text(json.dumps(json.loads(record.read_text()) | {"finished": False}))
    run_id, copy = json.loads(record.read_text())["run_id"], tmp_path_factory.mktemp("elsewhere") / name
    shutil.copytree(project, copy)
    (copy / "conf").mkdir()
    before = snapshot(project)
    monkeypatch.chdir(copy)
    cli("resume", "outputs/job")
    cli("evaluate", f"model={run_id}", "test.samples=100")
    cli("evaluate", "model=models:/rule/1", "test.samples=100")
    assert "already finished" in cli("resume", run_id, "--store", "mlruns")
    cli("train", "-m", "search=structure", PERCEPTRONS, *TINY, "search.trials=1")
    assert snapshot(project) == before
    assert list(copy.parent.iterdir()) == [copy]
    assert len(runs(copy)) == 3
    assert {file.parent.name for file in copy.rglob("*.db")} == {"mlruns"}


def test_a_study_and_store_of_version_1_go_on_in_another_place(project, cli):
    shutil.copytree(ROOT / "tests" / "stored" / "search", project, dirs_exist_ok=True)
    assert "1 of 3 trials to run" in cli(*SEARCH, "search.trials=3", "test.enabled=false")
    assert "fresh samples" in cli(*SEARCH, "search.trials=3", "test.samples=100")
    assert all(run.info.artifact_uri.startswith(project.as_uri()) for run in runs(project))
    cli("evaluate", "model=3082010f01c14f7298b3d55bde4cc4aa", "test.samples=100", "--record")


def test_a_study_of_version_1_outlives_the_pytorch_that_named_it(project, cli):
    shutil.copytree(ROOT / "tests" / "stored" / "search", project, dirs_exist_ok=True)
    shutil.rmtree(project / "outputs")
    with closing(sqlite3.connect(project / "mlruns" / "optuna.db")) as database, database:
        database.execute("update studies set study_name = 'smoke-01234567'")
        database.execute(
            """update study_user_attributes set value_json = '"0123456789abcdef"' where key = 'identity'"""
        )
    search = [*SEARCH, "test.enabled=false"]
    assert "other settings" in cli(*search, "search.study=smoke-01234567", "optimizer.momentum=0.5", fails=True)
    for _ in range(2):
        assert "search smoke-01234567: 0 of 2 trials to run" in cli(*search)


def test_a_stored_mlflow_model_gives_its_numbers(project):
    stored = ROOT / "tests" / "stored" / "mlflow"
    expected = json.loads((stored / "prediction.json").read_text())
    loaded = mlflow.pyfunc.load_model(str(stored / "model"))
    for name, values in loaded.predict(loaded.input_example).items():
        np.testing.assert_allclose(values, expected[name], rtol=1e-5, atol=1e-12)
    client = Store(None, project / "mlruns").client
    client.create_model_version(client.create_registered_model("old").name, (stored / "model").as_uri())
    out = predict(Density.gaussian(0, 1, 30), Dynamics(1, 2), load_rule("models:/old/latest"))
    np.testing.assert_allclose(out.values, expected["values"][0], rtol=1e-5, atol=1e-12)


@pytest.mark.parametrize("deleted", ["experiment", "parent"])
def test_a_search_goes_on_after_a_deletion_in_the_ui(project, cli, deleted):
    search = ["train", "-m", "search=structure", PERCEPTRONS, *TINY, "search.trials=1"]
    cli(*search)
    client, (parent,) = (
        Store(None, project / "mlruns").client,
        [run for run in runs(project) if "winner" in run.data.tags],
    )
    client.delete_experiment(parent.info.experiment_id) if deleted == "experiment" else client.delete_run(
        parent.info.run_id
    )
    cli(*search)
    (new,) = [run for run in runs(project) if "winner" in run.data.tags]
    assert new.data.metrics["test/all/selective/rmse"] == parent.data.metrics["test/all/selective/rmse"]
    assert {run.data.tags.get("mlflow.parentRunId") for run in runs(project)} <= {None, new.info.run_id}


def test_children_are_paged(project, monkeypatch):
    monkeypatch.setattr("pointmass.training.tracking.store.PAGE_RUNS", 2)
    store = Store(None, project / "mlruns")
    parent = store.new_run("any", "parent")
    for number in range(5):
        store.new_run("any", f"child {number}", parent.id)
    parent.close_children()
    assert sorted(run.info.status for run in runs(project)) == ["KILLED"] * 5 + ["RUNNING"]


def test_a_refusal_by_the_server_is_named(project, cli):
    class Refusing(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            self.send_error(401)

        do_POST = do_GET

        def log_message(self, *arguments):
            """Silent."""

    with http.server.HTTPServer(("127.0.0.1", 0), Refusing) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        message = cli("resume", "a" * 32, "--tracking-uri", f"http://127.0.0.1:{server.server_port}", fails=True)
        server.shutdown()
    assert "refused access (401)" in message


def test_reading_from_a_store_that_is_not_there_makes_none(tmp_path, cli, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert "no MLflow store" in cli("evaluate", f"model={'a' * 32}", fails=True)
    assert not list(tmp_path.iterdir())
