"""Check the docstring of everything that docs/api.md shows with numpydoc's validation. `make lint` runs this."""

import dataclasses
import inspect
import sys
from collections.abc import Iterator

from numpydoc.docscrape import NumpyDocString
from numpydoc.validate import validate

import pointmass
import pointmass.plotting

LEFT_OUT = {
    "GL01": "A summary starts on the line of the quotes, as ruff formats it.",
    "GL02": "A docstring of one line ends on that line.",
    "ES01": "A summary may say all that there is to say.",
    "SS05": "A summary names the result: 'The mean of ...'.",
    "SS06": "A summary may run over two lines.",
    "SA01": "Only a name that has relatives gets a See Also.",
    "EX01": "tests/test_docstrings.py demands an example of each public name, and runs it. Methods need none.",
}
# Public for the package's other modules only. docs/api.md excludes them too.
INTERNAL = {"trusted", "empty", "record", "transition", "space"}
# Users get these and never make them, so their docstrings describe attributes in place of parameters.
RESULTS = ("Estimates", "FilterStep", "Fit", "Maximum", "Prediction", "Profile", "Simulation", "Update", "Work")
RESULTS += ("LikeliestPath", "MarkovEstimates", "StateProbabilities")
MODEL = "pointmass.nn.StateSpaceModel"
MODEL_METHODS = ("prior", "transition", "measurement", "log_likelihood", "system")


def methods(name: str, value: object) -> Iterator[str]:
    for member in vars(value) if inspect.isclass(value) else ():
        found = getattr(value, member, None)
        if member[0] != "_" and member not in INTERNAL and inspect.isroutine(found) and callable(found):
            yield f"{name}.{member}"


def public_names() -> Iterator[str]:
    for name in pointmass.__all__:
        yield f"pointmass.{name}"
        yield from methods(f"pointmass.{name}", getattr(pointmass, name))
    for name, value in vars(pointmass.plotting).items():
        if name[0] != "_" and inspect.isfunction(value) and value.__module__ == "pointmass.plotting":
            yield f"pointmass.plotting.{name}"
    yield MODEL
    yield from (f"{MODEL}.{method}" for method in MODEL_METHODS)
    yield "pointmass.stonesoup.PointMassPredictor"


def undescribed_fields(result: type) -> list[str]:
    described = {
        name.strip()
        for kind in result.__mro__[:2]
        for entry in NumpyDocString(inspect.getdoc(kind))["Attributes"]
        if entry.desc
        for name in entry.name.split(",")
    }
    fields = [field.name for field in dataclasses.fields(result)] if dataclasses.is_dataclass(result) else []
    return [name for name in getattr(result, "_fields", fields) if name[0] != "_" and name not in described]


def faults_of(name: str) -> list[str]:
    faults = {(code, text) for code, text in validate(name)["errors"] if code not in LEFT_OUT}
    short_name = name.removeprefix("pointmass.")
    if short_name in RESULTS:
        faults = {(code, text) for code, text in faults if code != "PR01"}
        for field in undescribed_fields(getattr(pointmass, short_name)):
            faults.add(("PR01", f'Attribute "{field}" is not described'))
    if name == MODEL:  # it has no constructor of its own, and PyTorch's refuses the *args that it shows
        faults = {(code, text) for code, text in faults if code != "PR01"}
    return [f"{name}: {code} {text}" for code, text in sorted(faults)]


def main() -> int:
    faults = [fault for name in public_names() for fault in faults_of(name)]
    print("\n".join(faults) or "The public docstrings are whole.")
    return 1 if faults else 0


if __name__ == "__main__":
    sys.exit(main())
