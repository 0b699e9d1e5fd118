"""Reaching an MLflow store, and fetching the files of its runs and models."""

import os
import re
import socket
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from unittest import mock
from urllib.parse import urlsplit

import mlflow
from filelock import FileLock
from mlflow import MlflowClient
from mlflow.exceptions import MlflowException
from mlflow.tracking._tracking_service import utils as tracking_utils

from pointmass._storage.passwords import without_password
from pointmass._storage.tracking import USUAL_RETRIES
from pointmass._storage.tracking.places import DATABASE, relocate, sqlite_path, sqlite_url
from pointmass.errors import InputError

MODEL_NAME, MODEL_FILE = "model", "model.npz"
PATIENCE_SECONDS = 8
MODEL_URI = re.compile(r"models:/([^/@]+)(?:@(.+)|/(\d+|latest))?")
DEFAULT_PORTS = {"postgresql": 5432, "mysql": 3306}


def store_uri(uri: str | None, folder: Path) -> str:
    """`uri`, else MLFLOW_TRACKING_URI, else SQLite in `folder`."""
    uri = uri or os.environ.get("MLFLOW_TRACKING_URI") or sqlite_url(folder.resolve() / DATABASE)
    # MLflow connects when it first needs to, by which time a job may have changed its working folder.
    if (relative := re.fullmatch(r"sqlite:///[^/?][^?]*(\?.*)?", uri)) and (database := sqlite_path(uri)):
        return sqlite_url(database) + (relative[1] or "")
    return uri


def require_reachable(what: str, uri: str) -> None:
    """Fails in seconds, where the client libraries would retry for minutes."""
    address = urlsplit(uri)
    scheme = address.scheme.split("+")[0]
    if scheme in ("http", "https"):
        _require_answer(what, uri)
    elif scheme in DEFAULT_PORTS and address.hostname:
        try:
            port = address.port or DEFAULT_PORTS[scheme]
            socket.create_connection((address.hostname, port), PATIENCE_SECONDS).close()
        except OSError as error:
            raise InputError(f"{what} at {without_password(uri)} cannot be reached: {error}") from None


def _require_answer(what: str, uri: str) -> None:
    """Asks through MLflow's client, which knows the user's certificates, proxies and credentials."""
    server = f"{what} at {without_password(uri)}"
    try:
        with _impatience():
            MlflowClient(uri, uri).search_experiments(max_results=1)
    except MlflowException as error:
        if error.error_code in ("UNAUTHENTICATED", "CUSTOMER_UNAUTHORIZED", "PERMISSION_DENIED"):
            raise InputError(
                f"{server} refused access ({error.get_http_status_code()}); "
                "set MLFLOW_TRACKING_USERNAME and MLFLOW_TRACKING_PASSWORD, or MLFLOW_TRACKING_TOKEN"
            ) from None
        cause: BaseException = error
        while cause.__context__:
            cause = cause.__context__
        advice = "; name its certificate in MLFLOW_TRACKING_SERVER_CERT_PATH" if "CERTIFICATE" in str(cause) else ""
        raise InputError(f"{server} cannot be reached: {without_password(str(cause))[:300]}{advice}") from error


@contextmanager
def _impatience() -> Iterator[None]:
    """One short try, unless the user has set MLflow's patience themselves."""
    settings = {"MLFLOW_HTTP_REQUEST_TIMEOUT": os.environ.get("MLFLOW_HTTP_REQUEST_TIMEOUT", str(PATIENCE_SECONDS))}
    if os.environ.get("MLFLOW_HTTP_REQUEST_MAX_RETRIES") == USUAL_RETRIES:
        settings["MLFLOW_HTTP_REQUEST_MAX_RETRIES"] = "0"
    with mock.patch.dict(os.environ, settings):
        yield


def is_missing(error: MlflowException) -> bool:
    return error.error_code in ("RESOURCE_DOES_NOT_EXIST", "INVALID_PARAMETER_VALUE")


