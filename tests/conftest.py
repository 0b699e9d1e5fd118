import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
from hypothesis import settings

# Test processes run side by side, and threads would only get in each other's way.
os.environ.setdefault("OMP_NUM_THREADS", "1")
# Tests may import MLflow before the package has set these.
os.environ |= {"MLFLOW_DISABLE_TELEMETRY": "true", "MLFLOW_LOGGING_LEVEL": "WARNING"}
os.environ.pop("MLFLOW_TRACKING_URI", None)
os.environ.pop("POINTMASS_DEBUG", None)

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")

pytest_plugins = ["ways"]

ROOT = Path(__file__).parents[1]
# Small enough that a job takes about a second.
TINY = ["experiment=smoke", "data.samples=2000", "test.samples=500", "trainer.max_epochs=1"]
# Keeps search=structure to perceptrons. Saving any other network takes seconds.
PERCEPTRONS = "++search.space.net._target_=null"
PROGRESS = re.compile(r"Read \d+ steps|finished job |[\w .=-]+: \d+% \[")


def start(*arguments, cwd, **options):
    command = [sys.executable, "-m", "pointmass", *map(str, arguments)]
    return subprocess.Popen(command, cwd=cwd, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, **options)


@pytest.fixture(scope="session")
def empty_store(tmp_path_factory):
    """Creating MLflow's tables takes seconds, so tests start from a copy."""
    from pointmass.training.tracking.store import Store

    folder = tmp_path_factory.mktemp("store")
    Store(None, folder)
    return folder / "mlflow.db"


@pytest.fixture
def project(tmp_path, monkeypatch, empty_store):
    """An empty working folder with a store. Plots are not drawn, which halves a small job."""
    (tmp_path / "mlruns").mkdir()
    (tmp_path / "mlruns" / "mlflow.db").write_bytes(empty_store.read_bytes())
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("pointmass.evaluation.scoring.outcome_figures", lambda outcome: {})
    return tmp_path


@pytest.fixture
def cli(capsys):
    """Runs a command in this process, checks its exit status, and returns what it printed."""
    from pointmass.cli.main import main

    def run(*arguments, fails=False):
        capsys.readouterr()
        try:
            status = main([str(argument) for argument in arguments])
        except SystemExit as stop:
            status = stop.code
        printed = capsys.readouterr()
        assert bool(status) == fails, printed.out + printed.err
        assert "Traceback" not in printed.err
        if not fails:
            return printed.out
        # All that is said of the failure; reports of progress come before it.
        return "\n".join(line for line in printed.err.splitlines() if not PROGRESS.match(line)) or printed.out

    return run


@pytest.fixture(params=["v7", "v7.3"])
def mat(request, tmp_path):
    import matio

    def save(**variables):
        matio.save_to_mat(tmp_path / "z.mat", variables, version=request.param)
        return tmp_path / "z.mat"

    return save


def runs(folder):
    from pointmass.training.tracking.store import Store

    client = Store(None, folder / "mlruns").client
    return client.search_runs([experiment.experiment_id for experiment in client.search_experiments()])
