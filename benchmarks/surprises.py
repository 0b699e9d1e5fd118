"""The table of surprises, far modes and heavy tails: is a miss ever silent, or endless?"""

from concurrent.futures import ProcessPoolExecutor

import numpy as np

from pointmass._runtime.compute import thread_count
from pointmass._runtime.progress import progress
from pointmass.evaluation.tables import Table
from references.surprises import REPORTED_SEED, STEPS, TOLERANCE, Scored, score

SYSTEMS = 96


def _filtered_or_smoothed(index: int) -> Scored:
    """Every third round of eight is smoothed."""
    return score(REPORTED_SEED, index, smoothed=index // 8 % 3 == 2)


def table() -> Table:
    scores = []
    with ProcessPoolExecutor(thread_count()) as pool, progress("surprises", SYSTEMS, "system") as bar:
        for scored in pool.map(_filtered_or_smoothed, range(SYSTEMS)):
            print(scored, flush=True)
            scores.append(scored)
            bar.update()
    rows = []
    for group in range(8):
        every = scores[group::8]
        judged = [scored for scored in every if scored.judged]
        silent = max((scored.error for scored in judged if not scored.warned), default=0.0)
        seconds = [scored.seconds_a_step for scored in every]
        rows.append(
            [
                f"{1 + group % 4}-D" + ", two regimes" * (group >= 4),
                str(len(judged)),
                str(sum(scored.error <= TOLERANCE for scored in judged)),
                str(sum(scored.warned for scored in judged)),
                f"{silent:.2g}",
                f"{np.median(seconds):.2g} s",
                f"{max(seconds):.2g} s",
            ]
        )
    header = [
        "Systems",
        "Judged",
        "Met",
        "Warned",
        "Worst error without a warning",
        "Median step",
        "Slowest run",
    ]
    note = f"Seed {REPORTED_SEED}, {STEPS} steps, a tolerance of {TOLERANCE} sd, one thread. A third are smoothed."
    return Table("Surprises, far modes and heavy tails", header, rows, note)
