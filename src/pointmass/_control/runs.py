"""From a user's arguments to a controller and the readings that it takes."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pointmass._control.chosen import ChosenModel
from pointmass._control.controller import Controller, Model, Reading
from pointmass._control.goal import Goal
from pointmass._control.priors import oriented
from pointmass._numerics.space import Space
from pointmass._runtime.arrays import as_floats, as_inputs
from pointmass._runtime.clock import as_stamps, elapsed, first_uneven, require_in_order
from pointmass._runtime.user_functions import RowFunction
from pointmass.density import Density
from pointmass.dynamics import Dynamics
from pointmass.errors import InputError, require_integer, require_number
from pointmass.grid import Grid
from pointmass.learned.loading import as_rule
from pointmass.rules import Rule

TimeVaryingDynamics = Dynamics | Sequence[Dynamics] | Callable[[int], Dynamics]


@dataclass
class Timeline:
    """The dynamics from each step to the next. A list of them starts at step `first`."""

    dynamics: TimeVaryingDynamics
    first: int = 0

    def at(self, k: int) -> Dynamics:
        found: Any = self.dynamics
        if isinstance(found, Sequence):
            if k - self.first >= len(found):
                raise InputError(f"dynamics has {len(found)} entries, and none for the prediction from step {k}")
            found = found[k - self.first]
        elif callable(found):
            found = found(k)
        if not isinstance(found, Dynamics):
            raise InputError(
                f"dynamics must be a Dynamics, a list of them, or a function of k that returns one, not {found!r}"
            )
        return found

    def reading(self, k: int, z: Any, u: Any, stamps: Sequence[Any] | None, origin: Any, space: Space) -> Reading:
        """A step after the first. `stamps` are the times before and at it."""
        dynamics = self.at(k - 1)
        if dynamics is not self.dynamics:
            own = dynamics.space(space.ndim)
            if (own.periods != space.periods).any() or (own.bounds != space.bounds).any():
                raise InputError(f"the dynamics of step {k - 1} have other periods or bounds than the first ones")
        if dynamics.unit is None:
            return Reading(k, z, dynamics, u)
        if stamps is None:
            raise InputError("continuous dynamics need the time of each step: give times=")
        return Reading(
            k, z, dynamics, u, (elapsed(stamps[0], origin, dynamics.unit), elapsed(stamps[1], origin, dynamics.unit))
        )


def controller_for(
    prior: Density,
    timeline: Timeline | None,
    log_likelihood: Any,
    rule: str | Rule,
    grid: Grid | None,
    tolerance: float,
    max_nodes: int | None,
    lookback: int,
) -> Controller:
    """No `timeline` means that the state never moves, and no `log_likelihood` that nothing is measured."""
    if not isinstance(prior, Density):
        raise InputError(
            f"prior must be a Density, such as Density.gaussian(mean, cov) or result.last, not {type(prior).__name__}"
        )
    ndim = prior.grid.ndim
    if grid is not None and not (isinstance(grid, Grid) and grid.ndim == ndim):
        raise InputError(f"grid must be None or a {ndim}-D Grid, like the prior's, not {grid!r}")
    require_number("tolerance", tolerance, above=1e-12)
    require_integer("lookback", lookback, 0)
    if max_nodes is not None:
        require_integer("max_nodes", max_nodes, 1)
    if timeline is None or (isinstance(timeline.dynamics, Sequence) and not timeline.dynamics):
        space = Space(Space.of(ndim).bounds, np.zeros(ndim) if prior._periods is None else prior._periods)
    else:
        space = timeline.at(timeline.first).space(ndim)
    likelihood = None if log_likelihood is None else RowFunction(log_likelihood, "log_likelihood")
    parts, automatic = (prior, oriented(space, prior), likelihood, grid), isinstance(rule, str) and rule == "auto"
    model = Model(*parts) if automatic and grid is None else ChosenModel(*parts, None if automatic else as_rule(rule))
    return Controller(model, tolerance, Goal.first(tolerance, ndim, max_nodes), lookback)


def require_likelihood(log_likelihood: Any) -> None:
    if not callable(log_likelihood):
        raise InputError(f"log_likelihood must be a function (z, x, k), not {log_likelihood!r}")


def as_measurement(z: Any) -> Any:
    """None if it is missing."""
    z = as_floats("z", z)[()]
    return None if np.isnan(z).all() else z


class Series:
    """Measurements with their inputs and times, checked once."""

    def __init__(self, measurements: Any, inputs: Any = None, times: Any = None) -> None:
        self.values = as_floats("measurements", measurements)
        if self.values.ndim == 0 or self.values.size == 0:
            raise InputError("measurements must hold one entry for each step, and at least one")
        self.missing = np.isnan(self.values.reshape(len(self), -1)).all(axis=1)
        if inputs is not None and (not hasattr(inputs, "__len__") or len(inputs) < len(self) - 1):
            raise InputError(f"inputs must have one entry for each of the {len(self) - 1} predictions")
        self.inputs, self.stamps = as_inputs(inputs), None if times is None else as_stamps(times)
        if self.stamps is not None:
            if len(self.stamps) != len(self):
                raise InputError(f"times must have one entry for each of the {len(self)} steps, not {len(self.stamps)}")
            require_in_order(self.stamps)
        self.index = (
            measurements.index if hasattr(measurements, "iloc") else times if hasattr(times, "tz") else self.stamps
        )
        self.origin = None if self.stamps is None else self.stamps[0]

    def __len__(self) -> int:
        return len(self.values)

    def require_fit(self, timeline: Timeline) -> None:
        dynamics, steps = timeline.dynamics, len(self) - 1
        if isinstance(dynamics, Sequence) and len(dynamics) < steps:
            raise InputError(f"dynamics must have one entry for each of the {steps} predictions")
        if self.stamps is not None and isinstance(dynamics, Dynamics) and dynamics.unit is None:
            if (row := first_uneven(self.stamps)) is not None:
                warnings.warn(
                    f"the times are uneven at row {row}, but discrete dynamics take one step a row; add rows of NaN "
                    "for the gaps, or use Dynamics.continuous",
                    stacklevel=4,
                )

    def reading(self, row: int, timeline: Timeline, space: Space) -> Reading:
        k, z = timeline.first + row, None if self.missing[row] else self.values[row]
        if not row:
            return Reading(k, z)
        stamps = None if self.stamps is None else (self.stamps[row - 1], self.stamps[row])
        return timeline.reading(k, z, None if self.inputs is None else self.inputs[row - 1], stamps, self.origin, space)

    def readings(self, timeline: Timeline, space: Space) -> Iterator[Reading]:
        return (self.reading(row, timeline, space) for row in range(len(self)))
