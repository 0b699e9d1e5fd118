"""What MLflow would refuse. A name that the user must find again is refused early; any other is made to fit."""

import hashlib
import re
from collections.abc import Mapping
from typing import Any

from mlflow.exceptions import MlflowException
from mlflow.utils import validation

from pointmass.errors import InputError

# The width of the columns that hold the names of experiments and models, in any database but SQLite.
LONGEST_NAME = 256
# The deepest that a text's hash need go to tell it from its siblings.
HASH_DIGITS = 8


def require_acceptable(tracking: Mapping[str, Any]) -> None:
    """For the `tracking` section of a config."""
    if tracking.get("alias") is not None and not tracking.get("register"):
        raise InputError("tracking.alias needs a registered model to point at; add tracking.register=NAME")
    checks = {
        "experiment": [validation._validate_experiment_name],
        "register": [validation._validate_model_name],
        "alias": [validation._validate_alias_name, validation._validate_alias_name_reserved],
    }
    for key, validators in checks.items():
        if key != "experiment" and tracking.get(key) in (None, False, ""):
            continue
        name = str(tracking[key])
        try:
            for validate in validators:
                validate(name)
        except MlflowException as error:
            raise InputError(f"MLflow would refuse tracking.{key}={shortened(name, 60)}: {error.message}") from None
        if len(name) > LONGEST_NAME:
            raise InputError(f"tracking.{key} has {len(name)} characters, and MLflow keeps at most {LONGEST_NAME}")
    if "@" in str(tracking.get("register")):
        raise InputError("tracking.register cannot hold an @, which starts the alias in a URI; use tracking.alias")


def shortened(text: str, longest: int) -> str:
    """Texts that differ still do."""
    if len(text) <= longest:
        return text
    return f"{text[: longest - HASH_DIGITS - 1]}-{hashlib.sha256(text.encode()).hexdigest()[:HASH_DIGITS]}"


def as_key(name: str) -> str:
    """Of a metric, parameter or tag. Users choose some, such as the labels of their rules."""
    if not name or not validation.validate_param_and_metric_name(name) or validation.path_not_unique(name):
        parts = [re.sub(r"[^\w.\- ]|^\.+|^$", "_", part) for part in name.split("/")]
        name = f"{'/'.join(parts)}-{hashlib.sha256(name.encode()).hexdigest()[:HASH_DIGITS]}"
    return shortened(name, validation.MAX_ENTITY_KEY_LENGTH)


def as_run_name(name: str) -> str:
    return shortened(name, validation.MAX_ENTITY_KEY_LENGTH)
