"""MLflow: the store, its runs and the saved view."""

from pointmass._storage.tracking.reader import require_reachable, store_uri
from pointmass.training.tracking.store import Run, Store

__all__ = ["Run", "Store", "require_reachable", "store_uri"]
