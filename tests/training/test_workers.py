"""Workers that die or are preempted, and a server that wants a certificate. The jobs are stand-ins, to be quick."""

import http.server
import shutil
import ssl
import subprocess
import threading
from pathlib import Path

import optuna
import pytest
from conftest import TINY
from joblib.externals.loky import BrokenProcessPool

from pointmass import InputError
from pointmass._storage.tracking.reader import require_reachable
from pointmass.training.jobs.launching import Launch

KILLER = """
import os, signal, time
from pathlib import Path
import numpy as np

class Killer:
    def __init__(self, signals):
        self.signals = signals

    def run(self, trial, measurements, rng):
        if not Path("preempted").exists():
            for name in self.signals:
                if name == "SIGUSR2":
                    Path("preempted").touch()
                os.kill(os.getpid(), getattr(signal, name))
                time.sleep(0.3)
        return np.zeros((trial.steps, 1)), np.ones((trial.steps, 1, 1))
"""


def sweep(*words):
    Path("killer.py").write_text(KILLER)
    Path("conf/estimator").mkdir(parents=True)
    Path("conf/estimator/killer.yaml").write_text("_target_: killer.Killer\nsignals: []")
    return ["compare", "-m", "estimator=killer", "study.runs=2", "system.steps=2", "hydra.sweep.dir=out", *words]


def test_a_dead_worker_costs_its_own_job(project, cli):
    words = sweep("estimator.signals=[SIGKILL],[]", "hydra/launcher=joblib", "hydra.launcher.n_jobs=2")
    assert "1 of 2 jobs failed" in cli(*words, fails=True)
    assert [file.parent.name for file in Path("out").glob("*/results.json")] == ["1"]
    assert "its worker died" in Path("out/0/compare.log").read_text()
    assert Path("out/comparison.md").exists()


def test_a_preempted_job_is_requeued(project, cli):
    cli(*sweep("estimator.signals=[SIGTERM,SIGUSR2]", "hydra/launcher=submitit_local"))
    assert Path("preempted").exists()
    assert Path("out/0/results.json").exists()


class Death(BaseException):
    """Passes every handler of a job, as a lost process would."""


def test_a_trial_that_keeps_killing_its_worker_fails_and_the_search_goes_on(project, cli, monkeypatch):
    from pointmass.training.jobs import job

    fit, launch, attempts = job.fit, Launch._launch_here, []

    def dying_fit(task, checkpoint, *others):
        attempts.append(checkpoint.parent.name)
        if checkpoint.parent.name == "0":
            raise Death
        return fit(task, checkpoint, *others)

    def breaking_launch(*arguments):
        try:
            launch(*arguments)
        except Death:
            raise BrokenProcessPool from None

    monkeypatch.setattr(job, "fit", dying_fit)
    monkeypatch.setattr(Launch, "_launch_here", breaking_launch)
    shutil.copytree(Path(__file__).parents[1] / "stored" / "search" / "conf", "conf")
    assert "Winner: trial 1" in cli("train", "-m", "search=small", *TINY, "test.enabled=false", "search.study=own")
    assert attempts == ["0", "0", "1"]
    study = optuna.load_study(study_name="own", storage="sqlite:///mlruns/optuna.db")
    assert [trial.state.name for trial in study.trials] == ["FAIL", "COMPLETE"]


@pytest.mark.skipif(not shutil.which("openssl"), reason="it makes its certificate with openssl")
def test_mlflows_settings_for_a_certificate_and_a_token_serve(tmp_path, monkeypatch):
    class Guarded(http.server.BaseHTTPRequestHandler):
        def do_POST(self):
            self.rfile.read(int(self.headers["Content-Length"]))
            if self.headers["Authorization"] != "Bearer word":
                self.send_error(401)
                return
            self.send_response(200)
            self.send_header("Content-Length", "2")
            self.end_headers()
            self.wfile.write(b"{}")

        def log_message(self, *arguments):
            """Silent."""

    make = "openssl req -x509 -newkey rsa:2048 -nodes -keyout key -out certificate -subj /CN=test"
    names = ["-addext", "subjectAltName=IP:127.0.0.1"]
    subprocess.run([*make.split(), *names], cwd=tmp_path, check=True, capture_output=True)
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(tmp_path / "certificate", tmp_path / "key")
    with http.server.HTTPServer(("127.0.0.1", 0), Guarded) as server:
        server.socket = context.wrap_socket(server.socket, server_side=True)
        threading.Thread(target=server.serve_forever, daemon=True).start()
        uri = f"https://127.0.0.1:{server.server_port}"
        for name, value in (("SERVER_CERT_PATH", tmp_path / "certificate"), ("TOKEN", "word")):
            with pytest.raises(InputError, match=f"MLFLOW_TRACKING_{name}"):
                require_reachable("the server", uri)
            monkeypatch.setenv(f"MLFLOW_TRACKING_{name}", str(value))
        require_reachable("the server", uri)
        server.shutdown()
