"""The probability of each state of a Markov chain at one step."""

from typing import Any

import numpy as np

from pointmass._numerics.given_nodes import GivenNodes, NodeMasses
from pointmass._runtime.clock import Clock
from pointmass._runtime.compute import Array
from pointmass._runtime.lazy import lazy
from pointmass._storage.pickles import is_unversioned, versioned
from pointmass.markov.rasters import Raster


class StateProbabilities:
    """What a `Density` is to a continuous state. Results make these, and any verb takes one as its start.

    Attributes
    ----------
    probabilities, log_probabilities : ndarray (n,)
    states : ndarray (n, d)
        Their coordinates. Counts begin at 0, and end where the probabilities no longer matter.
    names : tuple of str, or None
    values : ndarray (n,), or (rows, columns) on a map
        The probabilities again. On a map they are a raster, with 0 at the barriers.
    mean, mode : ndarray (d,)
    cov : ndarray (d, d)

    See Also
    --------
    Markov : The chains that have them.

    Examples
    --------
    >>> forecast([1, 0], Markov([[0.9, 0.1], [0.5, 0.5]]), 2).last.probabilities.round(3).tolist()
    [0.86, 0.14]
    """

    states: Array
    log_probabilities: Array
    names: tuple[str, ...] | None
    _raster: Raster | None
    # As in `Density`: its step, its time, and the labels up to it.
    _step = 0
    _clock: Clock | None = None
    _labels: Any = None

    @classmethod
    def _of(
        cls, states: Array, levels: Array, names: tuple[str, ...] | None, raster: Raster | None
    ) -> "StateProbabilities":
        found = cls.__new__(cls)
        found.states = states
        found.log_probabilities = levels
        found.names = names
        found._raster = raster
        return found

    def __getstate__(self) -> dict[str, Any]:
        state: dict[str, Any] = {"states": self.states, "levels": self.log_probabilities, "names": self.names}
        state |= {"raster": self._raster and self._raster.parts(), "step": self._step, "labels": self._labels}
        return versioned(state | {"clock": self._clock and tuple(self._clock)})

    def __setstate__(self, state: dict[str, Any]) -> None:
        is_unversioned("StateProbabilities", state)
        raster = state["raster"] and Raster(*state["raster"])
        vars(self).update(vars(self._of(state["states"], state["levels"], state["names"], raster)))
        self._step = state["step"]
        self._labels = state["labels"]
        self._clock = state["clock"] and Clock(*state["clock"])

    @lazy
    def probabilities(self) -> Array:
        """(n,)"""
        return np.exp(self.log_probabilities)

    @property
    def values(self) -> Array:
        """The probabilities, on a map as a raster."""
        return self.probabilities if self._raster is None else self._raster.painted(self.probabilities, 0.0)

    @lazy
    def _table(self) -> NodeMasses:
        return NodeMasses(GivenNodes(self.states), self.probabilities[None])

    @property
    def mean(self) -> Array:
        """(d,)"""
        return self._table.moments[0][0]

    @property
    def cov(self) -> Array:
        """(d, d)"""
        return self._table.moments[1][0]

    @property
    def mode(self) -> Array:
        """(d,): the likeliest state."""
        return self._table.modes()[0]

    def __repr__(self) -> str:
        return f"StateProbabilities({len(self.states):,} states, mode={self.mode.tolist()})"
