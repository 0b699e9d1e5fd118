"""Our time beside that of a plain loop, on random models of every kind.

The loop's range and nodes are chosen with hindsight: the fewest that bring every mean and sd within the tolerance.
"""

import signal
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np
from threadpoolctl import threadpool_limits

from pointmass import GridWarning, Measurement, run_filter, smooth
from pointmass.evaluation.tables import Table
from references.catalogue.fixed_grid import Loop, Summary, centres
from references.catalogue.models import Model, kinds, make
from references.catalogue.sensors import JUMPS

# Seeds 0, 1, 7 and 8 served to design the engine.
REPORTED_SEED, TOLERANCE, PATHS = 9, 1e-3, 20
# By dimension: the steps of a series, and how often each kind of motion comes.
STEPS, ROUNDS = {1: 1000, 2: 300}, {1: 2, 2: 1}
# Jumps and clutter can take both sides so long that each comes once, in 1-D, with a shorter series and no options.
ROUGH, STEPS_IF_ROUGH = (*JUMPS, "clutter", "own clutter"), 300
# The loop's range leaves out these tails of every posterior.
TAILS = (1e-5, 1e-8)
# The loop's nodes grow by this factor, up to so many in all, or in a matrix that is not sparse or one an axis.
LADDER, MOST_NODES, MOST_DENSE = 1.15, {1: 3000, 2: 160_000}, {"joint": 5000, "rebuilt": 600}
# If three grids in a row err alike to within this share, the range is at fault and not the nodes.
STALLED = 0.1
# The processor time for our answer at a fifth of the tolerance, and all the loops that are tried against it.
SEARCH_SECONDS = 45
TARGETS = {1: (2, 4), 2: (4, 10)}
Result = TypeVar("Result")


class Rival(NamedTuple):
    ranges: np.ndarray
    counts: tuple[int, ...]
    met: bool
    """Whether it meets the tolerance. If no grid within the limits does, this is the largest."""


class Raced(NamedTuple):
    name: str
    ndim: int
    rival: Rival
    loop_seconds: float
    ratios: dict[str, float]


def _limit(model: Model) -> int:
    motion = model.motion
    if motion.times or motion.push:
        return min(MOST_DENSE["rebuilt"] ** motion.ndim, MOST_NODES[motion.ndim] // motion.ndim**2)
    if not motion.by_axis and motion.ndim > 1:
        return MOST_DENSE["joint"] * (4 if motion.noise == "Gaussian" else 1)
    return MOST_NODES[motion.ndim]


def find_rival(model: Model) -> Rival:
    levels = [*TAILS, *(1 - tail for tail in TAILS)]
    right = run_filter(*model.system(), **model.data(), tolerance=TOLERANCE / 5, levels=levels, progress=False)
    motion, answer, found = model.motion, Summary(right.means, right.sds), []

    errors: list[float] = []

    def meets(ranges: np.ndarray, counts: np.ndarray) -> bool:
        with np.errstate(all="ignore"):
            errors.append(answer.errors(Loop(model, centres(ranges, counts)).filter(), motion.period).max())
        return errors[-1] < TOLERANCE

    for row in range(len(TAILS)):
        ranges = np.column_stack(
            [right.quantiles[:, row].min(axis=0), right.quantiles[:, row + len(TAILS)].max(axis=0)]
        )
        if motion.bounds or motion.period:
            ranges[0] = motion.bounds or (-motion.period / 2, motion.period / 2)
        counts = np.maximum(np.diff(ranges)[:, 0] / (2 * np.minimum(motion.sds, right.sds.min(axis=0))), 8)
        errors.clear()
        limit = min([_limit(model), *(np.prod(rival.counts) for rival in found if rival.met)])
        counts *= min(limit / counts.prod(), 1) ** (1 / motion.ndim)
        while not (met := meets(ranges, counts.astype(int))) and (LADDER**2 * counts).prod() <= limit:
            if len(errors) > 2 and np.ptp(errors[-3:]) < STALLED * errors[-1]:
                break
            counts *= LADDER**2
        for axis in np.eye(motion.ndim) if met else ():
            while meets(ranges, (fewer := counts / LADDER**axis).astype(int)):
                counts = fewer
        found.append(Rival(ranges, tuple(counts.astype(int).tolist()), met))
    return min(found, key=lambda rival: (not rival.met, np.prod(rival.counts) * (1 if rival.met else -1)))


class OutOfTime(BaseException):
    """No `Exception`, since the engine takes those for a model that is not defined."""


def within_seconds(seconds: float, work: Callable[[], Result]) -> Result | None:
    """None if it takes more processor time."""

    def stop(*_: object) -> None:
        raise OutOfTime

    signal.signal(signal.SIGPROF, stop)
    signal.setitimer(signal.ITIMER_PROF, seconds)
    try:
        return work()
    except OutOfTime:
        return None
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)


