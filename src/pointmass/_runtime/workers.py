"""Spreading tasks over processes, through whichever of joblib's back ends is active."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

from pointmass.errors import require_integer


def require_workers(workers: Any) -> None:
    """Their number is at least 1, or −1 for as many as there are cores."""
    if workers != -1:
        require_integer("workers", workers, 1)


def spread(function: Callable[..., Any], tasks: Iterable[tuple[Any, ...]], workers: int) -> Iterator[Any]:
    """The result of `function(*task)` for each of the `tasks`, in order. One worker means this process."""
    if workers == 1:
        return (function(*task) for task in tasks)
    from joblib import Parallel, delayed
    from joblib.parallel import get_active_backend

    if getattr(get_active_backend()[0], "supports_return_generator", False):
        return Parallel(workers, return_as="generator", batch_size=1)(delayed(function)(*task) for task in tasks)
    # Such a back end, as `multiprocessing`, gives all results at once. It may also know only the plain pickle, which
    # refuses a lambda or a closure.
    calls = (delayed(_with_portable_result)(function, _portable(task)) for task in tasks)
    return (result.content for result in Parallel(workers, batch_size=1)(calls))


class _Parcel:
    def __init__(self, content: Any) -> None:
        self.content = content


def _portable(content: Any) -> Any:
    """An object that any pickle takes, with `content` as that attribute."""
    from joblib import wrap_non_picklable_objects

    return wrap_non_picklable_objects(_Parcel(content))


def _with_portable_result(function: Callable[..., Any], task: Any) -> Any:
    return _portable(function(*task.content))
