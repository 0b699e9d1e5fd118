"""The first call of a small model, with no kernel compiled, beside `import scipy.stats`. Whole processes are timed.

`python -m benchmarks.first_call SEED INDEX` is one such process.
"""

import os
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from pointmass import Filter, Regimes, System, fit, forecast, predict, run_filter, smooth
from pointmass.evaluation.tables import Table
from references.catalogue.models import Model, kinds, make

# The compiler and the kernels were tuned on the models of seed 0.
SEED, STEPS, TARGET = 39, 20, 10
# Some of the models take minutes even when compiled. They count as misses.
MOST_SECONDS = 30
# One model in so many has two regimes.
SWITCHING_EVERY = 5


def _online(model: Model, system: System) -> None:
    online, data = Filter(*system), model.data()
    for k, z in enumerate(model.z):
        u, now = (None if data[name] is None else data[name][k] for name in ("inputs", "times"))
        _ = online.step(z, u, now).density.mean


def _forecast(model: Model, system: System) -> None:
    data = model.data(rows=slice(6))
    inputs = None if data["inputs"] is None else data["inputs"][:5]
    forecast(system.prior, system.dynamics, 5, inputs, times=data["times"], progress=False)


def _predict(model: Model, system: System) -> None:
    data = model.data(rows=slice(2))
    u = None if data["inputs"] is None else data["inputs"][0]
    _ = predict(system.prior, model.motion.dynamics(), u=u, times=data["times"]).density.mean


def _fit(model: Model, system: System) -> None:
    """Of a factor on the sds of the dynamics' noise."""

    def build(factor: float) -> System:
        return _system(model, isinstance(system.dynamics, Regimes), factor)

    fit(build, start={"factor": 1.2}, bounds={"factor": (0.5, 2)}, **model.data(), progress=False)


VERBS: dict[str, Callable[[Model, System], object]] = {
    "run_filter": lambda model, system: run_filter(*system, **model.data(), progress=False),
    "smooth": lambda model, system: smooth(*system, **model.data(), progress=False),
    "Filter": _online,
    "forecast": _forecast,
    "predict": _predict,
    "fit": _fit,
}


def _system(model: Model, switching: bool, factor: float = 1.0) -> System:
    calm, wild = (replace(model.motion, sds=factor * size * model.motion.sds).dynamics() for size in (1, 2))
    regimes = Regimes([calm, wild], [[0.9, 0.1], [0.2, 0.8]]) if switching else calm
    return model.system()._replace(dynamics=regimes)


class Case(NamedTuple):
    motion: str
    reading: str
    ndim: int
    switching: bool
    verb: str

    @property
    def name(self) -> str:
        return f"`{self.verb}`, {self.ndim}-D {self.motion}; {self.reading}" + "; regimes" * self.switching


def cases(seed: int) -> list[Case]:
    """Each motion of the catalogue in 1-D and in 2-D, with the readings and the verbs dealt out among them."""
    found = []
    for ndim in (1, 2):
        pairs = kinds(seed, ndim, 1)
        turns = np.random.default_rng([seed, ndim, 1]).permutation(len(pairs))
        for turn, (motion, reading) in zip(turns, pairs, strict=True):
            verb = list(VERBS)[turn % len(VERBS)]
            switching = turn % SWITCHING_EVERY == 0 and verb != "predict" and "continuous" not in motion
            found.append(Case(motion, reading, ndim, bool(switching), verb))
    return found


def call(seed: int, index: int) -> None:
    case = cases(seed)[index]
    model = make(case.motion, case.reading, case.ndim, STEPS, [seed, index])
    with warnings.catch_warnings(action="ignore"):
        VERBS[case.verb](model, _system(model, case.switching))


def _seconds(*words: object, cache: str, bytecode: str) -> float:
    """Of a new Python process. Infinite if it has not ended after `MOST_SECONDS`."""
    # It gets the bytecode that pip would have compiled. Without it an import alone is three times as slow.
    folders = {"NUMBA_CACHE_DIR": cache, "PYTHONPYCACHEPREFIX": bytecode, "PYTHONDONTWRITEBYTECODE": ""}
    start = time.perf_counter()
    try:
        subprocess.run([sys.executable, *map(str, words)], env=os.environ | folders, check=True, timeout=MOST_SECONDS)
    except subprocess.TimeoutExpired:
        return np.inf
    return time.perf_counter() - start


def _range(ratios: list[float]) -> str:
    low, middle, high = np.quantile(ratios, [0, 0.5, 1], method="nearest")
    highest = f"{high:.1f}×" if np.isfinite(high) else f"over {MOST_SECONDS} s"
    return highest if len(ratios) == 1 else f"{low:.1f}× to {highest}, median {middle:.1f}×"


def table(seed: int = SEED) -> Table:
    """Each model's process is compared with the mean of an `import scipy.stats` before it and one after it.

    A model that misses the target runs again on the kernels that it has left, which shows how much is its own work.
    """
    first: dict[Case, float] = {}
    second: dict[Case, float] = {}
    with tempfile.TemporaryDirectory() as folder:
        seconds = partial(_seconds, bytecode=f"{folder}/bytecode")
        import_scipy = partial(seconds, "-c", "import scipy.stats", cache=folder)
        seconds("-m", "benchmarks.first_call", seed, 0, cache=f"{folder}/unused")  # writes the bytecode
        after = import_scipy()
        for index, case in enumerate(cases(seed)):
            run = partial(seconds, "-m", "benchmarks.first_call", seed, index, cache=f"{folder}/{index}")
            before, taken, after = after, run(), import_scipy()
            unit = (before + after) / 2
            first[case] = taken / unit
            if TARGET < first[case] < np.inf:
                second[case] = run() / unit
            again = f", then {second[case]:.1f}×" if case in second else ""
            print(f"{case.name}: {first[case]:.1f}×{again} {unit:.2f} s", flush=True)
    rows = []
    for ndim in (1, 2):
        ratios = [ratio for case, ratio in first.items() if case.ndim == ndim]
        later = [ratio for case, ratio in second.items() if case.ndim == ndim]
        within = f"{sum(ratio <= TARGET for ratio in ratios)} of {len(ratios)}"
        rows.append([f"{ndim}-D", _range(ratios), within, _range(later) if later else "–"])
    header = ["Models", "Empty cache", f"Within {TARGET}×", "The misses that ended, run again with their cache"]
    note = f"Whole processes on {STEPS} steps, in units of a process that only imports `scipy.stats`."
    return Table("The first call", header, rows, note)


if __name__ == "__main__":
    call(*map(int, sys.argv[1:]))
