import errno
import itertools
import json
import re
import shutil

import numpy as np
import optuna
import pytest
import yaml
from conftest import PERCEPTRONS, ROOT, TINY, runs

from pointmass.cli.main import main
from pointmass.evaluation.sweep_ranking import Finished, rank, ranking_table
from pointmass.learned.model import Model
from pointmass.training.configs import lookup, recipe, resolve
from pointmass.training.jobs.app import compose
from pointmass.training.jobs.run_folder import RunFolder
from pointmass.training.search.studies import StudyAddress
from pointmass.training.search.trials import is_outside_fault
from pointmass.training.tracking.saved_view import VIEW_TAG
from pointmass.training.tracking.store import Store

pytestmark = pytest.mark.filterwarnings("ignore:Choices for a categorical")

SEARCH = [*TINY, PERCEPTRONS, "search.startup_trials=2"]


def study(project, name=None):
    storage = f"sqlite:///{project}/mlruns/optuna.db"
    (name,) = [name] if name else optuna.get_all_study_names(storage)
    return optuna.load_study(study_name=name, storage=storage)


def test_a_sweep_ranks_its_settings_and_survives_a_failed_job(project, cli):
    message = cli("train", "-m", *TINY, "optimizer.lr=1e4,0.01", "seed=0,1", "hydra.sweep.dir=sweep", fails=True)
    assert "2 of 4 jobs failed" in message
    found = {run.info.run_name: run for run in runs(project)}
    parent = found.pop("sweep optimizer.lr × seed")
    assert {name: run.info.status for name, run in found.items()} == {
        f"optimizer.lr={rate} seed={seed}": status
        for rate, status in (("10000.0", "FAILED"), ("0.01", "FINISHED"))
        for seed in (0, 1)
    }
    assert {run.data.tags["mlflow.parentRunId"] for run in found.values()} == {parent.info.run_id}
    errors = [1e3 * found[f"optimizer.lr=0.01 seed={seed}"].data.metrics["val/all/selective/rmse"] for seed in (0, 1)]
    row = f"| paper | 1 | optimizer.lr=0.01 | 2 | {np.mean(errors):.3f} ± {np.std(errors, ddof=1):.3f}"
    assert row in (project / "sweep" / "ranking.md").read_text()
    assert (project / "sweep" / "ranking.png").exists()
    view = Store(None, project / "mlruns").client.get_experiment(parent.info.experiment_id).tags[VIEW_TAG]
    for kind, key in (column.split(".", 1) for column in json.loads(view)["selectedColumns"]):
        assert key.strip("`") in getattr(found["optimizer.lr=0.01 seed=0"].data, kind)
    assert len(list((project / "data").glob("*.npz"))) == 2


def test_a_search_continues_tests_once_and_its_winner_trains(project, cli):
    search = ["train", "-m", "search=structure", *SEARCH, "hydra.sweep.dir=search"]
    cli(*search, "search.trials=2")
    first = [trial.params for trial in study(project).trials]
    assert first[0] != first[1]
    cli(*search, "search.trials=3")
    assert "has not changed" in cli(*search, "search.trials=3")
    assert [trial.params for trial in study(project).trials][:2] == first
    assert len(study(project).trials) == 3
    table = (project / "search" / "trials.md").read_text()
    assert f" {100 * study(project).best_trial.user_attrs['metrics']['val/all/selective/mare']:.4g} |" in table
    assert "is not the figure that ranks sweeps" in table

    (parent,) = [run for run in runs(project) if any(key.startswith("test/") for key in run.data.metrics)]
    assert parent.info.run_name.startswith("search")
    trials = [run for run in runs(project) if run.data.tags.get("mlflow.parentRunId") == parent.info.run_id]
    assert len(trials) == 3
    assert all({"parameters", "val/selective/rmse", "val/selective/mare"} <= set(run.data.metrics) for run in trials)
    assert {"history.png", "importance.png", "winner.yaml"} <= {file.name for file in (project / "mlruns").rglob("*.*")}

    cli("train", "--config-dir", "search", "experiment=winner", "hydra.run.dir=winner")
    assert (
        json.loads((project / "winner" / "results.json").read_text())["val/selective/rmse"] == study(project).best_value
    )
    assert recipe(resolve(compose(["experiment=winner", "seed=5"], project / "search")))["data"]["seed"] == 5


def test_jobs_of_a_problem_are_validated_on_the_same_samples(project, cli):
    printed = cli("train", "-m", *TINY, "test.enabled=false", "problem=paper,all_points", "data.preselect=true,false")
    assert re.findall(r"^(\w+) +(\d) +problem", printed, re.MULTILINE) == [
        (problem, place) for problem in ("paper", "all_points") for place in "12"
    ]
    plain = {(run.data.tags.get("problem"), run.data.metrics.get("val/all/midpoint/rmse")) for run in runs(project)}
    assert len(plain - {(None, None)}) == 2


