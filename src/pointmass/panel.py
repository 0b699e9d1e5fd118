"""What a filter, a smoother or a forecast returns for many series."""

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from pointmass._runtime.compute import Array
from pointmass._storage.pickles import is_unversioned, versioned
from pointmass.density import Density
from pointmass.estimates import Estimates

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame


class Panel(Mapping[Any, Estimates]):
    """The `Estimates` of each series, by its key.

    Parameters
    ----------
    estimates : dict of Estimates
        By key. The verbs make a panel for you; this joins results that were found apart.
    key_names : sequence, optional
        What `to_frame` calls the key, or each part of a key that is a tuple. By default "series".

    See Also
    --------
    Estimates : The result for one series.

    Examples
    --------
    >>> system = System(Density.gaussian(0, 1), Dynamics(1, 1), Measurement(1, 1))
    >>> results = run_filter(*system, {"north": [2.0, 1.0], "south": [-4.0]})
    >>> results["south"].means.round(3).tolist(), round(results.log_likelihood, 2)
    ([[-2.0]], -8.91)
    """

    def __init__(self, estimates: Mapping[Any, Estimates], key_names: Sequence[Any] = (None,)) -> None:
        self._numbers = {key: number for number, key in enumerate(estimates)}
        self._key_names = list(key_names)
        self._made = dict(enumerate(estimates.values()))
        """By number, the estimates of each series that ran alone or has been read."""
        self._alone = list(self._made)
        self._given: Sequence[Any] = ()
        self._batches: Sequence[Any] = ()
        self._places = np.zeros((0, 2), int)
        """For each series of a batch, the number of that batch and the place in it."""

    @classmethod
    def _of(
        cls, given: Sequence[Any], key_names: Sequence[Any], batches: Sequence[Any], alone: dict[int, Estimates]
    ) -> "Panel":
        """From the `Given` of all series, the `Batched` results, and those of the others by their numbers."""
        panel = cls({}, key_names)
        panel._numbers = {one.series.among[0]: number for number, one in enumerate(given)}
        panel._made = alone
        panel._alone = list(alone)
        panel._given = given
        panel._batches = batches
        panel._places = np.zeros((len(given), 2), int)
        for number, batch in enumerate(batches):
            panel._places[batch.numbers, 0] = number
            panel._places[batch.numbers, 1] = np.arange(batch.numbers.size)
        return panel

    def __getitem__(self, key: Hashable) -> Estimates:
        number = self._numbers[key]
        if number not in self._made:
            batch, place = self._places[number].tolist()
            self._made[number] = self._batches[batch].of_series(place, self._given[number])
        return self._made[number]

    def __iter__(self) -> Iterator[Any]:
        return iter(self._numbers)

    def __len__(self) -> int:
        return len(self._numbers)

    def __contains__(self, key: object) -> bool:
        return key in self._numbers

    def __getstate__(self) -> dict[str, Any]:
        return versioned({"estimates": dict(self), "key_names": self._key_names})

    def __setstate__(self, state: dict[str, Any]) -> None:
        is_unversioned("Panel", state)
        vars(self).update(vars(Panel(state["estimates"], state["key_names"])))

    def _parts(self) -> list[tuple[Array, Array, Estimates]]:
        """Tables that hold all rows between them, each with the numbers and the lengths of its series."""
        parts = [(batch.numbers, batch.lengths, batch.whole()) for batch in self._batches]
        for number in self._alone:
            estimates = self._made[number]
            parts.append((np.array([number]), np.array([len(estimates.means)]), estimates))
        return parts

    @property
    def log_likelihood(self) -> float:
        """Of all the measurements of all series."""
        return sum(estimates.log_likelihood for _, _, estimates in self._parts())

    @property
    def log_likelihood_error(self) -> float:
        """Its estimated numerical error: the sum of the series' own."""
        batched = sum(float(batch.log_likelihood_errors.sum()) for batch in self._batches)
        return batched + sum(self._made[number].log_likelihood_error for number in self._alone)

    @property
    def last(self) -> Mapping[Any, Density]:
        """The last density of each series by its key, from which a forecast or more filtering goes on."""
        return _Computed(self._numbers, lambda key: self[key].last)

    def columns(self, names: Sequence[str] | None = None) -> dict[str, Array]:
        """The columns of `to_frame` as plain arrays.

        Parameters
        ----------
        names : sequence of str, optional
            Of the state's axes.

        Returns
        -------
        dict of ndarray
            By the column's name. Each has the rows of one series after another.

        Raises
        ------
        InputError
            If `names` does not give each axis a name of its own.
        """
        parts = self._parts()
        owners = np.concatenate([numbers.repeat(lengths) for numbers, lengths, _ in parts])
        order = np.argsort(owners, kind="stable")
        tables = [(int(lengths.sum()), estimates.columns(names)) for _, lengths, estimates in parts]
        # Series with other models may have other columns.
        every = dict.fromkeys(name for _, table in tables for name in table)
        joined = {}
        for name in every:
            pieces = [table[name] if name in table else np.full(rows, np.nan) for rows, table in tables]
            joined[name] = np.concatenate(pieces)[order]
        return joined

    def to_frame(self, names: Sequence[str] | None = None) -> "DataFrame":
        """The summaries of all series as one long table.

        Parameters
        ----------
        names : sequence of str, optional
            Of the state's axes.

        Returns
        -------
        pandas.DataFrame
            The columns are those of `Estimates.to_frame`. The index has the key, and then each row's label in its
            series, or else its step.

        Raises
        ------
        InputError
            If `names` does not give each axis a name of its own.

        See Also
        --------
        columns : The same without pandas.

        Examples
        --------
        >>> system = System(Density.gaussian(0, 1), Dynamics(1, 1), Measurement(1, 1))
        >>> table = run_filter(*system, {"north": [2.0, 1.0], "south": [-4.0]}).to_frame(["level"])
        >>> table["level_mean"].round(3).to_dict()
        {('north', 0): 1.0, ('north', 1): 1.0, ('south', 0): -2.0}
        """
        from pandas import DataFrame

        return DataFrame(self.columns(names), index=self._index())

    def _index(self) -> Any:
        import pandas as pd

        lengths = np.zeros(len(self), int)
        for numbers, of_part, _ in self._parts():
            lengths[numbers] = of_part
        labels = [one.series.index for one in self._given] or [estimates.index for estimates in self.values()]
        if any(of_series is None for of_series in labels):
            steps = np.arange(lengths.sum()) - (lengths.cumsum() - lengths).repeat(lengths)
            inner = pd.Index(steps, name="step")
        elif all(type(of_series) is np.ndarray for of_series in labels):
            inner = pd.Index(np.concatenate(labels), name="time")
        else:
            indices = [of_series if isinstance(of_series, pd.Index) else pd.Index(of_series) for of_series in labels]
            inner = indices[0].append(indices[1:])
        keys = pd.Index(list(self), tupleize_cols=len(self._key_names) > 1).repeat(lengths)
        levels = [index.get_level_values(level) for index in (keys, inner) for level in range(index.nlevels)]
        key_names = ["series" if name is None and keys.nlevels == 1 else name for name in self._key_names]
        return pd.MultiIndex.from_arrays(levels, names=[*key_names, *inner.names])

    def plot(self, keys: Sequence[Any] | None = None, **options: Any) -> "Figure":
        """A small panel for each series.

        Parameters
        ----------
        keys : sequence, optional
            Of the series to show. By default the first 24.
        **options
            `names`, `axis`, `times` and `measurements`, as for `pointmass.plotting.panel_figure`.

        Returns
        -------
        matplotlib.figure.Figure
            It is not shown: call its `savefig`, or display it in a notebook.

        Raises
        ------
        InputError
            If a key names no series.

        Examples
        --------
        >>> system = System(Density.gaussian(0, 1), Dynamics(1, 1), Measurement(1, 1))
        >>> len(run_filter(*system, {"north": [2.0, 1.0], "south": [-4.0, 0.0]}).plot().axes)
        2
        """
        from pointmass._chain_plots import chain_panels, has_own_panels
        from pointmass.plotting import panel_figure

        if len(self) and has_own_panels(next(iter(self.values()))) and "axis" not in options:
            return chain_panels(self, keys, **options)
        return panel_figure(self, keys, **options)

    def __repr__(self) -> str:
        return f"Panel({len(self):,} series, log_likelihood={self.log_likelihood:.6g})"


class _Computed(Mapping[Any, Any]):
    """A mapping over some `keys`, whose values are computed when they are read."""

    def __init__(self, keys: Mapping[Any, Any], compute: Callable[[Any], Any]) -> None:
        self._keys = keys
        self._compute = compute

    def __getitem__(self, key: Hashable) -> Any:
        return self._compute(key)

    def __contains__(self, key: object) -> bool:
        return key in self._keys

    def __iter__(self) -> Iterator[Any]:
        return iter(self._keys)

    def __len__(self) -> int:
        return len(self._keys)

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (dict(self),)
