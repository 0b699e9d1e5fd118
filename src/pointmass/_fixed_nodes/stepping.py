"""One step: place the grid, predict, multiply by the likelihood, and integrate."""

import math
from typing import Any, NamedTuple

import numpy as np

from pointmass._engine.likelihood import not_a_number
from pointmass._fixed_nodes.first_grid import on_nodes
from pointmass._fixed_nodes.next_grid import next_grid
from pointmass._fixed_nodes.tabulated import Tabulated
from pointmass._inputs.steps import Step
from pointmass._numerics.space import Space
from pointmass._numerics.transitions import Transition
from pointmass._results.runs import require_prior
from pointmass._runtime.compute import Array, compiled, total
from pointmass._runtime.user_functions import RowFunction
from pointmass._runtime.vector_math import FARTHEST, SMALLEST, log_of_mass, quick_exp
from pointmass.density import Density
from pointmass.errors import ImpossibleMeasurementError, InputError, require_integer
from pointmass.grid import Grid
from pointmass.learned.loading import as_filter_rule
from pointmass.likelihoods._base import Observed
from pointmass.rules import Rule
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
        # One of ours guards the calls of the user's h itself.
        self.built_in = (
            log_likelihood if isinstance(log_likelihood, Observed) and not log_likelihood._is_subclass else None
        )

    def require_served(self, dynamics: Any) -> None:
        if not dynamics.space(self.space.ndim).plain:
            raise unserved("bounds or periods")

    def step(self, before: Posterior | None, step: Step) -> Posterior:
        if before is None:
            return self._updated(self.prior.grid, self.prior.values.copy(), step)
        density = before.density
        transition = step.transition(self.space)
        if transition is None:  # no time has passed
            return self._updated(density.grid, density.values / before.quadrature.mass, step)
        if not isinstance(transition, Transition):
            raise unserved("a noise that depends on the state, a log_density or a nonlinear drift")
        try:
            if transition.matrix is None:
                transition = Tabulated(transition, density.grid)
            grid = next_grid(density, transition)
            predicted = self.rule.carry(density, before.quadrature, transition, grid)
            if predicted.size != grid.size:
                raise InputError(f"rule {self.rule.name!r} must give the shape {grid.shape}, not {predicted.shape}")
        except InputError as error:
            raise _in_prediction(error, step) from None
        return self._updated(grid, predicted, step)

    def _updated(self, grid: Grid, predicted: Array, step: Step) -> Posterior:
        values = np.zeros(grid.size) if step.z is None else self._likelihoods(grid, step)
        log_evidence = _multiply(values, predicted.ravel(), grid.cell_volume)
        if not math.isfinite(log_evidence):
            raise self._failure(predicted, log_evidence, step)
        density = Density._normalised(grid, values.reshape(grid.shape))
        return self.integrated(density, None if step.z is None else log_evidence)

    def _likelihoods(self, grid: Grid, step: Step) -> Array:
        """Their logs, in a new flat array."""
        if self.built_in:
            return self.built_in._at_nodes(step.z, grid.points, step.k)
        z = step.z.copy() if isinstance(step.z, np.ndarray) else step.z
        logs = self.log_likelihood([grid.points], [step.k], [z])
        if logs.size != grid.size:
            raise InputError(f"log_likelihood must return one number a point, shape ({grid.size},), not {logs.shape}")
        return logs.ravel()

    def _failure(self, predicted: Array, log_evidence: float, step: Step) -> InputError:
        if not np.max(predicted) > SMALLEST:
            message = f"rule {self.rule.name!r} gives zero at every node; use more nodes or rule='auto'"
            return _in_prediction(InputError(message), step)
        if log_evidence == -math.inf:
            return ImpossibleMeasurementError(
                f"the measurement at step {step.k}, {np.asarray(step.z).tolist()}, is impossible at every node; use "
                "more nodes, check the model, or mark the measurement as missing with NaN"
            )
        return not_a_number(step.k)

    def integrated(self, density: Density, log_evidence: float | None = None) -> Posterior:
        """Gives `density` the rule's moments. `log_evidence` is by plain sums, and None if nothing was measured."""
        quadrature = self.rule.quadrature(density)
        if not quadrature.mass > 0:
            raise InputError(f"rule {self.rule.name!r} gives the posterior no mass; use more nodes or rule='auto'")
        density._moments = quadrature.moments
        return Posterior(density, quadrature, 0.0 if log_evidence is None else log_evidence + math.log(quadrature.mass))


def _in_prediction(error: InputError, step: Step) -> InputError:
    return type(error)(f"in the prediction from step {step.k - 1}: {error}")


@compiled
def _multiply(values: Array, predicted: Array, volume: float) -> float:
    """Turns the log-likelihoods in `values` into the posterior, and returns the log of the evidence by plain sums.

    A negative prediction counts as zero. The log is −inf if no node is possible, and NaN if a possible one has no
    finite value.
    """
    for node in range(values.size):
        values[node] = log_of_mass(predicted[node]) + values[node] if predicted[node] > SMALLEST else -np.inf
    top = -np.inf
    for node in range(values.size):
        if not (values[node] < np.inf and predicted[node] < np.inf):
            return np.nan
        top = max(top, values[node])
    if top == -np.inf:
        return top
    for node in range(values.size):
        values[node] = quick_exp(values[node] - top) if values[node] - top > -FARTHEST else 0.0
    mass = total(values) * volume
    for node in range(values.size):
        values[node] /= mass
    return top + math.log(mass)
