"""A whole fit with standard errors, beside SciPy's L-BFGS-B over the loop that a user would write."""

import inspect
import time
import warnings
from collections.abc import Callable
from functools import reduce
from typing import NamedTuple

import numpy as np
from scipy import optimize, special, stats

from benchmarks.timing import duration
from pointmass import Density, Dynamics, Measurement, Poisson, System, fit, per_step
from pointmass.evaluation.tables import Table
from references.plain import normal

# The loop gets the fewest of these nodes an axis that give the log-likelihood at the maximum to within this.
NODES, WITHIN = (24, 32, 48, 64, 96, 128, 192, 256), 1e-3
ROUNDS, RHO, VARIANCE = 5, 0.8, 0.3
# Under heavy tails the loop needs a wider grid than ±5 to be that accurate.
HEAVY_REACH = 8
# The fit was designed on seed 0 and on other data.
SEED = 11


class Race(NamedTuple):
    name: str
    build: Callable[..., System]
    loop: Callable[..., float]
    """Of the number of nodes and the parameters."""
    z: object
    start: dict[str, float]
    options: dict[str, np.ndarray] | None = None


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


def counts(seed: int, steps: int, series: int = 1) -> Race:
    rng = np.random.default_rng([seed, 7, steps])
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
    return Race(name, build, loop, dict(enumerate(z)), {"rho": 0.5, "variance": 0.5, "level": 0.5})


def seasons(seed: int, steps: int) -> Race:
    rng, angles = np.random.default_rng([seed, 8, steps]), np.outer(np.arange(steps), [1, 2]) * 2 * np.pi / 12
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
    return Race(f"1-D seasonal counts, {steps:,} steps, 7 parameters", build, loop, z, start)


def plane(seed: int, steps: int) -> Race:
    rng = np.random.default_rng([seed, 9, steps])
    z = np.column_stack([_states(rng, steps), _states(rng, steps, 0.5)]) + rng.normal(0, 0.7, (steps, 2))

    def loop(nodes: int, rho: float, variance: float, noise: float) -> float:
        def logs(x: np.ndarray) -> Callable:
            return lambda pair, k: np.add.outer((x - pair[0]) ** 2 / (-2 * noise), (x - pair[1]) ** 2 / (-2 * noise))

        return _loop(nodes, [(rho, variance), (0.5, variance)], logs, [z]) - steps * np.log(2 * np.pi * noise)

    def build(rho: float, variance: float, noise: float) -> System:
        dynamics = Dynamics(np.diag([rho, 0.5]), [variance] * 2)
        return System(Density.gaussian([0, 0], [1, 1]), dynamics, Measurement(np.eye(2), [noise] * 2))

    return Race(f"2-D, {steps:,} steps, 3 parameters", build, loop, z, {"rho": 0.5, "variance": 0.5, "noise": 1.0})


def relatives(seed: int, steps: int) -> list[Race]:
    """Other dynamics under a Gaussian measurement, of which a tenth are missing."""
    rng = np.random.default_rng([seed, 10, steps])
    z = np.where(rng.random(steps) < 0.1, np.nan, _states(rng, steps) + rng.normal(0, 0.7, steps))
    inputs, times = rng.normal(0, 0.2, steps), np.cumsum(rng.uniform(0.5, 1.5, steps))

    def race(name: str, dynamics: Callable, kernel: Callable, reach: float = 5, **options: np.ndarray) -> Race:
        """`kernel` takes the nodes, the step that it leaves, and the parameters. With `options` it changes by step."""

        def loop(nodes: int, rho: float, variance: float, noise: float) -> float:
            x, total, matrix = np.linspace(-reach, reach, nodes), 0.0, None
            masses = special.softmax(-x * x / 2)
            for k, value in enumerate(z):
                if k:
                    matrix = kernel(x, k - 1, rho, variance) * (x[1] - x[0]) if options or matrix is None else matrix
                    masses = matrix @ masses
                if value == value:
                    masses = masses * normal(value - x, noise)
                    evidence = masses.sum() + 1e-300
                    masses, total = masses / evidence, total + np.log(evidence)
            return total

        def build(rho: float, variance: float, noise: float) -> System:
            return System(Density.gaussian(0, 1), dynamics(rho, variance), Measurement(1, noise))

        start = {"rho": 0.5, "variance": 0.5, "noise": 1.0}
        return Race(f"1-D, {name}, {steps} steps, 3 parameters", build, loop, z, start, options)

    def relaxing(x: np.ndarray, k: int, rho: float, variance: float) -> np.ndarray:
        decay = np.exp((rho - 1) * (times[k + 1] - times[k]))
        return normal(x[:, None] - decay * x, variance * (1 - decay**2) / (2 - 2 * rho))

    return [
        race(
            "Student-t steps",
            lambda rho, variance: Dynamics(rho, stats.t(4, scale=variance**0.5)),
            lambda x, k, rho, variance: stats.t.pdf(x[:, None] - rho * x, 4, scale=variance**0.5),
            reach=HEAVY_REACH,
        ),
        race(
            "Laplace steps",
            lambda rho, variance: Dynamics(rho, stats.laplace(scale=variance**0.5)),
            lambda x, k, rho, variance: stats.laplace.pdf(x[:, None] - rho * x, scale=variance**0.5),
            reach=HEAVY_REACH,
        ),
        race(
            "an input to f",
            lambda rho, variance: Dynamics(lambda x, u, k: rho * x + u, variance),
            lambda x, k, rho, variance: normal(x[:, None] - rho * x - inputs[k], variance),
            inputs=inputs,
        ),
        race("uneven times", lambda rho, variance: Dynamics.continuous(rho - 1, variance), relaxing, times=times),
    ]


