"""The state given all of the data."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pointmass._control.accuracy import UNKNOWN, discrepancy
from pointmass._control.chosen import ChosenModel
from pointmass._control.controller import LOOKBACK, Controller
from pointmass._control.cover import NoMassError, Strands
from pointmass._control.cruise import Stretch
from pointmass._control.goal import Attempt
from pointmass._control.readings import Recorded, Series, Timeline, TimeVaryingDynamics
from pointmass._control.recording import Recorder
from pointmass._control.runs import controller_for, require_likelihood
from pointmass._control.shortfalls import CAUSES
from pointmass._control.state import Outcome
from pointmass._control.steps.base import Step, shaken
from pointmass._control.tape import Tape
from pointmass._numerics.lane import EVIDENCE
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
            tape = _forward(controller, recorder, Recorded(series, timeline, controller.model.space), memory, bar)
            reach = max(goal.reach for _, _, goal, _ in tape.plan)
            outliers = np.flatnonzero(recorder.causes == CAUSES.index("outlier")).tolist()
            _backward(tape, recorder, paths, np.random.default_rng(seed), bar)
        # An outlier beyond the tails' reach was judged in the forward pass, and bears on all the steps before it.
        if outliers:
            recorder.estimates.errors[: max(outliers) + 1] = np.maximum(
                recorder.estimates.errors[: max(outliers) + 1], UNKNOWN
            )
            recorder.causes[: max(outliers) + 1] = CAUSES.index("outlier")
        mendable = np.isin(recorder.causes, [CAUSES.index("rough"), CAUSES.index("lookback")])
        if not (remaining and (recorder.estimates.errors[mendable] > tolerance).any()):
            break
        goal = replace(controller.first_goal.sharper(), reach=1.5 * reach + 10)
        controller = Controller(controller.model, tolerance, goal, lookback)
    return recorder.finish(series, series.index)


def _forward(controller: Controller, recorder: Recorder, readings: Recorded, memory: float, bar: Any) -> Tape:
    tape, estimates = Tape(controller.model, readings, memory), recorder.estimates
    if controller.cruise:
        controller.cruise.block_size = min(controller.cruise.block_size, int(memory / 100))

    def record(outcome: Outcome | Stretch) -> None:
        tape.record(outcome)
        if isinstance(outcome, Stretch):
            estimates.log_likelihoods[outcome.first : outcome.first + len(outcome)] = outcome.summaries[:, EVIDENCE]
            return
        estimates.log_likelihoods[outcome.first] = outcome.log_likelihood
        recorder.causes[outcome.first] = CAUSES.index(outcome.cause)
        if recorder.sensor is not None:
            recorder.check(outcome.first, outcome)

    controller.run(readings, readings.end, record, bar)
    return tape


def _backward(tape: Tape, recorder: Recorder, paths: int, rng: np.random.Generator, bar: Any) -> None:
    """From the last outcome to the first, carrying the smoothed density and the paths at each one's last step."""
    estimates, model, end = recorder.estimates, tape.model, recorder.controller.state
    assert end is not None
    strands, last, attempt = end.strands, end.strands[0], Attempt(recorder.controller.goal)
    states = np.empty((paths, *estimates.means.shape))
    if paths:
        states[:, -1] = shaken(
            last.lattice.points[rng.choice(last.lattice.size, paths, p=last.masses)], last.at, last, rng
        )

    def outcomes() -> Iterator[Outcome | Stretch]:
        for outcome in tape.rewound():
            while isinstance(outcome, Stretch) and len(outcome) and not outcome.resolves(strands):
                outcome = outcome.shortened()
                yield model.advance(outcome.state, tape.readings[outcome.first + len(outcome)], outcome.goal)
            if len(outcome):
                yield outcome

    for outcome in outcomes():
        row = outcome.first
        if isinstance(outcome, Stretch):
            summaries, strands = outcome.backward(strands, estimates.levels)
            recorder.write_many(row, summaries)
            attempt = Attempt(outcome.goal)
            if paths:
                states[:, row - 1 : row - 1 + len(outcome), 0] = outcome.draw(states[:, row - 1 + len(outcome)], rng)
        else:
            _write(recorder, row, strands, outcome, attempt)
            if isinstance(step := outcome.predicted, Step):
                attempt = step.attempt = Attempt(outcome.goal, model.grid)
                try:
                    strands = step.backward(strands)
                except NoMassError:
                    raise InputError(f"no state at step {row - 1} leads to the later ones; check the model") from None
                if paths:
                    states[:, row - 1] = step.draw(states[:, row], rng)
        bar.update(len(outcome))
    estimates.paths = model.space.principal(states) if paths else None


def _write(recorder: Recorder, row: int, strands: Strands, outcome: Outcome, attempt: Attempt) -> None:
    """`attempt` is the backward step that gave `strands`."""
    model, doubt, cause, reported = recorder.controller.model, outcome.doubt, outcome.cause, None
    if cause == "endless" and row < len(recorder.causes) - 1:  # the later data may have made that tail light
        doubt, cause = 0.0, "rough"
    error = max(discrepancy(*strands), attempt.doubt, doubt)
    cause = "endless" if attempt.endless else "nodes" if attempt.starved else "rough" if "grid" in cause else cause
    if isinstance(model, ChosenModel):
        reported, on_grid, why = model.read_off(strands[0])
        error, cause = max((error, cause), (on_grid, why))
    recorder.write(row, strands, reported, error, cause)
