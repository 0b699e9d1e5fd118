"""A search's winner as an experiment that trains it again, and the command that does so."""

import shlex
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from omegaconf import DictConfig, OmegaConf

from pointmass.training.configs import ABSENT, Config, command_of, config_folder, recipe, resolve, root_of, same
from pointmass.training.jobs.multirun import Multirun
from pointmass.training.search.space import GROUP_PLACES
from pointmass.training.search.spelling import literal


def experiment_file(multirun: Multirun, overrides: Sequence[str]) -> str:
    """The winner's built-in options, and every value in which it differs from them.

    The user's own options are spelt out, so that it needs none of their config files.
    """
    composed = multirun.compose(overrides)
    wanted, choices = recipe(resolve(composed)), composed.hydra.runtime.choices
    defaults = multirun.compose([])
    groups = {
        group: choices.get(group) if (config_folder() / group / f"{choices.get(group)}.yaml").is_file() else None
        for group in defaults.hydra.runtime.choices
        if group not in ("experiment", "search")
        and not group.startswith("hydra/")
        and (config_folder() / group).is_dir()
    }

    # Their options go into `trainer`, whose values are spelt out.
    groups = {group: option for group, option in groups.items() if group not in GROUP_PLACES}

    def built_in() -> DictConfig:
        return multirun.compose([f"{group}={option}" if option else f"~{group}" for group, option in groups.items()])

    base = built_in()
    if unfit := [
        group for group in groups if not _can_become(resolve(base, whole=False).get(group), wanted.get(group))
    ]:
        groups |= dict.fromkeys(unfit)
        base = built_in()
    OmegaConf.set_struct(base, False)
    values = _changes(recipe(resolve(base, whole=False)), wanted)
    if same(wanted["data"]["seed"], wanted["seed"]):
        values.get("data", {}).pop("seed", None)  # leave it following `seed`
    # A value that follows another has moved with it, and may have to be put back.
    merged: Any = OmegaConf.merge(base, literal(values))
    content = OmegaConf.merge(
        {"defaults": [{f"override /{group}": option} for group, option in groups.items()]},
        literal(values),
        literal(_changes(recipe(resolve(merged)), wanted)),
        {"tracking": {"name": "winner"}},
    )
    return f"# @package _global_\n{OmegaConf.to_yaml(content)}"


def _can_become(before: Any, after: Any) -> bool:
    """Merging can change and append keys, but not remove or reorder them."""
    if not (isinstance(before, dict) and isinstance(after, dict)):
        return True
    return list(before) == list(after)[: len(before)] and all(_can_become(before[key], after[key]) for key in before)


def _changes(before: Config, after: Config) -> Config:
    return {
        key: _changes(before[key], value) if isinstance(value, dict) and isinstance(before.get(key), dict) else value
        for key, value in after.items()
        if not same(before.get(key, ABSENT), value)
    }


def training_command(multirun: Multirun, folder: Path) -> str:
    """With the flags that found the primary config, if the search had one of its own."""
    hydra, words = multirun.config.hydra, ["pointmass", command_of(multirun.config), "--config-dir", str(folder)]
    own_name = hydra.job.config_name != root_of(multirun.config)
    for source in hydra.runtime.config_sources:
        if source.provider == "main" and Path(source.path) != config_folder():
            words += ["--config-path", source.path]
        elif own_name and source.schema == "file" and "command-line" in source.provider:
            words += ["--config-dir", source.path]
    return shlex.join([*words, *(["--config-name", hydra.job.config_name] if own_name else []), "experiment=winner"])
