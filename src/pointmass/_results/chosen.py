"""Results on the user's own grid, or by a rule of their choice. The controlled density beside them shows their
error."""

from dataclasses import dataclass

import numpy as np

from pointmass._engine.attempt import Attempt, Cause
from pointmass._engine.controller import Reported
from pointmass._engine.errors.moments import distance
from pointmass._engine.goal import NEEDED_DEPTH, Goal
from pointmass._engine.likelihood import impossible, not_a_number
from pointmass._engine.model import Model
from pointmass._engine.predictions.resolving import kernel_for
from pointmass._engine.sought import SoughtStep
from pointmass._engine.stretch import Stretch
from pointmass._numerics.densities import Densities
from pointmass._numerics.log_density import LogDensity
from pointmass._numerics.pair_sums import log_sum
from pointmass._numerics.transitions import AnyTransition, DiffusionTransition, Transition
from pointmass._results.export import as_lattice, grid_for, on_grid
from pointmass._runtime.compute import Array
from pointmass._runtime.user_functions import where_defined
from pointmass.density import Density
from pointmass.errors import InputError
from pointmass.grid import Grid
from pointmass.rules import NodeRule, Rule

# A grid is blamed as too narrow if this share of the error lies off it. Mass off the grid has a lever of tens.
OFF_THE_GRID = 0.01
# A rule is blamed if the controlled density on the same grid errs by less than this.
GRID_SERVES = 1e-4
# A rule holds plain floats, so its grid goes no deeper than this.
DEEPEST_GRID = 600.0
# The accuracy to which a transition density is mapped out for a rule.
MAPPING_ACCURACY = 1e-3


def integrated(rule: Rule, prior: Density, transition: AnyTransition, target: Grid) -> Array:
    """The prediction from `prior` at the nodes of `target`, exactly as `rule` computes it.

    A rule that only weights the nodes serves any transition that has a density. Any other needs f(x) + w on an
    unbounded state, and raises `InputError` without it.
    """
    if isinstance(transition, DiffusionTransition) and transition.solution:  # a rule cannot take sub-steps
        transition = transition.solution(transition.end - transition.start)
    if isinstance(transition, Transition) and transition.space.plain:
        return rule.predict(prior, transition, target).values
    refusal = InputError(
        f"rule {rule.name!r} cannot serve these dynamics, which are not f(x) + w on an unbounded state; use rule='auto'"
    )
    if not isinstance(rule, NodeRule) or isinstance(transition, DiffusionTransition):
        raise refusal
    space = transition.space
    points = prior.grid.points.copy()
    masses = (prior.values * rule.weights(prior.grid.shape)).ravel() * prior.grid.cell_volume * space.contains(points)
    with np.errstate(divide="ignore"):
        logs = np.where(masses != 0, np.log(prior.values.ravel()), -np.inf)
    attempt = Attempt(Goal.first(MAPPING_ACCURACY, space.ndim))
    kernel = kernel_for(transition, LogDensity(as_lattice(prior.grid, space), logs), attempt)
    sources = kernel.locate(points, lambda: attempt.needed(points, logs, logs.max()))
    result = np.zeros(target.size)
    for sign in (1, -1):
        if (rows := np.flatnonzero(sources.defined & (sign * masses > 0))).size:
            signed_sources = sources.take(rows)
            kept = kernel.log_kept(signed_sources) if space.has_bounds else 0.0
            if kept is None or not np.linalg.eigvalsh(signed_sources.covs).min() > 0:
                raise refusal
            result += sign * np.exp(
                kernel.pairs(signed_sources).forward(np.log(sign * masses[rows]) - kept, target.points)
            )
    return (result * space.contains(target.points)).reshape(target.shape)


