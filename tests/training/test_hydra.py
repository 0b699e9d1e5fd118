"""Hydra's own settings work, or are refused before any work."""

import shutil

import pytest
import yaml
from conftest import TINY, runs

from pointmass.training.tracking.store import Store


def test_every_config_folder_is_found_and_a_search_can_be_shown(project, cli):
    for folder, option, text in (("conf", "net", "widths: [3]"), ("a b", "head", "x: 1"), ("c", "trainer", "y: 2")):
        (project / folder / option).mkdir(parents=True)
        (project / folder / option / "mine.yaml").write_text(text)
    words = ["--cfg", "job", "net=mine", "--config-dir", "a b", "-m", "head=mine", "--config-dir=c", "trainer=mine"]
    shown = yaml.safe_load(cli("train", *words, "search=structure"))
    assert (shown["net"], shown["head"], shown["trainer"]) == ({"widths": [3]}, {"x": 1}, {"y": 2})
    (project / "conf" / "own.yaml").write_text("defaults: [config, _self_]\nseed: 3")
    assert yaml.safe_load(cli("train", *words, "-cn", "own"))["seed"] == 3
    assert not (project / "outputs").exists()


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["-m", "seed=0,1", "hydra.sweep.subdir=same"], "several jobs one folder"),
        (["-m", f"tracking.name={'a' * 300}", "hydra.sweep.subdir=${hydra.job.override_dirname}"], "too long"),
        (["-m", "search=structure,pareto"], "cannot vary search"),
        (["-m", "search=structure", "optimizer.momentum=0.5"], "optimizer=adamw"),
        (["-m", "search=structure", "search.objectives=[val/all/gian]"], "did you mean 'val/all/gain'"),
        (["--config-dir", "nowhere"], "no such folder"),
        (["--experimental-rerun", "config.pickle"], "unpickle"),
    ],
)
def test_what_cannot_work_is_refused(project, cli, words, cause):
    (line,) = cli("train", *TINY, *words, fails=True).splitlines()
    assert cause in line
    assert not runs(project)
    assert [path.name for path in project.iterdir()] == ["mlruns"]


def test_a_sweep_has_one_parent_however_often_it_is_started(project, cli, monkeypatch):
    monkeypatch.setattr("pointmass.training.jobs.sweep.ranking_figure", lambda ranking: 1 / 0)
    places = ["hydra.job.chdir=true", "paths.data=${hydra:runtime.cwd}/sets", "hydra.sweep.dir=sweep"]
    sweep = ["train", "-m", *TINY, "test.enabled=false", *places, "hydra.sweep.subdir=seed${seed}"]

    def family():
        (parent,) = [run for run in runs(project) if "jobs" in run.data.params]
        children = [run for run in runs(project) if run.data.tags.get("mlflow.parentRunId") == parent.info.run_id]
        return parent.info.run_id, parent.info.status, len(children)

    cli(*sweep, "seed=0")
    parent = family()[0]
    cli(*sweep, "seed=0,1")
    assert family() == (parent, "FINISHED", 2)
    (project / "sweep" / "sweep.json").unlink()  # as in a folder of an earlier release
    cli(*sweep, "seed=0,1")
    assert "another config" in cli(*sweep, "seed=2,1", "head=ratio", fails=True)
    assert family() == (parent, "FINISHED", 2)
    Store(None, project / "mlruns").client.delete_run(parent)
    shutil.rmtree(project / "sets")
    cli(*sweep, "seed=0,1")
    assert family()[1:] == ("FINISHED", 2)
    assert [path.name for path in project.rglob("*.db")] == ["mlflow.db"]
