"""`pointmass evaluate`."""

import argparse
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pointmass._storage.atomic import write_json
from pointmass.cli.runs import add_store_options, fetch
from pointmass.errors import InputError, require_integer, require_number, unknown_name
from pointmass.learned.model import Model

if TYPE_CHECKING:
    from pointmass.problems.base import Problem

HELP = """Score a saved model on fresh samples.

  pointmass evaluate model=outputs/…/model.npz              on the problem that it was trained for
  pointmass evaluate model=RUN_ID problem=jittered          on another problem of conf/problem/
  pointmass evaluate model=… problem.noise_variance=0.5     with a value changed

Other overrides: seed=, test.samples=, test.gate=true, data.beta=."""
KEYS = ("model", "problem", "seed", "test.samples", "test.gate", "data.beta")


def main(arguments: Sequence[str]) -> None:
    parser = argparse.ArgumentParser(
        "pointmass evaluate", description=HELP, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("overrides", nargs="*", metavar="key=value")
    parser.add_argument(
        "-o", "--output", type=Path, metavar="FOLDER", help="also write metrics.json and the plots here"
    )
    parser.add_argument("--config-dir", type=Path, metavar="FOLDER", help="a folder with your own problem/ options")
    add_store_options(parser)
    options = parser.parse_intermixed_args(arguments)
    given = dict(word.partition("=")[::2] for word in options.overrides)
    for key in given:
        if key not in KEYS and not key.lstrip("+~").startswith("problem."):
            raise unknown_name("option", key, KEYS)
    if not given.get("model"):
        raise InputError("say which model: pointmass evaluate model=PATH_OR_RUN_ID")
    with tempfile.TemporaryDirectory() as scratch:
        model = Model.load(fetch(given.pop("model"), options, ["model.npz"], Path(scratch)))

    from pointmass._storage.pictures import save_figure
    from pointmass.evaluation.metrics import prefixed
    from pointmass.evaluation.scoring import score_interpolation, score_selection
    from pointmass.training.configs import resolve
    from pointmass.training.jobs.app import compose

    changes = [f"{key}={value}" for key, value in given.items() if "problem" in given or "problem." not in key]
    config = resolve(compose(changes, options.config_dir))
    require_integer("test.samples", config["test"]["samples"], 1)
    if model.task != "selection":
        if any("problem" in key for key in given):
            raise InputError("a local model is scored on the built-in families, so problem= does not apply to it")
        report = score_interpolation(model, None, (15, 200), int(given.get("test.samples", 2000)), config["seed"])
    else:
        beta = config["data"]["beta"] if "data.beta" in given else model.settings["beta"]
        require_number("data.beta", beta, above=-1e-300)
        problem = _problem(model, given, config)
        report = score_selection(
            model, problem, config["test"]["samples"], config["seed"], beta, config["test"]["gate"]
        )
    report.table.show()
    if options.output:
        write_json(options.output / "metrics.json", prefixed("test", report.metrics))
        for name, figure in report.figures.items():
            save_figure(figure, options.output / "plots" / f"{name}.png")
        print(f"\nMetrics and plots: {options.output}")


def _problem(model: Model, given: dict[str, str], config: dict[str, Any]) -> "Problem":
    from omegaconf import OmegaConf

    from pointmass.problems.base import PROBLEMS
    from pointmass.training.configs import build

    if "problem" in given:
        return build("problem", config["problem"])
    stored = OmegaConf.create(model.settings["problem"])
    # A model file must not choose what code runs.
    if (
        not str(model.settings["problem"].get("f", "pointmass.problems.nonlinear:")).startswith(
            "pointmass.problems.nonlinear:"
        )
        and "problem.f" not in given
    ):
        raise InputError(
            f"the model was trained with f={model.settings['problem']['f']}; to run that code, name it: problem.f=…"
        )
    OmegaConf.set_struct(stored, True)
    changes = [f"{key.removeprefix('problem.')}={value}" for key, value in given.items() if key.startswith("problem.")]
    merged: Any = OmegaConf.to_container(OmegaConf.merge(stored, OmegaConf.from_dotlist(changes)))
    return PROBLEMS.build(**merged)
