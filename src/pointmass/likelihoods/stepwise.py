"""A value for each step, where a measurement takes one."""

from collections.abc import Mapping
from copy import copy
from typing import Any

import numpy as np

from pointmass._numerics.distributions import is_univariate
from pointmass._runtime.arrays import as_floats
from pointmass._runtime.compute import Array
from pointmass._runtime.lazy import lazy
from pointmass.errors import InputError

# A measurement holds its `limits` under these two names.
LIMITS = ("low", "high")


def argument_of(name: str) -> str:
    """What the user calls the value that a measurement holds under `name`."""
    return "limits" if name in LIMITS else name


class per_step:
    """Marks values as one for each step: for `h`, `noise`, `offset`, `exposure`, `trials` or `limits`.

    Parameters
    ----------
    values : array_like, Series or DataFrame
        The first axis is the step. A Series or DataFrame is matched to the measurements by its index. For several
        series, a dict by their keys or a grouped column. A value may be NaN where the measurement is missing.

    Raises
    ------
    InputError
        If `values` is not a sequence. When they are used, also if a step lacks one.

    See Also
    --------
    Filter.step : Takes such values a step at a time.

    Examples
    --------
    >>> sensor = Measurement(1, per_step([1, 0.5]))
    >>> run_filter(Density.gaussian(0, 1), Dynamics(1, 0), sensor, [2, 3]).means.round(3).tolist()
    [[1.0], [2.0]]
    """

    def __init__(self, values: Any) -> None:
        grouped = hasattr(type(values), "ngroups")
        if callable(values) or not hasattr(values, "__len__") or getattr(values, "ndim", 1) == 0:
            raise InputError(f"per_step takes a sequence with a value for each step, not {values!r}")
        self.values = values if grouped else values.copy() if hasattr(values, "copy") else copy(values)
        self.first = 0
        self.column: int | None = None
        """Of pairs, the member that is meant."""
        self.given: dict[int, Any] = {}
        """By step, the values that a `Filter` got one at a time."""

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_table"}

    def __repr__(self) -> str:
        return f"per_step({len(self.values)} values)"

    def _with(self, values: Any, first: int = 0) -> "per_step":
        other = per_step(values)
        other.first, other.column = first, self.column
        return other

    def _member(self, column: int) -> "per_step":
        other = self._with(self.values)
        other.column = column
        return other

    @property
    def _holds_distributions(self) -> bool:
        rows = [*self.given.values(), *(self.values[:1] if isinstance(self.values, list | tuple) else ())]
        return any(is_univariate(row[0] if isinstance(row, list | tuple) and row else row) for row in rows)

    @lazy
    def _table(self) -> Array:
        if isinstance(self.values, Mapping):
            raise InputError("per_step has a dict of values, which is for several series")
        return self._picked(as_floats("the values of per_step", self.values))

    def _picked(self, rows: Array) -> Array:
        if self.column is None or not len(rows):
            return rows
        if rows.shape[1:2] != (2,):
            raise InputError(f"limits must be a pair (low, high) for each step, not of shape {rows.shape[1:]}")
        return rows[:, self.column]

    def _has(self, step: int) -> bool:
        return step in self.given or 0 <= step - self.first < len(self.values)

    def _require(self, name: str, step: int) -> None:
        if not self._has(step):
            raise InputError(
                f"{name} has values for {len(self.values)} step(s), but none for step {step}; give per_step more, "
                f"or give a Filter each one as step(z, {argument_of(name)}=…)"
            )

    def _one(self, name: str, step: int) -> Any:
        self._require(name, step)
        if step in self.given:
            return self.given[step]
        return (self.values if self._holds_distributions else self._table)[step - self.first]

    def _rows(self, name: str, steps: Array) -> Array:
        """For ascending `steps`."""
        if self.given:
            lacking = np.nan * next(iter(self.given.values()))  # as for a step without a measurement
            return np.array([self._one(name, step) if self._has(step) else lacking for step in steps.tolist()])
        self._require(name, int(steps[0]))
        self._require(name, int(steps[-1]))
        return self._table[steps - self.first]