def find_rival_in_time(model: Model) -> Rival | None:
    return within_seconds(SEARCH_SECONDS, partial(find_rival, model))


def least_times(entrants: list[Callable[[], object]], seconds: float = 0.3) -> list[float]:
    """Each one's least processor time. They take turns, at least twice unless that takes long."""
    times, rounds, began = np.full(len(entrants), np.inf), 0, time.process_time()
    while time.process_time() - began < (seconds if rounds > 1 else 10 * seconds):
        for index, entrant in enumerate(entrants):
            start = time.process_time()
            entrant()
            times[index] = min(times[index], time.process_time() - start)
        rounds += 1
    return times.tolist()


def race(model: Model, rival: Rival, options: bool = True) -> Raced:
    """Both sides start from the model's parameters, so each pays for its own kernels."""

    def ours(verb: Callable[..., object], **more: object) -> object:
        return verb(*model.system(), **model.data(), progress=False, **more)

    def theirs(verb: Callable[[Loop], object]) -> object:
        with np.errstate(all="ignore"):
            return verb(Loop(model, centres(rival.ranges, rival.counts)))

    works = {"run_filter": partial(ours, run_filter), "smooth": partial(ours, smooth)}
    if options:
        works |= {
            "paths": partial(ours, smooth, paths=PATHS, seed=0),
            "keep_densities": partial(ours, smooth, keep_densities=True),
        }
        if isinstance(model.sensor.log_likelihood(), Measurement):
            works["check"] = partial(ours, smooth, check=True)
    forward, both, *own = least_times([partial(theirs, Loop.filter), partial(theirs, Loop.smooth), *works.values()])
    ratios = {
        name: seconds / (forward if name == "run_filter" else both) for name, seconds in zip(works, own, strict=True)
    }
    return Raced(model.name, model.motion.ndim, rival, forward, ratios)


def models(seed: int, ndim: int) -> Iterator[Model]:
    for index, (motion, reading) in enumerate(kinds(seed, ndim, ROUNDS[ndim], without=ROUGH)):
        yield make(motion, reading, ndim, STEPS[ndim], [seed, ndim, index])
    for reading in ROUGH if ndim == 1 else ():
        yield make("decay", reading, ndim, STEPS_IF_ROUGH, [seed, ndim])


def describe(raced: Raced) -> str:
    nodes = "×".join(map(str, raced.rival.counts)) + " (too few)" * (not raced.rival.met)
    ratios = ", ".join(f"{name} {ratio:.2g}×" for name, ratio in raced.ratios.items())
    return f"{raced.name}: the loop has {nodes} nodes and takes {raced.loop_seconds * 1e3:.3g} ms; {ratios}"


def table() -> Table:
    results, unfinished = [], []
    with threadpool_limits(1), warnings.catch_warnings(action="ignore", category=GridWarning):
        for model in (model for ndim in ROUNDS for model in models(REPORTED_SEED, ndim)):
            if (rival := find_rival_in_time(model)) is None:
                unfinished.append(model.name.replace("; ", " with the reading "))
                continue
            results.append(race(model, rival, options=not model.name.endswith(ROUGH)))
            print(describe(results[-1]), flush=True)
    rows = []
    for ndim, (median, worst) in TARGETS.items():
        for work in ("run_filter", "smooth", "check", "paths", "keep_densities"):
            raced = [one for one in results if one.ndim == ndim and one.rival.met and work in one.ratios]
            ratios, slack = np.array([one.ratios[work] for one in raced]), 1 if work in ("run_filter", "smooth") else 2
            label = f"`{work}`" if slack == 1 else f"`smooth` with `{work}`"
            figures = [f"{float(f'{value:.2g}'):,g}×" for value in (ratios.min(), np.median(ratios), ratios.max())]
            rows.append([f"{ndim}-D, {label}", raced[ratios.argmax()].name[4:], str(len(raced)), *figures])
            above = np.sum(ratios > slack * worst)
            print(f"{rows[-1][0]}: the target is a median of {slack * median}×; {above} are above {slack * worst}×")
    unmet = [one.ratios["run_filter"] for one in results if not one.rival.met]
    note = f"Seed {REPORTED_SEED}, {STEPS[1]:,} steps in 1-D and {STEPS[2]} in 2-D, {PATHS} paths, one thread."
    if unmet:
        note += (
            f" {len(unmet)} more models are left out, since no loop within the limits meets the tolerance. Beside the "
            f"largest, the filter takes a median of {np.median(unmet):.2g}× on them, and at most {max(unmet):.2g}×."
        )
    if unfinished:
        note += (
            f" The answer and the loop's grid were not found within {SEARCH_SECONDS} s for: {'; '.join(unfinished)}."
        )
    return Table(
        "Our time over the loop's",
        ["Work", "Slowest model", "Models", "Least", "Median", "Most"],
        rows,
        note,
        label_columns=2,
    )
