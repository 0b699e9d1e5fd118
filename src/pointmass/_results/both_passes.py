"""Running the filter and then the smoother, and both again with a stricter goal if the smoother fell short."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from pointmass._engine import decisions
from pointmass._engine.attempt import Cause
from pointmass._engine.budget import Budget
from pointmass._engine.controller import Accepted, Controller
from pointmass._engine.errors.moments import UNKNOWN
from pointmass._engine.keeper import TABLE_SIZE
from pointmass._engine.methods import methods_for
from pointmass._engine.smoother import backwards
from pointmass._engine.tape import Tape
from pointmass._inputs.steps import Recorded
from pointmass._numerics.densities import Densities
from pointmass._numerics.log_density import LogDensity
from pointmass._results.chain_setup import BYTES_A_NUMBER
from pointmass._results.chosen import Chosen
from pointmass._results.paths import Paths
from pointmass._results.recording import Recorder
from pointmass._runtime.compute import Array
from pointmass._runtime.progress import progress as progress_bar

# The default of `memory`, in bytes.
MEMORY = 1e9
# How often both passes are run at most, each time deeper and finer.
PASSES = 3
# A smoothed density is narrower than the filtered one, and has the errors of two passes. So the filter's goal is this
# many times as sharp.
SHARPER = 2.0


class Smoothing(NamedTuple):
    """The options of `smooth`. `sensor` is the measurement to check, if any."""

    levels: Any
    keep_densities: bool
    sensor: Any
    paths: int
    seed: int | np.random.Generator | None
    memory: float
    progress: bool
    densities: dict[tuple[bool, int], LogDensity] | None = None
    """If given, it gets each step's fine densities, by whether they are smoothed and by the step."""


def smoothed(unused: Controller, steps: Recorded, options: Smoothing) -> Recorder:
    """Filters and smooths `steps`, up to `PASSES` times, and returns the recorder of the last time.

    Each time gets a new controller like the `unused` one, and all share its budget.
    """
    model = unused.model
    tolerance = unused.tolerance
    goal = unused.goal.sharper(SHARPER)
    table_size = int(min(options.memory / BYTES_A_NUMBER, TABLE_SIZE))
    chosen = None if model.grid is None else Chosen(model, None)
    budgets = (unused.budget, Budget(unused.budget.max_work))
    for _ in range(PASSES):
        methods = methods_for(model, tolerance, table_size)
        controller = Controller(model, methods, tolerance, goal, unused.lookback, budgets[0])
        recorder = Recorder(controller, steps, 0, options.levels, options.keep_densities, options.sensor)
        with progress_bar("smoothing", 2 * steps.end, "step", show=options.progress) as bar:
            tape, reach = _forward(recorder, options, bar)
            _backward(recorder, tape, budgets[1], chosen, options, bar)
        mendable = np.isin(recorder.causes, [Cause.ROUGH, Cause.LOOKBACK]) & (recorder.estimates.errors > tolerance)
        if not mendable.any():
            break
        if not all(budget.affords_redoing(0, steps.end) for budget in budgets):
            recorder.causes[mendable] = Cause.WORK
            break
        goal = decisions.for_another_pass(replace(goal, narrowest=controller.goal.narrowest), reach)
    if chosen is not None and controller.state is not None:
        controller.state = controller.state._replace(reported=chosen.on_grid(controller.state.belief.pair[0])[0])
    return recorder


def run_onto(tape: Tape, controller: Controller, on_accepted: Callable[[Accepted], None], bar: Any) -> None:
    """Runs the filter to the end of the tape's steps, and records each stretch before `on_accepted` gets it."""

    def record(accepted: Accepted) -> None:
        tape.record(accepted.stretch, accepted.state.tails)
        on_accepted(accepted)

    controller.run(tape.steps, tape.steps.end, record, bar)


