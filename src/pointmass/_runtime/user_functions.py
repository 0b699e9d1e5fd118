"""Calling a user's function on many states at once, and checking that it was written for that."""

import dis
import inspect
import threading
from collections.abc import Callable, Sequence
from functools import lru_cache
from types import CodeType, FunctionType, MethodType
from typing import Any

import numpy as np

from pointmass._runtime.arrays import as_floats
from pointmass._runtime.blame import calling_the_user, forgiving_the_user
from pointmass._runtime.compute import Array
from pointmass._runtime.tally import count_work
from pointmass.errors import InputError

ADVICE = (
    "it gets many states at once, one a row, so write x[:, 0] for the first coordinate; "
    "or wrap a function of one state as pointmass.per_state(function)"
)
# Through these, code can read a variable without naming it.
INDIRECT = frozenset({"locals", "vars", "eval", "exec", "evaluate", "_getframe", "currentframe"})
# A user's function counts as a few plain NumPy operations, whatever it really takes: for a call, and for each number.
WORK_A_CALL = 15.0
WORK_A_NUMBER = 0.015
FLOAT = np.dtype(float)


class _Counted(threading.local):
    calls = 0
    states = 0


_COUNTED = _Counted()

CALLS = {
    "f": "f(x, u, k)",
    "noise": "noise(x, u, k)",
    "drift": "drift(x, u, t)",
    "h": "h(x, k)",
    "log_likelihood": "log_likelihood(z, x, k)",
}
# These functions get the input just after their states.
TAKE_INPUTS = frozenset({"f", "noise", "drift", "diffusion", "log_density", "transition"})


class per_state:
    """Marks a function as written for one state, as Kalman libraries want it. It is called once a node, so slowly.

    Parameters
    ----------
    function : callable
        An f, h, noise, drift, log-likelihood or log-density whose states have shape (d,), not (n, d).

    Returns
    -------
    callable
        To be given wherever `function` would be.

    Examples
    --------
    >>> swing = per_state(lambda x, u, k: [x[0] + x[1], x[1] - np.sin(x[0])])
    >>> predict(Density.gaussian([1, 0], 1e-4, 20), Dynamics(swing, 1e-4)).density.mean.round(2)
    array([ 1.  , -0.84])
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        if not callable(function):
            raise InputError(f"per_state takes a function, not {function!r}")
        self.function = function

    def __call__(self, *arguments: Any) -> Any:
        return self.function(*arguments)


class RowFunction:
    """`function(*before, *states, *after)`, whose first result is checked for treating each row on its own."""

    is_users = True

    def __init__(self, function: Callable[..., Any], name: str) -> None:
        self.function = function
        self.name = name
        self.checked = False
        self.is_users = is_users(function)

    def ignores(self, position: int) -> bool:
        """Whether the function's code never reads its argument at `position`, so that one result serves for all."""
        function = self.function.function if isinstance(self.function, per_state) else self.function
        if isinstance(function, MethodType):
            function, position = function.__func__, position + 1
        return isinstance(function, FunctionType) and position in _unread(function.__code__)

    def __call__(self, states: Sequence[Array], after: Sequence[Any], before: Sequence[Any] = ()) -> Array:
        """One row of results for each row of `states`."""
        result = self._call(states, after, before)
        if self.checked:
            return result
        count, ndim = states[0].shape
        if count > ndim + 3:
            rows = np.linspace(count - 2, 1, ndim + 2).astype(int)
            again = self._call([part[rows] for part in states], after, before)
            size = np.abs(again[np.isfinite(again)]).max(initial=0)
            if again.shape != result[rows].shape or not np.allclose(again, result[rows], 1e-4, 1e-6 * size, True):
                raise InputError(f"{self.name} mixes the rows of x, or is random: {ADVICE}")
            self.checked = True
        return result

    def fill(self, table: Array, rows: list[int], values: Array, points: Array, steps: Array) -> None:
        """table[row] = function(values[row], points, steps[row]), with as little as can be round each call."""
        function, shape, values = self.function, table.shape[1:], values.copy()
        direct = self.checked and not isinstance(function, per_state)
        count_calls(len(rows) * direct)
        _COUNTED.states += self.is_users * direct * len(rows) * len(points)
        with calling_the_user():  # a result of the wrong shape is their failure too
            for row, k in zip(rows, steps[rows].tolist(), strict=True):
                found = function(values[row], points.copy(), k) if direct else self([points], [k], [values[row]])
                if type(found) is not np.ndarray or found.shape != shape:
                    found = as_floats(f"the result of {self.name}", found).reshape(shape)
                table[row] = found

    def _call(self, states: Sequence[Array], after: Sequence[Any], before: Sequence[Any]) -> Array:
        first = states[0]
        function = self.function
        _COUNTED.calls += 1
        _COUNTED.states += self.is_users * len(first)
        count_work(WORK_A_CALL + WORK_A_NUMBER * first.size)
        # The copies let the function work in place.
        copies = (first.copy(),) if len(states) == 1 else [part.copy() for part in states]
        try:
            if isinstance(function, per_state):
                rows = [function(*before, *row, *after) for row in zip(*copies, strict=True)]
                return as_floats(f"the result of {self.name}", rows)
            result = function(*before, *copies, *after)
            if type(result) is np.ndarray and result.dtype is FLOAT and result.ndim and len(result) == len(first) > 1:
                return result.copy()
            return self._as_rows(result, len(first))
        except Exception as error:  # whatever it is, it is marked as the user's and goes on
            with calling_the_user():
                self._explain(error, states, after, before)
                raise

    def _as_rows(self, given: Any, count: int) -> Array:
        result = as_floats(f"the result of {self.name}", given)
        if result.shape == (1, count):
            return result[0]
        if result.shape[:1] != (count,):
            raise InputError(
                f"{self.name} must return one row for each of the {count} states, not shape {result.shape}: {ADVICE}"
            )
        return result

    def _explain(self, error: Exception, states: Sequence[Array], after: Sequence[Any], before: Sequence[Any]) -> None:
        """Raises a clearer error in place of one that comes of a common mistake."""
        if isinstance(error, InputError) or not isinstance(error, ValueError | TypeError | IndexError | AttributeError):
            return
        one_state = [*before, *(part[0].copy() for part in states), *after]
        if not (self.checked or isinstance(self.function, per_state)) and _succeeds(self.function, one_state):
            raise InputError(f"{self.name} fails on many states ({error}), but not on one: {ADVICE}") from error
        if isinstance(error, TypeError) and error.__traceback__ and error.__traceback__.tb_next is None:
            raise TypeError(f"{self.name} is called as {CALLS.get(self.name, 'the manual shows')}: {error}") from None
        if self._lacks_input(error, len(states), after):
            raise InputError(
                f"{self.name} reads an input u, but none was given, and it fails with u=None ({error}); give "
                "inputs= with one for each step, or u= to predict and to Filter.step"
            ) from error

    def _lacks_input(self, error: Exception, position: int, after: Sequence[Any]) -> bool:
        """Whether `error` most likely comes of an input of None. The input is the argument at `position`."""
        if self.name not in TAKE_INPUTS or after[0] is not None or self.ignores(position):
            return False
        # NumPy takes None for an array without axes, and complains only of that.
        return any(sign in str(error) for sign in ("NoneType", "0-dimensional", "enough dimensions"))


