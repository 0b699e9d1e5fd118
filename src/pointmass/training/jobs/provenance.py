"""What code and packages a run used."""

import hashlib
import platform
import subprocess
from functools import cache
from importlib import metadata
from pathlib import Path

PACKAGE = Path(__file__).resolve().parents[2]
LIBRARIES = ("pointmass", "numpy", "scipy", "numba", "torch", "lightning", "hydra-core", "mlflow", "optuna")


def source_hash() -> str:
    hasher = hashlib.sha256()
    for file in sorted(PACKAGE.rglob("*.py")):
        hasher.update(file.read_bytes())
    return hasher.hexdigest()[:16]


@cache
def code_version() -> dict[str, str]:
    """A hash of the package's source, which any install has, and the commit if it is a checkout."""
    version = {"source_hash": source_hash()}
    if (PACKAGE.parents[1] / ".git").exists():
        command = ["git", "-C", str(PACKAGE), "describe", "--always", "--dirty", "--abbrev=40", "--exclude=*"]
        try:
            version["commit"] = subprocess.run(command, capture_output=True, text=True, check=True).stdout.strip()
        except (OSError, subprocess.CalledProcessError):
            version["commit"] = "unknown"
    return version


def package_versions() -> dict[str, str]:
    return {"python": platform.python_version()} | {name: metadata.version(name) for name in LIBRARIES}
