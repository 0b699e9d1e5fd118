"""Profile intervals, stored fits, the sampler's example, and the options of `pointmass fit`."""

import doctest
import pickle
import shlex
import signal
import warnings

import numpy as np
import pytest
from scipy import optimize, special, stats

import pointmass
from examples import posterior
from pointmass import Density, Dynamics, FitWarning, InputError, Measurement, System, fit
from pointmass._fitting import profiles
from pointmass._fitting.objective import FitObjective
from pointmass.cli.main import main
from references.dense import kalman

pytestmark = pytest.mark.filterwarnings("error")
Z = np.array([1.3, 5.9, 2.2, -1.4, 3.1, 1.9, 6.0, 0.2])


def build(mean, extra):
    """Independent readings with the variance 1 + extra."""
    return System(Density.gaussian(0, 1), Dynamics(0, 1), Measurement(lambda x, k: x + mean, extra))


def extra_interval(z, level):
    def loss(extra):
        heights = [stats.norm(z.mean(), (1 + own) ** 0.5).logpdf(z).sum() for own in (max(z.var() - 1, 0), extra)]
        return 2 * (heights[0] - heights[1]) - stats.chi2(1).ppf(level)

    middle = max(z.var() - 1, 0)
    return 0 if loss(0) < 0 else optimize.brentq(loss, 0, middle), optimize.brentq(loss, middle, 1e3)


@pytest.fixture(scope="module")
def found():
    return fit(build, Z, {"mean": 0, "extra": 1})


@pytest.mark.parametrize("level", [0.95, 0.6, 0.99])
def test_intervals_against_their_formulas(found, level):
    reach = (Z.var() * np.expm1(stats.chi2(1).ppf(level) / Z.size)) ** 0.5
    intervals = found.intervals(level, method="profile")
    assert intervals["mean"] == pytest.approx((Z.mean() - reach, Z.mean() + reach), abs=0.01 * reach)
    assert intervals["extra"] == pytest.approx(extra_interval(Z, level), rel=0.01)


@pytest.mark.parametrize("scale", [0.3, 0.5])
def test_an_interval_that_ends_on_the_bound(scale):
    with warnings.catch_warnings(action="ignore", category=FitWarning):
        found = fit(build, scale * Z, {"mean": 0, "extra": 1})
    assert found.on_bound == ["extra"] * (scale < 0.4)
    assert found.profile("extra").interval() == pytest.approx(extra_interval(scale * Z, 0.95), rel=0.01)


def test_an_undetermined_parameter_has_all_of_its_range():
    with pytest.warns(FitWarning, match="does not determine"):
        found = fit(lambda a, b: build(a + b, 4), Z, {"a": 1, "b": 1}, {"a": (-5, 5)})
    assert found.profile("a").interval() == (-5, 5)


def test_the_plot_and_bad_names(found):
    panel = found.profile("extra").plot().axes[0]
    assert panel.get_xlabel() == "extra"
    assert f"{found.profile('extra').interval()[1]:.4g}" in panel.get_title()
    with pytest.raises(InputError, match="did you mean 'extra'"):
        found.profile("extr")
    with pytest.raises(InputError, match="did you mean 'profile'"):
        found.intervals(method="profil")


def test_the_examples_in_the_docstrings():
    failed, attempted = doctest.testmod(profiles, extraglobs={"np": np, **vars(pointmass)})
    assert attempted
    assert not failed


def test_a_pickle_keeps_the_profiles_that_were_computed():
    found = fit(lambda q, r: posterior.build(q, r), posterior.FLOW, {"q": 1e3, "r": 1e4})
    interval, stored = found.profile("r").interval(), pickle.dumps(found)
    opened = pickle.loads(stored)
    assert b"pointmass._fitting" not in stored
    assert (opened.summary(), opened.maxima, opened.profile("r").interval()) == (
        found.summary(),
        found.maxima,
        interval,
    )
    with pytest.raises(InputError, match="fit again"):
        opened.profile("q")
    with pytest.raises(InputError, match="later pointmass"):
        opened.__setstate__(found.__getstate__() | {"format_version": 99})


def test_the_sampler_agrees_with_a_sum_over_kalman_likelihoods():
    logs = np.stack(np.meshgrid(np.linspace(4.5, 10, 12), np.linspace(8.8, 10.4, 12)), -1).reshape(-1, 2)
    heights = [kalman(1000, 1e6, 1, q, 1, r, posterior.FLOW).log_likelihood for q, r in np.exp(logs)]
    heights = heights + stats.norm(posterior.PRIOR_MEAN, posterior.PRIOR_SD).logpdf(logs).sum(axis=1)
    assert np.ptp([posterior.log_posterior(point) for point in logs[::25]] - heights[::25]) < 1e-3
    weights = special.softmax(heights)
    mean, draws = weights @ logs, np.log(posterior.sample(steps=60))
    sd = np.sqrt(weights @ (logs - mean) ** 2)
    # So short a chain holds about a dozen independent draws.
    assert (np.abs(draws.mean(axis=0) - mean) < sd).all()
    assert draws.std(axis=0) == pytest.approx(sd, rel=0.6)


@pytest.fixture
def command(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.savetxt("z.csv", Z)
    (tmp_path / "s.yaml").write_text(
        "prior: {mean: 0, covariance: 1}\ndynamics: {f: 0, noise: 1}\nmeasurement: {h: 1, noise: {start: 900, name: r}}"
    )
    return ["fit", "s.yaml", "z.csv"]


def test_profiles_on_the_command_line(command, tmp_path, capsys):
    assert main([*command, "--plot-profiles", "p.png", "--starts", "2"]) == 0
    printed, centred = capsys.readouterr().out, np.r_[Z, -Z]
    low, high = map(float, printed.splitlines()[1].split()[-3::2])
    # Twice the readings, at the level that doubles the loss.
    assert (low, high) == pytest.approx(extra_interval(centred, stats.chi2(1).cdf(2 * 3.8415)), rel=0.01)
    assert "2 starts converged" in printed
    assert "profile interval" in (tmp_path / "s.fitted.yaml").read_text()
    assert (tmp_path / "p.png").read_bytes().startswith(b"\x89PNG")


def test_an_interrupted_command_says_how_to_go_on(command, monkeypatch, capsys):
    settle, calls = FitObjective.settle, iter([1])
    with monkeypatch.context() as patch:
        patch.setattr(
            FitObjective, "settle", lambda *given: settle(*given) if next(calls, 0) else signal.raise_signal(2)
        )
        assert main(command) == 130
    words = shlex.split(capsys.readouterr().err.splitlines()[-1].partition(" add ")[2])
    assert float(words[1].removeprefix("r=")) < 900
    assert main([*command, *words]) == 0
    assert main([*command, "--start", "s=1"]) == 2
