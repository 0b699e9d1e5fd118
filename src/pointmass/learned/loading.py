"""From a saved model to a rule for `predict`."""

import os
import tempfile
from functools import cache
from pathlib import Path

from pointmass.errors import InputError, unknown_name
from pointmass.learned.auto import AutoRule, shipped_rule
from pointmass.learned.doubling import DoublingRule
from pointmass.learned.filter_rule import filter_rule_of, shipped_filter_rule
from pointmass.learned.model import Model
from pointmass.learned.selector import SelectiveRule
from pointmass.rules import RULES, Rule

LOCAL_RULES: dict[str, type[AutoRule | DoublingRule]] = {"quadrature": AutoRule, "interpolation": DoublingRule}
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


def as_filter_rule(rule: str | Rule) -> Rule:
    """On fixed nodes, "auto" has a network of its own."""
    return _auto_on_fixed_nodes() if isinstance(rule, str) and rule == "auto" else as_rule(rule)


_auto_on_fixed_nodes = cache(shipped_filter_rule)


def is_model_uri(name: object) -> bool:
    return isinstance(name, str) and name.startswith(("runs:/", "models:/"))


def _fetch(uri: str) -> Model:
    from pointmass._storage.tracking.reader import current_store  # only a URI may bring in MLflow

    with tempfile.TemporaryDirectory() as scratch:
        return Model.load(current_store().download_model(uri, Path(scratch)))


def load_rule(path: str | os.PathLike[str], compensate: bool = False, gate: bool = False) -> Rule:
    """The rule of a saved model.

    Parameters
    ----------
    path : path-like
        A `model.npz`, its run folder, or an MLflow URI such as `runs:/RUN_ID/model` or `models:/name@alias`.
    compensate : bool
        A selection model picks among its rules; this adds the estimated error too.
    gate : bool
        Adds it only where some rule's estimated error exceeds the model's β. A model from `experiment=auto` decides
        both for itself.

    Returns
    -------
    Rule
        For `predict` and the filter.

    Raises
    ------
    InputError
        If the model is missing, damaged, or not that of a rule.

    See Also
    --------
    predict : Applies a rule.
    load_system : Opens a learned system.

    Examples
    --------
    >>> from pointmass.learned.auto import SHIPPED_MODEL
    >>> load_rule(SHIPPED_MODEL).name
    'auto'
    """
    model = _fetch(str(path)) if is_model_uri(path) else Model.load(Path(path))
    try:
        if model.task == "filter":
            return filter_rule_of(model)
        if model.task in LOCAL_RULES:
            return LOCAL_RULES[model.task](model)
        return SelectiveRule(model, compensate=compensate, gate=gate)
    except (KeyError, IndexError, TypeError, AttributeError) as error:
        raise InputError(f"the model file {path} is damaged ({type(error).__name__}: {error})") from None
