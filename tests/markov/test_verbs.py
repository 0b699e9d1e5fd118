"""Every kind of chain in every verb, against a plain loop in logs; and that loop against every path."""

import pickle
from functools import cache

import numpy as np
import pytest
from scipy import special, stats

from pointmass import Filter, forecast, likeliest_path, log_likelihood, predict, run_filter, simulate, smooth, update
from references.chains import CASES, STEPS, Chain

pytestmark = pytest.mark.filterwarnings("error")
each_case = pytest.mark.parametrize("name", CASES)


@cache
def solved(name):
    case = CASES[name](np.random.default_rng(len(name)))
    return case, case.chain.by_loop()


def assert_near(found, right, allowed):
    """A count's table ends where its probabilities do."""
    found = np.pad(found, [(0, 0)] * (found.ndim - 1) + [(0, max(right.shape[-1] - found.shape[-1], 0))])
    np.testing.assert_allclose(found[..., : right.shape[-1]], right, atol=allowed, rtol=0)


def head(data, steps):
    return {name: values[:steps] for name, values in data.items()}


@pytest.mark.parametrize("name", ["dense", "by input and step", "list of chains", "rates", "sensor by state"])
def test_against_every_path(name):
    case, _ = solved(name)
    chain = Chain(case.chain.start, case.chain.moves, case.chain.likelihood[:5])
    paths, logs = chain.every_path()
    weights = special.softmax(logs)
    right = np.array([np.bincount(states, weights, len(case.states)) for states in paths.T])
    result = smooth(*case.system, **head(case.data, 5))
    best = likeliest_path(*case.system, **head(case.data, 5))
    assert_near(result.probabilities, right, case.allowed)
    assert_near(chain.by_loop().smoothed, right, 1e-12)
    assert result.log_likelihood == pytest.approx(special.logsumexp(logs), abs=case.allowed)
    assert best.numbers.tolist() == paths[logs.argmax()].tolist()
    assert best.log_probability == pytest.approx(logs.max(), abs=case.allowed)


@each_case
@pytest.mark.parametrize("verb", [run_filter, smooth])
def test_estimates(name, verb):
    case, answer = solved(name)
    right = answer.smoothed if verb is smooth else answer.filtered
    result = verb(*case.system, **case.data, levels=[0.1, 0.5])
    assert_near(result.probabilities, right, case.allowed)
    assert_near(result.log_likelihoods, answer.log_likelihoods, case.allowed)
    assert_near(result.last.probabilities, answer.filtered[-1], case.allowed)
    assert result.errors.max() < 1e-3
    scale = 100 * case.allowed * np.abs(case.states).max()
    np.testing.assert_allclose(result.means, right @ case.states, atol=scale)
    covs = [np.atleast_2d(np.cov(case.states.T, aweights=row, ddof=0)) for row in right]
    np.testing.assert_allclose(result.covs, covs, atol=scale * np.abs(case.states).max())
    np.testing.assert_array_equal(result.modes, case.states[right.argmax(axis=1)])
    first_axis = case.states[:, 0]
    quantiles = [np.quantile(first_axis, [0.1, 0.5], weights=row, method="inverted_cdf") for row in right]
    np.testing.assert_array_equal(result.quantiles[:, :, 0], quantiles)
    again = pickle.loads(pickle.dumps(result))
    assert again.to_frame().equals(result.to_frame())
    np.testing.assert_array_equal(again.time_spent, result.time_spent)


@each_case
def test_a_smoother_that_must_compute_its_steps_again(name):
    case, answer = solved(name)
    assert_near(smooth(*case.system, **case.data, memory=1).probabilities, answer.smoothed, case.allowed)


@each_case
@pytest.mark.parametrize("memory", [1, 1e9])
def test_likeliest_path(name, memory):
    case, answer = solved(name)
    path = likeliest_path(*case.system, **case.data, memory=memory)
    np.testing.assert_array_equal(path, case.states[path.numbers])
    assert case.chain.log_probability(path.numbers) == pytest.approx(answer.best_log_probability, abs=1e-9)
    assert path.log_probability == pytest.approx(answer.best_log_probability, abs=10 * case.allowed)


@each_case
@pytest.mark.parametrize("memory", [1, 1e9])
def test_paths_have_the_posteriors_mean_log_probability(name, memory):
    """That mean depends on each pair of steps, so it shows more than the marginals do."""
    case, answer = solved(name)
    chain = case.chain
    result = smooth(*case.system, **case.data, paths=1000, seed=1, memory=memory)
    np.testing.assert_array_equal(result.paths, case.states[result.path_states])
    for k, move in enumerate(chain.moves[: STEPS - 1]):
        gains = answer.smoothed[k + 1] / np.maximum(answer.predicted[k + 1], 1e-300)
        joint = answer.filtered[k][:, None] * np.exp(move) * gains
        drawn = move[result.path_states[:, k], result.path_states[:, k + 1]]
        logs = np.where(joint > 0, move, 0)
        mean = (joint * logs).sum()
        assert abs(drawn.mean() - mean) < 5 * np.sqrt((joint * (logs - mean) ** 2).sum() / 1000) + 1e-6