@pytest.mark.parametrize(("gap", "verdict"), [(0.01, "within the noise"), (0.5, "more than noise")])
def test_the_leaders_margin_is_judged(gap, verdict):
    jobs = [
        Finished("paper", setting, {"val/all/selective/rmse": 1 + shift + noise})
        for setting, shift in (("slow", gap), ("fast", 0))
        for noise in (-0.05, 0, 0.05)
    ]
    assert re.search(f"fast leads slow .* {verdict}", ranking_table("", rank(jobs)).note)


def small_search(project, space):
    shutil.copytree(ROOT / "tests" / "stored" / "search" / "conf", project / "conf")
    file = project / "conf" / "search" / "small.yaml"
    content = yaml.safe_load(file.read_text())
    content["search"] |= {"space": space, "prune": True, "startup_trials": 2}
    file.write_text("# @package _global_\n" + yaml.safe_dump(content))
    return ["train", "-m", "search=small", *TINY, "test.enabled=false"]


@pytest.mark.parametrize("objective", ["val/selective/rmse", "val/all/gain"])
def test_a_poor_trial_is_pruned(project, cli, objective):
    search = [*small_search(project, {"optimizer.lr": {"choices": [0.01, 1e-9]}}), "trainer.max_epochs=6"]
    search.append(f"search.objectives=[{objective}]")
    cli(*search, "search.trials=1")
    for rate in (0.01, 1e-9):
        study(project).enqueue_trial({"optimizer.lr": rate})
    cli(*search, "search.trials=3")
    assert [trial.state.name for trial in study(project).trials] == ["COMPLETE", "COMPLETE", "PRUNED"]
    found = {run.info.run_name: (run.info.status, run.data.tags.get("outcome")) for run in runs(project)}
    assert (found["trial 1"], found["trial 2"]) == (("FINISHED", "finished"), ("KILLED", "pruned"))
    assert [run.info.run_name for run in runs(project) if run.data.tags.get("pruned") == "true"] == ["trial 2"]
    assert study(project).trials[0].intermediate_values[6] == study(project).trials[0].value


def test_trials_train_what_the_study_and_mlflow_show(project, cli):
    space = {
        "optimizer": {"choices": ["sgd", "adamw"]},
        "optimizer.momentum": {"low": 0, "high": 1},
        "net.widths": {"choices": [[4], [3, 5]]},
        "rules": {"choices": [{"only": {"_target_": "pointmass.rules.midpoint.Midpoint"}}]},
        "+note": {"choices": ['it\'s a, "b" | c\\']},
        "+version": {"choices": ["1e3"]},
    }
    search = [*small_search(project, space), "data.preselect=false", "search.startup_trials=9", "search.trials=3"]
    cli(*search, "search.objectives=[val/compensated/rmse]", "hydra.sweep.dir=search", "hydra.sweep.subdir=all")
    trials, logged = study(project).trials, {run.info.run_name: run.data.params for run in runs(project)}
    assert {trial.params["optimizer"] for trial in trials} == {"sgd", "adamw"}
    for trial in trials:
        config = RunFolder(project / "search" / "all" / str(trial.number)).config()
        assert ("optimizer.momentum" in trial.params) == (trial.params["optimizer"] == "sgd")
        assert config["rules"] == trial.params["rules"]
        for key in set(trial.params) - {"optimizer", "rules"}:
            assert lookup(config, key.lstrip("+")) == trial.params[key]
            assert logged[f"trial {trial.number}"][key.lstrip("+")] == str(trial.params[key])
    best = RunFolder(project / "search" / "all" / str(study(project).best_trial.number)).config()
    assert recipe(resolve(compose(["experiment=winner"], project / "search"))) == recipe(best)
    assert (project / "search" / "plots" / "importance.png").exists()


def test_a_changed_search_shares_its_folder_and_needs_no_report(project, cli, capsys, monkeypatch):
    for broken in ("trials_table", "new_figure"):
        monkeypatch.setattr(f"pointmass.training.search.report.{broken}", lambda *arguments, **options: 1 / 0)
    search = [*small_search(project, {"optimizer.lr": {"choices": [0.02]}}), "search.trials=1", "hydra.sweep.dir=s"]
    cli(*search)
    assert main([*search, "test.enabled=true", "search.objectives=[multiply_adds]", "seed=1", "optimizer.lr=1"]) == 0
    printed = capsys.readouterr()
    for warning in ("no trial will be pruned", "search.space overrides optimizer.lr=1", "history.png could not be"):
        assert warning in printed.err
    assert "Winner: trial 0" in printed.out
    assert [RunFolder(project / "s" / name).config()["seed"] for name in ("0", "0-2")] == [0, 1]
    assert (project / "s" / "metrics.json").exists()
    assert {run.info.status for run in runs(project)} == {"FINISHED"}


