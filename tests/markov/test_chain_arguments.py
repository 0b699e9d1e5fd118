"""The forms that a chain and its data may take, and the errors that name what is wrong."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import optimize, sparse, stats

from pointmass import (
    Density,
    Dynamics,
    Filter,
    ImpossibleMeasurementError,
    InputError,
    Markov,
    Measurement,
    Poisson,
    fit,
    forecast,
    likeliest_path,
    log_likelihood,
    per_step,
    run_filter,
    simulate,
    smooth,
)
from references.chains import Chain, logs_of

pytestmark = pytest.mark.filterwarnings("error")

MATRIX = np.array([[0.9, 0.1], [0.3, 0.7]])
WEATHER = Markov(MATRIX, names=["dry", "wet"])
FRAME = pd.DataFrame(MATRIX, ["dry", "wet"], ["dry", "wet"])
SENSOR = Measurement(1, 0.5)
PASSABLE = np.array([[1, 1, 0, 1], [1, 1, 0, 1], [1, 1, 1, 1]], bool)
SEA = Markov.on_map(PASSABLE, 0.5)
WATER = xr.DataArray(PASSABLE, {"lat": [50.0, 49.5, 49.0], "lon": [1.0, 2.0, 3.0, 4.0]})
RASTERS = np.random.default_rng(0).random((5, 3, 4))
DAYS = pd.date_range("2024-03-01", periods=5)


def with_entry(matrix, place, value):
    changed = np.array(matrix, float)
    changed[place] = value
    return changed


def on_sea(prior=None, sensor=None, z=RASTERS, sea=SEA):
    return smooth(prior, sea, sensor, z, times=range(5))


def of_counts(log_pmf, prior=5):
    return run_filter(prior, Markov.counts(log_pmf), SENSOR, [5.0, 5.0])


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: Markov([[0.9, 0.1], [0.3, 0.6]], names=["dry", "wet"]), r"row 1 \(wet\) of transition sums to 0.9"),
        (lambda: Markov(MATRIX.T), "transpose it"),
        (lambda: Markov([[1.1, -0.1], [0, 1]]), "negative entry, -0.1, in row 0, column 1"),
        (lambda: Markov(with_entry(MATRIX, (1, 0), np.nan)), "nan, in row 1, column 0"),
        (lambda: Markov(sparse.csr_array(with_entry(np.eye(400), (321, 5), 0.5))), "row 321 of transition sums to 1.5"),
        (lambda: Markov(sparse.csr_array(with_entry(np.eye(400), (7, 5), -1))), "row 7, column 5"),
        (lambda: Markov([[0.5, 0.5]]), "square"),
        (lambda: Markov(MATRIX, names="abc"), "2 rows and 1 names"),
        (lambda: Markov(MATRIX, ["dry", "wet"]), "names="),
        (lambda: Markov(), "either a transition or odds"),
        (lambda: Markov.continuous([[-1, 1], [2, -1]]), "row 1 of rates sums to 1"),
        (lambda: Markov.continuous([[1, -1], [2, -2]]), "row 0, column 1"),
        (lambda: run_filter(None, Markov.continuous([[-1, 1], [2, -2]]), SENSOR, [0, 1]), "times="),
        (
            lambda: run_filter([1, 0], Markov(lambda u, k: MATRIX + k), SENSOR, [0, 1, 1]),
            "row 0 of transition at step 1",
        ),
        (lambda: run_filter([1, 0], Markov(lambda u, k: MATRIX * u), SENSOR, [0, 1]), "give inputs="),
        (lambda: run_filter([1, 0], Markov(lambda u, k: np.eye(3)), SENSOR, [0, 1]), "3 rows.*2 states"),
        (lambda: run_filter(None, [WEATHER, Markov(np.eye(3))], SENSOR, [0, 1, 1]), "step 1 have other states"),
        (lambda: run_filter(None, [WEATHER, Dynamics(1, 1)], SENSOR, [0, 1, 1]), "step 1 have other states"),
        (lambda: run_filter([0.5, 0.6], WEATHER, SENSOR, [0]), "sum to 1, not to 1.1"),
        (lambda: run_filter([1.5, -0.5], WEATHER, SENSOR, [0]), "state 1 is -0.5"),
        (lambda: run_filter([1, 0, 0], WEATHER, SENSOR, [0]), "each of the 2 states"),
        (lambda: run_filter("dyr", WEATHER, SENSOR, [0]), "did you mean 'dry'"),
        (lambda: run_filter(Density.gaussian(0, 1), WEATHER, SENSOR, [0]), "a Density is for a continuous state"),
        (lambda: run_filter(None, WEATHER, [SENSOR] * 3, [0]), "list of 3, but there are 2 states"),
        (lambda: run_filter(None, WEATHER, None, [0]), "log_likelihood must be"),
        (lambda: run_filter(None, WEATHER, SENSOR, [0], nodes=9), "leave out rule, nodes and grid"),
        (lambda: Filter(None, WEATHER, SENSOR, "midpoint"), "leave out rule, nodes and grid"),
        (lambda: run_filter(None, WEATHER, Poisson(), [1, 2, 2.5]), r"step 2, \[2.5\], must be whole"),
        (lambda: smooth(None, WEATHER, lambda z, x, k: np.log(x[:, 0] - z), [-1, 0.5]), "step 1, for state dry"),
        (
            lambda: likeliest_path(None, WEATHER, lambda z, x, k: np.log(x[:, 0] - z), [-1, 0.5]),
            "step 1, for state dry",
        ),
        (lambda: likeliest_path(Density.gaussian(0, 1), Dynamics(1, 1), SENSOR, [0]), "paths="),
        (lambda: of_counts(lambda y, x, u, k: stats.poisson.pmf(y, x)), "from x=5 at step 0 sum to"),
        (lambda: of_counts(lambda y, x, u, k: stats.poisson.logpmf(y, x) - 0.1), "from x=5 at step 0 sum to 0.9048"),
        (lambda: of_counts(lambda y, x, u, k: stats.poisson.logpmf(y, x - 6)), "NaN or .inf for y=0, x=5"),
        (lambda: of_counts(lambda y, x, u, k: 0.0), "one number for each"),
        (lambda: of_counts(lambda y, x, u, k: y, stats.norm(5, 1)), "discrete distribution"),
        (lambda: of_counts(lambda y, x, u, k: y, None), "needs a prior"),
        (lambda: of_counts(lambda y, x, u, k: y, 2.5), "whole number"),
        (lambda: Markov.on_map(RASTERS[0], 1), "true or false.*row 0, column 0"),
        (lambda: Markov.on_map(PASSABLE * 0, 1), "no cell"),
        (lambda: Markov.on_map(PASSABLE, with_entry(PASSABLE, (2, 1), -1)), "-1 in row 2, column 1"),
        (lambda: Markov.on_map(PASSABLE, np.ones((4, 3))), "diffusion does not align.*transpose"),
        (lambda: Markov.on_map(PASSABLE, 1, drift=2), "pair"),
        (lambda: on_sea(with_entry(0 * PASSABLE, (1, 2), 1)), "starts on land.*row 1, column 2"),
        (lambda: on_sea(np.ones((3, 4))), "row 0, column 2.*multiply it by passable"),
        (lambda: on_sea(np.ones((3, 5))), r"prior does not align.*\(3, 5\)"),
        (lambda: on_sea(z=RASTERS[:, :2]), "measurements does not align"),
        (lambda: on_sea(z=[*RASTERS[:3], RASTERS[3].T, None]), "raster of step 3 does not align"),
        (lambda: on_sea(z=with_entry(RASTERS, (3, 2, 1), np.nan)), "step 3 is nan in row 2, column 1"),
        (lambda: on_sea(z=np.log(RASTERS)), "for logarithms"),
        (lambda: on_sea(z=np.zeros(5)), "may be None only"),
        (lambda: on_sea(sensor=lambda z, x, k: z.T), "log-likelihood of step 0 does not align"),
        (lambda: on_sea(WATER.assign_coords(lon=[1, 2, 3, 5]), sea=Markov.on_map(WATER, 1)), "index 3 its lon is 5"),
        (lambda: on_sea(WATER[::-1], sea=Markov.on_map(WATER, 1)), "index 0 its lat is 49"),
        (lambda: on_sea(WATER.rename(lat="y"), sea=Markov.on_map(WATER, 1)), "its axes are"),
        (lambda: Filter(None, Markov.on_map(WATER, 1), None).step(WATER[::-1], time=0), "index 0 its lat is 49"),
        (lambda: forecast(on_sea(), Markov.on_map(PASSABLE, 1, spacing=2), times=[9]), "prior does not align"),
        (lambda: forecast(None, SEA, times=[0, 1e9]), "check the unit of time"),
    ],
)
def test_the_error_names_the_place(call, words):
    with pytest.raises(InputError, match=words):
        call()


@pytest.mark.parametrize("verb", [run_filter, smooth, likeliest_path])
def test_a_reading_that_no_state_explains(verb):
    def exact(z, x, k):
        return np.where(x[:, 0] == z, 0.0, -np.inf)

    with pytest.raises(ImpossibleMeasurementError, match=r"step 2, 7.0, is impossible in every state of the chain"):
        verb(None, WEATHER, exact, [0, 1, 7, 1])
    with pytest.raises(ImpossibleMeasurementError, match=r"series 'b'.*step 1, 0.0,.*can have reached"):
        verb([0.5, 0.5], Markov([[0.5, 0.5], [0, 1]]), exact, {"a": [0, 1], "b": [1, 0], "c": [0]})
    lake = with_entry(PASSABLE, (2, 2), 0)
    with pytest.raises(ImpossibleMeasurementError, match="step 1 is impossible"):
        verb(lake * [1, 1, 0, 0], Markov.on_map(lake, 1), None, np.array([lake, lake * [0, 0, 0, 1]]), times=[0, 1])
    assert log_likelihood(None, WEATHER, exact, [0, 7]) == -np.inf


def test_a_filter_stays_as_it_was_after_an_error():
    online = Filter(None, WEATHER, Poisson())
    online.step(1)
    with pytest.raises(InputError):
        online.step(0.5)
    assert online.step(3).probabilities == pytest.approx(run_filter(None, WEATHER, Poisson(), [1, 3]).probabilities[1])


@pytest.mark.parametrize(
    "chain",
    [
        Markov([[None, 0.1], [0.3, None]]),
        Markov(odds=[[9, 1], [3, 7]]),
        Markov(odds=sparse.csr_array([[9, 1], [3, 7]])),
        Markov(pd.DataFrame(MATRIX)),
        Markov(FRAME[["wet", "dry"]]),
        Markov(FRAME[::-1], names=["dry", "wet"]),
        Markov(odds=10 * FRAME[["wet", "dry"]]),
        Markov(lambda u, k: MATRIX),
        lambda k: WEATHER,
    ],
)
def test_forms_of_one_chain(chain):
    right = Chain(np.log([0.75, 0.25]), [np.log(MATRIX)] * 2, stats.norm.logpdf([[0], [1], [2]], [0, 1], 0.5**0.5))
    np.testing.assert_allclose(smooth(None, chain, SENSOR, [0, 1, 2]).probabilities, right.by_loop().smoothed)


@pytest.mark.parametrize("form", [np.array, np.ndarray.tolist, sparse.csr_array])
@pytest.mark.parametrize("continuous", [False, True])
def test_many_distinct_matrices_are_made_together(form, continuous):
    rng = np.random.default_rng(0)
    inputs, z, times = rng.random(40), rng.random(40), rng.random(40).cumsum()
    reused = np.empty((2, 2))

    def matrix(u, k):
        reused[:] = np.array([[1 - u, u], [0, 1]]) - continuous * np.eye(2)
        return reused if form is np.array else form(reused)

    stay = np.exp(-inputs[:-1] * np.diff(times)) if continuous else 1 - inputs[:-1]
    moves = [logs_of([[chance, 1 - chance], [0, 1]]) for chance in stay]
    right = Chain(logs_of([1, 0]), moves, stats.norm.logpdf(z[:, None], [0, 1], 0.5**0.5)).by_loop()
    model = ([1, 0], Markov.continuous(matrix) if continuous else Markov(matrix), SENSOR, z)
    times = times if continuous else None
    np.testing.assert_allclose(smooth(*model, inputs, times=times).probabilities, right.smoothed, atol=1e-8)
    with pytest.raises(InputError, match="negative entry"):
        smooth(*model, with_entry(inputs, 30, -0.5), times=times)


@pytest.mark.parametrize("size", [40, 600])
@pytest.mark.parametrize("shape", ["queue", "two wells", "slow"])
def test_where_a_walk_settles_by_detailed_balance(size, shape):
    places = np.linspace(-1.4, 1.3, size)
    right = {"queue": -3.0 * np.arange(size), "two wells": -25 * (places**2 - 1) ** 2 + places, "slow": places}[shape]
    up, down = (np.exp(np.minimum(way * np.diff(right), 0)) * (1e-12 if shape == "slow" else 0.4) for way in (1, -1))
    rates = sparse.diags_array([up, down, -np.append(up, 0) - np.append(0, down)], offsets=[1, -1, 0]).tocsr()
    order = np.random.default_rng(0).permutation(size)
    for chain in (Markov(rates[order][:, order] + sparse.eye_array(size)), Markov.continuous(rates[order][:, order])):
        found = Filter(None, chain, SENSOR).density.log_probabilities
        np.testing.assert_allclose(found, (right - np.logaddexp.reduce(right))[order], atol=1e-9)


def test_a_chain_with_parts_that_cannot_be_left_settles_from_all_states_alike():
    matrix = np.array([[1, 0, 0, 0], [0.1, 0.6, 0.3, 0], [0, 0, 0.5, 0.5], [0, 0, 1, 0]])
    right = np.linalg.matrix_power(matrix, 200).mean(axis=0)
    np.testing.assert_allclose(Filter(None, Markov(matrix), SENSOR).probabilities, right, atol=1e-9)


def test_a_table_of_emissions_values_by_step_and_repeated_counts():
    z = np.random.default_rng(0).integers(0, 3, 60).astype(float)
    z[7] = np.nan
    table = np.log([[0.7, 0.2, 0.1], [0.1, 0.3, 0.6]])
    exposure = np.linspace(1, 2, 60)
    for sensor, likelihood in (
        (lambda z, x, k: table[:, int(z)], table.T[np.nan_to_num(z).astype(int)]),
        (lambda z, x, k: -k * z * x[:, 0], -np.outer(np.arange(60) * z, [0, 1])),
        (Poisson(exposure=per_step(exposure)), stats.poisson.logpmf(z[:, None], np.outer(exposure, np.exp([0, 1])))),
    ):
        likelihood[7] = 0
        right = Chain(np.log([0.75, 0.25]), [np.log(MATRIX)] * 59, likelihood).by_loop()
        np.testing.assert_allclose(smooth(None, WEATHER, sensor, z).probabilities, right.smoothed, atol=1e-12)


def test_distributions_of_each_state():
    z = np.array([[0, 1], [2, 0], [1, 1.0]])
    table = stats.rv_discrete(values=([0, 1, 2], [0.7, 0.2, 0.1]))
    joint = stats.multivariate_normal([1, 1], [[2, 1], [1, 2]])
    stay = Markov(np.eye(2))
    assert log_likelihood([1, 0], stay, [table, stats.poisson(1)], z[:, 0]) == pytest.approx(np.log(0.7 * 0.1 * 0.2))
    right = np.logaddexp(joint.logpdf(z).sum(), stats.poisson.logpmf(z, [1, 2]).sum()) - np.log(2)
    assert log_likelihood(None, stay, [joint, stats.poisson([1, 2])], z) == pytest.approx(right)


def test_rasters_are_read_a_step_at_a_time_and_give_what_a_function_gives():
    class Archive:
        shape = RASTERS.shape

        def __len__(self):
            return len(RASTERS)

        def __getitem__(self, step):
            assert isinstance(step, int)
            return np.where(PASSABLE, RASTERS[step], np.nan) + (np.nan if step == 2 else 0)

    z = [0, 0, np.nan, 0, 0]
    right = on_sea(sensor=lambda z, x, k: np.log(RASTERS[k][tuple(x.astype(int).T)]), z=z).probabilities
    np.testing.assert_allclose(on_sea(z=Archive()).probabilities, right)
    np.testing.assert_allclose(on_sea(z=[*RASTERS[:2], None, *RASTERS[3:]]).probabilities, right)
    np.testing.assert_allclose(on_sea(sensor=lambda z, x, k: np.log(z), z=Archive()).probabilities, right)
    np.testing.assert_allclose(on_sea(sensor=lambda z, x, k: np.log(RASTERS[k]), z=z).probabilities, right)
    online = Filter(None, SEA, None)
    np.testing.assert_allclose([online.step(Archive()[k], time=k).probabilities for k in range(5)][-1], right[-1])
    assert log_likelihood(None, SEA, None, list(RASTERS), times=range(5)) == pytest.approx(on_sea().log_likelihood)


def test_xarrays_coordinates_and_times_come_back():
    stack = xr.DataArray(RASTERS, {"day": DAYS, "lat": WATER.lat, "lon": WATER.lon}).transpose("lon", "day", "lat")
    sea = Markov.on_map(WATER, 0.5, unit="D")
    result = smooth(None, sea, None, stack, keep_densities=True)
    found = result.to_xarray()
    plain = on_sea(sea=Markov.on_map(PASSABLE, 0.5, spacing=(0.5, 1)))
    assert found["probability"].dims == ("step", "lat", "lon")
    assert found.lat.equals(WATER.lat)
    assert (found.time == DAYS).all()
    np.testing.assert_allclose(found["probability"].values[:, PASSABLE], plain.probabilities)
    np.testing.assert_allclose(found["lat_mean"], 50 - plain.means[:, 0])
    np.testing.assert_allclose(found["time_spent"], np.trapezoid(found["probability"], axis=0))
    np.testing.assert_allclose(result.densities[1].values, found["probability"][1])
    assert forecast(result, sea, 2).index[-1] == pd.Timestamp("2024-03-07")
    assert smooth("wet", WEATHER, SENSOR, [1, 0]).to_xarray()["probability"].sel(state="wet", step=0) == 1


def test_plots():
    track = likeliest_path(None, SEA, None, RASTERS, times=range(5))
    assert on_sea().plot(track=track).axes[0].lines[0].get_xdata().tolist() == track[:, 1].tolist()
    assert on_sea().plot(step=-2).axes[1].get_ylabel() == "probability at step 3"
    assert len(smooth(None, WEATHER, SENSOR, [0, 1]).plot(measurements=[0, 1]).axes) == 2
    assert len(smooth(None, WEATHER, SENSOR, {"a": [0, 1], "b": [1]}, keep_densities=True).plot().axes) == 2
    assert len(smooth(None, SEA, None, {"a": RASTERS}, times=range(5)).plot().axes[0].collections) == 2
    assert len(of_counts(lambda y, x, u, k: stats.poisson.logpmf(y, x)).plot().axes) == 1


def test_a_fit_of_several_series_finds_the_maximum_of_the_plain_loop():
    def build(leave, back, high):
        return None, Markov([[None, leave], [back, None]], states=np.log([1, high])), Poisson()

    series = [simulate(build(0.1, 0.2, 6), steps, seed=steps).measurements for steps in (40, 25)]

    def cost(point):
        leave, back, high = point
        moves = [np.log([[1 - leave, leave], [back, 1 - back]])] * 40
        start = np.log([back, leave]) - np.log(leave + back)
        chains = [Chain(start, moves, stats.poisson.logpmf(z[:, None], [1, high])) for z in series]
        return -sum(chain.by_loop().log_likelihoods.sum() for chain in chains)

    found = fit(build, series, {"leave": 0.3, "back": 0.3, "high": 3}, {"leave": (0, 1), "back": (0, 1)})
    point = np.array(list(found.params.values()))
    assert found.log_likelihood == pytest.approx(-cost(point), abs=1e-9)
    assert np.abs(optimize.approx_fprime(point, cost, 1e-6) * np.sqrt(found.cov.diagonal())).max() < 0.01
    assert found.profile("high").interval()[0] < point[2]


@pytest.mark.parametrize("verb", [run_filter, smooth, likeliest_path, log_likelihood])
def test_a_bad_prior_in_a_panel_names_its_series_once(verb):
    chain = Markov([[0.9, 0.1], [0.2, 0.8]])
    priors = {"a": [0.5, 0.5], "b": [0.2, 0.3, 0.5]}
    series = {"a": np.zeros(4), "b": np.ones(4)}
    with pytest.raises(InputError, match=r"^in series 'b': the prior must list"):
        verb(priors, chain, [stats.norm(0, 1), stats.norm(2, 1)], series)
