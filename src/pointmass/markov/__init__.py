"""A state that can be counted: a hidden Markov chain, a population, or a cell of a map."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pointmass._numerics.given_nodes import open_space
from pointmass._numerics.space import Space
from pointmass._runtime.arrays import as_floats
from pointmass._runtime.clock import unit_length
from pointmass._runtime.compute import Array
from pointmass._storage.pickles import is_unversioned, versioned
from pointmass.dynamics import SECONDS
from pointmass.errors import InputError
from pointmass.markov.counts import CountLaw
from pointmass.markov.maps import MapLaw
from pointmass.markov.matrices import Matrices, by_labels, copied, from_odds, names_in
from pointmass.markov.probabilities import StateProbabilities
from pointmass.markov.rasters import Raster

__all__ = ["Markov", "StateProbabilities"]


class Markov:
    """A Markov chain. It goes wherever a `Dynamics` would, and the results then hold each state's probability.

    The prior is the probability of each state at the first step, the name of a state, the `last` of a result, or None
    for where the chain settles. The measurement is any that reads the states' coordinates x (n, d), or a list with one
    for each state. An entry of that list may be a SciPy distribution.

    Parameters
    ----------
    transition : array_like or sparse (n, n), or callable
        `transition[i, j]` is the probability that the next state is j, if the present one is i. One entry of a row of
        a list may be None, and then gets the rest. A function of (u, k) returns the matrix from step k to the next.
    states : array_like (n,) or (n, d), optional
        Their coordinates. By default 0 to n − 1.
    names : sequence of str, optional
        For tables, plots and errors. A DataFrame's labels serve by default, and its entries are matched by them.
    odds : array_like or sparse (n, n), optional
        In place of `transition`: any numbers that are not negative. Each row is divided by its sum.

    Attributes
    ----------
    states : ndarray (n, d) or None
        None for counts, and for a function whose states were not given.
    names : tuple of str, or None
    unit : str or None
        Of time, if that is continuous.

    Raises
    ------
    InputError
        If an entry is negative or a row does not sum to 1. The message names it.

    See Also
    --------
    likeliest_path : The likeliest sequence of states.
    Regimes : A chain that switches the motion of a continuous state.

    Examples
    --------
    >>> from scipy import stats
    >>> weather = Markov([[0.9, 0.1], [0.3, 0.7]], names=["dry", "wet"])
    >>> smooth(None, weather, [stats.poisson(1), stats.poisson(6)], [0, 1, 7, 5]).probabilities[:, 1].round(2).tolist()
    [0.0, 0.03, 1.0, 0.99]
    """

    unit: str | None = None
    _unit_given = True
    _law: Matrices | CountLaw | MapLaw
    _arguments: dict[str, Any]
    """The kind of chain, and what makes it again."""

    def __init__(
        self,
        transition: Any = None,
        states: ArrayLike | None = None,
        names: Sequence[str] | None = None,
        *,
        odds: Any = None,
    ) -> None:
        if (transition is None) == (odds is None):
            raise InputError("Markov needs either a transition or odds")
        if odds is not None:
            names = names_in(odds) if names is None else names
            transition = from_odds(by_labels(odds, _as_names(names)))
        self._build(kind="steps", given=transition, states=states, names=names)

    @classmethod
    def continuous(
        cls, rates: Any, states: ArrayLike | None = None, names: Sequence[str] | None = None, unit: str = SECONDS
    ) -> "Markov":
        """A chain in continuous time. It needs `times=` wherever it is used.

        Parameters
        ----------
        rates : array_like or sparse (n, n), or callable
            `rates[i, j]` is the rate of moving from i to j, and each row sums to 0. The diagonal of a list may be
            None. A function takes (u, t), and may change between two measurements.
        states, names : optional
            As for `Markov`.
        unit : str
            As for `Dynamics.continuous`.

        Returns
        -------
        Markov

        Raises
        ------
        InputError
            If a rate is negative or a row does not sum to 0. The message names it.

        Examples
        --------
        >>> decay = Markov.continuous([[None, 0.5], [0, None]], names=["whole", "gone"])
        >>> forecast("whole", decay, times=[0, 2]).probabilities.round(3).tolist()
        [[0.368, 0.632]]
        """
        return cls._made(kind="rates", given=rates, states=states, names=names, unit=_unit_or_none(unit))

    @classmethod
    def counts(cls, log_pmf: Callable[[Array, Array, Any, int], ArrayLike]) -> "Markov":
        """A count with no upper limit. The filter chooses the range, and widens it until the tolerance is met.

        The prior is a discrete SciPy distribution, a known count, the probabilities of 0, 1, 2, …, or the `last` of a
        result.

        Parameters
        ----------
        log_pmf : callable
            `log_pmf(y, x, u, k)` is the log-probability that the next count is y, if that at step k is x. Both are
            whole numbers of the shape (pairs,).

        Returns
        -------
        Markov

        Raises
        ------
        InputError
            If `log_pmf` is no function.

        Examples
        --------
        >>> from scipy import stats
        >>> herd = Markov.counts(lambda y, x, u, k: stats.poisson.logpmf(y, 1.1 * x + 2))
        >>> forecast(stats.poisson(100), herd, 1).means.round(3).tolist()
        [[112.0]]
        """
        return cls._made(kind="counts", given=log_pmf)

    @classmethod
    def on_map(
        cls, passable: Any, diffusion: Any, drift: Any = None, *, spacing: ArrayLike | None = None, unit: str = SECONDS
    ) -> "Markov":
        """Diffusion among the passable cells of a raster, in continuous time. Barriers and the raster's edges reflect.

        A state's coordinates are in the order of the raster's axes, so (y, x) for one of (rows, columns). The prior is
        a raster of weights, the `last` of a result, or None for all passable cells alike. A log-likelihood may return
        a raster. The measurements may be a raster for each step, which is read only when it is needed; a
        `log_likelihood` of None then means that they are the likelihoods themselves.

        Parameters
        ----------
        passable : array_like or xarray.DataArray (rows, columns)
            True where the state can be. Moves go to the four neighbours, so a wall also holds where it is diagonal.
        diffusion : float, raster, a pair of them, or callable
            The variance that each coordinate gains in one unit of time. A function takes (x, u, t).
        drift : pair of floats or of rasters, or callable, optional
            The velocity along each axis. A function takes (x, u, t) and returns (n, 2).
        spacing : float or pair of floats, optional
            The size of a cell, for a raster without coordinates. By default 1, so that a state is (row, column).
        unit : str
            As for `Dynamics.continuous`.

        Returns
        -------
        Markov

        Raises
        ------
        InputError
            If a raster does not align with `passable`, or has a value that is not valid in a passable cell.

        Examples
        --------
        >>> channel = Markov.on_map([[True, True, False, True]], diffusion=1)
        >>> forecast([[1, 0, 0, 0]], channel, times=[0, 100]).last.values.round(3).tolist()
        [[0.5, 0.5, 0.0, 0.0]]
        """
        raster = Raster.of(passable, spacing).parts()
        return cls._made(kind="map", raster=raster, diffusion=diffusion, drift=drift, unit=_unit_or_none(unit))

    @classmethod
    def _made(cls, **arguments: Any) -> "Markov":
        chain = cls.__new__(cls)
        chain._build(**arguments)
        return chain

    def _build(self, **arguments: Any) -> None:
        self._arguments = arguments
        kind = arguments["kind"]
        self.names = _as_names(arguments.get("names")) or _as_names(names_in(arguments.get("given")))
        self.states = _as_states(arguments.get("states"))
        if "unit" in arguments:
            self._unit_given = arguments["unit"] is not None
            self.unit = arguments["unit"] or str(SECONDS)
        if kind == "counts":
            self._law = CountLaw(arguments["given"])
        elif kind == "map":
            self._law = MapLaw(Raster(*arguments["raster"]), arguments["diffusion"], arguments["drift"])
            self.states = self._law.raster.points
        else:
            self._law = Matrices(arguments["given"], rates=kind == "rates", names=self.names)
            self._count_states(self._law.constant)
            if not callable(arguments["given"]):
                arguments["given"] = copied(arguments["given"])  # a pickle must hold it as it is now

    def _count_states(self, matrix: Any) -> None:
        """Checks that all that was given is for the same number of states, and numbers them if need be."""
        sizes = {"rows": None if matrix is None else matrix.shape[0], "names": self.names and len(self.names)}
        sizes["states"] = None if self.states is None else len(self.states)
        known = {name: size for name, size in sizes.items() if size}
        if len(set(known.values())) > 1:
            listed = " and ".join(f"{size} {name}" for name, size in known.items())
            raise InputError(f"Markov needs as many of each, but has {listed}")
        if self.states is None and known:
            self.states = np.arange(max(known.values()), dtype=float)[:, None]

    def __getstate__(self) -> dict[str, Any]:
        return versioned({"arguments": self._arguments})

    def __setstate__(self, state: dict[str, Any]) -> None:
        is_unversioned("Markov", state)
        self._build(**state["arguments"])

    def __repr__(self) -> str:
        if isinstance(self._law, CountLaw):
            return "Markov(counts)"
        size = "a function" if self.states is None else f"{len(self.states):,} states"
        return f"Markov({', '.join(self.names) if self.names else size}{' on a map' * bool(self._raster)})"

    @property
    def _raster(self) -> Raster | None:
        return self._law.raster if isinstance(self._law, MapLaw) else None

    @property
    def _counts(self) -> bool:
        return isinstance(self._law, CountLaw)

    @property
    def _reads(self) -> tuple[bool, bool]:
        """Whether it may depend on the input, and on the step or the time."""
        return self._law.reads

    @property
    def _has_functions(self) -> bool:
        return any(map(callable, self._arguments.values()))

    def _has_states_of(self, other: "Markov") -> bool:
        """Whether the two can take turns in one run."""
        if type(self._law) is not type(other._law) or (self.names, self.unit) != (other.names, other.unit):
            return False
        if self._raster and other._raster:
            return self._raster.is_like(other._raster)
        return self.states is None or other.states is None or np.array_equal(self.states, other.states)

    def space(self, ndim: int) -> Space:
        """Where an `ndim`-dimensional state can be. A chain's coordinates have neither bounds nor periods."""
        return open_space(ndim)


def _unit_or_none(unit: str) -> str | None:
    unit_length(unit)
    return None if unit is SECONDS else unit


def _as_states(states: Any) -> Array | None:
    if states is None:
        return None
    try:
        points = as_floats("states", states)
    except InputError as error:
        raise InputError(f"{error}; words go into names=") from None
    if points.ndim not in (1, 2) or not points.size or not np.isfinite(points).all():
        raise InputError(f"states must be finite coordinates of the shape (n,) or (n, d), not of shape {points.shape}")
    return points.reshape(len(points), -1)


def _as_names(names: Any) -> tuple[str, ...] | None:
    if names is None:
        return None
    found = tuple(map(str, [names] if isinstance(names, str) or not hasattr(names, "__iter__") else names))
    if not found or len(set(found)) != len(found):
        raise InputError(f"names must list a different name for each state, not {names!r}")
    return found
