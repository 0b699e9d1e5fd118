"""From a saved model to a rule for `predict`."""

import os
from pathlib import Path

from pointmass.errors import InputError
from pointmass.learned.auto import AutoRule
from pointmass.learned.model import Model
from pointmass.learned.selector import SelectiveRule
from pointmass.rules import Rule


def load_rule(path: str | os.PathLike[str], compensate: bool = False, gate: bool = False) -> Rule:
    """The rule of a saved model, given `model.npz` or its run folder.

    A selection model picks among its rules. `compensate` adds the estimated error, and `gate` adds it only
    where some rule's estimated error exceeds the model's β. A model from `experiment=auto` decides for itself.
    """
    model = Model.load(Path(path))
    try:
        if model.task == "interpolation":
            return AutoRule(model)
        return SelectiveRule(model, compensate=compensate, gate=gate)
    except (KeyError, IndexError, TypeError, AttributeError) as error:
        raise InputError(f"the model file {path} is damaged ({type(error).__name__}: {error})") from None
