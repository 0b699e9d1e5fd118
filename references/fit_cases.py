"""Seeded fitting problems in random units and from poor starts, each with a likelihood that owes nothing to ours."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import interpolate, optimize, special

from pointmass import Density, Dynamics, Measurement, Poisson, System, Volatility

STEPS, POSITIVE, STABLE, ANY = 30, (0.0, math.inf), (-1.0, 1.0), (-math.inf, math.inf)
# A start is up to this many powers of ten off, or zero with this probability. Units span this many each way.
OFF, ZERO_START, UNITS = 4, 0.15, 9
# At some maxima of the volatility, the state has an sd of 3.
REACH = 14
NODES = np.linspace(-REACH, REACH, 401)
SPLINE = interpolate.CubicSpline(NODES, np.eye(NODES.size))


class Case(NamedTuple):
    """`exact` takes the parameters divided by their `units`, in which `truth` is too."""

    build: Callable[..., System]
    z: np.ndarray
    exact: Callable[..., float]
    truth: dict[str, float]
    units: list[float]
    bounds: list[tuple[float, float]]
    inputs: np.ndarray | None = None


def _states(rng: np.random.Generator, rho: float, variance: float) -> np.ndarray:
    states = [rng.normal()]
    for noise in rng.normal(0, variance**0.5, STEPS - 1):
        states.append(rho * states[-1] + noise)
    return np.array(states)


def _kalman(z: np.ndarray, first: float, rho: float, q: float, r: float, unit: float) -> float:
    mean, variance, total = 0.0, first, -len(z) * math.log(unit)
    for value in z.tolist():
        spread, miss = variance + r, value - mean
        total -= (math.log(2 * math.pi * spread) + miss * miss / spread) / 2
        mean, variance = rho * (mean + variance / spread * miss), rho * rho * variance * r / spread + q
    return total


def _on_a_grid(logs: Callable[[np.ndarray], np.ndarray], rho: float, variance: float) -> float:
    """For x₀ ~ N(0, 1). `logs` gives the log-likelihoods (T, n) of nodes.

    It runs backwards, since the later data's likelihood is smooth however small the noise is.
    """
    if variance**0.5 > NODES[1] - NODES[0]:
        kernel = np.exp(np.maximum(-((NODES - rho * NODES[:, None]) ** 2) / (2 * variance), -200))
        kernel *= (NODES[1] - NODES[0]) / math.sqrt(2 * math.pi * variance)
    else:
        noises, weights = special.roots_hermitenorm(7)
        kernel = weights @ SPLINE(np.clip(rho * NODES[:, None] + variance**0.5 * noises, -REACH, REACH)) / weights.sum()
    table, later, total = logs(NODES), np.ones(NODES.size), 0.0
    for k in reversed(range(len(table))):
        later = later * np.exp(table[k] - table[k].max())
        later = np.maximum(kernel @ later if k else later, 1e-100)
        total, later = total + table[k].max() + math.log(later.max()), later / later.max()
    return total + math.log(special.softmax(-(NODES**2) / 2) @ later)


def level(rng: np.random.Generator, unit: float) -> Case:
    z = _states(rng, 1, 0.5) + rng.normal(size=STEPS)
    return Case(
        lambda q, r: System(Density.gaussian(0, 100 * unit**2), Dynamics(1, q), Measurement(1, r)),
        z * unit,
        lambda q, r: _kalman(z, 100, 1, q, r, unit),
        {"q": 0.5, "r": 1},
        [unit**2] * 2,
        [POSITIVE] * 2,
    )


def drift(rng: np.random.Generator, unit: float) -> Case:
    """Its noises are given by their sd."""
    z = _states(rng, 1, 0.5) + 0.4 * np.arange(STEPS) + rng.normal(size=STEPS)

    def build(slope: float, step: float, noise: float) -> System:
        sensor = Measurement(lambda x, k: x + slope * k, noise**2)
        return System(Density.gaussian(0, 4 * unit**2), Dynamics(1, step**2), sensor)

    return Case(
        build,
        z * unit,
        lambda slope, step, noise: _kalman(z - slope * np.arange(STEPS), 4, 1, step**2, noise**2, unit),
        {"slope": 0.4, "step": 0.7, "noise": 1},
        [unit] * 3,
        [ANY, POSITIVE, POSITIVE],
    )


def autoregression(rng: np.random.Generator, unit: float) -> Case:
    z = 3 + _states(rng, 0.8, 1) + rng.normal(0, 0.7, STEPS)

    def build(rho: float, q: float, r: float, mean: float) -> System:
        return System(Density.gaussian(0, unit**2), Dynamics(rho, q), Measurement(lambda x, k: x + mean, r))

    return Case(
        build,
        z * unit,
        lambda rho, q, r, mean: _kalman(z - mean, 1, rho, q, r, unit),
        {"rho": 0.8, "q": 1, "r": 0.5, "mean": 3},
        [1, unit**2, unit**2, unit],
        [STABLE, POSITIVE, POSITIVE, ANY],
    )


def counts(rng: np.random.Generator, unit: float) -> Case:
    """The unit is that of the exposure."""
    z = rng.poisson(5 * np.exp(_states(rng, 0.7, 0.3)))[:, None]

    def exact(rho: float, variance: float, rate: float) -> float:
        constant = z * math.log(rate) - special.gammaln(z + 1)
        return _on_a_grid(lambda x: constant + z * x - rate * np.exp(x), rho, variance)

    def build(rho: float, variance: float, rate: float) -> System:
        return System(Density.gaussian(0, 1), Dynamics(rho, variance), Poisson(offset=math.log(rate / unit)))

    truth = {"rho": 0.7, "variance": 0.3, "rate": 5}
    return Case(build, z[:, 0], exact, truth, [1, 1, unit], [STABLE, POSITIVE, POSITIVE])


def volatility(rng: np.random.Generator, unit: float) -> Case:
    z = (np.exp(_states(rng, 0.8, 0.8) / 2) * rng.normal(size=STEPS))[:, None]

    def exact(variance: float, size: float) -> float:
        constant = math.log(2 * math.pi * size * unit**2)
        return _on_a_grid(lambda x: -(constant + x + z * z * np.exp(-x) / size) / 2, 0.8, variance)

    def build(variance: float, size: float) -> System:
        return System(Density.gaussian(0, 1), Dynamics(0.8, variance), Volatility(offset=math.log(size)))

    return Case(build, z[:, 0] * unit, exact, {"variance": 0.8, "size": 1}, [1, unit**2], [POSITIVE] * 2)


KINDS = {
    "Local level": level,
    "Random walk with drift": drift,
    "AR(1) with noise and a mean": autoregression,
    "Poisson counts": counts,
    "Stochastic volatility": volatility,
}


def draw(kind: str, seed: list[int]) -> tuple[Case, dict[str, float]]:
    """A case and its start."""
    rng = np.random.default_rng(seed)
    case, start = KINDS[kind](rng, 10 ** rng.uniform(-UNITS, UNITS)), {}
    for (name, value), unit, bounds in zip(case.truth.items(), case.units, case.bounds, strict=True):
        value = rng.uniform(-0.95, 0.95) if bounds == STABLE else value * unit * 10 ** rng.uniform(-OFF, OFF)
        start[name] = 0.0 if rng.random() < ZERO_START else value * (rng.choice([-1, 1]) if bounds == ANY else 1)
    return case, start


def climb(case: Case, start: np.ndarray, reach: float = math.inf) -> float:
    """The highest exact log-likelihood that SciPy finds within `reach` of a start, in plain units."""
    inside = np.add(case.bounds, [1e-9, -1e-9])
    start = np.clip(start, *inside.T)
    box = np.column_stack([np.maximum(inside[:, 0], start - reach), np.minimum(inside[:, 1], start + reach)])
    return -optimize.minimize(lambda point: -case.exact(*point), start, method="L-BFGS-B", bounds=box).fun


def judge(case: Case, params: list[float]) -> tuple[bool, bool]:
    """Whether the estimates are within 0.01 of the highest maximum that is known, and of the best point near them."""
    point = np.array(params) / case.units
    value = case.exact(*point)
    best = max(climb(case, np.array(list(case.truth.values()), float)), climb(case, point))
    return value > best - 0.01, value > best - 0.01 or value > climb(case, point, reach=0.05) - 0.01
