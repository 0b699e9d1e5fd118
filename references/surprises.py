"""Surprises, far modes and heavy tails in 1-D to 4-D, with regimes and without: is a miss ever silent, or endless?

One hidden axis has all of the trouble, and a dense grid gives its answer. The others are linear and Gaussian, and
Kalman's filter gives theirs. Where the steps are Gaussian, half of the systems are turned by a random rotation.
"""

import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import stats
from scipy.linalg import block_diag

from pointmass import Density, Dynamics, GridWarning, Regimes, System, run_filter, smooth
from references.dense import Answer, kalman
from references.switching import on_dense_grid
from references.systems import Trial

# Seeds 0 to 2 served to design the engine, and the tests watch seed 0.
REPORTED_SEED = 5
STEPS = 8
TOLERANCE = 0.01
# The dense grid reaches this far each way, with cells this wide. The narrowest feature has an sd of 0.15.
HALF_SPAN = 45.0
CELL = 0.06
CHAIN = np.array([[0.9, 0.1], [0.3, 0.7]])
START = np.array([0.7, 0.3])
# Of the other axes: their slope, the variance of their steps, and that of their readings.
SLOPE = 0.6
STEP_VARIANCE = 0.5
READING_VARIANCE = 0.8

# The log-likelihood of a reading at the hidden axis's values, for a reading noise of this width.
Sensor = Callable[[float, np.ndarray, float], np.ndarray]
SENSORS: dict[str, Sensor] = {
    "Gaussian readings": lambda z, x, width: -0.5 * ((z - x) / width) ** 2,
    "Student readings": lambda z, x, width: -2.5 * np.log1p(((z - x) / width) ** 2 / 4),
    "readings that may be wrong": lambda z, x, width: np.logaddexp(-0.5 * ((z - x) / width) ** 2, -25.0),
    "readings that are seldom wrong": lambda z, x, width: np.logaddexp(-0.5 * ((z - x) / width) ** 2, -90.0),
    "readings with an echo": lambda z, x, width: np.logaddexp(
        -0.5 * ((z - x) / width) ** 2, -8.0 - 0.5 * ((z - 5 - x) / width) ** 2
    ),
    "readings without a sign": lambda z, x, width: np.logaddexp(
        -0.5 * ((z - x) / width) ** 2, -0.5 * ((z + x - 1) / width) ** 2
    ),
}
EVENTS = ("a shift", "an outlier", "a wrong prior")


class Hidden(NamedTuple):
    """The axis with the trouble. Its `slopes` and the sds of its steps have an entry for each regime."""

    slopes: np.ndarray
    sds: np.ndarray
    heavy: bool
    log_likelihood: Callable[[float, np.ndarray], np.ndarray]
    z: np.ndarray

    def noise(self, regime: int) -> Any:
        return stats.t(5, scale=self.sds[regime]) if self.heavy else stats.norm(0, self.sds[regime])

    def answer(self, smoothed: bool, factor: float) -> Answer:
        x = np.arange(-HALF_SPAN * factor, HALF_SPAN * factor, CELL / factor)
        count = len(self.slopes)
        kernels = [
            self.noise(regime).pdf(x - slope * x[:, None]) * CELL / factor for regime, slope in enumerate(self.slopes)
        ]
        first = np.outer(START if count > 1 else 1.0, stats.norm.pdf(x) * CELL / factor)
        return on_dense_grid(
            x[:, None],
            first,
            lambda k: CHAIN if count > 1 else np.ones((1, 1)),
            lambda k, regime, masses, back: kernels[regime] @ masses if back else masses @ kernels[regime],
            lambda k: np.tile(np.exp(self.log_likelihood(self.z[k], x)), (count, 1)),
            len(self.z),
            smoothed,
        ).overall


