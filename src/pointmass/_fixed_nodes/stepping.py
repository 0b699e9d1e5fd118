"""One step: place the grid, predict, multiply by the likelihood, and integrate."""

import math
from typing import Any, NamedTuple

import numpy as np

from pointmass._engine.likelihood import not_a_number
from pointmass._fixed_nodes.first_grid import on_nodes
from pointmass._fixed_nodes.tabulated import Tabulated
from pointmass._inputs.steps import Step
from pointmass._numerics.space import Space
from pointmass._numerics.transitions import LinearTransition, Transition
from pointmass._results.runs import require_prior
from pointmass._runtime.compute import Array
from pointmass._runtime.user_functions import RowFunction
from pointmass.density import Density
from pointmass.errors import ImpossibleMeasurementError, InputError, require_integer
from pointmass.grid import Grid
from pointmass.learned.loading import as_filter_rule
from pointmass.rules import Rule
from pointmass.rules._default_grid import place_grid
from pointmass.rules.base import Quadrature

# Fewer leave no cubic between the nodes.
LEAST_NODES = 4


class Posterior(NamedTuple):
    density: Density
    """At the nodes, with the rule's moments."""
    quadrature: Quadrature
    log_likelihood: float


def as_shape(nodes: Any, ndim: int) -> tuple[int, ...]:
    counts = list(nodes) if isinstance(nodes, list | tuple) or np.ndim(nodes) else [nodes]
    if len(counts) not in (1, ndim):
        raise InputError(f"nodes must be one number, or one for each of the {ndim} axes, not {nodes!r}")
    for count in counts:
        require_integer("nodes", count, LEAST_NODES)
    return tuple(int(count) for count in counts) * (ndim // len(counts))


def refuse_beside_nodes(**options: Any) -> None:
    """These belong to the filter that chooses its nodes."""
    for name, value in options.items():
        if value is not None and value is not False:
            raise InputError(f"{name} needs the filter that chooses its own nodes, so leave out either it or nodes")


def unserved(what: str) -> InputError:
    return InputError(
        f"with nodes, the dynamics must be f(x) + w on an unbounded state, but these have {what}; leave out nodes"
    )


class FixedNodes:
    """It keeps nothing from one step to the next. No `log_likelihood` means that nothing is measured."""

    def __init__(self, prior: Density, log_likelihood: Any, rule: str | Rule, nodes: Any) -> None:
        require_prior(prior)
        self.shape, self.rule = as_shape(nodes, prior.grid.ndim), as_filter_rule(rule)
        self.prior, self.space = on_nodes(prior, self.shape), Space.of(prior.grid.ndim)
        self.log_likelihood = RowFunction(log_likelihood, "log_likelihood")

    def require_served(self, dynamics: Any) -> None:
        if not dynamics.space(self.space.ndim).plain:
            raise unserved("bounds or periods")

    def step(self, before: Posterior | None, step: Step) -> Posterior:
        if before is None:
            return self._updated(self.prior.grid, self.prior.values, step)
        density, transition = before.density, step.transition(self.space)
        if transition is None:  # no time has passed
            return self._updated(density.grid, density.values / before.quadrature.mass, step)
        if not isinstance(transition, Transition):
            raise unserved("a noise that depends on the state, a log_density or a nonlinear drift")
        try:
            grid, values = self._predicted(before, transition)
        except InputError as error:
            raise type(error)(f"in the prediction from step {step.k - 1}: {error}") from None
        return self._updated(grid, values, step)

    def _predicted(self, before: Posterior, transition: Transition) -> tuple[Grid, Array]:
        density = before.density
        if not isinstance(transition, LinearTransition):
            transition = Tabulated(transition, density.grid)
        grid = place_grid(density, transition, self.shape)
        values = np.maximum(self.rule.carry(density, before.quadrature, transition, grid), 0)
        if not values.max() > 0:
            raise InputError(f"rule {self.rule.name!r} gives zero at every node; use more nodes or rule='auto'")
        return grid, values

    def _updated(self, grid: Grid, predicted: Array, step: Step) -> Posterior:
        with np.errstate(divide="ignore"):
            logs = np.log(predicted)
        if step.z is not None:
            logs += self._likelihoods(grid, predicted > 0, step)
        if (top := logs.max()) == -math.inf:
            raise ImpossibleMeasurementError(
                f"the measurement at step {step.k}, {np.asarray(step.z).tolist()}, is impossible at every node; use "
                "more nodes, check the model, or mark the measurement as missing with NaN"
            )
        values = np.exp(logs - top)
        posterior = self.integrated(Density.trusted(grid, values))
        if step.z is None:
            return posterior
        evidence = values.sum() * grid.cell_volume * posterior.quadrature.mass
        return posterior._replace(log_likelihood=top + math.log(evidence))

    def _likelihoods(self, grid: Grid, held: Array, step: Step) -> Array:
        z = step.z.copy() if isinstance(step.z, np.ndarray) else step.z
        logs = self.log_likelihood([grid.points], [step.k], [z])
        if logs.size != grid.size:
            raise InputError(f"log_likelihood must return one number a point, shape ({grid.size},), not {logs.shape}")
        logs = np.where(held, logs.reshape(grid.shape), 0.0)
        if not logs.max() < math.inf:
            raise not_a_number(step.k)
        return logs

    def integrated(self, density: Density) -> Posterior:
        """Gives `density` the rule's moments."""
        quadrature = self.rule.quadrature(density)
        if not quadrature.mass > 0:
            raise InputError(f"rule {self.rule.name!r} gives the posterior no mass; use more nodes or rule='auto'")
        density._moments = quadrature.moments
        return Posterior(density, quadrature, 0.0)
