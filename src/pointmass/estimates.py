"""What a filter, a smoother or a forecast returns."""

from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, field
from itertools import combinations, product
from typing import TYPE_CHECKING, Any

import numpy as np

from pointmass._runtime.compute import Array
from pointmass._storage.pickles import is_unversioned, versioned
from pointmass.density import Density
from pointmass.errors import InputError
from pointmass.grid import axis_names

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame


@dataclass
class Work:
    """What a run cost, which tells why it was slow. A lattice is a grid of the filter's own; see docs/engine.md.

    Attributes
    ----------
    nodes : ndarray (T,)
        Of each step's lattice.
    kept : ndarray (T,) of bool
        Whether the step reused a lattice. One that did not takes about a hundred times as long in 1-D.
    steps_redone : int
        Steps that were computed and thrown away, for finer nodes or deeper tails.
    layouts, searches : int
        How many lattices were laid out to be reused, and how many were sought for a single density.
    operators : int
        How many transition matrices were built.
    calls : int
        Of your functions.

    Examples
    --------
    >>> work = run_filter(Density.gaussian(0, 1), Dynamics(0.5, 1), Measurement(1, 1), np.zeros(100)).work
    >>> int(work.kept.sum()), work.layouts
    (99, 1)
    """

    nodes: Array = field(default_factory=lambda: np.zeros(0, int))
    kept: Array = field(default_factory=lambda: np.zeros(0, bool))
    steps_redone: int = 0
    layouts: int = 0
    searches: int = 0
    operators: int = 0
    calls: int = 0

    def __str__(self) -> str:
        sizes = f"{np.median(self.nodes):,.0f} nodes a step (at most {self.nodes.max():,}); " if self.nodes.size else ""
        return (
            f"{sizes}{self.kept.sum():,} of {self.kept.size:,} steps on {self.layouts:,} reused grid(s); "
            f"{self.searches:,} search(es) for others; {self.steps_redone:,} step(s) redone; "
            f"{self.operators:,} transition matrices built; {self.calls:,} call(s) of your functions"
        )


