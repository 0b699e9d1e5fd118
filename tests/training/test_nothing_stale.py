"""Edited code, moved aliases, unread keys, and what MLflow would refuse."""

import json
import shutil
import sys
from pathlib import Path

import optuna
import pytest
from conftest import ROOT, TINY, runs

from pointmass.cli.main import main
from pointmass.training.configs import digest, resolve
from pointmass.training.jobs.app import compose
from pointmass.training.jobs.keys import unread_keys
from pointmass.training.own_files import own_files
from pointmass.training.search.drawing import Probe
from pointmass.training.search.space import Space
from pointmass.training.tracking.store import Store

QUICK = [*TINY, "test.enabled=false", "net.widths=[4]"]
HEAD = """
from pathlib import Path
from pointmass.training.heads import Regressor

class Scaled(Regressor):
    def loss(self, outputs, *targets):
        import scale
        return scale.FACTOR * super().loss(outputs, *targets)
"""


@pytest.fixture
def own_code(project, monkeypatch):
    """Writes files, which this process then sees as a new one would."""
    monkeypatch.setattr(sys, "path", [*sys.path, str(project)])
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def write(files):
        for name, text in files.items():
            Path(name).parent.mkdir(parents=True, exist_ok=True)
            Path(name).write_text(text)
        for name, module in list(sys.modules.items()):
            if str(vars(module).get("__file__") if module else "").startswith(str(project)):
                del sys.modules[name]
        sys.path_importer_cache.clear()

    yield write
    write({})


def test_imports_are_followed_through_packages_and_functions(project, own_code):
    files = {
        "lab/__init__.py": "from .parts.nets import Net",
        "lab/parts/nets.py": "import numpy\nfrom .. import sizes\nclass Net:\n    def run(self):\n        import late",
        "lab/sizes.py": "import importlib\nimportlib.import_module('by_name')",
        "late.py": "import lab",
        "by_name.py": "",
    }
    own_code(files | {"lab/unused.py": ""})
    settings = {"trainer": {"callbacks": [{"_target_": "lab.Net"}]}}
    assert own_files(settings) == {project / name for name in files}
    hashes = [digest(settings)]
    for name in ("lab/unused.py", "by_name.py"):
        own_code({name: "EDITED = True"})
        hashes.append(digest(settings))
    assert hashes[0] == hashes[1] != hashes[2]


def test_a_sweep_refuses_jobs_of_edited_code_unless_they_did_nothing(project, cli, own_code):
    sweep = ["train", "-m", *QUICK, "head._target_=scaled_head.Scaled", "hydra.sweep.dir=out"]
    own_code({"scaled_head.py": HEAD, "scale.py": "FACTR = 1"})
    callback = "+hydra.callbacks.end._target_=hydra.experimental.callbacks.LogJobReturnCallback"
    assert main([*sweep, callback]) == 2
    log = Path("out/0/train.log").read_text()
    assert "has no attribute 'FACTOR'" in log
    assert "JobFailed" in log  # from Hydra's callback, which logs that only for a failed job
    own_code({"scale.py": "FACTOR = 1"})
    cli(*sweep)
    own_code({"scale.py": "FACTOR = 2"})
    assert "scale.py has changed" in cli(*sweep, "seed=0,1", fails=True)
    assert not Path("out/1").exists()
    jobs = [run.data.tags for run in runs(project) if "own_code_hash" in run.data.tags]
    assert len({tags["own_code_hash"] for tags in jobs}) == 2
    assert {tags["mlflow.source.name"] for tags in jobs} == {"pointmass train"}

    record = Path("out/0/run.json")
    record.write_text(json.dumps(json.loads(record.read_text()) | {"finished": False}))
    assert "--edited" in cli("resume", "out/0", fails=True)
    cli("resume", "--edited", "out/0")
    assert [run.data.tags["edited"] for run in runs(project) if "edited" in run.data.tags] == ["true"]


def test_options_for_a_finished_job_and_an_alias_that_moves(project, cli, capsys):
    job = ["train", *QUICK, "problem=all_points", "hydra.run.dir=job"]
    cli(*job)
    for alias in ("first", "best"):
        assert f"models:/mine@{alias}" in cli(*job, "tracking.register=mine", f"tracking.alias={alias}")
    assert len(Store(None, project / "mlruns").client.search_model_versions()) == 1
    assert main([*job, "tracking.name=other"]) == 0
    assert "tracking.name has no effect" in capsys.readouterr().err
    assert "in test.enabled" in cli(*job, "test.enabled=true", fails=True)

    system = "prior: {mean: 0, covariance: 1}\ndynamics: {f: 1, noise: 2}\nmeasurement: {h: 1, noise: 0.1}\n"
    Path("walk.yaml").write_text(system)
    study = ["compare", "system=file", "system.file=walk.yaml", "system.steps=4", "study.runs=2", "hydra.run.dir=study"]
    study.append("estimator.rule=models:/mine@best")
    cli(*study)
    cli(*job, "seed=1", "hydra.run.dir=later", "tracking.register=mine", "tracking.alias=best")
    assert "match exactly" in cli("repeat", "study")
    Path("walk.yaml").write_text(system.replace("0.1", "0.2"))
    refusal = cli(*study, fails=True)
    assert "walk.yaml has changed, models:/mine@best has moved" in refusal

    record = json.loads(Path("study/run.json").read_text())
    del record["sources"]  # as from an earlier release
    Path("study/run.json").write_text(json.dumps(record))
    Path("walk.yaml").write_text(system)
    assert "match exactly" in cli("repeat", "study")


