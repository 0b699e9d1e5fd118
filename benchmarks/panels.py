"""Random panels, beside the batched NumPy loop that a user would write, on the best grid in hindsight."""

import itertools
import resource
import subprocess
import sys
import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import special, stats

from benchmarks.timing import duration, take_turns
from pointmass import (
    Binomial,
    Density,
    Dynamics,
    Measurement,
    Poisson,
    System,
    Volatility,
    run_filter,
    simulate,
    smooth,
)
from pointmass.evaluation.tables import Table
from pointmass.problems import systems

# Seed 0 served to design the batches.
REPORTED_SEED = 3
PANELS = (24, 10)
TOLERANCE = 1e-3
# Panels with more rows than this are drawn again, in 1-D and 2-D, so that the benchmark ends within minutes.
MOST_ROWS = (300_000, 12_000)
# The loop's grid goes this many sd beyond every mean, and has the fewest of these nodes an axis that serve.
REACHES = (3.5, 4.5, 6.0, 9.0, 15.0)
NODES = ((12, 16, 20, 24, 30, 38, 48, 60, 76, 96, 128, 160, 200, 256, 320, 400), (12, 15, 18, 22, 27, 33, 40, 50, 64))
# That grid is sought on this many series and on the most extreme ones.
SAMPLE = 40
# The loop takes the series in blocks whose tables have this many numbers, which is quickest here.
BLOCK = 60_000


class Reading(NamedTuple):
    """A sensor; its log-likelihood for a column of readings and a row of states; and a draw of it."""

    sensor: object
    logs: Callable
    draw: Callable


def _own_counts(z, x, k):
    return z * (x[:, 0] + 1) - np.exp(x[:, 0] + 1) - special.gammaln(z + 1)


def _reading(kind: str, noise: float, h: np.ndarray) -> Reading:
    sd = noise**0.5
    counts = (lambda z, x: z * (x + 1) - np.exp(x + 1), lambda rng, x: rng.poisson(np.exp(x + 1)))
    return {
        "Gaussian": lambda: Reading(
            Measurement(h, noise), lambda z, x: (z - x) ** 2 * (-0.5 / noise), lambda rng, x: rng.normal(x, sd)
        ),
        "counts": lambda: Reading(Poisson(h, offset=1), *counts),
        "own counts": lambda: Reading(_own_counts, *counts),
        "successes": lambda: Reading(
            Binomial(10, h),
            lambda z, x: z * x - 10 * np.logaddexp(0, x),
            lambda rng, x: rng.binomial(10, special.expit(x)),
        ),
        "returns": lambda: Reading(
            Volatility(h), lambda z, x: z * z * (-0.5 * np.exp(-x)) - x / 2, lambda rng, x: rng.normal(0, np.exp(x / 2))
        ),
        "Student": lambda: Reading(
            Measurement(h, stats.t(5, scale=sd)),
            lambda z, x: -3 * np.log1p((z - x) ** 2 / (5 * noise)),
            lambda rng, x: x + sd * rng.standard_t(5, x.shape),
        ),
    }[kind]()


class Drawn(NamedTuple):
    name: str
    system: System
    z: np.ndarray
    """(series, steps, d): each axis has a reading of its own."""
    move: Callable
    noise: object
    reading: Reading
    by_axis: bool


def draw(seed: int, ndim: int, index: int, size: tuple[int, int] | None = None) -> Drawn:
    rng = np.random.default_rng([seed, ndim, index])
    while size is None:
        series, steps = round(10 ** rng.uniform(2, 4)), round(5 * 40 ** rng.random())
        size = (series, steps) if series * steps <= MOST_ROWS[ndim - 1] else None
    motions = ["decay", "walk", "nonlinear", "Student steps"] if ndim == 1 else ["decay", "coupled", "nonlinear"]
    motion = motions[index % len(motions)]
    kinds = ["Gaussian", "counts", "successes", "returns", "Student", "own counts"][: 7 - ndim]
    kind = rng.choice(["Gaussian", "Student"] if motion == "walk" else kinds)
    slope = 1.0 if motion == "walk" else rng.uniform(0.5, 0.9)
    variance = rng.uniform(0.1, 0.4)
    matrix = slope * np.eye(ndim) + 0.2 * (motion == "coupled") * (np.eye(ndim, k=1) - np.eye(ndim, k=-1))

    def move(x, u=None, k=0):
        return x @ matrix.T if motion != "nonlinear" else 0.6 * slope * x + 0.5 * np.sin(x[..., ::-1])

    heavy = motion == "Student steps"
    noise = stats.t(8, scale=0.7 * variance**0.5) if heavy else stats.norm(0, variance**0.5)
    dynamics = Dynamics(move if motion == "nonlinear" else matrix, noise if heavy else variance)
    reading = _reading(kind, rng.uniform(0.2, 1.0), np.eye(ndim))
    states = [rng.normal(size=(size[0], ndim))]
    for _ in range(size[1] - 1):
        states.append(move(states[-1]) + noise.rvs((size[0], ndim), rng))
    z = reading.draw(rng, np.stack(states, axis=1)).astype(float)
    system = System(Density.gaussian(np.zeros(ndim), 1), dynamics, reading.sensor)
    name = f"{ndim}-D {motion}, {kind}, {size[0]:,} × {size[1]}"
    return Drawn(name, system, z, move, noise, reading, ndim == 2 and motion == "decay")


