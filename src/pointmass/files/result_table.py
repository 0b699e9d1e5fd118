"""The results of `filter` or `smooth` as one table, beside the columns that are carried over from the measurements."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pointmass._runtime.compute import Array
from pointmass.estimates import Estimates
from pointmass.files.later_times import written_like
from pointmass.files.measurements import Series
from pointmass.files.output import Column, free_name
from pointmass.markov_estimates import MarkovEstimates

BY_STEP = ("means", "covs", "modes", "quantiles", "log_likelihoods", "errors")
OPTIONAL = ("predicted", "predicted_quantiles", "residuals", "regimes", "regime_means", "regime_sds")
# These have the paths on their first axis, and the steps on the second.
BY_PATH = ("paths", "path_regimes", "path_states")


class ResultTable:
    """It has the rows of the file in their order, and then those of each series' forecast.

    Parameters
    ----------
    results : Estimates or Panel
    file : Series
        What was read.
    rows, times : dict
        By the key of each series, its rows in the file, and its times with those of its forecast.
    likeliest : LikeliestPath, or a dict of them, optional

    Attributes
    ----------
    joined : Estimates
        All series end to end.
    arrays : dict
        The fields of the results by name, with the rows in the table's order.
    """

    def __init__(
        self,
        results: Any,
        file: Series,
        rows: Mapping[Any, Array],
        times: Mapping[Any, Array | None],
        likeliest: Any = None,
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
        present = [name for name in (*BY_STEP, *OPTIONAL, *BY_PATH) if getattr(every[0], name, None) is not None]
        tables = {
            name: np.concatenate([getattr(estimates, name) for estimates in every], axis=int(name in BY_PATH))
            for name in present
        }
        constants = {"levels": every[0].levels, "regime_names": every[0].regime_names}
        if isinstance(every[0], MarkovEstimates):
            constants |= {name: getattr(every[0], name) for name in ("states", "state_names", "_raster", "_counts")}
            tables |= _of_states(every, likeliest, self._ahead)
        self.joined = type(every[0])._deferring({}, **tables, **constants)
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
        found |= self._state_columns(names)
        carried: dict[str, list[str]] = {}
        for name, cells in self._file.carried:
            carried[free_name(name, {"step", *found, *carried})] = [*cells, *self._later_cells(name, cells)]
        in_order: list[Column] = [(name, values[self._order]) for name, values in found.items()]
        in_order = [(name, list(values) if np.asarray(values).dtype == object else values) for name, values in in_order]
        return [("step", self._steps[self._order]), *carried.items(), *in_order]

    def _state_columns(self, names: Sequence[str]) -> dict[str, Array]:
        """The paths of a Markov chain. Where its states have names, those are written too."""
        joined = vars(self.joined)
        found: dict[str, Array] = {}
        numbers = {f"state_path{number}": path for number, path in enumerate(joined.get("path_states", ()), start=1)}
        if "likeliest_path" in joined:
            found |= {
                f"{name}_likeliest": values for name, values in zip(names, joined["likeliest_path"].T, strict=True)
            }
            numbers["likeliest"] = joined["likeliest_states"]
        if joined.get("state_names"):
            found |= {name: np.array([*joined["state_names"], ""], object)[path] for name, path in numbers.items()}
        return found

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


def _of_states(every: Sequence[Any], likeliest: Any, ahead: int) -> dict[str, Array]:
    """The tables that only a Markov chain has, for all series end to end. A map's probabilities are too many.

    The likeliest path has NaN, and the state −1, in the last rows of each series that are `ahead` of its data.
    """
    tables = {}
    if every[0]._raster is None:
        widest = max(estimates.probabilities.shape[1] for estimates in every)  # counts may end at other places
        parts = [np.pad(one.probabilities, [(0, 0), (0, widest - one.probabilities.shape[1])]) for one in every]
        tables["probabilities"] = np.concatenate(parts)
    if likeliest is not None:
        paths = list(likeliest.values()) if isinstance(likeliest, Mapping) else [likeliest]
        unknown = np.full((ahead, paths[0].shape[1]), np.nan)
        tables["likeliest_path"] = np.concatenate([part for path in paths for part in (np.asarray(path), unknown)])
        tables["likeliest_states"] = np.concatenate([np.append(path.numbers, np.full(ahead, -1)) for path in paths])
    return tables
