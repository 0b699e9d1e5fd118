"""Real processes, started together or stopped by signals."""

import json
import signal
import time

from conftest import PERCEPTRONS, TINY, runs, start
from optuna.trial import TrialState
from test_sweeps import study

LONG = [*TINY, "optimizer=adamw", "trainer.schedule=cosine", "trainer.max_epochs=40", "trainer.batch_size=32"]


def stop_when(process, condition, number):
    deadline = time.monotonic() + 240
    while not condition():
        assert process.poll() is None, process.stdout.read()
        assert time.monotonic() < deadline
        time.sleep(0.02)
    process.send_signal(number)
    return process.communicate(timeout=120)[0]


def rewritten(path, times):
    seen = set()

    def condition():
        if path.exists():
            seen.add(path.stat().st_mtime_ns)
        return len(seen) > times

    return condition


def test_four_jobs_at_once_share_one_store_and_one_copy_of_the_data(tmp_path):
    jobs = [start("train", *TINY, "test.enabled=false", cwd=tmp_path) for _ in range(4)]
    for job in jobs:
        printed = job.communicate(timeout=400)[0]
        assert job.returncode == 0, printed
    assert [run.info.status for run in runs(tmp_path)] == ["FINISHED"] * 4
    assert len(list(tmp_path.rglob("*.db"))) == len(list((tmp_path / "data").glob("*.npz"))) == 1
    assert len({file.read_text() for file in (tmp_path / "outputs").rglob("results.json")}) == 1


def test_a_job_stopped_three_ways_ends_as_an_uninterrupted_one(project, cli):
    checkpoint = project / "job" / "last.ckpt"
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGKILL):
        process = start(
            *(["resume", "job"] if checkpoint.exists() else ["train", *LONG, "hydra.run.dir=job"]),
            cwd=project,
        )
        printed = stop_when(process, rewritten(checkpoint, 2), number)
        assert process.returncode != 0
        if number != signal.SIGKILL:
            assert [run.info.status for run in runs(project)] == ["KILLED"]
            assert "pointmass resume" in printed
            assert "Traceback" not in printed
    (run,) = runs(project)
    cli("resume", run.info.run_id)
    assert [(again.info.run_id, again.info.status) for again in runs(project)] == [(run.info.run_id, "FINISHED")]
    cli("train", *LONG, "hydra.run.dir=straight")
    assert json.loads((project / "job" / "results.json").read_text()) == json.loads(
        (project / "straight" / "results.json").read_text()
    )


def test_a_job_killed_during_generation_leaves_nothing_in_the_way(project, cli):
    job = ["train", *TINY, "data.samples=2000000", "data.beta=0.05", "hydra.run.dir=job"]
    stop_when(start(*job, cwd=project), lambda: any((project / "data").glob("*.lock")), signal.SIGKILL)
    assert not any((project / "data").glob("[!.]*.npz"))
    cli(*job)
    assert [run.info.status for run in runs(project)] == ["FINISHED"]
    assert len(list((project / "data").glob("*.npz"))) == 1


def test_a_killed_search_loses_no_finished_trial(project, cli):
    search = [
        "train",
        "-m",
        "search=structure",
        PERCEPTRONS,
        *TINY,
        "trainer.max_epochs=12",
        "search.trials=3",
        "hydra.sweep.dir=search",
    ]
    stop_when(start(*search, cwd=project), (project / "search" / "1" / "last.ckpt").exists, signal.SIGKILL)
    finished, cut_off = study(project).trials
    assert (finished.state, cut_off.state) == (TrialState.COMPLETE, TrialState.RUNNING)
    cli(*search)
    trials = study(project).trials
    assert [trial.state.name for trial in trials] == ["COMPLETE", "FAIL", "COMPLETE", "COMPLETE"]
    assert (trials[0].value, trials[2].params) == (finished.value, cut_off.params)
    assert sorted(run.info.status for run in runs(project)) == ["FINISHED"] * 4 + ["KILLED"]


def test_parallel_jobs_give_the_metrics_of_a_single_one(project, cli):
    launcher = ["hydra/launcher=joblib", "hydra.launcher.n_jobs=2"]
    process = start(
        "train",
        "-m",
        *TINY,
        "test.enabled=false",
        "head=regressor,classifier",
        *launcher,
        "hydra.sweep.dir=sweep",
        cwd=project,
    )
    printed = process.communicate(timeout=400)[0]
    assert process.returncode == 0, printed
    cli("train", *TINY, "test.enabled=false", "head=classifier", "hydra.run.dir=single")
    assert (project / "sweep" / "1" / "results.json").read_text() == (project / "single" / "results.json").read_text()
