"""Functions that we compute ourselves for speed agree with NumPy's and SciPy's."""

import numpy as np
import pytest
from scipy import stats

from pointmass._engine.operators.base import plain
from pointmass._numerics.closed_forms import closed_form
from pointmass._runtime.user_functions import RowFunction
from pointmass._runtime.vector_math import log_of_masses


def test_exponentials_and_logs():
    logs = np.random.default_rng(0).uniform(-230, 30, (100, 100))
    np.testing.assert_allclose(plain(logs), np.exp(logs), rtol=1e-13)
    np.testing.assert_allclose(log_of_masses(np.exp(logs)), logs, rtol=1e-13, atol=1e-14)
    assert plain(np.array([-np.inf, -1e4])).tolist() == [0, 0]
    assert log_of_masses(np.zeros((1, 1)))[0, 0] == -np.inf


@pytest.mark.parametrize(
    "law",
    [
        stats.t(3),
        stats.t(0.2, 1, scale=1e-5),
        stats.t(df=40, scale=7),
        stats.cauchy(-2, 0.3),
        stats.laplace(scale=4),
        stats.Mixture([stats.Normal(mu=1, sigma=0.01), stats.Normal(mu=-3, sigma=20)], weights=[0.9, 0.1]),
    ],
)
def test_closed_forms(law):
    x = np.sinh(np.linspace(-7, 7, 501))
    np.testing.assert_allclose(closed_form(law, 0)(x), law.logpdf(x), rtol=1e-11, atol=1e-11)


def through_a_closure(x, u, k):
    return np.vectorize(lambda value: value + k)(x)


def through_its_locals(x, u, k):
    return x + locals()["k"]


@pytest.mark.parametrize(
    "reader", [lambda x, u, k: x + k, lambda *given: given[0] + given[2], through_a_closure, through_its_locals, np.add]
)
def test_a_function_is_taken_to_read_k_unless_it_cannot(reader):
    assert not RowFunction(reader, "f").ignores(2)
    assert RowFunction(lambda x, u, k: x + u, "f").ignores(2)
