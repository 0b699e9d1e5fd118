"""Stating regimes, in Python and in a system file, and what comes back."""

import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import linalg

from pointmass import (
    Density,
    Dynamics,
    Filter,
    InputError,
    Measurement,
    Regimes,
    System,
    fit,
    forecast,
    run_filter,
    simulate,
    smooth,
)
from pointmass.regimes import chains
from references import invariants, regimes, stress

CALM, WILD, PRIOR, SENSOR = Dynamics(1, 0.01), Dynamics(1, 2), Density.gaussian(0, 1), Measurement(1, 0.1)
STICKY, Z = [[0.98, 0.02], [0.1, 0.9]], [0.0, 0.1, 2.5, 2.4]
DRIFTING = [Dynamics.continuous(0, noise) for noise in (0.01, 2)]


@pytest.mark.parametrize("index", [4, 5, 10])
def test_a_random_model_in_every_verb(index):
    failed, compared = invariants.violations(regimes.make(regimes.TEST_SEED, index, 1, 6))
    assert failed == [] and compared > 6


@pytest.mark.parametrize("verb", [run_filter, smooth])
def test_a_long_nonlinear_series_against_a_dense_grid(verb):
    model = regimes.make(regimes.TEST_SEED, 0, 1, 5)
    model.motions = [regimes.MOTIONS[kind](np.random.default_rng(0), 1) for kind in ("nonlinear", "noise by state")]
    model.sensors, model.matrix, model.pull = model.sensors[:1] * 2, np.array(STICKY), 2.0
    model.z = regimes.simulated(model, 300, np.random.default_rng(0))
    assert model.answer(verb is smooth, 0.4).errors(verb(*model.system(), model.z)).max() < 1e-3


def test_regimes_are_among_the_random_systems():
    scored = stress.score(stress.TEST_SEED, 4, kind="regimes")
    assert scored.judged and scored.error < 1e-3


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: Regimes([CALM, WILD], [[0.9, 0.2], [0.1, 0.8]]), "row 0 of transition .* sums to 1.1.*transpose"),
        (lambda: Regimes([CALM, WILD], [[1.1, -0.1], [0.1, 0.9]]), "none negative"),
        (lambda: Regimes([CALM, WILD], [[np.nan, 1], [0.1, 0.9]]), "row 0"),
        (lambda: Regimes([CALM, WILD], np.eye(3)), "2 × 2 entries"),
        (lambda: Regimes([CALM, WILD], [[1], [0.1, 0.9]]), "2 × 2 entries"),
        (lambda: Regimes([CALM, WILD], [[None, None], [0.1, 0.9]]), "only one entry"),
        (lambda: Regimes([CALM, WILD]), "transition or odds"),
        (lambda: Regimes(CALM, STICKY), "a list with a Dynamics"),
        (lambda: Regimes([CALM, WILD], STICKY, [0.5, 0.6]), "start must hold"),
        (lambda: Regimes([CALM, WILD], [[1.2, None], [0.1, None]]), r"\[1.2, -0.2\], which has a negative entry"),
        (
            lambda: run_filter(PRIOR, Regimes([CALM, WILD], lambda x, u, k: [[0.9, None], [None, 0.8]]), SENSOR, Z),
            "only in a constant matrix",
        ),
        (
            lambda: run_filter(PRIOR, Regimes([CALM, WILD], lambda x, u, k: np.full((2, 2, len(x)), 0.5)), SENSOR, Z),
            "with the n states first",
        ),
        (lambda: Regimes([CALM, WILD], STICKY, names=["a", "a"]), "2 different name"),
        (lambda: Regimes([CALM, DRIFTING[0]], STICKY), "all be discrete"),
        (lambda: Regimes(DRIFTING, STICKY), "holds rates"),
        (
            lambda: run_filter([PRIOR] * 3, Regimes([CALM, WILD], STICKY), SENSOR, Z),
            "prior is a list of 3, but there are 2",
        ),
        (lambda: run_filter(PRIOR, Regimes([CALM, WILD], STICKY), [SENSOR], Z), "log_likelihood is a list of 1"),
        (lambda: run_filter(PRIOR, CALM, [SENSOR] * 2, Z), "needs Regimes"),
        (
            lambda: run_filter(PRIOR, Regimes([CALM, Dynamics(1, 1, bounds=(0, 1))], STICKY), SENSOR, Z),
            "other periods or bounds",
        ),
        (lambda: run_filter(PRIOR, Regimes([CALM, WILD], STICKY), SENSOR, Z, nodes=30), "fixed nodes"),
        (lambda: run_filter(PRIOR, Regimes([CALM, WILD], STICKY), SENSOR, Z, rule="midpoint"), "a rule cannot"),
        (
            lambda: run_filter(PRIOR, [Regimes([CALM, WILD], STICKY), CALM, CALM], SENSOR, Z),
            "another number of regimes",
        ),
        (
            lambda: run_filter(
                PRIOR, Regimes([CALM, WILD], lambda x, u, k: np.eye(2) * (1 + (k == 2)), [0.5, 0.5]), SENSOR, Z
            ),
            "transition at x=.* sums to 2",
        ),
    ],
)
def test_bad_input_is_named(make, words):
    with pytest.raises(InputError, match=words):
        make()


