"""Finding, resolving and building from Hydra configs."""

import hashlib
import inspect
import json
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import yaml
from hydra.core.hydra_config import HydraConfig
from hydra.errors import InstantiationException
from hydra.utils import instantiate
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import MissingMandatoryValue

from pointmass.errors import InputError, unknown_name
from pointmass.training.own_code import import_target, source_files
from pointmass.training.own_files import file_hashes, own_files

Config = dict[str, Any]

# Where a job runs and reports. Everything else decides its result.
PLACE_KEYS = ("paths", "tracking", "search", "hydra")
ABSENT = object()


def config_folder() -> Path:
    """The package's copy of conf/, else the repository's."""
    package = Path(__file__).resolve().parents[1]
    return package / "conf" if (package / "conf").is_dir() else package.parents[1] / "conf"


def user_config_folders(given: Sequence[Path] = ()) -> list[Path]:
    """Those that are given, and then ./conf, unless that is the project's own."""
    for folder in given:
        if not folder.is_dir():
            raise InputError(f"--config-dir {folder}: there is no such folder")
    folders = dict.fromkeys(folder.resolve() for folder in (*given, Path("conf")))
    return [folder for folder in folders if folder.is_dir() and folder != config_folder()]


def job_config_folders() -> list[Path]:
    """The user's folders from which Hydra composed the running job, and ./conf."""
    sources = HydraConfig.get().runtime.config_sources if HydraConfig.initialized() else []
    folders = [Path(source.path) for source in sources if source.schema == "file"]
    return user_config_folders([folder for folder in folders if folder.is_dir()])


@contextmanager
def as_current(config: DictConfig) -> Iterator[None]:
    """Lets `${hydra:…}` resolve, as it does within a job."""
    holder = HydraConfig.instance()
    before = holder.cfg
    if "hydra" in config:
        holder.set_config(config)
    try:
        yield
    finally:
        holder.cfg = before


def resolve(config: DictConfig, *, whole: bool = True) -> Config:
    """Plain data with absolute paths, so that the job can be resumed or repeated from anywhere.

    Unless it must be `whole`, a value that is still to be given stays `???`.
    """
    keys = [str(key) for key in config if key != "hydra"]
    with as_current(config):
        settings = OmegaConf.masked_copy(config, keys)
        try:
            plain: Any = OmegaConf.to_container(settings, resolve=True, throw_on_missing=whole)
        except MissingMandatoryValue as error:
            raise InputError(f"{error.full_key} is missing; give it as {error.full_key}=…") from None
    plain["paths"] = {name: str(Path(path).resolve()) for name, path in plain["paths"].items()}
    return plain


def recipe(config: Config) -> Config:
    return {key: value for key, value in config.items() if key not in PLACE_KEYS}


def parameters(config: Config) -> dict[str, Any]:
    """The recipe as a logger shows it: flat, with the name of its class in place of each `_target_`."""
    return {
        key.removesuffix("._target_"): value.rpartition(".")[2] if key.endswith("._target_") else value
        for key, value in flatten(recipe(config))
    }


def is_study(config: Any) -> bool:
    return bool(config.get("task") == "study")


def learns_system(config: Any) -> bool:
    return bool(config.get("task") == "learn")


def command_of(config: Any) -> str:
    """The one that runs this config."""
    return "compare" if is_study(config) else "learn" if learns_system(config) else "train"


def root_of(config: Any) -> str:
    """The name of that command's primary config."""
    return {"train": "config"}.get(command_of(config), command_of(config))


def data_files(config: Config) -> set[Path]:
    """The user's files of measurements that a config names, if they exist."""
    names = [config["data"].get(key) for key in ("file", "test_file")] if learns_system(config) else []
    return {Path(str(name)).resolve() for name in names if name is not None and Path(str(name)).is_file()}


def same(first: Any, second: Any) -> bool:
    """Unlike `==`, it tells 1 from 1.0 and True, and minds the order of keys, which decides ties between rules."""
    return repr(first) == repr(second)


def problem_name(config: Config) -> str:
    """Jobs with the same name are validated on the same samples. It is a file of conf/problem/, and what differs."""
    if learns_system(config):
        deciding = {key: value for key, value in config["data"].items() if key not in ("window", "inputs")}
        return f"{Path(str(deciding['file'])).name} {digest(deciding)[:6]}"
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
        if isinstance(cause, TypeError) and (unknown := re.search(r"unexpected keyword argument '(\w+)'", str(cause))):
            taken = inspect.signature(import_target(name, settings["_target_"])).parameters
            if unknown[1] in settings and unknown[1] not in taken:
                raise unknown_name(f"key of {name}:", unknown[1], list(taken)[len(arguments) :]) from None
        raise (cause if isinstance(cause, InputError) else InputError(f"{name}: {cause}")) from cause.__cause__


def flatten(settings: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in settings.items():
        if isinstance(value, Mapping) and value:
            yield from flatten(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value


def lookup(settings: Any, key: str) -> Any:
    """The value at a dotted key, or `ABSENT`."""
    for part in key.split("."):
        if isinstance(settings, list):
            settings = {str(index): value for index, value in enumerate(settings)}
        if not isinstance(settings, Mapping) or part not in settings:
            return ABSENT
        settings = settings[part]
    return settings


def digest(settings: Mapping[str, Any], *, libraries: bool = True, imports: bool = True) -> str:
    """A short hash of settings, of the code that they name outside this package, and of the user's that it imports."""
    named = list(source_files(flatten(settings), libraries=libraries))
    sources = [hashlib.sha256(file.read_bytes()).hexdigest() for file in named]
    if imports:
        imported = own_files(settings) - {file.resolve() for file in named}
        sources += sorted(file_hashes(imported).values())
    return hashlib.sha256(json.dumps([settings, sources]).encode()).hexdigest()[:16]


def quoted(path: Path | str) -> str:
    """As one value of a Hydra override."""
    return "'" + str(path).replace("${", "\\${").replace("'", "\\'") + "'"
