"""A search space: from a trial's suggestions to the Hydra overrides that give exactly those values."""

import copy
import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import optuna
from hydra.errors import HydraException
from omegaconf import DictConfig
from omegaconf.errors import OmegaConfBaseException

from pointmass._runtime.failures import one_line
from pointmass.errors import InputError, unknown_name
from pointmass.training.configs import ABSENT, Config, flatten, lookup, resolve, same
from pointmass.training.jobs.app import compose
from pointmass.training.own_code import source_files
from pointmass.training.search.drawing import Picker, Probe, TrialPicker, draw
from pointmass.training.search.entries import Entry, read_entries
from pointmass.training.search.spelling import parse, spell

# Each takes a tenth of a second, and they are tried only for a key that is probably misspelt.
MOST_COMBINATIONS = 100
# The groups whose options go to another key than the group's name.
GROUP_PLACES = {"callbacks": "trainer.callbacks", "logger": "trainer.logger"}


@dataclass
class Proposal:
    chosen: dict[str, Any] = field(default_factory=dict)
    overrides: list[str] = field(default_factory=list)
    reshaping: list[str] = field(default_factory=list)
    """The overrides that decide which keys the config has."""


class Space:
    """`composer` gives the config, with Hydra's own part, that further overrides lead to."""

    def __init__(self, space: Any, composer: Callable[[Sequence[str]], DictConfig]) -> None:
        self._composer = composer
        self._composed: dict[tuple[str, ...], tuple[Config, Any]] = {}
        self.entries = read_entries(space, self._is_group)
        # After `check`: proposals that between them use every entry.
        self.probes: list[Proposal] = []

    def with_entries(self, space: Any) -> "Space":
        """Another space on the same config."""
        other = copy.copy(self)
        other.entries = read_entries(space, self._is_group)
        return other

    def settings(self, overrides: Sequence[str] = ()) -> Config:
        return self._compose(overrides)[0]

    def _compose(self, overrides: Sequence[str]) -> tuple[Config, Any]:
        if (words := tuple(overrides)) not in self._composed:
            try:
                composed = self._composer(words)
                self._composed[words] = resolve(composed), composed.hydra.runtime
            except (HydraException, OmegaConfBaseException) as error:
                if not words:
                    raise
                raise InputError(f"search.space gives {' '.join(words)}, which fails: {one_line(error)}") from None
        return self._composed[words]

    def _is_group(self, key: str) -> bool:
        runtime = self._compose([])[1]
        folders = [source.path for source in runtime.config_sources if source.schema == "file"]
        return key in runtime.choices or any(Path(folder, key.partition("@")[0]).is_dir() for folder in folders)

    def propose(self, picker: Picker) -> Proposal:
        proposal = Proposal()
        for entry in self.entries:
            if not all(self._value(key, proposal) in allowed for key, allowed in entry.when.items()):
                continue
            config = self.settings([] if entry.is_group else proposal.reshaping)
            if not entry.is_group and not _has_place(entry, config):
                continue
            held = lookup(config, entry.key)
            value = draw(picker, entry.name, entry.shape, config, entry.key)
            if isinstance(held, list) and isinstance(value, str) and value.startswith("["):
                value = parse(value)  # a list in the command line's spelling, "[64,64]"
            overrides = _overrides(entry, value, held)
            proposal.chosen[entry.key] = value
            proposal.overrides += overrides
            if entry.reshapes or isinstance(held, dict):
                proposal.reshaping += overrides
        return proposal

    def _value(self, key: str, proposal: Proposal) -> Any:
        if key in proposal.chosen:
            return proposal.chosen[key]
        config, runtime = self._compose(proposal.reshaping)
        return runtime.choices[key] if key in runtime.choices else lookup(config, key)

    def check(self) -> Config:
        """Finds mistakes before anything is stored, and returns what each choice stands for."""
        for entry in self.entries:
            self._require_conditions(entry)
        turns = max((len(entry.choices) for entry in self.entries if entry.reshapes), default=1)
        proposals = [self.propose(Probe(turn, {})) for turn in range(turns)]
        for entry in self.entries:
            if not any(entry.key in proposal.chosen for proposal in proposals):
                proposals += self._proposal_with(entry)
        options: Config = {
            f"{entry.key}={spell(choice)}": {entry.key: choice} for entry in self.entries for choice in entry.choices
        }
        for proposal in reversed(proposals):
            config = self.settings(proposal.reshaping)
            self._require_as_chosen(proposal, config)
            for entry in self.entries:
                if entry.is_group and entry.key in proposal.chosen:
                    section = lookup(config, GROUP_PLACES.get(entry.key, entry.key))
                    stands_for = {entry.key: None if section is ABSENT else section}
                    options[f"{entry.key}={spell(proposal.chosen[entry.key])}"] = stands_for
        list(source_files(flatten(options), libraries=False))  # all code that they name can be imported
        self.probes = proposals
        return options

    def _require_conditions(self, entry: Entry) -> None:
        searched = {other.key: other for other in self.entries}
        for key, allowed in entry.when.items():
            if key not in searched and self._value(key, Proposal()) is ABSENT:
                if not any(other.holds(key) for other in self.entries):
                    raise unknown_name(f"key in search.space.{entry.name}.when:", key, searched)
            elif key in searched and (choices := searched[key].choices):
                for value in (value for value in allowed if value not in choices):
                    raise unknown_name(f"choice of {key} in search.space.{entry.name}.when:", value, map(str, choices))

    def _proposal_with(self, entry: Entry) -> list[Proposal]:
        """One in which the entry applies; none if the command line rules its condition out."""
        condition_met = False
        for fixed in itertools.islice(self._combinations(entry), MOST_COMBINATIONS):
            proposal = self.propose(Probe(0, fixed))
            if entry.key in proposal.chosen:
                return [proposal]
            condition_met |= all(self._value(key, proposal) in allowed for key, allowed in entry.when.items())
        if not condition_met:
            return []
        known = [key for key, _ in flatten(self.settings()) if not key.startswith("search.")]
        raise InputError(
            f"{unknown_name('key in search.space:', entry.key, known)}. No choice gives the config this key; "
            f"to add it, write +{entry.key}"
        )

    def _combinations(self, entry: Entry) -> Iterator[dict[str, Any]]:
        deciding = {
            other.name: entry.when.get(other.key, other.choices)
            for other in self.entries
            if other.reshapes or other.key in entry.when
        }
        for values in itertools.product(*deciding.values()):
            yield dict(zip(deciding, values, strict=True))

    def _require_as_chosen(self, proposal: Proposal, config: Config) -> None:
        """Hydra merges sections, so a value from elsewhere can end up among those of a choice."""
        for entry in self.entries:
            value = proposal.chosen.get(entry.key)
            if not isinstance(value, dict) or any(map(entry.holds, proposal.chosen)):
                continue
            if _replaces(entry, value, lookup(self.settings(), entry.key)) and not same(
                found := lookup(config, entry.key), value
            ):
                raise InputError(f"search.space.{entry.name}: the choice {value!r} would be trained as {found!r}")


