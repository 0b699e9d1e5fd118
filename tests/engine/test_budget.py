"""The budget of work: every run ends, and says so if that cost it the tolerance."""

import pickle
import warnings

import numpy as np
import pytest
from scipy import stats

from pointmass import (
    Density,
    Dynamics,
    Filter,
    GridWarning,
    InputError,
    Measurement,
    Regimes,
    forecast,
    log_likelihood,
    run_filter,
    smooth,
)
from pointmass._engine import sought
from pointmass._engine.budget import Budget, default_work
from pointmass._engine.keeper import Keeper
from pointmass._engine.method import Declined
from pointmass._engine.predictions.inverse import thickened
from pointmass._numerics.corrected import even_axis
from pointmass._numerics.lattice import Lattice
from pointmass._numerics.line_convolution import LineKernel, convolve
from pointmass._numerics.log_density import LogDensity
from pointmass._numerics.noise import GaussianNoise
from pointmass._numerics.space import Space
from pointmass._numerics.transitions import LinearTransition
from pointmass._runtime.tally import UNITS_A_SECOND, count_work, work_so_far
from references.dense import kalman

SHIFT = np.r_[np.zeros(20), np.full(8, 12.0)]
SYSTEM = (Density.gaussian(0, 1), Dynamics(1, 0.01), Measurement(1, 4))
PLANE = Density.gaussian([0, 0], 1)
RANGE = Measurement(lambda x, k: np.hypot(*x.T), 1e-6)
# Each needs far more than it is given.
STARVED = {
    "a shift": (SYSTEM, SHIFT, {}, 0.001),
    "sub-steps": (
        (
            Density.gaussian(0, 1),
            Dynamics.continuous(lambda x, u, t: 9 * np.sin(3 * t) - 2 * x**3, 1),
            Measurement(1, 1),
        ),
        [0.0, 1.0, 0.5],
        {"times": [0, 3, 6]},
        0.1,
    ),
    "a ring": (
        (PLANE, Dynamics(1, 1e-4), RANGE),
        [1.0, 1.0, 1.0],
        {},
        0.3,
    ),
    "heavy steps in 3-D": (
        (Density.gaussian([0, 0, 0], 1), Dynamics(0.9, stats.t(4)), Measurement([[1, 1, 0]], 0.01)),
        [0.0, 9.0, 1.0],
        {},
        0.25,
    ),
    "regimes": (
        (PLANE, Regimes([Dynamics(1, 1e-4), Dynamics(0.5, 1)], [[0.9, 0.1], [0.1, 0.9]]), RANGE),
        [1.0, 1.0, 0.8],
        {},
        0.2,
    ),
}


def counted(work):
    began = work_so_far()
    result = work()
    return result, (work_so_far() - began) / UNITS_A_SECOND


@pytest.mark.parametrize("verb", [run_filter, smooth])
@pytest.mark.parametrize("name", STARVED)
def test_a_starved_run_ends_within_its_budget_and_names_it(name, verb):
    system, z, options, max_work = STARVED[name]
    with pytest.warns(GridWarning, match=rf"raise max_work \(now {max_work:g}\)"):
        found, seconds = counted(lambda: verb(*system, z, **options, max_work=max_work, progress=False))
    # A step that is out of work still has to be finished, on the fewest nodes.
    assert seconds < 2 * max_work * len(z) * (2 if verb is smooth else 1)
    assert np.isfinite(found.means).all()
    assert found.errors.max() > 1e-3


def test_the_error_of_a_starved_run_is_honest_and_the_remedy_works():
    answer = kalman(0, 1, 1, 0.01, 1, 4, SHIFT)
    with pytest.warns(GridWarning, match="raise max_work"):
        starved = run_filter(*SYSTEM, SHIFT, max_work=0.001)
    missed = answer.errors(starved) > 1e-3
    assert missed.any()
    assert (starved.errors[missed] > 1e-3).all()
    with warnings.catch_warnings(action="error"):
        assert answer.errors(run_filter(*SYSTEM, SHIFT, max_work=0.2)).max() < 1e-3