def with_paths(recorder: Recorder, count: int, seed: Any, bar: Any) -> None:
    """Runs a forecast into `recorder`, and then draws `count` paths backwards over it."""
    controller = recorder.controller
    steps = recorder.steps
    tape = Tape(steps, MEMORY, steps.first)
    run_onto(tape, controller, recorder, bar)
    assert controller.state is not None
    last = controller.state.belief
    paths = Paths(controller.model, last, count, steps.end - steps.first, seed)
    for first, back, errors, _, _ in backwards(tape, last, Budget(controller.budget.max_work, steps.first)):
        paths.go_back(first - steps.first, first - steps.first + len(errors), back.draw)
    recorder.estimates.paths, recorder.estimates.path_regimes = paths.finished(skipped=1)


def _forward(recorder: Recorder, options: Smoothing, bar: Any) -> tuple[Tape, float]:
    """Runs the filter, and returns the tape of its stretches and the deepest reach of any.

    The recorder gets only the errors that both densities share, since the smoother's pair shows the rest.
    """
    tape = Tape(recorder.steps, options.memory)
    reaches = {0.0}

    def on_accepted(accepted: Accepted) -> None:
        stretch = accepted.stretch
        recorder.write_forward(accepted)
        recorder.estimates.errors[stretch.first : stretch.first + len(stretch)] = accepted.shared_error
        reaches.add(stretch.goal.reach)
        _hand_over(options, False, stretch.first, stretch.densities)

    run_onto(tape, recorder.controller, on_accepted, bar)
    return tape, max(reaches)


def _backward(
    recorder: Recorder, tape: Tape, budget: Budget, chosen: Chosen | None, options: Smoothing, bar: Any
) -> None:
    """Writes the smoothed estimates into `recorder`, and draws the paths on the way."""
    estimates = recorder.estimates
    model = recorder.controller.model
    last = recorder.controller.state
    assert last is not None
    shared_errors, filter_causes = _inherited(estimates.errors, recorder.causes)
    paths = Paths(model, last.belief, options.paths, len(shared_errors), options.seed) if options.paths else None
    for first, back, errors, causes, _ in backwards(tape, last.belief, budget):
        end = first + len(errors)
        errors = np.maximum(errors, shared_errors[first:end])
        causes = np.where(causes == Cause.ROUGH, filter_causes[first:end], causes)
        reported = None if chosen is None else chosen.read_off(back.posteriors.overall[0])
        if reported is not None:
            errors, causes = reported.worse_of(errors, causes)
        recorder.write(first, back.posteriors, None if reported is None else reported.densities, errors, causes)
        if paths:
            paths.go_back(first, end, back.draw)
        _hand_over(options, True, first, back.posteriors.overall[0])
        bar.update(end - first)
    if paths:
        estimates.paths, estimates.path_regimes = paths.finished()


def _hand_over(options: Smoothing, are_smoothed: bool, first: int, table: Densities) -> None:
    if options.densities is not None:
        options.densities.update({(are_smoothed, first + row): table.density(row) for row in range(len(table))})


def _inherited(shared_errors: Array, causes: Array) -> tuple[Array, Array]:
    """What the filter's shortfalls (T,) mean for the smoother, whose own pair does not show them."""
    shared_errors = shared_errors.copy()
    causes = causes.copy()
    # The later data may have made a heavy tail light.
    heavy = np.flatnonzero(causes[:-1] == Cause.NO_VARIANCE)
    shared_errors[heavy] = 0.0
    causes[heavy] = Cause.ROUGH
    # Data that lay beyond the tails which were held bears on all the steps before it.
    lost = np.flatnonzero((causes == Cause.OUTLIER) | ((causes == Cause.WORK) & (shared_errors >= UNKNOWN)))
    if lost.size:
        before = slice(lost[-1] + 1)
        shared_errors[before] = np.maximum(shared_errors[before], UNKNOWN)
        causes[before] = causes[lost[-1]]
    return shared_errors, causes
