"""Error control on random systems: how often the tolerance is met, and whether a miss is ever silent."""

from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np

from pointmass._runtime.compute import thread_count
from pointmass._runtime.progress import progress
from pointmass._storage.pictures import new_figure, save_figure
from pointmass.evaluation.tables import Table
from references.stress import KINDS, REPORTED_SEED, TOLERANCE, Scored, score

# How many systems of each kind are filtered, and how many are smoothed.
SYSTEMS, SMOOTHED_SYSTEMS = (180, 24, 24), (45, 12, 12)
SLOWEST = 20
TOLERANCES = (1e-2, 1e-3, 1e-4, 1e-5, 1e-6)


def _scores(indices: range | list[int], **options: object) -> list[Scored]:
    found = []
    with ProcessPoolExecutor(thread_count()) as pool, progress("random systems", len(indices), "system") as bar:
        for scored in pool.map(partial(score, REPORTED_SEED, **options), indices):
            found.append(scored)
            bar.update()
    return found


def table(smoothed: bool = False) -> Table:
    counts = zip(KINDS, SMOOTHED_SYSTEMS if smoothed else SYSTEMS, strict=True)
    scores = [one for kind, count in counts for one in _scores(range(count), smoothed=smoothed, kind=kind)]
    count = len(scores)
    for index, one in enumerate(scores):
        if one.judged and (one.warned or one.error > TOLERANCE):
            print(f"system {index}, {one.name}: {one.error:.1g} sd{', with a warning' * one.warned}", flush=True)
    judged, rows = [scored for scored in scores if scored.judged], []
    groups = {
        "1-D": [one for one in judged if one.name.startswith("1-D")],
        "2-D": [one for one in judged if one.name.startswith("2-D")],
        "Data from the model": [one for one in judged if not one.name.endswith((")", "]", "}"))],
        "Shifts, spikes, wrong priors": [one for one in judged if one.name.endswith(")")],
        "Clutter, jumps, bounded noise": [one for one in judged if one.name.endswith("]")],
        "Regimes": [one for one in judged if one.name.endswith("}")],
        "All": judged,
    }
    for name, group in groups.items():
        errors, warned, seconds = (
            np.array([getattr(one, part) for one in group]) for part in ("error", "warned", "seconds")
        )
        met = errors <= TOLERANCE
        shares = [
            f"{np.mean(met):.1%}",
            f"{errors[~warned].max():.1g}",
            f"{np.sum(warned & ~met)}",
            f"{np.mean(warned & met):.1%}",
        ]
        rows.append([name, str(len(group)), *shares, f"{np.median(seconds):.2g}, {seconds.max():.0f}"])
    for ndim in ("1-D", "2-D"):
        seconds = np.array([one.seconds for one in groups[ndim]])
        slow = np.sum(seconds > SLOWEST * np.median(seconds))
        print(
            f"{ndim}: the slowest is {seconds.max() / np.median(seconds):.0f}× the median; {slow} are over {SLOWEST}×"
        )
    header = [
        "Systems",
        "Runs",
        "Within the tolerance",
        "Worst error without a warning",
        "Missed, and warned",
        "Warned needlessly",
        "Median, longest (s)",
    ]
    note = f"Seed {REPORTED_SEED}. {count - len(judged)} of {count} are left out: two dense grids disagreed on them."
    return Table("Error control", header, rows, note)


def achieved_against_asked(path: Path) -> None:
    figure, (panel,) = new_figure(size=(6, 4.2))
    indices = [index for index in range(45) if index % 9 < 7]
    for tolerance in TOLERANCES:
        scores = [one for one in _scores(indices, tolerance=tolerance) if one.judged]
        spots = tolerance * np.exp(np.linspace(-0.3, 0.3, len(scores)))
        for warned, style in ((False, {"color": "C0", "marker": "."}), (True, {"color": "crimson", "marker": "x"})):
            points = [(spot, one.error) for spot, one in zip(spots, scores, strict=True) if one.warned == warned]
            label = None if tolerance != TOLERANCES[-1] else "a run that warned" if warned else "a run"
            panel.plot(*np.reshape(points, (-1, 2)).T, linestyle="", label=label, **style)
    panel.plot([5e-7, 2e-2], [5e-7, 2e-2], color="0.4", label="the tolerance")
    panel.set(xscale="log", yscale="log", xlabel="tolerance asked (sd)", ylabel="worst error of any step (sd)")
    panel.legend(frameon=False)
    save_figure(figure, path)
