"""A user's own network, callbacks and logger."""

import csv
import json
import pickle
import sys
from pathlib import Path

import lightning
import numpy as np
import pytest
import torch
from conftest import TINY, runs
from torch import nn

from pointmass import Density, Dynamics, Grid, InputError, load_rule, predict
from pointmass.learned.auto import SHIPPED_MODEL
from pointmass.learned.filter_rule import SHIPPED_FILTER_MODEL
from pointmass.learned.model import Model
from pointmass.learned.network import Network
from pointmass.training.configs import resolve
from pointmass.training.exporting import LiveNetwork
from pointmass.training.jobs.app import compose
from pointmass.training.jobs.job import make_task
from pointmass.training.networks import Convolutional, Perceptron
from pointmass.training.own_network import build_network, for_saving, for_scoring
from pointmass.training.tracking.store import Store
from pointmass.training.trainer import fit

STORED = Path(__file__).parents[1] / "stored"
NORMALISED = """
from pathlib import Path
import lightning
from torch import nn

class Net(nn.Sequential):
    def __init__(self, inputs, outputs):
        super().__init__(nn.Linear(inputs, 8), nn.BatchNorm1d(8), nn.Dropout(0.3), nn.Linear(8, outputs))

class Stumbles(lightning.Callback):
    def on_train_epoch_start(self, trainer, module):
        if trainer.current_epoch == 1 and not Path("stumbled").exists():
            Path("stumbled").touch()
            raise OSError("tripped")
"""


class Counts(lightning.Callback):
    def on_before_optimizer_step(self, trainer, module, optimizer):
        self.steps = getattr(self, "steps", 0) + 1

    def on_train_epoch_end(self, trainer, module):
        module.log("steps", float(self.steps))


class Squashed(Perceptron):
    def forward(self, rows):
        return self.layers(rows.tanh())


class Forgetful(Squashed):
    def export(self, *scalings):
        return Perceptron(5, 2, [4], "relu", "linear").export(*scalings)


def live(module, inputs=5, outputs=2):
    return LiveNetwork(module, np.full(inputs, 2, "f4"), np.full(inputs, 3, "f4"), np.full(outputs, 0.5, "f4"))


ROWS = np.random.default_rng(0).normal(0, 9, (40, 5)).astype("f4")


def test_a_normalised_network_resumes_repeats_and_opens_without_its_code(project, cli):
    Path("batch_normalised.py").write_text(NORMALISED)
    # 129 rows are trained on, which leaves a last batch of one.
    data = ["data.samples=161", "data.preselect=false", "trainer.batch_size=32", "trainer.max_epochs=2"]
    own = ["net._target_=batch_normalised.Net", "+trainer.callbacks=[{_target_:batch_normalised.Stumbles}]"]
    assert "tripped" in cli("train", *TINY, *data, *own, "tracking.register=mine", "hydra.run.dir=job", fails=True)
    cli("resume", "job")
    assert "match exactly" in cli("repeat", "job")
    del sys.modules["batch_normalised"]
    Path("batch_normalised.py").unlink()
    cli("evaluate", "model=models:/mine/1", "test.samples=500", "-o", "again")
    assert json.loads(Path("again/metrics.json").read_text()) == json.loads(Path("job/metrics.json").read_text())
    network = Model.load(Path("job")).network
    assert (network.structure, network.parameter_count, network.multiply_adds) == ("Net 87-8-2", 738, 712)
    assert b"batch_normalised.py" not in network.graph


@pytest.mark.parametrize("build", [Squashed, Convolutional])
def test_the_saved_network_is_the_trained_one(build):
    module = build(5, 2, [4], "relu", "linear")
    expected = 0.5 * module(torch.from_numpy((ROWS - 2) / 3)).detach().numpy()
    saved = for_saving(live(module), ROWS)
    np.testing.assert_allclose(pickle.loads(pickle.dumps(saved))(ROWS), expected, atol=1e-5)
    assert saved(ROWS[:0]).shape == (0, 2)


def test_only_a_plain_perceptron_becomes_arrays():
    plain, hooked, longer = (Perceptron(5, 2, [4], "relu", "linear") for _ in range(3))
    hooked.register_forward_hook(lambda module, rows, outputs: 2 * outputs)
    longer.layers.append(nn.Hardtanh(-99, 99))
    assert [isinstance(for_scoring(live(module)), Network) for module in (plain, hooked, longer)] == [
        True,
        False,
        False,
    ]


def test_a_model_that_would_differ_is_refused():
    with pytest.raises(InputError, match="would not be the trained Forgetful"):
        for_saving(live(Forgetful(5, 2, [4], "relu", "linear")), ROWS)
    with pytest.raises(InputError, match=r"shape \(11, 2\), not the shape \(11, 3\)"):
        live(nn.Linear(5, 3)).require_usable()
    with pytest.raises(InputError, match="did you mean 'kernel'"):
        build_network(resolve(compose(["net=convolutional", "+net.kernal=3"]))["net"], 5, 2)


def test_a_damaged_graph_is_named(tmp_path):
    arrays = dict(np.load(STORED / "graph" / "model.npz"))
    np.savez(tmp_path / "model.npz", **arrays | {"graph": arrays["graph"][:200]})
    with pytest.raises(InputError, match="damaged"):
        load_rule(tmp_path)


