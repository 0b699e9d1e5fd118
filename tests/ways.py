"""Runs a test with each of the engine's methods, without regimes and with them."""

import numpy as np
import pytest

from pointmass import Regimes, run_filter, smooth
from pointmass._engine.corrected import step as corrected
from pointmass._engine.keeper import Keeper
from pointmass._engine.method import Declined

METHODS = ("kept", "sought", "corrected")
WAYS = [*METHODS, *(f"{method} with regimes" for method in METHODS)]
# Two regimes that are alike give the answer of one, whatever the chain.
CHAIN = np.array([[0.9, 0.1], [0.3, 0.7]])


def force(way, monkeypatch, module):
    """Lets that method take every step that it suits, in the `run_filter` and `smooth` of a test module."""

    def decline(self, request):
        return Declined("switched off")

    if not way.startswith("kept"):
        monkeypatch.setattr(Keeper, "offer", decline)
    if way.startswith("corrected"):
        monkeypatch.setattr(corrected, "LEAST_DIMENSION", 1)
    if way.endswith("regimes"):
        for verb in (run_filter, smooth):
            monkeypatch.setattr(module, verb.__name__, _with_twin_regimes(verb), raising=False)


def _with_twin_regimes(verb):
    return lambda prior, dynamics, *data, **options: verb(prior, Regimes([dynamics] * 2, CHAIN), *data, **options)


@pytest.fixture(params=WAYS)
def way(request, monkeypatch):
    force(request.param, monkeypatch, request.module)
    return request.param
