"""Each kind of measurement, with its values by step and its limits, in every verb, against a dense grid."""

import pickle
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pytest
import yaml
from answers import assert_meets
from scipy import special, stats

from pointmass import (
    Binomial,
    Density,
    Dynamics,
    Filter,
    InputError,
    Measurement,
    NegativeBinomial,
    Poisson,
    StudentVolatility,
    Volatility,
    forecast,
    per_step,
    run_filter,
    simulate,
    smooth,
)
from references.dense import dense, dense_masses, kalman

pytestmark = pytest.mark.filterwarnings("error")

STEPS, PRIOR, DYNAMICS = 14, Density.gaussian(0, 1), Dynamics(0.9, 0.15)
X = np.linspace(-8, 8, 1601)
KERNEL, START = stats.norm.pdf(X[:, None], 0.9 * X, 0.15**0.5) * 0.01, stats.norm.pdf(X) * 0.01
RNG = np.random.default_rng(5)
SIZE, COUNT, SLOPE = RNG.uniform(0.2, 3, 400), RNG.integers(0, 30, 400), RNG.normal(0, 1.5, 400)


class Kind(NamedTuple):
    sensor: Any
    """Of the steps that it is for."""
    law: Any
    """Of x and the step, by SciPy."""
    section: Any = None
    limits: Any = lambda k: (-np.inf, np.inf)


def overdispersed(x, k):
    return stats.nbinom(4, 4 / (4 + np.exp(1 + x[:, 0])))


KINDS = {
    "counts": Kind(lambda _: Poisson(offset=1), lambda x, k: stats.poisson(np.exp(1 + x))),
    "returns": Kind(lambda _: Volatility(), lambda x, k: stats.norm(0, np.exp(x / 2))),
    "offsets": Kind(
        lambda rows: Poisson(offset=per_step(SIZE[rows])),
        lambda x, k: stats.poisson(np.exp(x + SIZE[k])),
        {"model": "poisson", "offset": {"column": "size"}},
    ),
    "large exposures": Kind(
        lambda rows: Poisson(offset=5, exposure=per_step(SIZE[rows])),
        lambda x, k: stats.poisson(SIZE[k] * np.exp(5 + x)),
        {"model": "poisson", "offset": 5, "exposure": {"column": "size"}},
    ),
    "trials": Kind(
        lambda rows: Binomial(per_step(COUNT[rows])),
        lambda x, k: stats.binom(COUNT[k], special.expit(x)),
        {"model": "binomial", "trials": {"column": "count"}},
    ),
    "a regressor and a reported error": Kind(
        lambda rows: Measurement(per_step(SLOPE[rows]), per_step(SIZE[rows])),
        lambda x, k: stats.norm(SLOPE[k] * x, SIZE[k] ** 0.5),
        {"h": [[{"column": "slope"}]], "noise": {"column": "size"}},
    ),
    "a noise for each step": Kind(
        lambda rows: Measurement(1, per_step([stats.laplace(0, size) for size in SIZE[rows]])),
        lambda x, k: stats.laplace(x, SIZE[k]),
    ),
    "censored": Kind(
        lambda _: Measurement(1, 0.2, limits=(-0.2, 0.7)),
        lambda x, k: stats.norm(x, 0.2**0.5),
        {"h": 1, "noise": 0.2, "limits": [-0.2, 0.7]},
        lambda k: (-0.2, 0.7),
    ),
    "a detection limit by step": Kind(
        lambda rows: Measurement(1, stats.t(4, scale=0.3), limits=(per_step(SLOPE[rows]), None)),
        lambda x, k: stats.t(4, x, 0.3),
        {"h": 1, "noise": {"distribution": "t", "df": 4, "scale": 0.3}, "limits": [{"column": "slope"}, None]},
        lambda k: (SLOPE[k], np.inf),
    ),
    "negative binomial": Kind(
        lambda rows: NegativeBinomial(3, exposure=per_step(SIZE[rows])),
        lambda x, k: stats.nbinom(3, 3 / (3 + SIZE[k] * np.exp(x))),
        {"model": "negative_binomial", "size": 3, "exposure": {"column": "size"}},
    ),
    "Student returns": Kind(
        lambda _: StudentVolatility(5), lambda x, k: stats.t(5, 0, np.exp(x / 2)), {"model": "volatility", "df": 5}
    ),
    "any family, top-coded": Kind(
        lambda _: Measurement.from_distribution(overdispersed, limits=(None, 4)),
        lambda x, k: overdispersed(x[:, None], k),
        {"distribution": "test_measurements:overdispersed", "limits": [None, 4]},
        lambda k: (-np.inf, 4),
    ),
    "a family that reads the step": Kind(
        lambda _: Measurement.from_distribution(lambda x, k: stats.gamma(SIZE[k] + 0.3, scale=np.exp(x[:, 0]))),
        lambda x, k: stats.gamma(SIZE[k] + 0.3, scale=np.exp(x)),
    ),
    "a newer distribution": Kind(
        lambda _: Measurement.from_distribution(lambda x, k: stats.Normal(mu=x, sigma=np.exp(x / 4))),
        lambda x, k: stats.norm(x, np.exp(x / 4)),
    ),
}


