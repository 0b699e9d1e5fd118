import numpy as np
from scipy import stats

from references.dense import dense


def on_line(x, prior, kernel, log_likelihood, z, smoothed=False):
    """A dense filter on the even nodes x. `kernel(to, source)` is a density."""
    matrix = kernel(x[:, None], x) * (x[1] - x[0])
    return dense(x[:, None], prior(x) * (x[1] - x[0]), lambda k: [matrix], log_likelihood, z, smoothed)


def gaussian_steps(f, variance):
    return lambda to, source: stats.norm.pdf(to, f(source), variance**0.5)


def assert_meets(found, answer, tolerance=1e-3):
    assert answer.errors(found).max() < tolerance
    assert abs(found.log_likelihood - answer.log_likelihood) < 10 * tolerance


VELOCITY = np.array([[1, 1], [0, 1.0]])
WHITE_ACCELERATION = np.array([[1 / 3, 1 / 2], [1 / 2, 1]])
