"""Finding the project that a recorded job lies in now."""

import sqlite3
from contextlib import closing
from pathlib import Path
from typing import Any

from pointmass._storage.tracking.places import DATABASE, sqlite_path, sqlite_url


def holds_run(folder: Path, run_id: str) -> bool:
    if not (folder / DATABASE).is_file():
        return False
    with closing(sqlite3.connect(folder / DATABASE, timeout=60)) as database:
        try:
            return bool(database.execute("select 1 from runs where run_uuid = ?", [run_id]).fetchone())
        except sqlite3.DatabaseError:
            return False


def rehomed(config: dict[str, Any], folder: Path, run_id: str, store: Path | None) -> dict[str, Any]:
    """The recorded config of the job in `folder`, with the paths of the project that it lies in now."""
    paths = {name: Path(path).resolve() for name, path in config["paths"].items()}
    recorded, old = paths["mlruns"], paths["mlruns"].parent
    nearby = [*(parent / recorded.name for parent in folder.parents), Path(recorded.name).resolve(), recorded]
    store = store.resolve() if store else next((place for place in nearby if holds_run(place, run_id)), None)
    if store and (store == recorded or folder.is_relative_to(store.parent)):
        new = store.parent
    else:
        new = old if folder.is_relative_to(old) else Path.cwd()

    def moved(path: Path) -> Path:
        return new / path.relative_to(old) if path.is_relative_to(old) else path

    found = {name: str(moved(path)) for name, path in paths.items()} | ({"mlruns": str(store)} if store else {})
    uri = config["tracking"]["uri"]
    uri = sqlite_url(moved(database)) if (database := sqlite_path(uri or "")) else uri
    return config | {"paths": found, "tracking": config["tracking"] | {"uri": uri}}