def _hidden(rng: np.random.Generator, regimes: int, steps: int) -> tuple[str, Hidden]:
    sensor = rng.choice(list(SENSORS))
    event = rng.choice(EVENTS)
    heavy = bool(rng.random() < 0.25)
    slopes = rng.uniform(0.6, 1.0, regimes)
    sds = rng.uniform(0.3, 0.7) * np.array([1.0, 2.0])[:regimes]
    width = rng.uniform(0.15, 0.6)
    states = [rng.normal()]
    for _ in range(steps - 1):
        states.append(slopes[0] * states[-1] + sds[0] * rng.normal())
    z = np.array(states) + width * rng.normal(size=steps)
    when = int(rng.integers(2, steps - 1))
    rows = {"a shift": slice(when, None), "an outlier": slice(when, when + 1), "a wrong prior": slice(None)}[event]
    z[rows] += rng.choice([-1, 1]) * rng.uniform(3, 9)
    name = f"{'Student' if heavy else 'Gaussian'} steps, {sensor}, {event}"
    return name, Hidden(slopes, sds, heavy, partial(SENSORS[sensor], width=width), z)


def draw(seed: int, index: int, steps: int = STEPS) -> Trial:
    """The dimension goes round from 1 to 4, and every other round has two regimes."""
    rng = np.random.default_rng([seed, index])
    ndim = 1 + index % 4
    regimes = 1 + index // 4 % 2
    name, hidden = _hidden(rng, regimes, steps)
    turned = ndim > 1 and not hidden.heavy and rng.random() < 0.5
    turn = stats.special_ortho_group.rvs(ndim, random_state=rng) if turned else np.eye(ndim)
    others = np.eye(ndim - 1)
    read = float(rng.random() < 0.5)
    readings = rng.normal(size=(steps, ndim - 1))

    def dynamics(regime: int) -> Dynamics:
        move = turn @ block_diag(hidden.slopes[regime], SLOPE * others) @ turn.T
        if hidden.heavy:
            return Dynamics(move, [hidden.noise(regime), *[stats.norm(0, STEP_VARIANCE**0.5)] * (ndim - 1)])
        return Dynamics(move, turn @ block_diag(hidden.sds[regime] ** 2, STEP_VARIANCE * others) @ turn.T)

    def log_likelihood(z: np.ndarray, x: np.ndarray, k: int) -> np.ndarray:
        x = x @ turn
        misses = np.square(z[1:] - read * x[:, 1:]).sum(axis=1) / READING_VARIANCE
        return hidden.log_likelihood(z[0], x[:, 0]) - (misses + (ndim - 1) * np.log(2 * np.pi * READING_VARIANCE)) / 2

    def answer(smoothed: bool, factor: float) -> Answer:
        parts = [hidden.answer(smoothed, factor)]
        parts += [kalman(0, 1, SLOPE, STEP_VARIANCE, read, READING_VARIANCE, z, smoothed) for z in readings.T]
        means, covs, totals = zip(*parts, strict=True)
        covs = np.array([turn @ block_diag(*blocks) @ turn.T for blocks in zip(*covs, strict=True)])
        return Answer(np.hstack(means) @ turn.T, covs, sum(totals))

    moving = Regimes([dynamics(0), dynamics(1)], CHAIN, start=START) if regimes > 1 else dynamics(0)
    system = System(Density.gaussian(np.zeros(ndim), 1), moving, log_likelihood)
    name = f"{ndim}-D{', turned' * turned}{', regimes' * (regimes > 1)}: {name}"
    return Trial(name, system, np.column_stack([hidden.z, readings]), answer)


class Scored(NamedTuple):
    name: str
    error: float
    """Of the worst mean or sd, in sd."""
    warned: bool
    judged: bool
    """Whether two dense grids agree well enough to tell."""
    seconds_a_step: float


def score(seed: int, index: int, smoothed: bool = False, **options: Any) -> Scored:
    trial = draw(seed, index)
    with np.errstate(all="ignore"):
        rougher = trial.answer(smoothed, 1.0)
        answer = trial.answer(smoothed, 1.2)
    verb = smooth if smoothed else run_filter
    start = time.process_time()
    with warnings.catch_warnings(record=True, action="always", category=GridWarning) as caught:
        found = verb(*trial.system, trial.z, tolerance=TOLERANCE, progress=False, **options)
    seconds = (time.process_time() - start) / len(trial.z)
    judged = bool(answer.errors(rougher).max() < TOLERANCE / 10)
    return Scored(trial.name, float(answer.errors(found).max()), bool(caught), judged, seconds)
