"""Runs a test with each of the engine's methods, without regimes and with them."""

import zlib

import numpy as np
import pytest

from pointmass import GridWarning, Regimes, run_filter, smooth
from pointmass._engine.corrected import step as corrected
from pointmass._engine.keeper import Keeper
from pointmass._engine.method import Declined

METHODS = ("kept", "sought", "corrected")
WAYS = [*METHODS, *(f"{method} with regimes" for method in METHODS)]
# Two regimes that are alike give the answer of one, whatever the chain.
CHAIN = np.array([[0.9, 0.1], [0.3, 0.7]])
# A correction's nodes cannot crowd, so on these series it spends its whole budget of work, and warns. Unforced, it
# takes no step in 1-D.
OUT_OF_WORK = {
    "test_matches_a_dense_filter[corrected-a mode beyond a valley]",
    "test_matches_a_dense_filter[corrected with regimes-a mode beyond a valley]",
    "test_matches_a_dense_smoother[corrected with regimes-two wells]",
}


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


def pytest_addoption(parser):
    parser.addoption("--every-way", action="store_true", help="run the long series with every method too")


def pytest_configure(config):
    config.addinivalue_line("markers", "long_series: too slow for every method at once; see --every-way")


def pytest_collection_modifyitems(config, items):
    """A step that is not kept takes a hundred times as long, so each long series takes one of those ways in turn."""
    every_way = config.getoption("--every-way")
    for item in items:
        if item.name in OUT_OF_WORK:
            item.add_marker(pytest.mark.xfail(reason="out of work", raises=GridWarning, strict=True, run=every_way))
    if every_way:
        return
    slow = [way for way in WAYS if not way.startswith("kept")]

    def is_left_out(item):
        if not item.get_closest_marker("long_series") or item.callspec.params["way"] not in slow:
            return False
        turn = zlib.crc32(f"{item.originalname} {item.callspec.params['name']}".encode())
        return item.callspec.params["way"] != slow[turn % len(slow)]

    config.hook.pytest_deselected(items=[item for item in items if is_left_out(item)])
    items[:] = [item for item in items if not is_left_out(item)]


@pytest.fixture(params=WAYS)
def way(request, monkeypatch):
    force(request.param, monkeypatch, request.module)
    return request.param
