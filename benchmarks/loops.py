"""1-D filters beside the loop that a user would write: a fixed grid, and a kernel that is stored where it can be."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from benchmarks.filters import MU, RHO, SIGMA, own_likelihood
from benchmarks.timing import duration, race, verdict
from examples import growth
from pointmass import Density, Dynamics, Measurement, System, Volatility, log_likelihood, run_filter
from references.plain import normal

STEPS, STATIONARY = 3000, SIGMA**2 / (1 - RHO**2)


def returns(steps: int) -> np.ndarray:
    from scipy.signal import lfilter

    rng = np.random.default_rng(3)
    return np.exp((MU + lfilter([1], [1, -RHO], rng.normal(0, SIGMA, steps))) / 2) * rng.normal(size=steps)


def loop(
    z: np.ndarray, nodes: np.ndarray, prior: float, kernel: object, likelihood: object
) -> tuple[np.ndarray, float]:
    """Each step's mean and sd, and the log-likelihood. `kernel` is a matrix, or a function of k that makes one."""
    masses, total, moments = normal(nodes, prior) * (nodes[1] - nodes[0]), 0.0, np.empty((len(z), 2))
    for k, seen in enumerate(z):
        masses = masses * np.exp(likelihood(seen, nodes[:, None], k))
        evidence = masses.sum()
        masses, total = masses / evidence, total + np.log(evidence)
        mean = masses @ nodes
        moments[k] = mean, (masses @ (nodes - mean) ** 2) ** 0.5
        masses = (kernel(k) if callable(kernel) else kernel) @ masses
    return moments, total


def _error(right: np.ndarray, found: object) -> float:
    found = found if isinstance(found, np.ndarray) else np.column_stack([found.means, found.sds])
    return float((np.abs(found - right) / right[:, 1:]).max())


def _volatility_loop(z: np.ndarray, count: int, span: float = 6) -> tuple[np.ndarray, float]:
    nodes = np.linspace(-span, span, count) * STATIONARY**0.5
    return loop(
        z, nodes, STATIONARY, normal(nodes[:, None] - RHO * nodes, SIGMA**2) * (nodes[1] - nodes[0]), own_likelihood
    )


def volatility() -> Iterator[list[str]]:
    z, prior = returns(STEPS), Density.gaussian(0, STATIONARY)
    (right, total), (rough, rough_total) = _volatility_loop(z, 600, 10), _volatility_loop(z, 64)
    for name, f, target in (("matrix", RHO, 2), ("function", lambda x, u, k: RHO * x, 3)):
        ours = partial(run_filter, prior, Dynamics(f, SIGMA**2), own_likelihood, z, progress=False)
        own, theirs = race(ours, partial(_volatility_loop, z, 64))
        yield [
            f"Volatility, {STEPS:,} steps, own likelihood, {name} f",
            f"{duration(own / STEPS)} a step, {_error(right, ours()):.0e} sd",
            f"NumPy loop, 64 nodes: {duration(theirs / STEPS)}, {_error(right, rough):.0e} sd",
            f"{own / theirs:.2f}× the time",
            f"{target}×",
            verdict(own <= target * theirs),
        ]
    system = System(prior, Dynamics(RHO, SIGMA**2), Volatility(offset=MU))
    ours = partial(log_likelihood, *system, z)
    own, theirs = race(ours, partial(_volatility_loop, z, 64))
    yield [
        "The same with `Volatility`, likelihood only",
        f"{duration(own / STEPS)} a step, error {abs(ours() - total):.0e}",
        f"that loop: {duration(theirs / STEPS)}, error {abs(rough_total - total):.0e}",
        f"{theirs / own:.2f}× faster",
        "2×",
        verdict(theirs >= 2 * own),
    ]


def growth_model(steps: int = 200) -> Iterator[list[str]]:
    z, sensor = growth.simulate(steps, seed=7)[1], Measurement(growth.h, 1)

    def fixed(count: int) -> np.ndarray:
        nodes = np.linspace(-40, 40, count)

        def kernel(k: int) -> np.ndarray:
            return normal(nodes[:, None] - growth.f(nodes, None, k), 10.0) * (nodes[1] - nodes[0])

        return loop(z, nodes, 5.0, kernel, lambda seen, x, k: -0.5 * (seen - growth.h(x[:, 0], k)) ** 2)[0]

    ours = partial(run_filter, Density.gaussian(0, 5), Dynamics(growth.f, 10), sensor, z, progress=False)
    right = fixed(1400)
    error = _error(right, ours())
    for label, wanted, target in (("as accurate", error, "2×"), ("within 10⁻³ sd", 1e-3, "")):
        count = next((count for count in range(100, 1000, 25) if _error(right, fixed(count)) <= wanted), 1000)
        own, theirs = race(ours, partial(fixed, count))
        yield [
            f"Growth model, {steps} steps; the loop {label}",
            f"{duration(own / steps)} a step, {error:.0e} sd",
            f"NumPy loop, {count} nodes: {duration(theirs / steps)}, {_error(right, fixed(count)):.0e} sd",
            f"{theirs / own:.2f}× faster",
            target,
            verdict(theirs >= 2 * own) if target else "",
        ]
