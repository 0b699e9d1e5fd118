"""The exponential and the logarithm for kernels, without branches or calls, so that loops over them are vectorised.

Numba calls the C library for each element, which takes five times as long. These are right to 1e-14 or better.
"""

import math
import sys
from typing import Any

import numpy as np

from pointmass._runtime.compute import Array, compiled, compiled_inner

LN2 = math.log(2)
# Adding this to a float of moderate size rounds it to a whole number, which then stands in its last bits.
SHIFTER = 1.5 * 2.0**52
MANTISSA_BITS, EXPONENT_BIAS = 52, 1023
FARTHEST, SMALLEST = 700.0, sys.float_info.min
# Taylor's series of exp(r) for |r| ≤ ln 2 / 2, and of log((1 + s) / (1 − s)) / 2s in s² for |s| ≤ 0.172.
EXP_TERMS = tuple(1 / math.factorial(power) for power in reversed(range(12)))
LOG_TERMS = tuple(1 / (2 * power + 1) for power in reversed(range(9)))
ROOT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))
ALL_BUT_SIGN = 2**63 - 1
SHIFTER_BITS = int(np.float64(SHIFTER).view(np.int64))


@compiled_inner
def quick_exp(x: float) -> float:
    """Beyond ±`FARTHEST` it stays as it is there."""
    x = x if x > -FARTHEST else -FARTHEST
    x = x if x < FARTHEST else FARTHEST
    shifted = x * (1 / LN2) + SHIFTER
    rest, total = x - (shifted - SHIFTER) * LN2, 0.0
    for term in EXP_TERMS:
        total = total * rest + term
    power = (np.float64(shifted).view(np.int64) + EXPONENT_BIAS) << MANTISSA_BITS
    return total * np.int64(power).view(np.float64)


@compiled_inner
def log_of_mass(x: float) -> float:
    """For a finite x. One below the smallest normal float gives −inf."""
    bits = np.float64(x).view(np.int64)
    biased = np.int64(np.uint64(bits - ROOT_HALF_BITS + (EXPONENT_BIAS << MANTISSA_BITS)) >> np.uint64(MANTISSA_BITS))
    mantissa = np.int64(bits - ((biased - EXPONENT_BIAS) << MANTISSA_BITS)).view(np.float64)
    power = np.int64(biased + SHIFTER_BITS).view(np.float64) - (SHIFTER + EXPONENT_BIAS)
    ratio, total = (mantissa - 1) / (mantissa + 1), 0.0
    for term in LOG_TERMS:
        total = total * (ratio * ratio) + term
    return power * LN2 + 2 * ratio * total if x > SMALLEST else -np.inf


@compiled_inner
def rank_of(x: float) -> Any:
    """A whole number in the order of the floats. The compiler vectorises a maximum of those, but not of floats."""
    bits = np.float64(x).view(np.int64)
    return bits ^ ((bits >> 63) & ALL_BUT_SIGN)


@compiled_inner
def of_rank(rank: Any) -> float:
    """Undoes `rank_of`."""
    return np.int64(rank ^ ((rank >> 63) & ALL_BUT_SIGN)).view(np.float64)


@compiled
def log_of_masses(masses: Array) -> Array:
    """Of a table."""
    logs = np.empty(masses.shape)
    for row in range(len(masses)):
        for column in range(masses.shape[1]):
            logs[row, column] = log_of_mass(masses[row, column])
    return logs