@lru_cache(maxsize=256)
def _unread(code: CodeType) -> frozenset[int]:
    """The positions of the named arguments that a function surely never reads."""
    if INDIRECT & set(code.co_names) or code.co_flags & inspect.CO_VARARGS:
        return frozenset()
    read = set(code.co_cellvars)
    for instruction in dis.get_instructions(code):
        if "FAST" in instruction.opname:  # newer Pythons name two variables in one instruction
            read.update(instruction.argval if isinstance(instruction.argval, tuple) else [instruction.argval])
    return frozenset(index for index, name in enumerate(code.co_varnames[: code.co_argcount]) if name not in read)


def count_calls(calls: int) -> None:
    _COUNTED.calls += calls


def calls_so_far() -> int:
    """Of users' functions, in this thread."""
    return _COUNTED.calls


def is_users(function: Callable[..., Any]) -> bool:
    """Whether its states are counted. Those of a built-in measurement are not, since its h counts them."""
    return not type(function).__module__.startswith("pointmass.likelihoods")


def count_states(states: int) -> None:
    _COUNTED.states += states


def states_so_far() -> int:
    """At which users' functions were evaluated, in this thread."""
    return _COUNTED.states


def _succeeds(function: Callable[..., Any], arguments: Sequence[Any]) -> bool:
    try:
        function(*arguments)
    except Exception:
        return False
    return True


def where_defined(function: Callable[[Array], Array], points: Array, needed: Callable[[], Array]) -> Array:
    """`function(points)`. Far tails may lie outside its domain, so if it fails, only the `needed` rows are tried."""
    with forgiving_the_user() as forgiven:
        return function(points)
    rows = needed()
    if rows.all():
        assert forgiven.error is not None
        raise forgiven.error
    if not rows.any():
        return np.full(1, np.nan)
    found = function(points[rows])
    result = np.full((len(points), *found.shape[1:]), np.nan)
    result[rows] = found
    return result


def defined_where_needed(
    function: Callable[[Array], Array], points: Array, needed: Callable[[], Array], failure: str
) -> tuple[Array, Array]:
    """`function(points)` with NaN where it is not defined, and where it is. That must include the `needed` rows."""
    with np.errstate(all="ignore"):
        values = where_defined(function, points, needed)
    if len(values) != len(points):
        return np.full(points.shape, np.nan), np.zeros(len(points), bool)
    if np.isfinite(values).all():
        return values, np.ones(len(points), bool)
    defined = np.asarray(np.isfinite(values.reshape(len(points), -1)).all(axis=1))
    if (missing := needed() & ~defined).any():
        raise InputError(f"{failure} at x={points[np.argmax(missing)].tolist()}")
    values[~defined] = np.nan
    return values, defined
