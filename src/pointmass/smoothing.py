"""The state given all of the data."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pointmass._control.accuracy import UNKNOWN, discrepancy
from pointmass._control.chosen import ChosenModel
from pointmass._control.controller import LOOKBACK, Controller, Outcome
from pointmass._control.cover import NoMassError
from pointmass._control.goal import Attempt
from pointmass._control.recording import Recorder
from pointmass._control.runs import Series, Timeline, TimeVaryingDynamics, controller_for, require_likelihood
from pointmass._control.shortfalls import CAUSES
from pointmass._control.steps.base import Step, shaken
from pointmass._control.tape import Tape
from pointmass._runtime.progress import progress as progress_bar
from pointmass.density import Density
from pointmass.errors import InputError, require_integer, require_number
from pointmass.estimates import Estimates
from pointmass.filtering import LEVELS, TOLERANCE
from pointmass.grid import Grid
from pointmass.learned.loading import as_rule
from pointmass.rules import Rule
from pointmass.updating import LogLikelihood

# How often both passes are run at most, each time deeper and finer.
PASSES = 3


def smooth(
    prior: Density,
    dynamics: TimeVaryingDynamics,
    log_likelihood: LogLikelihood,
    measurements: ArrayLike,
    inputs: Any = None,
    rule: str | Rule = "auto",
    *,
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
    paths : int
        How many paths to draw from the joint posterior, as `result.paths` (paths, T, d).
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
    require_likelihood(log_likelihood)
    require_integer("paths", paths, 0)
    require_number("memory", memory, above=0)
    as_rule(rule)
    series, timeline = Series(measurements, inputs, times), Timeline(dynamics)
    series.require_fit(timeline)
    controller = controller_for(prior, timeline, log_likelihood, "auto", grid, tolerance, max_nodes, lookback)
    controller.first_goal = controller.goal = replace(controller.goal, accuracy=controller.goal.accuracy / 3)
    for remaining in reversed(range(PASSES)):
        recorder = Recorder(controller, len(series), 0, levels, keep_densities, log_likelihood if check else None)
        with progress_bar("smoothing", 2 * len(series), "step", show=progress) as bar:
            tape = _forward(controller, recorder, series, timeline, memory, bar)
            reach = max(goal.reach for _, goal in tape.plan)
            _backward(tape, recorder, paths, np.random.default_rng(seed), bar)
        mendable = np.isin(recorder.causes, [CAUSES.index("rough"), CAUSES.index("lookback")])
        if not (remaining and (recorder.estimates.errors[mendable] > tolerance).any()):
            break
        goal = replace(controller.first_goal.sharper(), reach=1.5 * reach + 10)
        controller = Controller(controller.model, tolerance, goal, lookback)
    return recorder.finish(series, series.index)


def _forward(
    controller: Controller, recorder: Recorder, series: Series, timeline: Timeline, memory: float, bar: Any
) -> Tape:
    tape, estimates = Tape(controller.model, memory), recorder.estimates

    def record(outcome: Outcome) -> None:
        row = outcome.reading.k
        tape.record(outcome)
        estimates.log_likelihoods[row], estimates.errors[row] = outcome.log_likelihood, outcome.doubt
        recorder.causes[row] = CAUSES.index(outcome.cause)
        if recorder.sensor is not None:
            recorder.check(row, outcome)

    controller.run(series.readings(timeline, controller.model.space), record, bar)
    return tape


def _backward(tape: Tape, recorder: Recorder, paths: int, rng: np.random.Generator, bar: Any) -> None:
    estimates, model, later = recorder.estimates, tape.model, None
    if paths:
        estimates.paths = np.empty((paths, *estimates.means.shape))
    for outcome in tape.rewound():
        row, attempt = outcome.reading.k, Attempt(outcome.goal, model.grid)
        cause, doubt = CAUSES[recorder.causes[row]], float(estimates.errors[row])
        if later is None:
            strands, last = outcome.state.strands, outcome.state.strands[0]
            states = last.lattice.points[rng.choice(last.lattice.size, paths, p=last.masses)]
            states = shaken(states, last.at, last, rng) if paths else states
        else:
            later.attempt = attempt
            try:
                strands = later.backward(strands)
            except NoMassError:
                raise InputError(f"no state at step {row} leads to the later ones; check the model") from None
            states = later.draw(states, rng) if paths else states
            # What is unknown about a later step is unknown about this one too.
            if estimates.errors[row + 1] >= UNKNOWN and CAUSES[recorder.causes[row + 1]] == "outlier":
                cause, doubt = "outlier", UNKNOWN
            # A tail that was too heavy for the filter may be light once the later data is in.
            cause, doubt = ("rough", 0.0) if cause == "endless" else (cause, doubt)
        error = max(discrepancy(*strands), attempt.doubt, doubt)
        cause = "endless" if attempt.endless else "nodes" if attempt.starved else cause
        reported = None
        if isinstance(model, ChosenModel):
            reported, on_grid, why = model.read_off(strands[0])
            error, cause = max((error, "rough" if "grid" in cause else cause), (on_grid, why))
        recorder.write(row, strands, reported, error, cause)
        if estimates.paths is not None:
            estimates.paths[:, row] = model.space.principal(states)
        later = outcome.predicted if isinstance(outcome.predicted, Step) else None
        bar.update()
