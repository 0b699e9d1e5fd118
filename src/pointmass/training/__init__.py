"""Training with Lightning, configured by Hydra, tracked in MLflow and searched with Optuna."""

from pointmass._runtime.installed import TRAINING_STACK, require_installed

require_installed("pointmass.training", *TRAINING_STACK)

import pointmass._storage.tracking  # noqa: E402, F401  (it sets MLflow up, before anything imports that)
