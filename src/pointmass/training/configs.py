"""Finding, resolving and building from Hydra configs."""

import hashlib
import inspect
import json
import re
import sys
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import yaml
from hydra.errors import InstantiationException
from hydra.utils import get_object, instantiate
from omegaconf import DictConfig, OmegaConf

from pointmass.errors import InputError
from pointmass.files.functions import load_function

Config = dict[str, Any]

# Where a job runs and reports. Everything else decides its result.
PLACE_KEYS = ("paths", "tracking", "search", "hydra")


def config_folder() -> Path:
    """The package's copy of conf/, else the repository's."""
    package = Path(__file__).resolve().parents[1]
    return package / "conf" if (package / "conf").is_dir() else package.parents[1] / "conf"


def allow_local_imports() -> None:
    """Lets a config name classes and functions in the current folder, as `python -m` would."""
    if str(Path.cwd()) not in sys.path:
        sys.path.append(str(Path.cwd()))


def resolve(config: DictConfig) -> Config:
    """Plain data with absolute paths, so that the job can be resumed or repeated from anywhere."""
    keys = [str(key) for key in config if key != "hydra"]
    plain: Any = OmegaConf.to_container(OmegaConf.masked_copy(config, keys), resolve=True, throw_on_missing=True)
    plain["paths"] = {name: str(Path(path).resolve()) for name, path in plain["paths"].items()}
    return plain


def recipe(config: Config) -> Config:
    return {key: value for key, value in config.items() if key not in PLACE_KEYS}


def problem_name(config: Config) -> str:
    """Jobs with the same name are validated on the same samples. It is a file of conf/problem/, and what differs."""
    if config["task"] != "selection":
        return f"families {digest({'families': config.get('families'), 'nodes': config['data'].get('nodes')})[:6]}"
    own, names = dict(flatten(config["problem"])), list[list[str]]()
    for name in ("paper", "all_points", "jittered", "jittered_all_points", "nonlinear"):
        known = dict(flatten(_problem_file(name)))
        changes = [f"{key}={value}" for key, value in own.items() if key not in known or known[key] != value]
        names.append([name, *changes])
    names.sort(key=len)
    return " ".join(names[0])


def _problem_file(name: str) -> Config:
    content = yaml.safe_load((config_folder() / "problem" / f"{name}.yaml").read_text(encoding="utf-8"))
    bases = [_problem_file(base) for base in content.pop("defaults", []) if base != "_self_"]
    return {key: value for part in (*bases, content) for key, value in part.items()}


def build(name: str, settings: Any, *arguments: Any) -> Any:
    """The object that the config section `name` describes."""
    if not isinstance(settings, Mapping) or "_target_" not in settings:
        raise InputError(f"{name} must be a config section with a _target_, not {settings!r}")
    try:
        return instantiate(settings, *arguments, _convert_="all")
    except InstantiationException as error:
        cause = error.__cause__ or error
        raise (cause if isinstance(cause, InputError) else InputError(f"{name}: {cause}")) from cause.__cause__


def flatten(settings: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in settings.items():
        if isinstance(value, Mapping) and value:
            yield from flatten(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value


def digest(settings: Mapping[str, Any]) -> str:
    """A short hash of settings, and of the source of any user code that they name."""
    sources = [_user_source(key, value) for key, value in flatten(settings)]
    return hashlib.sha256(json.dumps([settings, [text for text in sources if text]]).encode()).hexdigest()[:16]


def _user_source(key: str, value: Any) -> str:
    if not isinstance(value, str) or value.startswith("pointmass."):
        return ""
    if key.endswith("_target_"):
        named = get_object(value)
    elif re.fullmatch(r"[^:]+:[A-Za-z_]\w*", value):
        named = load_function(value)
    else:
        return ""
    try:
        file = Path(inspect.getfile(inspect.unwrap(named)))
    except TypeError:  # compiled code has no source file
        return ""
    return hashlib.sha256(file.read_bytes()).hexdigest() if file.is_file() else ""


def quoted(path: Path | str) -> str:
    """As one value of a Hydra override."""
    return "'" + str(path).replace("${", "\\${").replace("'", "\\'") + "'"
