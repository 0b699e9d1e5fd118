"""A Kalman filter and a simulator, as independent answers for linear Gaussian systems."""

from dataclasses import dataclass

import numpy as np
from scipy import stats


@dataclass
class LinearSystem:
    F: np.ndarray
    Q: np.ndarray
    H: np.ndarray
    R: np.ndarray
    P: np.ndarray

    def __post_init__(self):
        for name, value in vars(self).items():
            setattr(self, name, np.atleast_2d(value).astype(float))

    def simulate(self, steps, seed=0, inputs=None):
        rng = np.random.default_rng(seed)

        def draw(cov):
            return rng.multivariate_normal(np.zeros(len(cov)), cov)

        state, measurements = draw(self.P), []
        for k in range(steps):
            measurements.append(self.H @ state + draw(self.R))
            state = self.F @ state + draw(self.Q) + (0 if inputs is None else inputs[k])
        return np.array(measurements)

    def filter(self, measurements, inputs=None):
        mean, cov, means, covs, total = np.zeros(len(self.P)), self.P, [], [], 0.0
        for k, z in enumerate(measurements):
            seen = ~np.isnan(z)
            if seen.any():
                rows = self.H[seen]
                spread = rows @ cov @ rows.T + self.R[np.ix_(seen, seen)]
                total += stats.multivariate_normal(rows @ mean, spread).logpdf(z[seen])
                gain = cov @ rows.T @ np.linalg.inv(spread)
                mean, cov = mean + gain @ (z[seen] - rows @ mean), cov - gain @ spread @ gain.T
            means.append(mean)
            covs.append(cov)
            mean, cov = self.F @ mean + (0 if inputs is None else inputs[k]), self.F @ cov @ self.F.T + self.Q
        return np.array(means), np.array(covs), total


VELOCITY, WHITE_ACCELERATION = np.array([[1, 1], [0, 1]]), np.array([[1 / 3, 1 / 2], [1 / 2, 1]])
SYSTEMS = {
    "1-D": LinearSystem(0.9, 1, 1, 0.5, 4),
    "1-D, tiny noise": LinearSystem(1, 1e-6, 1, 1, 1),
    "1-D, narrow likelihood": LinearSystem(0.95, 1, 1, 1e-6, 9),
    "2-D": LinearSystem(VELOCITY, 0.3 * WHITE_ACCELERATION, [[1, 0]], 1, np.diag([4, 1])),
    "2-D, singular noise": LinearSystem(VELOCITY, 0.2 * np.outer([0.5, 1], [0.5, 1]), [[1, 0]], 1, np.eye(2)),
    "2-D, rotation": LinearSystem(
        [[0.8, 0.5], [-0.5, 0.8]], [[1, 0.6], [0.6, 1]], np.eye(2), [[1, 0.3], [0.3, 2]], np.eye(2)
    ),
}
FOUR_D = LinearSystem(
    np.kron(np.eye(2), VELOCITY),
    np.kron(np.eye(2), 0.3 * WHITE_ACCELERATION),
    np.eye(4)[::2],
    np.eye(2),
    np.diag([4, 1, 4, 1]),
)
