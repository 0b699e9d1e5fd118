"""Each heuristic that is listed here earns its place: a run gets worse without it."""

import math
from functools import cache, partial

import numpy as np
import pytest
from answers import gaussian_steps, on_line
from scipy import stats
from ways import METHODS

from pointmass import Density, Dynamics, Measurement, Poisson, Regimes, Volatility, run_filter, simulate
from pointmass._engine.errors.far_modes import FarLook
from pointmass._engine.planning import Planner
from references import systems
from references.catalogue.models import make

pytestmark = pytest.mark.filterwarnings("ignore::pointmass.GridWarning")

UNIT, SENSOR = Density.gaussian(0, 1), Measurement(1, 0.5)


def noise(*shape):
    return np.random.default_rng(0).normal(size=shape)


def run(dynamics, sensor, z, prior=UNIT, **options):
    return partial(run_filter, prior, dynamics, sensor, z, **options)


def simulated(dynamics, sensor, steps, seed, prior=UNIT, **options):
    return lambda: run_filter(
        prior, dynamics, sensor, simulate((prior, dynamics, sensor), steps, seed=seed)[1], **options
    )


def of_catalogue(*arguments):
    return lambda: run_filter(*(model := make(*arguments)).system(), **model.data())


def of_stress(index):
    return lambda: run_filter(*(trial := systems.draw(0, index)).system, trial.z)


def no_far_look(tails, unexplored, lattice, *_):
    return FarLook.without_looking(tails, lattice.ndim)


def gaussian_reading(variance):
    return lambda z, x, k: -np.square(x[:, 0] - z) / (2 * variance)


def two_modes(z, x, k, place=7.5):
    """At the first step both fit alike. From then on the one that the prior leaves out fits a little better."""
    return np.logaddexp(-np.square(x[:, 0]) - z, -np.square(x[:, 0] - place) * 4)


