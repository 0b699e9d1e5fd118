"""What a command checks before any work, for one job or for all those of a sweep or search."""

from collections.abc import Iterable, Sequence

from hydra.core.override_parser.overrides_parser import OverridesParser
from omegaconf import DictConfig

from pointmass.errors import InputError
from pointmass.evaluation.optional import warn
from pointmass.training.configs import Config
from pointmass.training.jobs.keys import unread_keys

USE_SEARCH = (
    "Optuna is run by search=, as in: pointmass train -m search=structure search.trials=40 "
    "'++search.space.optimizer.lr={low:1e-4,high:0.1,log:true}'"
)
OPTUNA_SWEEPER = ("hydra/sweeper=optuna", "hydra/sweeper/sampler", "hydra.sweeper.n_trials", "hydra.sweeper.direction")


def check_jobs(jobs: Iterable[tuple[Config, DictConfig]]) -> None:
    """Each job is its resolved config and the composed one. A warning that several deserve is given once."""
    from pointmass.training.tracking.limits import require_acceptable  # --help does without MLflow

    warnings = list[str]()
    for config, composed in jobs:
        require_acceptable(config["tracking"])
        warnings += unread_keys(config, composed)
    for warning in dict.fromkeys(warnings):
        warn(warning)


def refuse_optuna_sweeper(overrides: Sequence[str]) -> None:
    """People come with the words of Hydra's Optuna plugin."""
    for word in overrides:
        is_interval = "interval" in word and OverridesParser.create().parse_override(word).is_interval_sweep()
        if is_interval or word.lstrip("+").startswith(OPTUNA_SWEEPER):
            raise InputError(f"{word} is for Hydra's Optuna sweeper. Here {USE_SEARCH}")
