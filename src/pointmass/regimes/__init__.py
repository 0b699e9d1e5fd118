"""A state that switches between kinds of motion."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pointmass._numerics.space import Space
from pointmass._runtime.arrays import as_floats, as_input
from pointmass._runtime.clock import unit_length
from pointmass._runtime.compute import TINY, Array
from pointmass._runtime.user_functions import RowFunction, per_state
from pointmass._storage.pickles import is_unversioned, versioned
from pointmass.dynamics import Dynamics
from pointmass.errors import InputError
from pointmass.regimes import chains

__all__ = ["Regimes"]


class Regimes:
    """Several `Dynamics`, and a Markov chain that says which of them moves the state. It goes wherever one would.

    The regime at step k governs the move into step k, and the measurement there. The prior and the likelihood may each
    be one for all regimes, or a list with one for each.

    Parameters
    ----------
    dynamics : sequence of Dynamics
        All discrete or all continuous, with the same periods and bounds.
    transition : array_like (r, r) or callable
        `transition[i, j]` is the probability that the next regime is j, if the present one is i. One entry of a row
        may be None, and then gets the rest. A function of (x, u, k) returns (n, r, r) for the states x (n, d) before
        the move, or (r, r). With continuous dynamics these are rates, whose rows sum to 0, and a function takes
        (x, u, t). The regime then changes only at the measurements, as the rates would change it in the time between.
    start : array_like (r,), optional
        The probabilities at the first step. By default those at which the chain settles; for a function, as it is at
        the prior's mean. The `last` of a result brings its own.
    names : sequence of str, optional
        For tables and plots. By default "0", "1" and so on.
    odds : array_like (r, r), optional
        In place of `transition`: any numbers that are not negative. Each row is divided by its sum.

    Attributes
    ----------
    dynamics : tuple of Dynamics
        One for each regime.
    transition : ndarray (r, r) or callable
        With every entry filled in.
    start : ndarray (r,) or None
        As given.
    names : tuple of str
        One for each regime.

    Raises
    ------
    InputError
        If the dynamics are not of one kind, or a row of `transition` holds neither probabilities nor rates.

    See Also
    --------
    Dynamics : The motion in one regime.

    Examples
    --------
    >>> market = Regimes([Dynamics(1, 0.01), Dynamics(1, 4)], [[0.98, 0.02], [0.1, 0.9]], names=["calm", "wild"])
    >>> result = run_filter(Density.gaussian(0, 1), market, Measurement(1, 0.1), [0.0, 0.1, 0.0, 3.0])
    >>> result.regimes[-2:].round(2).tolist()
    [[0.99, 0.01], [0.0, 1.0]]
    """

    def __init__(
        self,
        dynamics: Sequence[Dynamics],
        transition: ArrayLike | Callable[[Array, Any, Any], ArrayLike] | None = None,
        start: ArrayLike | None = None,
        names: Sequence[str] | None = None,
        *,
        odds: ArrayLike | None = None,
    ) -> None:
        self.dynamics = _as_dynamics(dynamics)
        self.unit, count = self.dynamics[0].unit, len(self.dynamics)
        self.transition: Any = _as_transition(transition, odds, count, rates=self.unit is not None)
        self.start = None if start is None else _as_start(start, count)
        self.names = _as_names(names, count)
        self._function: RowFunction | None = None
        if callable(self.transition):
            own = self.transition if isinstance(self.transition, per_state) else partial(_one_a_state, self.transition)
            self._function = RowFunction(own, "transition")

    def __getstate__(self) -> dict[str, Any]:
        return versioned({name: getattr(self, name) for name in ("dynamics", "transition", "start", "names")})

    def __setstate__(self, state: dict[str, Any]) -> None:
        is_unversioned("Regimes", state)
        Regimes.__init__(self, state["dynamics"], state["transition"], state["start"], state["names"])

    def __repr__(self) -> str:
        return f"Regimes({', '.join(self.names)})"

    def space(self, ndim: int) -> Space:
        """The periods and bounds of an `ndim`-dimensional state, which all regimes must share."""
        first, *others = (own.space(ndim) for own in self.dynamics)
        for name, other in zip(self.names[1:], others, strict=True):
            if (other.periods != first.periods).any() or (other.bounds != first.bounds).any():
                raise InputError(
                    f"regime {name} has other periods or bounds than regime {self.names[0]}; give all the same"
                )
        return first

    @property
    def _changes_by_step(self) -> bool:
        """Whether the probabilities may depend on anything but the states."""
        own = RowFunction(self.transition, "transition")
        return self.unit is not None or (callable(self.transition) and not (own.ignores(1) and own.ignores(2)))

    def _given(self, points: Array, u: Any, when: float) -> Array:
        """(n or 1, r, r): the probabilities or the rates, unchecked."""
        if self._function is None:
            return self.transition[None]
        with np.errstate(all="ignore"):
            found, count = self._function([points], [None if u is None else as_input(u), when]), len(self.dynamics)
        if found.shape[1:] != (count, count):
            raise InputError(f"transition must return the shape ({len(points)}, {count}, {count}), not {found.shape}")
        return found

    def _require_valid(self, point: Array, u: Any, when: float) -> Array:
        matrix = self._given(point[None], u, when)[0]
        chains.require_rows(f"transition at x={point.tolist()}", matrix, rates=self.unit is not None)
        return matrix

    def _first_probabilities(self, mean: Array, u: Any, k: int) -> Array:
        if self.start is not None:
            return self.start
        matrix = self._require_valid(mean, u, 0.0 if self.unit else k)
        return chains.stationary(chains.over_time(matrix, 1 / (np.abs(matrix).max() + TINY)) if self.unit else matrix)


def _one_a_state(function: Callable[..., Any], x: Array, u: Any, k: Any) -> Array:
    found = as_floats("the result of transition", function(x, u, k))
    if found.ndim == 3 and found.shape[0] == found.shape[1] != found.shape[2] == len(x):
        raise InputError(f"transition must return the shape (n, r, r) with the n states first, not {found.shape}")
    return np.broadcast_to(found, (len(x), *found.shape)) if found.ndim == 2 else found


def _as_dynamics(dynamics: Any) -> tuple[Dynamics, ...]:
    if not (isinstance(dynamics, Sequence) and dynamics and all(isinstance(own, Dynamics) for own in dynamics)):
        raise InputError(f"Regimes takes a list with a Dynamics for each regime, not {dynamics!r}")
    if len({own.unit and unit_length(own.unit) for own in dynamics}) > 1:
        raise InputError("the regimes' dynamics must all be discrete, or all be continuous with the same unit of time")
    return tuple(dynamics)


def _as_transition(transition: Any, odds: Any, count: int, *, rates: bool) -> Any:
    if (transition is None) == (odds is None):
        raise InputError("Regimes needs either a transition or odds")
    if odds is not None:
        if rates:
            raise InputError("continuous dynamics switch by rates, not odds; give them as the transition")
        return chains.from_odds(chains.completed("odds", odds, (count, count), np.nan))
    if callable(transition):
        return transition
    matrix = chains.completed("transition", transition, (count, count), 0.0 if rates else 1.0)
    chains.require_rows("transition", matrix, rates=rates)
    return matrix if rates else matrix / matrix.sum(axis=1, keepdims=True)


def _as_start(start: Any, count: int) -> Array:
    found = chains.completed("start", start, (count,), 1.0)
    if chains.faults(found, rates=False):
        raise InputError(f"start must hold probabilities, none negative and with a sum of 1, not {found.tolist()}")
    return found / found.sum()


def _as_names(names: Any, count: int) -> tuple[str, ...]:
    listed = range(count) if names is None else [names] if isinstance(names, str) or np.ndim(names) == 0 else names
    if len(found := tuple(map(str, listed))) != count or len(set(found)) != count:
        raise InputError(f"names must list {count} different name(s), one for each regime, not {names!r}")
    return found