def test_rows_can_be_completed_or_scaled():
    assert Regimes([CALM, WILD], [[0.98, None], [None, 0.9]]).transition == pytest.approx(np.array(STICKY))
    assert Regimes([CALM, WILD], odds=[[49, 1], [1, 9]]).transition == pytest.approx(np.array(STICKY))
    assert Regimes(DRIFTING, [[None, 0.3], [2, None]]).transition.diagonal().tolist() == [-0.3, -2]


def test_the_start_is_where_the_chain_settles():
    assert run_filter(PRIOR, Regimes([CALM, WILD], STICKY), SENSOR, Z).regimes[0] == pytest.approx([5 / 6, 1 / 6])
    assert chains.stationary(np.array([[1, 1e-100], [0.5, 0.5]]))[1] == pytest.approx(2e-100, rel=1e-9, abs=0)
    assert chains.stationary(np.array([[0, 1.0], [1, 0]])) == pytest.approx([0.5, 0.5])


def test_rates_act_over_the_time_between_measurements():
    rates, times = np.array([[-0.3, 0.3], [2, -2.0]]), np.array([0, 0.5, 0.5, 40])
    ahead = run_filter(PRIOR, Regimes(DRIFTING, rates, [0, 1]), SENSOR, [np.nan] * 4, times=times)
    assert ahead.regimes == pytest.approx(np.array([linalg.expm(rates * time)[1] for time in times]), abs=1e-9)


def test_switching_may_depend_on_the_input_and_the_step():
    switching = Regimes([CALM, WILD], lambda x, u, k: [[1 - u, u], [0.1 * k, 1 - 0.1 * k]], [1, 0])
    ahead = forecast(PRIOR, switching, 2, inputs=[0.5, 0.2])
    assert ahead.regimes == pytest.approx(np.array([[0.5, 0.5], [0.45, 0.55]]))


def test_a_simulation_follows_its_regimes():
    drawn = simulate(
        System(PRIOR, Regimes([CALM, WILD], [[0.8, 0.2], [0.4, 0.6]]), [SENSOR, Measurement(1, 9)]), 3000, seed=0
    )
    wild, (states, z) = drawn.regimes == 1, drawn
    assert wild[1:][wild[:-1]].mean() == pytest.approx(0.6, abs=0.05) and wild.mean() == pytest.approx(1 / 3, abs=0.04)
    assert [np.diff(states[:, 0])[own[1:]].var() for own in (~wild, wild)] == pytest.approx([0.01, 2], rel=0.15)
    assert (z - states[:, 0])[wild].var() == pytest.approx(9, rel=0.15)


