"""A filter on the user's own grid, or by a rule of their choice. The controlled density beside it shows its error."""

from dataclasses import dataclass

import numpy as np

from pointmass._control.accuracy import distance
from pointmass._control.export import as_lattice, grid_for, on_grid
from pointmass._control.goal import Attempt, Goal
from pointmass._control.model import Model
from pointmass._control.posterior import impossible, log_likelihoods, not_a_number
from pointmass._control.state import Outcome, State
from pointmass._control.steps.sources import sources_of
from pointmass._numerics.log_density import LogDensity
from pointmass._numerics.pair_sums import log_sum
from pointmass._numerics.transitions import AnyTransition, DiffusionTransition, Transition
from pointmass._runtime.compute import Array
from pointmass._runtime.user_functions import where_defined
from pointmass.density import Density
from pointmass.errors import InputError
from pointmass.grid import Grid
from pointmass.rules import NodeRule, Rule


def integrated(rule: Rule, prior: Density, transition: AnyTransition, target: Grid) -> Array:
    """The rule's own numbers. One that only weights the nodes serves any transition that has a density."""
    if isinstance(transition, Transition) and transition.space.plain:
        return rule.predict(prior, transition, target).values
    refusal = InputError(
        f"rule {rule.name!r} cannot serve these dynamics, which are not f(x) + w on an unbounded state; use rule='auto'"
    )
    if not isinstance(rule, NodeRule) or isinstance(transition, DiffusionTransition):
        raise refusal
    space, points = transition.space, prior.grid.points.copy()
    masses = (prior.values * rule.weights(prior.grid.shape)).ravel() * prior.grid.cell_volume * space.contains(points)
    with np.errstate(divide="ignore"):
        logs = np.where(masses != 0, np.log(prior.values.ravel()), -np.inf)
    kind = sources_of(
        transition, LogDensity(as_lattice(prior.grid, space), logs), Attempt(Goal.first(1e-3, space.ndim))
    )
    centres, covs, defined = kind.locate(points, logs)
    result = np.zeros(target.size)
    for sign in (1, -1):
        if (rows := np.flatnonzero(defined & (sign * masses > 0))).size:
            own = (points[rows], centres[rows], covs if len(covs) == 1 else covs[rows])
            kept = kind.log_kept(*own) if space.has_bounds else 0.0
            if kept is None or not np.linalg.eigvalsh(own[2]).min() > 0:
                raise refusal
            result += sign * np.exp(kind.pairs(*own).forward(np.log(sign * masses[rows]) - kept, target.points))
    return (result * space.contains(target.points)).reshape(target.shape)


@dataclass
class ChosenModel(Model):
    """Without a `rule`, the controlled density is read at the nodes of `grid`."""

    rule: Rule | None = None

    def report(self, before: State | None, outcome: Outcome, tolerance: float) -> None:
        main = outcome.state.strands[0]
        if self.rule is None:
            density, error, cause = self.read_off(main)
        else:
            density = self._by_rule(self.rule, before, outcome)
            error = distance(main.moments, (density.mean, density.cov), self.space)
            cause = self.read_off(main)[2] if self.grid else "rule"
        outcome.state = outcome.state._replace(reported=density)
        if error > outcome.error:
            outcome.error, outcome.cause = error, cause

    def read_off(self, main: LogDensity) -> tuple[Density, float, str]:
        """The density at the grid's nodes, its error, and the likelier cause of that."""
        grid = self.grid
        assert grid is not None
        density = on_grid(main.at(grid.points), grid, self.space)
        if density is None:
            raise InputError("the density is zero at every node of grid; move or refine it, or leave it out")
        offsets = self.space.nearest(main.lattice.points - (grid.lower + grid.upper) / 2)
        outside = main.masses @ (np.abs(offsets) > (grid.upper - grid.lower + grid.steps) / 2).any(axis=1)
        error = distance(main.moments, (density.mean, density.cov), self.space)
        return (
            density,
            error,
            "narrow grid" if 100 * outside > min(error, 1) else "rule" if self.rule and error < 1e-4 else "coarse grid",
        )

    def _by_rule(self, rule: Rule, before: State | None, outcome: Outcome) -> Density:
        reading, shape = outcome.reading, self.prior.grid.shape
        transition, previous = reading.transition(self.space), before.reported if before else None
        grid = self.grid
        if grid is None and type(rule).place is not Rule.place:  # such a rule works only on grids of its own
            plain = previous is not None and isinstance(transition, Transition)
            grid = rule.place(previous, transition, shape) if plain else (previous or self.prior).grid  # type: ignore[arg-type]
        if grid is None and previous is None and reading.z is None:
            grid = self.prior.grid
        grid = grid or grid_for(outcome.state.strands[0], shape, min(outcome.goal.depth, 600))
        with np.errstate(divide="ignore"):
            if previous is not None and transition is not None:
                try:
                    logs = np.log(np.maximum(integrated(rule, previous, transition, grid), 0)).ravel()
                except InputError as error:
                    raise type(error)(f"in the prediction from step {reading.k - 1}: {error}") from None
            elif grid == (known := previous or self.prior).grid:
                logs = np.log(known.values).ravel()
            else:
                logs = outcome.predicted.logs(0, as_lattice(grid, self.space))
        if reading.z is not None and (function := self.likelihood):
            points, needed = self.space.principal(grid.points), logs > -np.inf
            found = where_defined(lambda x: log_likelihoods(function, reading.z, reading.k, x), points, lambda: needed)
            if (~(found < np.inf) & (logs > logs.max() - 13)).any():
                raise not_a_number(reading.k)
            logs = np.where(needed & (found < np.inf), logs + found, -np.inf)
            outcome.log_likelihood = float(log_sum(logs, 0) + np.log(grid.cell_volume))
        if (density := on_grid(logs, grid, self.space)) is None:
            if reading.z is not None and needed.any():
                raise impossible(reading.z, reading.k)
            raise InputError(
                f"the prediction by {rule.name!r} is zero at every node at step {reading.k}; use rule='auto'"
            )
        return density