PLANE, HEAVY = Density.gaussian([0, 0], 1), Dynamics(0.9, stats.t(3, scale=0.3))
OUT_AND_BACK = np.r_[np.arange(30), np.arange(30)[::-1]][:, None] * [0.3, 0.3]
RUNS = {
    "walk": run(Dynamics(1, 1), SENSOR, noise(3000).cumsum()),
    "noisier than the model": run(Dynamics(0.9, 0.02), gaussian_reading(0.3), noise(500)),
    "one far outlier": run(Dynamics(0.9, 0.1), SENSOR, np.r_[noise(5), 30, noise(200) / 2]),
    "one outlier in 2-D": run(Dynamics(0.8, 0.3), SENSOR, np.r_[[[0, 0], [12, 12]], noise(400, 2)], PLANE, lookback=10),
    "out and back": run(Dynamics(0.9, 0.1), SENSOR, np.r_[OUT_AND_BACK, 0.8 * noise(600, 2)], PLANE),
    "seasons": run(Dynamics(lambda x, u, k: x / 2 + k % 4, 1), SENSOR, noise(100) + 3),
    "nearly a constant": run(Dynamics(1, 1e-12), Measurement(1, stats.t(3)), noise(40)),
    "a price": run(
        Dynamics(1, lambda x, u, k: x**2 / 200, bounds=(0, None)), SENSOR, 1 + noise(200) / 2, Density.gaussian(1, 0.01)
    ),
    "a ridge in a vague prior": run(Dynamics(1, 1), Measurement([[1, 1]], 1), [5], Density.gaussian([0, 0], 1e6)),
    "bits": run(Dynamics(0.9, 0.3), lambda z, x, k: np.where((x[:, 0] > 0) == z, 0, -3.0), [1, 0, 0, 1]),
    "heavy steps": simulated(Dynamics(0.95, stats.t(4, scale=0.2)), Volatility(), 600, 2),
    "heavy steps, no counts": run(HEAVY, Poisson(), [1, 0, 0, 2, 0, 0, 0, 1]),
    "no counts, tightly": run(Dynamics(0.9, stats.t(4, scale=0.3)), Poisson(), [1, 0, 0, 0, 0, 0, 2], tolerance=1e-5),
    "heavy walk": of_catalogue("Student walk", "counts", 1, 120, [0, 1, 7]),
    "kinks": of_catalogue("skewed steps", "Laplace", 1, 120, [0, 1, 5]),
    "an own density": of_catalogue("own density", "own Gaussian", 1, 120, [0, 1, 15]),
    "bent in 2-D": of_catalogue("nonlinear", "counts", 2, 25, [0, 2, 9]),
    "mild spike": of_stress(39),
    "wells": of_stress(56),
    "a wrong prior": of_stress(37),
    "sines": of_stress(84),
}
# What switches each of the judge's safeguards off; a run, as the prior's variance, the slope and variance of a step,
# the log-likelihood and the data; and the methods that then get it wrong. A correction holds a Gaussian at any depth.
SAFEGUARDS = {
    "gains at the ends": (
        {"errors.tails._gains_at_ends": lambda probes, rows, *_: np.zeros((len(rows), 2 * len(probes)))},
        (1, 1, 0.01, gaussian_reading(4), np.r_[np.zeros(15), np.full(12, 14.0)]),
        ("kept", "sought"),
    ),
    "surprise": (
        {"errors.tails.SURPRISE_A_DIMENSION": 1e4, "judge.look_far": no_far_look},
        (1, -0.9, 0.01, gaussian_reading(0.5), np.r_[noise(10), [9, -9] * 3]),
        ("kept",),
    ),
    "misfit": ({"errors.tails.MISFIT_ALLOWED": 1e4}, (0.8, 1, 1e-4, two_modes, np.full(30, 2.5)), METHODS),
    "looking for far modes": (
        {"judge.look_far": no_far_look},
        (1, 1, 1, lambda z, x, k: np.logaddexp(-200, -8 * (x[:, 0] - z) ** 2), np.array([15.0])),
        METHODS,
    ),
}
# Unforced, these methods take few steps in 1-D. The corrected one takes all of them beyond 2-D.
KNOWN_MISSES = {
    ("surprise", "sought"): "it warns that finer grids did not help",
}
# What switches each off, the run that needs it, and what gets worse.
HEURISTICS = {
    "hidden peaks": (
        {"lattices.marks.HIDDEN": math.inf, "lattices.refining.HIDDEN": math.inf},
        "an own density",
        "nodes",
    ),
    "no misfit if concave": (
        {"errors.concavity._concave": lambda rows, *_: np.zeros(len(rows), bool)},
        "noisier than the model",
        "steps_redone",
    ),
    "a first reach": ({"goal.FIRST_REACH": (0.0,)}, "mild spike", "steps_redone"),
    "reach with sharpening": ({"decisions.REACH_WITH_SHARPENING": 0}, "kinks", "steps_redone"),
    "calming": ({"decisions.calmed": lambda *_: None}, "one far outlier", "searches"),
    "relaxing": ({"decisions.relaxed": lambda goal, *_: goal}, "one outlier in 2-D", "nodes"),
    "widening before a surge": ({"keeper.SURGE": math.inf}, "heavy steps", "steps_redone"),
    "reviews": ({"keeper.REVIEWED_AFTER": math.inf}, "out and back", "nodes"),
    "growth": ({"keeper.GROWTH": (0.0,)}, "walk", "layouts"),
    "keeping old needs": ({"keeper.grown": lambda old, new, failed: new}, "walk", "layouts"),
    "moving the origin": ({"keeper.Keeper._may_stay": lambda *_: False}, "walk", "layouts"),
    "pauses": ({"method.LONGEST_PAUSE": 1}, "nearly a constant", "plans"),
    "knowing an operator again": ({"moves._content": lambda *_: None}, "seasons", "operators"),
    "margins": ({"planning.MARGINS": (0.0,)}, "sines", "layouts"),
    "wide cells where no mass is": ({"regime_planning.NARROWER_AWAY": 0.0}, "a price", "nodes"),
    "upright lattices": ({"regime_planning.UPRIGHT_SKEW": 1.0001}, "bent in 2-D", "layouts"),
    "slower grading": ({"planning.GRADED_ACCURACY": 1e-30}, "no counts, tightly", "steps_redone"),
    "sharing lumps": ({"operators.building.share_lumps": lambda *_: None}, "heavy steps, no counts", "nodes"),
    "jumping to the peak": ({"lattices.search.MOST_JUMPS": 0}, "a ridge in a vague prior", "calls"),
    "thinning": ({"lattices.search.FEW_NODES": 10**9}, "a wrong prior", "nodes"),
    "power laws": ({"lattices.marks.POWER_LAW": math.inf}, "heavy walk", "layouts"),
    "quick narrowing at kinks": ({"lattices.marks.FAR_TOO_WIDE": math.inf}, "wells", "nodes"),
    "quick narrowing at jumps": ({"lattices.marks.ROUGHNESS_OF_A_JUMP": math.inf}, "bits", "calls"),
}


