"""What a filter, a smoother or a forecast returns for a Markov chain."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from pointmass._runtime.compute import Array
from pointmass.errors import InputError
from pointmass.estimates import Estimates
from pointmass.grid import axis_names
from pointmass.markov.rasters import Raster

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# States without names get a column each only if they are no more than this.
FEW_COLUMNS = 100


class MarkovEstimates(Estimates):
    """`Estimates` with the probability of each state. Its summaries are those of the states' coordinates.

    A quantile is the least coordinate at which the cumulative probability reaches the level. `last`, and each of the
    `densities`, is a `StateProbabilities`.

    Attributes
    ----------
    probabilities : ndarray (T, n) or None
        A count's are those of 0, 1, 2, …. On a map they are kept only with `keep_densities`, or if they take under
        100 MB.
    states : ndarray (n, d)
        The coordinates of those states. On a map they are the passable cells, in C order.
    state_names : tuple of str, or None
    time_spent : ndarray (n,), or (rows, columns) on a map
        The expected number of steps in each state. In continuous time, each step counts for half of the time to its
        neighbours.
    path_states : ndarray (paths, T) of int, or None
        The numbers of the states along `paths`.

    See Also
    --------
    Markov : The chains that have them.

    Examples
    --------
    >>> forecast([1, 0], Markov([[0.5, 0.5], [0, 1]]), 2).time_spent.tolist()
    [0.75, 1.25]
    """

    probabilities: Array | None
    states: Array
    state_names: tuple[str, ...] | None
    time_spent: Array
    path_states: Array | None
    _raster: Raster | None
    _counts: bool

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_raster": self._raster and self._raster.parts()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state | {"_raster": state["_raster"] and Raster(*state["_raster"])})

    def _axis_names(self, names: Sequence[str] | None) -> Sequence[str] | None:
        return self._raster.dims if names is None and self._raster else names

    def _state_labels(self) -> tuple[str, ...]:
        """Of the states that get a column or a band each, which a count and a map never do."""
        if self._raster or self._counts or (not self.state_names and len(self.states) > FEW_COLUMNS):
            return ()
        return self.state_names or tuple(map(str, range(len(self.states))))

    def columns(self, names: Sequence[str] | None = None) -> dict[str, Array]:
        """The columns of `to_frame` as plain arrays (T,), by name.

        The probability of a state is `state_dry`, or `state_0` for up to 100 states without names.

        Parameters
        ----------
        names : sequence of str, optional
            Of the state's axes. On a map they are by default those of the raster.

        Returns
        -------
        dict of ndarray
            By the name of each column.

        Examples
        --------
        >>> forecast("a", Markov([[0.5, 0.5], [0, 1]], names=["a", "b"]), 2).columns()["state_b"].tolist()
        [0.5, 0.75]
        """
        labels = self._state_labels()
        probabilities: Any = self.probabilities if labels else None
        table = {f"state_{label}": probabilities[:, state] for state, label in enumerate(labels)}
        return table | super().columns(self._axis_names(names))

    def to_xarray(self, names: Sequence[str] | None = None) -> Any:
        """The results as labelled arrays. It needs the extra `xarray`.

        Parameters
        ----------
        names : sequence of str, optional
            Of the state's axes.

        Returns
        -------
        xarray.Dataset
            The columns of `to_frame` along `step`, with the index as the coordinate `time`. `probability` is
            (step, state) and `time_spent` (state). On a map they have the raster's two axes and coordinates in place of
            `state`, and `probability` is there only if the `probabilities` were kept.

        Raises
        ------
        InputError
            If xarray is not installed.

        Examples
        --------
        >>> lake = Markov.on_map(np.ones((3, 4)), diffusion=1)
        >>> forecast(None, lake, times=[0, 1, 2], keep_densities=True).to_xarray()["probability"].dims
        ('step', 'y', 'x')
        """
        try:
            import xarray
        except ModuleNotFoundError:
            raise InputError("to_xarray needs xarray: pip install xarray") from None
        raster = self._raster
        variables: dict[str, Any] = {
            name: ("step", values) for name, values in super().columns(self._axis_names(names)).items()
        }
        coordinates: dict[str, Any] = {"step": np.arange(len(self.means))}
        if self.index is not None and getattr(self.index, "nlevels", 1) == 1:
            coordinates["time"] = ("step", self.index)
        dims = raster.dims if raster else ("state",)
        if raster:
            coordinates |= zip(raster.dims, raster.axes, strict=True)
            variables["passable"] = (dims, raster.passable)
        else:
            coordinates["state"] = list(self.state_names) if self.state_names else np.arange(len(self.states))
            for name, values in zip(axis_names(self.states.shape[1], names), self.states.T, strict=True):
                coordinates[name] = ("state", values)
        variables["time_spent"] = (dims, self.time_spent)
        if self.probabilities is not None:
            table = raster.painted(self.probabilities, 0.0) if raster else self.probabilities
            variables["probability"] = (("step", *dims), table)
        return xarray.Dataset(variables, coordinates)

    def plot(  # type: ignore[override]
        self,
        names: Sequence[str] | None = None,
        times: Any = None,
        truth: Any = None,
        measurements: Any = None,
        measured_axes: Sequence[int | None] | None = None,
        *,
        track: Any = None,
        step: int | None = None,
    ) -> "Figure":
        """The probabilities of a few states over time, or else the mean and its interval. On a map, the time spent.

        Parameters
        ----------
        names, times, truth, measurements, measured_axes : optional
            As for `pointmass.plotting.estimates_figure`, but measurements are by default in a panel of their own.
            A map shows neither them nor the times.
        track : array_like (T, d), optional
            Drawn as a line, such as the `likeliest_path`.
        step : int, optional
            On a map, shows the probabilities at this step in place of the time spent.

        Returns
        -------
        matplotlib.figure.Figure
            It is not shown: call its `savefig`, or display it in a notebook.

        Raises
        ------
        InputError
            If an argument does not fit the estimates, or the probabilities of that step were not kept.

        Examples
        --------
        >>> len(forecast([1, 0], Markov([[0.5, 0.5], [0, 1]]), 3).plot().axes)
        1
        """
        from pointmass._chain_plots import chain_figure, map_figure

        if self._raster:
            return map_figure(self, names, step, truth, track)
        if step is not None:
            raise InputError("step= shows one step on a map; for any other chain, read probabilities[step]")
        return chain_figure(self, names, times, truth, track, measurements, measured_axes)

    def __repr__(self) -> str:
        size = f"{len(self.means)} steps, {len(self.states):,} states"
        return f"MarkovEstimates({size}, log_likelihood={self.log_likelihood:.6g})"
