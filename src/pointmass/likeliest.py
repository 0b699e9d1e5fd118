"""The likeliest path of a Markov chain."""

from functools import partial
from typing import Any

import numpy as np

from pointmass._inputs.given import key_of
from pointmass._results.best_paths import BestPath, best_paths
from pointmass._results.both_passes import MEMORY
from pointmass._results.chain_runs import Misses, naming_the_series, warn_of
from pointmass._results.chain_setup import Limits, are_chains, batches_of
from pointmass._runtime.compute import Array, keep_freed_memory
from pointmass._runtime.progress import progress as progress_bar
from pointmass._storage.pickles import is_unversioned, versioned
from pointmass.errors import InputError, require_number
from pointmass.filtering.whole_series import TOLERANCE, System, each_given


class LikeliestPath(np.ndarray):
    """What `likeliest_path` returns: an array (T, d) of the states' coordinates. What is computed from it is plain.

    Attributes
    ----------
    log_probability : float
        Of this path and the measurements together. Less the `log_likelihood`, it is that of the path given them.
    numbers : ndarray (T,) of int
        The number of each step's state.
    names : list of str, or None
        Its name, if the states have any.

    See Also
    --------
    likeliest_path : Finds it.

    Examples
    --------
    >>> path = likeliest_path("a", Markov([[0.2, 0.8], [0, 1]], names=["a", "b"]), Measurement(1, 1), [np.nan] * 2)
    >>> path.names, round(float(np.exp(path.log_probability)), 3)
    (['a', 'b'], 0.8)
    """

    log_probability: float
    numbers: Array
    names: list[str] | None

    def __getitem__(self, key: Any) -> Any:
        return np.asarray(self)[key]

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return np.asarray(array)[()] if return_scalar else np.asarray(array)

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        return LikeliestPath, (self.shape,), versioned({"points": np.asarray(self), "attributes": vars(self)})

    def __setstate__(self, state: Any) -> None:
        is_unversioned("LikeliestPath", state)
        self[...] = state["points"]
        vars(self).update(state["attributes"])


def _as_path(best: BestPath, state_names: tuple[str, ...] | None) -> LikeliestPath:
    numbers, points, total = best
    path = points.view(LikeliestPath)
    path.log_probability = total
    path.numbers = numbers
    path.names = np.array(state_names, object)[numbers].tolist() if state_names else None
    return path


def likeliest_path(
    prior: Any,
    dynamics: Any,
    log_likelihood: Any,
    measurements: Any,
    inputs: Any = None,
    *,
    times: Any = None,
    tolerance: float = TOLERANCE,
    max_nodes: int | None = None,
    max_work: float | None = None,
    memory: float = MEMORY,
    progress: bool = True,
) -> Any:
    """The sequence of states that is likeliest as a whole, by Viterbi's method.

    Unlike the smoother's `modes`, it never makes a move that is impossible. For counts, on a map, and for rates among
    more than 100 states, it is sought among up to 4,000 states a step: the likeliest, given all of the data.

    Parameters
    ----------
    prior : array_like, str or None
        As `Markov` describes it.
    dynamics : Markov, list of them, or a function of k that returns one
        The chain.
    log_likelihood : callable, or list of them
        The measurement, or one for each state.
    measurements, inputs, times : array_like
        As for `run_filter`. Many series are a dict or a grouped table.
    tolerance, max_nodes, max_work, memory, progress : optional
        As for `smooth`.

    Returns
    -------
    LikeliestPath, or dict of them
        An array (T, d) of states, with its `log_probability`. For many series, one for each key.

    Raises
    ------
    InputError
        If the state is continuous, or an argument cannot be used.
    ImpossibleMeasurementError
        If no path explains the measurements.

    Warns
    -----
    GridWarning
        If the smoother that finds those states misses the tolerance.

    See Also
    --------
    smooth : Each state's probability, and random paths.

    Examples
    --------
    >>> switch = Markov([[0.9, 0.1], [0.1, 0.9]], states=[0, 5])
    >>> likeliest_path(None, switch, Measurement(1, 4), [0.3, 3.1, 0.2, 4.0, 5.5])[:, 0].tolist()
    [0.0, 0.0, 0.0, 5.0, 5.0]
    """
    limits = Limits(tolerance, max_nodes, max_work)
    limits.require_valid()
    require_number("memory", memory, above=0)
    given, _ = each_given(System(prior, dynamics, log_likelihood), (measurements, inputs, times))
    if not are_chains(given):
        raise InputError(
            "only a Markov chain has a likeliest path. For a continuous state, draw joint paths with "
            "smooth(..., paths=1000), or read each step's likeliest value in its modes"
        )
    keep_freed_memory()
    paths = {}
    misses: Misses = {}
    with progress_bar("decoding", 2 * sum(len(one.series) for one in given), "step", show=progress) as bar:
        for numbers in batches_of(given):
            batch = [given[number] for number in numbers]
            found, missed = naming_the_series(partial(best_paths, limits, memory, bar), batch)
            misses |= missed
            for one, best in zip(batch, found, strict=True):
                paths[key_of(one.series)] = _as_path(
                    best, batch[0].timeline.chain.names if batch[0].timeline.chain else None
                )
    warn_of(misses, given)
    return (
        paths[None]
        if given[0].series.among is None
        else {key_of(one.series): paths[key_of(one.series)] for one in given}
    )
