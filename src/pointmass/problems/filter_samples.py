"""Training rows for `auto` on fixed nodes: the heaviest gaps of a running filter's posterior, and what depends on them.

An error in the posterior moves its own mean and sd, and those of the next steps. To first order each of these is the
error's integral against one function, its influence, so a row trains through several steps without running them.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from pointmass._fixed_nodes.stepping import FixedNodes, Posterior
from pointmass._inputs.steps import Step
from pointmass._numerics.interpolation import log_cubic, split_grid, sub_cells
from pointmass._numerics.transport import transport
from pointmass._runtime.compute import TINY, Array
from pointmass._runtime.progress import progress
from pointmass.dynamics import Dynamics
from pointmass.errors import ImpossibleMeasurementError, InputError
from pointmass.filtering import System
from pointmass.learned.blending import FEATURE_COUNT, curve_weights, describe
from pointmass.learned.unaided import SMOOTH
from pointmass.problems.filter_rows import COLUMNS, GAPS, HORIZON, MOMENTS, MOST_INFLUENCE, REST, STEPS, SUB_CELLS, Row
from pointmass.problems.joint_samples import rows_along_lines, seen_along_lines
from pointmass.problems.random_systems import nodes_within
from pointmass.problems.streams import generator
from pointmass.rules._sharpness import roughness
from pointmass.rules.subcell_log import SubcellLog
from pointmass.simulation import simulate

SystemFamily = Callable[[np.random.Generator], System]

# Later steps are followed where they have this share of the mass, by a kernel kept from slow denormals.
COUNTS, LEAST_LOG = 1e-7, -200.0
# A family that gives no rows for this many systems in turn never will.
MOST_BARREN = 200


class Seen(NamedTuple):
    """One posterior of a filter. All but `masses` are on the sub-cells, in the same unit of mass."""

    masses: Array
    truth: Array
    points: Array
    held: Array
    """The sub-cells with a mass that counts."""
    backward: Array | None
    """The kernel times the likelihood, at these (rows) from the sub-cells of the step before (columns)."""


def seen_by_a_filter(system: System, nodes: int, rng: np.random.Generator) -> list[Seen]:
    """The truth is the filter's own prediction times the likelihood, both read between the nodes."""
    prior, dynamics, sensor = system
    assert isinstance(dynamics, Dynamics)
    stepper, found = FixedNodes(prior, sensor, SubcellLog(SUB_CELLS), nodes), list[Seen]()
    before: Posterior | None = None
    for k, z in enumerate(simulate(system, STEPS, seed=rng).measurements):
        try:
            now = stepper.step(before, Step(k, z, dynamics))
        except ImpossibleMeasurementError:
            break
        grid, backward = now.density.grid, None
        fine = split_grid(grid, [SUB_CELLS])
        logs: Any = np.ravel(sensor(z, np.concatenate([fine.points, grid.points]), k))
        likelihood = np.exp(logs - logs.max())
        if before is None:
            at_nodes = stepper.prior.values
            predicted = log_cubic(at_nodes.reshape(1, -1, 1), sub_cells(nodes, SUB_CELLS)).ravel()
        else:
            transition, source = dynamics.at(1, None, k - 1), before.quadrature
            predicted, at_nodes = (transport(transition, source.grid, source.values, own) for own in (fine, grid))
        truth = predicted * likelihood[: fine.size]
        if not (mass := truth.sum()) > TINY:
            break
        masses = at_nodes * likelihood[fine.size :] * SUB_CELLS / mass
        held = np.flatnonzero(truth > COUNTS * mass)
        if before is not None:
            kernel = transition.noise.logpdf(fine.points[held, None] - transition.images(source.grid))
            backward = np.exp(np.maximum(kernel, LEAST_LOG)) * (likelihood[held, None] / mass)
        found.append(Seen(masses, truth / mass, fine.axes[0], held, backward))
        before = now
    return found


