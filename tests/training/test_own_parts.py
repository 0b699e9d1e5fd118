"""A user's own rule, features and problem, in a project outside the checkout."""

import json
import re
import shlex
import sys
from pathlib import Path

import mlflow
import numpy as np
import pytest
from conftest import PERCEPTRONS, ROOT, TINY, runs

from pointmass import Density, Dynamics, InputError, load_rule, predict
from pointmass.learned.features import FEATURES
from pointmass.problems.base import PROBLEMS
from pointmass.rules import RULES
from pointmass.training.jobs import job

OWN = [*TINY, "rules=with_gregory", "features=roots", "problem=two_peaks", "data.preselect=false"]


def read(path):
    return json.loads(Path(path).read_text())


@pytest.fixture
def forget(project, monkeypatch):
    """Makes this process know as little of the project's code as a new one, without the seconds that one takes."""
    known = {registry: registry.names() and dict(registry.classes) for registry in (RULES, FEATURES, PROBLEMS)}
    path = list(sys.path)

    def forget():
        for name in [file.stem for file in project.glob("*.py")]:
            sys.modules.pop(name, None)
        for registry, classes in known.items():
            monkeypatch.setattr(registry, "classes", dict(classes))
        monkeypatch.setattr(sys, "path", list(path))

    yield forget
    forget()


@pytest.fixture
def anew(cli, forget):
    return lambda *words, **options: forget() or cli(*words, **options)


def write_the_manuals_files():
    manual = (ROOT / "docs" / "extending.md").read_text()
    for name, text in re.findall(r"^```\w+\n# (\S+)\n(.*?)^```", manual, re.MULTILINE | re.DOTALL):
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_text(text)


def test_the_manuals_parts_work_in_every_command(project, anew, forget, monkeypatch, tmp_path_factory):
    write_the_manuals_files()
    with monkeypatch.context() as patch:
        patch.setattr(job, "log_model", lambda *arguments: 1 / 0)
        anew("train", *OWN, "tracking.register=mine", "hydra.run.dir=outputs/mine", fails=True)
    with monkeypatch.context() as patch:
        patch.chdir(tmp_path_factory.mktemp("elsewhere"))
        anew("resume", project / "outputs" / "mine")
    (run,) = runs(project)
    assert "match exactly" in anew("repeat", run.info.run_id)

    for model in (["model=outputs/mine"], ["model=models:/mine/1", "rules=with_gregory", "problem=two_peaks"]):
        assert "gregory" in anew("evaluate", *model, "test.samples=500", "-o", "scores")
        assert read("scores/metrics.json") == read("outputs/mine/metrics.json")
    assert "not trained with rules=four" in anew("evaluate", "model=outputs/mine", "rules=four", fails=True)

    anew("train", "-m", *OWN, "test.enabled=false", "seed=0,1", "hydra.sweep.dir=outputs/sweep")
    assert read("outputs/sweep/0/results.json").items() <= read("outputs/mine/results.json").items()

    search = [
        "train",
        "-m",
        "search=structure",
        PERCEPTRONS,
        *OWN,
        "search.space.features.choices=[roots]",
        "search.trials=1",
    ]
    command = shlex.split(anew(*search, "hydra.sweep.dir=outputs/my search").splitlines()[-1])
    anew(*command[1:], "hydra.run.dir=outputs/winner")
    assert read("outputs/my search/0/results.json").items() <= read("outputs/winner/results.json").items()
    assert read("outputs/my search/metrics.json") == read("outputs/winner/metrics.json")

    # The model alone makes nothing be imported.
    Path("conf").rename("away")
    assert "add --import gregory" in anew("evaluate", "model=outputs/mine", fails=True)
    with pytest.raises(InputError, match="import its module"):
        load_rule("models:/mine/1")
    assert "gregory" not in sys.modules
    anew(
        "evaluate", "model=outputs/mine", "test.samples=50", *(f"--import={file.stem}" for file in project.glob("*.py"))
    )

    prior = Density.gaussian(0, 1, 30)
    right = predict(prior, Dynamics(1, 1), load_rule("outputs/mine")).values
    np.testing.assert_array_equal(predict(prior, Dynamics(1, 1), load_rule("models:/mine/1")).values, right)
    mlflow.set_tracking_uri(f"sqlite:///{project}/mlruns/mlflow.db")
    try:
        loaded = mlflow.pyfunc.load_model("models:/mine/1")
    finally:
        mlflow.set_tracking_uri(None)
    np.testing.assert_allclose(loaded.predict(loaded.input_example)["values"][0], right)


