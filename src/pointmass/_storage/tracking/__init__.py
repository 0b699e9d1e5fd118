"""Opening an MLflow store and reading from it. Importing its modules imports MLflow, so do that only on need."""

import os

from pointmass._runtime.installed import require_installed

require_installed("reading an MLflow store or URI", "mlflow")

USUAL_RETRIES = "3"

# MLflow reads these when it is imported.
os.environ.setdefault("MLFLOW_DISABLE_TELEMETRY", "true")
os.environ.setdefault("MLFLOW_LOGGING_LEVEL", "WARNING")
os.environ.setdefault("MLFLOW_HTTP_REQUEST_MAX_RETRIES", USUAL_RETRIES)
os.environ.setdefault("MLFLOW_ENABLE_ARTIFACTS_PROGRESS_BAR", "false")
