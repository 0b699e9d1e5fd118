"""Every public name has a docstring with an example, and all examples run. lint_docstrings.py checks the rest."""

import doctest
import importlib
import inspect
import pkgutil
from pathlib import Path

import numpy as np
import pytest

import pointmass

PUBLIC = {name: getattr(pointmass, name) for name in pointmass.__all__}
LOOSE = [found.name for found in pkgutil.iter_modules(pointmass.__path__) if not found.ispkg and found.name[0] != "_"]
SOURCE = Path(pointmass.__file__).parents[1]
WITH_EXAMPLES = [
    ".".join(path.relative_to(SOURCE).with_suffix("").parts).removesuffix(".__init__")
    for path in sorted((SOURCE / "pointmass").rglob("*.py"))
    if ">>> " in path.read_text()
]


def test_few_modules_lie_loose():
    assert len(LOOSE) <= 15


@pytest.mark.parametrize("name", PUBLIC)
def test_the_docstring_is_whole(name):
    value = PUBLIC[name]
    text = inspect.getdoc(value)
    assert "Examples\n--------\n>>> " in text
    assert value.__module__ in WITH_EXAMPLES
    if inspect.isfunction(value):
        assert "Parameters\n----------" in text
        assert "Returns\n-------" in text


@pytest.mark.parametrize("name", WITH_EXAMPLES)
def test_the_examples_run(name):
    module = importlib.import_module(name)
    found = doctest.testmod(module, extraglobs={"np": np, **PUBLIC}, optionflags=doctest.ELLIPSIS, report=False)
    # Each prompt counts, so that an example which doctest cannot find fails too.
    assert found.attempted == Path(module.__file__).read_text().count(">>> ")
    assert not found.failed
