"""A column of text where numbers are needed is named in the error."""

import pandas as pd
import pytest

from pointmass import Density, Dynamics, Filter, InputError, Measurement, fit, per_step, run_filter
from pointmass.files.columns import ReadOptions
from pointmass.files.measurements import read_series

SYSTEM = (Density.gaussian(0, 1), Dynamics(1, 1), Measurement(1, 1))
TABLE = pd.DataFrame({"site": [*"aaab"], "flow": [1.0, 2, 3, 4], "note": ["1", "dry", "2", "3"]})
CALLS = {
    "table": lambda: run_filter(*SYSTEM, TABLE[["flow", "note"]]),
    "column": lambda: run_filter(*SYSTEM, TABLE.note),
    "grouped": lambda: run_filter(*SYSTEM, TABLE.groupby("site").note),
    "inputs": lambda: run_filter(*SYSTEM, TABLE.flow, TABLE[["note"]]),
    "grouped inputs": lambda: run_filter(*SYSTEM, TABLE.groupby("site").flow, TABLE.note),
    "times": lambda: run_filter(*SYSTEM, TABLE.flow, times=TABLE.note),
    "per_step": lambda: run_filter(*SYSTEM[:2], Measurement(1, per_step(TABLE.note)), TABLE.flow),
    "fit": lambda: fit(lambda unused: SYSTEM, TABLE.note, {"unused": 1}),
    "row": lambda: Filter(*SYSTEM).step(TABLE.loc[1, ["flow", "note"]]),
}


@pytest.mark.parametrize("call", CALLS)
def test_the_error_names_the_column_and_the_text(call):
    with pytest.raises(InputError, match=r"'note'.*'dry'"):
        CALLS[call]()


def test_a_function_may_still_take_text_as_its_input():
    dynamics = Dynamics(lambda x, u, k: x + (u == "dry"), 1)
    results = run_filter(SYSTEM[0], dynamics, SYSTEM[2], (TABLE.flow * float("nan")).groupby(TABLE.site), TABLE.note)
    assert results["a"].means[:, 0] == pytest.approx([0, 0, 1], abs=1e-3)


@pytest.mark.parametrize(("suffix", "writer"), [("csv", "to_csv"), ("xlsx", "to_excel"), ("parquet", "to_parquet")])
@pytest.mark.parametrize(
    ("columns", "measured", "inputs"),
    [(["flow", "note"], ["note"], []), (["flow", "note"], ["flow"], ["note"]), (["note"], [], [])],
)
def test_the_error_for_a_file_names_the_column(suffix, writer, columns, measured, inputs, tmp_path):
    path = tmp_path / f"table.{suffix}"
    getattr(TABLE[columns], writer)(path, index=False)
    with pytest.raises(InputError, match=r"\bnote\b"):
        read_series(path, ReadOptions(), measured, inputs, 1)
