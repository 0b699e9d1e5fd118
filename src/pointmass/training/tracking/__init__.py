"""MLflow: the store, its runs and the saved view."""

from pointmass.training.tracking.store import Run, Store, require_reachable, store_uri

__all__ = ["Run", "Store", "require_reachable", "store_uri"]