def test_a_studys_name_follows_the_users_code_and_no_librarys(project, monkeypatch):
    files = {"steps_of_a_library": project / "site-packages", "steps_of_mine": project / "code"}
    for module, folder in files.items():
        folder.mkdir()
        (folder / f"{module}.py").write_text("class Steps: ...\n")
        monkeypatch.syspath_prepend(folder)
    config = resolve(compose(["search=structure", "optimizer._target_=steps_of_a_library.Steps"]))
    names = [StudyAddress.of(config, {"net=mine": {"_target_": "steps_of_mine.Steps"}}).name]
    for module, folder in files.items():
        (folder / f"{module}.py").write_text("class Steps: 'changed'\n")
        names.append(StudyAddress.of(config, {"net=mine": {"_target_": "steps_of_mine.Steps"}}).name)
    assert names[0] == names[1] != names[2]


def test_a_fault_from_outside_uses_up_no_trial_and_changes_none(project, cli, monkeypatch):
    search = [*small_search(project, {"optimizer.lr": {"low": 0.001, "high": 0.1}}), "search.trials=3"]
    cli(*search, "search.study=straight")
    (project / "blocked").touch()
    assert "3 of 3 trials could not run" in cli(*search, "search.study=broken", "paths.data=blocked/data", fails=True)
    save, saves = Model.save, itertools.count()

    def full_disk(model, path):
        if next(saves) > 1:
            raise OSError(errno.ENOSPC, "No space left on device")
        save(model, path)

    with monkeypatch.context() as patch:
        patch.setattr(Model, "save", full_disk)
        assert "2 of 3 trials could not run" in cli(*search, "search.study=broken", fails=True)
    lost = study(project, "broken").ask()
    lost.set_user_attr("worker", ["a container that is gone", 1, 0.0])
    assert "2 of 3 trials to run" in cli(*search, "search.study=broken")
    straight, broken = (
        [(trial.params, trial.value) for trial in study(project, name).trials if trial.state.name != "FAIL"]
        for name in ("straight", "broken")
    )
    assert broken == straight


def test_a_bad_configuration_uses_up_its_trial(project, cli):
    search = [*small_search(project, {"optimizer.lr": {"choices": [1e4]}}), "search.trials=1"]
    assert "diverged" in cli(*search, fails=True)
    assert "no trial finished" in cli(*search, fails=True)
    assert len(study(project).trials) == 1


@pytest.mark.parametrize(("error", "outside"), [(RuntimeError(), False), (AssertionError(), False), (OSError(), True)])
def test_only_a_fault_from_outside_is_tried_again(error, outside):
    wrapped = ValueError()
    wrapped.__cause__ = error
    assert is_outside_fault(error) == is_outside_fault(wrapped) == outside


def test_two_objectives_give_the_pareto_front(project, cli):
    cli(
        "train",
        "-m",
        "search=pareto",
        *SEARCH,
        "search.trials=3",
        "test.enabled=false",
        "hydra.sweep.dir=search",
    )
    values = {trial.number: np.array(trial.values) for trial in study(project).trials}
    front = {
        number
        for number, own in values.items()
        if not any((other <= own).all() and (other < own).any() for other in values.values())
    }
    assert (
        set(map(int, re.findall(r"^\| (\d+) ", (project / "search" / "trials.md").read_text(), re.MULTILINE))) == front
    )
    assert (project / "search" / "plots" / "pareto.png").exists()


@pytest.mark.parametrize(
    ("overrides", "cause"),
    [
        (["-m", "search.objectives=[test/all/selective/rmse]"], "validation figures"),
        (["-m", "search.space.optimizer.choices=[nope]"], "nope"),
        (["-m", "seed=0,1"], "search.space"),
        ([], "needs a multirun"),
    ],
)
def test_a_bad_search_is_refused(project, cli, overrides, cause):
    assert cause in cli("train", "search=structure", *overrides, fails=True)


def test_reproduce_writes_a_self_contained_report(project, cli):
    printed = cli(
        "reproduce",
        "--quick",
        "data.samples=1500",
        "test.samples=400",
        "trainer.max_epochs=1",
        "-o",
        "my report",
    )
    assert printed.split()[0] == "Verdict"
    assert printed.index("does not depend on the dynamics") < printed.index("Table 1") < printed.index("Table 2")
    assert "makes a better filter" in printed
    assert "Jittered" not in printed
    page = (project / "my report" / "report.html").read_text()
    assert page.count("<table>") == 10
    assert page.count('src="data:image/png') == page.count("src=") == 8
    assert "href=" not in page
