"""How time grows: with smoothing, and with the series."""

import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.loops import MU, RHO, SIGMA, returns
from benchmarks.timing import duration, race, verdict
from pointmass import Density, Dynamics, Measurement, Volatility, run_filter, smooth

SYSTEM = f"""
prior: {{mean: 0, covariance: 1}}
dynamics: {{f: {RHO}, noise: {SIGMA**2}}}
measurement: {{model: volatility, offset: {MU}}}
"""
# The kernel's figure is this process's own, where the one of getrusage includes its parent's.
COMMAND = """
import sys
from pointmass.cli.main import main
assert not main(sys.argv[1:])
print(open("/proc/self/status").read())
"""


def _python(*words: object, **options: object) -> tuple[float, str]:
    start = time.perf_counter()
    done = subprocess.run([sys.executable, *map(str, words)], check=True, capture_output=True, text=True, **options)
    return time.perf_counter() - start, done.stdout


def smoothing() -> Iterator[list[str]]:
    models = {
        "1-D volatility": ((Density.gaussian(0, 1), Dynamics(RHO, SIGMA**2), Volatility(offset=MU)), returns(3000))
    }
    for planes, steps in ((1, 50), (2, 6)):
        move, noise = (np.kron(np.eye(planes), block) for block in ([[1, 1], [0, 1]], [[0.1, 0.15], [0.15, 0.3]]))
        prior, sensor = Density.gaussian(np.zeros(2 * planes), 1, 15), Measurement(np.eye(2 * planes)[::2], 1)
        z = np.random.default_rng(0).normal(size=(steps, planes))
        models[f"{2 * planes}-D constant velocity"] = ((prior, Dynamics(move, noise), sensor), z)
    for name, (system, z) in models.items():
        own, plain = race(*(partial(verb, *system, z, progress=False) for verb in (smooth, run_filter)), rounds=1)
        cells = [f"{duration(own / len(z))} a step", f"our filter: {duration(plain / len(z))}"]
        yield [f"Smoothing, {name}", *cells, f"{own / plain:.1f}× the time", "3×", verdict(own <= 3 * plain)]


def long_series() -> Iterator[list[str]]:
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "s.yaml").write_text(SYSTEM)
        for verb in ("filter", "smooth"):
            found = []
            for steps in (10**5, 10**6):
                np.savetxt(Path(folder, "z.csv"), returns(steps), "%.5f")
                seconds, status = _python("-c", COMMAND, verb, "s.yaml", "z.csv", "-o", "out.csv", cwd=folder)
                found.append((seconds, int(re.search(r"VmHWM:\s*(\d+)", status)[1]) / 1e6))
            short, long = (f"{duration(seconds)}, {memory:.2f} GB" for seconds, memory in found)
            ratios = np.divide(found[1], found[0])
            growth = f"{ratios[0]:.1f}× the time, {ratios[1]:.1f}× the memory"
            yield [
                f"`pointmass {verb}`, CSV of 10⁶ steps",
                long,
                f"10⁵: {short}",
                growth,
                "11×",
                verdict(max(ratios) <= 11),
            ]
