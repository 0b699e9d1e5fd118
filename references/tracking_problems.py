"""Textbook problems of tracking and navigation in three to six dimensions, and a bootstrap filter for any of them."""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from matplotlib.cbook import get_sample_data
from scipy.linalg import block_diag
from scipy.ndimage import map_coordinates

from examples import robot
from pointmass import Density, Dynamics, Measurement, System
from references.dense import Answer

TURN = 2 * np.pi


class Problem(NamedTuple):
    """x' = f(x) + inputs + w and z = h(x) + v, all Gaussian."""

    name: str
    steps: int
    mean: Any
    sds: Any
    f: Any
    noise: np.ndarray
    h: Callable[..., np.ndarray]
    errors: Any
    angles: Any = None
    """The periods of the measurement's entries, as `periods` are the state's."""
    periods: Any = None
    push: Any = 0.0
    start: Any = None
    """The true first state. Without one, it is drawn from the prior."""

    def move(self, x: np.ndarray) -> np.ndarray:
        return (self.f(x, None, 0) if callable(self.f) else x @ self.f.T) + self.push

    def system(self) -> System:
        prior, dynamics = Density.gaussian(self.mean, np.square(self.sds)), Dynamics(self.f, self.noise, self.periods)
        return System(prior, dynamics, Measurement(self.h, np.square(self.errors), self.angles))

    def data(self, seed: int) -> dict[str, Any]:
        rng, z = np.random.default_rng(seed), []
        x = rng.normal(self.mean, self.sds) if self.start is None else np.array(self.start, float)
        for _ in range(self.steps):
            z.append(self.h(x[None], 0)[0] + rng.normal(0, self.errors))
            x = self.move(x[None])[0] + rng.multivariate_normal(0 * x, self.noise)
        return {
            "measurements": np.array(z),
            "inputs": np.tile(self.push, (self.steps, 1)) if np.any(self.push) else None,
        }

    def bootstrap(self, z: np.ndarray, count: int, seed: int = 0) -> Answer:
        """With systematic resampling. An angle of the state must stay well within one turn."""
        rng, ndim, means, covs, total = np.random.default_rng(seed), len(self.mean), [], [], 0.0
        variances, directions = np.linalg.eigh(self.noise)
        factor = (directions * np.sqrt(variances.clip(0))).T
        turns = np.flatnonzero(np.broadcast_to(self.angles, len(self.errors)) != None)  # noqa: E711
        particles = self.mean + self.sds * rng.standard_normal((count, ndim))
        for seen in z:
            misses = seen - self.h(particles, 0)
            misses[:, turns] -= TURN * np.rint(misses[:, turns] / TURN)
            logs = np.square(misses) @ (-0.5 / np.square(self.errors))
            weights = np.exp(logs - logs.max())
            total += logs.max() + np.log(weights.mean()) - np.log(np.sqrt(TURN) * np.array(self.errors)).sum()
            weights /= weights.sum()
            means.append(weights @ particles)
            covs.append(np.diag(weights @ np.square(particles - means[-1])))
            chosen = np.searchsorted(weights.cumsum(), (rng.random() + np.arange(count)) / count).clip(0, count - 1)
            particles = self.move(particles[chosen]) + rng.standard_normal((count, ndim)) @ factor
        return Answer(np.array(means), np.array(covs), total)


def _steady(ndim: int) -> tuple[np.ndarray, np.ndarray]:
    """Positions and then their speeds: the matrix, and the noise of a unit diffusion."""
    return np.kron([[1, 1], [0, 1.0]], np.eye(ndim)), np.kron([[1 / 3, 0.5], [0.5, 1]], np.eye(ndim))


def _bearing(x: np.ndarray, k: int) -> np.ndarray:
    return np.arctan2(x[:, 1:2], x[:, :1])


def _radar(x: np.ndarray, k: int) -> np.ndarray:
    return np.column_stack([np.hypot(x[:, 0], x[:, 1]), _bearing(x, k)])


def _radar_in_space(x: np.ndarray, k: int) -> np.ndarray:
    ground = np.hypot(x[:, 0], x[:, 1])
    return np.column_stack([np.hypot(ground, x[:, 2]), _bearing(x, k), np.arctan2(x[:, 2], ground)])


@cache
def _heights() -> np.ndarray:
    return get_sample_data("jacksboro_fault_dem.npz")["elevation"][::-1].T.astype(float)


def _ground(x: np.ndarray) -> np.ndarray:
    return map_coordinates(_heights(), (x[:, :2] / [74.5, 92.5]).T, order=1)


def _turning(x: np.ndarray, u: Any, k: int) -> np.ndarray:
    """Positions, speeds, and the rate of turn."""
    speed, rate = x[:, 2] + 1j * x[:, 3], x[:, 4]
    moved, speed = speed * np.exp(0.5j * rate) * np.sinc(rate / TURN), speed * np.exp(1j * rate)
    return np.column_stack([x[:, 0] + moved.real, x[:, 1] + moved.imag, speed.real, speed.imag, rate])


def problems() -> dict[str, Problem]:
    (move, noise), (in_space, noise_in_space), angles = _steady(2), _steady(3), [None, TURN]
    found = [
        Problem("radar", 20, [1000, 500, 10, -5], [50, 50, 5, 5], move, noise / 2, _radar, [5, 0.02], angles),
        # The paper's authors navigate by the terrain with these two set-ups.
        Problem(
            "terrain",
            15,
            [9000, 9000, 50, 50],
            [5, 5, 0.7, 0.7],
            move,
            noise,
            lambda x, k: np.column_stack([_ground(x), x[:, 2:]]),
            [3, 1, 1],
        ),
        Problem(
            "terrain with a bias",
            15,
            [9000, 9000, 0],
            np.sqrt([25, 25, 10]),
            np.diag([1, 1, 0.96925]),
            np.diag([36, 36, 0.05]),
            lambda x, k: (_ground(x) + x[:, 2])[:, None],
            [3**0.5],
            push=np.array([50.0, 50, 0]),
        ),
        Problem(
            "robot",
            10,
            robot.START,
            [0.2] * 3,
            robot.drive,
            robot.STEP_SD**2 * np.eye(3),
            robot.bearings,
            [robot.BEARING_SD] * 4,
            TURN,
            [None, None, TURN],
        ),
        # Gordon, Salmond and Smith (1993).
        Problem(
            "bearings only",
            24,
            [0, 0.4, 0, -0.05],
            [0.5, 0.3, 0.005, 0.01],
            move,
            1e-6 * np.kron([[0.25, 0.5], [0.5, 1]], np.eye(2)),
            _bearing,
            [0.005],
            TURN,
            start=[-0.05, 0.7, 0.001, -0.055],
        ),
        Problem(
            "turn of unknown rate",
            20,
            [1000, 500, 10, -5, 0.05],
            [20, 20, 3, 3, 0.05],
            _turning,
            block_diag(noise / 2, 1e-4),
            _radar,
            [5, 0.02],
            angles,
        ),
        Problem(
            "radar in space",
            20,
            [1000, 500, 300, 10, -5, 1],
            [50, 50, 50, 5, 5, 5],
            in_space,
            noise_in_space / 2,
            _radar_in_space,
            [5, 0.02, 0.02],
            [None, TURN, TURN],
        ),
    ]
    return {problem.name: problem for problem in found}
