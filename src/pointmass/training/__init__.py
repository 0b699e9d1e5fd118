"""Training with Lightning, configured by Hydra, tracked in MLflow and searched with Optuna."""

import pointmass._storage.tracking  # noqa: F401  (it sets MLflow up, before anything imports that)
