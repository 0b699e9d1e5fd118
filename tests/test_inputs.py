"""Arrays and functions as users have them."""

import numpy as np
import pandas as pd
import pytest

from pointmass import (
    Density,
    Dynamics,
    InputError,
    Measurement,
    forecast,
    per_state,
    predict,
    run_filter,
    update,
)

pytestmark = pytest.mark.filterwarnings("error::pointmass.GridWarning")
PRIOR, WALK, SENSOR = Density.gaussian(0, 1), Dynamics(1, 1), Measurement(1, 1)


@pytest.mark.parametrize(
    "hidden",
    [
        np.ma.masked_equal([[1, -999], [2, 3]], -999),
        [np.ma.masked_equal([1.0, -999], -999), np.ma.array([2.0, 3])],
        pd.DataFrame({"a": pd.array([1, 2], "Int64"), "b": pd.array([None, 3], "Float64")}),
        [[1, None], [2, 3]],
    ],
)
def test_every_kind_of_missing_entry_is_left_out(hidden):
    both = Measurement([[1], [1]], 1)
    assert run_filter(PRIOR, WALK, both, hidden).means[0, 0] == pytest.approx(0.5, abs=1e-4)
    first = hidden.iloc[0] if hasattr(hidden, "iloc") else hidden[0]
    assert update(PRIOR, both, first).density.mean[0] == pytest.approx(0.5, abs=1e-4)


def test_a_masked_input_is_refused():
    with pytest.raises(InputError, match="inputs must be known"):
        run_filter(PRIOR, WALK, SENSOR, [0, 0, 0], np.ma.masked_equal([1, -999, 1], -999))


@pytest.mark.parametrize(
    "f",
    [
        lambda x, u, k: np.array([x[0] + x[1], x[1]]),
        lambda x, u, k: np.array([[1, 1], [0, 1]]) @ x,
        lambda x, u, k: np.array([x[:, 0] + x[:, 1], x[:, 1]]),
        lambda x, u, k: x / np.linalg.norm(x),
    ],
)
def test_a_function_that_does_not_treat_rows_alike_is_refused(f):
    for step in (predict, lambda *model: forecast(*model, 1)):
        with pytest.raises(InputError, match="per_state"):
            step(Density.gaussian([0, 1], 1, 20), Dynamics(f, 1))


def test_a_function_with_too_few_arguments_is_told_what_it_gets():
    with pytest.raises(TypeError, match=r"f\(x, u, k\)"):
        forecast(Density.gaussian(0, 1), Dynamics(lambda x, k: x, 1), 1)


def test_a_function_of_one_state_serves_as_it_is():
    dynamics = Dynamics(per_state(lambda x, u, k: np.array([[1, 1], [0, 1]]) @ x), 1)
    np.testing.assert_allclose(forecast(Density.gaussian([0, 1], 1), dynamics, 1).covs[0], [[3, 1], [1, 2]], atol=1e-3)
