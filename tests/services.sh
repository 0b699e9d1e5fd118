#!/usr/bin/env bash
# Starts an MLflow server and PostgreSQL on loopback, runs a sweep and a search against them through submitit's
# local mode, checks what they stored, and stops them. Needs PostgreSQL's server programs (Debian: postgresql).
set -euo pipefail
bin=$(cd "$(dirname "$0")/../.venv/bin" && pwd)
initdb=$(command -v initdb || ls /usr/lib/postgresql/*/bin/initdb 2>/dev/null | tail -n 1 || true)
[ -n "$initdb" ] || { echo "PostgreSQL is not installed: apt-get install postgresql" >&2; exit 1; }
postgres=$(dirname "$initdb")
free_port() { "$bin/python" -c 'import socket; print(socket.create_server(("127.0.0.1", 0)).getsockname()[1])'; }
# PostgreSQL refuses to run as root.
as_owner() { if [ "$(id -u)" = 0 ]; then runuser -u postgres -- "$@"; else "$@"; fi; }

work=$(mktemp -d) && cd "$work"
server=
stop() {
    [ -z "$server" ] || kill -- "-$server" 2>/dev/null || true
    as_owner "$postgres/pg_ctl" -D "$work/postgres" -m fast stop >/dev/null 2>&1 || true
    cd / && rm -rf "$work"
}
trap stop EXIT

chmod 755 . && mkdir postgres project
[ "$(id -u)" != 0 ] || chown postgres postgres
database_port=$(free_port)
as_owner "$initdb" -D postgres -U optuna --auth=trust >/dev/null
as_owner "$postgres/pg_ctl" -D postgres -l postgres/log -w -o "-h 127.0.0.1 -p $database_port -k ''" start
storage="postgresql+psycopg://optuna@127.0.0.1:$database_port/postgres"

export MLFLOW_DISABLE_TELEMETRY=true MLFLOW_SERVER_ENABLE_JOB_EXECUTION=false
server_port=$(free_port)
setsid "$bin/mlflow" server --backend-store-uri sqlite:///server.db --artifacts-destination artifacts \
    --host 127.0.0.1 --port "$server_port" --workers 1 >server.log 2>&1 &
server=$!
uri="http://127.0.0.1:$server_port"
for _ in $(seq 120); do curl -fs --noproxy 127.0.0.1 "$uri/health" >/dev/null && break; sleep 1; done

cd project
common=(experiment=smoke "tracking.uri=$uri")
"$bin/pointmass" train -m "${common[@]}" hydra/launcher=submitit_local seed=0,1
search=(train -m search=structure "${common[@]}" "search.storage='$storage'" search.workers=2)
"$bin/pointmass" "${search[@]}" search.trials=2
"$bin/pointmass" "${search[@]}" search.trials=4 hydra/launcher=submitit_local

run=$("$bin/python" - "$uri" "$storage" <<'PYTHON'
import sys
from pathlib import Path

import mlflow
import optuna

client = mlflow.MlflowClient(sys.argv[1])
runs = client.search_runs([client.get_experiment_by_name("pointmass").experiment_id])
assert [run.info.status for run in runs] == ["FINISHED"] * 8, [(run.info.run_name, run.info.status) for run in runs]
assert [study.n_trials for study in optuna.get_all_study_summaries(sys.argv[2])] == [4]
assert not list(Path().rglob("*.db")), "something was stored locally"
print(next(run.info.run_id for run in runs if run.info.run_name == "seed=1"))
PYTHON
)
"$bin/pointmass" repeat "$run" --tracking-uri "$uri"
echo "The tracking server, PostgreSQL and submitit all work."
