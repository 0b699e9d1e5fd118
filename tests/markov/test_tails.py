"""What is left out must come back when the data asks for it, or be warned of."""

import pickle
import tracemalloc

import numpy as np
import pytest
from scipy import sparse, stats

from pointmass import (
    Filter,
    GridWarning,
    ImpossibleMeasurementError,
    Markov,
    Measurement,
    fit,
    forecast,
    likeliest_path,
    run_filter,
    smooth,
)
from references.chains import Chain, generator_on_map, log_exponential, logs_of

pytestmark = pytest.mark.filterwarnings("error")


def assert_right(system, z, chain, allowed=1e-8, **data):
    answer = chain.by_loop()
    for verb, right in ((run_filter, answer.filtered), (smooth, answer.smoothed)):
        result = verb(*system, z, **data)
        width = min(right.shape[1], result.probabilities.shape[1])
        np.testing.assert_allclose(result.probabilities[:, :width], right[:, :width], atol=allowed)
        np.testing.assert_allclose(result.log_likelihoods, answer.log_likelihoods, atol=allowed, rtol=1e-12)
    path = likeliest_path(*system, z, **data)
    assert path.log_probability == pytest.approx(answer.best_log_probability, abs=10 * allowed, rel=1e-12)
    return answer


@pytest.mark.parametrize("size", [2, 300, 1200])
@pytest.mark.parametrize("nats", [300, 700, 5000])
def test_a_state_comes_back_from_any_depth(size, nats):
    start = np.r_[0.5, 0.5, np.zeros(size - 2)]
    z = np.r_[np.zeros(10), np.ones(21)]
    system = (start, Markov(sparse.eye_array(size)), Measurement(1, 5 / nats))
    result = run_filter(*system, z)
    assert result.probabilities[[9, 19, 30], 1] == pytest.approx([0, 0.5, 1], abs=1e-9)
    assert smooth(*system, z).probabilities[0, 1] == pytest.approx(1)
    assert likeliest_path(*system, z).numbers.tolist() == [1] * 31
    online = Filter(*system)
    assert [online.step(value).probabilities[1] for value in z][19] == pytest.approx(0.5)


@pytest.mark.parametrize("least", [1e-300, 1e-320])
def test_the_least_start_and_the_least_move_count(least):
    sensor = Measurement(1, 1 / 3000)
    z = np.array([0.5, 1.0, 1.0])
    likelihood = stats.norm.logpdf(z[:, None], [0, 1], 3000**-0.5)
    for start, matrix in (([1, least], np.eye(2)), ([1, 0], np.array([[1, least], [0, 1]]))):
        answer = assert_right(
            (start, Markov(matrix), sensor), z, Chain(logs_of(start), [logs_of(matrix)] * 2, likelihood)
        )
        assert answer.filtered[-1, 1] == pytest.approx(1)


def test_a_result_hands_its_least_probabilities_on():
    model = Markov(np.eye(2)), Measurement(1, 1 / 4000)
    last = pickle.loads(pickle.dumps(run_filter([0.5, 0.5], *model, [0.0]).last))
    assert last.log_probabilities[1] == pytest.approx(-2000)
    assert run_filter(last, *model, [1.0]).probabilities[0] == pytest.approx([0.5, 0.5])


def growth(y, x, u, k):
    return stats.poisson.logpmf(y, 0.95 * x + 2)


def outbreaks(y, x, u, k):
    return np.logaddexp(stats.poisson.logpmf(y, 0.5 * x + 2), np.log(1e-12) + stats.poisson.logpmf(y, 300))


def pairs(y, x, u, k):
    return stats.poisson.logpmf(y / 2, 0.4 * x + 3)


def rare_jumps(y, x, u, k):
    return np.logaddexp(
        np.log(0.99) + stats.poisson.logpmf(y, 0.2 * x + 2), np.log(0.01) + stats.poisson.logpmf(y, 400)
    )


def gaussian(z, x, k):
    return stats.norm.logpdf(z, x[:, 0], 3)


def thinned(z, x, k):
    return stats.binom.logpmf(z, x[:, 0], 0.6)


