"""The one warning for a tolerance that was not met."""

import inspect
import warnings
from collections.abc import Sequence

import numpy as np

from pointmass._runtime.compute import Array
from pointmass.errors import GridWarning

REMEDIES = {
    "nodes": "the grids reached their budget, so raise max_nodes (now {max_nodes:,}) or the tolerance",
    "lookback": "the error arose too long before it showed, so raise lookback (now {lookback})",
    "outlier": "a measurement lies farther out than tails can be followed, so mark it as missing (NaN) or give the "
    "measurement a heavy-tailed noise",
    "endless": "the tails are so heavy that the sd may not exist, so read the quantiles instead",
    "rough": "finer grids did not help, so raise the tolerance; or, if the state is huge beside its sd, subtract a "
    "constant from it",
    "narrow grid": "mass fell off the fixed grid, so widen it or leave it out",
    "coarse grid": "the fixed grid is too coarse, so give it more nodes or leave it out",
    "rule": "the chosen rule is too coarse here, so use rule='auto' or give the prior more nodes",
}
CAUSES = list(REMEDIES)
SHOWN_RUNS = 6


def warn_of(errors: Array, causes: Sequence[int] | Array, tolerance: float, first: int = 0, **budget: int) -> None:
    """`causes` index `CAUSES`, and `first` numbers the first step."""
    if not (steps := np.flatnonzero(errors > tolerance)).size:
        return
    runs = np.split(steps + first, np.flatnonzero(np.diff(steps) > 1) + 1)
    named = [f"{run[0]}" if len(run) == 1 else f"{run[0]} to {run[-1]}" for run in runs[:SHOWN_RUNS]]
    where = ", ".join(named) + (f" and others, {steps.size} in all" if len(runs) > SHOWN_RUNS else "")
    worst = int(errors.argmax())
    # A later step's trouble often only follows from the first one's.
    remedies = dict.fromkeys(REMEDIES[CAUSES[causes[step]]].format(**budget) for step in (steps[0], worst))
    warnings.warn(
        f"the tolerance of {tolerance:g} sd was not met at step{'s' * (steps.size > 1)} {where}: the estimated error "
        f"reaches {errors[worst]:.2g} sd, at step {worst + first}; {'; also, '.join(remedies)}",
        GridWarning,
        stacklevel=_first_frame_outside(),
    )


def _first_frame_outside() -> int:
    frame, level = inspect.currentframe(), 0
    while frame and frame.f_globals.get("__name__", "").startswith("pointmass."):
        frame, level = frame.f_back, level + 1
    return level
