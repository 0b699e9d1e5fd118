"""Each estimate of error, on densities whose errors are known."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from pointmass._engine.errors.cells import Depths, measure_cells
from pointmass._engine.errors.concavity import is_concave
from pointmass._engine.errors.cores import measure_cores
from pointmass._engine.errors.moments import distance
from pointmass._engine.errors.spikes import revealing_spacing
from pointmass._engine.errors.tails import TailSums, follow, usual_drop
from pointmass._engine.goal import Goal
from pointmass._engine.lattices.marks import mark
from pointmass._numerics.axes import OPEN, Axis
from pointmass._numerics.densities import Densities
from pointmass._numerics.lattice import Lattice
from pointmass._numerics.log_density import LogDensity
from pointmass._numerics.space import Space

LINE = Space.of(1)


def tabled(logpdf, half, spacing):
    x = np.arange(-half, half, spacing) + 0.37 * spacing
    lattice = Lattice([Axis(x, np.full(x.size, spacing), None, OPEN)], None, LINE)
    return Densities.of(LogDensity(lattice, logpdf(x)))


def cells(densities):
    return measure_cells(densities, densities.levels, Depths(-10, 0, -np.inf))


@pytest.mark.parametrize("spacing", [0.2, 0.7, 1.5])
def test_a_gaussians_bend_is_its_spacing_squared_and_it_has_no_error(spacing):
    found = cells(tabled(stats.norm.logpdf, 12, spacing))
    assert found.bends.max() == pytest.approx(spacing**2)
    assert found.errors.max() < 1e-10


def test_the_error_of_a_smooth_density_falls_fast_and_that_of_a_kink_slowly():
    def gain(logpdf):
        return cells(tabled(logpdf, 10, 0.2)).errors.max() / cells(tabled(logpdf, 10, 0.1)).errors.max()

    assert gain(stats.t(4).logpdf) > 60
    assert gain(stats.laplace.logpdf) == pytest.approx(4, rel=0.2)


@pytest.mark.parametrize(
    ("half", "spacing", "fine", "passed"), [(9, 0.8, True, True), (5, 0.4, True, False), (15, 1.5, False, False)]
)
def test_marks_tell_wide_cells_from_near_ends(half, spacing, fine, passed):
    densities = tabled(stats.norm.logpdf, half, spacing)
    marks = mark(densities, densities.levels, Goal.first(1e-3, 1))
    assert (marks.fine[0], marks.passed[0]) == (fine, passed)


def test_the_core_of_a_cauchy():
    cores = measure_cores(tabled(stats.cauchy(3, 2).logpdf, 2000, 0.05))
    assert (cores.medians[0, 0], cores.widths[0, 0]) == pytest.approx((3, 2), abs=0.06)


def test_the_distance_is_the_worst_mean_or_sd_in_sd():
    right = (np.zeros(2), np.diag([4.0, 100]))
    assert distance(right, (np.array([0.2, 0.5]), right[1]), Space.of(2)) == pytest.approx(0.1)
    assert distance(right, (np.zeros(2), np.diag([4.0, 144])), Space.of(2)) == pytest.approx(0.2)


@given(st.floats(0, 50), st.lists(st.floats(-100, 100) | st.just(-np.inf), min_size=1, max_size=30))
def test_the_cumulative_sum_is_pages(start, gains):
    expected = [start]
    for gain in gains:
        expected.append(max(expected[-1] + gain, 0))
    steps = len(gains)
    fits = np.zeros((6, steps))
    fits[0] = 1
    fits[3] = np.add(gains, usual_drop(1))
    flat = {"probes": np.zeros((1, 1)), "predicted": np.zeros((steps, 1)), "likelihood": np.zeros((steps, 1))}
    before = TailSums(np.array([0, 0, start]))
    none = np.zeros(steps)
    tails = follow(before, **flat, fits=fits, discounts=none, usual_misfit=0.5, depth=20, from_prior=none > 0)
    assert tails.gains[:, -1] == pytest.approx(expected[1:], abs=1e-6)


def test_concavity():
    lattice = tabled(stats.norm.logpdf, 5, 0.2).lattice
    rows = [law.logpdf(lattice.points[:, 0]) for law in (stats.norm, stats.laplace, stats.t(3))]
    assert is_concave(lattice, np.array(rows)).tolist() == [True, True, False]


def test_a_spike_is_what_can_hide():
    x = np.arange(-200, 200.0)
    for plain in (stats.norm(0, 0.5), stats.t(3, scale=2), stats.laplace(0, 3)):
        assert revealing_spacing(plain.logpdf(x)) == np.inf
    for width in (1, 4):
        spacing = revealing_spacing(np.log(stats.norm.pdf(x, 0, width) + stats.norm.pdf(x, 0, 300)))
        assert 2 * width < spacing < 8 * width
