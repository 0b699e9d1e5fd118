"""An input as it was when it was given, whatever its owner does with it afterwards."""

import hashlib
import io
import pickle
from copy import copy, deepcopy
from numbers import Number
from types import FunctionType, ModuleType
from typing import Any

import numpy as np

from pointmass._runtime.failures import warn_user

# What Python and its libraries raise for a thing that cannot be copied, such as a lock or an open file.
NOT_COPIED = (TypeError, ValueError, RuntimeError, pickle.PicklingError)


class HeldInput:
    """Holds the input `u` of one step of a `Filter`, which acts only at the next call and again at any redo.

    While `u` is unchanged, `value` is `u` itself, since f may tell objects apart by their identity. After that it is
    a copy from the time when it was given.
    """

    def __init__(self, u: Any) -> None:
        self._given = u
        self.copy = u
        self._digest: bytes | None = None
        if u is None or isinstance(u, Number | str):
            return
        if isinstance(u, np.ndarray) and u.dtype != object:
            self.copy = u.copy()
            return
        try:
            self.copy = deepcopy(u)
            self._digest = _digest_of(u)
        except NOT_COPIED as error:
            self.copy = _shallow_copy(u)
            warn_user(f"u cannot be copied in full ({error}), so what it holds must not be changed after this step")

    @property
    def value(self) -> Any:
        """What to hand to the model's functions now."""
        try:
            unchanged = self._digest is not None and _digest_of(self._given) == self._digest
        except NOT_COPIED:
            unchanged = False
        return self._given if unchanged else self.copy


class _ContentPickler(pickle.Pickler):
    """Writes code by its identity, so that it also takes a lambda or an instance of a local class."""

    def persistent_id(self, value: Any) -> int | None:
        return id(value) if isinstance(value, type | FunctionType | ModuleType) else None


def _digest_of(value: Any) -> bytes:
    """A hash of all that `value` holds."""
    content = io.BytesIO()
    _ContentPickler(content).dump(value)
    return hashlib.blake2b(content.getbuffer()).digest()


def _shallow_copy(value: Any) -> Any:
    try:
        return copy(value)
    except NOT_COPIED:
        return value
