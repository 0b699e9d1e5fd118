"""The predictions and residuals of angles, of a sensor for each regime, and of any of SciPy's distributions."""

import numpy as np
import pytest
from scipy import stats

from pointmass import (
    Binomial,
    Density,
    Dynamics,
    InputError,
    Measurement,
    NegativeBinomial,
    Poisson,
    Regimes,
    Volatility,
    forecast,
    per_step,
    run_filter,
)

pytestmark = pytest.mark.filterwarnings("error")

TURN = 2 * np.pi
LEVELS = np.array([0.025, 0.3, 0.5, 0.75, 0.975])
MEAN, SD = 0.4, 0.5
PRIOR = Density.gaussian(MEAN, SD**2)
NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(60)
STATES, WEIGHTS = MEAN + SD * NODES, WEIGHTS / WEIGHTS.sum()
SHARES = [0.7, 0.3]


def checked(sensor, z):
    still = Dynamics(1, 1)
    dynamics = Regimes([still] * 2, [SHARES] * 2) if isinstance(sensor, list) else still
    found = run_filter(PRIOR, dynamics, sensor, [z], check=True, levels=LEVELS)
    return found.predicted[0, 0], found.predicted_quantiles[0, :, 0], found.residuals[0, 0]


def of(family):
    return Measurement.from_distribution(lambda x, k: family(x[:, 0]))


ANGLES = {
    "wide Gaussian": Measurement(1, 4.0, periods=TURN),
    "von Mises": Measurement(1, stats.vonmises(0.5), periods=TURN),
    "Student": Measurement(1, stats.t(4), periods=TURN),
    "skewed": Measurement(1, stats.gumbel_r(1, 1.2), periods=TURN),
    "across the cut": Measurement(lambda x, k: x + 2.6, 0.3, periods=TURN),
    "noise by step": Measurement(1, per_step([3.0]), periods=TURN),
    "from a distribution": of(lambda x: stats.vonmises(2, x + 40)),
    "concentration by state": of(lambda x: stats.vonmises(kappa=np.exp(x), loc=2 * x)),
    "by regime": [Measurement(lambda x, k: x + 2.5, 0.2, periods=TURN), of(lambda x: stats.vonmises(1, x - 2.5))],
}


@pytest.mark.parametrize("z", [3.0, -1.2 + TURN])
@pytest.mark.parametrize("name", ANGLES)
def test_an_angle_is_predicted_round_the_circle(name, z):
    """The answer integrates the likelihood itself over the state and the circle."""
    sensor = ANGLES[name]
    parts = zip(SHARES, sensor, strict=True) if isinstance(sensor, list) else [(1, sensor)]
    angles = np.linspace(-np.pi, np.pi, 120, endpoint=False)
    density = sum(share * np.exp([part(y, STATES[:, None], 0) for y in angles]) @ WEIGHTS for share, part in parts)
    direction = np.angle(density @ np.exp(1j * angles))
    ends = direction + np.linspace(-np.pi, np.pi, 2001)
    below = np.append(0, np.interp((ends[1:] + ends[:-1]) / 2, angles, density, period=TURN).cumsum())
    below /= below[-1]
    mean, quantiles, residual = checked(sensor, z)
    assert mean == pytest.approx(direction, abs=5e-3)
    assert np.interp(quantiles, ends, below) == pytest.approx(LEVELS, abs=1e-3)
    assert stats.norm.cdf(residual) == pytest.approx(np.interp(ends[0] + (z - ends[0]) % TURN, ends, below), abs=1e-3)


def test_a_plain_entry_beside_an_angle_is_not_wrapped():
    sensor = Measurement([[1], [10]], [4.0, 1.0], periods=[360, None])
    found = run_filter(PRIOR, Dynamics(1, 1), sensor, [[359.0, 12.0]], check=True, levels=[0.975])
    sds = np.sqrt([4.25, 26])
    assert found.residuals[0] == pytest.approx([-1.4, 8] / sds, abs=1e-3)
    assert found.predicted_quantiles[0, 0] == pytest.approx([0.4, 4] + 1.96 * sds, abs=5e-3)


def test_a_far_forecast_of_an_angle_fills_the_circle_once():
    sensor = Measurement(1, 9.0, periods=TURN)
    ahead = forecast(PRIOR, Dynamics(1, 5, periods=TURN), 3, measurement=sensor, levels=[0.025, 0.975])
    assert np.ptp(ahead.predicted_quantiles[-1]) == pytest.approx(0.95 * TURN, abs=5e-3)


