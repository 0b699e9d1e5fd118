"""How well a system predicts held-out series: one step ahead, and in a free run. All is in the data's units."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from pointmass._runtime.compute import Array
from pointmass.estimates import Estimates
from pointmass.evaluation.metrics import Metrics
from pointmass.evaluation.tables import Table
from pointmass.filtering import run_filter
from pointmass.likelihoods._base import Sensor
from pointmass.nn import StateSpaceModel
from pointmass.nn.systems import limits_of
from pointmass.training.learning.data import Record
from pointmass.training.learning.learner import collected_misses

BAND = (0.025, 0.975)
HEADINGS = {
    "log_likelihood": "Log-likelihood a step",
    "rmse": "RMSE, one step",
    "coverage": "In 95% band",
    "free_run_rmse": "RMSE, free run",
    "free_run_coverage": "In 95% band",
}
# The models beside which the learned one is scored, by their names in the metrics.
BASELINES = {"linear": "linear", "physics": "physics alone"}


class Predicted(NamedTuple):
    """One series as a model saw it."""

    record: Record
    first: int
    """The first step that is scored. The readings before it only tell the model where the state is."""
    filtered: Estimates
    free: Estimates
    """Given the inputs, and no reading from `first` on."""


class Scored(NamedTuple):
    metrics: Metrics
    series: list[Predicted]
    misses: list[str]


def score(model: StateSpaceModel, records: list[Record], names: list[str], warm_up: int, options: Any) -> Scored:
    """`names` are those of the measurements, and `options` those of the filter."""
    records = [record for record in records if record.measured.size > 1]
    firsts = [int(record.measured[min(warm_up, record.measured.size // 2)]) for record in records]
    hidden = [record.z.copy() for record in records]
    for z, first in zip(hidden, firsts, strict=True):
        z[first:] = np.nan
    system = model.system()
    # A sensor that is only a log-likelihood predicts no reading.
    predicts = isinstance(system.log_likelihood, Sensor)
    inputs = {number: record.inputs for number, record in enumerate(records)}

    def filtered(series: list[Array]) -> list[Estimates]:
        panel = run_filter(*system, dict(enumerate(series)), inputs, levels=BAND, check=predicts, **options)
        return [panel[number] for number in inputs]

    with collected_misses() as misses:
        ahead = filtered([record.z for record in records])
        free = filtered(hidden) if predicts else ahead
    series = [Predicted(*parts) for parts in zip(records, firsts, ahead, free, strict=True)]
    z = np.concatenate([one.record.z[one.first :] for one in series])
    total = sum(one.filtered.log_likelihoods[one.first :].sum() for one in series)
    metrics = {"log_likelihood": float(total / (~np.isnan(z).all(axis=1)).sum())}
    for prefix, results in (("", ahead), ("free_run_", free)) if predicts else ():
        tables = [readings(model, result)[:, first:] for result, first in zip(results, firsts, strict=True)]
        metrics |= {prefix + key: value for key, value in _errors(model, z, np.hstack(tables), names).items()}
    return Scored(metrics | {"missed_tolerance": float(bool(misses))}, series, misses)


def readings(model: StateSpaceModel, result: Estimates) -> Array:
    """(3, steps, m): the predicted mean and the two ends of its band, as a sensor with limits would show them."""
    assert result.predicted is not None and result.predicted_quantiles is not None
    return _within_limits(model, np.stack([result.predicted, *result.predicted_quantiles.swapaxes(0, 1)]))


def _within_limits(model: StateSpaceModel, values: Array) -> Array:
    limits = limits_of(model)
    return values if limits is None else np.clip(values, *limits)


def _errors(model: StateSpaceModel, z: Array, predicted: Array, names: list[str]) -> Metrics:
    """Over all readings. Several measurements may differ in their units, so each then has its own RMSE too."""
    mean, low, high = predicted
    z = _within_limits(model, z)
    seen = ~np.isnan(z)
    squares = (z - mean) ** 2
    found = {"rmse": np.sqrt(squares[seen].mean()), "coverage": ((low <= z) & (z <= high))[seen].mean()}
    for entry, name in enumerate(names if len(names) > 1 else ()):
        if seen[:, entry].any():
            found[f"rmse/{name}"] = np.sqrt(squares[seen[:, entry], entry].mean())
    return {key: float(value) for key, value in found.items()}


def scores_table(title: str, by_model: Mapping[str, Metrics]) -> Table:
    def cell(key: str, metrics: Metrics) -> str:
        return format(metrics[key], ".1%" if key.endswith("coverage") else ".4g") if key in metrics else ""

    rows = [[name, *(cell(key, metrics) for key in HEADINGS)] for name, metrics in by_model.items()]
    note = "In the data's units. A free run has the inputs and the first readings alone."
    return Table(title, ["Model", *HEADINGS.values()], rows, note)
