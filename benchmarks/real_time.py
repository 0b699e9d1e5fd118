"""One `Filter.step` beside the textbook filter in NumPy: its usual time, its slowest, and its memory in a long run."""

import os
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.timing import duration, verdict
from pointmass import Filter, GridWarning, simulate
from pointmass.evaluation.tables import Table
from pointmass.problems.streams import generator
from references.textbook import OTHER_NOISES, Case, LineFilter, PlaneFilter, gaussian, random_case

SEED = 36
# By dimension: the nodes an axis, the systems for each kind of process noise, and the steps of a run.
NODES, SYSTEMS, STEPS = {1: 30, 2: 25}, {1: 12, 2: 6}, {1: 200, 2: 20}
# The most that a step may take, in steps of the textbook filter.
TARGETS = {"midpoint": 1, "switch": None, "auto": 2, "tolerance": 6}
RULES = ("midpoint", "switch", "auto")
# The rivals take turns of this many steps.
TURN = 20
TAIL_SYSTEMS, TAIL_STEPS, REPLAYS, TAIL_TARGET = {1: 8, 2: 3}, 2000, 3, 3
LONG_RUN = 1_000_000


def _stepper(name: str, case: Case) -> Callable[[float], Any]:
    """Like the textbook's, each step gives the mean and the covariance."""
    ndim = len(case.moves)
    if name == "textbook":
        return (LineFilter, PlaneFilter)[ndim - 1](case, NODES[ndim]).step
    online = Filter(*case.system) if name == "tolerance" else Filter(*case.system, name, nodes=NODES[ndim])

    def step(z: float) -> Any:
        found = online.step(z)
        return found.mean, found.cov

    return step


def _measurements(case: Case, steps: int) -> list[float]:
    return simulate(case.system, steps, seed=SEED).measurements.ravel().tolist()


def _step_times(names: list[str], case: Case, z: list[float], turn: int) -> np.ndarray:
    """(names, steps), in processor seconds. The rivals take turns of so many steps."""
    steps = len(z)
    steppers = [_stepper(name, case) for name in names]
    times = np.empty((len(names), steps))
    for first in range(0, steps, turn):
        for row, step in enumerate(steppers):
            for k in range(first, min(first + turn, steps)):
                start = time.thread_time()
                step(z[k])
                times[row, k] = time.thread_time() - start
    return times


def _cases(ndim: int, is_gaussian: bool, count: int) -> list[Case]:
    moves = [gaussian] if is_gaussian else OTHER_NOISES
    streams = (generator(SEED, "benchmark", ndim, is_gaussian, number) for number in range(count))
    return [random_case(rng, ndim, moves[number % len(moves)]) for number, rng in enumerate(streams)]


def _ratio_row(label: str, times: np.ndarray) -> list[str]:
    """From median times (systems, rivals), with the textbook's first."""
    ratios = times[:, 1:] / times[:, :1]
    cells = [f"{np.median(column):.3g}× ({column.min():.2g}–{column.max():.3g})" for column in ratios.T]
    met = [
        f"{name} {verdict(np.median(column) <= most)}"
        for (name, most), column in zip(TARGETS.items(), ratios.T, strict=True)
        if most
    ]
    return [label, duration(np.median(times[:, 0])), *cells, ", ".join(met)]


def step_table() -> Table:
    rows = []
    for ndim in (1, 2):
        found = []
        for is_gaussian, label in ((True, "Gaussian"), (False, "other")):
            cases = _cases(ndim, is_gaussian, SYSTEMS[ndim])
            for case in cases:
                times = _step_times(["textbook", *TARGETS], case, _measurements(case, STEPS[ndim]), TURN)
                found.append(np.median(times, axis=1))
            rows.append(_ratio_row(f"{ndim}-D, {label} process noise", np.array(found[-len(cases) :])))
        rows.append(_ratio_row(f"{ndim}-D, all {len(found)}", np.array(found)))
    header = ["Systems", "Textbook", "`midpoint`", "`switch`", "`auto`", "To the default tolerance", "Verdict"]
    note = "The median step over the textbook's, on 30 or 25² nodes: the median over the systems, and their range."
    return Table("One step beside the textbook filter", header, rows, note, printed_columns=("Verdict",))


def _memory() -> int:
    """Resident bytes, on Linux."""
    return int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE")


def _growth_in_a_long_run() -> int:
    """Bytes, from the end of the first hundredth of the steps on. The later ones repeat its measurements."""
    case = _cases(1, True, 1)[0]
    z = _measurements(case, LONG_RUN // 100)
    step = _stepper("auto", case)
    for k in range(LONG_RUN):
        if k == len(z):
            before = _memory()
        step(z[k % len(z)])
    return _memory() - before


def _replays(names: list[str], case: Case, steps: int) -> list[np.ndarray]:
    """The same run several times. What is slow in only one of them was the machine's doing."""
    z = _measurements(case, steps)
    with np.errstate(invalid="ignore", divide="ignore"):  # in a long run the textbook filter can lose the state
        return [_step_times(names, case, z, steps) for _ in range(REPLAYS)]


def tail_table() -> Table:
    rows = []
    names = ["textbook", *RULES]
    for ndim, count in TAIL_SYSTEMS.items():
        cases = _cases(ndim, True, count - count // 2) + _cases(ndim, False, count // 2)
        runs = np.array([_replays(names, case, TAIL_STEPS // ndim) for case in cases])
        for label, times in (("as timed", runs[:, -1]), (f"each step's least of {REPLAYS} replays", runs.min(axis=1))):
            ratios = np.quantile(times[..., 1:], 0.999, axis=2) / np.median(times, axis=2)
            cells = [f"{np.median(column):.2g}× (at most {column.max():.2g})" for column in ratios.T]
            rows.append([f"{ndim}-D, {label}", *cells, verdict(np.median(ratios, axis=0)[1:].max() <= TAIL_TARGET)])
    note = "The slowest step in a thousand over the median step: the median over the systems, and the worst."
    if Path("/proc/self/statm").exists():
        note += (
            f" Over {LONG_RUN:,} steps of `auto` in 1-D, resident memory grew by {_growth_in_a_long_run() // 1024} kB."
        )
    header = ["Systems", "Textbook", *(f"`{rule}`" for rule in RULES), "Verdict"]
    return Table("The slowest steps", header, rows, note, printed_columns=("Verdict",))


def tables() -> dict[str, Table]:
    with warnings.catch_warnings(action="ignore", category=GridWarning):
        return {"step-time": step_table(), "slowest-steps": tail_table()}
