"""Every form of operator is the matrix that it stands for, forwards and backwards."""

import numpy as np
import pytest
from scipy import stats

from pointmass._engine.operators.base import Identity
from pointmass._engine.operators.kernels import GaussianKernel, Sources
from pointmass._engine.operators.matrices import ByAxis, Dense, Patches, Products, Reset, Scaled, Sparse
from pointmass._engine.operators.powers import Powers
from pointmass._engine.operators.runs import Band
from pointmass._engine.operators.unstored import Unstored, UnstoredOnLine
from pointmass._numerics.axes import Axis
from pointmass._numerics.lattice import Lattice
from pointmass._numerics.space import Space

RNG = np.random.default_rng(0)
SQUARE = RNG.dirichlet(np.ones(6), 6)
LEFT, RIGHT = (np.triu(np.tril(RNG.random((5, count)), 2), -1) for count in (4, 7))
OUTER = (LEFT[:, :, None] * RIGHT[:, None]).reshape(5, -1)
ROUND_A_RING = Band(np.array([3, 0]), np.array([3, 1]), np.array([[1.0, 2, 3], [4, 9, 9]]))
POWER = np.linalg.matrix_power(SQUARE, 5) @ (0.75 * np.eye(6) + 0.25 * SQUARE)
RING = Lattice([Axis.ring(0, 6, 12)], None, Space.of(1, 6))
IMAGES = Sources(RING.points, (RING.points + 1.3) % 6, np.full((1, 1, 1), 0.25), np.ones(12, bool))
WRAPPED = sum(stats.norm.pdf(RING.points.T + turn, IMAGES.centres, 0.5) for turn in (-6, 0, 6)) / 2


class AboutImages(GaussianKernel):
    locate = None


REPEATING = Powers(Dense(SQUARE), 0.4, squared=True)

# An operator, and its matrix (sources, targets).
OPERATORS = {
    "identity": (Identity(), np.eye(4)),
    "dense": (Dense(RIGHT), RIGHT),
    "sparse": (Sparse(np.tile(np.arange(7), (5, 1)), RIGHT, 7), RIGHT),
    "by axis": (ByAxis([LEFT, SQUARE, RIGHT]), np.kron(np.kron(LEFT, SQUARE), RIGHT)),
    "products": (Products(LEFT, RIGHT), OUTER),
    "patches": (Patches([Band.of(LEFT), Band.of(RIGHT)], (4, 7)), OUTER),
    "a band on a ring": (Patches([ROUND_A_RING], (4,)), np.array([[2.0, 3, 0, 1], [4, 0, 0, 0]])),
    "reset": (Reset(RIGHT[0]), np.tile(RIGHT[0], (5, 1))),
    "scaled": (Scaled(Dense(RIGHT), np.arange(5.0)), np.arange(5.0)[:, None] * RIGHT),
    "unstored": (Unstored(AboutImages(RING.space), IMAGES, RING, 40, None), WRAPPED),
    "unstored on a line": (UnstoredOnLine(IMAGES, RING.axes[0], 40), WRAPPED),
    "an interval for the second time": ([REPEATING.over(2.1) for _ in range(2)][-1], POWER),
    "squared powers": (Powers(Dense(SQUARE), 0.4, squared=True).over(2.1), POWER),
    "repeated powers": (Powers(Dense(SQUARE), 0.4, squared=False).over(2.1), POWER),
}


@pytest.mark.parametrize("name", OPERATORS)
def test_an_operator_is_its_matrix(name):
    operator, matrix = OPERATORS[name]
    masses, gains = (np.random.default_rng(1).random(count) for count in matrix.shape)
    masses[1::3] = 0
    given = masses.copy(), gains.copy()
    assert operator.forward(masses) == pytest.approx(masses @ matrix)
    assert operator.backward(gains, masses) == pytest.approx(masses * (matrix @ gains))
    np.testing.assert_equal((masses, gains), given)