def switch_off(switches, monkeypatch):
    for target, value in switches.items():
        monkeypatch.setattr(f"pointmass._engine.{target}", value)


@pytest.mark.parametrize("name", SAFEGUARDS)
def test_every_method_is_right_with_a_safeguard_and_some_are_wrong_without(name, way, monkeypatch, request):
    method = way.split()[0]
    if reason := KNOWN_MISSES.get((name, method)):
        request.applymarker(pytest.mark.xfail(reason=reason, raises=AssertionError, strict=True))
    switches, (variance, slope, step_variance, log_likelihood, z), needed_by = SAFEGUARDS[name]
    system = Density.gaussian(0, variance), Dynamics(slope, step_variance), log_likelihood
    answer = dense_answer(name)
    on = run_filter(*system, z, max_work=5)
    assert on.errors.max() < 1e-3
    assert answer.errors(on).max() < 1e-3
    if method in needed_by:
        switch_off(switches, monkeypatch)
        assert answer.errors(run_filter(*system, z, max_work=5)).max() > 2e-3


@pytest.mark.parametrize(("ndim", "regimes", "place", "steps"), [(2, 1, 10.0, 32), (3, 2, 7.5, 18)])
def test_a_far_mode_that_gains_slowly_takes_over_in_more_dimensions(ndim, regimes, place, steps):
    log_likelihood, z = partial(two_modes, place=place), np.full(steps, 2.5)
    walk = Dynamics(1, 1e-4)
    dynamics = walk if regimes == 1 else Regimes([walk, walk], [[0.9, 0.1], [0.3, 0.7]])
    found = run_filter(Density.gaussian(np.zeros(ndim), 0.8), dynamics, log_likelihood, z, tolerance=0.01)
    moves = gaussian_steps(lambda source: source, 1e-4)
    right = on_line(np.arange(-6, 13, 0.01), stats.norm(0, 0.8**0.5).pdf, moves, log_likelihood, z)
    sds = np.sqrt(right.covs[:, 0, 0])
    assert right.means[-1, 0] > place - 1
    assert (np.abs(found.means[:, 0] - right.means[:, 0]) / sds).max() < 0.01
    assert np.abs(found.sds[:, 0] / sds - 1).max() < 0.01


@cache
def dense_answer(name):
    variance, slope, step_variance, log_likelihood, z = SAFEGUARDS[name][1]
    x = np.arange(-16, 20, min(step_variance**0.5, 0.1))
    steps = gaussian_steps(lambda source: slope * source, step_variance)
    return on_line(x, stats.norm(0, variance**0.5).pdf, steps, log_likelihood, z)


@pytest.mark.parametrize("name", HEURISTICS)
def test_a_run_is_worse_without(name, monkeypatch):
    switches, case, measure = HEURISTICS[name]
    plans, plan = [], Planner.__init__
    monkeypatch.setattr(Planner, "__init__", lambda *arguments: plans.append(plan(*arguments)))
    on, plans_on = RUNS[case](), len(plans)
    switch_off(switches, monkeypatch)
    off = RUNS[case]()
    assert on.errors.max() < 1e-3
    if measure == "plans":
        assert len(plans) - plans_on > 2 * plans_on
    else:
        assert np.sum(getattr(off.work, measure)) > 1.2 * np.sum(getattr(on.work, measure))