class StoreReader:
    def __init__(self, uri: str | None, folder: Path, *, create: bool = True) -> None:
        self.uri, self.folder = store_uri(uri, folder), folder.resolve()
        database = sqlite_path(self.uri)
        require_reachable("the tracking server", self.uri)
        if database and not create and not database.exists():
            raise InputError(f"there is no MLflow store at {database}; go to the project's folder, or name the store")
        self.folder.mkdir(parents=True, exist_ok=True)
        # Processes that create the tables or an experiment at the same moment crash.
        self._lock = FileLock(self.folder / "store.lock")
        with self._lock:
            self.client = MlflowClient(self.uri, self.uri)
            if database and database.exists():
                relocate(database)
        # MLflow remembers where a run's artifacts are by its id alone, which a copy of the store shares.
        getattr(tracking_utils, "_artifact_repos_cache", {}).clear()

    def has_run(self, run_id: str, *, deleted: bool = False) -> bool:
        try:
            return self.client.get_run(run_id).info.lifecycle_stage == "active" or deleted
        except MlflowException as error:
            if is_missing(error):
                return False
            raise

    def download(self, run_id: str, artifact: str, folder: Path, *, deleted: bool = False) -> Path:
        if not self.has_run(run_id, deleted=deleted):
            state = (
                "was deleted; restore it in the UI of"
                if self.has_run(run_id, deleted=True)
                else "is no path, and no run in"
            )
            raise InputError(f"{run_id!r} {state} the MLflow store {without_password(self.uri)}")
        if artifact not in [entry.path for entry in self.client.list_artifacts(run_id)]:
            raise InputError(f"the run {run_id} has no {artifact}; give a finished training run, not a sweep")
        return Path(self.client.download_artifacts(run_id, artifact, str(folder)))

    def download_model(self, uri: str, folder: Path) -> Path:
        if run := re.fullmatch(rf"runs:/+(\w+)(/|/{MODEL_NAME}|/{MODEL_FILE})?", uri):
            return self.download(run[1], MODEL_FILE, folder)
        if not (named := MODEL_URI.fullmatch(uri)):
            raise InputError(f"{uri} must be runs:/RUN_ID/model, models:/NAME@ALIAS or models:/NAME/VERSION")
        try:
            source = self._model_source(*named.groups())
        except MlflowException as error:
            if is_missing(error):
                raise InputError(f"the MLflow store has no model {uri}: {error.message}") from None
            raise
        if source.startswith(("runs:/", "models:/")):
            return self.download_model(source, folder)
        file = f"{source}/data/{MODEL_FILE}"
        return Path(mlflow.artifacts.download_artifacts(file, dst_path=str(folder), tracking_uri=self.uri))

    def version_of(self, uri: str) -> str:
        """The URI of the version that an alias or `latest` means now. Any other, or an unknown one, stays as it is."""
        named = MODEL_URI.fullmatch(uri)
        try:
            version = self._version(*named.groups()) if named else None
        except MlflowException as error:
            if is_missing(error):
                return uri
            raise
        return f"models:/{named[1]}/{version}" if named and version else uri

    def _version(self, name: str, alias: str | None, version: Any) -> Any:
        if alias:
            return self.client.get_model_version_by_alias(name, alias).version
        if version == "latest":
            newest = self.client.get_registered_model(name).latest_versions
            return max((int(found.version) for found in newest), default=1)
        return version

    def _model_source(self, name: str, alias: str | None, version: Any) -> str:
        version = self._version(name, alias, version)
        if version:
            return str(self.client.get_model_version(name, version).source)
        return self.client.get_logged_model(name).artifact_location


def current_store() -> StoreReader:
    """The one that MLflow is set to, or else the project's."""
    uri = mlflow.get_tracking_uri() if mlflow.is_tracking_uri_set() else None
    return StoreReader(uri, Path("mlruns"), create=False)
