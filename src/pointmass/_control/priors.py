"""The state before the first measurement, known wherever its `Density` knows it."""

import itertools
import math
from collections.abc import Callable

import numpy as np

from pointmass._control.cover import NoMassError, Strands, Target, settle
from pointmass._control.goal import Attempt
from pointmass._control.layout import Cloud, Demand, lattice_over, lay_axes
from pointmass._control.steps.base import Predicted
from pointmass._numerics.axes import OPEN, Axis
from pointmass._numerics.lattice import Lattice
from pointmass._numerics.log_density import LogDensity
from pointmass._numerics.noise import GaussianNoise
from pointmass._numerics.pair_sums import log_sum
from pointmass._numerics.space import Space
from pointmass._runtime.arrays import as_floats
from pointmass._runtime.compute import Array
from pointmass.density import BoxFormula, Density, GaussianFormula
from pointmass.errors import InputError

# The first look at the likelihood is as fine as the prior's grid, up to this many nodes.
FIRST_NODES = 20_000


def oriented(space: Space, prior: Density) -> Space:
    """Angles are reported from 0 if the prior is given that way, and else about 0."""
    if not space.has_periods:
        return space
    if isinstance(prior._formula, tuple) and isinstance(prior._formula[0], LogDensity):
        return Space(
            space.bounds, space.periods, np.where(prior._formula[0].lattice.space.starts == 0, 0.0, space.starts)
        )
    middle = (prior.grid.lower + prior.grid.upper) / 2
    centred = isinstance(prior._formula, GaussianFormula)
    from_zero = middle > space.periods * (0.5001 if centred else 0.4)
    return Space(space.bounds, space.periods, np.where(from_zero, 0.0, -space.periods / 2))


class Prior(Predicted):
    def __init__(self, prior: Density, space: Space, attempt: Attempt) -> None:
        self.attempt, self.space, self.shift, formula, grid = attempt, space, (0.0, 0.0), prior._formula, prior.grid
        self.functions: list[Callable[[Array], Array]]
        box = space
        if isinstance(formula, GaussianFormula):
            cloud, reach = Cloud.gaussian(*formula), 9 * np.sqrt(formula.cov.diagonal())
            self.functions = [
                _folded(GaussianNoise(*formula).logpdf, formula.mean - reach, formula.mean + reach, space)
            ]
        elif formula is None or isinstance(formula, BoxFormula):
            margin = grid.steps / 2 if formula is None else 0.0
            low, high = _once_round(grid.lower - margin, grid.upper + margin, grid.steps, space)
            values = _interpolated(prior, low, high, space)
            function = _by_formula(formula, low, high) if formula else values.at_coordinates
            self.functions = [_folded(function, low, high, space)]
            cloud, box = Cloud.of(values), space.within(np.column_stack([low, high]))
        else:
            cloud, self.functions = Cloud.of(formula[0]), [strand.at for strand in formula]
        coarsening = max((grid.size / FIRST_NODES) ** (1 / grid.ndim), 1.0)
        self.guess = lattice_over(cloud._replace(edges=cloud.edges * coarsening), box, attempt)
        if isinstance(formula, GaussianFormula):
            self.guess = _finer(self.guess, min(grid.shape) / coarsening / 14, attempt)
        if (
            formula is None and grid.ndim > 2 and not space.has_bounds
        ):  # a fine lattice up to all its edges would be huge
            self.shift = (values.log_total,) * 2
        elif space.has_bounds or formula is None or isinstance(formula, BoxFormula):
            try:
                whole = settle(Target(self.logs, rough=True), self.guess, attempt)
            except NoMassError:
                raise InputError(f"the prior has no mass within the bounds {space.bounds.tolist()}") from None
            self.shift = (whole[0].log_total, whole[-1].log_total)

    def logs(self, strand: int, lattice: Lattice) -> Array:
        return self.functions[min(strand, len(self.functions) - 1)](lattice.points) - self.shift[strand]

    def released(self, strands: Strands) -> Strands:
        """In the state's own space. The axes keep the prior's edges as their limits."""
        if strands[0].lattice.space is self.space:
            return strands
        return tuple(LogDensity(Lattice(own.lattice.axes, own.lattice.basis, self.space), own.logs) for own in strands)


def _finer(lattice: Lattice, factor: float, attempt: Attempt) -> Lattice:
    demands = []
    for axis in lattice.axes if factor > 1.5 else ():
        spots = np.interp(np.arange(0, axis.nodes.size - 1, 3 / factor), np.arange(axis.nodes.size), axis.nodes)
        spacings = np.interp(spots, axis.nodes, axis.weights) / factor
        demands.append(Demand(spots, spacings, (axis.nodes[0], axis.nodes[-1]), axis.limits, axis.period))
    return lattice.with_axes(lay_axes(demands, Attempt(attempt.goal))) if demands else lattice


def _once_round(low: Array, high: Array, steps: Array, space: Space) -> tuple[Array, Array]:
    """A grid from −π to π has one node twice, and one turn of it is meant."""
    whole = space.periodic & (np.abs(high - low - space.periods - steps / 2) < 0.51 * steps)
    middle = (low + high) / 2
    return np.where(whole, middle - space.periods / 2, low), np.where(whole, middle + space.periods / 2, high)


def _interpolated(prior: Density, low: Array, high: Array, space: Space) -> LogDensity:
    axes, values = [], prior.values
    for index, (nodes, step, period) in enumerate(zip(prior.grid.axes, prior.grid.steps, space.periods, strict=True)):
        turn = round(period / step)
        if period and math.isclose(turn * step, period, rel_tol=1e-6) and nodes.size - turn in (0, 1) and turn > 2:
            axes.append(Axis.ring(nodes[0] - step / 2, float(period), turn))
            values = values.take(range(turn), index)
        else:
            axes.append(Axis(nodes.copy(), np.full(nodes.size, step), None, OPEN))
        axes[-1].limits = (float(low[index]), float(high[index]))
    with np.errstate(divide="ignore"):
        return LogDensity(Lattice(axes, None, space), np.log(values).ravel())


def _by_formula(formula: BoxFormula, low: Array, high: Array) -> Callable[[Array], Array]:
    def logs(points: Array) -> Array:
        inside, values = ((points >= low) & (points <= high)).all(axis=1), np.zeros(len(points))
        if inside.any():
            values[inside] = as_floats("the prior's pdf", formula.pdf(points[inside])).ravel() if formula.pdf else 1.0
        if not (np.isfinite(values) & (values >= 0)).all():
            raise InputError("the prior's pdf must be finite and not negative between lower and upper")
        with np.errstate(divide="ignore"):
            return np.log(values)

    return logs


def _folded(function: Callable[[Array], Array], low: Array, high: Array, space: Space) -> Callable[[Array], Array]:
    """`function`, which lives between `low` and `high`, wrapped round the periodic axes."""
    if not space.has_periods:
        return function
    turns = np.ceil((high - low) / np.where(space.periodic, space.periods, np.inf) / 2 - 0.5 - 1e-9).clip(0, 200)
    shifts = np.array(list(itertools.product(*(range(-int(count), int(count) + 1) for count in turns)))) * space.periods
    middle = (low + high) / 2

    def logs(points: Array) -> Array:
        nearest = middle + space.nearest(points - middle)
        return log_sum(np.array([function(nearest + shift) for shift in shifts]), 0)

    return logs