@pytest.mark.filterwarnings("ignore::pytest.PytestUnknownMarkWarning")  # from the module that holds the data
def test_the_federal_funds_rate_has_its_published_fit():
    """Stata's figures, as statsmodels' tests have them."""
    from statsmodels.tsa.regime_switching.markov_regression import MarkovRegression
    from statsmodels.tsa.regime_switching.tests.test_markov_regression import fedfunds

    def build(low, high, variance, stay_low, stay_high):
        switching = Regimes([Dynamics(0, 1)] * 2, [[stay_low, None], [None, stay_high]])
        return System(
            PRIOR, switching, [Measurement(lambda x, k, mean=mean: 0 * x + mean, variance) for mean in (low, high)]
        )

    start = {"low": 3, "high": 8, "variance": 5, "stay_low": 0.9, "stay_high": 0.9}
    found = fit(build, fedfunds, start, {"variance": (0, None), "stay_low": (0, 1), "stay_high": (0, 1)})
    assert found.converged and found.log_likelihood == pytest.approx(-508.63592, abs=1e-3)
    assert list(found.params.values()) == pytest.approx([3.70878, 9.55676, 4.44182, 0.9821, 0.94964], rel=2e-3)
    low, high, variance, stay_low, stay_high = found.params.values()
    theirs = MarkovRegression(np.array(fedfunds), 2).smooth([stay_low, 1 - stay_high, low, high, variance])
    assert smooth(*found.system, fedfunds).regimes == pytest.approx(theirs.smoothed_marginal_probabilities, abs=1e-5)


FILE = """
prior: {mean: 0, covariance: 1}
dynamics: {f: 1}
measurement: {h: 1, noise: 0.1}
regimes:
  - {name: calm, dynamics: {noise: 0.01}}
  - {name: =wild, dynamics: {noise: 2}, measurement: {noise: 0.5}}
switching: {transition: [[0.98, null], [0.1, 0.9]], start: [0.5, 0.5]}
"""


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("s.yaml").write_text(FILE)
    Path("z.csv").write_text("z\n" + "\n".join(map(str, Z)))


def test_the_command_line_agrees(files, cli):
    written = pd.read_csv(io.StringIO(cli("smooth", "s.yaml", "z.csv", "--paths", 2, "--check", "--plot", "a.png")))
    switching = Regimes([CALM, WILD], STICKY, [0.5, 0.5], ["calm", "=wild"])
    expected = smooth(PRIOR, switching, [SENSOR, Measurement(1, 0.5)], Z, check=True).to_frame()
    assert written[expected.columns].to_numpy() == pytest.approx(expected.to_numpy(), abs=1e-8)
    assert {"regime_calm", "x_sd_in_=wild", "regime_path2"} <= set(written) and Path("a.png").exists()


def test_the_command_line_fits_a_probability(files, cli):
    Path("s.yaml").write_text(FILE.replace("0.98", "{start: 0.5, bounds: [0, 1], name: stay}"))
    Path("z.csv").write_text("z\n" + "0\n" * 9 + "9\n" * 9)
    cli("fit", "s.yaml", "z.csv")
    assert pd.read_csv(io.StringIO(cli("filter", "s.fitted.yaml", "z.csv")))["regime_=wild"][9] > 0.99


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("switching: {", "other: {", "unknown key"),
        ("0.1, 0.9", "0.1, 0.8", "switching: row 1"),
        ("{noise: 2}", "{nois: 2}", "regimes[1]"),
        ("{noise: 0.5}", "{columns: [y]}", "the same in all regimes"),
    ],
)
def test_a_bad_file_is_named(files, cli, old, new, words):
    Path("s.yaml").write_text(FILE.replace(old, new))
    assert words in cli("filter", "s.yaml", "z.csv", fails=True)


@pytest.mark.parametrize("online", [False, True])
def test_the_regimes_of_an_earlier_result_are_matched_by_name(online):
    market = Regimes([CALM, WILD], STICKY, names=["calm", "wild"])
    result = run_filter(PRIOR, market, SENSOR, Z[:3])
    steps = map(Filter(PRIOR, market, SENSOR).step, Z[:3])
    last, right = [*steps][-1].density if online else result.last, forecast(result.last, market, 1)
    matrix = [[1, 0, 0], [0, 0.9, 0.1], [0, 0.02, 0.98]]
    found = forecast(last, Regimes([Dynamics(1, 9), WILD, CALM], matrix, names=["crash", "wild", "calm"]), 1)
    assert found.regimes[0] == pytest.approx([0, *(result.regimes[-1] @ STICKY)[::-1]], abs=1e-3)
    assert found.sds == pytest.approx(right.sds, rel=1e-3)
    assert forecast(last, Regimes([CALM, WILD], STICKY), 1).regimes == pytest.approx(right.regimes, abs=1e-3)
    with pytest.raises(InputError, match="comes from a run with the regimes"):
        forecast(last, Regimes([CALM, WILD], STICKY, names=["wild", "other"]), 1)