def exact(z, x, k):
    return np.where(x[:, 0] == z, 0.0, -np.inf)


def in_clutter(z, x, k):
    return np.logaddexp(stats.norm.logpdf(z, x[:, 0], 25), -16.0)


@pytest.mark.parametrize(
    ("log_pmf", "sensor", "z"),
    [
        (growth, gaussian, [20, 22, 25, 160, 150, 30]),
        (growth, gaussian, [20, *[np.nan] * 12, 200]),
        (growth, gaussian, [250, 240, 120]),
        (growth, thinned, [12, 14, 150, 140]),
        (growth, exact, [20, 25, 233, 200]),
        (growth, in_clutter, [20, *[250] * 30]),
        (outbreaks, gaussian, [20, 10, 6, 290, 150]),
        (outbreaks, in_clutter, [20, 10, 300, 152, 80, 300, 150, 300, 300, 150]),
        (rare_jumps, gaussian, [20, np.nan, np.nan, 80]),
        (pairs, gaussian, [20, 24, 120]),
    ],
)
def test_counts_against_a_much_wider_range(log_pmf, sensor, z):
    counts = np.arange(560)
    with np.errstate(all="ignore"):
        likelihood = np.array([sensor(value, counts[:, None], 0) if value == value else 0.0 * counts for value in z])
    chain = Chain(stats.poisson.logpmf(counts, 20), [log_pmf(counts, counts[:, None], None, 0)] * len(z), likelihood)
    system = (stats.poisson(20), Markov.counts(log_pmf), sensor)
    answer = assert_right(system, np.array(z, float), chain, 1e-6)
    online = Filter(*system)
    np.testing.assert_allclose([online.step(value).mean[0] for value in z], answer.filtered @ counts, atol=1e-3)


def test_the_range_follows_a_growing_population_and_leaves_the_small_counts_behind():
    result = forecast(200, Markov.counts(lambda y, x, u, k: stats.poisson.logpmf(y, x + 150)), 5)
    means = 200 + 150 * np.arange(1, 6)
    np.testing.assert_allclose(result.means[:, 0], means, rtol=1e-8)
    np.testing.assert_allclose(result.covs[:, 0, 0], means.cumsum(), rtol=1e-6)


def test_a_vague_prior_needs_no_large_operator():
    result = run_filter(stats.randint(0, 200_000), Markov.counts(growth), gaussian, [100.0, 98.0])
    assert result.work.nodes[0] >= 200_000 > 100 * result.work.nodes[1]
    assert result.log_likelihoods[0] == pytest.approx(-np.log(200_000))


def test_a_range_that_is_too_short_is_warned_of():
    with pytest.warns(GridWarning, match="step 2.*max_nodes"):
        run_filter(stats.poisson(20), Markov.counts(growth), gaussian, [20.0, 21.0, 300.0], max_nodes=120)


def test_a_count_that_cannot_rise_does_not():
    deaths = Markov.counts(lambda y, x, u, k: stats.binom.logpmf(y, x, 0.8))
    with pytest.raises(ImpossibleMeasurementError, match="step 2"):
        run_filter(30, deaths, exact, [30, 25, 26], max_nodes=200)


def test_the_range_widens_during_a_fit():
    """Readings without error make the estimate of a Poisson mean the mean of the counts."""
    z = np.array([1, 180, 210, 195.0])

    def build(mean):
        return 1, Markov.counts(lambda y, x, u, k: stats.poisson.logpmf(y, mean)), exact

    found = fit(build, z, {"mean": 20}, {"mean": (0, None)})
    assert found.params["mean"] == pytest.approx(195, abs=0.1)
    assert found.std_errors["mean"] == pytest.approx(65**0.5, rel=0.02)


def inlet():
    """Two arms of water that meet only at their far end."""
    passable = np.ones((3, 40), bool)
    passable[1, :-1] = False
    return passable


