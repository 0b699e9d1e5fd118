"""The state before the first measurement, known wherever its `Density` knows it."""

import itertools
import math
from collections.abc import Callable
from functools import partial

import numpy as np

from pointmass._engine.attempt import Attempt
from pointmass._engine.lattices.demands import demand_like, lay_axes
from pointmass._engine.lattices.search import NoMassError, Target, search_pair
from pointmass._engine.lattices.sketches import Cloud, lattice_over
from pointmass._engine.predictions.base import Predicted
from pointmass._numerics.axes import LEAST_NODES, OPEN, Axis
from pointmass._numerics.corrected import Corrected, from_arrays
from pointmass._numerics.lattice import Lattice
from pointmass._numerics.log_density import LogDensity, Pair
from pointmass._numerics.noise import GaussianNoise
from pointmass._numerics.pair_sums import log_sum
from pointmass._numerics.space import Space
from pointmass._runtime.arrays import as_floats
from pointmass._runtime.compute import Array
from pointmass.density import BoxFormula, Density, GaussianFormula, LatticeFormula
from pointmass.errors import InputError

LogFunction = Callable[[Array], Array]
# The first look at the likelihood is as fine as the prior's grid, up to this many nodes.
FIRST_NODES = 20_000
# It is not worth laying out a lattice again for less than this factor.
NOTICEABLY_FINER = 1.5
# A Gaussian is wrapped round a circle as far as this many sd, and any density at most this many turns each way.
WRAPPED_SDS = 9
MOST_TURNS = 200
# Angles are reported from 0 if the middle of the prior lies beyond this share of a turn: for a Gaussian just over
# half, so that a mean of π still counts as about 0, and for a grid a little less, since it may end a cell early.
FROM_ZERO_IF_GAUSSIAN = 0.5001
FROM_ZERO_IF_GRID = 0.4


def oriented(space: Space, prior: Density) -> Space:
    """`space`, with its angles reported from 0 if the prior is given that way, and else about 0."""
    if not space.has_periods:
        return space
    if isinstance(prior._formula, LatticeFormula):
        from_zero = from_arrays(prior._formula.pair[0]).lattice.space.starts == 0
    else:
        share = FROM_ZERO_IF_GAUSSIAN if isinstance(prior._formula, GaussianFormula) else FROM_ZERO_IF_GRID
        from_zero = (prior.grid.lower + prior.grid.upper) / 2 > share * space.periods
    return Space(space.bounds, space.periods, np.where(from_zero, 0.0, -space.periods / 2))


def _within(fine: LogDensity, coarse: LogDensity, points: Array) -> Array:
    """The `coarse` log-density at `points`, and −inf wherever the `fine` one is.

    A lattice ends just beyond where the fine density drops to zero, so the coarse one must not go on.
    """
    return np.where(fine.at(points) > -np.inf, coarse.at(points), -np.inf)