def loop(panel: Drawn, z: np.ndarray, box: np.ndarray, nodes: int, smoothed: bool) -> tuple[np.ndarray, np.ndarray]:
    """The means and sds (series, steps, d) on an even grid over `box` (d, 2)."""
    axes = [np.linspace(*ends, nodes) for ends in box]
    points = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))
    images = panel.move(np.column_stack(axes) if panel.by_axis else points)
    factors = [panel.noise.pdf(axis - along[:, None]) for axis, along in zip(axes, images.T, strict=True)]
    factors = [factor * (factor > 1e-100) for factor in factors]
    if len(axes) == 2 and not panel.by_axis:
        factors = [(factors[0][:, :, None] * factors[1][:, None]).reshape(len(points), -1)]

    def through(masses: np.ndarray, matrices: list[np.ndarray]) -> np.ndarray:
        if len(matrices) == 1:
            return masses @ matrices[0]
        return (matrices[0].T @ (masses.reshape(-1, nodes) @ matrices[1]).reshape(-1, nodes, nodes)).reshape(
            masses.shape
        )

    prior = np.exp(-0.5 * (points**2).sum(axis=1))
    terms = np.hstack([points, points**2])
    sums = np.empty((*z.shape[:2], terms.shape[1]))
    for first in range(0, len(z), size := max(BLOCK // len(points), 32)):
        block = slice(first, first + size)
        held = []
        masses = prior
        for step in range(z.shape[1]):
            predicted = through(masses, factors) if step else prior
            parts = [panel.reading.logs(z[block, step, axis, None], axes[axis]) for axis in range(len(axes))]
            parts = [np.exp(logs - logs.max(axis=1, keepdims=True)) for logs in parts]
            weights = (
                parts[0] if len(parts) == 1 else (parts[0][:, :, None] * parts[1][:, None]).reshape(-1, len(points))
            )
            masses = predicted * weights
            masses /= masses.sum(axis=1, keepdims=True)
            if smoothed:
                held.append((masses, predicted))
            else:
                sums[block, step] = masses @ terms
        for step in reversed(range(len(held))):
            if step + 1 < len(held):
                masses = held[step][0] * through(masses / (held[step + 1][1] + 1e-300), [each.T for each in factors])
            sums[block, step] = masses @ terms
    means, squares = np.split(sums, 2, axis=2)
    return means, np.sqrt(np.abs(squares - means**2))


def _error(found: tuple[np.ndarray, np.ndarray], right: tuple[np.ndarray, np.ndarray]) -> float:
    return float(np.nan_to_num(np.maximum(*np.abs(np.subtract(found, right))) / right[1], nan=np.inf).max())


def _best_grid(panel: Drawn, z: np.ndarray, right: tuple, smoothed: bool) -> tuple[np.ndarray, int] | None:
    means, sds = right
    for nodes, reach in itertools.product(NODES[z.shape[2] - 1], REACHES):
        box = np.column_stack([(means - reach * sds).min(axis=(0, 1)), (means + reach * sds).max(axis=(0, 1))])
        could_resolve = (np.diff(box)[:, 0] / nodes < 2 * sds.min(axis=(0, 1))).all()
        if could_resolve and _error(loop(panel, z, box, nodes, smoothed), right) < TOLERANCE:
            return box, nodes
    return None


class Scored(NamedTuple):
    name: str
    ratio: float
    """Of our time to the loop's; NaN if no grid of the loop meets the tolerance."""
    error: float
    """Ours, against single series at a hundredth of the tolerance."""
    alone: int
    nodes: tuple[int, int]
    seconds: float


def score(panel: Drawn, smoothed: bool) -> Scored:
    verb = smooth if smoothed else run_filter
    z = panel.z
    series = dict(enumerate(z if z.shape[2] > 1 else z[..., 0]))
    results = verb(*panel.system, series, progress=False)
    means, sds = (np.array([getattr(one, name) for one in results.values()]) for name in ("means", "sds"))
    extremes = [pick(table, axis=1)[:, axis] for table in (means, sds) for pick in (np.min, np.max) for axis in (0, -1)]
    sample = np.unique([*range(SAMPLE // z.shape[2] ** 2), *map(np.argmin, extremes), *map(np.argmax, extremes)])
    checked = sample[-2:]
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        tight = [verb(*panel.system, series[key][:200], tolerance=TOLERANCE / 100, progress=False) for key in checked]
        right = tuple(np.array([getattr(one, name) for one in tight]) for name in ("means", "sds"))
        grid = _best_grid(panel, z[sample], (means[sample], sds[sample]), smoothed)
        rivals = [lambda: verb(*panel.system, series, progress=False), lambda: grid and loop(panel, z, *grid, smoothed)]
        rounds = 3 if z.size < 30_000 / z.shape[2] ** 3 else 1
        ours, theirs = take_turns(rivals, [1, 1], 0, rounds, time.process_time)
    nodes = (int(np.median([one.work.nodes[-1] for one in results.values()])), grid[1] ** z.shape[2] if grid else 0)
    alone = sum(not one.work.kept[0] for one in results.values())
    error = _error((means[checked], sds[checked]), right)
    return Scored(panel.name, ours / theirs if grid else np.nan, error, alone, nodes, ours)


def table(seed: int = REPORTED_SEED) -> Table:
    rows = []
    worst = 0.0
    for ndim, count in enumerate(PANELS, start=1):
        by_verb: dict[bool, list[Scored]] = {False: [], True: []}
        for index in range(count):
            smoothed = bool((index + index // 4) % 2)
            by_verb[smoothed].append(score(draw(seed, ndim, index), smoothed))
            print(by_verb[smoothed][-1], flush=True)
        for smoothed, scores in by_verb.items():
            worst = max(worst, *(scored.error for scored in scores))
            timed = sorted((scored for scored in scores if scored.ratio > 0), key=lambda scored: scored.ratio)
            ratios = [timed[0].ratio, np.median([scored.ratio for scored in timed]), timed[-1].ratio]
            verb = f"{ndim}-D, `{'smooth' if smoothed else 'run_filter'}`"
            rows.append([verb, timed[-1].name, f"{len(timed)} of {len(scores)}", *(f"{one:.3g}×" for one in ratios)])
    note = (
        f"Seed {seed}, one thread. A panel counts if some grid of the loop meets the tolerance. Our worst error, on "
        f"two series of each panel against a run of their own at a hundredth of the tolerance, is {worst:.1g} sd."
    )
    header = ["Work", "Slowest panel, series × steps", "Panels", "Least", "Median", "Most"]
    return Table("Many series beside a batched loop", header, rows, note, label_columns=2)


def _measure_counts(series: int) -> None:
    """Prints the seconds and the peak of memory, in a process of its own."""
    for count in (10, series):
        panel = draw(REPORTED_SEED, 1, 0, (count, 20))
        z = dict(enumerate(np.random.default_rng(0).poisson(np.exp(1 + panel.z[..., 0].clip(-2, 2) / 2))))
        began = time.process_time()
        smooth(Density.gaussian(0, 1), Dynamics(0.8, 0.3), Poisson(offset=1), z).to_frame()
    print(time.process_time() - began, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6)


def scaling() -> Table:
    rows = []
    for series in (10_000, 30_000, 100_000):
        command = [sys.executable, "-c", f"from benchmarks import panels; panels._measure_counts({series})"]
        seconds, memory = map(float, subprocess.run(command, capture_output=True, check=True).stdout.split())
        rows.append([f"{series:,}", duration(seconds), duration(seconds / series), f"{memory:.2f} GB"])
    note = "Series of 20 counts, through `smooth` and `to_frame`."
    return Table("Large panels", ["Series", "Time", "For each", "Memory of the process"], rows, note)


def study(runs: int = 50) -> Table:
    """The true posteriors of `pointmass compare`, as one panel and one run at a time."""
    rows = []
    for make in (systems.growth, systems.two_wells, systems.volatility, systems.pendulum):
        trial = make()
        drawn = [
            simulate(trial.system, trial.steps, trial.inputs, times=trial.times, seed=seed) for seed in range(runs)
        ]
        series = {number: z for number, (_, z) in enumerate(drawn)}
        run = partial(run_filter, *trial.system, inputs=trial.inputs, tolerance=trial.tolerance, progress=False)
        times = []
        with warnings.catch_warnings(action="ignore"):
            run({number: series[number] for number in range(3)})
            for arguments in ([series], series.values()):
                began = time.process_time()
                for measurements in arguments:
                    run(measurements)
                times.append(time.process_time() - began)
        rows.append([f"`{make.__name__}`", duration(times[0]), duration(times[1]), f"{times[1] / times[0]:.1f}×"])
    header = [f"The true posteriors of {runs} runs in `compare`", "As a panel", "One by one", "Faster"]
    return Table("True posteriors", header, rows)
