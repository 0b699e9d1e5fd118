"""How the state moves from one step, or one time, to the next."""

from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from pointmass._numerics.distributions import is_univariate
from pointmass._numerics.noise import GaussianNoise, Noise, as_noise
from pointmass._numerics.space import Space, as_bounds, as_periods
from pointmass._numerics.transitions import (
    AnyTransition,
    DensityTransition,
    DiffusionTransition,
    LinearTransition,
    NonlinearTransition,
    StateFunction,
    Transition,
    VaryingGaussianTransition,
    as_covariances,
    like_states,
)
from pointmass._runtime.arrays import as_covariance, as_floats, as_input
from pointmass._runtime.clock import duration_of, unit_length
from pointmass._runtime.compute import Array
from pointmass._runtime.defaults import DefaultText
from pointmass._runtime.lazy import lazy
from pointmass._runtime.user_functions import RowFunction
from pointmass.errors import InputError

__all__ = ["Dynamics", "LinearTransition", "NonlinearTransition", "StateFunction", "Transition"]


SECONDS = DefaultText("s")


class Dynamics:
    """The state equation x' = f(x, u, k) + w.

    Parameters
    ----------
    f : float, array_like (d, d) or callable
        F in x' = Fx + u, or a function of x (n, d), the input and the step that returns (n, d).
    noise : float, array_like (d,) or (d, d), SciPy distribution, list of them, or callable
        A variance, one an axis, or a covariance. A univariate distribution holds for every axis independently, and
        a list gives one an axis. A function of (x, u, k) returns Gaussian variances (n, d) or covariances (n, d, d).
    periods : float or sequence, optional
        The period of every axis, or one entry an axis with None for a plain one.
    bounds : (low, high) or sequence of them, optional
        The transition is cut there and renormalised for each x. None stands for no bound.

    Raises
    ------
    InputError
        If an argument cannot be used. The message names the cause.

    See Also
    --------
    Dynamics.continuous : A stochastic differential equation.
    Dynamics.from_log_density : Any transition density.
    Regimes : Switches between several.

    Examples
    --------
    >>> heading = Dynamics(lambda x, u, k: x + 0.3, 0.01, periods=2 * np.pi)
    >>> forecast(Density.gaussian(3, 0.01), heading, 1).means.round(3)
    array([[-2.983]])
    """

    periods: Any = None
    bounds: Any = None
    unit: str | None = None
    _needs_substeps = False
    # What errors call the two parts, and where their functions take the input.
    _NAMES: ClassVar[dict[str, str]] = {"f": "f", "noise": "noise"}
    _INPUT = 1

    def __init__(self, f: StateFunction | ArrayLike, noise: Any, periods: Any = None, bounds: Any = None) -> None:
        self._f = f if callable(f) else _as_matrix(f)
        self._noise = noise
        self._prepare(periods, bounds)
        if "noise" not in self._functions:
            checked = as_noise(noise)
            if isinstance(checked, GaussianNoise) or len(checked.sd) > 1:
                self._noises[len(checked.sd)] = checked

    def _prepare(self, periods: Any, bounds: Any) -> None:
        as_periods(periods, None), as_bounds(bounds, None)
        self.periods, self.bounds = periods, bounds
        self._noises: dict[int, Noise] = {}
        self._unforced: dict[int, LinearTransition] = {}
        self._spaces: dict[int, Space] = {}
        given = {"f": self._f, "noise": self._noise}
        self._functions = {
            key: RowFunction(given[key], name)
            for key, name in self._NAMES.items()
            if callable(given[key]) and not is_univariate(given[key])
        }

    def __getstate__(self) -> dict[str, Any]:
        """Without what is computed from the arguments."""
        computed = ("_noises", "_unforced", "_spaces", "_functions", "_latest", "_reads", "_needs_substeps")
        return {name: value for name, value in vars(self).items() if name not in computed}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._prepare(self.periods, self.bounds)

    @lazy
    def _reads(self) -> tuple[bool, bool]:
        """Whether a transition may depend on the input, and on the step or time."""
        if type(self).__module__ != __name__:  # a subclass may do anything
            return True, True
        functions = self._functions.values()
        reads_input, reads_step = (any(not own.ignores(self._INPUT + later) for own in functions) for later in (0, 1))
        return reads_input or not callable(self._f), reads_step

    @staticmethod
    def from_log_density(
        log_density: Callable[[Array, Array, Any, int], ArrayLike], periods: Any = None, bounds: Any = None
    ) -> "Dynamics":
        """Dynamics with any transition density.

        Parameters
        ----------
        log_density : callable
            `log_density(x_next, x, u, k)` takes two arrays (m, d), row against row, and returns (m,).
        periods, bounds : optional
            As for `Dynamics`.

        Returns
        -------
        Dynamics
            To be given wherever any other would be.

        Raises
        ------
        InputError
            If `log_density` is not a function. When the dynamics are used, also if it does not integrate to 1.

        Examples
        --------
        >>> from scipy import stats
        >>> growth = Dynamics.from_log_density(lambda y, x, u, k: stats.lognorm.logpdf(y[:, 0], 0.1, scale=x[:, 0]))
        >>> forecast(Density.gaussian(10, 0.01), growth, 1).means.round(2)
        array([[10.05]])
        """
        return _DensityDynamics(log_density, periods, bounds)

    @staticmethod
    def continuous(
        drift: Callable[[Array, Any, float], ArrayLike] | ArrayLike,
        diffusion: Any,
        periods: Any = None,
        bounds: Any = None,
        unit: str = SECONDS,
    ) -> "Dynamics":
        """The Itô equation dx = drift dt + dW, with cov dW = diffusion dt. It needs `times=` wherever it is used.

        Parameters
        ----------
        drift : float, array_like (d, d) or callable
            A in dx = (Ax + u) dt; or a function of x (n, d), the input and the time.
        diffusion : float, array_like (d,) or (d, d), or callable
            Like a Gaussian `noise` of `Dynamics`, for one unit of time. A function takes (x, u, t).
        periods, bounds : optional
            As for `Dynamics`, but the bounds reflect the state.
        unit : {"ns", "us", "ms", "s", "min", "h", "D", "W", "year"}
            The unit of time when the times are dates or durations. Dates count from the first one.
            If it is not given, they count in seconds, with a warning.

        Returns
        -------
        Dynamics
            To be given wherever any other would be.

        Raises
        ------
        InputError
            If an argument cannot be used. The message names the cause.

        Examples
        --------
        >>> forecast(Density.gaussian(0, 1), Dynamics.continuous(0, 2), times=[0, 1.5]).sds.round(3)
        array([[2.]])
        """
        return _ContinuousDynamics(drift, diffusion, periods, bounds, unit)

    @property
    def f(self) -> StateFunction | Array:
        return self._f

    @property
    def noise(self) -> Any:
        return self._noise

    def space(self, ndim: int) -> Space:
        """The periods and bounds of an `ndim`-dimensional state."""
        if ndim not in self._spaces:
            self._spaces[ndim] = Space.of(ndim, self.periods, self.bounds)
        return self._spaces[ndim]

    def at(self, ndim: int, u: Any = None, k: int = 0) -> Transition:
        """The transition of one step, as an integration rule takes it.

        Parameters
        ----------
        ndim : int
            The dimension of the state.
        u : optional
            The input.
        k : int
            The step.

        Returns
        -------
        Transition
            The motion and the noise under that input, at that step.

        Raises
        ------
        InputError
            If the dynamics are not of the form f(x) + w, or do not fit `ndim`.
        """
        if u is None and ndim in self._unforced:
            return self._unforced[ndim]
        transition = self.transition(self.space(ndim), u, k)
        if not isinstance(transition, Transition):
            raise InputError("these dynamics are not of the form f(x) + w; use rule='auto'")
        return transition

    def transition(self, space: Space, u: Any, k: int, span: tuple[float, float] | None = None) -> AnyTransition:
        """The transition at step `k`, which in continuous time lasts from `span[0]` to `span[1]`."""
        ndim, u = space.ndim, None if u is None else as_input(u)
        if u is None and ndim in self._unforced and self._unforced[ndim].space is space:
            return self._unforced[ndim]
        if "noise" in self._functions:
            return VaryingGaussianTransition(partial(self._moments, space, u, k), space)
        if ndim not in self._noises:
            self._noises[ndim] = as_noise(self._noise, ndim)
        if callable(self._f):
            return _in(space, NonlinearTransition(self._functions["f"], u, k, self._noises[ndim]))
        transition = _linear(self._matrix(ndim), _as_offset(u, ndim), self._noises[ndim], space)
        if u is None and isinstance(transition, LinearTransition):
            self._unforced[ndim] = transition
        return transition

    def _matrix(self, ndim: int) -> Array:
        assert not callable(self._f)
        matrix = self._f * np.eye(ndim) if self._f.ndim == 0 else self._f
        if matrix.shape != (ndim, ndim):
            raise InputError(f"f is a matrix of shape {matrix.shape}, but the prior is {ndim}-D")
        return matrix

    def _move(self, space: Space, u: Any, points: Array, when: float) -> Array:
        points = space.principal(points)
        if callable(self._f):
            return like_states(self._functions["f"], points, u, when)
        return points @ self._matrix(space.ndim).T + _as_offset(u, space.ndim)

    def _moves(self, space: Space, inputs: list[Any], points: Array, steps: list[int]) -> Array:
        """(T, n, d): `_move` for each of T inputs and steps. An f of ours may offer that in one call, as `_at_each`."""
        at_each = getattr(getattr(self._f, "__self__", None), "_at_each", None)
        if at_each is not None:
            return at_each(space.principal(points), inputs, steps)
        return np.array([self._move(space, u, points, k) for u, k in zip(inputs, steps, strict=True)])

    def _covariances(self, space: Space, u: Any, points: Array, when: float) -> Array:
        return as_covariances(self._functions["noise"], space.principal(points), u, when)

    def _moments(self, space: Space, u: Any, k: int, points: Array) -> tuple[Array, Array]:
        return self._move(space, u, points, k), self._covariances(space, u, points, k)


