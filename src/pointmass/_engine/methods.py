"""Which methods a run tries, and in which order. Each is quicker but suits less than those after it."""

from pointmass._engine.corrected.step import Correcting
from pointmass._engine.keeper import TABLE_SIZE, Keeper
from pointmass._engine.method import Method
from pointmass._engine.model import Model
from pointmass._engine.sought import Seeking
from pointmass._engine.switching.step import RegimeByRegime

# These take one step of one regime if it suits them. A model with regimes gets a set for each regime.
ONE_STEP_METHODS: list[type[Method]] = [Correcting]


def methods_for(model: Model, tolerance: float, table_size: int = TABLE_SIZE) -> list[Method]:
    """The list for a run. `table_size` is the most numbers that a table of several steps may hold."""
    keeper = Keeper(model, tolerance, table_size)
    if model.by_regime:
        return [keeper, most_general(model)]
    return [*_one_step_methods(model), keeper, most_general(model)]


def most_general(model: Model) -> Method:
    """The method that takes any step of the model, and so never declines."""
    if model.by_regime:
        return RegimeByRegime(model, [[*_one_step_methods(regime), Seeking(regime)] for regime in model.regimes])
    return Seeking(model)


def _one_step_methods(model: Model) -> list[Method]:
    return [kind(model) for kind in ONE_STEP_METHODS]
