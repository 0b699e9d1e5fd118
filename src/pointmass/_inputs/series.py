"""A user's measurements with their inputs and times, checked once."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from pointmass._inputs.labels import dates_of, looks_like_years
from pointmass._inputs.raster_series import checked_stack, is_stack
from pointmass._inputs.timeline import Timeline
from pointmass._runtime.arrays import as_floats, as_inputs
from pointmass._runtime.clock import as_stamps, first_uneven, require_in_order
from pointmass._runtime.compute import Array
from pointmass._runtime.failures import warn_user
from pointmass._runtime.lazy import lazy
from pointmass.dynamics import Dynamics
from pointmass.errors import InputError


def as_measurement(z: Any) -> Any:
    """One measurement as floats, or None if all of its entries are missing."""
    if isinstance(z, float):
        return np.float64(z) if z == z else None
    z = as_floats("z", z)[()]
    if z.size and not math.isnan(z.item(0)):
        return z
    return None if np.isnan(z).all() else z


def is_list_of_pandas(measurements: Any) -> bool:
    """Whether it is a list or tuple of pandas Series or DataFrames, which stands for several series."""
    listed = isinstance(measurements, list | tuple) and len(measurements) > 0
    return listed and all(hasattr(entry, "iloc") for entry in measurements)


class Rows(NamedTuple):
    """One series that was cut from a long table. That is far quicker to make and to read than a pandas object."""

    values: Array
    labels: Any
    columns: Any
    dates: Array | None
    """The labels as stamps, if they are dates."""
    numbered: bool
    """Whether the labels only number the rows of the long table."""


class Series:
    """One series of measurements, with its inputs and times. Every verb gets its own from `checked`.

    Attributes
    ----------
    values, missing : ndarray (T, …) and (T,)
        The measurements, and whether each is wholly missing.
    inputs : sequence or None
    stamps : ndarray (T,) or None
        The `times`, or else the dates in the measurements' own index. Continuous time counts from the `origin`.
    index, columns
        The labels that the results take over, or None.
    times_given, labelled : bool
        Whether there were `times`, and whether the measurements had an index.
    numbered : bool
        Whether that index is known to hold no times.
    among : (key, keys) or None
        For one of several series, its key and all the keys.
    """

    rasters: Any = None
    """On a map, the measurements if they are a raster for each step. `values` then only numbers them."""
    earlier_labels: Any = None
    """For a forecast, the last labels of the series that it continues."""

    def __init__(self, measurements: Any, inputs: Any = None, times: Any = None, among: Any = None) -> None:
        listed = is_list_of_pandas(measurements)
        if listed and len({len(series) for series in measurements}) > 1:
            raise InputError("measurements hold several series; pass them as a dict, such as dict(enumerate(series))")
        rows = measurements if isinstance(measurements, Rows) else _as_rows(measurements, dated=times is None)
        labels = rows.labels
        self.values = rows.values
        if self.values.ndim == 0 or self.values.size == 0:
            raise InputError("measurements must hold one entry for each step, and at least one")
        if listed:
            warn_user(
                "measurements are a list of pandas objects, which stands for several series, but here each is read as "
                "one row of a single series; pass one series at a time or a dict of them, or one DataFrame of rows"
            )
        if inputs is not None and (not hasattr(inputs, "__len__") or len(inputs) < len(self) - 1):
            raise InputError(f"inputs must have one entry for each of the {len(self) - 1} predictions")
        self.inputs = as_inputs(inputs)
        self.stamps = rows.dates if times is None else as_stamps(times)
        if self.stamps is not None:
            if len(self.stamps) != len(self):
                raise InputError(f"times must have one entry for each of the {len(self)} steps, not {len(self.stamps)}")
            _require_in_order(self.stamps, times is None)
        if labels is not None and hasattr(inputs, "iloc"):
            _warn_if_misaligned(inputs.index, labels)
        self.index = labels
        if labels is None:
            self.index = times if hasattr(times, "tz") or hasattr(times, "freq") else self.stamps
        self.columns = rows.columns
        self.numbered = rows.numbered
        self.times_given = times is not None
        self.labelled = labels is not None
        self.among = among
        self.origin = None if self.stamps is None else self.stamps[0]

    @classmethod
    def checked(
        cls, timeline: Timeline, measurements: Any, inputs: Any = None, times: Any = None, among: Any = None
    ) -> "Series":
        """The series from a verb's arguments, checked on its own and against the dynamics that it will meet.

        This is the one door for all verbs, so that each gives the same errors and warnings.
        """
        raster = timeline.chain and timeline.chain._raster
        if raster and not isinstance(measurements, Rows) and is_stack(measurements):
            stack, labels = checked_stack(measurements, raster)
            if times is None and labels is not None and labels.dtype.kind in "fiu":
                times = labels.to_numpy()
            series = cls(
                Rows(np.arange(len(stack), dtype=float), labels, None, dates_of(labels), False), inputs, times, among
            )
            series.rasters = stack
        else:
            series = cls(measurements, inputs, times, among)
        series._require_fit(timeline)
        if hasattr(inputs, "iloc") and timeline.is_steady and not callable(timeline.at(timeline.first).f):
            as_floats("inputs that are added to Fx", inputs.iloc[: len(series) - 1])  # a function may take text
        return series

    def __len__(self) -> int:
        return len(self.values)

    @lazy
    def missing(self) -> Array:
        return np.asarray(np.isnan(self.values.reshape(len(self), -1)).all(axis=1))

    def first_input(self) -> Any:
        """The input of the first prediction, or None if there is none."""
        return self.inputs[0] if self.inputs is not None and len(self.inputs) else None

    def input_into(self, row: int) -> Any:
        """The input of the prediction that leads into this row, which is not the first."""
        return None if self.inputs is None else self.inputs[row - 1]

    def _require_fit(self, timeline: Timeline) -> None:
        """Refuses dynamics that are too few, and warns of times that they would misread."""
        dynamics = timeline.dynamics
        steps = len(self) - 1
        if isinstance(dynamics, Sequence) and len(dynamics) - timeline.entry(timeline.first) < steps:
            raise InputError(f"dynamics must have one entry for each of the {steps} predictions")
        if steps and self.stamps is not None:
            warn_of_no_unit(timeline.at(timeline.first), self.stamps)
        elif steps and timeline.at(timeline.first).unit:
            raise InputError("continuous dynamics need the time of each step: give times=")
        if not (timeline.is_steady and timeline.at(0).unit is None):
            return
        stamps = self.stamps
        if stamps is None and self.labelled and not self.numbered and looks_like_years(self.index):
            stamps = np.asarray(self.index, float)
        if stamps is not None and (stamps[1:] < stamps[:-1]).any():
            warn_user("the years in the index go backwards, but the rows are filtered in their order; sort them")
        elif stamps is not None:
            warn_if_uneven(stamps)


def _as_rows(measurements: Any, dated: bool) -> Rows:
    """The dates in an index are read only if they are wanted."""
    values = as_floats("measurements", measurements)
    if not hasattr(measurements, "iloc"):
        return Rows(values, None, getattr(measurements, "columns", None), None, False)
    labels = measurements.index
    return Rows(values, labels, getattr(measurements, "columns", None), dates_of(labels) if dated else None, False)


def warn_if_uneven(stamps: Array, first_row: int = 0) -> bool:
    """Warns of a gap in `stamps`, which discrete dynamics would miss, and returns whether there is one."""
    if (row := first_uneven(stamps)) is not None:
        warn_user(
            f"the times are uneven at row {first_row + row}, but discrete dynamics take one step a row; add rows of "
            "NaN for the gaps, or use Dynamics.continuous"
        )
    return row is not None


def _warn_if_misaligned(labels: Any, steps: Any) -> None:
    """Warns if the `labels` of the inputs do not go with the labels `steps` of the measurements.

    An input may be labelled by the step that it leaves or the one that it enters, or just be numbered.
    """
    labels = labels[: len(steps) - 1]
    if not (labels.equals(steps[:-1]) or labels.equals(steps[1:]) or list(labels) == list(range(len(labels)))):
        warn_user(
            "the index of inputs is not that of the measurements, but inputs are read by position; "
            "align them with reindex(), or pass their bare values"
        )


def warn_of_no_unit(dynamics: Dynamics, stamps: Array) -> None:
    """Warns if `stamps` are dates or durations, but continuous `dynamics` were given no unit of time."""
    if stamps.dtype.kind in "mM" and not getattr(dynamics, "_unit_given", True):
        warn_user(
            "the times are dates or durations, but the continuous dynamics have no unit, so their rates count per "
            "second; give unit='s' if that is meant, or another such as 'D'"
        )


def _require_in_order(stamps: Array, from_index: bool) -> None:
    try:
        require_in_order(stamps)
    except InputError as error:
        advice = " in the index of the measurements; sort them with sort_index(), or pass their bare values"
        raise InputError(f"{error}{advice * from_index}") from None
