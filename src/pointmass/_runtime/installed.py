"""What to say where pointmass-skinny is asked for something that it leaves out."""

import sys
from importlib.util import find_spec

TRAINING_STACK = ("torch", "lightning", "hydra", "mlflow", "optuna")
# Both distributions own the same files, so removing the light one afterwards would break the full one.
FULL_INSTALL = (
    "run `pip uninstall -y pointmass-skinny` first, as it shares its files with the full pointmass, "
    "then `pip install .` in a clone or `pip install git+URL` with the repository's URL"
)
# Modules that need no training stack and are left out for their size alone, with the names that pip knows them by.
SINGLE_PACKAGES = {"pyarrow": "pyarrow", "matio": "mat-io", "rich": "rich"}


class NotInstalledError(ModuleNotFoundError):
    """Its message says in one line what to install."""


def require_installed(purpose: str, *modules: str) -> None:
    """Raises `NotInstalledError` unless all of these top-level `modules` are there. It imports none of them."""
    for module in modules:
        if sys.modules.get(module) is None and find_spec(module) is None:
            advice = f"run `pip install {SINGLE_PACKAGES[module]}`" if module in SINGLE_PACKAGES else FULL_INSTALL
            raise NotInstalledError(f"{purpose} needs {module}, which is not installed: {advice}", name=module)
