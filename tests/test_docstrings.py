"""Every public name has a docstring with an example, and the examples run."""

import doctest
import importlib
import inspect
import pkgutil

import numpy as np
import pytest

import pointmass

PUBLIC = {name: getattr(pointmass, name) for name in pointmass.__all__}
LOOSE = [found.name for found in pkgutil.iter_modules(pointmass.__path__) if not found.ispkg and found.name[0] != "_"]
MODULES = [*LOOSE, "learned.loading", "_runtime.user_functions"]


def test_few_modules_lie_loose():
    assert len(LOOSE) <= 15


@pytest.mark.parametrize("name", PUBLIC)
def test_the_docstring_is_whole(name):
    value, text = PUBLIC[name], inspect.getdoc(PUBLIC[name])
    assert "Examples\n--------\n>>> " in text
    if inspect.isfunction(value):
        assert "Returns\n-------" in text
    if "Parameters\n----------" in text or inspect.isfunction(value):
        listed = text.partition("Parameters\n----------")[2]
        assert all(parameter in listed for parameter in inspect.signature(value).parameters)


@pytest.mark.parametrize("name", MODULES)
def test_the_examples_run(name):
    module = importlib.import_module(f"pointmass.{name}")
    found = doctest.testmod(module, extraglobs={"np": np, **PUBLIC}, optionflags=doctest.ELLIPSIS, report=False)
    assert found.attempted
    assert not found.failed