@dataclass(repr=False)
class Estimates:
    """Summaries of the state's density at T steps. On a periodic axis they are circular.

    Attributes
    ----------
    means, sds, modes : ndarray (T, d)
        Of the state at each step.
    covs : ndarray (T, d, d)
        Its covariances.
    levels : ndarray (q,)
        Of the quantiles.
    quantiles : ndarray (T, q, d)
        Of each axis by itself.
    log_likelihoods : ndarray (T,)
        log p(z[k] | earlier measurements), and 0 where there is none. `log_likelihood` is their sum.
    errors : ndarray (T,)
        The estimated numerical error of each step's means and sds, in sd. It is usually well above the true one.
    log_likelihood_error : float
        The same for `log_likelihood`.
    densities : list of Density, or None
        With `keep_densities`.
    last : Density
        The last step's density, from which a forecast or more filtering goes on.
    index : pandas.Index, ndarray (T,) or None
        The index that the measurements came with, or else the times.
    periods : ndarray (d,) or None
        Of the state's axes, with 0 for a plain one.
    paths : ndarray (paths, T, d) or None
        From `smooth` or `forecast`.
    predicted, residuals : ndarray (T, m) or None
        With `check`, or a forecast's `measurement`: the mean of each measurement given the earlier ones, and how far
        off the real one was, as a standard normal variable.
    predicted_quantiles : ndarray (T, q, m) or None
        Of each measurement given the earlier ones.
    work : Work or None
        What the run cost.
    regimes : ndarray (T, r) or None
        With `Regimes`: the probability of each. All the summaries above are of the state whatever its regime.
    regime_means, regime_sds : ndarray (T, r, d) or None
        Of the state given each regime, and NaN where that is impossible. They meet the tolerance while the regime's
        probability is above a twentieth of it.
    regime_names : tuple of str, or None
        In the order of the columns of `regimes`.
    path_regimes : ndarray (paths, T) of int, or None
        The regimes along `paths`.

    See Also
    --------
    Panel : Holds one for each of many series.

    Examples
    --------
    >>> result = run_filter(Density.gaussian(0, 1), Dynamics(1, 1), Measurement(1, 1), [2.0, np.nan])
    >>> result.means.round(3).tolist(), bool(result.errors.max() < 1e-3)
    ([[1.0], [1.0]], True)
    """

    means: Array
    covs: Array
    modes: Array
    levels: Array
    quantiles: Array
    log_likelihoods: Array
    densities: list[Density] | None
    last: Density
    errors: Array = None  # type: ignore[assignment]
    log_likelihood_error: float = float("nan")
    index: Any = None
    periods: Array | None = None
    paths: Array | None = None
    predicted: Array | None = None
    predicted_quantiles: Array | None = None
    residuals: Array | None = None
    work: Work | None = None
    regimes: Array | None = None
    regime_means: Array | None = None
    regime_sds: Array | None = None
    regime_names: tuple[str, ...] | None = None
    path_regimes: Array | None = None

    def __post_init__(self) -> None:
        if self.errors is None:
            self.errors = np.full(len(self.means), np.nan)

    @classmethod
    def _deferring(cls, pending: dict[str, Callable[[], Any]], **known: Any) -> "Estimates":
        """With the fields that are `known`. Each one that is `pending` is computed when it is first read."""
        estimates = cls.__new__(cls)
        vars(estimates).update(known, _pending=pending)
        return estimates

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any:
            if name not in vars(self).get("_pending", ()):
                raise AttributeError(f"'Estimates' object has no attribute {name!r}")
            vars(self)[name] = self._pending[name]()
            return vars(self)[name]

    def __getstate__(self) -> dict[str, Any]:
        state = {name: getattr(self, name) for name in (*vars(self).get("_pending", ()), *vars(self))}
        state.pop("_pending", None)
        return versioned(state | {"work": self.work and asdict(self.work)})

    def __setstate__(self, state: dict[str, Any]) -> None:
        unversioned = is_unversioned("Estimates", state)
        vars(self).update({name: value for name, value in state.items() if name != "format_version"})
        self.work = Work(**state["work"]) if state.get("work") else None
        if unversioned:
            self.__post_init__()  # the first release estimated no errors
            self.last._step = len(self.means) - 1

    @classmethod
    def empty(cls, prior: Density, steps: int, levels: Array, keep_densities: bool) -> "Estimates":
        """Room for `steps` summaries, to be filled by `record`."""
        ndim = prior.grid.ndim
        means, modes = np.zeros((2, steps, ndim))
        covs, quantiles = np.zeros((steps, ndim, ndim)), np.zeros((steps, levels.size, ndim))
        return cls(means, covs, modes, levels, quantiles, np.zeros(steps), [] if keep_densities else None, prior)

    def record(self, step: int, density: Density, log_likelihood: float = 0.0) -> None:
        """Fills in one step from a density on a grid."""
        self.means[step], self.covs[step], self.modes[step] = density.mean, density.cov, density.mode
        self.quantiles[step] = density.quantiles(self.levels)
        self.log_likelihoods[step], self.last = log_likelihood, density
        if self.densities is not None:
            kept = Density.trusted(density.grid.bare(), density.values)
            kept._periods = density._periods
            self.densities[step : step + 1] = [kept]

    @property
    def log_likelihood(self) -> float:
        """Of all the measurements."""
        return float(self.log_likelihoods.sum())

    @property
    def sds(self) -> Array:
        """(T, d)"""
        return np.sqrt(self.covs.diagonal(0, 1, 2))

    def columns(self, names: Sequence[str] | None = None) -> dict[str, Array]:
        """The columns of `to_frame` as plain arrays.

        Parameters
        ----------
        names : sequence of str, optional
            Of the state's axes.

        Returns
        -------
        dict of ndarray (T,)
            By the column's name.

        Raises
        ------
        InputError
            If `names` does not give each axis a name of its own.
        """
        ndim, table = self.means.shape[1], dict[str, Array]()
        if len(set(names := axis_names(ndim, names))) != ndim:
            raise InputError(f"names must list {ndim} different name(s), one for each axis, not {names}")
        labels = [f"q{100 * level:g}" for level in self.levels]
        for axis, name in enumerate(names):
            kinds = {"mean": self.means, "sd": self.sds, "mode": self.modes}
            kinds |= {label: self.quantiles[:, row] for row, label in enumerate(labels)}
            table |= {f"{name}_{kind}": values[:, axis] for kind, values in kinds.items()}
        table |= {f"cov_{names[a]}_{names[b]}": self.covs[:, a, b] for a, b in combinations(range(ndim), 2)}
        table |= self._regime_columns(names)
        table |= {"log_likelihood": self.log_likelihoods, "error": self.errors}
        if self.predicted is not None and self.predicted_quantiles is not None and self.residuals is not None:
            kinds = {"predicted": self.predicted, "residual": self.residuals}
            kinds |= {f"predicted_{label}": self.predicted_quantiles[:, row] for row, label in enumerate(labels)}
            for entry, name in enumerate(axis_names(self.predicted.shape[1])):
                table |= {f"z{name[1:]}_{kind}": values[:, entry] for kind, values in kinds.items()}
        return table

    def _regime_columns(self, names: Sequence[str]) -> dict[str, Array]:
        if self.regimes is None or self.regime_means is None or self.regime_sds is None or not self.regime_names:
            return {}
        table = {f"regime_{regime}": self.regimes[:, row] for row, regime in enumerate(self.regime_names)}
        for (row, regime), (axis, name) in product(enumerate(self.regime_names), enumerate(names)):
            table[f"{name}_mean_in_{regime}"] = self.regime_means[:, row, axis]
            table[f"{name}_sd_in_{regime}"] = self.regime_sds[:, row, axis]
        return table

    def to_frame(self, names: Sequence[str] | None = None) -> "DataFrame":
        """The summaries as a table, on the index that the measurements came with.

        Parameters
        ----------
        names : sequence of str, optional
            Of the state's axes.

        Returns
        -------
        pandas.DataFrame
            T rows, with each axis's mean, sd, mode and quantiles, the covariances, `log_likelihood` and `error`.
            With `Regimes`, also each one's probability, as `regime_calm`, and its moments, as `x_mean_in_calm`.

        Raises
        ------
        InputError
            If `names` does not give each axis a name of its own.

        See Also
        --------
        columns : The same without pandas.

        Examples
        --------
        >>> import pandas as pd
        >>> flow = pd.Series([2.0, 1.0], index=[1871, 1872])
        >>> table = run_filter(Density.gaussian(0, 1), Dynamics(1, 1), Measurement(1, 1), flow).to_frame(["level"])
        >>> round(float(table.loc[1872, "level_mean"]), 3)
        1.0
        """
        from pandas import DataFrame

        return DataFrame(self.columns(names), index=self.index)

    def plot(self, **options: Any) -> "Figure":
        """The state over time.

        Parameters
        ----------
        **options
            `names`, `times`, `truth` and `measurements`, as for `pointmass.plotting.estimates_figure`.

        Returns
        -------
        matplotlib.figure.Figure
            It is not shown: call its `savefig`, or display it in a notebook.

        Examples
        --------
        >>> len(forecast(Density.gaussian(0, 1), Dynamics(1, 1), 3).plot(names=["level"]).axes)
        1
        """
        from pointmass.plotting import estimates_figure

        return estimates_figure(self, **options)

    def plot_residuals(self, times: Any = None) -> "Figure":
        """The residuals over time, their normal quantile plot and their autocorrelation. It needs `check=True`.

        Parameters
        ----------
        times : array_like (T,), optional
            By default the index of the estimates, or else the steps.

        Returns
        -------
        matplotlib.figure.Figure
            It is not shown: call its `savefig`, or display it in a notebook.

        Raises
        ------
        InputError
            If there are no residuals.

        Examples
        --------
        >>> system = System(Density.gaussian(0, 1), Dynamics(1, 1), Measurement(1, 1))
        >>> len(run_filter(*system, [0.3, -1.2, 0.4, 1.0], check=True).plot_residuals().axes)
        3
        """
        from pointmass.plotting import residuals_figure

        return residuals_figure(self, times)

    def __repr__(self) -> str:
        return f"Estimates({len(self.means)} steps, {self.means.shape[1]}-D, log_likelihood={self.log_likelihood:.6g})"
