"""From the YAML of a search space to Optuna's suggestions, and from those to Hydra overrides."""

import json
from collections.abc import Mapping
from typing import Any

import optuna

from pointmass.errors import InputError

SHAPES = "{choices: [...]}, {low: , high: , log: } or {length: , each: }"


def suggest_overrides(trial: optuna.trial.BaseTrial, space: Mapping[str, Any]) -> list[str]:
    """An entry that is null is left out of the search."""
    values = {key: _suggest(trial, key, entry) for key, entry in space.items() if entry is not None}
    return [f"{key}={_spell(value)}" for key, value in values.items()]


def _spell(value: Any) -> str:
    if isinstance(value, list):
        return f"[{','.join(map(_spell, value))}]"
    if isinstance(value, float):
        return repr(float(f"{value:.4g}"))
    return value if isinstance(value, str) else json.dumps(value)


def _suggest(trial: optuna.trial.BaseTrial, name: str, entry: Any) -> Any:
    keys = set(entry) if isinstance(entry, Mapping) else set()
    try:
        if keys == {"choices"}:
            return trial.suggest_categorical(name, list(entry["choices"]))
        if keys - {"log"} == {"low", "high"}:
            whole = isinstance(entry["low"], int) and isinstance(entry["high"], int)
            suggest: Any = trial.suggest_int if whole else trial.suggest_float
            return suggest(name, entry["low"], entry["high"], log=entry.get("log", False))
    except (TypeError, ValueError) as error:
        raise InputError(f"search.space.{name}: {error}") from None
    if keys == {"length", "each"}:
        length = _suggest(trial, f"{name}.length", entry["length"])
        return [_suggest(trial, f"{name}.{index}", entry["each"]) for index in range(length)]
    raise InputError(f"search.space.{name} must be {SHAPES}, not {entry!r}")
