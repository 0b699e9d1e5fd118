"""Each kind of model that a system file can state, against the library or a closed form."""

import io
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from conftest import ROOT
from scipy import stats

from pointmass import Binomial, Density, Dynamics, Measurement, Poisson, Volatility, run_filter
from references.dense import kalman

PRIOR, WALK, SENSOR = "{mean: 0, covariance: 1}", "{f: 1, noise: 1}", "{h: 1, noise: 1}"
FUNCTIONS = """
import numpy as np
def spread(x, u, k): return 0.1 + 0.1 * x**2
def one(x, u, k, rho): return [rho * x[0]]
def density(y, x, u, k): return -0.5 * ((y - x)[:, 0] ** 2 + np.log(2 * np.pi))
"""


@pytest.fixture
def run(tmp_path, monkeypatch, cli):
    monkeypatch.chdir(tmp_path)
    Path("own.py").write_text(FUNCTIONS)

    def run(*options, data="z\n1\n2\n0\n", command="filter", more="", fails=False, **sections):
        sections = {"prior": PRIOR, "dynamics": WALK, "measurement": SENSOR} | sections
        Path("s.yaml").write_text("".join(f"{key}: {value}\n" for key, value in sections.items()) + more)
        Path("z.csv").write_text(data)
        printed = cli(command, "s.yaml", "z.csv", *options, fails=fails)
        return printed if fails or command == "fit" else pd.read_csv(io.StringIO(printed))

    return run


MIXTURE = "{mixture: [{weight: 3, distribution: norm}, {weight: 1, distribution: norm, loc: 2, scale: '0.5'}]}"


@pytest.mark.parametrize(
    ("sections", "same"),
    [
        ({"dynamics": "{f: '0.5', noise: '1e0'}"}, {"dynamics": Dynamics(0.5, 1)}),
        ({"dynamics": "{f: 1, noise: 1, bounds: [0, null]}"}, {"dynamics": Dynamics(1, 1, bounds=(0, None))}),
        ({"dynamics": "{f: 1, noise: 'own.py:spread'}"}, {"dynamics": Dynamics(1, lambda x, u, k: 0.1 + 0.1 * x**2)}),
        ({"dynamics": "{log_density: 'own.py:density'}"}, {}),
        (
            {"dynamics": "{f: 'own.py:one', noise: 1, per_state: true}", "parameters": "{rho: 0.5}"},
            {"dynamics": Dynamics(0.5, 1)},
        ),
        (
            {"dynamics": "{f: 1, noise: 1, periods: 2pi}", "measurement": "{h: 1, noise: 1, periods: 2pi}"},
            {"dynamics": Dynamics(1, 1, 2 * np.pi), "log_likelihood": Measurement(1, 1, 2 * np.pi)},
        ),
        ({"measurement": "{model: poisson, offset: 0.3}"}, {"log_likelihood": Poisson(offset=0.3)}),
        ({"measurement": "{model: binomial, trials: 5}"}, {"log_likelihood": Binomial(5)}),
        ({"measurement": "{model: volatility, h: 2}"}, {"log_likelihood": Volatility(2)}),
        (
            {"measurement": f"{{h: 1, noise: {MIXTURE}}}"},
            {"log_likelihood": lambda z, x, k: np.log(stats.norm([0, 2], [1, 0.5]).pdf(z - x) @ [0.75, 0.25] + 1e-300)},
        ),
    ],
)
def test_a_file_gives_what_the_library_does(run, sections, same):
    system = {"prior": Density.gaussian(0, 1), "dynamics": Dynamics(1, 1), "log_likelihood": Measurement(1, 1)} | same
    right, found = run_filter(**system, measurements=[1, 2, 0]), run(**sections)
    np.testing.assert_allclose(found[["x_mean", "x_sd"]], np.c_[right.means, right.sds], atol=1e-3)
    assert 0 < found["error"].max() < 1e-3


def test_a_uniform_prior_ends_at_its_bounds(run):
    found = run(prior="{lower: 0, upper: 1, nodes: 8}", data="z\n2\n")
    assert found["x_mean"][0] == pytest.approx(stats.truncnorm(-2, -1, loc=2).mean(), abs=1e-4)


@pytest.mark.parametrize("command", ["filter", "smooth"])
@pytest.mark.parametrize(
    "days", [("2020-01-12", "2020-01-13", "2020-01-17"), ("12/01/2020", "13/01/2020", "17/01/2020")]
)
def test_continuous_time_from_dates_with_a_forecast(run, command, days):
    data = "when,z\n" + "".join(f"{day},{z}\n" for day, z in zip(days, [1, 2, 0], strict=True))
    found = run("--forecast", 1, command=command, dynamics="{drift: 0, diffusion: 2, unit: D}", time="when", data=data)
    right = kalman(0, 1, 1, np.reshape([2, 8, 8], (3, 1, 1)), 1, 1, [1, 2, 0, np.nan], command == "smooth")
    np.testing.assert_allclose(found[["x_mean", "x_sd"]], np.c_[right.means, right.sds], atol=1e-4)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"data": "t,z\n1,1\n3,1\n2,1\n", "time": "t"}, "line 4: time goes backwards"),
        ({"data": "t,z\n01/02/2020,1\n01/03/2020,1\n", "time": "t"}, "--date-format"),
        ({"dynamics": "{drift: 0, diffusion: 1}"}, "time:"),
        ({"dynamics": "{f: 1, noise: qq}", "parameters": "{q: 1}"}, "did you mean 'q'"),
        ({"command": "fit"}, "no free number"),
        ({"more": "state: " + "[" * 5000 + "]" * 5000}, "nested deeper"),
        ({"more": "state: &a [*a]"}, "nested deeper"),
        (
            {"more": "a0: &a0 [1, 1]\n" + "".join(f"a{n + 1}: &a{n + 1} [{f'*a{n}, ' * 9}]\n" for n in range(9))},
            "aliases",
        ),
        ({"more": "#" * 1_100_000}, "1 MB"),
    ],
)
def test_refusals_name_the_cause(run, options, cause):
    assert cause in run(fails=True, **options)


def test_fit_writes_a_file_that_runs_as_it_is(run, cli):
    shutil.copy(ROOT / "examples" / "nile.csv", "nile.csv")
    printed = run(
        "-o",
        "out/fitted.yaml",
        command="fit",
        data=Path("nile.csv").read_text(),
        parameters="{rho: 1, q: {start: 100, bounds: [0, null]}}",
        prior="{mean: 1000, covariance: 1e7}",
        dynamics="{f: 'own.py:one', noise: q, per_state: true}",
        measurement="{h: 1, noise: {start: 1e5}}",
    )
    assert "Log-likelihood -641.524" in printed
    assert "15,09" in printed
    found = pd.read_csv(io.StringIO(cli("smooth", "out/fitted.yaml", "nile.csv", "--check", "--paths", 2)))
    assert found["log_likelihood"].sum() == pytest.approx(-641.5244, abs=1e-3)
    assert found["z_residual"][1:].std() == pytest.approx(1, abs=0.03)
    assert (found["x_path2"] - found["x_mean"]).std() == pytest.approx(found["x_sd"].mean(), rel=0.5)


def test_predict_in_continuous_time(run, cli):
    run(dynamics="{drift: -1, diffusion: 2, offset: 3}", time="t", data="t,z\n0,1\n")
    found = pd.read_csv(io.StringIO(cli("predict", "s.yaml", "--times", 0, 1)))
    assert np.average(found["x"], weights=found["density"]) == pytest.approx(3 * (1 - np.exp(-1)), abs=1e-4)