def is_discrete(law):
    return hasattr(law.dist, "pmf")


def by_hand(kind):
    def log_likelihood(z, x, k):
        law, (low, high) = kind.law(x[:, 0], k), kind.limits(k)
        if z <= low or z >= high:
            return law.logcdf(low) if z <= low else law.logsf(high - is_discrete(law))
        return law.logpmf(z) if is_discrete(law) else law.logpdf(z)

    return log_likelihood


@pytest.fixture(params=KINDS)
def case(request):
    kind = KINDS[request.param]
    sensor = kind.sensor(slice(STEPS))
    z = simulate((PRIOR, DYNAMICS, sensor), STEPS, seed=3).measurements
    z[5] = np.nan
    return kind, sensor, z


def answer(kind, z, smoothed=False):
    return dense(X[:, None], START, lambda k: [KERNEL], by_hand(kind), z, smoothed)


def test_the_verbs(case):
    kind, sensor, z = case
    right = answer(kind, z)
    assert_meets(run_filter(PRIOR, DYNAMICS, sensor, z), right)
    assert_meets(smooth(PRIOR, DYNAMICS, sensor, z, check=True), answer(kind, z, smoothed=True))
    online = Filter(PRIOR, DYNAMICS, sensor)
    assert (np.abs([online.step(seen).mean for seen in z] - right.means) / right.sds).max() < 1e-3


@pytest.mark.parametrize("case", [name for name, kind in KINDS.items() if kind.section], indirect=True)
def test_a_system_file(case, cli, tmp_path):
    kind, _, z = case
    system, data, output = (tmp_path / name for name in ("system.yaml", "data.csv", "output.csv"))
    parts = {"prior": {"mean": 0, "covariance": 1}, "dynamics": {"f": 0.9, "noise": 0.15}, "measurement": kind.section}
    system.write_text(text := yaml.safe_dump(parts))
    columns = {name: values[:STEPS] for name, values in (("size", SIZE), ("count", COUNT), ("slope", SLOPE))}
    named = {name: values for name, values in columns.items() if f"column: {name}" in text}
    pd.DataFrame({"z": z} | named).to_csv(data, index=False, na_rep="NaN")
    cli("smooth", system, data, "-o", output, "--check")
    found, right = pd.read_csv(output), answer(kind, z, smoothed=True)
    assert np.abs((found[["x_mean"]] - right.means) / right.sds).max(axis=None) < 1e-3
    assert found["z_residual"].isna().tolist() == np.isnan(z).tolist()


def test_predicted_measurements_and_residuals(case):
    kind, sensor, z = case
    found, later = run_filter(PRIOR, DYNAMICS, sensor, z, check=True), slice(STEPS, STEPS + 2)
    ahead = forecast(found.last, DYNAMICS, 2, measurement=kind.sensor(later))
    masses = dense_masses(X[:, None], START, lambda k: [KERNEL], by_hand(kind), np.r_[z, np.nan, np.nan])[0]
    quantiles = np.concatenate([found.predicted_quantiles, ahead.predicted_quantiles])[:, :, 0]
    for k, predicted in enumerate([START, *(KERNEL @ own for own in masses[:-1])]):
        law, (low, high) = kind.law(X, k), kind.limits(k)

        def range_of(value, law=law, predicted=predicted, low=low, high=high):
            """The probabilities below a reading, and up to it."""
            below, up_to = (predicted @ law.cdf(end) for end in (value - is_discrete(law), value))
            return (0 if value <= low else below) - 1e-3, (1 if value >= high else up_to) + 1e-3

        for level, quantile in zip(found.levels, quantiles[k], strict=True):
            assert low <= quantile <= high
            assert quantile % 1 == 0 or not is_discrete(law)
            assert range_of(quantile)[0] < level < range_of(quantile)[1]
        if k < STEPS and z[k] == z[k]:
            assert range_of(z[k])[0] < stats.norm.cdf(found.residuals[k, 0]) < range_of(z[k])[1]
            assert found.predicted[k, 0] == pytest.approx(predicted @ law.mean(), rel=5e-3, abs=2e-3)


