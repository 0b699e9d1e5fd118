"""Kinds of measurement. Each gives a likelihood for pointmass, and the same written by hand for a plain loop."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special, stats

from pointmass import Binomial, Measurement, Poisson, Volatility
from references.catalogue.motions import PLAIN, Frame, draw

Table = Callable[[float], np.ndarray]


@dataclass(frozen=True)
class Reading:
    """One entry of a measurement, which depends on the state through one number, h."""

    draw: Callable[[float, np.random.Generator], float]
    by_hand: Callable[[np.ndarray], Table]
    """From h at the nodes to a function of z that gives the log-likelihood there, up to a constant."""
    built_in: Callable[[Any], Any] | None = None
    """From h to the likelihood. None means that the user writes it."""
    noise: Any = None
    """If it is added to h."""


def _additive(noise: Any, logs: Callable[[np.ndarray], np.ndarray], *, own: bool = False) -> Reading:
    return Reading(
        lambda h, rng: h + draw(noise, rng),
        lambda h: lambda z: logs(z - h),
        None if own else lambda h: Measurement(h, noise),
        noise,
    )


def _clutter(sd: float, *, own: bool = False) -> Reading:
    """Seven readings in ten are sharp, and the others tell next to nothing."""
    sharp, broad = sd / 10, 20 * sd
    noise = stats.Mixture([stats.Normal(mu=0, sigma=sharp), stats.Normal(mu=0, sigma=broad)], weights=[0.7, 0.3])

    def logs(miss: np.ndarray) -> np.ndarray:
        return np.logaddexp(
            np.log(0.7 / sharp) - (miss / sharp) ** 2 / 2, np.log(0.3 / broad) - (miss / broad) ** 2 / 2
        )

    return _additive(noise, logs, own=own)


def _within(half: float) -> Callable[[np.ndarray], np.ndarray]:
    return lambda miss: np.where(np.abs(miss) <= half, 0.0, -np.inf)


def _counts(h: np.ndarray) -> Table:
    rate = np.exp(np.minimum(1 + h, 600))
    return lambda z: z * h - rate


def _successes(h: np.ndarray) -> Table:
    partition = 12 * np.logaddexp(0, h)
    return lambda z: z * h - partition


def _returns(h: np.ndarray) -> Table:
    half, precision = h / 2, np.exp(np.minimum(-h, 600)) / 2
    return lambda z: -z * z * precision - half


def _one_bit(h: np.ndarray) -> Table:
    """The sign, which is wrong one time in twenty."""
    tables = {bit: np.log(np.where((h > 0) == bit, 0.95, 0.05)) for bit in (0, 1)}
    return lambda z: tables[z]


def _probit(h: np.ndarray, sd: float) -> Table:
    return lambda z: special.log_ndtr((2 * z - 1) * h / sd)


READINGS: dict[str, Callable[[float], Reading]] = {
    "Gaussian": lambda sd: replace(READINGS["own Gaussian"](sd), built_in=lambda h: Measurement(h, sd**2)),
    "own Gaussian": lambda sd: _additive(stats.norm(0, sd), lambda miss: miss * miss * (-0.5 / sd**2), own=True),
    "Student": lambda sd: _additive(stats.t(4, scale=sd), lambda miss: -2.5 * np.log1p(miss * miss / (4 * sd**2))),
    "Laplace": lambda sd: _additive(stats.laplace(0, sd), lambda miss: np.abs(miss) / -sd),
    "counts": lambda sd: Reading(lambda h, rng: rng.poisson(np.exp(1 + h)), _counts, lambda h: Poisson(h, 1.0)),
    "successes": lambda sd: Reading(
        lambda h, rng: rng.binomial(12, special.expit(h)), _successes, lambda h: Binomial(12, h)
    ),
    "returns": lambda sd: Reading(lambda h, rng: rng.normal(0, np.exp(h / 2)), _returns, Volatility),
    "noisy bit": lambda sd: Reading(lambda h, rng: float(h + rng.normal(0, sd) > 0), lambda h: _probit(h, sd)),
    "clutter": _clutter,
    "own clutter": lambda sd: _clutter(sd, own=True),
    "uniform": lambda sd: _additive(stats.uniform(-2 * sd, 4 * sd), _within(2 * sd)),
    "quantised": lambda sd: Reading(
        lambda h, rng: 3 * sd * np.rint(h / (3 * sd)), lambda h: lambda z: _within(1.5 * sd)(z - h)
    ),
    "one bit": lambda sd: Reading(lambda h, rng: float((h > 0) != (rng.random() < 0.05)), _one_bit),
}


@dataclass(frozen=True)
class Sensor:
    """Independent entries of one kind, for h = bend(x · matrixᵀ), where the matrix is one row or the identity. An
    angle is read by its cosine and its sine."""

    reading: Reading
    matrix: np.ndarray
    bend: Callable[[np.ndarray], np.ndarray] | None = None

    def h(self, x: np.ndarray) -> np.ndarray:
        mixed = x.dot(self.matrix.T) if len(self.matrix) < x.shape[1] else x
        return mixed if self.bend is None else self.bend(mixed)

    def simulate(self, states: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return np.array([[self.reading.draw(entry, rng) for entry in row] for row in self.h(states)], float)

    def log_likelihood(self, frame: Frame = PLAIN) -> Any:
        if self.reading.built_in is not None:
            linear = self.bend is None and frame == PLAIN
            return self.reading.built_in(self.matrix if linear else lambda y, k: self.h(frame.back(y)))

        def own(z: np.ndarray, y: np.ndarray, k: int) -> np.ndarray:
            h = self.h(y if frame is PLAIN else frame.back(y))
            logs = self.reading.by_hand(h[:, 0])(z[0])
            for entry in range(1, len(z)):
                logs = logs + self.reading.by_hand(h[:, entry])(z[entry])
            return logs

        return own


def random_sensor(kind: str, ndim: int, periodic: bool, rng: np.random.Generator) -> Sensor:
    """In 2-D, half of them read each axis and the others one mix of the two. A reading with jumps keeps to the axes."""
    reading, mixed = READINGS[kind](rng.uniform(0.25, 0.8)), rng.random() < 0.5 and kind not in JUMPS
    if periodic:
        return Sensor(reading, np.eye(ndim), lambda x: np.column_stack([np.cos(x[:, 0]), np.sin(x[:, 0]), *x.T[1:]]))
    if ndim == 2 and mixed:
        return Sensor(reading, np.array([[1, rng.uniform(0.4, 1)]]))
    return Sensor(reading, np.eye(ndim), (lambda x: x + 0.4 * np.sin(2 * x)) if mixed and rng.random() < 0.5 else None)


JUMPS = ("uniform", "quantised", "one bit")