def _has_place(entry: Entry, config: Config) -> bool:
    """A key applies only under the choices that have it. One with a + applies unless its section is null."""
    if entry.name.startswith("+"):
        return lookup(config, entry.key.rpartition(".")[0]) is not None
    return lookup(config, entry.key) is not ABSENT


def _replaces(entry: Entry, value: Config, held: Any) -> bool:
    """A dict is the whole value, except that a section which cannot do without its other keys keeps them."""
    is_section = isinstance(held, dict) and ("." not in entry.key or "_target_" in held)
    return not is_section or any(key.endswith("_target_") for key, _ in flatten(value))


def _overrides(entry: Entry, value: Any, held: Any) -> list[str]:
    if isinstance(value, dict) and _replaces(entry, value, held):
        clearing = f"~{entry.key}" if entry.is_group else f"{entry.key}=null"
        return [*([clearing] if isinstance(held, dict) else []), f"++{entry.key}={spell(value)}"]
    if entry.is_group and value is None:
        return [f"~{entry.key}"] if held is not ABSENT else []
    added = entry.name.startswith("+") and not entry.is_group
    return [f"{f'++{entry.key}' if added else entry.name}={spell(value)}"]


def suggest_overrides(trial: optuna.trial.BaseTrial, space: Mapping[str, Any]) -> list[str]:
    """For a study of one's own, on the default config."""
    return Space(space, lambda overrides: compose(overrides, with_hydra=True)).propose(TrialPicker(trial)).overrides
