"""Fits from poor starts and in any units, judged by independent likelihoods."""

import time
import warnings

import numpy as np

from benchmarks.timing import duration
from pointmass import InputError, fit
from pointmass._runtime.progress import progress
from pointmass.evaluation.tables import Table
from references.fit_cases import KINDS, OFF, STEPS, UNITS, ZERO_START, draw, judge

# The optimiser was designed on seeds 1 and 2.
SEED, FITS_A_KIND = 3, 40


def outcome(kind: str, seed: list[int]) -> tuple[bool, bool, bool, float]:
    """Whether the fit reached the maximum, says that it converged, and says so falsely; and its time."""
    (case, start), began = draw(kind, seed), time.process_time()
    try:
        with warnings.catch_warnings(action="ignore"):
            found = fit(case.build, case.z, start, dict(zip(start, case.bounds, strict=True)), progress=False)
    except InputError:
        return False, False, False, time.process_time() - began
    seconds, (highest, local) = time.process_time() - began, judge(case, list(found.params.values()))
    return highest, found.converged, found.converged and not local, seconds


def table(seed: int = SEED, count: int = FITS_A_KIND) -> Table:
    found = {kind: [] for kind in KINDS}
    with progress("fits", count * len(KINDS), "fit") as bar:
        for index in range(count):
            for number, kind in enumerate(KINDS):
                found[kind].append(outcome(kind, [seed, number, index]))
                bar.update()
    return summarised(found)


def summarised(found: dict[str, list[tuple[bool, bool, bool, float]]]) -> Table:
    rows = []
    for kind, outcomes in [*found.items(), ("All", [own for part in found.values() for own in part])]:
        *flags, seconds = np.transpose(outcomes)
        highest, converged, false = (int(own.sum()) for own in flags)
        rows.append([kind, *map(str, (len(outcomes), highest, converged, false)), duration(float(np.median(seconds)))])
    note = (
        f"Series of {STEPS} steps, in units from 1e-{UNITS} to 1e{UNITS}. Each start is up to {10**OFF:,} times off, "
        f"or zero with probability {ZERO_START}. The maximum is the higher of SciPy's from the truth and from our "
        "estimate, on a Kalman filter or a dense grid."
    )
    header = ["Model", "Fits", "At the maximum", "Converged", "Of those, at no local maximum", "Median time"]
    return Table("Poor starts", header, rows, note)
