"""The filter on fixed nodes."""

import gc
import json
import pickle
import sys

import numpy as np
import pandas as pd
import pytest
from conftest import ROOT
from scipy import stats

from pointmass import (
    Density,
    Dynamics,
    Filter,
    Grid,
    ImpossibleMeasurementError,
    InputError,
    Measurement,
    System,
    forecast,
    load_rule,
    run_filter,
    simulate,
)
from pointmass._fixed_nodes.next_grid import next_grid
from pointmass._fixed_nodes.tabulated import Tabulated
from pointmass.learned.auto import SHIPPED_MODEL
from pointmass.problems import systems
from pointmass.rules import RULES, Rule
from pointmass.rules._default_grid import place_grid
from pointmass.rules.midpoint import Midpoint

STORED = ROOT / "tests" / "stored"
RELEASED_MEANS = json.loads((STORED / "fixed_nodes" / "released_auto.json").read_text())
LINEAR = System(Density.gaussian(0, 2), Dynamics(0.8, 0.5), Measurement(1, 1))
Z = np.array([0.4, -1.0, np.nan, 1.5, 0.7, 0.2])


class OnlyIntegrates(Rule, listed=False):
    name = "mine"

    def integrate(self, prior, transition, target):
        offsets = target.points[:, None] - transition.move(prior.grid.points)
        return (transition.noise.pdf(offsets) @ prior.values.ravel() * prior.grid.cell_volume).reshape(target.shape)


def kalman(z, mean, variance, slope, noise, sensor):
    found = []
    for seen in z:
        evidence = 0.0
        if seen == seen:
            evidence, gain = stats.norm.logpdf(seen, mean, (variance + sensor) ** 0.5), variance / (variance + sensor)
            mean, variance = mean + gain * (seen - mean), (1 - gain) * variance
        found.append((mean, variance**0.5, evidence))
        mean, variance = slope * mean, slope**2 * variance + noise
    return np.array(found)


def table(result):
    return np.column_stack([result.means, result.sds, result.log_likelihoods])


@pytest.mark.parametrize(("make", "nodes"), [(systems.growth, 30), (systems.pendulum, (13, 11))])
def test_midpoint_is_a_plain_loop(make, nodes):
    prior, dynamics, sensor = system = make().system
    z = simulate(system, 8, seed=0).measurements
    found = run_filter(*system, z, rule="midpoint", nodes=nodes, keep_densities=True)
    x = found.densities[0].grid.points
    masses = stats.multivariate_normal(*prior._formula).pdf(x)
    masses /= masses.sum()
    for k, grid in enumerate(density.grid for density in found.densities):
        assert grid.shape == tuple(np.atleast_1d(nodes))
        if k:
            offsets = grid.points[:, None] - dynamics.f(x, None, k - 1)
            kernel = stats.norm.pdf(offsets, scale=dynamics.noise**0.5).prod(axis=2)
            x, masses = grid.points, kernel @ masses * grid.cell_volume
        masses = masses * np.exp(sensor(z[k], x, k))
        assert found.log_likelihoods[k] == pytest.approx(np.log(masses.sum()), abs=1e-9)
        masses /= masses.sum()
        assert found.means[k] == pytest.approx(masses @ x, abs=1e-9)
        assert found.covs[k] == pytest.approx(np.atleast_2d(np.cov(x.T, aweights=masses, ddof=0)), abs=1e-9)
    assert np.isnan(found.errors).all()


@pytest.mark.parametrize("rule", ["auto", *RULES.names(), OnlyIntegrates(), load_rule(SHIPPED_MODEL)])
def test_every_rule_nears_kalman(rule):
    within = 0.02 if rule in ("cell", "subcell_linear") else 1e-4
    found = run_filter(*LINEAR, Z, rule=rule, nodes=61)
    assert table(found) == pytest.approx(kalman(Z, 0, 2, 0.8, 0.5, 1), abs=within)


@pytest.mark.parametrize("rule", ["auto", "switch", "subcell_log", load_rule(SHIPPED_MODEL)])
def test_the_rule_takes_the_evidence_and_the_moments(rule):
    sharp, z = LINEAR._replace(log_likelihood=Measurement(1, 0.02)), Z[[0, 1, 3]]
    right = kalman(z, 0, 2, 0.8, 0.5, 0.02)
    assert np.abs(table(run_filter(*sharp, z, rule="midpoint", nodes=20)) - right).max(axis=0).min() > 0.03
    found = run_filter(*sharp, z, rule=rule, nodes=20)
    assert table(found) == pytest.approx(right, abs=3e-3)
    assert found.quantiles[:, 2, 0] == pytest.approx(right[:, 0] + 1.96 * right[:, 1], abs=0.02)