class _DensityDynamics(Dynamics):
    _NAMES: ClassVar[dict[str, str]] = {"f": "log_density"}
    _INPUT = 2

    def __init__(self, log_density: Any, periods: Any, bounds: Any) -> None:
        if not callable(log_density):
            raise InputError(f"log_density must be a function (x_next, x, u, k), not {log_density!r}")
        self._f, self._noise = log_density, None
        self._prepare(periods, bounds)

    def transition(self, space: Space, u: Any, k: int, span: tuple[float, float] | None = None) -> AnyTransition:
        return DensityTransition(self._functions["f"], None if u is None else as_input(u), k, space)


class _ContinuousDynamics(Dynamics):
    _NAMES: ClassVar[dict[str, str]] = {"f": "drift", "noise": "diffusion"}
    _unit_given = True
    _latest: tuple[Any, Any] = (None, None)

    def __init__(self, drift: Any, diffusion: Any, periods: Any, bounds: Any, unit: str) -> None:
        self._f, self._noise = drift if callable(drift) else _as_matrix(drift, "drift"), diffusion
        unit_length(unit)
        self.unit, self._unit_given = str(unit), unit is not SECONDS
        self._prepare(periods, bounds)
        if "noise" not in self._functions:
            as_covariance("diffusion", diffusion)

    @lazy
    def _needs_substeps(self) -> bool:
        """Whether the equation has no closed solution.

        That of a matrix drift knows of no wall, nor that a drift which reads an angle jumps where the angle wraps.
        """
        if callable(self._f) or self._functions:
            return True
        periodic = as_periods(self.periods, None) > 0
        is_read = np.atleast_2d(self._f).any(axis=0)
        reads_angle = (periodic & is_read).any() if periodic.size == is_read.size else periodic.any() and is_read.any()
        return bool(reads_angle or np.isfinite(as_bounds(self.bounds, None)).any())

    def diffusion(self, space: Space, u: Any, span: tuple[float, float]) -> DiffusionTransition:
        """The equation itself, even where it can be solved exactly."""
        u, varying = None if u is None else as_input(u), "noise" in self._functions
        noise = partial(self._covariances, space, u) if varying else as_covariance("diffusion", self._noise, space.ndim)
        return DiffusionTransition(partial(self._move, space, u), noise, *span, space)

    def transition(self, space: Space, u: Any, k: int, span: tuple[float, float] | None = None) -> AnyTransition:
        if span is None:
            raise InputError("continuous dynamics need times=")
        if not self._needs_substeps:
            return self._solved(space, u, duration_of(span))
        equation = self.diffusion(space, u, span)
        if not self._functions:
            equation.solution = partial(self._solved, space, u)
        return equation

    def _solved(self, space: Space, u: Any, duration: float) -> Transition:
        """The closed solution for a matrix drift and a constant diffusion, which the bounds cut."""
        ndim = space.ndim
        u = None if u is None else as_input(u)
        if self._latest[0] != (ndim, duration):
            diffusion = as_covariance("diffusion", self._noise, ndim)
            self._latest = ((ndim, duration), _discretised(self._matrix(ndim), diffusion, duration))
        matrix, gain, noise = self._latest[1]
        return _linear(matrix, gain @ _as_offset(u, ndim), noise, space)


