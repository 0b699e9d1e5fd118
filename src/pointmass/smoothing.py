"""The state given all of the data."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pointmass._engine.controller import LOOKBACK
from pointmass._inputs.given import Given
from pointmass._inputs.steps import Recorded
from pointmass._inputs.timeline import TimeVaryingDynamics
from pointmass._results.batched import Wishes
from pointmass._results.both_passes import MEMORY, Smoothing, smoothed
from pointmass._results.recording import Finished
from pointmass.density import as_levels
from pointmass.errors import InputError, require_integer, require_number
from pointmass.filtering import LEVELS, TOLERANCE, LogLikelihoods, Priors, System
from pointmass.filtering.whole_series import Options, run_job
from pointmass.grid import Grid
from pointmass.learned.loading import as_rule
from pointmass.rules import Rule


def smooth(
    prior: Priors | Mapping[Any, Priors],
    dynamics: TimeVaryingDynamics | Mapping[Any, TimeVaryingDynamics],
    log_likelihood: LogLikelihoods | Mapping[Any, LogLikelihoods],
    measurements: Any,
    inputs: Any = None,
    rule: str | Rule = "auto",
    *,
    nodes: None = None,
    paths: int = 0,
    seed: int | np.random.Generator | None = None,
    memory: float = MEMORY,
    tolerance: float = TOLERANCE,
    times: Any = None,
    max_nodes: int | None = None,
    max_work: float | None = None,
    lookback: int = LOOKBACK,
    grid: Grid | None = None,
    levels: ArrayLike = LEVELS,
    keep_densities: bool = False,
    check: bool = False,
    workers: int = 1,
    progress: bool = True,
) -> Any:
    """The state at each step, given all of the measurements.

    Parameters
    ----------
    prior : Density
        The state at the first measurement.
    dynamics : Dynamics or Regimes, list of them, or a function of k that returns one
        How the state moves, as for `run_filter`.
    log_likelihood : callable
        A built-in measurement, or any `log_likelihood(z, x, k)` that takes x (n, d) and returns (n,).
    measurements : array_like (T,) or (T, m), Series or DataFrame
        One series or many, as for `run_filter`.
    inputs : sequence of at least T − 1 entries, optional
        `inputs[k]` acts from step k to step k + 1.
    rule : str or Rule
        Has no say here: a rule only predicts, so the smoother always integrates to the tolerance.
    nodes : None
        Only the filter runs on fixed nodes, so anything else is refused.
    paths : int
        How many paths to draw from the joint posterior, as `result.paths` (paths, T, d). With `Regimes`, their
        regimes are `result.path_regimes` (paths, T).
    seed : int or numpy.random.Generator, optional
        Of the paths.
    memory : float
        Bytes for the filter's saved steps. Those that do not fit are computed again.
    tolerance : float
        For every mean and sd, in sd of the state.
    times : array_like (T,), optional
        Of the measurements, as for `run_filter`.
    max_nodes : int, optional
        The budget of nodes for one grid, as for `run_filter`.
    max_work : float, optional
        The budget of work for one step, as for `run_filter`. Going back over a step has as much again.
    lookback : int
        At least this many steps are redone when later data shows that they fell short.
    grid : Grid, optional
        Fixes the grid of the results.
    levels : array_like (q,)
        Of the quantiles.
    keep_densities : bool
        Whether `result.densities` holds the density of every step.
    check : bool
        Whether to predict each measurement from the earlier ones too, and give its residual.
    workers : int
        The processes over which many series are spread, or −1 for all.
    progress : bool
        Whether long work shows a bar on the terminal.

    Returns
    -------
    Estimates, or Panel
        For many series, a `Panel` with the `Estimates` of each.

    Raises
    ------
    InputError
        If an argument cannot be used. The message names the cause.
    ImpossibleMeasurementError
        If a measurement has zero likelihood wherever the state can be.

    Warns
    -----
    GridWarning
        If the tolerance is not met. It names the steps, the estimated error and a remedy.
    UserWarning
        If the data may not be read as it was meant, as with uneven times under discrete dynamics.

    See Also
    --------
    run_filter : The state given only the measurements so far.

    Examples
    --------
    >>> smoothed = smooth(Density.gaussian(0, 1), Dynamics(1, 1), Measurement(1, 1), [np.nan, 3.0], paths=5, seed=0)
    >>> smoothed.means.round(3).tolist(), smoothed.paths.shape
    ([[1.0], [2.0]], (5, 2, 1))
    """
    if nodes is not None:
        raise InputError(
            "only the filter runs on fixed nodes; leave out nodes= to smooth, or limit them with max_nodes="
        )
    require_integer("paths", paths, 0)
    require_number("memory", memory, above=0)
    as_rule(rule)
    options = Options("auto", None, tolerance, max_nodes, max_work, lookback, grid, as_levels(levels), keep_densities)
    wishes = Wishes(options.levels, keep_densities, paths=paths)
    job = options.job("smoothing", partial(_smoothed, paths, memory), wishes, smoothed=True)._replace(memory=memory)
    system = System(prior, dynamics, log_likelihood)
    return run_job(job, system, (measurements, inputs, times), check, workers, progress, seed)


def _smoothed(
    paths: int, memory: float, options: Options, given: Given, checked: Any, seed: Any, progress: bool
) -> Finished:
    """One series by itself."""
    controller = options.controller(given)
    steps = Recorded(given.series, given.timeline, controller.model.space)
    wanted = Smoothing(options.levels, options.keep_densities, checked, paths, seed, memory, progress)
    return smoothed(controller, steps, wanted).finish(given.series.index)
