"""The one warning for a tolerance that was not met."""

from collections.abc import Hashable, Mapping
from typing import NamedTuple

import numpy as np

from pointmass._engine.attempt import Cause
from pointmass._engine.controller import Controller
from pointmass._engine.errors.moments import UNKNOWN
from pointmass._inputs.given import listed
from pointmass._runtime.compute import Array
from pointmass._runtime.failures import warn_user
from pointmass.errors import GridWarning

REMEDIES = {
    Cause.NODES: "the grids reached their budget, so raise max_nodes (now {max_nodes:,}) or the tolerance",
    Cause.WORK: "a step used up its budget of work, so raise max_work (now {max_work:g}) or the tolerance",
    Cause.LOOKBACK: "the error arose too long before it showed, so raise lookback (now {lookback})",
    Cause.OUTLIER: "a measurement lies farther out than tails can be followed, so mark it as missing (NaN) or give the "
    "measurement a heavy-tailed noise",
    Cause.NO_VARIANCE: "the tails are so heavy that the sd may not exist, so read the quantiles instead",
    Cause.ROUGH: "finer grids did not help, so raise the tolerance; or, if the state is huge beside its sd, subtract a "
    "constant from it",
    Cause.NARROW_GRID: "mass fell off the fixed grid, so widen it or leave it out",
    Cause.COARSE_GRID: "the fixed grid is too coarse, so give it more nodes or leave it out",
    Cause.RULE: "the chosen rule is too coarse here, so use rule='auto' or give the prior more nodes",
}
SHOWN_RUNS = 6


class Miss(NamedTuple):
    """A run that did not meet its tolerance."""

    message: str
    error: float


def warn_of(errors: Array, causes: Array, controller: Controller, first: int) -> None:
    """Warns of the `miss_of` these steps, if there is one."""
    warn_of_miss(miss_of(errors, causes, controller, first))


def warn_of_miss(miss: Miss | None) -> None:
    if miss is not None:
        warn_user(miss.message, GridWarning)


def warn_of_series(misses: Mapping[Hashable, Miss], count: int) -> None:
    """One warning for all of `count` series that missed, by key. It has the whole message of the worst."""
    if misses:
        keys = sorted(misses, key=lambda key: -misses[key].error)
        which = f"{len(keys):,} of {count:,} series missed the tolerance: {listed(keys)}"
        warn_user(f"{which}. In series {keys[0]!r}, {misses[keys[0]].message}", GridWarning)


def miss_of(errors: Array, causes: Array, controller: Controller, first: int) -> Miss | None:
    """Names all steps whose `errors` (T,) exceed the tolerance, with the remedies for their `causes` (T,).

    `first` is the number of the step in row 0.
    """
    if not (steps := np.flatnonzero(errors > controller.tolerance)).size:
        return None
    runs = np.split(steps + first, np.flatnonzero(np.diff(steps) > 1) + 1)
    named = [f"{run[0]}" if len(run) == 1 else f"{run[0]} to {run[-1]}" for run in runs[:SHOWN_RUNS]]
    where = ", ".join(named) + (f" and others, {steps.size} in all" if len(runs) > SHOWN_RUNS else "")
    worst = int(errors.argmax())
    limits = {
        "max_nodes": controller.goal.max_nodes,
        "max_work": controller.budget.max_work,
        "lookback": controller.lookback,
    }
    # A later step's trouble often only follows from the first one's.
    remedies = dict.fromkeys(REMEDIES[Cause(causes[step])].format(**limits) for step in (steps[0], worst))
    # An error that could not be estimated is recorded as UNKNOWN, and no estimate that large can be trusted.
    size = f"{errors[worst]:.2g} sd" + " or more" * bool(errors[worst] >= UNKNOWN)
    return Miss(
        f"the tolerance of {controller.tolerance:g} sd was not met at step{'s' * (steps.size > 1)} {where}: the "
        f"estimated error reaches {size}, at step {worst + first}; {'; also, '.join(remedies)}",
        float(errors[worst]),
    )
