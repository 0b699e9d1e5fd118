"""`pointmass evaluate`."""

import argparse
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pointmass._storage.atomic import write_json
from pointmass.cli.runs import add_store_options, fetch, open_store
from pointmass.errors import InputError, require_integer, require_number, unknown_name
from pointmass.learned.loading import is_model_uri
from pointmass.learned.model import Model

if TYPE_CHECKING:
    from pointmass.evaluation.scoring import Report
    from pointmass.problems.base import Problem

HELP = """Score a saved model on fresh samples.

  pointmass evaluate model=outputs/…/model.npz              on the problem that it was trained for
  pointmass evaluate model=RUN_ID problem=jittered          on another problem of conf/problem/
  pointmass evaluate model=models:/NAME@ALIAS --record      from the registry, and into MLflow
  pointmass evaluate model=… problem.noise_variance=0.5     with a value changed

Other overrides: seed=, test.samples=, test.gate=true, data.beta=.
Your own rules, features and problem are imported if a config in ./conf or --config-dir names them."""
KEYS = ("model", "problem", "rules", "features", "seed", "test.samples", "test.gate", "data.beta")


def main(arguments: Sequence[str]) -> None:
    parser = argparse.ArgumentParser(
        "pointmass evaluate", description=HELP, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("overrides", nargs="*", metavar="key=value")
    parser.add_argument(
        "-o", "--output", type=Path, metavar="FOLDER", help="also write metrics.json and the plots here"
    )
    parser.add_argument(
        "--config-dir", type=Path, action="append", default=[], metavar="FOLDER", help="a folder with your own options"
    )
    parser.add_argument(
        "--import", dest="modules", action="append", default=[], metavar="MODULE", help="a module with your own parts"
    )
    parser.add_argument("--record", action="store_true", help="log the scores in MLflow, against the model")
    add_store_options(parser)
    options = parser.parse_intermixed_args(arguments)
    given = dict(word.partition("=")[::2] for word in options.overrides)
    for key in given:
        if key not in KEYS and not key.lstrip("+~").startswith("problem."):
            raise unknown_name("option", key, KEYS)
    if not given.get("model"):
        raise InputError("say which model: pointmass evaluate model=PATH_OR_RUN_ID")
    model = _model(given.pop("model"), options)

    from pointmass._storage.pictures import save_figure
    from pointmass.evaluation.metrics import prefixed
    from pointmass.evaluation.scoring import score_selection
    from pointmass.training.configs import resolve, user_config_folders
    from pointmass.training.jobs.app import compose
    from pointmass.training.own_code import import_target
    from pointmass.training.own_parts import import_parts, texts_in

    changes = [f"{key}={value}" for key, value in given.items() if "problem" in given or "problem." not in key]
    config = resolve(compose(changes, *options.config_dir))
    for module in options.modules:
        import_target("--import", module)
    require_integer("test.samples", config["test"]["samples"], 1)
    if model.task != "selection":
        if unfit := [key for key in given if "problem" in key or key in ("rules", "features")]:
            raise InputError(f"a local model is scored on the built-in families, so {unfit[0]}= does not apply to it")
        report = _score_local(model, given, config["seed"])
    else:
        beta = config["data"]["beta"] if "data.beta" in given else model.settings["beta"]
        require_number("data.beta", beta, above=-1e-300)
        _require_same_parts(model, given, config)
        declared = texts_in(user_config_folders(options.config_dir))
        import_parts(model, declared, with_problem="problem" not in given)
        problem = _problem(model, given, config, declared)
        report = score_selection(
            model, problem, config["test"]["samples"], config["seed"], beta, config["test"]["gate"]
        )
    report.table.show()
    if options.output:
        write_json(options.output / "metrics.json", prefixed("test", report.metrics))
        for name, figure in report.figures.items():
            save_figure(figure, options.output / "plots" / f"{name}.png")
        print(f"\nMetrics and plots: {options.output}")
    if options.record:
        _record(model, report, " ".join(["evaluate", *changes]), config["tracking"]["experiment"], options)


def _score_local(model: Model, given: dict[str, str], seed: int) -> "Report":
    from pointmass.evaluation.scoring import score_interpolation
    from pointmass.evaluation.studies.gains import score_on_families
    from pointmass.learned.filter_rule import FilterRule
    from pointmass.problems.random_systems import random_system

    if model.task == "filter":
        count = int(given.get("test.samples", 40))
        return score_on_families(FilterRule(model), {"random": random_system}, (16, 60), count, seed)
    return score_interpolation(model, None, (15, 200), int(given.get("test.samples", 2000)), seed)


def _model(name: str, options: argparse.Namespace) -> Model:
    with tempfile.TemporaryDirectory() as scratch:
        if is_model_uri(name):
            return Model.load(open_store(options).download_model(name, Path(scratch)))
        return Model.load(fetch(name, options, ["model.npz"], Path(scratch)))


def _record(model: Model, report: "Report", name: str, experiment: str, options: argparse.Namespace) -> None:
    """In a run of its own, under `evaluate/`. A model that the store does not have yet is logged with it."""
    from mlflow.entities import LoggedModelInput

    from pointmass.evaluation.metrics import prefixed
    from pointmass.training.tracking.models import known_model
    from pointmass.training.tracking.store import active

    store = open_store(options, create=True)
    with active(lambda: store.new_run(experiment, name, command="evaluate")) as run:
        model_id = known_model(store, run, model)
        store.client.log_inputs(run.id, models=[LoggedModelInput(model_id)])
        data = run.log_data("test", *report.data)
        run.log_results(prefixed("evaluate", report.metrics), model_id=model_id, data=data)
    print(f"\nRecorded against the model {model_id}, in MLflow run {run.id}")


def _require_same_parts(model: Model, given: dict[str, str], config: dict[str, Any]) -> None:
    """A model's rules and features are fixed, but people repeat the words that trained it."""
    trained = model.provenance.get("config", {})
    for group in ("rules", "features"):
        if group in given and config[group] != trained.get(group):
            raise InputError(f"the model was not trained with {group}={given[group]} as it is now; leave that out")


def _problem(model: Model, given: dict[str, str], config: dict[str, Any], declared: set[str]) -> "Problem":
    from omegaconf import OmegaConf

    from pointmass.problems.base import PROBLEMS
    from pointmass.training.configs import build
    from pointmass.training.tracking.models import own_function, trained_problem

    if "problem" in given:
        return build("problem", config["problem"])
    named = "problem.f" in given or own_function(model) in declared
    stored = OmegaConf.create(model.settings["problem"] if named else trained_problem(model))
    OmegaConf.set_struct(stored, True)
    changes = [f"{key.removeprefix('problem.')}={value}" for key, value in given.items() if key.startswith("problem.")]
    merged: Any = OmegaConf.to_container(OmegaConf.merge(stored, OmegaConf.from_dotlist(changes)))
    return PROBLEMS.build(**merged)
