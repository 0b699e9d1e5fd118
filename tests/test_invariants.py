"""What must hold for every kind of model, in every verb and with every option. The benchmark runs many more."""

import numpy as np
import pandas as pd
import pytest
import yaml

from pointmass import run_filter, smooth
from pointmass.files.system import SystemFile
from references import invariants
from references.catalogue.models import make

SEED = 2
# Every kind of motion in 1-D. Most kinds in 2-D take too long for a test.
IN_1D = invariants.models(SEED, 1, 1)
IN_2D = [
    ("Laplace steps", "Gaussian", 2, invariants.STEPS, [SEED, 2, 0]),
    ("bounded", "counts", 2, invariants.STEPS, [SEED, 2, 1]),
    ("turning", "returns", 2, invariants.STEPS, [SEED, 2, 2]),
]


@pytest.mark.parametrize("arguments", IN_1D + IN_2D, ids=lambda entry: f"{entry[2]}-D {entry[0]}; {entry[1]}")
def test_invariants(arguments):
    failed, compared = invariants.violations(make(*arguments))
    assert failed == []
    assert compared > 15


def test_late_paths_would_be_caught(monkeypatch):
    def late(*system, **options):
        found = smooth(*system, **options)
        found.paths = None if found.paths is None else np.roll(found.paths, 1, axis=1)
        return found

    monkeypatch.setattr(invariants, "smooth", late)
    failed, _ = invariants.violations(make("decay", "Gaussian", 1, invariants.STEPS, SEED))
    assert any("the paths' means" in failure for failure in failed)


DYNAMICS = {
    "linear": {"f": 0.9, "noise": 0.3},
    "Student": {"f": 1, "noise": {"distribution": "t", "df": 3, "scale": 0.4}},
    "bounded": {"f": 0.9, "noise": 0.3, "bounds": [-1, 4]},
}


@pytest.mark.parametrize("verb", [run_filter, smooth])
@pytest.mark.parametrize("kind", DYNAMICS)
def test_the_command_line_agrees(kind, verb, cli, tmp_path):
    z, paths = [0.4, 1.3, np.nan, 2.2, 0.1], [tmp_path / name for name in ("system.yaml", "z.csv", "out.csv")]
    parts = {"prior": {"mean": 0, "covariance": 1}, "dynamics": DYNAMICS[kind], "measurement": {"h": 1, "noise": 0.5}}
    paths[0].write_text(yaml.safe_dump(parts))
    pd.DataFrame({"z": z}).to_csv(paths[1], index=False, na_rep="NaN")
    cli("filter" if verb is run_filter else "smooth", *paths[:2], "-o", paths[2])
    system = SystemFile(paths[0]).build()
    expected, written = verb(system.prior, system.dynamics, system.log_likelihood, z).to_frame(), pd.read_csv(paths[2])
    assert written[expected.columns].to_numpy() == pytest.approx(expected.to_numpy(), rel=1e-8)