def test_a_stored_graph_gives_its_numbers():
    out = predict(Density.gaussian(0, 1, 30), Dynamics(1, 2), load_rule(STORED / "graph", compensate=True))
    np.testing.assert_allclose(out.values, json.loads((STORED / "graph" / "prediction.json").read_text()), rtol=1e-4)


@pytest.mark.parametrize("path", [SHIPPED_MODEL, SHIPPED_FILTER_MODEL, STORED / "auto"])
def test_each_local_rule_runs_a_network_that_is_not_arrays(path):
    model, rule = Model.load(path), load_rule(path)
    arrays = model.network
    module = Perceptron(arrays.inputs, arrays.outputs, arrays.sizes[1:-1], arrays.activations[0], "linear")
    for linear, weight, bias in zip(module.linears, arrays.weights, arrays.biases, strict=True):
        linear.load_state_dict({"weight": torch.tensor(weight.T), "bias": torch.tensor(bias)})
    network = LiveNetwork(module, arrays.input_mean, arrays.input_scale, arrays.output_scale)
    other = type(rule)(Model(model.task, network, model.settings))
    grid = Grid(-6, 6, 15)
    prior = Density(grid, np.exp(-((grid.axes[0] ** 2 - 4) ** 2) / 2))
    right, found, plain = (predict(prior, Dynamics(1, 0.05), one, grid).values for one in (rule, other, "midpoint"))
    assert np.abs(found - right).max() < 1e-3 * np.abs(plain - right).max()


def trained(folder, *overrides):
    """The network, and each epoch's figures."""
    small = ["data.samples=500", "data.preselect=false", "trainer.batch_size=8", "net.widths=[4]"]
    task = make_task(resolve(compose([*small, f"paths.data={folder.parent}", *overrides])))
    task.prepare()
    epochs = []
    network = fit(task, folder / "last.ckpt", "", lambda network: None, lambda epoch, figures: epochs.append(figures))
    return network, epochs


def test_a_callback_sees_every_step_and_changes_no_weight(tmp_path):
    recipe = ["trainer.max_epochs=2", "trainer.schedule=cosine", "trainer.gradient_clip=0.1"]
    quick, curves = trained(tmp_path / "quick", *recipe)
    watched, seen = trained(tmp_path / "watched", *recipe, f"+trainer.callbacks.own._target_={__name__}.Counts")
    np.testing.assert_array_equal(quick.weights[0], watched.weights[0])
    assert [figures["steps"] for figures in seen] == [50, 100]
    assert [figures["train/loss"] for figures in curves] == pytest.approx([figures["train/loss"] for figures in seen])
    assert torch.load(tmp_path / "quick" / "last.ckpt")["global_step"] == 100


@pytest.mark.parametrize(
    ("option", "steps"),
    [
        ("+trainer.max_steps=7", 7),
        ("+trainer.limit_train_batches=3", 3),
        ("+trainer.accumulate_grad_batches=5", 10),
        ("+trainer.limit_val_batches=0", 50),
        ("+trainer.precision=64-true", 50),
    ],
)
def test_lightnings_arguments_count_real_steps(tmp_path, option, steps):
    trained(tmp_path / "job", "trainer.max_epochs=1", option)
    assert torch.load(tmp_path / "job" / "last.ckpt")["global_step"] == steps


def test_a_job_that_stopped_early_stays_stopped(tmp_path):
    stopping = ["callbacks=early_stopping", "trainer.callbacks.early_stopping.min_delta=9"]
    first, epochs = trained(tmp_path / "job", *stopping)
    again, more = trained(tmp_path / "job", *stopping)
    assert (len(epochs), more) == (4, [])
    np.testing.assert_array_equal(first.weights[0], again.weights[0])


def test_figures_reach_the_users_logger_and_mlflow(project, cli):
    best = "+trainer.callbacks.best={_target_:lightning.pytorch.callbacks.ModelCheckpoint,monitor:val/all/gain}"
    cli("train", *TINY, "test.enabled=false", "callbacks=lr_monitor", best, "logger=csv", "hydra.run.dir=job")
    with Path("job/csv/version_0/metrics.csv").open() as file:
        logged = {key: float(value) for row in csv.DictReader(file) for key, value in row.items() if value}
    (run,) = runs(project)
    for key in ("lr-SGD", "train/loss", "val/loss", "val/selective/rmse", "val/all/gain"):
        assert logged[key] == pytest.approx(run.data.metrics[key])
    assert len(Store(None, project / "mlruns").client.get_metric_history(run.info.run_id, "train/loss")) == 1
    assert list(Path("job/csv").rglob("epoch=0*.ckpt"))
    assert min(run.data.metrics).startswith("at_a_glance/")


@pytest.mark.parametrize(
    ("option", "cause"),
    [
        ("+trainer.devices=2", "one process"),
        ("+trainer.precision=nonsense", "nonsense"),
        ("+trainer.enable_checkpointing=false", "resumed"),
        ("+trainer.callbacks=[{_target_:builtins.dict}]", "must give a Callback"),
        ("+trainer.callbacks=[stop]", "_target_"),
    ],
)
def test_what_lightning_cannot_honour_is_refused(tmp_path, option, cause):
    with pytest.raises(InputError, match=cause):
        trained(tmp_path / "job", option)
