"""All the trials, as a table. `python -m benchmarks.pairs WORD…` runs just those whose names hold the words."""

import sys
from collections import Counter, defaultdict
from collections.abc import Sequence

from pointmass._runtime.progress import progress
from pointmass.evaluation.tables import Table
from references.pairs.cases import SEED, Trial, pairs, trials
from references.pairs.features import FEATURES
from references.pairs.known_failures import KNOWN_FAILURES

VERDICTS = ("Held", "Known failures", "New failures", "Known, but held")


def table(chosen: Sequence[Trial] | None = None) -> Table:
    """Runs the `chosen` trials, or all, and prints each that fails or was expected to."""
    chosen = trials() if chosen is None else chosen
    counts: dict[str, Counter[str]] = defaultdict(Counter)
    with progress("pairs of features", len(chosen), "trial") as bar:
        for trial in chosen:
            failure = trial.failure()
            held, known, new, mended = VERDICTS
            verdict = (known if failure else mended) if trial.name in KNOWN_FAILURES else new if failure else held
            if verdict != held:
                print(f"{verdict} | {trial.name} | {failure}", flush=True)
            counts[trial.invariant][verdict] += 1
            bar.update()
    counts["all"] = sum(counts.values(), Counter[str]())
    rows = [[name.capitalize(), *(f"{row[verdict]:,}" for verdict in VERDICTS)] for name, row in counts.items()]
    note = f"Seed {SEED}. {len(FEATURES)} features make {len(pairs()):,} pairs."
    return Table("Pairs of features", ["Invariant", *VERDICTS], rows, note)


if __name__ == "__main__":
    table([trial for trial in trials() if all(word in trial.name for word in sys.argv[1:])]).show()