@pytest.mark.parametrize("name", ["counts", "trials", "censored", "any family, top-coded"])
def test_residuals_of_data_from_the_model_are_normal_and_repeatable(name):
    system = PRIOR, DYNAMICS, KINDS[name].sensor(slice(400))
    z = simulate(system, 400, seed=0).measurements
    found = run_filter(*system, z, check=True)
    assert stats.kstest(found.residuals[:, 0], "norm").pvalue > 0.01
    assert smooth(*system, z, check=True).residuals == pytest.approx(found.residuals, abs=5e-3)
    assert len(found.plot_residuals().axes) == 3


def test_a_drifting_regression_with_rows_that_are_lacking():
    rows, variances = np.column_stack([np.ones(12), SLOPE[:12]]), SIZE[:12].copy()
    z = rows @ [1, -0.5] + np.random.default_rng(0).normal(0, 0.5, 12)
    z[4] = rows[4, 1] = variances[4] = np.nan
    sensor = Measurement(per_step(rows), per_step(variances))
    found = run_filter(Density.gaussian([0, 0], 4), Dynamics(1, 0.05), sensor, z, check=True)
    mean, cov = np.zeros(2), 4 * np.eye(2)
    for k, row in enumerate(rows):
        if k != 4:
            spread = row @ cov @ row + variances[k]
            assert found.residuals[k, 0] == pytest.approx((z[k] - row @ mean) / spread**0.5, abs=2e-3)
            mean, cov = mean + cov @ row * (z[k] - row @ mean) / spread, cov - np.outer(cov @ row, cov @ row) / spread
        assert found.means[k] == pytest.approx(mean, abs=3e-4)
        cov = cov + 0.05 * np.eye(2)


def test_two_entries_with_their_own_trials_and_one_missing():
    trials, z = np.array([[5, 20], [8, 1], [3, 9], [4, 4]]), np.array([[1, 9], [np.nan, 1], [3, 7], [2, np.nan]])

    def log_likelihood(seen, x, k):
        return np.nansum(stats.binom.logpmf(seen, trials[k], special.expit(x * [1, 0.5])), axis=1)

    found = run_filter(PRIOR, DYNAMICS, Binomial(per_step(trials), [1, 0.5]), z, check=True)
    assert_meets(found, dense(X[:, None], START, lambda k: [KERNEL], log_likelihood, z))
    assert (np.isnan(found.residuals) == np.isnan(z)).all()


YEARS, COUNTS = pd.Index(range(2001, 2009)), np.array([3, 5, 2, 8, 4])


def test_a_series_is_matched_by_its_index_and_serves_the_forecast():
    sizes = pd.Series(SIZE[:8], YEARS)
    sensor, plain = Poisson(exposure=per_step(sizes[::-1])), Poisson(exposure=per_step(SIZE[:5]))
    found = run_filter(PRIOR, DYNAMICS, sensor, pd.Series(COUNTS, YEARS[:5]))
    assert found.means == pytest.approx(run_filter(PRIOR, DYNAMICS, plain, COUNTS).means)
    expected = np.exp((ahead := forecast(found.last, DYNAMICS, 3)).means + ahead.sds**2 / 2)[:, 0] * SIZE[5:8]
    for own in (sensor, Poisson(exposure=per_step(SIZE[:8])), Poisson(exposure=per_step(SIZE[5:8]))):
        assert forecast(found.last, DYNAMICS, 3, measurement=own).predicted[:, 0] == pytest.approx(expected, rel=5e-3)
    for steps, own, cause in ((4, sensor, "2009"), (2, plain, "lacks"), (5, plain, "all 10")):
        with pytest.raises(InputError, match=cause):
            forecast(found.last, DYNAMICS, steps, measurement=own)


def test_columns_are_matched_by_name():
    z = pd.DataFrame({"a": [1, 1], "b": [100, 100]})
    found = [run_filter(PRIOR, DYNAMICS, Poisson([1, 2], exposure=per_step(own)), z) for own in (z, z[["b", "a"]])]
    assert found[0].means == pytest.approx(found[1].means)


def test_a_limit_that_is_lacking_and_misaligned_inputs_are_said():
    with pytest.warns(UserWarning, match="limit is missing at step 1"):
        run_filter(PRIOR, DYNAMICS, Measurement(1, 1, limits=(per_step([0.5, np.nan]), None)), [0.5, 0.5])
    z = pd.Series(COUNTS, YEARS[:5])
    run_filter(PRIOR, DYNAMICS, Poisson(), z, z[1:] / 10)
    with pytest.warns(UserWarning, match="read by position"):
        run_filter(PRIOR, DYNAMICS, Poisson(), z, z[::-1] / 10)


