"""Where a project's databases are, and mending the absolute paths in them once the project has moved."""

import sqlite3
from contextlib import closing
from pathlib import Path
from urllib.parse import quote, urlsplit
from urllib.request import url2pathname

from sqlalchemy.engine import make_url

DATABASE = "mlflow.db"
LOCATIONS = (
    ("experiments", "artifact_location"),
    ("runs", "artifact_uri"),
    ("logged_models", "artifact_location"),
    ("model_versions", "source"),
    ("model_versions", "storage_location"),
)


def sqlite_url(path: Path) -> str:
    return f"sqlite:///{quote(path.as_posix(), safe='/:')}"


def sqlite_path(url: str) -> Path | None:
    return Path(make_url(url).database or "").resolve() if url.startswith("sqlite") else None


def relocate(path: Path) -> None:
    """Points the store at the artifacts beside it, where it still names those of the place that it came from."""
    here = path.parent / "artifacts"
    with closing(sqlite3.connect(path, timeout=60)) as database, database:
        for (old,) in database.execute("select distinct artifact_location from experiments").fetchall():
            if old == here.as_uri() or not (old.startswith("file:") and old.endswith("/artifacts")):
                continue
            before = Path(url2pathname(urlsplit(old).path))
            runs = database.execute("select run_uuid from runs where instr(artifact_uri, ?) = 1", [old]).fetchall()
            # Another project may log to this database and keep its artifacts to itself.
            if any((before / run).exists() and not (here / run).exists() for (run,) in runs) and not any(
                (here / run).exists() for (run,) in runs
            ):
                continue
            for table, column in LOCATIONS:
                change = f"update {table} set {column} = ? || substr({column}, ?) where instr({column}, ?) = 1"
                database.execute(change, [here.as_uri(), len(old) + 1, old])
            default = "update experiments set artifact_location = ? where experiment_id = 0"
            database.execute(default, [(path.parent / "0").as_uri()])
            for run, folder in database.execute("select run_uuid, value from tags where key = 'folder'").fetchall():
                if found := _counterpart(Path(folder), before, here):
                    database.execute("update tags set value = ? where run_uuid = ? and key = 'folder'", [found, run])


def _counterpart(path: Path, before: Path, now: Path) -> str | None:
    for old, new in zip(before.parents, now.parents, strict=False):
        if path.is_relative_to(old):
            return str(new / path.relative_to(old)) if (new / path.relative_to(old)).exists() else None
    return None
