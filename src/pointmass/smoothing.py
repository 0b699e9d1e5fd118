"""The state given all of the data."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pointmass._engine import decisions
from pointmass._engine.controller import LOOKBACK, Controller
from pointmass._engine.errors.moments import UNKNOWN
from pointmass._engine.smoother import backwards, draw_last
from pointmass._engine.stretch import Cause, Stretch
from pointmass._engine.tape import Tape
from pointmass._inputs.by_step import for_series
from pointmass._inputs.series import Series
from pointmass._inputs.steps import Recorded
from pointmass._inputs.timeline import Timeline, TimeVaryingDynamics
from pointmass._results.chosen import Chosen
from pointmass._results.recording import Recorder
from pointmass._results.runs import controller_for, require_likelihood
from pointmass._runtime.compute import Array
from pointmass._runtime.kernels import begin_run
from pointmass._runtime.progress import progress as progress_bar
from pointmass.errors import InputError, require_integer, require_number
from pointmass.estimates import Estimates
from pointmass.filtering import LEVELS, TOLERANCE, LogLikelihoods, Priors
from pointmass.grid import Grid
from pointmass.learned.loading import as_rule
from pointmass.rules import Rule

# How often both passes are run at most, each time deeper and finer.
PASSES = 3
# A smoothed density is narrower than the filtered one, and has the errors of two passes.
SHARPER = 2.0
# A number in a table of a stretch takes about this many bytes, with the other tables and their copies.
BYTES_A_NUMBER = 200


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
    tolerance, times, max_nodes, lookback, grid, levels, keep_densities, check, progress
        As for `run_filter`.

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
        prior, timeline, log_likelihood, "auto", grid, tolerance, max_nodes, lookback, first_input=series.first_input
    )
    model, goal, steps = (
        controller.model,
        controller.goal.sharper(SHARPER),
        Recorded(series, timeline, controller.model.space),
    )
    chosen = None if grid is None else Chosen(model, None)
    for _ in range(PASSES):
        controller = Controller(model, tolerance, goal, lookback)
        assert controller.keeper is not None
        controller.keeper.table_size = int(min(memory / BYTES_A_NUMBER, controller.keeper.table_size))
        recorder = Recorder(controller, steps, 0, levels, keep_densities, log_likelihood if check else None)
        with progress_bar("smoothing", 2 * len(series), "step", show=progress) as bar:
            tape, reach = _forward(recorder, memory, bar)
            _backward(recorder, tape, chosen, paths, np.random.default_rng(seed), bar)
        mendable = np.isin(recorder.causes, [Cause.ROUGH, Cause.LOOKBACK])
        if not (recorder.estimates.errors[mendable] > tolerance).any():
            break
        goal = decisions.for_another_pass(replace(goal, narrowest=controller.goal.narrowest), reach)
    if chosen is not None and controller.state is not None:
        controller.state = controller.state._replace(reported=chosen.on_grid(controller.state.held.pair[0])[0])
    return recorder.finish(series.index)


def _forward(recorder: Recorder, memory: float, bar: Any) -> tuple[Tape, float]:
    """The filter's stretches, and the deepest reach of any."""
    tape, reaches = Tape(recorder.steps, memory), {0.0}

    def record(stretch: Stretch) -> None:
        tape.record(stretch)
        recorder.write_forward(stretch)
        recorder.estimates.errors[stretch.first : stretch.first + len(stretch)] = stretch.shared_error
        reaches.add(stretch.goal.reach)

    recorder.controller.run(recorder.steps, recorder.steps.end, record, bar)
    return tape, max(reaches)


def _backward(
    recorder: Recorder, tape: Tape, chosen: Chosen | None, paths: int, rng: np.random.Generator, bar: Any
) -> None:
    estimates, last = recorder.estimates, recorder.controller.state
    assert last is not None
    shared_errors, filter_causes = _inherited(estimates.errors, recorder.causes)
    space = recorder.controller.model.space
    states = np.empty((paths, len(estimates.means), space.ndim + bool(last.parts)))
    if paths:
        states[:, -1] = draw_last(last.held, paths, rng)
    for stretch, smoothed, causes in backwards(tape, last.held):
        first, end = stretch.first, stretch.first + len(stretch)
        errors = np.maximum(smoothed.errors, shared_errors[first:end])
        causes = np.where(causes == Cause.ROUGH, filter_causes[first:end], causes)
        reported = None if chosen is None else chosen.read_off(smoothed.densities, errors, causes)
        recorder.write(first, smoothed.densities, reported, errors, causes, smoothed.regimes)
        if paths and first:
            states[:, first - 1 : end - 1] = smoothed.draw(states[:, end - 1], rng)
        bar.update(len(stretch))
    estimates.paths = np.clip(space.principal(states[:, :, : space.ndim]), *space.bounds.T) if paths else None
    estimates.path_regimes = states[:, :, -1].astype(int) if paths and last.parts else None


def _inherited(shared_errors: Array, causes: Array) -> tuple[Array, Array]:
    """What the filter's shortfalls mean for the smoother, whose own pair does not show them."""
    shared_errors, causes = shared_errors.copy(), causes.copy()
    # The later data may have made a heavy tail light.
    heavy = np.flatnonzero(causes[:-1] == Cause.NO_VARIANCE)
    shared_errors[heavy], causes[heavy] = 0.0, Cause.ROUGH
    # An outlier beyond the tails' reach bears on all the steps before it.
    if (outliers := np.flatnonzero(causes == Cause.OUTLIER)).size:
        before = slice(outliers[-1] + 1)
        shared_errors[before], causes[before] = np.maximum(shared_errors[before], UNKNOWN), Cause.OUTLIER
    return shared_errors, causes
