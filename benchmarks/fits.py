"""Fitting: real spike counts beside a particle likelihood, and the coverage of intervals on simulated counts."""

import json
import subprocess
import time
import warnings

import numpy as np

from benchmarks import fit_speed, fit_starts
from benchmarks.timing import duration
from pointmass import Binomial, Density, Dynamics, FitWarning, Poisson, System, fit
from pointmass._runtime.progress import progress
from pointmass.evaluation.tables import Table

BOUNDS = {"rho": (-1, 1), "variance": (0, None)}
TRUTH, SERIES, STEPS = {"rho": 0.9, "variance": 0.1, "level": 1.0}, 100, 400
METHODS = ("symmetric", "profile")


def thalamic(peer_python: str) -> Table:
    def ask(*words: object) -> dict:
        command = [peer_python, "benchmarks/particles_peer.py", *map(str, words)]
        return json.loads(subprocess.run(command, check=True, capture_output=True).stdout)

    def build(rho: float, variance: float) -> System:
        return System(Density.gaussian(0, 1), Dynamics(rho, variance), Binomial(50))

    counts, start = np.array(ask("spikes")["counts"]), {"rho": 0.9, "variance": 0.5}
    fit(build, counts[:500], start, BOUNDS, progress=False)
    began = time.perf_counter()
    found = fit(build, counts, start, BOUNDS, progress=False)
    seconds, (rho, variance) = time.perf_counter() - began, found.params.values()
    rows = [[f"`fit`: ρ = {rho:.5f}, var w = {variance:.5f}", duration(seconds), f"{found.log_likelihood:.3f}", ""]]
    for count, runs in ask("spikes", rho, variance)["runs"].items():
        times, values = np.transpose(runs)
        label = f"`particles`, one likelihood there with {int(count):,} particles"
        rows.append([label, duration(float(np.median(times))), f"{values.mean():.1f}", f"{values.std(ddof=1):.2g}"])
    return Table("3,000 thalamic spike counts", ["Work", "Time", "Log-likelihood", "Its sd over 6 runs"], rows)


def _counts_model(rho: float, variance: float, level: float) -> System:
    return System(Density.gaussian(0, variance / (1 - rho**2)), Dynamics(rho, variance), Poisson(offset=level))


def covered(seed: int) -> list[bool]:
    """For each method and parameter; and last, whether the fit reported no trouble."""
    rng, (rho, variance, level) = np.random.default_rng([5, seed]), TRUTH.values()
    states = [rng.normal(0, (variance / (1 - rho**2)) ** 0.5)]
    for noise in rng.normal(0, variance**0.5, STEPS - 1):
        states.append(rho * states[-1] + noise)
    start = {"rho": 0.5, "variance": 0.3, "level": 0.5}
    with warnings.catch_warnings(action="ignore", category=FitWarning):
        found = fit(_counts_model, rng.poisson(np.exp(level + np.array(states))), start, BOUNDS, progress=False)
        intervals = [pair for method in METHODS for pair in found.intervals(method=method).items()]
    return [*(low < TRUTH[name] < high for name, (low, high) in intervals), not found.troubles()]


def coverage() -> Table:
    found = []
    with progress("fits", SERIES, "series") as bar:
        for seed in range(SERIES):
            found.append(covered(seed))
            bar.update()
    return coverage_table(found)


def coverage_table(found: list[list[bool]]) -> Table:
    *shares, sound = np.mean(found, axis=0)
    rows = [
        [f"{name} = {value:g}", *(f"{share:.1%}" for share in own)]
        for (name, value), own in zip(TRUTH.items(), np.reshape(shares, (len(METHODS), -1)).T, strict=True)
    ]
    note = (
        f"{len(found)} series of {STEPS} counts, so a share has a standard error of "
        f"{(0.95 * 0.05 / len(found)) ** 0.5:.1%}; {sound:.1%} of the fits reported no trouble."
    )
    return Table("Coverage", ["Parameter", "Its symmetric 95% interval covers", "Its profile interval"], rows, note)


def tables(peer_python: str) -> dict[str, Table]:
    return {
        "poor-starts": fit_starts.table(),
        "fit-speed": fit_speed.table(),
        "hard-fits": fit_speed.hard_fits(),
        "thalamic": thalamic(peer_python),
        "coverage": coverage(),
    }