class Prior(Predicted):
    """A user's prior as the prediction of the first step.

    It is read from its formula if it has one, and else from its grid.
    """

    peaky = True

    def __init__(self, prior: Density, space: Space, attempt: Attempt) -> None:
        self.attempt = attempt
        self.space = space
        self.log_totals = (0.0, 0.0)
        formula = prior._formula
        self.functions: list[LogFunction]
        if isinstance(formula, GaussianFormula):
            self._from_gaussian(formula, prior.grid.shape)
        elif isinstance(formula, LatticeFormula):
            pair = [from_arrays(arrays) for arrays in formula.pair]
            self.functions = [pair[0].at, *(partial(_within, pair[0], coarse) for coarse in pair[1:])]
            nodes = pair[0].on_even_nodes(LEAST_NODES) if isinstance(pair[0], Corrected) else pair[0]
            self.guess = lattice_over(Cloud.of(nodes), space, attempt)
        else:
            self._from_box(prior, formula)
            return
        if space.has_bounds:
            self._normalise()

    def _from_gaussian(self, formula: GaussianFormula, shape: tuple[int, ...]) -> None:
        reach = WRAPPED_SDS * np.sqrt(formula.cov.diagonal())
        self.functions = [
            _folded(GaussianNoise(*formula).logpdf, formula.mean - reach, formula.mean + reach, self.space)
        ]
        self.guess = lattice_over(Cloud.gaussian(*formula), self.space, self.attempt)
        finer = min(shape) / _coarsening(shape) / (LEAST_NODES + 2)
        if finer > NOTICEABLY_FINER:
            demands = [demand_like(axis, 1 / finer) for axis in self.guess.axes]
            self.guess = self.guess.with_axes(lay_axes(demands, self.attempt.aiming_at(self.attempt.goal)))

    def _from_box(self, prior: Density, formula: BoxFormula | None) -> None:
        """Sets up a prior that lives on the box of its grid, and is given there by a `formula` or by its values."""
        grid = prior.grid
        space = self.space
        margin = grid.steps / 2 if formula is None else 0.0
        low, high = _once_round(grid.lower - margin, grid.upper + margin, grid.steps, space)
        values = _interpolated(prior, low, high, space)
        function = _by_formula(formula, low, high) if formula else values.at_coordinates
        self.functions = [_folded(function, low, high, space)]
        cloud = Cloud.of(values)
        cloud = cloud._replace(edges=cloud.edges * _coarsening(grid.shape))
        self.guess = lattice_over(cloud, space.within(np.column_stack([low, high])), self.attempt)
        if formula is None and grid.ndim > 2 and not space.has_bounds:
            self.log_totals = (values.log_total,) * 2  # a lattice that is fine up to all its edges would be huge
        else:
            self._normalise()

    def _normalise(self) -> None:
        """Integrates both densities within the bounds, so that `logs` can divide by their totals."""
        try:
            whole = search_pair(Target(self.logs, peaky=True), self.guess, self.attempt)
        except NoMassError:
            raise InputError(f"the prior has no mass within the bounds {self.space.bounds.tolist()}") from None
        self.log_totals = (whole[0].log_total, whole[-1].log_total)

    def logs(self, member: int, lattice: Lattice) -> Array:
        return self.functions[min(member, len(self.functions) - 1)](lattice.points) - self.log_totals[member]

    def released(self, pair: Pair) -> Pair:
        """The same `pair` in the state's space, and no longer in the prior's box.

        The axes keep the box as their limits.
        """
        if pair[0].lattice.space is self.space:
            return pair
        return tuple(
            LogDensity(Lattice(density.lattice.axes, density.lattice.basis, self.space), density.logs)
            for density in pair
        )


def _coarsening(shape: tuple[int, ...]) -> float:
    """The factor by which a grid of this `shape` must be thinned along each axis to have at most `FIRST_NODES`."""
    return max((math.prod(shape) / FIRST_NODES) ** (1 / len(shape)), 1.0)


def _once_round(low: Array, high: Array, steps: Array, space: Space) -> tuple[Array, Array]:
    """The ends `low` and `high`, made exactly one period apart on each axis where they are that or up to a cell more.

    A grid from −π to π has one node twice, and one turn of it is meant.
    """
    spare_cells = (high - low - space.periods) / steps
    whole = space.periodic & (np.round(spare_cells, 2) >= 0) & (np.round(spare_cells, 2) <= 1)
    middle = (low + high) / 2
    return np.where(whole, middle - space.periods / 2, low), np.where(whole, middle + space.periods / 2, high)


def _interpolated(prior: Density, low: Array, high: Array, space: Space) -> LogDensity:
    """The values on the prior's grid as a log-density that ends at `low` and `high`.

    An axis of one whole turn becomes a ring.
    """
    axes = []
    values = prior.values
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


def _by_formula(formula: BoxFormula, low: Array, high: Array) -> LogFunction:
    """The log-density of `formula` as a function of points. It is −inf outside the box from `low` to `high`."""

    def logs(points: Array) -> Array:
        inside = ((points >= low) & (points <= high)).all(axis=1)
        values = np.zeros(len(points))
        if inside.any():
            values[inside] = as_floats("the prior's pdf", formula.pdf(points[inside])).ravel() if formula.pdf else 1.0
        if not (np.isfinite(values) & (values >= 0)).all():
            raise InputError("the prior's pdf must be finite and not negative between lower and upper")
        with np.errstate(divide="ignore"):
            return np.log(values)

    return logs


def _folded(function: LogFunction, low: Array, high: Array, space: Space) -> LogFunction:
    """`function`, which lives between `low` and `high`, wrapped round the periodic axes."""
    if not space.has_periods:
        return function
    each_way = ((high - low) / np.where(space.periodic, space.periods, np.inf) - 1) / 2
    turns = np.ceil(np.round(each_way, 9)).clip(0, MOST_TURNS).astype(int)
    shifts = np.array(list(itertools.product(*(range(-count, count + 1) for count in turns)))) * space.periods
    middle = (low + high) / 2

    def logs(points: Array) -> Array:
        nearest = middle + space.nearest(points - middle)
        return log_sum(np.array([function(nearest + shift) for shift in shifts]), 0)

    return logs
