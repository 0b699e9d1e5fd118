"""Markov chains over a few regimes: their matrices as users give them, and where they settle."""

import math
from typing import Any

import numpy as np

from pointmass._runtime.arrays import as_floats
from pointmass._runtime.compute import EPSILON, Array
from pointmass.errors import InputError

# A row may miss its sum by this much, as numbers that are rounded to six places do. It is then scaled to fit.
ROUNDED = 1e-5
# After this many squarings, even a switch with the least probability that a float holds has happened.
MOST_SQUARINGS = 1100
# The chain has settled when a squaring changes no entry by more than this share of it.
SETTLED = 1e-13
# Over a time in which this many switches are expected, so many terms of the exponential series are right to 1e-13.
SHORT, TERMS = 0.25, 8


def completed(name: str, given: Any, shape: tuple[int, ...], total: float) -> Array:
    """`given` as numbers. One entry of a row may be None, and then gets what the row lacks of `total`."""
    cells = np.array(given, dtype=object) if isinstance(given, list | tuple) else as_floats(name, given)
    if cells.shape != shape:
        size = " × ".join(map(str, shape))
        raise InputError(f"{name} must have {size} entries for {shape[0]} regimes, not the shape {cells.shape}")
    flat = cells.ravel().tolist()
    left_out = np.array([cell is None for cell in flat]).reshape(shape)
    if (left_out.sum(axis=-1) > 1).any():
        raise InputError(f"only one entry of a row of {name} can be left out")
    values = as_floats(name, [0.0 if cell is None else cell for cell in flat]).reshape(shape)
    rest = total - values.sum(axis=-1, keepdims=True)
    return np.where(left_out, np.where(np.abs(rest) < 4 * EPSILON * total, 0.0, rest), values)


def faults(rows: Array, *, rates: bool) -> Array:
    """For each row of (..., r, r), or of (r,), whether it holds no probabilities or no rates."""
    ones = np.ones(rows.shape[-1])  # NumPy is slow to sum along a short last axis
    with np.errstate(invalid="ignore"):
        others = rows * (1 - np.diag(ones)) if rates else rows
        off = np.abs(rows @ ones - (not rates))
        return ~((np.minimum(others, 0.0) @ ones == 0) & (off <= ROUNDED * (others @ ones)))


def probabilities(given: Array, durations: Array | None) -> tuple[Array, Array]:
    """From matrices (..., r, r), which are rates if there are `durations` (...); and whether each is valid.

    One that is not keeps the regime as it is.
    """
    ones = np.ones(given.shape[-1])
    valid = np.asarray(faults(given, rates=durations is not None) @ ones == 0)
    if not valid.all():
        given = np.where(valid[..., None, None], given, np.diag(ones) * (durations is None))
    given = given if durations is None else over_time(given, durations)
    return given / (given @ ones)[..., None], valid


def require_rows(name: str, matrix: Array, *, rates: bool) -> None:
    if not (wrong := faults(matrix, rates=rates)).any():
        return
    row = int(wrong.argmax())
    found = f"row {row} of {name} is [{', '.join(f'{entry:.6g}' for entry in matrix[row])}]"
    if np.isnan(matrix[row]).any():
        raise InputError(f"{found}. Give each entry as a number; None stands for the rest only in a constant matrix")
    negative = np.delete(matrix[row], [row] if rates else []).min(initial=0.0) < 0
    found += ", which has a negative entry" if negative else f", which sums to {matrix[row].sum():.6g}"
    if rates:
        raise InputError(
            f"{found}. In continuous time it holds rates: none negative off the diagonal, and each row with a sum of 0"
        )
    turned = "; its columns do, so transpose it" * (not faults(matrix.T, rates=False).any())
    raise InputError(
        f"{found}. A row holds the probabilities of the next regime: none negative, with a sum of 1{turned}"
    )


def from_odds(odds: Array) -> Array:
    if not ((odds >= 0).all() and (totals := odds.sum(axis=1, keepdims=True)).all() and np.isfinite(totals).all()):
        raise InputError(f"odds must be finite and not negative, with one above zero in each row, not {odds.tolist()}")
    return odds / totals


def over_time(rates: Array, durations: Array) -> Array:
    """The probabilities (..., r, r) of where the chain is after `durations` (...).

    SciPy's `expm` takes a matrix at a time, and its small entries are right only beside the large ones. This series
    has no negative term, so even the least probability keeps its digits.
    """
    identity = np.eye(rates.shape[-1])
    others = rates * (1 - identity) * durations[..., None, None]
    leaving = others.sum(axis=-1, keepdims=True)
    doublings = max(math.frexp(float(leaving.max()) / SHORT)[1], 0)
    step = (others + identity * (leaving.max() - leaving)) / 2**doublings
    power = identity + 0 * step
    for order in range(TERMS + len(identity), 0, -1):
        power = identity + step @ power / order
    for _ in range(doublings):
        power = power / power.sum(axis=-1, keepdims=True)
        power = power @ power
    return power / power.sum(axis=-1, keepdims=True)


def stationary(matrix: Array) -> Array:
    """Where the chain settles. If that depends on its start, it starts from all regimes alike."""
    # A chain that stays put half the time settles in the same place, and cannot go round in a cycle.
    power = (np.eye(len(matrix)) + matrix) / 2
    for _ in range(MOST_SQUARINGS):
        before, power = power, power @ power
        power /= power.sum(axis=1, keepdims=True)
        if (np.abs(power - before) <= SETTLED * before).all():
            break
    return power.mean(axis=0)
