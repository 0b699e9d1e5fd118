"""Matching a measurement's `per_step` values to the steps of a series, a forecast or a `Filter`."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pointmass._inputs.by_regime import each_of, for_each_regime
from pointmass._inputs.groups import by_key, is_grouped
from pointmass._inputs.labels import dates_of
from pointmass._inputs.series import Series
from pointmass._numerics.distributions import is_univariate
from pointmass._runtime.arrays import as_floats
from pointmass._runtime.compute import Array
from pointmass._runtime.failures import warn_user
from pointmass.errors import ImpossibleMeasurementError, InputError, unknown_name
from pointmass.likelihoods import per_step
from pointmass.likelihoods._base import Sensor, require_pair
from pointmass.likelihoods.stepwise import LIMITS, argument_of


def _by_step(sensor: Any) -> dict[str, per_step]:
    """The `per_step` values of a built-in measurement, by name. Any other likelihood has none."""
    return sensor._by_step if isinstance(sensor, Sensor) else {}


def has_values_by_step(sensors: Any) -> bool:
    return any(map(_by_step, each_of(sensors)))


@for_each_regime
def with_values_by_key(sensor: Any) -> Any:
    """The sensor with a dict in place of any values that are a grouped table."""
    grouped = {name: given for name, given in _by_step(sensor).items() if is_grouped(given.values)}
    found = {name: given._with(by_key(given.values, name)) for name, given in grouped.items()}
    return sensor._with(found) if found else sensor


@for_each_regime
def for_series(sensor: Any, series: Series) -> Any:
    """The sensor with one value for each step of `series`. Any other likelihood is returned as it is."""
    found = {}
    for name, given in _by_step(sensor).items():
        values = _values_of_series(argument_of(name), given.values, series.among)
        if hasattr(values, "iloc") and series.index is not None and (series.labelled or _dated(values, series.index)):
            values = _matched(argument_of(name), values, series.index)
        if len(values) != len(series):
            raise InputError(f"{argument_of(name)} has values for {len(values)} steps, but there are {len(series)}")
        if series.columns is not None and set(getattr(values, "columns", ())) == set(series.columns):
            values = values[series.columns]
        found[name] = _checked(sensor, name, given._with(values))
        if not found[name]._holds_distributions:
            _require_where_measured(
                name, found[name]._table.reshape(len(series), -1), series.values.reshape(len(series), -1)
            )
    return sensor._with(found) if found else sensor


def _require_where_measured(name: str, values: Array, z: Array) -> None:
    """Refuses `values` that are missing where `z` was measured, and an exposure of 0 where something was counted.

    A limit that is missing gets at most a warning.
    """
    lacking = np.isnan(values).any(axis=1) & ~np.isnan(z).any(axis=1)
    if lacking.any() and name not in LIMITS:
        raise InputError(f"{name} is missing at step {lacking.argmax()}, where there is a measurement")
    if lacking.any() and not np.isnan(values).all(axis=0).any():
        warn_user(f"a limit is missing at step {lacking.argmax()}, so none holds there; write inf or -inf to mean that")
    if (
        name == "exposure"
        and values.shape[1] in (1, z.shape[1])
        and (wrong := ((values == 0) & (z > 0)).any(axis=1)).any()
    ):
        raise ImpossibleMeasurementError(f"exposure is 0 at step {wrong.argmax()}, where something was counted")


def _values_of_series(name: str, values: Any, among: Any) -> Any:
    """The `values` that belong to this one of several series. An array or a pandas Series serves them all.

    A list has an entry for each series if the keys are numbers.
    """
    if among is None or not isinstance(values, Mapping | list | tuple):
        return values
    key, keys = among
    if not isinstance(values, Mapping) and not isinstance(key, int | np.integer):
        return values
    if not (key in values if isinstance(values, Mapping) else len(values) == len(keys) and 0 <= key < len(keys)):
        raise InputError(f"{name} must have one entry for each of the {len(keys)} series, not {len(values)} others")
    return per_step(values[key]).values


def _dated(values: Any, labels: Any) -> bool:
    """Whether the index of `values` and the `labels` both hold dates, so that they can be matched."""
    return dates_of(values.index) is not None and (hasattr(labels, "freq") or np.asarray(labels).dtype.kind in "mM")


def _matched(name: str, values: Any, labels: Any) -> Any:
    """The rows of the pandas object `values` at these `labels`. It raises `InputError` if any is lacking."""
    import pandas as pd

    if values.index.equals(labels := labels if isinstance(labels, pd.Index) else pd.Index(labels)):
        return values
    if not values.index.is_unique:
        raise InputError(f"the index of {name} repeats a label, so it cannot be matched; pass its bare values")
    if (lacking := (rows := values.index.get_indexer(labels)) < 0).any():
        raise InputError(
            f"{name} has values for {len(values)} steps, but none for {lacking.sum()} of these {len(labels)}, "
            f"such as {labels[lacking][0]}; a Series is matched by its index"
        )
    return values.iloc[rows]


def _checked(sensor: Sensor, name: str, values: per_step) -> per_step:
    """Returns `values` once the sensor has checked them. An error names the first step that is at fault."""
    try:
        if not values._holds_distributions:
            sensor._check(name, values._table)
    except InputError:
        for step, row in enumerate(values._table, start=values.first):
            try:
                sensor._check(name, np.asarray(row)[None])
            except InputError as error:
                raise InputError(f"at step {step}: {error}") from None
        raise
    return values


@for_each_regime
def for_forecast(sensor: Any, k: int, steps: int, labels: Any, among: Any = None) -> Any:
    """The sensor with its values for a forecast of `steps` steps after step `k`.

    The user's values may be those of these steps alone, or of all from step 0 on.
    """
    found = {}
    for name, given in _by_step(sensor).items():
        values = _values_of_series(argument_of(name), given.values, among)
        first = k + 1
        if hasattr(values, "iloc") and labels is not None and (_dated(values, labels) or values.index.min() > k + 1):
            values = _matched(argument_of(name), values, labels)
        elif len(values) > k + steps:
            first = 0
        # As many values as the past had steps are most likely the past's, unless an index says otherwise.
        elif len(values) != steps or (
            steps == first > 1 and not (hasattr(values, "iloc") and values.index[0] == first)
        ):
            alternative = f"those of the {steps} step(s) ahead, or " * (steps != first)
            raise InputError(
                f"{argument_of(name)} has values for {len(values)} steps, and lacks those of the forecast; give "
                f"per_step {alternative}all {first + steps} from the start of the series"
            )
        found[name] = _checked(sensor, name, given._with(values, first))
    return sensor._with(found) if found else sensor


@for_each_regime
def for_filter(sensor: Any) -> Any:
    """The sensor for an online `Filter`, with copies of its `per_step` values to which `give` may add."""
    found = {name: _checked(sensor, name, given._with(given.values)) for name, given in _by_step(sensor).items()}
    for name, values in found.items():
        values.given = dict(getattr(sensor, name).given)
    return sensor._with(found) if found else sensor


def give(sensors: Any, k: int, values: dict[str, Any], time: Any, *, measured: bool, oldest: int) -> None:
    """Adds the values of step `k`, and forgets those from before the `oldest` step that may be redone."""
    by_step = [(sensor, name, schedule) for sensor in each_of(sensors) for name, schedule in _by_step(sensor).items()]
    if unknown := set(values) - (known := {argument_of(name) for _, name, _ in by_step}):
        raise unknown_name("per_step value of the measurement:", unknown.pop(), known)
    for sensor, name, schedule in by_step:
        if argument_of(name) in values:
            value = values[argument_of(name)]
            schedule.given[k] = _one_value(sensor, name, _limit(value, name) if name in LIMITS else value)
        elif (
            time is not None
            and hasattr(schedule.values, "iloc")
            and dates_of(schedule.values.index) is not None
            and measured
        ):
            at_time = schedule._with(_matched(argument_of(name), schedule.values, [time]))
            schedule.given[k] = _one_value(sensor, name, at_time._table[0])
        elif measured:
            schedule._require(name, k)
        while schedule.given and next(iter(schedule.given)) < oldest:
            del schedule.given[next(iter(schedule.given))]


def _limit(limits: Any, name: str) -> Any:
    require_pair(limits)
    return limits[LIMITS.index(name)]


def _one_value(sensor: Sensor, name: str, value: Any) -> Any:
    """Checks the `value` of one step, and returns it in the form in which it is kept."""
    if name == "noise" and is_univariate(value[0] if isinstance(value, list | tuple) else value):
        return list(value) if isinstance(value, list) else value  # the caller may fill the list again
    sensor._check(name, (value := as_floats(name, value))[None])
    return value
