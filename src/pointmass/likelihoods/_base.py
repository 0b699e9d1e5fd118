"""A built-in measurement: its values by step, its limits, and how it depends on the state."""

from collections.abc import Callable
from copy import copy
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from pointmass._runtime.arrays import as_floats
from pointmass._runtime.compute import Array
from pointmass._runtime.lazy import lazy
from pointmass._runtime.user_functions import RowFunction
from pointmass.errors import InputError
from pointmass.likelihoods._laws import Law
from pointmass.likelihoods.stepwise import LIMITS, per_step

Reader = Callable[[Array, int], ArrayLike] | ArrayLike | per_step
# These keep a rate of zero or beyond all numbers from giving NaN: it is merely very unlikely.
HUGE, LARGEST_EXPONENT = 1e100, 600.0


class OutOfRangeError(InputError):
    """A measurement is none that the family can give."""


def require_pair(limits: Any) -> None:
    if not hasattr(limits, "__len__") or len(limits) != 2:
        raise InputError(f"limits must be a pair (low, high), with None for no limit, not {limits!r}")


class Sensor:
    """`steps` go with the rows of `z` (T, m). They are ascending wherever there are values by step."""

    low: Any = None
    high: Any = None

    def __getstate__(self) -> dict[str, Any]:
        """Without what is computed from the arguments."""
        computed = ("_rows", "_logs_of_residuals", "_given_noise", "_noises", "_known_turns", "_function_ignores_step")
        return {name: value for name, value in vars(self).items() if name not in computed}

    @property
    def _is_subclass(self) -> bool:
        """Of the user's, which may do anything."""
        return not type(self).__module__.startswith("pointmass.")

    @property
    def _by_step(self) -> dict[str, per_step]:
        return {name: value for name, value in vars(self).items() if isinstance(value, per_step)}

    def _with(self, values: dict[str, Any]) -> Self:
        other = copy(self)
        vars(other).update(values)
        return other

    def _at_step(self, k: int) -> Self:
        """With the plain values of one step."""
        by_step = self._by_step
        return self._with({name: values._one(name, k) for name, values in by_step.items()}) if by_step else self

    def _value(self, name: str, steps: Array, entries: int) -> Array:
        """(T or 1, `entries` or 1)"""
        value = getattr(self, name)
        rows = value._rows(name, steps) if isinstance(value, per_step) else np.asarray(value)[None]
        if (size := rows[0].size) not in (1, entries):
            advice = "" if isinstance(value, per_step) else "; for values that change by step, write per_step(values)"
            name = "a limit" if name in LIMITS else name
            raise InputError(f"{name} has {size} numbers, but a measurement has {entries}{advice}")
        return rows.reshape(len(rows), -1)

    def _check(self, name: str, rows: Array) -> None:
        """Refuses values of `name` that are impossible. NaN is for the caller to judge."""

    def _set_limits(self, limits: Any) -> None:
        if isinstance(limits, per_step):
            self.low, self.high = limits._member(0), limits._member(1)
        elif limits is not None:
            require_pair(limits)
            self.low, self.high = (end if isinstance(end, per_step) else as_floats("limits", end) for end in limits)

    def _limits(self, steps: Array, entries: int) -> tuple[Array, Array]:
        """Each is (T or 1, `entries` or 1), and NaN where there is none."""
        low, high = (self._value(name, steps, entries) for name in LIMITS)
        if (low >= high).any():
            raise InputError("limits must be a pair (low, high) with low below high")
        return low, high

    def _censored(self, z: Array, steps: Array, seen: Array) -> tuple[Array, Array | None]:
        """The `seen` entries z (T, s) within the limits, and which are at the lower (−1) or the upper (1), if any."""
        if self.low is None:
            return z, None
        low, high = (np.broadcast_to(end, (len(end), seen.size))[:, seen] for end in self._limits(steps, seen.size))
        sides = (z >= high).astype(int) - (z <= low)
        return np.where(sides > 0, high, np.where(sides < 0, low, z)), sides if sides.any() else None

    @property
    def _function_ignores_step(self) -> bool:
        raise NotImplementedError

    def _law(self, x: Array, steps: Array) -> Law:
        """At the states x (n, d). There may be several `steps` only if the user's function ignores the step."""
        raise NotImplementedError


