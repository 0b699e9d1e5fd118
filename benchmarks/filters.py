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

MU, RHO, SIGMA = -1.02, 0.9702, 0.178
FLIGHTS, FLIGHT_STEPS, TERRAIN_NODES = 8, 100, 81


def volatility_likelihood(returns: np.ndarray, nodes: int, rule: str = "auto") -> float:
    """x' = μ + ρ(x − μ) + σw;  z ~ N(0, exp(x))."""

    def log_likelihood(z: float, x: np.ndarray, k: int) -> np.ndarray:
        return -0.5 * (np.log(2 * np.pi) + x[:, 0] + z * z * np.exp(-x[:, 0]))

    # In x − μ the dynamics have no offset.
    prior = Density.gaussian(0, SIGMA**2 / (1 - RHO**2), nodes)
    result = run_filter(
        prior,
        Dynamics(RHO, SIGMA**2),
        lambda z, x, k: log_likelihood(z, x + MU, k),
        returns,
        rule=rule,
        progress=False,
    )
    return result.log_likelihood


def volatility(curves: Curves, peer_python: str) -> Iterator[list[str]]:
    peer = json.loads(
        subprocess.run([peer_python, "benchmarks/particles_peer.py"], check=True, capture_output=True).stdout
    )
    returns = np.array(peer["returns"])
    converged = volatility_likelihood(returns, 600, "midpoint")
    curves |= {"pointmass": {}, "particles SQMC": {}}
    for count, runs in zip(peer["runs"], map(np.array, peer["runs"].values()), strict=True):
        theirs = (float(np.median(runs[:, 0])), float(np.sqrt(np.mean((runs[:, 1] - converged) ** 2))))
        curves["particles SQMC"][int(count)] = theirs
    for nodes in (12, 16, 24, 32, 64):
        value = volatility_likelihood(returns, nodes)
        ours = (race(partial(volatility_likelihood, returns, nodes))[0], abs(value - converged))
        curves["pointmass"][nodes] = ours
    ratio = theirs[0] / ours[0]
    yield [
        f"GBP/USD log-likelihood, 64 nodes: {value:.5f}",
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
    flights = [terrain.fly(FLIGHT_STEPS, seed)[1:] for seed in range(100, 100 + FLIGHTS)]

    def grid_filter(velocities: np.ndarray, heights: np.ndarray, nodes: int, rule: str = "auto") -> np.ndarray:
        with warnings.catch_warnings(action="ignore", category=GridWarning):
            return terrain.navigate(velocities, heights, nodes, rule=rule, progress=False).means

    converged = np.array([grid_filter(*flight, 601, "midpoint") for flight in flights])

    def score(method: object, size: int) -> tuple[float, float]:
        method(*flights[0], size)
        start = time.perf_counter()
        means = np.array([method(*flight, size) for flight in flights])
        return (time.perf_counter() - start) / FLIGHTS, float(np.linalg.norm(means - converged, axis=2).mean())

    grids = {nodes: score(grid_filter, nodes) for nodes in (41, TERRAIN_NODES, 161)}
    swarms = {count: score(bootstrap_filter, count) for count in (3000, 10_000, 30_000, 100_000, 200_000)}
    curves |= {"pointmass": grids, "bootstrap filter": swarms}
    ours = grids[TERRAIN_NODES]
    count = round(np.interp(ours[0], [seconds for seconds, _ in swarms.values()], list(swarms)))
    theirs = score(bootstrap_filter, count)
    yield [
        f"Terrain navigation, {TERRAIN_NODES}² nodes, 100 steps",
        f"{duration(ours[0])}, {ours[1]:.2g} m off",
        f"{count:,} particles: {duration(theirs[0])}, {theirs[1]:.2g} m off",
        f"{theirs[1] / ours[1]:.1f}× nearer",
        "nearer",
        verdict(ours[1] < theirs[1]),
    ]