@pytest.mark.parametrize(("steps", "sd"), [(1, 0.05), (12, 0.15), (30, 0.25)])
def test_on_a_map_the_data_may_favour_the_far_side_of_a_wall(steps, sd):
    passable = inlet()
    states = np.argwhere(passable)
    start = np.zeros(passable.shape)
    start[0, 0] = 1
    z = np.array([[0, np.nan]] + [[2, np.nan]] * steps)
    move = log_exponential(generator_on_map(passable, (1, 1)), 1.0)
    chain = Chain(logs_of(start[passable]), [move] * steps, stats.norm.logpdf(z[:, :1], states[:, 0], sd))
    system = (start, Markov.on_map(passable, 1), Measurement(np.eye(2), sd**2))
    answer = assert_right(system, z, chain, 1e-6, times=np.arange(steps + 1))
    assert answer.filtered[-1] @ states[:, 0] == pytest.approx(2, abs=0.01)


def test_on_a_large_map_a_wild_fix_is_warned_of():
    start = np.zeros((40, 500))
    start[20, 0] = 1
    system = (start, Markov.on_map(np.ones(start.shape), 0.1), Measurement(np.eye(2), 0.01))
    with pytest.warns(GridWarning, match="not met at step 1"):
        run_filter(*system, [[20, 0], [20, 490]], times=[0, 1], max_work=1)


@pytest.mark.parametrize("wall", ["straight", "diagonal", "ring"])
def test_nothing_crosses_a_wall_one_cell_thick(wall):
    rows, columns = np.indices((21, 21))
    level = {"straight": columns - 10, "diagonal": rows + columns - 20, "ring": abs(rows - 9) + abs(columns - 9) - 5}[
        wall
    ]
    sea = Markov.on_map(level != 0, 50, drift=(4, 4))
    ahead = forecast(level < 0, sea, times=[0, 0.01, 20], paths=20, seed=0)
    assert ahead.last.values[level >= 0].max() == 0
    assert ahead.last.values.sum() == pytest.approx(1)
    assert level[tuple(ahead.paths.astype(int).T)].max() < 0
    pulled = smooth(level < 0, sea, Measurement(np.eye(2), 0.01), [[9, 9], [20, 20]], times=[0, 1])
    assert pulled.time_spent[level >= 0].max() == 0


@pytest.mark.parametrize(
    "rows", [np.arange(80.0), -np.arange(80.0), np.linspace(0, 79, 80) + np.sin(np.arange(80) / 9)]
)
def test_in_open_water_the_moments_are_those_of_the_diffusion(rows):
    xarray = pytest.importorskip("xarray")
    water = xarray.DataArray(np.ones((80, 100)), {"north": rows, "east": 0.5 * np.arange(100)})
    start = xarray.zeros_like(water)
    start[40, 50] = 1
    ahead = forecast(start.T, Markov.on_map(water, (3, 1), drift=(1.5, -0.5)), times=[0, 4])
    np.testing.assert_allclose(ahead.means[0], [rows[40] + 6, 23], atol=1e-6)
    np.testing.assert_allclose(ahead.covs[0], np.diag([12, 4]), atol=1e-5)


def test_a_tide_that_turns_between_two_fixes():
    start = np.zeros((1, 81))
    start[0, 40] = 1
    sea = Markov.on_map(np.ones(start.shape), 3, drift=lambda x, u, t: x * 0 + [0, 2 * np.sin(t)])
    ahead = forecast(start, sea, times=[0, 2, 5])
    np.testing.assert_allclose(ahead.means[:, 1], 40 + 2 * (1 - np.cos([2, 5])), atol=1e-3)


@pytest.mark.parametrize(
    ("hazard", "gap", "integral"),
    [
        *[(lambda t, opens=opens: 3.0 * (opens < t < opens + 0.05), 1, 0.15) for opens in (0.02, 0.29, 0.55, 0.9)],
        (lambda t: 0.05 * (1 + np.cos(2 * np.pi * t)), 4, 0.2),
        (lambda t: 0.05 * (1 + np.cos(2 * np.pi * t)), 16, 0.8),
        (lambda t: 0.5 / np.sqrt(t), 1, 1.0),
        (lambda t: 3 * t**2, 1, 1.0),
    ],
)
def test_rates_that_change_between_two_measurements(hazard, gap, integral):
    chain = Markov.continuous(lambda u, t: [[None, hazard(t)], [0, None]])
    assert forecast([1, 0], chain, times=[0, gap]).probabilities[0, 0] == pytest.approx(np.exp(-integral), abs=2e-4)


