"""Training rows for `auto` on fixed nodes from filters in two dimensions and more.

The network fills in such a posterior line by line. A line across a slanting ridge meets it at any place and width,
and its mass counts beside that of the other lines. So a row is a few whole lines, judged by what their errors do to
the moments of the whole posterior. It has the columns of `filter_rows`, with the other axes as the steps ahead.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from pointmass._fixed_nodes.stepping import FixedNodes, Posterior
from pointmass._inputs.steps import Step
from pointmass._numerics.interpolation import split_grid
from pointmass._numerics.transport import transport
from pointmass._runtime.compute import TINY, Array
from pointmass.dynamics import Dynamics
from pointmass.errors import ImpossibleMeasurementError
from pointmass.filtering import System
from pointmass.grid import Grid, lines
from pointmass.learned.blending import curve_weights, describe
from pointmass.learned.filter_rule import roughest_axis
from pointmass.problems.filter_rows import COLUMNS, GAPS, HORIZON, MOST_INFLUENCE, STEPS, SUB_CELLS, Row
from pointmass.rules.subcell_log import SubcellLog
from pointmass.simulation import simulate

# A posterior gives a row for so many of its lines, up to the most.
LINES_A_ROW, MOST_ROWS, GAPS_A_LINE = 12, 8, 8
# A row's errors are scaled up as if all lines erred alike, but as if it held at least this share of the mass.
LEAST_SHARE = 0.2


class SeenAlong(NamedTuple):
    """One posterior, as lines (before, n, after) along the axis that the rule would fill in first."""

    masses: Array
    """At the nodes, in the unit of `filter_samples.Seen`."""
    truth: Array
    """On the sub-cells of that axis, with a sum of 1."""
    influences: Array
    """(moments, *truth.shape): on the mean and the sd of that axis, and then of the next ones."""


def seen_along_lines(system: System, nodes: int, rng: np.random.Generator) -> Iterator[SeenAlong]:
    """The truth is the filter's own prediction times the likelihood, both read between the nodes."""
    prior, dynamics, sensor = system
    assert isinstance(dynamics, Dynamics)
    ndim = prior.grid.ndim
    stepper = FixedNodes(prior, sensor, SubcellLog(2), nodes)
    before: Posterior | None = None
    for k, z in enumerate(simulate(system, STEPS, seed=rng).measurements):
        try:
            now = stepper.step(before, Step(k, z, dynamics))
        except ImpossibleMeasurementError:
            return
        grid = now.density.grid
        if before is not None:
            axis = roughest_axis(now.density.values, range(ndim))[0]
            fine = split_grid(grid, [SUB_CELLS if other == axis else 1 for other in range(ndim)])
            logs: Any = np.ravel(sensor(z, np.concatenate([fine.points, grid.points]), k))
            likelihood = np.exp(logs - logs.max())
            transition = dynamics.at(ndim, None, k - 1)
            source = before.quadrature
            truth = transport(transition, source.grid, source.values, fine).ravel() * likelihood[: fine.size]
            masses = transport(transition, source.grid, source.values, grid).ravel() * likelihood[fine.size :]
            if not min(truth.sum(), masses.max()) > TINY:
                return
            masses *= SUB_CELLS / truth.sum()
            truth /= truth.sum()
            along = lines(truth.reshape(fine.shape), axis)
            pulls = _influences(fine, truth, axis).reshape(-1, *along.shape)
            yield SeenAlong(lines(masses.reshape(grid.shape), axis), along, pulls)
        before = now


def _influences(grid: Grid, truth: Array, first_axis: int) -> Array:
    found = []
    for axis in range(first_axis, first_axis + 1 + HORIZON):
        coordinates = grid.points[:, axis % grid.ndim]
        offsets = coordinates - truth @ coordinates
        # An axis with all its mass on one node still has the width of a cell.
        scores = offsets / max(math.sqrt(truth @ offsets**2), grid.spacing[axis % grid.ndim] / math.sqrt(12))
        found += [scores, (scores**2 - truth @ scores**2) / 2]
    return np.clip(found, -MOST_INFLUENCE, MOST_INFLUENCE)


def rows_along_lines(seen: SeenAlong, rng: np.random.Generator) -> Iterator[Row]:
    """Lines are drawn by the root of their mass, since a light one can be given a false peak."""
    cubic, places, windows, features, scales = describe(seen.masses, curve_weights(SUB_CELLS), 0.0)
    top = seen.masses.max()
    where = (places[:, :1], places[:, 2:3] + places[:, 3:] * np.arange(SUB_CELLS), places[:, 1:2])
    logs = np.maximum(cubic[where], math.log(TINY))
    truth = seen.truth[where]
    pulls = seen.influences[:, *where]
    heights = np.maximum(truth * SUB_CELLS, top * np.exp(logs)).max(axis=1, initial=TINY)
    line_of = np.unique(places[:, :2], axis=0, return_inverse=True)[1].ravel()
    masses = np.bincount(line_of, heights)
    queue: list[int] = []
    for line in np.argsort(-0.5 * np.log(masses) - rng.gumbel(size=masses.size)):
        gaps = np.flatnonzero(line_of == line)
        queue += gaps[np.argsort(-heights[gaps], kind="stable")][:GAPS_A_LINE].tolist()
    at_nodes = seen.influences[0].reshape(len(seen.masses), -1, SUB_CELLS, seen.masses.shape[2]).mean(axis=2)
    midpoint = abs((at_nodes * seen.masses).sum()) / seen.masses.sum()
    rows = min(math.ceil(masses.size / LINES_A_ROW), MOST_ROWS)
    for start in range(0, min(len(queue), rows * GAPS), GAPS):
        kept = np.array(queue[start : start + GAPS])
        scale = 1 / max(truth[kept].sum(), LEAST_SHARE)
        held = scale * truth[kept]
        targets = np.zeros((GAPS, COLUMNS))
        columns = [windows[kept], scales[kept], np.ones(kept.size), logs[kept], held, *pulls[:, kept]]
        targets[: kept.size] = np.column_stack(columns)
        rest = [max(1 - held.sum(), 0.0), *-(pulls[:, kept] * held).sum(axis=(1, 2))]
        yield features[np.resize(kept, GAPS)], targets, np.r_[midpoint, math.log(scale * top / SUB_CELLS), rest]
