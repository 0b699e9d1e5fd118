"""The point-mass filter: update and predict in turn."""

import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pointmass._control.following import COARSE_SHARPNESS
from pointmass._runtime.arrays import as_floats
from pointmass._runtime.compute import Array, total
from pointmass._runtime.progress import progress as progress_bar
from pointmass.density import Density, as_levels
from pointmass.dynamics import Dynamics, Transition
from pointmass.errors import GridWarning, InputError, require_integer
from pointmass.estimates import Estimates
from pointmass.grid import Grid
from pointmass.outcome import Prediction
from pointmass.prediction import as_rule
from pointmass.rules import Rule
from pointmass.updating import LogLikelihood, Update, assimilate, interpolated

TimeVaryingDynamics = Dynamics | Sequence[Dynamics] | Callable[[int], Dynamics]

LEVELS = (0.025, 0.5, 0.975)
# A filter warns when a prediction's mass is off by this much, or a posterior reaches its grid's edge at this level.
MASS_ERROR, EDGE_WARNING = 0.01, 0.05


class _Propagator:
    """Predicts for a filter or forecast, and keeps count of what went wrong so that it can be said once."""

    def __init__(
        self,
        prior: Density,
        dynamics: TimeVaryingDynamics,
        inputs: Any,
        rule: str | Rule,
        grid: Grid | None,
        first: int,
        steps: int,
    ) -> None:
        if grid is not None and not (isinstance(grid, Grid) and grid.ndim == prior.grid.ndim):
            raise InputError(f"grid must be None or a {prior.grid.ndim}-D Grid, like the prior's, not {grid!r}")
        for name, given in (
            ("inputs", inputs),
            ("dynamics", dynamics if isinstance(dynamics, Sequence) else None),
        ):
            if given is not None and (not hasattr(given, "__len__") or len(given) < steps):
                raise InputError(f"{name} must have one entry for each of the {steps} predictions")
        self.dynamics, self.rule, self.grid, self.shape, self.first = (
            dynamics,
            as_rule(rule),
            grid,
            prior.grid.shape,
            first,
        )
        self.inputs = np.asarray(inputs) if hasattr(inputs, "__array__") else inputs
        self.troubles: dict[str, list[int]] = {}

    def transition(self, k: int) -> Transition:
        dynamics = self.dynamics
        if not isinstance(dynamics, Dynamics):
            dynamics = (
                dynamics[k - self.first]
                if isinstance(dynamics, Sequence)
                else dynamics(k)
                if callable(dynamics)
                else dynamics
            )
        if not isinstance(dynamics, Dynamics):
            raise InputError(
                f"dynamics must be a Dynamics, a list of them, or a function of k that returns one, not {dynamics!r}"
            )
        return dynamics.at(len(self.shape), None if self.inputs is None else self.inputs[k - self.first], k)

    def predict(self, density: Density, k: int) -> tuple[Prediction, Callable[[Grid], Array]]:
        """The prediction from step k, and the same prediction on any other grid."""
        try:
            transition = self.transition(k)
            out = self.rule.predict(density, transition, self.grid or self.rule.place(density, transition, self.shape))
            if not abs(total(out.values) * out.grid.cell_volume - 1) < MASS_ERROR:
                out.density  # noqa: B018  (raises if nothing is left)
                if out.lost_mass > MASS_ERROR:
                    self.note("more than 1% of the mass fell off the grid (widen it, or use more nodes)", k + 1)
                elif self.grid or self.rule.name != "auto":
                    self.note("the grid is too coarse for the prediction (use more nodes)", k + 1)
        except InputError as error:
            raise type(error)(f"in the prediction from step {k}: {error}") from None
        return out, partial(self.rule.integrate, density, transition)

    def note(self, trouble: str, k: int) -> None:
        self.troubles.setdefault(trouble, [k, 0])[1] += 1

    def warn(self) -> None:
        if self.troubles:
            parts = [
                f"{text} at {count} step(s), first at step {first}" for text, (first, count) in self.troubles.items()
            ]
            warnings.warn("; ".join(parts), GridWarning, stacklevel=3)


