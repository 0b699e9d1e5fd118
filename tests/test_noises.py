"""Distributions as users have them."""

import warnings

import numpy as np
import pytest
from scipy import stats
from scipy.stats._distr_params import distcont

from pointmass import (
    Density,
    Dynamics,
    GridWarning,
    Measurement,
    forecast,
    predict,
    run_filter,
)

pytestmark = pytest.mark.filterwarnings("error::pointmass.GridWarning")
PRIOR, WALK = Density.gaussian(0, 1), Dynamics(1, 1)


@pytest.mark.parametrize(
    ("noise", "mean", "variance"),
    [
        (stats.vonmises(4), 0, stats.vonmises(4).expect(np.square)),
        (stats.Normal(mu=1, sigma=2), 1, 4),
        (stats.make_distribution(stats.gamma)(a=3.0), 3, 3),
        (stats.Mixture([stats.Normal(mu=-2, sigma=0.5), stats.Normal(mu=2, sigma=0.5)], weights=[0.25, 0.75]), 1, 3.25),
    ],
)
def test_noise_adds_its_moments(noise, mean, variance):
    ahead = forecast(Density.gaussian(0, 4), Dynamics(1, noise), 1)
    assert (ahead.means[0, 0], ahead.covs[0, 0, 0]) == pytest.approx((mean, 4 + variance), abs=2e-3)
    once = predict(Density.gaussian(0, 4, 200), Dynamics(1, noise)).density
    assert (once.mean[0], once.cov[0, 0]) == pytest.approx((mean, 4 + variance), abs=2e-2)


def test_student_noise_in_two_dimensions():
    joint = forecast(Density.gaussian([0, 0], 1), Dynamics(1, stats.multivariate_t([0, 0], df=6)), 1)
    np.testing.assert_allclose(np.r_[joint.means[0], joint.covs[0].diagonal()], [0, 0, 2.5, 2.5], atol=3e-3)
    apart = forecast(Density.gaussian([0, 0], 1), Dynamics(1, stats.t(6, scale=[1, 2])), 1)
    np.testing.assert_allclose(apart.covs[0].diagonal(), [2.5, 7], rtol=2e-3)


def test_a_laplace_tail_does_not_underflow():
    # Far from the reading the likelihood is exp(10x), which shifts a unit Gaussian by 10.
    assert run_filter(PRIOR, WALK, Measurement(1, stats.laplace(scale=0.1)), [999]).means[0, 0] == pytest.approx(
        10, abs=1e-3
    )


# These are too slow for the suite. For most, SciPy itself takes minutes for the densities.
SLOW = (
    "studentized_range",
    "levy_stable",
    "kstwo",
    "ksone",
    "gausshyper",
    "norminvgauss",
    "geninvgauss",
    "genhyperbolic",
    "kappa4",
    "vonmises_line",
)


@pytest.mark.parametrize(("name", "shapes"), [entry for entry in distcont if entry[0] not in SLOW])
def test_every_continuous_scipy_distribution(name, shapes):
    """The quartiles of a narrow prior under the noise are those of the noise. Only one without a variance may warn."""
    noise, levels = getattr(stats, name)(*shapes), [0.25, 0.5, 0.75]
    width = np.ptp(quartiles := noise.ppf(levels))
    with warnings.catch_warnings(record=True, action="always", category=GridWarning) as caught:
        ahead = forecast(Density.gaussian(0, (width / 300) ** 2), Dynamics(1, noise), 1, levels=levels)
    np.testing.assert_allclose(ahead.quantiles[0, :, 0], quartiles, atol=0.005 * width)
    assert all("sd may not exist" in str(warning.message) for warning in caught)
    if not caught and np.isfinite(noise.std()):
        assert (ahead.means[0, 0], ahead.sds[0, 0]) == pytest.approx(
            (noise.mean(), noise.std()), abs=2e-3 * noise.std()
        )
