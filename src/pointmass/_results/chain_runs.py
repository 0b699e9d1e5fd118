"""Running any verb on a Markov chain, for one series or many."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import numpy as np

from pointmass._engine.budget import Budget
from pointmass._engine.controller import Accepted, Controller
from pointmass._engine.counted.method import TABLE_SIZE
from pointmass._engine.counted.passing import ChainParts, ChainPass, Leg
from pointmass._engine.counted.precision import PLAIN_DEPTH, Precision
from pointmass._engine.smoother import SmoothedStretch, backwards
from pointmass._engine.tape import Tape
from pointmass._inputs.chains import Chain, Chained
from pointmass._inputs.given import Given, key_of, naming
from pointmass._results.both_passes import run_onto
from pointmass._results.chain_results import ChainResults
from pointmass._results.chain_setup import (
    Limits,
    as_sensor,
    batches_of,
    for_batch,
    for_whole_series,
    no_choice_of_nodes,
)
from pointmass._results.checking import Checker
from pointmass._results.panels import Job
from pointmass._results.paths import Paths
from pointmass._results.shortfalls import Miss, miss_of, warn_of_miss, warn_of_series
from pointmass._runtime.compute import Array, keep_freed_memory
from pointmass._runtime.progress import progress as progress_bar
from pointmass._runtime.workers import spread
from pointmass.errors import InputError
from pointmass.panel import Panel

Result = TypeVar("Result")
# By the key of each series that missed the tolerance, which is None if there is only one.
Misses = dict[Hashable, Miss]


def run_chains(
    job: Job, given: Sequence[Given], key_names: Sequence[Any], workers: int, progress: bool, seed: Any
) -> Any:
    """The estimates of the only series if that has no key, or else a `Panel`."""
    if job.limits is None:
        raise no_choice_of_nodes()
    job.limits.require_valid()
    keep_freed_memory()
    wishes = job.wishes
    is_alone = given[0].series.among is None
    entropy = int(np.random.default_rng(seed).integers(2**63)) if wishes.paths else 0
    batches = batches_of(given, wishes.checked)
    tasks = []
    for numbers in batches:
        checked = wishes.checked and [wishes.checked[numbers[0]]]
        part = job._replace(wishes=wishes._replace(checked=checked, entropy=entropy))
        tasks.append((part, [given[number] for number in numbers], np.array(numbers)))
    passes = 1 + (job.smoothed or wishes.paths > 0)
    results = []
    misses: Misses = {}
    with progress_bar(job.description, passes * sum(len(one.series) for one in given), "step", show=progress) as bar:
        in_turn = workers == 1 or len(tasks) == 1
        finished = (_of_batch(*task, bar) for task in tasks) if in_turn else spread(_of_batch, tasks, workers)
        for found, missed in finished:
            results.append(found)
            misses |= missed
            bar.update(0 if in_turn else passes * found.causes.size)
    warn_of(misses, given)
    return results[0].of_series(0, given[0]) if is_alone else Panel._of(given, key_names, results, {})


def warn_of(misses: Misses, given: Sequence[Given]) -> None:
    if given[0].series.among is None:
        warn_of_miss(misses.get(None))
    else:
        warn_of_series(misses, len(given))


def naming_the_series(run: Callable[[Sequence[Given]], Result], given: Sequence[Given]) -> Result:
    """`run(given)`. If that is refused, the series are run one by one, so that the error names the one at fault."""
    if len(given) > 1:
        try:
            return run(given)
        except InputError:
            for one in given:
                naming_the_series(run, [one])
            raise
    with naming(given[0].series):
        return run(given)


def _of_batch(job: Job, given: Sequence[Given], numbers: Array, bar: Any = None) -> tuple[ChainResults, Misses]:
    return naming_the_series(partial(_estimated, job, numbers, bar), given)


def _estimated(job: Job, numbers: Array, bar: Any, given: Sequence[Given]) -> tuple[ChainResults, Misses]:
    assert job.limits is not None
    wishes = job.wishes
    parts, steps = for_batch(given, job.limits.tolerance, measured=not wishes.skipped)
    controller = for_whole_series(parts, steps, job.limits, job.memory)
    checker = None
    if wishes.checked is not None:
        assert steps.timeline.chain is not None
        checker = Checker(as_sensor(wishes.checked[0], steps.timeline.chain), wishes.levels)
        controller.first_goal = controller.goal = replace(controller.goal, holds_predictions=True)
    results = ChainResults(parts, steps, numbers, wishes)

    def on_accepted(accepted: Accepted) -> None:
        results.write_forward(accepted, steps, checker)
        if not job.smoothed:
            results.write(accepted.stretch.first, accepted.stretch.densities)

    if job.smoothed or wishes.paths:
        tape = Tape(steps, job.memory)
        run_onto(tape, controller, on_accepted, bar)
        _go_back(job, controller, tape, results, bar)
    else:
        controller.run(steps, steps.end, on_accepted, bar)
    return results, misses_of(results.tables["errors"], results.causes, controller, steps, job.smoothed)


def smoothed_stretches(controller: Controller, tape: Tape) -> Iterator[SmoothedStretch]:
    assert controller.state is not None
    return backwards(tape, controller.state.belief, Budget(controller.budget.max_work))


def _go_back(job: Job, controller: Controller, tape: Tape, results: ChainResults, bar: Any) -> None:
    """Writes the smoothed probabilities if they are wanted, and draws the paths on the way."""
    assert controller.state is not None
    wishes = job.wishes
    paths = None
    if wishes.paths:  # with a row to spare in front, since the first stretch draws a step before its own too
        seed = [wishes.entropy, int(results.numbers[0])]
        paths = Paths(controller.model, controller.state.belief, wishes.paths, tape.steps.end + 1, seed)
    for first, smoothed, errors, _, _ in smoothed_stretches(controller, tape):
        if job.smoothed:
            results.write(first, smoothed.posteriors.overall[0])
        if paths:
            paths.go_back(first + 1, first + 1 + len(errors), smoothed.draw)
        if bar is not None:
            bar.update(len(errors))
    if paths:
        results.paths = {"paths": paths.drawn.states[:, 1:], "path_states": paths.drawn.regimes[:, 1:]}


def misses_of(errors: Array, causes: Array, controller: Controller, steps: Chained, smoothed: bool) -> Misses:
    """From the filter's `errors` and their `causes`, a row each.

    For a smoother, it first writes each step's error into the earlier steps of its series, on which it bears too.
    """
    misses = {}
    chain = steps.chain
    for owner in np.unique(chain.owners[errors > controller.tolerance]).tolist():
        rows = chain.rows_of(owner)
        if smoothed:
            worst = rows.start + int(errors[rows].argmax())
            causes[rows.start : worst] = causes[worst]
            errors[rows] = np.maximum.accumulate(errors[rows][::-1])[::-1]
        miss = miss_of(errors[rows], causes[rows], controller, steps.timeline.first)
        assert miss is not None
        misses[key_of(chain.series[owner])] = miss
    return misses


class Errors:
    """Notes the error and its cause for each of `count` rows, as the controller accepts them."""

    def __init__(self, count: int) -> None:
        self.errors = np.zeros(count)
        self.causes = np.zeros(count, np.int8)

    def __call__(self, accepted: Accepted) -> None:
        rows = slice(accepted.stretch.first, accepted.stretch.first + len(accepted.errors))
        self.errors[rows] = accepted.errors
        self.causes[rows] = accepted.causes


def log_likelihood_of(
    given: Sequence[Given], limits: Limits, chain: Chain | None = None
) -> tuple[float, float, Misses]:
    """Of the series of one batch, whose data `chain` holds; its error; and the misses."""
    parts, steps = for_batch(given, limits.tolerance, chain)
    if (total := _by_one_pass(parts, steps)) is not None:
        return total, 0.0, {}
    controller = for_whole_series(parts, steps, limits)
    noted = Errors(steps.end)
    controller.run(steps, steps.end, noted)
    assert controller.state is not None
    error = float(noted.errors.max())
    misses = misses_of(noted.errors, noted.causes, controller, steps, False) if error > limits.tolerance else {}
    return controller.state.evidence.total, error, misses


def _by_one_pass(parts: ChainParts, steps: Chained) -> float | None:
    """The log-likelihood, if one pass in plain floats is seen to lose nothing, so that there is nothing to judge."""
    if not (parts.is_small and parts.nodes and parts.nodes.size * steps.end <= TABLE_SIZE):
        return None
    passed = ChainPass(parts, None, steps, Leg(0, steps.end, parts.nodes, Precision(PLAIN_DEPTH, in_logs=False)))
    total = float(passed.lower.evidence.sum())
    is_sound = passed.leg.length == steps.end and passed.likelihood.max() < np.inf and total > -np.inf
    return total if is_sound and not passed.may_have_lost else None