def test_a_rule_that_only_integrates_takes_the_moments_too():
    class Shifted(OnlyIntegrates):
        def integrate(self, prior, transition, target):
            return 2 * super().integrate(prior, transition, Grid(target.lower - 0.1, target.upper - 0.1, target.shape))

    plain, own = (table(run_filter(*LINEAR, Z[:1], rule=rule, nodes=30)) for rule in (Midpoint(), Shifted()))
    assert (own - plain)[0] == pytest.approx([0.1, 0, np.log(2)], abs=1e-5)


@pytest.mark.parametrize("name", ["switch", "subcell_log", "midpoint"])
def test_a_subclass_of_a_named_rule_makes_the_predictions(name):
    class Short(type(RULES.build(name)), listed=False):
        def integrate(self, prior, transition, target):
            return super().integrate(prior, transition, target)[1:]

    with pytest.raises(InputError, match=r"must give the shape \(12,\), not \(11,\)"):
        run_filter(*LINEAR._replace(log_likelihood=Measurement(1, 0.1)), Z, rule=Short(), nodes=12)


@pytest.mark.parametrize("rule", ["auto", "midpoint", "switch", "cell"])
@pytest.mark.parametrize(("make", "nodes"), [(systems.growth, 20), (systems.pendulum, 12)])
def test_the_functions_are_called_once_a_step_at_the_nodes(make, nodes, rule):
    (prior, dynamics, sensor), calls = make().system, {"f": [], "h": []}

    def f(x, u, k):
        calls["f"].append((k, x.copy()))
        return dynamics.f(x, u, k)

    def log_likelihood(z, x, k):
        calls["h"].append((k, x.copy()))
        return sensor(z, x, k)

    z = simulate(make().system, 6, seed=1).measurements
    found = run_filter(
        prior, Dynamics(f, dynamics.noise), log_likelihood, z, None, rule, nodes=nodes, keep_densities=True
    )
    assert (found.work.nodes == nodes**prior.grid.ndim).all()
    assert found.work.calls >= 11
    for name, steps in (("f", 5), ("h", 6)):
        assert len(calls[name]) == steps + 1  # the first call is checked on a few of its rows
        for k, x in calls[name]:
            assert set(map(tuple, x)) <= set(map(tuple, found.densities[k].grid.points))


@pytest.mark.parametrize(
    ("f", "within"),
    [
        (lambda x: x**5 / 100 - x, 1e-9),
        (lambda x: x / 2 + 25 * x / (1 + x**2), 1e-8),
        (np.sin, 3e-3),
        (lambda x: np.tanh(2 * x), 0.03),
        (np.abs, 0.25),
        (np.sign, 1.3),
        (lambda x: 0 * x + 3, 1e-12),
    ],
)
def test_f_between_the_nodes(f, within):
    grid, between = Grid([-4.1, -4], [4.3, 4.1], [15, 14]), Grid([-3.5, -3], [3.5, 3], [41, 23])
    tabulated = Tabulated(Dynamics(lambda x, u, k: f(x), 1).at(2), grid)
    assert tabulated.images(between) == pytest.approx(f(between.points), abs=within)
    assert tabulated.move(between.points) == pytest.approx(tabulated.images(between), abs=1e-12)


@pytest.mark.parametrize("make", [systems.growth, systems.two_wells])
def test_auto_beats_midpoint_on_systems_that_it_never_saw(make):
    system = make().system
    z = simulate(system, 40, seed=2).measurements
    right = run_filter(*system, z, tolerance=1e-4)
    auto, midpoint = (run_filter(*system, z, rule=rule, nodes=30) for rule in ("auto", "midpoint"))
    own, plain = (np.mean(np.abs(found.means - right.means) / right.sds) for found in (auto, midpoint))
    assert own < plain / 10
    assert (auto.errors >= 0).all()


def test_online_goes_on_from_a_pickle_as_the_whole_series_does():
    system, inputs = LINEAR._replace(log_likelihood=Measurement(1, 0.05)), np.arange(6.0) / 10
    whole, online = run_filter(*system, Z, inputs, nodes=16), Filter(*system, nodes=16)
    for k, z in enumerate(Z):
        online = pickle.loads(pickle.dumps(online))
        step = online.step(z, inputs[k])
        assert (step.mean, step.sd, step.error) == (whole.means[k], whole.sds[k], whole.errors[k])
    assert pickle.loads(pickle.dumps(online)).mean == whole.means[-1]
    assert online.log_likelihood == pytest.approx(whole.log_likelihood, abs=1e-12)
    assert b"_fixed_nodes" not in pickle.dumps(online)