def run_filter(
    prior: Density,
    dynamics: TimeVaryingDynamics,
    log_likelihood: LogLikelihood,
    measurements: ArrayLike,
    inputs: Any = None,
    rule: str | Rule = "auto",
    *,
    grid: Grid | None = None,
    levels: ArrayLike = LEVELS,
    keep_densities: bool = False,
    progress: bool = True,
) -> Estimates:
    """Filters `measurements`: updates with z[k], then predicts with f(x, inputs[k], k).

    `prior` is the state at the first measurement. `log_likelihood(z, x, k)` takes x of (n, d) and returns (n,).
    A measurement that is all NaN is missing. `dynamics` may vary: a list, or a function of k. The grid keeps
    the prior's shape and follows the density, unless `grid` fixes it.
    """
    if not isinstance(prior, Density):
        raise InputError(f"prior must be a Density(grid, values), not {type(prior).__name__}")
    if not callable(log_likelihood):
        raise InputError(f"log_likelihood must be a function (z, x, k), not {log_likelihood!r}")
    series = as_floats(
        "measurements",
        np.ma.filled(measurements, np.nan) if np.ma.isMaskedArray(measurements) else measurements,
    )
    if series.ndim == 0 or series.size == 0:
        raise InputError("measurements must hold one entry for each step, and at least one")
    missing = np.ravel(np.isnan(series.reshape(len(series), -1)).all(axis=1))
    steps = _Propagator(prior, dynamics, inputs, rule, grid, 0, len(series) - 1)
    estimates = Estimates.empty(prior, len(series), as_levels(levels), keep_densities)

    prior_on = interpolated(prior)
    density = prior if grid is None or grid == prior.grid else Density(grid, prior_on(grid))
    current: Density | Prediction = density
    with progress_bar("filtering", len(series), "step", show=progress) as bar:
        for k, z in enumerate(series):
            if k:
                current, prior_on = steps.predict(density, k - 1)
            if missing[k]:
                found = Update(current if isinstance(current, Density) else current.density, 0.0)
            else:
                found = assimilate(
                    current.grid,
                    current.values,
                    None if grid else prior_on,
                    log_likelihood,
                    z,
                    k,
                    extend=k > 0,
                )
            if found.sharpness > 1.25 * COARSE_SHARPNESS:
                steps.note("the grid is too coarse for the posterior (use more nodes)", k)
            elif k and found.edge_level > EDGE_WARNING:
                steps.note("the posterior reaches the grid's edge (an outlier, or too narrow a grid)", k)
            density = found.density
            estimates.record(k, density, found.log_likelihood)
            bar.update()
    steps.warn()
    return estimates


def forecast(
    prior: Density,
    dynamics: TimeVaryingDynamics,
    steps: int,
    inputs: Any = None,
    rule: str | Rule = "auto",
    *,
    k: int = 0,
    grid: Grid | None = None,
    levels: ArrayLike = LEVELS,
    keep_densities: bool = False,
    progress: bool = True,
) -> Estimates:
    """The state at steps k + 1 to k + `steps`, given `prior` at step k. `inputs[0]` acts at step k."""
    if not isinstance(prior, Density):
        raise InputError(f"prior must be a Density, such as a filter's result.last, not {type(prior).__name__}")
    require_integer("steps", steps, 1)
    propagator = _Propagator(prior, dynamics, inputs, rule, grid, k, steps)
    estimates = Estimates.empty(prior, steps, as_levels(levels), keep_densities)
    with progress_bar("forecasting", steps, "step", show=progress) as bar:
        for step in range(steps):
            estimates.record(step, propagator.predict(estimates.last, k + step)[0].density)
            bar.update()
    propagator.warn()
    return estimates
