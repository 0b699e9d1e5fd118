"""The paper's task: learn which rule to use, and its error, on one problem."""

from typing import Any

import torch

from pointmass._runtime.compute import Array
from pointmass._runtime.registry import describe
from pointmass.errors import InputError, require_number
from pointmass.evaluation.metrics import (
    DERIVED_METHODS,
    Metrics,
    model_outcome,
    population_scores,
    rule_outcome,
    scores,
)
from pointmass.evaluation.scoring import Report, outcome_on, score_selection
from pointmass.learned.model import Model
from pointmass.learned.network import AnyNetwork
from pointmass.learned.selector import Selector
from pointmass.learned.setup import fingerprint
from pointmass.problems.samples import Samples, generate
from pointmass.rules.midpoint import Midpoint
from pointmass.training.cache import Arrays
from pointmass.training.configs import Config, build
from pointmass.training.data import GeneratedData
from pointmass.training.heads import SelectionHead
from pointmass.training.task import Task


def _recorded(key: str, part: Any, section: Config) -> dict[str, Any]:
    """What a model keeps of a part. Options that are no dataclass fields are known only from the config."""
    if not isinstance(getattr(part, "name", None), str):
        raise InputError(f'{key}: give the class {type(part).__name__} a name = "…", by which a saved model finds it')
    described = describe(part)
    return described | {
        option: value for option, value in section.items() if option not in described and option[0] != "_"
    }


class SelectionData(GeneratedData):
    """Monte Carlo samples of one problem, pre-selected by β if `data.preselect`."""

    def __init__(self, config: Config) -> None:
        super().__init__(config)
        self.problem, self.features = (
            build("problem", config["problem"]),
            build("features", config["features"]),
        )
        self.rules = {label: build(f"rules.{label}", rule) for label, rule in config["rules"].items() if rule}
        if not self.rules or set(self.rules) & set(DERIVED_METHODS):
            raise InputError(f"rules must list at least one rule, and none named {' or '.join(DERIVED_METHODS)}")
        self.parts = {
            "rules": {
                label: _recorded(f"rules.{label}", rule, config["rules"][label]) for label, rule in self.rules.items()
            },
            "features": _recorded("features", self.features, config["features"]),
            "problem": _recorded("problem", self.problem, config["problem"]),
        }
        self.beta = config["data"]["beta"]
        require_number("data.beta", self.beta, above=-1e-300)
        self.threshold = self.beta if config["data"]["preselect"] else None

    def settings(self) -> dict[str, Any]:
        parts = {name: self.config[name] for name in ("problem", "rules", "features")}
        return parts | {"samples": self.config["data"]["samples"], "seed": self.seed, "beta": self.threshold}

    def generate(self) -> Arrays:
        rules, count = list(self.rules.values()), self.config["data"]["samples"]
        return vars(generate(self.problem, rules, self.features, count, self.seed, "train", self.threshold))

    @property
    def samples(self) -> Samples:
        return Samples(**self.arrays)


class SelectionTask(Task):
    data: SelectionData

    def __init__(self, config: Config) -> None:
        super().__init__(config)
        self.data = SelectionData(config)
        self.head: SelectionHead = build("head", config["head"])

    def targets(self) -> tuple[list[Array], Array]:
        return self.head.targets(self.data.samples, self.data.training_rows)

    def loss(self, outputs: torch.Tensor, *targets: torch.Tensor) -> torch.Tensor:
        return self.head.loss(outputs, *targets)

    def model(self, network: AnyNetwork) -> Model:
        data = self.data
        settings = {
            "output": self.head.output,
            **data.parts,
            "fingerprint": fingerprint(data.problem.dynamics.at(1)),
            "noise_moments": data.problem.noise_moments,
            "beta": data.beta,
        }
        return Model("selection", network, settings)

    def validate(self, network: AnyNetwork, limit: int | None = None) -> Metrics:
        samples = self.data.samples[self.data.validation_rows[:limit]]
        outcome = model_outcome(Selector(self.model(network)), samples, self.data.beta, self.config["test"]["gate"])
        if limit:  # a curve needs only what training changes
            for method in (*outcome.rules, "best"):
                del outcome.errors[method]
        figures = population_scores(outcome, outcome.hard | True)
        return {key: value for key, value in figures.items() if not key.endswith("_ci")}

    def shared_scores(self, model: Model, count: int) -> Metrics:
        data = self.data
        found = scores(outcome_on(model, data.problem, count, 0, data.beta, self.config["test"]["gate"], "validation"))
        if "midpoint" not in data.rules:
            plain = generate(data.problem, [Midpoint()], data.features, count, 0, "validation")
            found["all/midpoint/rmse"] = scores(rule_outcome(plain, ["midpoint"], data.beta))["all/midpoint/rmse"]
        return found

    def test(self, model: Model) -> Report:
        data, options = self.data, self.config["test"]
        return score_selection(model, data.problem, options["samples"], data.seed, data.beta, options["gate"])
