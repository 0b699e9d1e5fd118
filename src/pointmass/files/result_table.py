"""The results of `filter` or `smooth` as one table, beside the columns that are carried over from the measurements."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pointmass._runtime.compute import Array
from pointmass.estimates import Estimates
from pointmass.files.later_times import written_like
from pointmass.files.measurements import Series
from pointmass.files.output import Column, free_name

BY_STEP = ("means", "covs", "modes", "quantiles", "log_likelihoods", "errors")
OPTIONAL = ("predicted", "predicted_quantiles", "residuals", "regimes", "regime_means", "regime_sds")
# These have the paths on their first axis, and the steps on the second.
BY_PATH = ("paths", "path_regimes")


class ResultTable:
    """It has the rows of the file in their order, and then those of each series' forecast.

    Parameters
    ----------
    results : Estimates or Panel
    file : Series
        What was read.
    rows, times : dict
        By the key of each series, its rows in the file, and its times with those of its forecast.

    Attributes
    ----------
    joined : Estimates
        All series end to end.
    arrays : dict
        The fields of the results by name, with the rows in the table's order.
    """

    def __init__(
        self, results: Any, file: Series, rows: Mapping[Any, Array], times: Mapping[Any, Array | None]
    ) -> None:
        every = [results] if isinstance(results, Estimates) else list(results.values())
        self._file = file
        self._rows = rows
        self._times = times
        self._ahead = len(every[0].means) - len(next(iter(rows.values())))
        later = len(file.measurements) + np.arange(len(rows) * self._ahead).reshape(len(rows), self._ahead)
        self._order = np.argsort(
            np.concatenate([part for both in zip(rows.values(), later, strict=True) for part in both])
        )
        self._steps = np.concatenate([np.arange(len(estimates.means)) for estimates in every])
        present = [name for name in (*BY_STEP, *OPTIONAL, *BY_PATH) if getattr(every[0], name) is not None]
        tables = {
            name: np.concatenate([getattr(estimates, name) for estimates in every], axis=int(name in BY_PATH))
            for name in present
        }
        self.joined = Estimates._deferring({}, **tables, levels=every[0].levels, regime_names=every[0].regime_names)
        self.arrays: dict[str, Any] = {
            name: table.take(self._order, int(name in BY_PATH)) for name, table in tables.items()
        }
        self.arrays |= {"levels": every[0].levels, "log_likelihood_error": results.log_likelihood_error}

    def columns(self, names: Sequence[str]) -> list[Column]:
        """For a state whose axes have these `names`."""
        joined = self.joined
        found = joined.columns(names)
        for number, path in enumerate(() if joined.paths is None else joined.paths, start=1):
            found |= {f"{name}_path{number}": values for name, values in zip(names, path.T, strict=True)}
        if joined.path_regimes is not None:
            found |= {f"regime_path{number}": path for number, path in enumerate(joined.path_regimes, start=1)}
        carried: dict[str, list[str]] = {}
        for name, cells in self._file.carried:
            carried[free_name(name, {"step", *found, *carried})] = [*cells, *self._later_cells(name, cells)]
        in_order = [(name, values[self._order]) for name, values in found.items()]
        return [("step", self._steps[self._order]), *carried.items(), *in_order]

    def _later_cells(self, name: str, cells: list[str]) -> list[str]:
        """A carried column in the rows of the forecasts. They have their key and their time, and nothing else."""
        later = []
        for key, rows in self._rows.items() if self._ahead else ():
            times = self._times[key]
            if name == self._file.key_name:
                later += [key] * self._ahead
            elif name == self._file.time_name and times is not None:
                later += written_like([cells[row] for row in rows], times)
            else:
                later += [""] * self._ahead
        return later
