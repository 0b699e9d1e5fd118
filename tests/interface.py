"""The interface of whichever `pointmass` is importable, as plain data. Run it to print a release's record."""

import contextlib
import importlib
import inspect
import io
import json
import pkgutil
import re

from pointmass.training.app import compose

import pointmass
from pointmass.cli.main import COMMANDS, main
from pointmass.training.configs import config_folder, flatten, resolve

# The modules that define a name which the docs, examples or configs show, or which a stored run names.
DOCUMENTED = re.compile(
    r"pointmass(\.(grid|density|dynamics|likelihoods|errors|prediction|outcome|updating|filtering|estimates|plotting"
    r"|smoothing|fitting|stonesoup|cli\.main|rules(\.[a-z]\w*)?|learned\.(loading|features(\.\w+)?)|training\.(heads|networks)"
    r"|problems\.(base|cases|families|gaussian_sum|nonlinear|posteriors|random_systems|systems)"
    r"|regimes|simulation|profiles|evaluation\.studies\.(estimators|runs|unscented)))?"
)
RECIPES = (
    [],
    ["experiment=tuned", "search=structure"],
    ["experiment=auto"],
    ["experiment=auto_filter", "search=filter"],
    ["experiment=interpolation"],
    ["problem=nonlinear"],
)


def parameters(function):
    """[name, kind, default] for each parameter; a default that is no plain value shows only that there is one."""
    plain = (int, float, str, tuple, type(None))
    return [
        [
            p.name,
            p.kind.name,
            None if p.default is p.empty else repr(p.default) if isinstance(p.default, plain) else "…",
        ]
        for p in inspect.signature(function).parameters.values()
    ]


def signatures(module):
    found = {}
    for name, value in vars(module).items():
        own = getattr(value, "__module__", None) == module.__name__ or name in getattr(module, "__all__", ())
        if name.startswith("_") or not own or not (inspect.isfunction(value) or inspect.isclass(value)):
            continue
        found[name] = None if inspect.isclass(value) and issubclass(value, Exception) else parameters(value)
        for member in vars(value) if inspect.isclass(value) else ():
            if not member.startswith("_"):
                attribute = getattr(value, member)
                found[f"{name}.{member}"] = (
                    parameters(attribute) if inspect.isroutine(attribute) and callable(attribute) else None
                )
    return found


def flags(command):
    with contextlib.redirect_stdout(io.StringIO()) as text, contextlib.suppress(SystemExit):
        main([command, "--help"])
    return sorted(set(re.findall(r"(?<![\w-])--?[a-z][a-z-]*", text.getvalue())))


def config_keys(overrides):
    return sorted(key for key, _ in flatten(resolve(compose(overrides))))


def describe():
    modules = ["pointmass", *(found.name for found in pkgutil.walk_packages(pointmass.__path__, "pointmass."))]
    return {
        "modules": [name for name in modules if "._" not in name],
        "signatures": {
            name: signatures(importlib.import_module(name)) for name in filter(DOCUMENTED.fullmatch, modules)
        },
        "commands": {command: flags(command) for command in COMMANDS},
        "config_files": sorted(
            path.relative_to(config_folder()).as_posix() for path in config_folder().rglob("*.yaml")
        ),
        "config_keys": {" ".join(overrides): config_keys(overrides) for overrides in RECIPES},
    }


if __name__ == "__main__":
    print(re.sub(r"\n {4,}|\n {3}(?=\])", "", json.dumps(describe(), indent=1, ensure_ascii=False)))
