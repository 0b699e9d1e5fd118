"""Trained rules as MLflow models. The model's data is the same `model.npz`, so nothing is pickled."""

import tempfile
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import mlflow
import numpy as np
from mlflow.entities import LoggedModelOutput
from mlflow.exceptions import MlflowException

from pointmass._runtime.compute import Array
from pointmass._storage.tracking.reader import MODEL_FILE, MODEL_NAME
from pointmass.density import Density
from pointmass.dynamics import Dynamics
from pointmass.errors import InputError
from pointmass.grid import Grid
from pointmass.learned.loading import load_rule
from pointmass.learned.model import Model
from pointmass.prediction import predict
from pointmass.problems.base import PROBLEMS
from pointmass.training.own_code import imported_function
from pointmass.training.tracking.limits import LONGEST_NAME, shortened
from pointmass.training.tracking.store import Run, Store

BUILT_IN = "pointmass.problems.nonlinear:"


def own_function(model: Model) -> str | None:
    """The user's f that a selection model was trained with."""
    f = model.settings["problem"].get("f")
    return f if isinstance(f, str) and ":" in f and not f.startswith(BUILT_IN) else None


def trained_problem(model: Model) -> dict[str, Any]:
    """Its settings. A model file must not choose what runs, so a user's f serves only if they have imported it."""
    problem = dict(model.settings["problem"])
    if f := own_function(model):
        problem["f"] = imported_function(f)
        if not problem["f"]:
            raise InputError(
                f"the model was trained with f={f}; to run that code, name it: problem.f=…, or in Python import it"
            )
    return problem


class Predictor:
    """From 1-D densities, one a row of `values` between `lower` and `upper`, to their predictions in the same form.

    A selection model has the dynamics of its problem. For a local one, they are x' = slope · x + w.
    """

    def __init__(self, path: Path) -> None:
        self.model, self.rule = Model.load(path), load_rule(path)

    def predict(self, model_input: Mapping[str, Array], params: Mapping[str, float] | None = None) -> dict[str, Array]:
        if self.model.task == "selection":
            dynamics = PROBLEMS.build(**trained_problem(self.model)).dynamics
        else:
            dynamics = Dynamics((params or {})["slope"], (params or {})["noise_variance"])
        rows = zip(model_input["values"], model_input["lower"], model_input["upper"], strict=True)
        outs = [
            predict(Density(Grid(lower, upper, values.size), values), dynamics, self.rule)
            for values, lower, upper in rows
        ]
        lower, upper = np.array([[out.grid.lower[0], out.grid.upper[0]] for out in outs]).T
        return {"values": np.array([out.values for out in outs]), "lower": lower, "upper": upper}


def _load_pyfunc(path: str) -> Predictor:
    """MLflow calls this by name."""
    return Predictor(Path(path))


def log_model(run: Run, path: Path, params: Mapping[str, Any]) -> str:
    """Returns the model's id."""
    from mlflow.models import ModelSignature
    from mlflow.types import ParamSchema, ParamSpec, Schema, TensorSpec

    model = Model.load(path)
    nodes = model.settings["problem"]["nodes"] if model.task == "selection" else None
    shapes = {"values": (-1, nodes or -1), "lower": (-1,), "upper": (-1,)}
    schema = Schema([TensorSpec(np.dtype(float), shape, name) for name, shape in shapes.items()])
    dynamics: Any = (
        None if nodes else ParamSchema([ParamSpec("slope", "double", 1.0), ParamSpec("noise_variance", "double", 2.0)])
    )
    example = {
        "values": Density.gaussian(0, 1, nodes or 30).values[None],
        "lower": np.array([-6.0]),
        "upper": np.array([6.0]),
    }
    can_run = not nodes or not own_function(model)
    signature = ModelSignature(schema, schema, dynamics)
    return log_pyfunc(run, model.save, params, __name__, signature, example if can_run else None)


def log_pyfunc(
    run: Run, save: Callable[[Path], None], params: Mapping[str, Any], loader: str, signature: Any, example: Any
) -> str:
    """A model whose file `save` writes, and which the module `loader` opens. Returns its id."""
    client = run.client
    experiment = client.get_run(run.id).info.experiment_id
    logged = client.create_logged_model(
        experiment,
        MODEL_NAME,
        run.id,
        params={key: shortened(str(value), LONGEST_NAME) for key, value in params.items()},
    )
    with tempfile.TemporaryDirectory() as scratch:
        save(Path(scratch, MODEL_FILE))
        mlflow.pyfunc.save_model(
            Path(scratch, MODEL_NAME),
            loader_module=loader,
            data_path=str(Path(scratch, MODEL_FILE)),
            mlflow_model=mlflow.models.Model(run_id=run.id, model_id=logged.model_id),
            signature=signature,
            input_example=example,
            pip_requirements=[],  # no index has this package, and one of its name there would be a stranger's
        )
        client.log_model_artifacts(logged.model_id, str(Path(scratch, MODEL_NAME)))
    client.finalize_logged_model(logged.model_id, "READY")
    client.log_outputs(run.id, [LoggedModelOutput(logged.model_id, 0)])
    return str(logged.model_id)


def model_of(store: Store, run_id: str) -> str | None:
    """The id of the model that a run logged."""
    outputs = store.client.get_run(run_id).outputs if store.find(run_id) else None
    return str(outputs.model_outputs[-1].model_id) if outputs and outputs.model_outputs else None


def known_model(store: Store, run: Run, model: Model) -> str:
    """The model's id. One that the store does not have yet is logged with `run`."""
    if found := model_of(store, model.provenance.get("run_id", run.id)):
        return found
    digest = model.weights_hash
    for logged in store.client.search_logged_models([run.experiment_id], f"params.weights = '{digest}'"):
        return str(logged.model_id)
    with tempfile.TemporaryDirectory() as scratch:
        model.save(Path(scratch, MODEL_FILE))
        return log_model(run, Path(scratch), {"structure": model.network.structure, "weights": digest})


def register(run: Run, model_id: str, options: Mapping[str, Any]) -> None:
    """As the config's `tracking` section asks. A model that is a version of that name already stays so."""
    if not (name := options.get("register")):
        return
    try:
        run.client.create_registered_model(str(name))
    except MlflowException as error:
        if error.error_code != "RESOURCE_ALREADY_EXISTS":
            raise
    # A models:/ source would be looked up in whichever store MLflow is globally set to.
    source = run.client.get_logged_model(model_id).artifact_location
    versions = run.client.search_model_versions(f"run_id = '{run.id}'")
    earlier = next((found for found in versions if found.name == str(name) and found.source == source), None)
    version = (earlier or run.client.create_model_version(str(name), source, run.id, model_id=model_id)).version
    if alias := options.get("alias"):
        run.client.set_registered_model_alias(str(name), str(alias), version)
    print(f"Registered as models:/{name}{f'@{alias}' if alias else f'/{version}'}")
