"""The robot of examples/robot.py, beside a bootstrap filter."""

from collections.abc import Iterator

import numpy as np

from benchmarks.timing import duration, race, verdict
from examples import robot
from pointmass import Density, run_filter

NEAR_SD, STEPS, PARTICLES = 0.2, 10, 200_000


def bootstrap(particles: np.ndarray, measured: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Means and sds, with the heading's circular."""
    means, sds = [], []
    for seen in measured:
        misses = (seen - robot.bearings(particles) + np.pi) % robot.TURN - np.pi
        logs = -0.5 * np.square(misses / robot.BEARING_SD).sum(axis=1)
        weights = np.exp(logs - logs.max())
        weights /= weights.sum()
        mean, resultant = weights @ particles[:, :2], weights @ np.exp(1j * particles[:, 2])
        means.append([*mean, np.angle(resultant)])
        sds.append(np.sqrt([*weights @ (particles[:, :2] - mean) ** 2, -2 * np.log(abs(resultant))]))
        chosen = np.searchsorted(weights.cumsum(), (rng.random() + np.arange(len(weights))) / len(weights))
        particles = robot.drive(particles[np.minimum(chosen, len(weights) - 1)])
        particles += rng.normal(0, robot.STEP_SD, particles.shape)
    return np.array(means), np.array(sds)


def near_start() -> Iterator[list[str]]:
    measured, system = robot.simulate(STEPS, seed=2)[1], robot.system(Density.gaussian(robot.START, NEAR_SD**2, 21))
    right = run_filter(*system, measured, tolerance=1e-4, progress=False)

    def swarm() -> np.ndarray:
        rng = np.random.default_rng(0)
        return bootstrap(rng.normal(robot.START, NEAR_SD, (PARTICLES, 3)), measured, rng)[0]

    def grid() -> np.ndarray:
        return run_filter(*system, measured, tolerance=0.01, progress=False).means

    own, theirs = race(grid, swarm)
    errors = [(np.abs(method() - right.means) / right.sds).max() for method in (grid, swarm)]
    yield [
        "Robot in 3-D, `tolerance=0.01`",
        f"{duration(own / STEPS)} a step, {errors[0]:.0e} sd",
        f"{PARTICLES:,} particles: {duration(theirs / STEPS)}, {errors[1]:.0e} sd",
        f"{theirs / own:.2f}× faster",
        "5×",
        verdict(theirs >= 5 * own),
    ]
