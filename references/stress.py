"""The filter on a random system, scored against that system's own answer."""

import time
import warnings
from typing import NamedTuple

import numpy as np

from pointmass import GridWarning, run_filter, smooth
from references import regimes, rough_systems, systems

# Seeds 0 and 1 served to design the controller, and the tests watch the third.
TEST_SEED, REPORTED_SEED = 2, 4
TOLERANCE = 1e-3
KINDS = {"general": systems.draw, "rough": rough_systems.draw, "regimes": regimes.draw}


class Scored(NamedTuple):
    name: str
    error: float
    warned: bool
    judged: bool
    """Whether two dense grids agree well enough to tell."""
    seconds: float


def score(seed: int, index: int, tolerance: float = TOLERANCE, smoothed: bool = False, kind: str = "general") -> Scored:
    trial = KINDS[kind](seed, index)
    with np.errstate(all="ignore"):
        coarse, answer = trial.answer(smoothed, 1.0), trial.answer(smoothed, 1.2)
    start = time.process_time()
    with warnings.catch_warnings(record=True, action="always", category=GridWarning) as caught:
        found = (smooth if smoothed else run_filter)(
            *trial.system, trial.z, **trial.more, tolerance=tolerance, progress=False
        )
    seconds, judged = time.process_time() - start, bool(answer.errors(coarse).max() < tolerance / 10)
    return Scored(trial.name, float(answer.errors(found).max()), bool(caught), judged, seconds)