def test_the_search_and_sweep_of_the_last_release_go_on(project, cli, own_code):
    shutil.copytree(ROOT / "tests" / "stored" / "871281a_platform", project, dirs_exist_ok=True)
    own_code({})
    words = ["experiment=smoke", "data.samples=2000", "trainer.max_epochs=1", "net.widths=[4]", "test.enabled=false"]
    words.append("head._target_=own_head.Doubled")
    search = Path("conf/search/small.yaml")
    architecture = "    net._target_: {choices: [pointmass.training.networks.Perceptron]}\n"
    search.write_text(search.read_text() + architecture)  # as search=structure has grown
    printed = cli("train", "-m", "search=small", *words, "search.trials=3", "hydra.sweep.dir=outputs/search")
    assert "1 of 3 trials to run" in printed
    assert len(optuna.get_all_study_names("sqlite:///mlruns/optuna.db")) == 1
    assert sorted(file.parent.name for file in Path("outputs/search").glob("*/trial.json")) == ["0", "1", "2"]

    before = len(runs(project))
    parent = json.loads(Path("outputs/sweep/sweep.json").read_text())["run_id"]
    assert parent in cli("train", "-m", *words, "test.samples=200", "seed=0,1", "hydra.sweep.dir=outputs/sweep")
    assert len(runs(project)) == before


@pytest.mark.parametrize(("net", "chosen"), [("pointmass.training.networks.Perceptron", 2), ("torch.nn.Linear", 1)])
def test_the_structure_search_chooses_an_architecture_unless_it_is_the_users(net, chosen):
    words = ["search=structure", f"net._target_={net}"]
    space = Space(resolve(compose(words))["search"]["space"], lambda more: compose([*words, *more], with_hydra=True))
    assert len({space.propose(Probe(turn, {})).chosen.get("net._target_") for turn in (0, 1)}) == chosen


@pytest.mark.parametrize(
    ("overrides", "warning"),
    [
        ("+trainer.max_epoch=1", "did you mean trainer.max_epochs?"),
        ("+trainer.precison=32", "did you mean trainer.precision?"),
        ("+max_epochs=1", "did you mean trainer.max_epochs?"),
        ("+tracking.regster=mine", "did you mean tracking.register?"),
        ("search=structure +search.trails=3", "did you mean search.trials?"),
        ("experiment=auto data.beta=0.5", "data.beta when task=quadrature"),
        ("+size=8 net.widths=[${size}]", None),
        ("+data.unit=8 data.samples=${.unit}", None),
        ("+trainer.max_steps=3 callbacks=early_stopping", None),
        *((f"experiment={name}", None) for name in ("auto", "auto_filter", "interpolation", "tuned")),
    ],
)
def test_a_key_that_nothing_reads_gets_a_suggestion(overrides, warning):
    composed = compose(overrides.split())
    found = unread_keys(resolve(composed), composed)
    assert [warning in line for line in found] == [True] if warning else not found


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["tracking.register=m", "tracking.alias=Latest"], "reserved"),
        (["-m", "tracking.register=m", "tracking.alias=a.b"], "Invalid alias"),
        (["tracking.alias=best"], "add tracking.register"),
        (["tracking.register=a/b"], "cannot contain"),
        ([f"tracking.experiment={'e' * 300}"], "at most 256"),
        (["-m", "hydra/sweeper=optuna"], "search="),
        (["-m", "optimizer.lr=tag(log,interval(0.001,0.1))"], "search="),
    ],
)
def test_what_would_fail_later_is_refused_before_any_work(project, cli, words, cause):
    (line,) = cli("train", *TINY, *words, fails=True).splitlines()
    assert cause in line
    assert not runs(project)
    assert not (project / "data").exists()


def test_long_and_odd_names_are_made_to_fit(project):
    run = Store(None, project / "mlruns").new_run("any", "n" * 999)
    names = ["a(b)", "a[b]", "../c", "k" * 300, "k" * 301]
    run.log(dict.fromkeys(names, 1.0), params=dict.fromkeys(names, "v" * 9000))
    run.log_data("study", "d" * 999, "0" * 16, {"inputs": list(range(30_000))})
    (found,) = runs(project)
    assert len(found.data.metrics) == len(found.data.params) == len(names)
    assert len(found.inputs.dataset_inputs) == 1
