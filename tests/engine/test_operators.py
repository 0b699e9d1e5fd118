"""Every form of operator is the matrix that it stands for, forwards and backwards."""

import numpy as np
import pytest

from pointmass._engine.operators.base import Identity
from pointmass._engine.operators.building import Unstored
from pointmass._engine.operators.matrices import Band, ByAxis, Dense, Patches, Products, Sparse
from pointmass._engine.operators.powers import Powers

RNG = np.random.default_rng(0)
SQUARE = RNG.dirichlet(np.ones(6), 6)
LEFT, RIGHT = (np.triu(np.tril(RNG.random((5, count)), 2), -1) for count in (4, 7))
OUTER = (LEFT[:, :, None] * RIGHT[:, None]).reshape(5, -1)
ROUND_A_RING = Band(np.array([3, 0]), np.array([3, 1]), np.array([[1.0, 2, 3], [4, 9, 9]]))
POWER = np.linalg.matrix_power(SQUARE, 5) @ (0.75 * np.eye(6) + 0.25 * SQUARE)

# An operator, and its matrix (sources, targets).
OPERATORS = {
    "identity": (Identity(), np.eye(4)),
    "dense": (Dense(RIGHT), RIGHT),
    "sparse": (Sparse(np.tile(np.arange(7), (5, 1)), RIGHT, 7), RIGHT),
    "by axis": (ByAxis([LEFT, SQUARE, RIGHT]), np.kron(np.kron(LEFT, SQUARE), RIGHT)),
    "products": (Products(LEFT, RIGHT), OUTER),
    "patches": (Patches([Band.of(LEFT), Band.of(RIGHT)], (4, 7)), OUTER),
    "a band on a ring": (Patches([ROUND_A_RING], (4,)), np.array([[2.0, 3, 0, 1], [4, 0, 0, 0]])),
    "unstored": (Unstored(lambda rows: Dense(RIGHT[rows])), RIGHT),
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
