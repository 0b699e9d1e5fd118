"""Plain filters for the models in examples/."""

import numpy as np
from scipy.ndimage import gaussian_filter

from examples import robot, terrain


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


def dense_navigation(velocities: np.ndarray, heights: np.ndarray, step: float = 10.0) -> np.ndarray:
    """On one fine grid of ±7 sd that moves with the known velocity."""
    line = np.arange(-7 * terrain.START_SD, 7 * terrain.START_SD, step)
    offsets, centre, means = np.stack(np.meshgrid(line, line, indexing="ij"), -1).reshape(-1, 2), terrain.START, []
    masses = np.exp(-0.5 * np.square(offsets / terrain.START_SD).sum(axis=1))
    for velocity, measured in zip(velocities, heights, strict=True):
        masses[masses < 1e-40] = 0
        held = np.flatnonzero(masses)
        masses[held] *= np.exp(-0.5 * ((measured - terrain.height(centre + offsets[held])) / terrain.SENSOR_SD) ** 2)
        masses /= masses.sum()
        means.append(centre + masses @ offsets)
        masses = gaussian_filter(masses.reshape(line.size, -1), terrain.DRIFT_SD / step, truncate=8).ravel()
        centre = centre + velocity
    return np.array(means)