def test_a_stored_filter_goes_on():
    online = pickle.loads((STORED / "fixed_nodes" / "filter.pickle").read_bytes())
    right = kalman(Z, 0, 2, 0.8, 0.5, 1)
    assert [online.step(z).mean[0] for z in Z[2:]] == pytest.approx(right[2:, 0], abs=1e-4)
    assert online.log_likelihood == pytest.approx(right[:, 2].sum(), abs=1e-4)


def test_a_stored_model_of_the_filter_task_gives_its_numbers():
    expected = json.loads((STORED / "fixed_nodes" / "means.json").read_text())
    found = run_filter(*systems.two_wells().system, [1.0, 3.0, 6.0], rule=load_rule(STORED / "fixed_nodes"), nodes=12)
    assert found.means[:, 0] == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("name", RELEASED_MEANS)
def test_the_released_auto_gives_its_numbers(name):
    rule = load_rule(STORED / "fixed_nodes" / "released_auto.npz")
    expected = RELEASED_MEANS[name]
    found = run_filter(*getattr(systems, name)().system, expected["z"], rule=rule, nodes=16)
    assert found.means == pytest.approx(np.array(expected["means"]), abs=1e-6)
    assert found.errors == pytest.approx(expected["errors"], rel=1e-4)


@pytest.mark.parametrize("make", [systems.growth, systems.pendulum])
def test_the_grid_is_the_one_that_predict_places(make):
    prior, dynamics, _ = make().system
    density = Density.gaussian(*prior._formula, 14)
    transition = Tabulated(dynamics.at(prior.grid.ndim), density.grid)
    found = next_grid(density, transition)
    assert found == place_grid(density, transition)
    assert np.array_equal(found.points, found.bare().points)


def test_modes_and_quantiles_wait_until_they_are_read(monkeypatch):
    right = kalman(Z, 0, 2, 0.8, 0.5, 1)
    calls = []
    quantiles = Density.quantiles
    monkeypatch.setattr(Density, "quantiles", lambda *arguments: calls.append(1) or quantiles(*arguments))
    found = run_filter(*LINEAR, Z, nodes=200)
    assert not calls
    stored = pickle.loads(pickle.dumps(found))
    monkeypatch.setattr("pointmass._fixed_nodes.whole_series.MOST_WAITING", 4000)
    crowded = run_filter(*LINEAR, Z, nodes=200)
    assert len(Z) < len(calls) < 2 * len(Z)
    for result in (found, stored, crowded):
        assert result.modes[:, 0] == pytest.approx(right[:, 0], abs=1e-6)
        assert result.quantiles[:, 2, 0] == pytest.approx(right[:, 0] + 1.96 * right[:, 1], abs=5e-3)
    assert not hasattr(found, "medians")


def test_a_step_leaves_nothing_behind():
    system = systems.growth().system
    online = Filter(*system, nodes=20)
    blocks = []
    for z in np.reshape(simulate(system, 900, seed=0).measurements, (3, -1)):
        for seen in z:
            online.step(seen)
        gc.collect()
        blocks.append(sys.getallocatedblocks())
    assert blocks[2] - blocks[1] < 100


@pytest.mark.parametrize("noise", [0.3, stats.norm(1, 2), stats.t(3), stats.laplace(), stats.gumbel_r()])
@pytest.mark.parametrize("h", [2.0, lambda x, k: x[:, 0] ** 2 + k, lambda x, k: np.where(x > 1.5, np.inf, x)])
def test_a_measurement_of_one_number_is_the_same_at_the_nodes(h, noise):
    sensor = Measurement(h, noise)
    x = np.linspace(-2, 2, 9)[:, None]
    np.testing.assert_allclose(sensor._at_nodes(np.float64(0.7), x, 3), sensor(0.7, x, 3), rtol=1e-14)
    assert np.array_equal(x[:, 0], np.linspace(-2, 2, 9))


def test_a_selection_model_serves_the_dynamics_that_it_was_trained_for():
    rule, system = load_rule(STORED / "run"), System(Density.gaussian(0, 2), Dynamics(1, 2), Measurement(1, 4))
    found = run_filter(*system._replace(dynamics=Dynamics(lambda x, u, k: x, 2)), Z, rule=rule, nodes=30)
    assert table(found) == pytest.approx(kalman(Z, 0, 2, 1, 2, 4), abs=0.02)
    with pytest.raises(InputError, match="not trained for this set-up"):
        run_filter(*system, Z, rule=rule, nodes=20)


def test_three_axes_and_a_noise_on_one():
    system = System(Density.gaussian([0, 1, 2], 1), Dynamics(0.9, [0.5, 0, 0]), Measurement([1, 0, 0], 1))
    found, right = run_filter(*system, Z[:3], nodes=15), kalman(Z[:3], 0, 1, 0.9, 0.5, 1)
    assert found.means == pytest.approx(np.column_stack([right[:, 0], np.outer(0.9 ** np.arange(3), [1, 2])]), abs=0.01)
    assert found.sds[-1] == pytest.approx([right[-1, 1], 0.81, 0.81], abs=0.01)