def row(race: Race) -> list[str]:
    bounds = {"rho": (-0.99, 0.99), "variance": (0.05, None), "noise": (0.05, None)}
    bounds = {name: bounds.get(name, (None, None)) for name in race.start}

    def ours() -> float:
        return fit(race.build, race.z, race.start, bounds, progress=False, **race.options or {}).log_likelihood

    def theirs() -> float:
        start, box = list(race.start.values()), list(bounds.values())
        return -optimize.minimize(lambda point: -race.loop(nodes, *point), start, method="L-BFGS-B", bounds=box).fun

    found = fit(race.build, race.z, race.start, bounds, progress=False, **race.options or {})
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
    return [race.name, *figures]


def table(seed: int = SEED) -> Table:
    races = [counts(seed, 100), counts(seed, 1000), counts(seed, 15, series=40), seasons(seed, 500)]
    races += [*relatives(seed, 200), plane(seed, 300)]
    header = ["Fit", "`fit`", "L-BFGS-B over a loop", "Our maximum less its", "Ratio"]
    note = (
        f"Process time, the median of {ROUNDS} turns each. The loop has the fewest nodes an axis that give the "
        f"log-likelihood to {WITHIN:g}, chosen after the fact, and it yields no standard errors."
    )
    return Table("Speed of fitting", header, [row(race) for race in races], note)


def hard_fits(seed: int = SEED) -> Table:
    """Models for which a plain loop on a small grid is no rival, since it gives the wrong likelihood."""
    rng = np.random.default_rng([seed, 11])

    def trend(noise: float, level: float, slope: float) -> System:
        dynamics = Dynamics([[1, 1], [0, 1]], [level, slope])
        return System(Density.gaussian([0, 0], [100, 4]), dynamics, Measurement([[1, 0]], noise))

    def jumps(scale: float, noise: float) -> System:
        return System(Density.gaussian(0, 1), Dynamics(1, stats.cauchy(scale=scale)), Measurement(1, noise))

    def even_steps(half: float, noise: float) -> System:
        return System(Density.gaussian(0, 1), Dynamics(RHO, stats.uniform(-half, 2 * half)), Measurement(1, noise))

    def even_readings(variance: float, half: float) -> System:
        return System(Density.gaussian(0, 1), Dynamics(RHO, variance), Measurement(1, stats.uniform(-half, 2 * half)))

    drifting, states = np.cumsum(rng.normal(0.8, 0.9, 60)), _states(rng, 100)
    levels = np.repeat([0, -1, 1, 0], [100, 150, 100, 150]) + rng.normal(size=500)
    fits = {
        "A level and a slope, 60 steps, drawn with two variances of zero": (trend, drifting, [0.3, 0.3, 0.05]),
        "A level with Cauchy steps, 500 steps": (jumps, levels, [0.05, 1.0]),
        "Uniform steps, 100 steps": (even_steps, states + rng.normal(0, 0.5, 100), [0.5, 1.0]),
        "Uniform readings, 100 steps": (even_readings, states + rng.uniform(-1, 1, 100), [0.5, 1.5]),
    }
    rows = []
    for name, (build, z, values) in fits.items():
        start = dict(zip(inspect.signature(build).parameters, values, strict=True))
        for _ in range(2):  # the first may compile
            began = time.process_time()
            with warnings.catch_warnings(action="ignore"):
                found = fit(build, z, start, dict.fromkeys(start, (0, None)), progress=False)
        seconds = time.process_time() - began
        rows.append([name, duration(seconds), "yes" if found.converged else "no", ", ".join(found.on_bound) or "none"])
    return Table("Hard fits", ["Fit", "`fit`", "Converged", "On their bounds"], rows, "Process time of one fit each.")