def test_work_is_counted_and_not_timed():
    system, z, _, max_work = STARVED["a ring"]
    with warnings.catch_warnings(action="ignore", category=GridWarning):
        first, second = (counted(lambda: run_filter(*system, z, max_work=max_work, progress=False)) for _ in range(2))
    assert first[1] == second[1]
    assert first[0].means.tolist() == second[0].means.tolist()


def test_a_convolution_counts_the_readings_that_it_takes():
    axis = even_axis(-8, 8, 200)

    def work(sd):
        arguments = (axis, axis.nodes, LineKernel(sd, 0.0), -32.0, (1.6, 20.0))
        return counted(lambda: convolve(-np.square(axis.nodes) / 2, 0, *arguments))[1]

    assert work(3.0) > 10 * work(0.01)


def test_a_density_on_one_node_is_no_fault_of_the_model():
    space = Space.of(2)
    lattice = Lattice([even_axis(-1, 1, 13)] * 2, None, space)
    source = LogDensity(lattice, np.where(np.arange(lattice.size) == 20, 0.0, -1e4))
    noise = GaussianNoise(np.zeros(2), np.diag([1.0, 0.0]))
    lagging = LinearTransition(np.array([[1.0, -0.3], [1.0, 0.0]]), np.zeros(2), noise)
    assert np.allclose(thickened(lagging, source, noise.cov).matrix[1], [1, 0], atol=1e-3)


def test_every_verb_takes_the_budget():
    with pytest.warns(GridWarning, match="raise max_work"):
        log_likelihood(*SYSTEM, SHIFT, max_work=0.001)
    prior, dynamics, _ = STARVED["sub-steps"][0]
    with pytest.warns(GridWarning, match="raise max_work"):
        forecast(prior, dynamics, times=[0, 3], max_work=0.05)
    online = pickle.loads(pickle.dumps(Filter(*SYSTEM, max_work=0.001)))
    with pytest.warns(GridWarning, match=r"raise max_work \(now 0.001\)"):
        for z in SHIFT:
            online.step(z)


@pytest.mark.parametrize("options", [{"max_work": 0}, {"max_work": "1"}, {"max_work": 1, "nodes": 30}])
def test_a_budget_that_cannot_be_honoured_is_refused(options):
    with pytest.raises(InputError, match="max_work"):
        run_filter(*SYSTEM, SHIFT, **options)


def test_all_tries_at_a_step_are_charged_to_it():
    budget = Budget(1.0, first=10)
    assert budget.deadline(10) == work_so_far() + UNITS_A_SECOND
    count_work(0.6 * UNITS_A_SECOND)
    budget.charge(10, 2)
    assert budget.deadline(11) == pytest.approx(work_so_far() + 0.7 * UNITS_A_SECOND)
    assert budget.affords_redoing(10, 5000)
    count_work(0.4 * UNITS_A_SECOND)
    budget.charge(11, 1)
    assert budget.affords_redoing(10, 11)
    assert not budget.affords_redoing(10, 12)
    budget.begin_at(12)
    assert budget.affords_redoing(12, 20)


def test_more_nodes_bring_more_work():
    assert [default_work(ndim, 100) for ndim in (1, 2, 3, 6)] == [1, 5, 20, 20]
    assert default_work(2, 1_000_000) == 20


def test_a_density_that_is_lost_ends_in_a_warning_and_not_in_blame_for_the_model(monkeypatch):
    search_pair = sought.search_pair

    def breaks_at_the_last_step(target, *arguments, **options):
        if target.weighing.step.k == 5:
            raise InputError("the search ran off")
        return search_pair(target, *arguments, **options)

    monkeypatch.setattr(sought, "search_pair", breaks_at_the_last_step)
    monkeypatch.setattr(Keeper, "offer", lambda *_: Declined("switched off"))
    moving = Regimes([Dynamics(1, 0.01), Dynamics(1, 0.02)], [[0.9, 0.1], [0.1, 0.9]])
    system = Density.gaussian(0, 1), moving, Measurement(1, 1)
    with pytest.warns(GridWarning, match="sd or more"):
        run_filter(*system, [0.0, 40.0, 40.0, 40.0, 40.0, 40.0], max_work=1e-6)
    with pytest.raises(InputError, match="ran off"):
        run_filter(*system, np.zeros(6))
