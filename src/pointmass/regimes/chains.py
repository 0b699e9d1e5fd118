"""Markov chains over a few regimes: their matrices as users give them, and where they settle."""

from typing import Any

import numpy as np

from pointmass._runtime.arrays import as_floats
from pointmass._runtime.compute import Array
from pointmass.errors import InputError

# A row may miss its sum by this much, as numbers that are rounded to six places do. It is then scaled to fit.
ROUNDED = 1e-5
# After this many squarings, even a switch with the least probability that a float holds has happened.
MOST_SQUARINGS = 1100
# The chain has settled when a squaring changes no entry by more than this share of it.
SETTLED = 1e-13


def completed(name: str, given: Any, shape: tuple[int, ...], total: float) -> Array:
    """`given` as numbers. One entry of a row may be None, and then gets what the row lacks of `total`."""
    cells = np.array(given, dtype=object) if isinstance(given, list | tuple) else as_floats(name, given)
    if cells.shape != shape:
        size = " × ".join(map(str, shape))
        raise InputError(f"{name} must have {size} entries for {shape[0]} regimes, not the shape {cells.shape}")
    left_out = np.array([cell is None for cell in cells.ravel()]).reshape(shape)
    if (left_out.sum(axis=-1) > 1).any():
        raise InputError(f"only one entry of a row of {name} can be left out")
    values = as_floats(name, np.where(left_out, 0.0, cells).tolist())
    rest = total - values.sum(axis=-1, keepdims=True)
    return np.where(left_out, np.where(np.abs(rest) < 4 * np.finfo(float).eps * total, 0.0, rest), values)


def faults(rows: Array, *, rates: bool) -> Array:
    """For each row of (..., r, r), or of (r,), whether it holds no probabilities or no rates."""
    with np.errstate(invalid="ignore"):
        if not rates:
            return ~((rows >= 0).all(axis=-1) & (np.abs(rows.sum(axis=-1) - 1) <= ROUNDED))
        others = np.where(np.eye(rows.shape[-1], dtype=bool), 0.0, rows)
        return ~((others >= 0).all(axis=-1) & (np.abs(rows.sum(axis=-1)) <= ROUNDED * others.sum(axis=-1)))


def require_rows(name: str, matrix: Array, *, rates: bool) -> None:
    if not (wrong := faults(matrix, rates=rates)).any():
        return
    row = int(wrong.argmax())
    found = f"row {row} of {name} is {matrix[row].tolist()}, which sums to {matrix[row].sum():.6g}"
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


def over_time(rates: Array, duration: float) -> Array:
    """The probabilities (..., r, r) of where the chain is after `duration`."""
    from scipy.linalg import expm

    identity = np.eye(rates.shape[-1])
    others = rates * (1 - identity)
    return expm(duration * (others - identity * others.sum(axis=-1, keepdims=True))).clip(0)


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
