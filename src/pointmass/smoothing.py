"""The state given all of the data."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pointmass._engine.controller import LOOKBACK
from pointmass._inputs.by_step import for_series
from pointmass._inputs.series import Series
from pointmass._inputs.steps import Recorded
from pointmass._inputs.timeline import Timeline, TimeVaryingDynamics
from pointmass._results.both_passes import Options, smoothed
from pointmass._results.runs import controller_for, require_likelihood
from pointmass._runtime.kernels import begin_run
from pointmass.errors import InputError, require_integer, require_number
from pointmass.estimates import Estimates
from pointmass.filtering import LEVELS, TOLERANCE, LogLikelihoods, Priors
from pointmass.grid import Grid
from pointmass.learned.loading import as_rule
from pointmass.rules import Rule


def smooth(
    prior: Priors,
    dynamics: TimeVaryingDynamics,
    log_likelihood: LogLikelihoods,
    measurements: ArrayLike,
    inputs: Any = None,
    rule: str | Rule = "auto",
    *,
    nodes: None = None,
    paths: int = 0,
    seed: int | np.random.Generator | None = None,
    memory: float = 1e9,
    tolerance: float = TOLERANCE,
    times: ArrayLike | None = None,
    max_nodes: int | None = None,
    max_work: float | None = None,
    lookback: int = LOOKBACK,
    grid: Grid | None = None,
    levels: ArrayLike = LEVELS,
    keep_densities: bool = False,
    check: bool = False,
    progress: bool = True,
) -> Estimates:
    """The state at each step, given all of the measurements.

    Parameters
    ----------
    prior, dynamics, log_likelihood, measurements, inputs
        As for `run_filter`.
    rule : str or Rule
        Has no say here: a rule only predicts, so the smoother always integrates to the tolerance.
    nodes : None
        Only the filter runs on fixed nodes, so anything else is refused.
    paths : int
        How many paths to draw from the joint posterior, as `result.paths` (paths, T, d). With `Regimes`, their
        regimes are `result.path_regimes` (paths, T).
    seed : int or numpy.random.Generator, optional
    memory : float
        Bytes for the filter's saved steps. Those that do not fit are computed again.
    tolerance, times, max_nodes, max_work, lookback, grid, levels, keep_densities, check, progress
        As for `run_filter`. Going back over a step has as much work again as taking it.

    Returns
    -------
    Estimates

    Examples
    --------
    >>> smoothed = smooth(Density.gaussian(0, 1), Dynamics(1, 1), Measurement(1, 1), [np.nan, 3.0], paths=5, seed=0)
    >>> smoothed.means.round(3).tolist(), smoothed.paths.shape
    ([[1.0], [2.0]], (5, 2, 1))
    """
    require_likelihood(log_likelihood, timeline := Timeline(dynamics))
    if nodes is not None:
        raise InputError(
            "only the filter runs on fixed nodes; leave out nodes= to smooth, or limit them with max_nodes="
        )
    require_integer("paths", paths, 0)
    require_number("memory", memory, above=0)
    as_rule(rule)
    begin_run()
    series = Series.checked(timeline, measurements, inputs, times)
    log_likelihood = for_series(log_likelihood, series)
    controller = controller_for(
        prior,
        timeline,
        log_likelihood,
        "auto",
        grid,
        tolerance,
        max_nodes,
        lookback,
        first_input=series.first_input,
        max_work=max_work,
    )
    steps = Recorded(series, timeline, controller.model.space)
    options = Options(levels, keep_densities, log_likelihood if check else None, paths, seed, memory, progress)
    return smoothed(controller, steps, options).finish(series.index)
