"""A whole fit with standard errors, beside SciPy's L-BFGS-B over the loop that a user would write."""

import time
from collections.abc import Callable
from functools import reduce
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from benchmarks.timing import duration, verdict
from pointmass import Density, Dynamics, Measurement, Poisson, System, fit, per_step
from pointmass.evaluation.tables import Table

# The loop gets the fewest of these nodes an axis that give the log-likelihood at the maximum to within this.
NODES, WITHIN = (24, 32, 48, 64, 96, 128, 192, 256), 1e-3
ROUNDS, RHO, VARIANCE = 3, 0.8, 0.3


class Race(NamedTuple):
    name: str
    build: Callable[..., System]
    loop: Callable[..., float]
    """Of the number of nodes and the parameters."""
    z: object
    start: dict[str, float]
    target: float


def _loop(nodes: int, moves: list[tuple[float, float]], logs: Callable, series: list[np.ndarray]) -> float:
    """As `catalogue.fixed_grid.Loop`: an even grid, a stored matrix an axis, and a likelihood at each step."""
    x, total = np.linspace(-5, 5, nodes), 0.0
    kernels = [
        np.exp(-((x[:, None] - rho * x) ** 2) / (2 * q)) * (x[1] - x[0]) / np.sqrt(2 * np.pi * q) for rho, q in moves
    ]
    kernels = [kernel * (kernel > 1e-100) for kernel in kernels]
    prior, at = reduce(np.multiply.outer, [special.softmax(-x * x / 2)] * len(moves)), logs(x)
    for z in series:
        masses = prior
        for k, value in enumerate(z):
            if k:
                masses = kernels[0] @ masses if len(kernels) == 1 else kernels[0] @ masses @ kernels[1].T
            masses = masses * np.exp(at(value, k))
            evidence = masses.sum() + 1e-300
            masses, total = masses / evidence, total + np.log(evidence)
    return total


def _states(rng: np.random.Generator, steps: int, rho: float = RHO) -> np.ndarray:
    states = [rng.normal()]
    for noise in rng.normal(0, VARIANCE**0.5, steps - 1):
        states.append(rho * states[-1] + noise)
    return np.array(states)


def counts(steps: int, series: int = 1) -> Race:
    rng = np.random.default_rng([7, steps])
    z = [rng.poisson(np.exp(1 + _states(rng, steps))) for _ in range(series)]
    factorials = sum(special.gammaln(own + 1).sum() for own in z)

    def loop(nodes: int, rho: float, variance: float, level: float) -> float:
        def logs(x: np.ndarray) -> Callable:
            shifted, rates = x + level, np.exp(x + level)
            return lambda count, k: count * shifted - rates

        return _loop(nodes, [(rho, variance)], logs, z) - factorials

    def build(rho: float, variance: float, level: float) -> System:
        return System(Density.gaussian(0, 1), Dynamics(rho, variance), Poisson(offset=level))

    name = f"1-D counts, {f'{series} series of ' * (series > 1)}{steps:,} steps, 3 parameters"
    return Race(name, build, loop, dict(enumerate(z)), {"rho": 0.5, "variance": 0.5, "level": 0.5}, 1)


def seasons(steps: int) -> Race:
    rng, angles = np.random.default_rng([8, steps]), np.outer(np.arange(steps), [1, 2]) * 2 * np.pi / 12
    waves = np.column_stack([np.ones(steps), np.sin(angles), np.cos(angles)])
    z = rng.poisson(np.exp(waves @ [1, 0.4, -0.2, 0.3, 0.1] + _states(rng, steps)))
    factorials = special.gammaln(z + 1).sum()

    def loop(nodes: int, rho: float, variance: float, *weights: float) -> float:
        levels = waves @ weights

        def logs(x: np.ndarray) -> Callable:
            return lambda count, k: count * (shifted := x + levels[k]) - np.exp(shifted)

        return _loop(nodes, [(rho, variance)], logs, [z]) - factorials

    def build(rho: float, variance: float, **weights: float) -> System:
        levels = waves @ list(weights.values())
        return System(Density.gaussian(0, 1), Dynamics(rho, variance), Poisson(offset=per_step(levels)))

    start = {"rho": 0.5, "variance": 0.5, "level": 0.5} | {f"wave_{index}": 0.0 for index in range(4)}
    return Race(f"1-D seasonal counts, {steps:,} steps, 7 parameters", build, loop, z, start, 1 / 3)


def plane(steps: int) -> Race:
    rng = np.random.default_rng([9, steps])
    z = np.column_stack([_states(rng, steps), _states(rng, steps, 0.5)]) + rng.normal(0, 0.7, (steps, 2))

    def loop(nodes: int, rho: float, variance: float, noise: float) -> float:
        def logs(x: np.ndarray) -> Callable:
            return lambda pair, k: np.add.outer((x - pair[0]) ** 2 / (-2 * noise), (x - pair[1]) ** 2 / (-2 * noise))

        return _loop(nodes, [(rho, variance), (0.5, variance)], logs, [z]) - steps * np.log(2 * np.pi * noise)

    def build(rho: float, variance: float, noise: float) -> System:
        dynamics = Dynamics(np.diag([rho, 0.5]), [variance] * 2)
        return System(Density.gaussian([0, 0], [1, 1]), dynamics, Measurement(np.eye(2), [noise] * 2))

    return Race(f"2-D, {steps:,} steps, 3 parameters", build, loop, z, {"rho": 0.5, "variance": 0.5, "noise": 1.0}, 3)


def row(race: Race) -> list[str]:
    bounds = {"rho": (-0.99, 0.99), "variance": (0.05, None), "noise": (0.05, None)}
    bounds = {name: bounds.get(name, (None, None)) for name in race.start}

    def ours() -> float:
        return fit(race.build, race.z, race.start, bounds, progress=False).log_likelihood

    def theirs() -> float:
        start, box = list(race.start.values()), list(bounds.values())
        return -optimize.minimize(lambda point: -race.loop(nodes, *point), start, method="L-BFGS-B", bounds=box).fun

    found = fit(race.build, race.z, race.start, bounds, progress=False)
    errors = (abs(race.loop(count, *found.params.values()) - found.log_likelihood) for count in NODES)
    nodes = next((count for count, error in zip(NODES, errors, strict=True) if error < WITHIN), NODES[-1])
    times, heights = np.zeros((ROUNDS, 2)), np.zeros(2)
    for index in np.ndindex(times.shape):
        began, heights[index[1]] = time.process_time(), (ours, theirs)[index[1]]()
        times[index] = time.process_time() - began
    own, other = np.median(times, axis=0)
    figures = [
        duration(own),
        f"{duration(other)}, {nodes} nodes",
        f"{heights[0] - heights[1]:.0e}",
        f"{own / other:.2f}×",
    ]
    return [race.name, *figures, f"{race.target:.2g}×", verdict(own <= race.target * other)]


def table() -> Table:
    races = [counts(100), counts(1000), counts(15, series=40), seasons(500), plane(300)]
    header = ["Fit", "`fit`", "L-BFGS-B over a loop", "Our maximum less its", "Ratio", "Target", ""]
    note = (
        f"Process time, the median of {ROUNDS} turns each. The loop has the fewest nodes an axis that give the "
        f"log-likelihood to {WITHIN:g}, chosen after the fact, and it yields no standard errors."
    )
    return Table("Speed of fitting", header, [row(race) for race in races], note)
