"""Wherever a signal lands, the run does not stay RUNNING."""

import json
import signal
import time

import pytest
from conftest import runs
from mlflow import MlflowClient

from pointmass._runtime.interrupts import Interrupted
from pointmass.training.processes import this_process
from pointmass.training.tracking.store import Store, active


@pytest.fixture
def store(project):
    return Store(None, project / "mlruns")


def statuses(project):
    return {run.info.run_name: run.info.status for run in runs(project)}


@pytest.mark.parametrize(
    ("method", "status"), [("create_run", "KILLED"), ("update_run", "KILLED"), ("set_terminated", "FINISHED")]
)
def test_a_signal_while_the_status_is_written(project, store, monkeypatch, method, status):
    original = getattr(MlflowClient, method)

    def signalled(*arguments, **options):
        signal.raise_signal(signal.SIGTERM)
        return original(*arguments, **options)

    monkeypatch.setattr(MlflowClient, method, signalled)
    with pytest.raises(Interrupted), active(lambda: store.new_run("any", "job")):
        pass
    assert statuses(project) == {"job": status}


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_that_is_lost_in_a_destructor_comes_again(project, store, number):
    class Losing:
        def __del__(self):
            signal.raise_signal(number)

    waited = 0
    with pytest.raises(Interrupted, match=number.name), active(lambda: store.new_run("any", "sweep")) as parent:
        store.new_run("any", "fold", store.new_run("any", "job", parent.id).id)
        Losing()
        while (waited := waited + 1) < 3000:
            time.sleep(0.01)
    assert waited < 3000
    assert statuses(project) == dict.fromkeys(("sweep", "job", "fold"), "KILLED")


def test_a_second_signal_does_not_disturb_the_cleaning_up(project, store):
    cleaned = False
    with pytest.raises(Interrupted, match="SIGINT"), active(lambda: store.new_run("any", "job")):
        try:
            signal.raise_signal(signal.SIGINT)
        finally:
            signal.raise_signal(signal.SIGTERM)
            cleaned = True
    assert cleaned
    assert statuses(project) == {"job": "KILLED"}


def test_the_next_job_closes_the_runs_of_dead_processes(project, store):
    host, process_id, started = this_process()
    for name, process in (("dead", [host, process_id, started - 99]), ("far", [f"not {host}", 1, 0])):
        store.new_run("any", name).log(tags={"process": json.dumps(process)})
    store.new_run("any", "alive")
    with active(lambda: store.new_run("any", "next")):
        pass
    assert statuses(project) == {"dead": "KILLED", "far": "RUNNING", "alive": "RUNNING", "next": "FINISHED"}
