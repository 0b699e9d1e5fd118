"""Drawing the value of one entry of a search space."""

import inspect
import json
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Protocol

import optuna
from optuna.distributions import BaseDistribution, CategoricalDistribution, FloatDistribution, IntDistribution

from pointmass.errors import InputError
from pointmass.training.configs import ABSENT, Config, lookup, same
from pointmass.training.own_code import import_target
from pointmass.training.search.spelling import spell

Range = IntDistribution | FloatDistribution
# The keys that no class declares, by the kind of number that they take.
REAL_KEYS = re.compile(r"trainer\.gradient_clip|data\.(beta|validation_share)|families\.[^.]+\.weight")
WHOLE_KEYS = re.compile(
    r"(data\.)?seed|(data|test)\.\w*(samples|nodes|folds?)|trainer\.(max_epochs|batch_size|threads)"
)


class Picker(Protocol):
    def choice(self, name: str, choices: list[Any]) -> Any: ...

    def number(self, name: str, span: Range) -> float: ...


class TrialPicker:
    """Asks Optuna. That lets no study change a distribution, so one that has begun keeps those it has."""

    def __init__(self, trial: optuna.trial.BaseTrial) -> None:
        earlier = trial.study.get_trials(deepcopy=False) if isinstance(trial, optuna.Trial) else []
        self.trial = trial
        self.known: dict[str, BaseDistribution] = {
            name: distribution for other in earlier for name, distribution in other.distributions.items()
        }

    def choice(self, name: str, choices: list[Any]) -> Any:
        known = self.known.get(name)
        shown = list(known.choices) if isinstance(known, CategoricalDistribution) else _as_stored(choices)
        return choices[shown.index(self.trial.suggest_categorical(name, shown))]

    def number(self, name: str, span: Range) -> float:
        known: Any = self.known.get(name, span)
        suggest: Any = self.trial.suggest_int if isinstance(known, IntDistribution) else self.trial.suggest_float
        return suggest(name, known.low, known.high, log=known.log, step=known.step)


def _as_stored(choices: list[Any]) -> list[Any]:
    """Optuna stores choices as JSON and tells them apart by `==`. Where that would change one, it gets their texts."""
    stored = json.loads(json.dumps(choices))
    intact = all(choice in stored and same(stored[stored.index(choice)], choice) for choice in choices)
    return choices if intact else [spell(choice) for choice in choices]


@dataclass(frozen=True)
class Probe:
    """Picks the `fixed` values, and otherwise the choice at `turn`, to try a space before any trial."""

    turn: int
    fixed: Mapping[str, Any]

    def choice(self, name: str, choices: list[Any]) -> Any:
        return self.fixed.get(name, choices[self.turn % len(choices)])

    def number(self, name: str, span: Range) -> float:
        return self.fixed.get(name, span.high)


def draw(picker: Picker, name: str, shape: Mapping[str, Any], config: Config, key: str | None) -> Any:
    """A value for `key` of `config`, which says whether a range is one of whole numbers."""
    if "length" in shape:
        length = draw(picker, f"{name}.length", shape["length"], config, None)
        return [draw(picker, f"{name}.{index}", shape["each"], config, key) for index in range(int(length))]
    if "choices" in shape:
        return picker.choice(name, shape["choices"])
    return picker.number(name, _range(name, shape, _number_type(config, key) if key else int))


def _range(name: str, shape: Mapping[str, Any], kind: type | None) -> Range:
    low, high, log, step = shape["low"], shape["high"], bool(shape.get("log")), shape.get("step")
    numbers = (low, high, 1 if step is None else step)
    try:
        if kind is int and any(number != int(number) for number in numbers):
            raise ValueError("this key takes whole numbers, so its range must be given in them")
        if kind is int or (kind is None and all(isinstance(number, int) for number in numbers)):
            return IntDistribution(int(low), int(high), log, int(numbers[2]))
        return FloatDistribution(low, high, log, step)
    except (TypeError, ValueError) as error:
        raise InputError(f"search.space.{name}: {error}") from None


def _number_type(config: Config, key: str) -> type | None:
    """By what the key's class declares, or else by the value that it holds. None leaves it to the bounds."""
    if REAL_KEYS.fullmatch(key) or WHOLE_KEYS.fullmatch(key):
        return float if REAL_KEYS.fullmatch(key) else int
    section, _, option = key.rpartition(".")
    if (target := lookup(config, f"{section}._target_")) is not ABSENT:
        parameter = inspect.signature(import_target(section, target)).parameters.get(option)
        declared = re.findall(r"\b(?:float|int)\b", str(parameter.annotation)) if parameter else []
        if declared:
            return float if "float" in declared else int
    held = lookup(config, key)
    return float if any(isinstance(value, float) for value in (held if isinstance(held, list) else [held])) else None
