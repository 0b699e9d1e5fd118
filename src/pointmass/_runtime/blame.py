"""Telling a failure of the user's model from a fault of ours.

A user's function need not be defined far out in the tails, so its failure there is no error. But it may raise anything,
and to catch everything would hide our own faults too. So an exception is marked as it leaves the user's code.
"""

from types import TracebackType
from typing import Self

from pointmass.errors import InputError

MARK = "_raised_by_the_users_function"


class calling_the_user:
    """A context round a call of the user's function. It marks any exception as theirs, and lets it through."""

    def __enter__(self) -> None:
        pass

    def __exit__(self, kind: type | None, error: BaseException | None, traceback: TracebackType | None) -> None:
        if isinstance(error, Exception):
            vars(error)[MARK] = True


class forgiving_the_user:
    """A context that swallows a marked exception or an `InputError`, and nothing else. `error` is what it swallowed."""

    error: BaseException | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type | None, error: BaseException | None, traceback: TracebackType | None) -> bool:
        if error is not None and (isinstance(error, InputError) or MARK in vars(error)):
            self.error = error
            return True
        return False