def test_a_filter_gets_later_values_one_at_a_time():
    sensor = Poisson(offset=per_step(SIZE[:2]))
    online, right = Filter(PRIOR, DYNAMICS, sensor), answer(KINDS["offsets"], np.r_[COUNTS, np.nan, 900])
    for z in COUNTS[:2]:
        online.step(z)
    with pytest.raises(InputError, match=r"none for step 2.*offset="):
        online.step(2)
    with pytest.raises(InputError, match="offset"):
        online.step(2, offsets=1)
    for k in (2, 3, 4):
        online = pickle.loads(pickle.dumps(online))
        online.step(COUNTS[k], offset=SIZE[k])
    online.step(None)
    # This surprise has the earlier steps redone.
    assert online.step(900, offset=SIZE[6]).mean == pytest.approx(right.means[-1], abs=1e-4)
    assert not sensor.offset.given


@pytest.mark.parametrize(
    ("sensor", "cause"),
    [
        (lambda: Poisson(offset=per_step(SIZE[:4])), "4 steps, but there are 5"),
        (lambda: Measurement(per_step(SIZE[:7]), 1), "7 steps, but there are 5"),
        (lambda: Poisson(offset=SIZE[:5]), "per_step"),
        (lambda: Poisson(offset=per_step([1, 1, np.nan, 1, 1])), "missing at step 2"),
        (lambda: Poisson(exposure=per_step(-SIZE[:5])), "negative"),
        (lambda: Poisson(exposure=per_step([1, 1, -1, 1, 1])), "step 2"),
        (lambda: Poisson(exposure=per_step([1, 0, 1, 1, 1])), "exposure is 0 at step 1"),
        (lambda: Measurement(1, SIZE[:5]), "per_step"),
        (lambda: Binomial(per_step(SIZE[:5])), "whole number"),
        (lambda: Binomial(per_step([9, 9, 9, 7, 9])), "step 3.*0 to 7"),
        (lambda: Measurement(1, 0), "write a variance"),
        (lambda: Measurement(1, per_step([1, 1, 0, 1, 1])), "write a variance"),
        (lambda: Measurement(1, 1, limits=(2, 1)), "low below high"),
        (lambda: Measurement(1, 1, limits=3), "pair"),
        (lambda: Measurement([1, 1], [[1, 0.5], [0.5, 1]], limits=(0, None)), "independent"),
        (lambda: Measurement.from_distribution(stats.poisson(3)), "function"),
        (lambda: Measurement.from_distribution(lambda x, k: x), "SciPy distribution"),
        (lambda: Measurement.from_distribution(lambda x, k: stats.poisson(np.exp(x[0, [0, 0, 0]]))), "shape"),
        (lambda: per_step(3), "sequence"),
    ],
)
def test_bad_measurements(sensor, cause):
    with pytest.raises(InputError, match=cause):
        run_filter(PRIOR, DYNAMICS, sensor(), COUNTS)


@pytest.mark.parametrize("verb", [run_filter, smooth])
@pytest.mark.parametrize(
    ("mean", "cov", "f", "noise", "h", "unit"),
    [
        (0, 0, 0.9, 0.3, 1, 1),
        (3, 0, 1, 0.3, 1, 1e-12),
        (1e6, 0, 1, 0.3, 1, 1),
        ([0, 1], np.diag([0, 2]), [[1, 1], [0, 1]], np.diag([0, 0.1]), [[1, 0]], 1),
        ([2, 1], np.zeros((2, 2)), [[1, 1], [0, 1]], [[0.1, 0.1], [0.1, 0.2]], [[1, 0]], 1),
    ],
)
def test_a_known_start(mean, cov, f, noise, h, unit, verb):
    mean, cov, noise = np.multiply(mean, unit), np.multiply(cov, unit**2), np.multiply(noise, unit**2)
    z, known = np.ravel(mean)[0] + unit * np.array([0.4, 1.3, 1.8, 3.3]), np.diagonal(np.atleast_2d(cov)) == 0
    found = verb(Density.gaussian(mean, cov), Dynamics(f, noise), Measurement(h, unit**2), z)
    right = kalman(mean, cov + 1e-14 * unit**2 * np.diag(known), f, noise, h, unit**2, z, verb is smooth)
    assert (found.means[0, known] == np.ravel(mean)[known]).all()
    assert not found.sds[0, known].any()
    with np.errstate(all="ignore"):
        assert right.errors(found)[1:].max() < 1e-3
    assert found.log_likelihood == pytest.approx(right.log_likelihood, abs=1e-3)
