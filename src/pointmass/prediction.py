"""One step of the Chapman–Kolmogorov equation."""

from typing import Any

from pointmass.density import Density
from pointmass.dynamics import Dynamics
from pointmass.errors import InputError, unknown_name
from pointmass.grid import Grid
from pointmass.learned.auto import shipped_rule
from pointmass.outcome import Prediction
from pointmass.rules import RULES, Rule

_named_rules: dict[str, Rule] = {}


def as_rule(rule: str | Rule) -> Rule:
    if not isinstance(rule, str):
        if not isinstance(rule, Rule):
            raise InputError(f"rule must be a name or a rule object such as load_rule(path), not {rule!r}")
        return rule
    if rule not in _named_rules:
        if rule == "auto":
            _named_rules[rule] = shipped_rule()
        elif rule in RULES.names():
            _named_rules[rule] = RULES.build(rule)
        else:
            raise unknown_name("rule", rule, ["auto", *RULES.names()])
    return _named_rules[rule]


def predict(
    prior: Density,
    dynamics: Dynamics,
    rule: str | Rule = "auto",
    grid: Grid | None = None,
    u: Any = None,
    k: int = 0,
) -> Prediction:
    """The density of x' = f(x, u, k) + w, given the density `prior` of x.

    `rule` is "auto", a mathematical rule's name, or a rule object. `grid` is the predictive grid; None places
    one with the prior's shape.
    """
    if not isinstance(prior, Density):
        raise InputError(f"prior must be a Density(grid, values), not {type(prior).__name__}")
    if not isinstance(dynamics, Dynamics):
        raise InputError(f"dynamics must be a Dynamics(f, noise), not {type(dynamics).__name__}")
    chosen, transition = as_rule(rule), dynamics.at(prior.grid.ndim, u, k)
    if grid is None:
        grid = chosen.place(prior, transition)
    elif not isinstance(grid, Grid) or grid.ndim != prior.grid.ndim:
        raise InputError(f"grid must be None or a {prior.grid.ndim}-D Grid, like the prior's, not {grid!r}")
    return chosen.predict(prior, transition, grid)
