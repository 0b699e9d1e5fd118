"""Every public name has a docstring with an example, which lists its parameters, and all examples run."""

import doctest
import importlib
import inspect
import pkgutil
import re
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
METHODS = {
    f"{name}.{member}": getattr(value, member)
    for name, value in PUBLIC.items()
    for member in (vars(value) if inspect.isclass(value) else ())
    if member[0] != "_" and inspect.isroutine(getattr(value, member)) and callable(getattr(value, member))
}


def listed_parameters(text):
    """The names that head the entries of a docstring's section of parameters."""
    section = re.split(r"\n\n\w[\w ]*\n-{3,}", text.partition("Parameters\n----------\n")[2])[0]
    heads = [line.partition(" :")[0] for line in section.splitlines() if line and not line[0].isspace()]
    return {name.strip(" *") for head in heads for name in head.split(",")} - {""}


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


@pytest.mark.parametrize(
    "name", [name for name, value in (PUBLIC | METHODS).items() if "Parameters\n---" in (inspect.getdoc(value) or "")]
)
def test_the_parameters_are_those_of_the_signature(name):
    value = (PUBLIC | METHODS)[name]
    assert listed_parameters(inspect.getdoc(value)) == set(inspect.signature(value).parameters) - {"self"}


def test_a_parameter_that_is_only_mentioned_is_not_listed():
    text = "Parameters\n----------\nprior, grid : Density\n    At step k, given z.\n\nReturns\n-------\nz : float"
    assert listed_parameters(text) == {"prior", "grid"}


@pytest.mark.parametrize("name", WITH_EXAMPLES)
def test_the_examples_run(name):
    module = importlib.import_module(name)
    found = doctest.testmod(module, extraglobs={"np": np, **PUBLIC}, optionflags=doctest.ELLIPSIS, report=False)
    # Each prompt counts, so that an example which doctest cannot find fails too.
    assert found.attempted == Path(module.__file__).read_text().count(">>> ")
    assert not found.failed