@dataclass
class Chosen:
    """A controller's `report`. Without a `rule`, the controlled density is read at the nodes of the model's grid."""

    model: Model
    rule: Rule | None

    def __call__(self, stretch: Stretch) -> Reported:
        if self.rule is None:
            return self.read_off(stretch.densities)
        assert isinstance(stretch, SoughtStep)
        fine = stretch.densities.density(0)
        density, evidence = self._by_rule(self.rule, stretch)
        error = distance(fine.moments, (density.mean, density.cov), self.model.space)
        cause = self._blame(fine) if self.model.grid else Cause.RULE
        return Reported([density], evidence, np.array([error]), np.array([cause], np.int8))

    def read_off(self, table: Densities) -> Reported:
        """Reads each row of `table` at the grid's nodes, and measures the error that this makes."""
        densities, errors, causes = zip(*(self.on_grid(table.density(row)) for row in range(len(table))), strict=True)
        return Reported(list(densities), None, np.array(errors), np.array(causes, np.int8))

    def on_grid(self, fine: LogDensity) -> tuple[Density, float, Cause]:
        """`fine` on the user's grid, with the error of its moments there in sd, and the likely cause of that."""
        grid = self.model.grid
        space = self.model.space
        assert grid is not None
        if (density := on_grid(fine.at(grid.points), grid, space)) is None:
            raise InputError("the density is zero at every node of grid; move or refine it, or leave it out")
        error = float(distance(fine.moments, (density.mean, density.cov), space))
        if mass_off(fine, grid) > OFF_THE_GRID * min(error, 1):
            return density, error, Cause.NARROW_GRID
        return density, error, Cause.RULE if self.rule and error < GRID_SERVES else Cause.COARSE_GRID

    def _blame(self, fine: LogDensity) -> Cause:
        """Why a rule errs on the user's grid: because of the grid, or because of the rule."""
        assert self.model.grid is not None
        return self.on_grid(fine)[2] if fine.at(self.model.grid.points).max() > -np.inf else Cause.NARROW_GRID

    def _by_rule(self, rule: Rule, single: SoughtStep) -> tuple[Density, Array | None]:
        """One step of the rule from its last posterior: the new one, and the log-likelihood (1,) of any measurement."""
        step = single.step
        space = self.model.space
        previous = single.before.reported if single.before else None
        transition = step.transition(space)
        grid = self._grid_of_rule(rule, single, previous, transition)
        with np.errstate(divide="ignore"):
            if previous is not None and transition is not None:
                try:
                    logs = np.log(np.maximum(integrated(rule, previous, transition, grid), 0)).ravel()
                except InputError as error:
                    raise type(error)(f"in the prediction from step {step.k - 1}: {error}") from None
            elif grid == (known := previous or self.model.prior).grid:
                logs = np.log(known.values).ravel()
            else:
                logs = single.prediction.logs(0, as_lattice(grid, space))
        predicted = bool(logs.max() > -np.inf)
        evidence = None
        if step.z is not None and self.model.likelihood:
            logs = self._updated(logs, grid, step.z, step.k)
            evidence = np.array([log_sum(logs, 0) + np.log(grid.cell_volume)])
        if (density := on_grid(logs, grid, space)) is not None:
            return density, evidence
        if step.z is not None and predicted:
            raise impossible(step.z, step.k)
        raise InputError(f"the prediction by {rule.name!r} is zero at every node at step {step.k}; use rule='auto'")

    def _grid_of_rule(
        self, rule: Rule, single: SoughtStep, previous: Density | None, transition: AnyTransition | None
    ) -> Grid:
        """The grid for the rule's next step: the user's, one that the rule places, or one over the density."""
        prior = self.model.prior
        if self.model.grid is not None:
            return self.model.grid
        if type(rule).place is not Rule.place:  # such a rule works only on grids of its own
            if previous is not None and isinstance(transition, Transition):
                return rule.place(previous, transition, prior.grid.shape)
            return (previous or prior).grid
        if previous is None and single.step.z is None:
            return prior.grid
        return grid_for(single.densities.density(0), prior.grid.shape, min(single.goal.depth, DEEPEST_GRID))

    def _updated(self, logs: Array, grid: Grid, z: Array, k: int) -> Array:
        """Bayes' rule on `grid`: the predicted `logs` plus the log-likelihood of `z`, unnormalised."""
        likelihood = self.model.likelihood
        needed = logs > -np.inf
        assert likelihood is not None
        found = where_defined(lambda x: likelihood.at(x, z, k), self.model.space.principal(grid.points), lambda: needed)
        if (~(found < np.inf) & (logs > logs.max() - NEEDED_DEPTH)).any():
            raise not_a_number(k)
        return np.where(needed & (found < np.inf), logs + found, -np.inf)


def mass_off(density: LogDensity, grid: Grid) -> float:
    """The mass outside the grid's cells."""
    offsets = density.lattice.space.nearest(density.lattice.points - (grid.lower + grid.upper) / 2)
    reach = (grid.upper - grid.lower + grid.steps) / 2
    return float(
        density.masses @ ((np.abs(offsets) > reach) & ~np.isclose(np.abs(offsets), reach, 1e-9, 0)).any(axis=1)
    )
