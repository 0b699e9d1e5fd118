"""Timing that is fair on a noisy machine."""

import time
from collections.abc import Callable

import numpy as np


def race(
    *entrants: Callable[[], object],
    seconds: float = 1.0,
    rounds: int = 3,
    clock: Callable[[], float] = time.perf_counter,
) -> list[float]:
    """Each entrant's median time for one call. They take turns, so a slow spell hits them all."""
    calls = []
    for entrant in entrants:
        entrant()  # compiles, and fills caches
        start = time.perf_counter()
        entrant()
        calls.append(max(int(0.005 / (time.perf_counter() - start)), 1))
    return take_turns(entrants, calls, seconds, rounds, clock)


def take_turns(entrants, calls: list[int], seconds: float, rounds: int, clock: Callable[[], float]) -> list[float]:
    """As `race`, for entrants that are warm. Each makes its number of `calls` in a turn."""
    times: list[list[float]] = [[] for _ in entrants]
    deadline = time.perf_counter() + seconds
    while len(times[0]) < rounds or time.perf_counter() < deadline:
        for entrant, count, found in zip(entrants, calls, times, strict=True):
            start = clock()
            for _ in range(count):
                entrant()
            found.append((clock() - start) / count)
    return [float(np.median(found)) for found in times]


def duration(seconds: float) -> str:
    unit, scale = ("s", 1) if seconds >= 1 else ("ms", 1e3) if seconds >= 1e-3 else ("µs", 1e6)
    return f"{seconds * scale:.3g} {unit}"


def verdict(met: bool) -> str:
    return "met" if met else "**missed**"