@each_case
@pytest.mark.parametrize("memory", [1, 1e9])
def test_many_series(name, memory):
    case, _ = solved(name)
    lengths = {"a": 4, "b": 1, "c": STEPS, "d": 2}
    data = {part: {key: values[:length] for key, length in lengths.items()} for part, values in case.data.items()}
    results = smooth(*case.system, **data, paths=200, seed=0, memory=memory)
    paths = likeliest_path(*case.system, **data, memory=memory)
    for key, length in lengths.items():
        chain = Chain(case.chain.start, case.chain.moves, case.chain.likelihood[:length])
        answer = chain.by_loop()
        assert_near(results[key].probabilities, answer.smoothed, case.allowed)
        assert_near(results[key].last.probabilities, answer.filtered[-1], case.allowed)
        assert paths[key].log_probability == pytest.approx(answer.best_log_probability, abs=10 * case.allowed)
        assert chain.log_probability(paths[key].numbers) == pytest.approx(answer.best_log_probability, abs=1e-9)
        assert (abs(results[key].paths.mean(axis=0) - results[key].means) <= 0.4 * results[key].sds + 0.02).all()
    assert len(results.to_frame()) == sum(lengths.values())
    assert log_likelihood(*case.system, **data) == pytest.approx(results.log_likelihood, abs=1e-7)


@each_case
def test_a_step_at_a_time(name):
    case, answer = solved(name)
    online = Filter(*case.system)
    for k, z in enumerate(case.data["measurements"]):
        u, time = (case.data[part][k] if part in case.data else None for part in ("inputs", "times"))
        assert_near(online.step(z, u, time).probabilities, answer.filtered[k], case.allowed)
        if k == 4:
            online = pickle.loads(cloudpickled(online))
    assert online.log_likelihood == pytest.approx(answer.log_likelihoods.sum(), abs=10 * case.allowed)
    np.testing.assert_allclose(online.mean, answer.filtered[-1] @ case.states, atol=1e4 * case.allowed)


def cloudpickled(value):
    import cloudpickle

    return cloudpickle.dumps(value)


@each_case
def test_forecast_predict_and_update_go_on_from_a_result(name):
    case, answer = solved(name)
    _, dynamics, sensor = case.system
    last = run_filter(*case.system, **head(case.data, 5)).last
    inputs, times = (case.data[part][4:] if part in case.data else None for part in ("inputs", "times"))
    ahead = forecast(last, dynamics, 2, inputs, times=None if times is None else times[1:3], paths=3, seed=0)
    assert_near(ahead.probabilities[0], answer.predicted[5], case.allowed)
    assert_near(ahead.probabilities[1], answer.predicted[5] @ np.exp(case.chain.moves[5]), case.allowed)
    assert ahead.paths.shape == (3, 2, case.states.shape[1])

    chain = dynamics[4] if isinstance(dynamics, list) else dynamics
    u = None if inputs is None else inputs[0]
    predicted = predict(last, chain, u=u, k=4, times=None if times is None else times[:2]).density
    updated = update(predicted, sensor, case.data["measurements"][5], 5)
    assert_near(updated.density.probabilities, answer.filtered[5], case.allowed)
    assert updated.log_likelihood == pytest.approx(answer.log_likelihoods[5], abs=case.allowed)


@pytest.mark.parametrize("name", ["dense", "sparse", "rates", "map"])
def test_check_of_gaussian_readings(name):
    case, answer = solved(name)
    result = run_filter(*case.system, **case.data, check=True)
    z = case.data["measurements"].reshape(STEPS, 1, -1)
    sd = np.sqrt(np.ravel(case.system[2].noise)[0])
    below = np.einsum("tn,tnm->tm", answer.predicted, stats.norm.cdf(z, case.states, sd))
    np.testing.assert_allclose(result.residuals, stats.norm.ppf(below), atol=2e-3)
    np.testing.assert_allclose(result.predicted, answer.predicted @ case.states, atol=1e-5)


@pytest.mark.parametrize("name", ["sensor by state", "counts"])
def test_check_of_counted_readings(name):
    case, answer = solved(name)
    result = smooth(*case.system, **case.data, check=True)
    z = case.data["measurements"][:, None]
    law = stats.binom(case.states[:, 0], 0.4)
    laws = [law] if name == "counts" else [stats.poisson(1), *case.system[2][1:]]
    low, high = ((answer.predicted * np.hstack([law.cdf(z - less) for law in laws])).sum(axis=1) for less in (1, 0))
    found = stats.norm.cdf(result.residuals[:, 0])
    assert ((low - 1e-8 <= found) & (found <= high + 1e-8)).all()
    means = np.hstack([law.mean() for law in laws])
    np.testing.assert_allclose(result.predicted[:, 0], answer.predicted @ means, rtol=1e-6)


@pytest.mark.parametrize("name", ["by input and step", "sensor by state", "many rates", "counts", "small map"])
def test_simulated_moves_are_as_likely_as_they_should_be(name):
    case, _ = solved(name)
    data = {part: values[:3] for part, values in case.data.items() if part != "measurements"}
    rng = np.random.default_rng(0)
    drawn = np.array([simulate(case.system, 3, **data, seed=rng).state_numbers for _ in range(100)])
    move = case.chain.moves[1]
    joint = (np.exp(case.chain.start) @ np.exp(case.chain.moves[0]))[:, None] * np.exp(move)
    logs = np.where(joint > 0, move, 0)
    mean = (joint * logs).sum()
    assert abs(move[drawn[:, 1], drawn[:, 2]].mean() - mean) < 4 * np.sqrt((joint * (logs - mean) ** 2).sum() / 100)
