"""The table of what must hold for every kind of transition and measurement."""

from collections import Counter
from typing import Any

from pointmass._runtime.progress import progress
from pointmass.evaluation.tables import Table
from references import regimes
from references.catalogue.models import make
from references.invariants import ROUNDS, SEED, STEPS, WITH_REGIMES, models, violations


def table() -> Table:
    groups: dict[str, list[Any]] = {
        f"{ndim}-D": [make(*own) for own in models(SEED, ndim, rounds)] for ndim, rounds in ROUNDS.items()
    }
    groups["With regimes"] = [regimes.make(SEED, index, 1 + (index % 4 == 3), STEPS) for index in range(WITH_REGIMES)]
    rows = []
    for name, chosen in groups.items():
        counts = Counter[str]()
        with progress(f"invariants, {name}", len(chosen), "model") as bar:
            for model in chosen:
                failed, compared = violations(model)
                for failure in failed:
                    print(f"{model.name}: {failure}", flush=True)
                counts.update(compared=compared, failed=len(failed))
                bar.update()
        rows.append([name, str(len(chosen)), f"{counts['compared']:,}", str(counts["failed"])])
    return Table("Invariants", ["Models", "Count", "Comparisons", "Failed or warned"], rows, f"Seed {SEED}.")
