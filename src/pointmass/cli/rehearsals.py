"""Small runs that between them call every kernel, with the types of arguments that real runs give it."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import stats

from pointmass import (
    Density,
    Dynamics,
    Markov,
    Measurement,
    Poisson,
    Regimes,
    System,
    fit,
    likeliest_path,
    predict,
    run_filter,
    smooth,
)
from pointmass._fitting.fisher.evaluation import HeldNodes, evaluate
from pointmass._fitting.fisher.terms import Needs
from pointmass._inputs.given import Given
from pointmass._inputs.series import Series
from pointmass._inputs.timeline import Timeline
from pointmass._runtime.compute import Array
from pointmass.learned.features import FEATURES
from pointmass.learned.gap_inference import survey
from pointmass.learned.network import Network
from pointmass.learned.selector import _choose
from pointmass.learned.windows import FEATURE_COUNT
from pointmass.problems.catalogue import TRAINED
from pointmass.problems.gap_samples import generate_gaps
from pointmass.problems.gaussian_sum import GaussianSum
from pointmass.problems.samples import generate
from pointmass.problems.window_samples import generate_windows
from pointmass.rules import RULES

VELOCITY = np.array([[1.0, 1.0], [0.0, 1.0]])


def _readings(steps: int, ndim: int = 1) -> Array:
    return np.sin(np.arange(steps * ndim)).reshape(steps, ndim)


def _swaying(x: Array, u: Any, k: int) -> Array:
    return 0.8 * x + 0.3 * np.sin(x[:, ::-1])


def _own_likelihood(z: Array, x: Array, k: int) -> Array:
    return -0.5 * ((z - x) ** 2).sum(axis=-1)


def _smooth(ndim: int, dynamics: Any, sensor: Any = None, steps: int = 6, **options: Any) -> None:
    prior, sensor = Density.gaussian(np.zeros(ndim), 1), sensor or Measurement(np.eye(ndim), 1)
    smooth(prior, dynamics, sensor, _readings(steps, ndim), progress=False, **options)


def _lines() -> None:
    mixture = stats.Mixture([stats.Normal(mu=0, sigma=0.5), stats.Normal(mu=0, sigma=2)], weights=[0.9, 0.1])
    _smooth(1, Dynamics(0.9, 0.5), paths=2, seed=0, check=True)
    _smooth(1, Dynamics(1, stats.t(3)), Measurement(1, mixture))
    _smooth(1, Dynamics(0.9, 0.5), _own_likelihood)
    _smooth(1, Dynamics(0.9, 0.5), Measurement(1, stats.uniform(-1, 2)))
    _smooth(1, Dynamics(1, 0.5), inputs=_readings(6))
    _smooth(1, Dynamics(lambda x, u, k: 0.9 * x + np.cos(k), 0.5), _own_likelihood, steps=30)
    _smooth(1, Dynamics(_swaying, 1e-6), paths=2, seed=0)
    _smooth(1, Dynamics(_swaying, lambda x, u, k: 0.2 + 0.1 * np.cos(x)))
    _smooth(1, Dynamics(1, 0.5, periods=2 * np.pi))
    run_filter(Density.gaussian(0, 1), Dynamics(0.9, 0.1), Poisson(), [1, 0, 3, 2], check=True, progress=False)


def _planes() -> None:
    _smooth(2, Dynamics(_swaying, 0.5), paths=2, seed=0, check=True)
    _smooth(2, Dynamics(VELOCITY, [[0.1, 0.15], [0.15, 0.3]]), steps=3)
    _smooth(2, Dynamics(0.9, 0.5), Measurement(np.eye(2), stats.t(4)), steps=3)
    _smooth(2, Dynamics(_swaying, 1e-4), Measurement(np.eye(2), stats.t(4)), steps=3, paths=2, seed=0, tolerance=0.02)


def _spaces() -> None:
    _smooth(3, Dynamics(_swaying, 0.1), steps=3, tolerance=0.02)


def _regimes() -> Regimes:
    return Regimes([Dynamics(0.9, 0.2), Dynamics(0.9, 1)], [[0.9, 0.1], [0.2, 0.8]])


def _switching() -> None:
    _smooth(1, _regimes(), paths=2, seed=0, check=True)
    _smooth(2, _regimes(), steps=3, tolerance=0.02)


def _chains() -> None:
    sensor = Measurement(1, 1)
    for chain in (Markov([[0.9, 0.1], [0.2, 0.8]]), Markov(np.eye(2)), Markov(np.eye(300))):
        start = np.eye(len(chain.states))[0]  # type: ignore[arg-type]
        smooth(start, chain, sensor, _readings(4), paths=2, seed=0, progress=False)
        likeliest_path(start, chain, sensor, _readings(4), progress=False)
    smooth(None, Markov.continuous([[-1, 1], [0, 0]]), sensor, _readings(2), times=[0, 1000], progress=False)
    smooth(None, Markov.on_map(np.ones((3, 3)), 1), sensor, _readings(4, 2), times=range(4), progress=False)


def _panels() -> None:
    for ndim, dynamics, sensor in (
        (1, Dynamics(0.9, 0.5), Measurement(1, 1)),
        (1, Dynamics(_swaying, 0.5), _own_likelihood),
        (1, Dynamics(1, stats.t(4)), Measurement(1, 1)),
        (2, Dynamics(_swaying, 0.5), Measurement(np.eye(2), 1)),
    ):
        series = {key: _readings(4 + key % 3, ndim) + 0.1 * key for key in range(12)}
        smooth(Density.gaussian(np.zeros(ndim), 1), dynamics, sensor, series, tolerance=0.02, progress=False)


def _fits() -> None:
    def build(dynamics: Any, noise: float) -> System:
        return System(Density.gaussian(0, 1), dynamics, Measurement(1, noise))

    for dynamics in (Dynamics(0.9, 0.2), _regimes()):
        fit(partial(build, dynamics), _readings(12), {"noise": 0.5}, {"noise": (0, None)}, iterations=1, progress=False)


def _gradients() -> None:
    """What `pointmass.nn` asks of the engine, but without PyTorch."""
    series = Series(_readings(6), None, None)
    given = Given(Density.gaussian(0, 1), Timeline(Dynamics(0.9, 0.5)), Measurement(1, 1), series)
    needs = Needs(gaussian_steps=True, gaussian_readings=True, steps_alike=True, readings_alike=True)
    evaluate([given], needs, HeldNodes(), (1e-3, None, None), with_terms=True)


def _predictions() -> None:
    linear = [Dynamics(0.9, 0.05), Dynamics(0.9, 2), Dynamics(0.9, stats.t(4))]
    for ndim, nodes in ((1, 12), (1, 40), (2, 10)):
        gaussian = Density.gaussian(np.zeros(ndim), 1, nodes)
        ripples = 1.5 + np.sin(3 * gaussian.grid.points[:, 0]).reshape(gaussian.grid.shape)
        for prior in (gaussian, Density(gaussian.grid, gaussian.values * ripples)):
            for rule in ("auto", *RULES.names()):
                for dynamics in linear if rule == "spectral" else [*linear, Dynamics(_swaying, 0.05)]:
                    predicted = predict(prior, dynamics, rule)
                    _ = predicted.error, predicted.density.mean, predicted.density.mode
            prior.quantiles([0.5])
    predict(Density.gaussian(0, 1, 600), Dynamics(0.9, 0.05))


def _fixed_nodes() -> None:
    for ndim in (1, 2):
        for rule in ("auto", "midpoint", "switch"):
            for dynamics in (Dynamics(0.9, 0.05), Dynamics(_swaying, 0.05), Dynamics(_swaying, stats.t(4))):
                prior, sensor = Density.gaussian(np.zeros(ndim), 1), Measurement(np.eye(ndim), stats.t(3, scale=0.2))
                result = run_filter(prior, dynamics, sensor, _readings(4, ndim), rule=rule, nodes=12, progress=False)
                _ = result.quantiles
    run_filter(Density.gaussian(0, 1), Dynamics(0.9, 1), Measurement(1, 1), _readings(2), nodes=12, progress=False)


def _training_data() -> None:
    rules = [RULES.build(name) for name in ("midpoint", "richardson")]
    for name in FEATURES.names():
        generate(GaussianSum(), rules, FEATURES.build(name), 2, 0, "train")
    for draw in (generate_gaps, generate_windows):
        draw([TRAINED["paper"]], [1.0], (12, 30), 20, 2, 0)


def _own_models() -> None:
    """No model of these two tasks is shipped, so their kernels get blanks."""
    _choose(np.zeros((1, 2), np.float32), np.zeros((1, 1, 2)), 0, -1.0)
    ones = np.ones(FEATURE_COUNT)
    network = Network([np.zeros((FEATURE_COUNT, 3))], [np.zeros(3)], ["linear"], ones, ones, np.ones(3))
    network(np.zeros((1, FEATURE_COUNT), np.float32))
    envelope = np.zeros((FEATURE_COUNT + 1, FEATURE_COUNT), np.float32)
    for values in (Density.gaussian(0, 1).values, np.ones(12)):  # a density's own values are read-only
        survey(values.reshape(1, -1, 1), 1.0, 0.0, network.runner, envelope)


REHEARSALS: dict[str, Callable[[], None]] = {
    "filters and smoothers in 1-D": _lines,
    "in 2-D": _planes,
    "in 3-D": _spaces,
    "regimes": _switching,
    "Markov chains": _chains,
    "many series": _panels,
    "fits": _fits,
    "gradients": _gradients,
    "predictions by each rule": _predictions,
    "filters on fixed nodes": _fixed_nodes,
    "training data": _training_data,
    "trained models": _own_models,
}


def rehearse(name: str) -> None:
    with warnings.catch_warnings(action="ignore"):  # the runs are too short and coarse to be good
        REHEARSALS[name]()