def test_a_study_finds_own_rules_by_name_and_within_a_model(project, anew):
    write_the_manuals_files()
    Path("conf/rules/broken.yaml").write_text("lost: {_target_: nowhere.Lost}")
    Path("walk.yaml").write_text(
        "prior: {mean: 0, covariance: 1}\ndynamics: {f: 1, noise: 1}\nmeasurement: {h: 1, noise: 1}"
    )
    anew("train", *OWN, "test.enabled=false", "tracking.register=mine")
    study = ["compare", "system=file", "system.file=walk.yaml", "system.steps=3", "study.runs=2"]
    rules = ("gregory", "models:/mine/1")
    for rule in rules:
        assert f"fixed {rule}" in anew(*study, f"estimator.rule={rule}")
    assert "cannot import nowhere.Lost" in anew(*study, "estimator.rule=lost", fails=True)

    Path("conf").rename("away")
    assert "add --config-dir" in anew(*study, "estimator.rule=models:/mine/1", fails=True)
    assert "gregory" not in sys.modules
    for rule in rules:
        assert f"fixed {rule}" in anew(*study, f"estimator.rule={rule}", "--config-dir", "away")


PARTS = """
from pathlib import Path
import numpy as np
from pointmass.rules import NodeRule
from pointmass.rules.richardson import Richardson

class Scaled(NodeRule):
    name = "scaled"
    def __init__(self, factor=1.0, note=""):
        self.factor = factor
    def weights(self, shape):
        Path("was_here").touch()
        return np.full(shape, self.factor)

class Halved(Richardson):
    def weights(self, shape):
        return super().weights(shape) / 2

def f(x, u, k, slope, amplitude):
    return slope * x
"""


def test_loosely_written_parts_in_a_job_that_changes_its_folder(project, anew):
    Path("parts.py").write_text(PARTS)
    Path("conf/experiment").mkdir(parents=True)
    Path("conf/experiment/mine.yaml").write_text(
        "# @package _global_\ndefaults: [smoke, {override /problem: nonlinear}, _self_]\nproblem: {f: 'parts.py:f'}\n"
        "rules: {scaled: {_target_: parts.Scaled, factor: 1.5, note: 'see:below'}, halved: {_target_: parts.Halved}}"
    )
    places = ["hydra.job.chdir=true", "hydra.run.dir=job", "tracking.uri=sqlite:///mlruns/mlflow.db"]
    anew("train", "experiment=mine", *TINY[1:], *places, "tracking.register=mine")
    assert [path.parent.name for path in project.rglob("was_here")] == ["job"]
    assert [path.parent for path in project.rglob("*.db")] == [project / "mlruns"]
    assert not (project / "job" / "data").exists()

    anew("evaluate", "model=job", "test.samples=500", "-o", "scores")
    scores = read("scores/metrics.json")
    assert scores == read("job/metrics.json")
    assert min(scores[f"test/all/{rule}/mare"] for rule in ("scaled", "halved")) > 0.45

    (folder,) = (file.parent for file in project.rglob("MLmodel"))
    inputs = {"values": Density.gaussian(0, 1, 30).values[None], "lower": np.array([-6.0]), "upper": np.array([6.0])}
    assert np.isfinite(mlflow.pyfunc.load_model(str(folder)).predict(inputs)["values"]).all()