def _discretised(drift: Array, diffusion: Array, duration: float) -> tuple[Array, Array, GaussianNoise]:
    """F, the gain of a held input, and the noise, by Van Loan's block exponential."""
    from scipy.linalg import expm

    ndim = len(drift)
    # The block holds exp(−At) too, which would overflow over a long gap, so a short step is doubled instead.
    doublings = max(int(np.ceil(np.log2(np.abs(drift).sum(axis=1).max() * duration + 1e-300))), 0)
    step, zeros = duration / 2**doublings, np.zeros_like(drift)
    block = expm(step * np.block([[drift, diffusion, np.eye(ndim)], [zeros, -drift.T, zeros], [zeros, zeros, zeros]]))
    matrix, gain = block[:ndim, :ndim], block[:ndim, 2 * ndim :]
    cov = block[:ndim, ndim : 2 * ndim] @ matrix.T
    for _ in range(doublings):
        matrix, gain, cov = matrix @ matrix, gain + matrix @ gain, cov + matrix @ cov @ matrix.T
    if not np.isfinite(cov).all():
        raise InputError(f"the state grows beyond all numbers within a time of {duration:g}; check the unit of time")
    cov = (cov + cov.T) / 2
    np.fill_diagonal(cov, np.maximum(cov.diagonal(), 0))
    return matrix, gain, GaussianNoise(np.zeros(ndim), cov)


