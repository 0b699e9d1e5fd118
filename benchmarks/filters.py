"""Whole filters, beside particle filters."""

import json
import subprocess
import time
import warnings
from collections.abc import Iterator
from functools import partial

import numpy as np

from benchmarks.curves import Curves
from benchmarks.timing import duration, race, verdict
from examples import terrain
from pointmass import Density, Dynamics, GridWarning, run_filter
from references.example_filters import dense_navigation

MU, RHO, SIGMA = -1.02, 0.9702, 0.178
FLIGHTS, FLIGHT_STEPS = 6, 100
# Tolerances and budgets of nodes, quickest first.
SETTINGS = {10_000: 0.3, 40_000: 0.1, 250_000: 0.01}


def own_likelihood(z: float, x: np.ndarray, k: int) -> np.ndarray:
    """z ~ N(0, exp(μ + x)), where x' = ρx + σw."""
    return -0.5 * (np.log(2 * np.pi) + MU + x[:, 0] + z * z * np.exp(-MU - x[:, 0]))


def volatility_likelihood(returns: np.ndarray, tolerance: float) -> float:
    system = (Density.gaussian(0, SIGMA**2 / (1 - RHO**2)), Dynamics(RHO, SIGMA**2), own_likelihood)
    return run_filter(*system, returns, tolerance=tolerance, progress=False).log_likelihood


def volatility(curves: Curves, peer_python: str) -> Iterator[list[str]]:
    peer = json.loads(
        subprocess.run([peer_python, "benchmarks/particles_peer.py"], check=True, capture_output=True).stdout
    )
    returns = np.array(peer["returns"])
    converged = volatility_likelihood(returns, 1e-9)
    curves |= {"pointmass": {}, "particles SQMC": {}}
    for count, runs in zip(peer["runs"], map(np.array, peer["runs"].values()), strict=True):
        theirs = (float(np.median(runs[:, 0])), float(np.sqrt(np.mean((runs[:, 1] - converged) ** 2))))
        curves["particles SQMC"][int(count)] = theirs
    for tolerance in (1e-5, 0.03, 1e-3):
        value = volatility_likelihood(returns, tolerance)
        ours = (race(partial(volatility_likelihood, returns, tolerance))[0], abs(value - converged))
        curves["pointmass"][tolerance] = ours
    curves["pointmass"] = dict(sorted(curves["pointmass"].items()))
    ratio = theirs[0] / ours[0]
    yield [
        f"GBP/USD log-likelihood: {value:.5f}",
        f"{duration(ours[0])}, error {ours[1]:.1g}",
        f"SQMC, 10⁴ particles: {duration(theirs[0])}, error {theirs[1]:.1g}",
        f"{ratio:.0f}× faster",
        "20×, error 0.001",
        verdict(ratio >= 20 and ours[1] < 1e-3),
    ]


def bootstrap_filter(velocities: np.ndarray, heights: np.ndarray, count: int) -> np.ndarray:
    """Vectorised, with systematic resampling when the effective size falls below half."""
    rng = np.random.default_rng(0)
    particles, logs, means = rng.normal(terrain.START, terrain.START_SD, (count, 2)), np.zeros(count), []
    for velocity, measured in zip(velocities, heights, strict=True):
        logs -= 0.5 * ((measured - terrain.height(particles)) / terrain.SENSOR_SD) ** 2
        weights = np.exp(logs - logs.max())
        weights /= weights.sum()
        means.append(weights @ particles)
        if 1 / np.square(weights).sum() < count / 2:
            chosen = np.searchsorted(weights.cumsum(), (rng.random() + np.arange(count)) / count)
            particles, logs = particles[np.minimum(chosen, count - 1)], np.zeros(count)
        particles += velocity + rng.normal(0, terrain.DRIFT_SD, (count, 2))
    return np.array(means)


def navigation(curves: Curves) -> Iterator[list[str]]:
    flights = [terrain.fly(FLIGHT_STEPS, seed)[1:] for seed in range(200, 200 + FLIGHTS)]
    converged = np.array([dense_navigation(*flight) for flight in flights])

    def grid_filter(velocities: np.ndarray, heights: np.ndarray, budget: int) -> np.ndarray:
        with warnings.catch_warnings(action="ignore", category=GridWarning):
            options = {"tolerance": SETTINGS[budget], "max_nodes": budget, "progress": False}
            return terrain.navigate(velocities, heights, 41, **options).means

    def score(method: object, size: int) -> tuple[float, float]:
        method(*(part[:5] for part in flights[0]), size)
        start = time.perf_counter()
        means = np.array([method(*flight, size) for flight in flights])
        return (time.perf_counter() - start) / FLIGHTS, float(np.linalg.norm(means - converged, axis=2).mean())

    grids = {budget: score(grid_filter, budget) for budget in SETTINGS}
    swarms = {count: score(bootstrap_filter, count) for count in (3000, 10_000, 30_000, 100_000, 300_000)}
    curves |= {"pointmass": grids, "bootstrap filter": swarms}
    for budget, ours in grids.items():
        count = round(np.interp(ours[0], [seconds for seconds, _ in swarms.values()], list(swarms)))
        theirs = score(bootstrap_filter, count)
        yield [
            f"Terrain, 100 steps, `tolerance={SETTINGS[budget]:g}`, {budget:,} nodes",
            f"{duration(ours[0])}, {ours[1]:.2g} m off",
            f"{count:,} particles: {duration(theirs[0])}, {theirs[1]:.2g} m off",
            f"{theirs[1] / ours[1]:.2g}× nearer",
            "nearer",
            verdict(ours[1] < theirs[1]),
        ]
