"""Recognising the study that an earlier release began with the same command."""

import optuna

from pointmass.evaluation.optional import warn
from pointmass.training.configs import Config
from pointmass.training.jobs.sources import Provenance
from pointmass.training.own_files import newer_than
from pointmass.training.search import first_format
from pointmass.training.search.space import Space
from pointmass.training.search.studies import identity
from pointmass.training.tracking.store import Store

# search=structure has gained this entry. The earlier trials are those of its first choice.
ARCHITECTURE = "net._target_"


def continues(study: optuna.Study, config: Config, space: Space, sources: Provenance, store: Store) -> bool:
    """For a study of version 1 or 2. Their hashes cover the files that the config names, and none that those import."""
    candidates = [(config, space)]
    if ARCHITECTURE in (entries := config["search"]["space"]):
        narrower = {name: shape for name, shape in entries.items() if name != ARCHITECTURE}
        candidates.append((config | {"search": config["search"] | {"space": narrower}}, space.with_entries(narrower)))
    if not any(_began_with(study, *candidate, store) for candidate in candidates):
        return False
    starts = [trial.datetime_start.timestamp() for trial in study.trials if trial.datetime_start]
    if starts and (newer := newer_than(sources.files, min(starts))):
        warn(
            f"the study {study.study_name} is older than {', '.join(newer)}, and has no record of all the code that "
            "it used; if you have edited any, give search.study a new name"
        )
    return True


def _began_with(study: optuna.Study, config: Config, space: Space, store: Store) -> bool:
    if study.user_attrs["format_version"] == 1:
        return first_format.continues(study, config, space, store)
    return bool(study.user_attrs.get("identity") == identity(config, space.check(), imports=False))
