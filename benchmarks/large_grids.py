"""Linear steps on large grids, beside Stone Soup's PointMassPredictor."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from scipy import stats
from stonesoup.models.transition.linear import (
    CombinedLinearGaussianTransitionModel,
    KnownTurnRate,
    RandomWalk,
)
from stonesoup.predictor.pointmass import PointMassPredictor

from benchmarks.curves import Curves
from benchmarks.timing import duration, race, verdict
from pointmass import Density, Dynamics, predict
from references.trackers import SPAN, START, STEP, stone_soup_prior


def _l1(points: np.ndarray, values: np.ndarray, nodes: int, exact: Any) -> float:
    """Over all space: on a library's own nodes, plus the mass that its grid leaves out."""
    volume = abs(np.linalg.det(points[nodes ** np.arange(points.shape[1])] - points[0]))
    masses = exact.pdf(points) * volume
    return float(np.abs(values.ravel() / values.sum() - masses).sum() + max(1 - masses.sum(), 0))


def _contest(
    model: Any, mean: np.ndarray, variances: list[float], nodes: int
) -> tuple[tuple[float, float], tuple[float, float]]:
    """Time and L1 error: ours, then Stone Soup's."""
    matrix, noise, cov = (
        np.asarray(model.matrix(time_interval=STEP)),
        np.asarray(model.covar(time_interval=STEP)),
        np.diag(variances),
    )
    exact = stats.multivariate_normal(matrix @ mean, matrix @ cov @ matrix.T + noise)
    theirs = partial(PointMassPredictor(model).predict, stone_soup_prior(mean, cov, nodes), START + STEP)
    prior, dynamics = Density.gaussian(mean, cov, nodes, SPAN), Dynamics(matrix, noise)
    times = race(lambda: predict(prior, dynamics).density, theirs)
    ours, state = predict(prior, dynamics).density, theirs()
    return (times[0], _l1(ours.grid.points, ours.values, nodes, exact)), (
        times[1],
        _l1(np.asarray(state.state_vector).T, state.weight, nodes, exact),
    )


def _row(
    name: str, ours: tuple[float, float], theirs: tuple[float, float], speed: float, limit: float, target: str
) -> list[str]:
    cells = [f"{duration(time)}, L1 {error:.2g}" for time, error in (ours, theirs)]
    ratio = theirs[0] / ours[0]
    return [
        name,
        cells[0],
        f"Stone Soup: {cells[1]}",
        f"{ratio:.1f}× faster",
        target,
        verdict(ratio >= speed and ours[1] <= limit),
    ]


def turn(curves: Curves) -> Iterator[list[str]]:
    model = KnownTurnRate(turn_noise_diff_coeffs=[2, 2], turn_rate=np.deg2rad(30))
    for nodes in (13, 17, 21, 27, 33):
        ours, theirs = _contest(model, np.array([36569, 50, 55581, 0.0]), [90, 5, 160, 5.1], nodes)
        curves.setdefault("pointmass", {})[nodes] = ours
        curves.setdefault("Stone Soup", {})[nodes] = theirs
        goal = (10, 0.015, "10×, L1 0.015") if nodes == 33 else (1, theirs[1], "faster, nearer")
        yield _row(f"4-D known turn rate, {nodes}⁴ nodes", ours, theirs, *goal)


def random_walk(curves: Curves) -> Iterator[list[str]]:
    model, scaled = CombinedLinearGaussianTransitionModel([RandomWalk(1.0), RandomWalk(1.0)]), []
    for nodes in (101, 301, 1001):
        ours, theirs = _contest(model, np.zeros(2), [4, 9], nodes)
        curves.setdefault("pointmass", {})[nodes] = ours
        curves.setdefault("Stone Soup", {})[nodes] = theirs
        scaled.append(ours[0] / (nodes**2 * np.log(nodes**2)))
        yield _row(f"2-D random walk, {nodes}² nodes", ours, theirs, 3, theirs[1], "3×, no greater error")
    growth = scaled[-1] / scaled[0]
    yield ["Its time / (n log n), 1001² against 101²", "", "", f"{growth:.2f}×", "1×", verdict(growth <= 1)]