def test_a_daily_tide_comes_to_nothing_over_whole_days():
    start = np.zeros((1, 61))
    start[0, 30] = 1
    sea = Markov.on_map(np.ones(start.shape), lambda x, u, t: 2 + t, lambda x, u, t: (0, 2 * np.cos(2 * np.pi * t)))
    ahead = forecast(start, sea, times=[0, 4])
    assert (ahead.means[0, 1], ahead.covs[0, 1, 1]) == pytest.approx((30, 16), abs=2e-3)


def test_a_heavy_tail_is_followed_until_the_sd_is_right_or_else_is_warned_of():
    def law(power):
        return Markov.counts(lambda y, x, u, k: stats.zipf.logpmf(y, power))

    assert forecast(1, law(5.0), 1).sds[0, 0] == pytest.approx(stats.zipf(5.0).std(), rel=1e-3)
    with pytest.warns(GridWarning, match="max_nodes"):
        forecast(1, law(3.5), 1, max_nodes=1000)


def test_a_species_that_was_missed_for_long_is_seen_again():
    def log_pmf(y, x, u, k):
        return stats.poisson.logpmf(y, 0.8 * x)

    z = np.array([1, *[0] * 40, 2])
    counts = np.arange(60)
    moves = [log_pmf(counts, counts[:, None], None, 0)] * len(z)
    chain = Chain(logs_of(counts == 3), moves, stats.binom.logpmf(z[:, None], counts, 0.6))
    assert_right((3, Markov.counts(log_pmf), thinned), z, chain)


def test_a_jump_too_rare_to_be_missed_in_a_sum_shows_after_it_has_decayed():
    def log_pmf(y, x, u, k):
        return np.logaddexp(stats.poisson.logpmf(y, 0.2 * x + 3), stats.poisson.logpmf(y, 400) - 24)

    z = np.array([5, np.nan, 83, 20])
    counts = np.arange(650)
    likelihood = np.nan_to_num(stats.norm.logpdf(z[:, None], counts, 3))
    chain = Chain(logs_of(counts == 5), [log_pmf(counts, counts[:, None], None, 0)] * 3, likelihood)
    assert assert_right((5, Markov.counts(log_pmf), gaussian), z, chain).smoothed[1] @ counts > 300


def test_rates_whose_exponential_is_below_all_floats():
    assert run_filter([1, 0], Markov.continuous([[-1, 1], [0, 0]]), exact, [0, 0], times=[0, 800]).log_likelihood == (
        pytest.approx(-800)
    )
    births = Markov.continuous(np.eye(100, k=1) - np.diag(np.arange(100) < 99))
    result = run_filter(np.eye(100)[0], births, exact, [0, 90], times=[0, 1e-3])
    assert result.log_likelihood == pytest.approx(stats.poisson.logpmf(90, 1e-3))


def test_cells_that_cannot_be_reached_give_no_warning():
    start = np.eye(1, 3000)
    result = run_filter(start, Markov.on_map(start > -1, 0), Measurement([[0, 1]], 1), [0, 2999], times=[0, 1])
    assert result.means[1].tolist() == [0, 0]


def test_a_map_is_smoothed_within_its_memory():
    sea = Markov.on_map(np.ones((100, 100)), 0.3)
    z = np.random.default_rng(0).normal(50, 40, (1300, 2))
    system = (None, sea, Measurement(np.eye(2), 1600))
    smooth(*system, z[:3], times=range(3))
    tracemalloc.start()
    result = smooth(*system, z, times=range(len(z)), memory=4e7, progress=False)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 4e7  # all steps would take 208 MB
    assert result.probabilities is None
    assert result.time_spent.sum() == pytest.approx(len(z) - 1)
