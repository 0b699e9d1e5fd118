"""Running many series: in batches where they can share nodes, and the rest one by one."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from pointmass._engine.batches.batching import Batching
from pointmass._engine.batches.members import groups_of
from pointmass._engine.goal import for_dimension
from pointmass._inputs.given import Given, key_of, naming
from pointmass._results.batched import Batched, Wishes
from pointmass._results.both_passes import MEMORY, SHARPER
from pointmass._results.chain_setup import Limits
from pointmass._results.recording import Finished
from pointmass._results.runs import first_prior, members_of, purpose_for
from pointmass._results.shortfalls import Miss, warn_of_series
from pointmass._runtime.compute import Array
from pointmass._runtime.progress import progress as progress_bar
from pointmass._runtime.workers import spread
from pointmass.estimates import Estimates
from pointmass.panel import Panel

# A panel is cut into blocks of this many rows, in 1-D and beyond, each of which finds its own lattices. So the result
# does not depend on the number of workers. Finding them takes about a twentieth of a block's time.
BLOCK_ROWS = (100_000, 8_000)
# With fewer series than this, a batch saves nothing.
FEWEST = 3
# Series that go alone are handed to a worker in about this many lots for each block's worth of them.
LOTS = 32
# What quantiles are read from may take this many bytes for a whole panel. Beyond that they are computed at once.
WAITING_BYTES = 6e8

# Runs one series, given the sensor that is to be checked, the seed of its paths, and whether to show progress.
Alone = Callable[[Given, Any, Any, bool], Finished]


class Job(NamedTuple):
    """What a verb wants done with each series."""

    description: str
    """For the progress."""
    alone: Alone
    wishes: Wishes
    limits: Limits | None
    """None if a rule, a grid or nodes were chosen, which rule batches out."""
    smoothed: bool = False
    memory: float = MEMORY


def run_panel(
    job: Job, given: Sequence[Given], key_names: Sequence[Any], workers: int, progress: bool, seed: Any = None
) -> Panel:
    """The estimates of all series, with one warning for those that missed the tolerance."""
    lengths = np.array([len(one.series) for one in given])
    entropy = int(np.random.default_rng(seed).integers(2**63)) if job.wishes.paths else 0
    job = job._replace(wishes=job.wishes._replace(entropy=entropy, bytes_a_row=WAITING_BYTES / lengths.sum()))
    batches: list[Batched] = []
    is_left = np.ones(len(given), bool)
    with progress_bar(job.description, int(lengths.sum()), "step", show=progress) as bar:
        for batched in _all_batches(job, given, lengths, workers):
            batches.append(batched)
            is_left[batched.numbers] = False
            bar.update(int(lengths[batched.numbers].sum()))
        alone: dict[int, Estimates] = {}
        misses: dict[Hashable, Miss] = {}
        for number, (estimates, miss) in _all_alone(job, given, np.flatnonzero(is_left), workers):
            alone[number] = estimates
            if miss is not None:
                misses[key_of(given[number].series)] = miss
            bar.update(int(lengths[number]))
    warn_of_series(misses, len(given))
    return Panel._of(given, key_names, batches, alone)


def _task(job: Job, given: Sequence[Given], numbers: Array) -> tuple[Job, list[Given], Array]:
    """All that a worker needs for the series with these `numbers`, and nothing of the others."""
    checked = job.wishes.checked
    chosen = numbers.tolist()
    wishes = job.wishes._replace(checked=checked and [checked[number] for number in chosen])
    return job._replace(wishes=wishes), [given[number] for number in chosen], numbers


def _all_batches(job: Job, given: Sequence[Given], lengths: Array, workers: int) -> Iterator[Batched]:
    if job.limits is None or len(given) < FEWEST:
        return
    with naming(given[0].series):
        ndim = first_prior(given[0].prior, given[0].timeline.regimes).grid.ndim
    # Series with the same dynamics come together, so that they fall into the same blocks.
    ranks = {identity: rank for rank, identity in enumerate(dict.fromkeys(id(one.timeline) for one in given))}
    order = np.argsort([ranks[id(one.timeline)] for one in given], kind="stable")
    block_of_series = (lengths[order].cumsum() - 1) // for_dimension(BLOCK_ROWS, ndim)
    blocks = np.split(order, np.flatnonzero(np.diff(block_of_series)) + 1)
    tasks = (_task(job, given, block) for block in blocks)
    if workers == 1 or len(blocks) == 1:
        for task in tasks:
            yield from _batches(*task)
    else:
        for batches in spread(_listed_batches, tasks, workers):
            yield from batches


def _listed_batches(job: Job, given: Sequence[Given], numbers: Array) -> list[Batched]:
    return list(_batches(job, given, numbers))


def _batches(job: Job, given: Sequence[Given], numbers: Array) -> Iterator[Batched]:
    """Those of one block. Its series have these `numbers` in the panel."""
    assert job.limits is not None
    wishes = job.wishes
    members = members_of(given)
    for group in groups_of(members):
        ndim = members[group[0]].model.space.ndim
        purpose = purpose_for(ndim, *job.limits, holds_predictions=wishes.checked is not None)
        purpose = purpose._replace(
            goal=purpose.goal.sharper(SHARPER if job.smoothed else 1.0),
            smoothed=job.smoothed or wishes.paths > 0,
            for_paths=wishes.paths > 0,
        )
        for places, outcome in Batching([members[number] for number in group], purpose, FEWEST).run():
            chosen = np.array([group[place] for place in places.tolist()])
            part, of_batch, _ = _task(job, given, chosen)
            yield Batched(outcome, numbers[chosen], of_batch, part.wishes)


def _all_alone(job: Job, given: Sequence[Given], numbers: Array, workers: int) -> Iterator[tuple[int, Finished]]:
    """The result of each of the series with these `numbers`, by a controller of its own."""
    if workers == 1 or numbers.size < 2:
        yield from _each_alone(*_task(job, given, numbers))
        return
    lots = np.array_split(numbers, min(numbers.size, LOTS * (1 + numbers.size // BLOCK_ROWS[-1])))
    for results in spread(_listed_alone, (_task(job, given, lot) for lot in lots), workers):
        yield from results


def _listed_alone(job: Job, given: Sequence[Given], numbers: Array) -> list[tuple[int, Finished]]:
    return list(_each_alone(job, given, numbers))


def _each_alone(job: Job, given: Sequence[Given], numbers: Array) -> Iterator[tuple[int, Finished]]:
    checked = job.wishes.checked or [None] * len(given)
    for one, sensor, number in zip(given, checked, numbers.tolist(), strict=True):
        with naming(one.series):
            finished = job.alone(one, sensor, [job.wishes.entropy, number], False)
        yield number, finished