class Observed(Sensor):
    """A measurement that depends on the state through h(x, k) + offset."""

    offset: Any = 0.0
    exposure: Any = None
    _is_log_concave = True
    """Whether the log-likelihood is concave in h."""

    def __init__(self, h: Reader, offset: ArrayLike | per_step = 0.0) -> None:
        self.h: Any = h if callable(h) or isinstance(h, per_step) else as_floats("h", h)
        if isinstance(self.h, np.ndarray) and (self.h.ndim > 2 or not np.isfinite(self.h).all()):
            raise InputError(f"h must be a finite number, a matrix or a function h(x, k), not {h!r}")
        self.offset = self._by_entry("offset", offset)

    def _by_entry(self, name: str, given: Any) -> Any:
        if isinstance(given, per_step):
            return given
        value = as_floats(name, given)
        if np.isnan(value).any() or value.size != max(value.shape, default=1):
            raise InputError(f"{name} must be a number, or one for each entry of a measurement, not {given!r}")
        self._check(name, value)
        return value[()]

    def _check(self, name: str, rows: Array) -> None:
        if name == "exposure" and (rows < 0).any():
            raise InputError(f"exposure must not be negative, but it has {np.nanmin(rows):g}")

    @lazy
    def _rows(self) -> RowFunction:
        return RowFunction(self.h, "h")

    @property
    def _function_ignores_step(self) -> bool:
        return not callable(self.h) or self._rows.ignores(1)

    @property
    def _same_at_all_steps(self) -> bool:
        """Whether h + offset is."""
        return self._function_ignores_step and not {"h", "offset", "exposure"} & set(self._by_step)

    def expected(self, x: Array, k: int) -> Array:
        """h at the states x (n, d)."""
        return self._rows([x], [k]) if callable(self.h) else self._linear(x, np.array([k]))[0]

    def _linear(self, x: Array, steps: Array) -> Array:
        """(T or 1, n, m), for x (n, d) or (T, n, d)."""
        matrices, ndim = self.h._rows("h", steps) if isinstance(self.h, per_step) else self.h[None], x.shape[-1]
        if matrices.ndim == 1:
            return matrices[:, None, None] * x
        if matrices.ndim == 2:
            matrices = matrices[:, :, None] if ndim == 1 else matrices[:, None]
        if matrices.shape[2:] != (ndim,):
            raise InputError(f"h has {matrices.shape[-1]} column(s), but the state is {ndim}-D")
        if x.ndim == 3 and len(matrices) > 1:
            return x @ matrices.swapaxes(1, 2)
        # One product for all steps is far quicker than one each.
        images = np.dot(x.reshape(-1, ndim), matrices.reshape(-1, ndim).T)
        if len(matrices) == 1:
            return images.reshape(-1, x.shape[-2], matrices.shape[1])
        return images.reshape(len(x), len(matrices), -1).swapaxes(0, 1)

    def _expected(self, x: Array, steps: Array, entries: int | None = None) -> Array:
        """h + offset as (T or 1, n, m), for x (n, d) or (T, n, d). A function h is called once, at the first step."""
        if callable(self.h):
            flat = x.reshape(-1, x.shape[-1])
            expected = self.expected(flat, int(steps[0])).reshape(len(flat) // x.shape[-2], x.shape[-2], -1)
        elif self._is_subclass:
            expected = self.expected(x, int(steps[0])).reshape(1, len(x), -1)
        else:
            expected = self._linear(x, steps)
        if entries not in (None, size := expected.shape[2]):
            advice = "; an h that changes by step is per_step(rows), with an entry for each axis of the state in a row"
            raise InputError(
                f"h gives {size} number(s) a state, but the measurement has {entries}{advice * (not callable(self.h))}"
            )
        offsets = self._value("offset", steps, size)
        if self.exposure is not None:
            with np.errstate(divide="ignore"):
                offsets = offsets + np.log(self._value("exposure", steps, size))
        return expected + offsets[:, None]

    def _shifted(self, x: Array, k: int, entries: int) -> Array:
        """h + offset as (n, `entries`)."""
        return self._expected(x, np.array([k]), entries)[0]

    def _logs(self, z: Array, expected: Array, seen: Array, steps: Array) -> Array:
        """(T, n) for measurements z (T, s) and what the states expect of them (T or 1, n, s).

        Both hold only the entries that are `seen` (m,).
        """
        raise NotImplementedError

    def _entries_add(self, entries: int) -> bool:
        """Whether it is quicker to take each entry on its own, and right."""
        return False

    def __call__(self, z: ArrayLike, x: Array, k: int) -> Array:
        entries = as_floats("z", z).ravel()
        steps = np.array([k])
        expected = self._expected(x, steps, entries.size)
        seen = entries == entries
        count = np.count_nonzero(seen)
        if not count:
            return np.zeros(len(x))
        if count < entries.size:
            entries = entries[seen]
            expected = expected[:, :, seen]
        try:
            return self._logs(entries[None], expected, seen, steps)[0]
        except OutOfRangeError as error:
            raise InputError(f"the measurement at step {k}, {entries.tolist()}, {error}") from None

    def _at_nodes(self, z: Any, x: Array, k: int) -> Array:
        """The same as a call, in a new array, for a `z` of floats that is not wholly missing."""
        return self(z, x, k)


def log_factorials(counts: Array, advice: str = "from 0 up") -> Array:
    from scipy.special import gammaln

    if not ((counts >= 0) & (counts % 1 == 0)).all():
        raise OutOfRangeError(f"must be whole numbers {advice}")
    return gammaln(counts + 1)
