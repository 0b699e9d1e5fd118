"""Keys of a config that nothing reads, which are mostly misspelt ones."""

import difflib
import re
from collections.abc import Iterator, Mapping
from functools import cache
from typing import Any

import yaml
from omegaconf import DictConfig, OmegaConf

from pointmass.training.configs import Config, config_folder, flatten, lookup, root_of, same

# A name stands for all keys below it too. Those of a section with a `_target_` are for its class to judge.
EVERY_JOB = "task seed paths.data paths.outputs paths.mlruns tracking.uri tracking.experiment tracking.name"
TRAINING = f"""{EVERY_JOB} tracking.register tracking.alias optimizer
    trainer.max_epochs trainer.batch_size trainer.schedule trainer.gradient_clip trainer.threads trainer.accelerator
    search.trials search.workers search.study search.storage search.objectives search.startup_trials search.prune
    search.space"""
RULE = f"{TRAINING} net data.samples data.seed data.validation_share data.folds data.fold test.enabled test.samples"
LOCAL_RULE = f"{RULE} families data.nodes data.typical_nodes data.calibration_samples"
READ_BY_TASK = {
    "selection": f"{RULE} problem rules features head data.beta data.preselect test.gate",
    "quadrature": LOCAL_RULE,
    "interpolation": LOCAL_RULE,
    "filter": f"{RULE} families data.nodes loss.steps_ahead loss.power sparing",
    "learn": f"""{TRAINING} model filter baselines.linear baselines.epochs test.enabled trainer.updates data.file
        data.test_file data.measurements data.inputs data.by data.time data.read data.validation_share data.test_share
        data.seed data.window data.warm_up""",
    "study": f"{EVERY_JOB} system estimator study.runs",
}
# How alike two keys must be for one to be suggested for the other; difflib's usual bar.
LEAST_LIKENESS = 0.6


def unread_keys(config: Config, composed: DictConfig) -> list[str]:
    """A warning for each. `composed` is the same config before its interpolations were resolved."""
    task = str(config.get("task"))
    if task not in READ_BY_TASK:
        return []
    read = READ_BY_TASK[task].split()
    unread = [key for key, value in flatten(config) if value is not None and not _within(key, read)]
    unread = [key for key in unread if not same(lookup(config, key), lookup(_defaults(root_of(config)), key))]
    if unread and "trainer.max_epochs" in read:
        from pointmass.training.trainer_options import ARGUMENTS  # it takes seconds, so only on need

        read += [f"trainer.{name}" for name in ARGUMENTS]
    referred = list(_references(OmegaConf.to_container(composed), []))
    known = [*read, *(key for key, _ in flatten(config) if _within(key, read))]
    return [
        f"nothing reads {key}{_advice(key, task, known)}"
        for key in unread
        if not _within(key, [*read, *referred]) and not any(_within(other, [key]) for other in referred)
    ]


@cache
def _defaults(root: str) -> Any:
    """The root config has a few keys that only some tasks read."""
    return yaml.safe_load((config_folder() / f"{root}.yaml").read_text(encoding="utf-8"))


def _within(key: str, names: list[str]) -> bool:
    return any(f"{key}.".startswith(f"{name}.") for name in names)


def _references(content: Any, place: list[str]) -> Iterator[str]:
    """The keys that `${key}`, `${.sibling}` and the arguments of resolvers such as `${oc.select:key}` may mean."""
    if isinstance(content, Mapping | list):
        for name, value in content.items() if isinstance(content, Mapping) else enumerate(content):
            yield from _references(value, [*place, str(name)])
    elif isinstance(content, str):
        for dots, key in re.findall(r"\$\{\s*(?:oc\.(?:select|dict\.\w+):\s*'?)?(\.*)([\w.-]+)(?![\w.-]*:)", content):
            start = place[: -len(dots)] if dots else []
            yield ".".join([*start, key.rstrip(".")])


def _advice(key: str, task: str, known: list[str]) -> str:
    if any(_within(key, names.split()) for names in READ_BY_TASK.values()):
        return f" when task={task}; remove it"
    if key.startswith(("callbacks", "logger")):
        return f"; did you mean trainer.{key}?"
    name = key.rpartition(".")[2]
    misplaced = [other for other in known if other.rpartition(".")[2] == name and not other.startswith("search.space")]
    nearest = difflib.get_close_matches(key, misplaced, 1, 0) or difflib.get_close_matches(
        key, known, 1, LEAST_LIKENESS
    )
    return f"; did you mean {nearest[0]}?" if nearest else f"; remove it, or refer to it as ${{{key}}}"