def test_a_failed_step_leaves_the_filter_as_it_was():
    online = Filter(*LINEAR._replace(log_likelihood=Measurement(1, stats.uniform(-1, 2))), nodes=20)
    before = online.step(0.0).mean
    with pytest.raises(ImpossibleMeasurementError, match="at every node"):
        online.step(100.0)
    assert (online.steps, online.mean) == (1, before)


def test_a_forecast_is_the_filter_without_measurements():
    system = systems.growth().system
    z = pd.Series([1.0, 4.0, 9.0], pd.date_range("2024-01-01", periods=3))
    last = run_filter(*system, z, nodes=30).last
    ahead, whole = forecast(last, system.dynamics, 2, nodes=30), run_filter(*system, [*z, np.nan, np.nan], nodes=30)
    assert ahead.means == pytest.approx(whole.means[3:], abs=1e-6)
    assert ahead.index[-1] == pd.Timestamp("2024-01-05")
    assert forecast(last, system.dynamics, 1, nodes=12).last.grid.shape == (12,)


@pytest.mark.parametrize(
    "system",
    [
        LINEAR._replace(dynamics=Dynamics.continuous(-0.3, 0.5)),
        LINEAR._replace(dynamics=[Dynamics(1, 0.1 + k) for k in range(5)]),
        LINEAR._replace(dynamics=Dynamics(1, stats.logistic(scale=0.4))),
        LINEAR._replace(dynamics=Dynamics(lambda x, u, k: x + 0.3 * np.sin(x), 1e-4)),
        LINEAR._replace(prior=Density(Grid(-9, 9, 200), stats.logistic.pdf(np.linspace(-9, 9, 200), 1, 0.5))),
        System(
            Density.gaussian([0, 0], 1), Dynamics([[1, 1], [0, 1]], [[0.3, 0.2], [0.2, 0.4]]), Measurement([1, 0], 1)
        ),
    ],
)
def test_other_models_agree_with_the_controlled_filter(system):
    times = [0, 1, 1, 1.5, 4, 4.1] if getattr(system.dynamics, "unit", None) else None
    found, right = (run_filter(*system, Z, times=times, nodes=nodes) for nodes in (41, None))
    assert table(found) == pytest.approx(table(right), abs=5e-3)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"nodes": 3}, "at least 4"),
        ({"nodes": 20.5}, "whole number"),
        ({"nodes": [20, 20]}, "one for each of the 1 axes"),
        ({"nodes": 10**9}, "use fewer nodes"),
        ({"grid": Grid(0, 1, 5)}, "grid needs"),
        ({"max_nodes": 50}, "max_nodes needs"),
        ({"check": True}, "check needs"),
        ({"dynamics": Dynamics(1, 1, bounds=(0, None))}, "bounds or periods"),
        ({"dynamics": Dynamics(1, lambda x, u, k: 1 + x**2)}, "depends on the state"),
        ({"dynamics": Dynamics(lambda x, u, k: x * np.nan, 1)}, "from step 0: f returned NaN"),
        ({"log_likelihood": Measurement(lambda x, k: x * np.nan, stats.t(3))}, "NaN or \\+inf at step 0"),
        ({"log_likelihood": Measurement(lambda x, k: np.c_[x, x], 1)}, "h gives 2 number"),
        ({"log_likelihood": lambda z, x, k: x[:, 0] * np.nan}, "NaN or \\+inf at step 0"),
    ],
)
def test_what_it_cannot_serve_is_named(change, words):
    with pytest.raises(InputError, match=words):
        run_filter(**LINEAR._asdict() | {"measurements": Z, "nodes": 20} | change)


def test_system_files_and_the_command_line(cli, tmp_path):
    model = "prior: {mean: 0, covariance: 2}\ndynamics: {f: 0.8, noise: 0.5}\nmeasurement: {h: 1, noise: 0.05}\n"
    system, data, output = tmp_path / "system.yaml", tmp_path / "z.npy", tmp_path / "out.npz"
    system.write_text(f"{model}nodes: 12\nrule: midpoint\n")
    np.save(data, Z)
    for flags, nodes in (([], 12), (["--nodes", 17], 17)):
        cli("filter", system, data, "-o", output, *flags)
        right = run_filter(*LINEAR[:2], Measurement(1, 0.05), Z, rule="midpoint", nodes=nodes)
        assert np.load(output)["means"] == pytest.approx(right.means)
    for command in ("smooth", "fit"):
        assert "only filter runs on fixed nodes" in cli(command, system, data, fails=True)