def _linear(matrix: Array, offset: Array, noise: Noise, space: Space) -> Transition:
    linear = _in(space, LinearTransition(matrix, offset, noise))
    # Unless a whole turn goes to one whole turn, the map cuts the circle open or winds it round itself.
    if space.has_periods and not (
        np.allclose(space.nearest((matrix * space.periods).T), 0)
        and np.isclose(abs(np.linalg.det(matrix[np.ix_(space.periodic, space.periodic)])), 1)
    ):
        return _in(space, NonlinearTransition(lambda x, u, k: linear.move(x), None, 0, noise))
    return linear


def _in(space: Space, transition: Transition) -> Transition:
    transition.space = space
    return transition


def _as_offset(u: Any, ndim: int) -> Array:
    offset = np.zeros(ndim) if u is None else as_floats("u", u).ravel()
    if offset.size not in (1, ndim) or not np.isfinite(offset).all():
        raise InputError(f"u is added to Fx, so it must be {ndim} finite number(s), not {u!r}")
    return offset * np.ones(ndim)


def _as_matrix(f: ArrayLike, name: str = "f") -> Array:
    matrix = as_floats(name, f)
    if matrix.shape == (1,):
        matrix = matrix[None]
    if matrix.shape not in ((), matrix.shape[:1] * 2) or not np.isfinite(matrix).all():
        raise InputError(f"{name} must be a finite number, a square matrix or a function {name}(x, u, k), not {f!r}")
    return matrix
