"""Families of posteriors harvested from running filters."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy.interpolate import CubicSpline

from pointmass._numerics.transport import transport
from pointmass._runtime.compute import Array
from pointmass.dynamics import Dynamics, StateFunction
from pointmass.grid import Grid
from pointmass.problems.cases import Scenario


def harvest(
    rng: np.random.Generator,
    f: StateFunction,
    process_variance: float,
    h: Callable[[Array], Array],
    measurement_variance: float,
    bounds: tuple[float, float],
    nodes: int = 601,
) -> Scenario:
    """Simulates x' = f(x, None, k) + w, z = h(x) + v for a few steps, and returns the last posterior.

    The filter runs on `nodes` fixed nodes over `bounds`, and starts in the middle fifth of them.
    """
    grid, dynamics = Grid(*bounds, nodes), Dynamics(f, process_variance)
    points, centre, sd = grid.axes[0], sum(bounds) / 2, (bounds[1] - bounds[0]) / 20
    state, predicted = rng.normal(centre, sd, 1), np.exp(-0.5 * ((points - centre) / sd) ** 2)
    first = int(rng.integers(100))
    last = first + int(rng.integers(2, 7))
    for k in range(first, last + 1):
        measurement = h(state) + rng.normal(0, math.sqrt(measurement_variance))
        log_predicted = np.log(predicted + 1e-13 * predicted.max())
        if k < last:
            log_posterior = log_predicted - 0.5 * (measurement - h(points)) ** 2 / measurement_variance
            posterior = np.exp(log_posterior - log_posterior.max())
            transition = dynamics.at(1, None, k)
            predicted = transport(transition, grid, posterior * (posterior > 1e-14), grid)
            state = np.clip(transition.move(state[None])[0] + rng.normal(0, math.sqrt(process_variance)), *bounds)
    spline = CubicSpline(points, log_predicted - log_predicted.max())

    def pdf(x: Array) -> Array:
        return np.exp(spline(x) - 0.5 * (measurement - h(x)) ** 2 / measurement_variance)

    return Scenario(pdf, *bounds, dynamics, last)


def random_system(rng: np.random.Generator) -> Scenario:
    """A stable system with a sine or a smooth step in f, seen through a square, a cube, a sine or directly."""
    slope, height, rate = rng.uniform(0.3, 0.8), rng.uniform(0.5, 3), rng.uniform(0.3, 2.5)
    bend, drive = (np.sin, np.tanh)[rng.integers(2)], rng.uniform(0, 3)
    process_sd = math.exp(rng.uniform(math.log(0.2), math.log(2)))

    def f(x: Array, u: Any, k: int) -> Array:
        return slope * x + height * bend(rate * x) + drive * math.sin(0.9 * k)

    sensors = (
        lambda x: x**2 / 4,
        lambda x: np.hypot(x, 1),
        lambda x: x**3 / 30,
        lambda x: 2 * np.sin(x / 1.5),
        lambda x: x,
    )
    reach = (height + drive) / (1 - slope) + 7 * process_sd / math.sqrt(1 - slope**2)
    return harvest(rng, f, process_sd**2, sensors[rng.integers(5)], rng.uniform(0.25, 1.2) ** 2, (-reach, reach))


def growth(x: Array, u: Any, k: int) -> Array:
    """The growth model's dynamics, a standard hard case: steep near zero, with a bimodal posterior."""
    return x / 2 + 25 * x / (1 + x**2) + 8 * math.cos(1.2 * k)


def growth_model(process_variance: float) -> Callable[[np.random.Generator], Scenario]:
    options: dict[str, Any] = {"h": lambda x: x**2 / 20, "measurement_variance": 1.0, "bounds": (-45.0, 45.0)}
    return partial(harvest, f=growth, process_variance=process_variance, nodes=2001, **options)