def influences(run: Sequence[Seen]) -> Array:
    """(2 · steps, sub-cells) at the first step of `run`, for the mean and the sd of each, in its sd."""
    found = []
    for ahead, last in enumerate(run):
        offsets = last.points - last.truth @ last.points
        powers = np.stack([np.ones(offsets.size), offsets, offsets**2])
        for later in run[ahead:0:-1]:
            powers = powers[:, later.held] @ later.backward
        mass, first, second = powers @ run[0].truth + TINY
        mean, variance = first / mass, max(second / mass - (first / mass) ** 2, TINY)
        squares = powers[2] - 2 * mean * powers[1] + mean**2 * powers[0]
        found += [
            (powers[1] - mean * powers[0]) / mass / math.sqrt(variance),
            (squares / variance - powers[0]) / mass / 2,
        ]
    return np.clip(np.nan_to_num(found), -MOST_INFLUENCE, MOST_INFLUENCE)


def rows_of(run: list[Seen]) -> Iterator[Row]:
    """The features, targets and whole figures of each posterior that the rule would show to the network."""
    for k, seen in enumerate(run[: len(run) - HORIZON]):
        line, top = seen.masses.reshape(1, -1, 1), seen.masses.max()
        if not top > TINY or roughness(line) < SMOOTH:
            continue
        cubic = log_cubic(line, sub_cells(line.size, SUB_CELLS))
        _, places, windows, features, scales = describe(line, curve_weights(SUB_CELLS), 0.0)
        if not len(places):
            continue
        with np.errstate(all="ignore"):
            pulls, logs = influences(run[k : k + 1 + HORIZON]), np.log(np.maximum(cubic.ravel() / top, TINY))
        cells = places[:, 2:3] + places[:, 3:] * np.arange(SUB_CELLS)
        heights = np.maximum(seen.truth * SUB_CELLS, cubic.ravel())[cells].max(axis=1)
        kept = np.argsort(-heights, kind="stable")[:GAPS]
        targets, rest = np.zeros((GAPS, COLUMNS)), seen.truth.copy()
        on_cells = np.vstack([logs, seen.truth, pulls])[:, cells[kept]]
        targets[: kept.size] = np.column_stack([windows[kept], scales[kept], np.ones(kept.size), *on_cells])
        rest[cells[kept]] = 0
        midpoint = abs(pulls[0].reshape(-1, SUB_CELLS).mean(axis=1) @ seen.masses) / seen.masses.sum()
        yield (
            features[np.resize(kept, GAPS)],
            targets,
            np.r_[midpoint, math.log(top / SUB_CELLS), rest.sum(), pulls @ rest],
        )


def _rows_of_system(system: System, nodes: Sequence[int], rng: np.random.Generator) -> Iterator[Row]:
    """From one run, on a number of nodes that is drawn from the range `nodes`."""
    if not isinstance(system, System):
        raise InputError(f"a family of task=filter must return a pointmass.System, not {system!r}")
    if not isinstance(system.dynamics, Dynamics):
        raise InputError("a family must return a System with one Dynamics(f, noise)")
    ndim = system.prior.grid.ndim
    size = round(math.exp(rng.uniform(*np.log([nodes_within(end, ndim) for end in nodes]))))
    if ndim == 1:
        return rows_of(seen_by_a_filter(system, size, rng))
    return (row for seen in seen_along_lines(system, size, rng) for row in rows_along_lines(seen, rng))


def generate_filter_rows(
    families: Sequence[SystemFamily], weights: Sequence[float], nodes: Sequence[int], count: int, seed: int, stream: str
) -> dict[str, Array]:
    features, targets = np.zeros((count, GAPS, FEATURE_COUNT), np.float16), np.zeros((count, GAPS, COLUMNS), np.float32)
    wholes, row, number, barren = np.zeros((count, REST + 1 + MOMENTS), np.float32), 0, 0, 0
    with progress("running filters", count, "posterior") as bar:
        while row < count:
            rng, number, barren = generator(seed, stream, number), number + 1, barren + 1
            if barren > MOST_BARREN:
                raise InputError("the grids resolve every posterior of these families; lower data.nodes")
            system = families[rng.choice(len(families), p=np.divide(weights, sum(weights)))](rng)
            for place, found in zip(range(row, count), _rows_of_system(system, nodes, rng), strict=False):
                (features[place], targets[place], wholes[place]), row, barren = found, place + 1, 0
                bar.update()
    return {"features": features, "targets": targets, "wholes": wholes}