def censored(cdf, low=-np.inf, high=np.inf):
    return lambda y: np.select([y < low, y >= high], [0.0, 1.0], cdf(y))


def normal(mean, variance):
    return stats.norm(MEAN + mean, np.sqrt(SD**2 + variance)).cdf


def averaged(family):
    return lambda y: family(STATES).cdf(np.asarray(y)[..., None]) @ WEIGHTS


COUNTS = Poisson(1, 3.0), averaged(lambda x: stats.poisson(np.exp(x + 3)))
GAUSSIAN = Measurement(lambda x, k: x + 30, 9), normal(30, 9)
PAIRS = {
    "counts": (COUNTS, (Poisson(0, 4.1), stats.poisson(np.exp(4.1)).cdf)),
    "counts of two kinds": (
        (Binomial(40), averaged(lambda x: stats.binom(40, 1 / (1 + np.exp(-x))))),
        (NegativeBinomial(3, offset=2), averaged(lambda x: stats.nbinom(3, 3 / (3 + np.exp(x + 2))))),
    ),
    "counts and a Gaussian": (COUNTS, GAUSSIAN),
    "far apart": ((Measurement(1, 0.1), normal(0, 0.1)), GAUSSIAN),
    "returns": ((Volatility(1, 5), averaged(lambda x: stats.norm(0, np.exp(x / 2 + 2.5)))), GAUSSIAN),
    "censored": (
        (Measurement(1, 1, limits=(0, None)), censored(normal(0, 1), low=0)),
        (Measurement(lambda x, k: x + 30, 9, limits=(0, 32)), censored(normal(30, 9), 0, 32)),
    ),
}


@pytest.mark.parametrize("name", PAIRS)
def test_a_sensor_for_each_regime_gives_the_mixture(name):
    sensors, cdfs = zip(*PAIRS[name], strict=True)

    def mixed(y):
        return sum(share * cdf(np.asarray(y, float)) for share, cdf in zip(SHARES, cdfs, strict=True))

    _, quantiles, residual = checked(list(sensors), 25)
    assert (mixed(quantiles - 1e-9) < LEVELS + 2e-4).all()
    assert (mixed(quantiles) > LEVELS - 2e-4).all()
    assert mixed(25 - 1e-9) - 2e-4 < stats.norm.cdf(residual) < mixed(25) + 2e-4


def test_regimes_with_different_periods_are_refused():
    with pytest.raises(InputError, match="different periods"):
        checked([Measurement(1, 1, periods=TURN), Measurement(1, 1, periods=360)], 0.3)


class OnlyADensity(stats.rv_continuous):
    def _pdf(self, x, power):
        return stats.gamma.pdf(x, power)

    def _cdf_single(self, *arguments):
        raise AssertionError("SciPy was asked for an integral")

    _mom0_sc = _mom1_sc = _cdf_single


@pytest.mark.parametrize(
    ("given", "same"),
    [
        (lambda x: OnlyADensity(a=0)(0.5, scale=np.exp(x)), lambda x: stats.gamma(0.5, scale=np.exp(x))),
        (lambda x: OnlyADensity(a=0)(1 + np.exp(x)), lambda x: stats.gamma(1 + np.exp(x))),
        (lambda x: stats.geninvgauss(-0.5, 2, scale=np.exp(x)), lambda x: stats.invgauss(0.5, scale=2 * np.exp(x))),
    ],
    ids=["a pole", "shape by state", "by quadrature"],
)
def test_a_distribution_without_formulas_is_not_integrated_at_every_node(given, same):
    mean, quantiles, residual = checked(of(given), 0.8)
    assert mean == pytest.approx(same(STATES).mean() @ WEIGHTS, rel=1e-3)
    assert averaged(same)(quantiles) == pytest.approx(LEVELS, abs=2e-4)
    assert stats.norm.cdf(residual) == pytest.approx(averaged(same)(0.8), abs=2e-4)


def test_a_mean_that_a_heavy_tail_carries_away_does_not_move_the_quantiles():
    def waiting(x):
        return stats.gamma(3, scale=np.exp(x))

    found = forecast(Density.gaussian(0, 0), Dynamics(1, stats.t(6)), 1, measurement=of(waiting), levels=LEVELS)
    states = stats.t.ppf((np.arange(4000) + 0.5) / 4000, 6)
    assert waiting(states).cdf(found.predicted_quantiles[0]).mean(axis=1) == pytest.approx(LEVELS, abs=1e-3)
