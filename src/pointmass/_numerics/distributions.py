"""One face for SciPy's univariate distributions, the frozen ones and the newer objects alike."""

import math
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from pointmass._numerics.closed_forms import closed_form
from pointmass._runtime.compute import Array
from pointmass._runtime.lazy import lazy
from pointmass.errors import InputError

# A density that SciPy computes before taking its logarithm is still a normal float at this level.
UNDERFLOW = -650.0
# The quartiles of a Gaussian lie this many sd apart.
QUARTILES_APART = 1.349
# Features are sought between these quantiles, which find any part of a mixture that weighs over 1%. Each gap between
# them is read at this many points.
PERCENT = 100
FEATURE_SPLITS = 4
FEATURE_LEVELS = np.arange(1, PERCENT) / PERCENT
# Of a smooth peak, the curvature over one point each way and over three are about equal. A kink's falls to a third.
KINK = 1.7
# A feature counts if it is this much sharper than those next to it, and only this many of the sharpest do.
STANDING_OUT = 1.000001
MOST_FEATURES = 12
# A curvature below this, in units of the distribution's width, is none.
FLAT = 0.1
# A density has an edge where its support ends, if 1% of its mass lies within this many widths of that end.
EDGE = 0.15


def is_univariate(value: Any) -> bool:
    """Whether `value` has a quantile function, as SciPy's univariate distributions do."""
    return hasattr(value, "ppf") or hasattr(value, "icdf")


def is_discrete(distribution: Any) -> bool:
    kinds = type(getattr(distribution, "dist", distribution)).__mro__
    return any(kind.__name__ in ("rv_discrete", "DiscreteDistribution") for kind in kinds)


def as_univariates(distribution: Any) -> list["Univariate"]:
    """A user's continuous distribution as a list of `Univariate`.

    The list has one entry, or one for each entry of the parameters, as in t(4, scale=[1, 2]).
    """
    if isinstance(distribution, Univariate):
        return [distribution]
    if (
        callable(distribution)
        or is_discrete(distribution)
        or not is_univariate(distribution)
        or not hasattr(distribution, "pdf")
    ):
        raise InputError("noise must be a frozen continuous distribution, such as scipy.stats.t(4, scale=0.5)")
    with np.errstate(all="ignore"):
        shape = np.shape(mended(distribution).support()[0])
        if hasattr(distribution, "dist"):
            shape = np.broadcast_shapes(shape, *map(np.shape, [*distribution.args, *distribution.kwds.values()]))
    if len(shape) > 1:
        raise InputError(f"the parameters of noise must be numbers or one number an axis, not of shape {shape}")
    return [Univariate(distribution, entry) for entry in range(shape[0])] if shape else [Univariate(distribution)]


def mended(distribution: Any) -> Any:
    """SciPy's `Normal(mu=, sigma=)` comes out of a pickle as a standard normal, though it still holds its parameters.

    This gives it its class back, also within a mixture or a transformed distribution.
    """
    attributes = getattr(distribution, "__dict__", {})
    kind = type(distribution)
    if kind.__name__ == "StandardNormal" and attributes.get("_parameters"):
        distribution.__class__ = kind.__base__
        distribution.reset_cache()
    for part in [*attributes.get("_components", ()), *([attributes["_dist"]] if "_dist" in attributes else ())]:
        mended(part)
    return distribution


class Univariate:
    """A continuous SciPy distribution, with the same methods whichever of SciPy's two interfaces it has.

    If the object holds several distributions side by side, `entry` picks one.
    """

    def __init__(self, distribution: Any, entry: int | None = None) -> None:
        self.distribution = distribution
        self.entry = entry
        self.frozen = hasattr(distribution, "ppf")
        self.name = getattr(getattr(distribution, "dist", None), "name", None) or type(distribution).__name__
        ends = distribution.support()
        if self.name == "vonmises":  # its density repeats for ever; one turn of it is the distribution
            scale = distribution.kwds.get("scale", distribution.args[2] if len(distribution.args) > 2 else 1.0)
            ends = tuple(distribution.mean() + sign * math.pi * np.asarray(scale) for sign in (-1, 1))
        low, high = (float(np.ravel(end)[entry or 0] if np.size(end) > 1 else np.ravel(end)[0]) for end in ends)
        self.support = (low, high)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        mended(self.distribution)

    def _call(self, frozen_name: str, name: str, x: Any) -> Array:
        method = getattr(self.distribution, frozen_name if self.frozen else name)
        with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
            if self.entry is None:
                return np.asarray(method(x), dtype=float)
            return np.asarray(method(np.asarray(x, dtype=float)[..., None]), dtype=float)[..., self.entry]

    def _inside(self, x: Any) -> Array:
        return (x >= self.support[0]) & (x <= self.support[1])

    def pdf(self, x: Array) -> Array:
        return np.where(self._inside(x), self._call("pdf", "pdf", x), 0.0)

    def quick_pdf(self, x: Array) -> Array:
        """`pdf` to rounding, by a closed form where there is one."""
        return self.pdf(x) if self._closed_form is None else np.exp(self._closed_form(x))

    def cdf(self, x: Array) -> Array:
        return np.clip(self._call("cdf", "cdf", x), 0, 1)

    def sf(self, x: Array) -> Array:
        return np.clip(self._call("sf", "ccdf", x), 0, 1)

    def log_tail(self, x: Array, side: int) -> Array:
        """The log of the probability below x if `side` is −1, and above x if it is 1."""
        return self._call("logcdf", "logcdf", x) if side < 0 else self._call("logsf", "logccdf", x)

    def ppf(self, level: Any) -> Array:
        return self._call("ppf", "icdf", level)

    def isf(self, level: Any) -> Array:
        return self._call("isf", "iccdf", level)

    def between(self, edges: Array) -> Array:
        """The probabilities between ascending `edges`, along their first axis. They are accurate in both tails."""
        upper = edges[0] > self.median()
        tails = np.empty(edges.shape)
        tails[:, upper] = -self.sf(edges[:, upper])
        tails[:, ~upper] = self.cdf(edges[:, ~upper])
        return np.maximum(tails[1:] - tails[:-1], 0.0)

    def median(self) -> float:
        return float(self._quantiles[PERCENT // 2 - 1])

    @lazy
    def _quantiles(self) -> Array:
        """The quantiles from 1% to 99%. One call finds them all, since SciPy may have to search for them."""
        return self.ppf(FEATURE_LEVELS)

    @lazy
    def features(self) -> list[tuple[float, float]]:
        """Where the density is sharpest, and its width there as a Gaussian's sd. A kink or an end has width 0."""
        count = FEATURE_LEVELS.size
        x = np.interp(np.arange(0, count - 1, 1 / FEATURE_SPLITS), np.arange(count), self._quantiles)
        logs = self.logpdf(x)
        bends = np.zeros((2, x.size))
        with np.errstate(all="ignore"):
            for row, step in enumerate((1, 3)):
                slopes = (logs[step:] - logs[:-step]) / (x[step:] - x[:-step])
                bends[row, step:-step] = 2 * (slopes[:-step] - slopes[step:]) / (x[2 * step :] - x[: -2 * step])
        near, far = np.nan_to_num(np.abs(bends))
        # Tails that are steep but light must not count as much as the peak.
        weighted = near * np.minimum(np.arange(x.size), np.arange(x.size)[::-1])
        inner = weighted[1:-1]
        tops = 1 + np.flatnonzero((inner >= weighted[:-2]) & (inner > STANDING_OUT * weighted[2:]))
        tops = tops[(near[tops] > FLAT / self.scale**2) & (far[tops] > 0)]
        tops = tops[np.argsort(-weighted[tops])[:MOST_FEATURES]]
        found = [(float(x[top]), 0.0 if near[top] > KINK * far[top] else float(near[top] ** -0.5)) for top in tops]
        ends = [(end, 0.0) for end, light in zip(self.support, self._light_ends, strict=True) if not light]
        return found + ends or [(self.median(), self.scale)]

    @lazy
    def below_peak(self) -> float:
        """How far below its highest the log-density of a draw lies on average."""
        logs = self.logpdf(self._quantiles)
        return float(logs.max() - logs[logs > -np.inf].mean())

    @lazy
    def _light_ends(self) -> list[bool]:
        """For each end of the support: whether the density fades out before it."""
        return [
            abs(end - inner) > self.scale for end, inner in zip(self.support, self._quantiles[[0, -1]], strict=True)
        ]

    @lazy
    def has_edge(self) -> bool:
        """Whether the density stops abruptly at an end of its support, as a uniform or an exponential one does."""
        gaps = np.abs(np.array(self.support) - self._quantiles[[0, -1]])
        return bool(gaps.min() < EDGE * self.scale)

    @lazy
    def centre(self) -> float:
        """The mean, or the median where there is none."""
        with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
            mean = float(np.ravel(self.distribution.mean())[self.entry or 0])
        return mean if math.isfinite(mean) else self.median()

    @lazy
    def scale(self) -> float:
        """The sd of a Gaussian with the same interquartile range. Unlike the sd, it exists for heavy tails too."""
        return float(self._quantiles[-PERCENT // 4] - self._quantiles[PERCENT // 4 - 1]) / QUARTILES_APART

    def _raw_logpdf(self, x: Array) -> Array:
        logs = self._call("logpdf", "logpdf", x)
        return np.where(self._inside(x) & ~np.isnan(logs), logs, -np.inf)

    def logpdf(self, x: Array) -> Array:
        """The log-density at x. Where SciPy's underflows in an unbounded tail, it is continued as a parabola."""
        if self._closed_form is not None:
            with np.errstate(over="ignore", invalid="ignore"):
                return self._closed_form(x)
        logs = self._raw_logpdf(x)
        if logs.size and not logs.min() > UNDERFLOW:
            for sign, edge, value, slope, bend in self._underflows:
                beyond = np.minimum(sign * (x - edge), 1e150)
                logs = np.where(beyond > 0, value + beyond * (slope + bend * beyond), logs)
        return logs

    @property
    def quick_logpdf(self) -> Callable[[Array], Array]:
        """`logpdf` without its guard against NumPy's warnings, for values of a moderate size."""
        return self._closed_form or self.logpdf

    @lazy
    def _closed_form(self) -> Callable[[Array], Array] | None:
        return closed_form(self.distribution, self.entry or 0)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_closed_form"}

    @lazy
    def _underflows(self) -> list[tuple[float, float, float, float, float]]:
        """For each tail that underflows: its side (±1), the last good place, and the parabola that goes on from there.

        The parabola is given as its three coefficients in the distance beyond that place.
        """
        found = []
        for sign, end in zip((-1.0, 1.0), self.support, strict=True):
            distances = self.scale * 1.1 ** np.arange(300)
            logs = self._raw_logpdf(self.median() + sign * distances)
            if math.isfinite(end) or np.isfinite(logs).all() or not (logs > UNDERFLOW).any():
                continue
            last = int(np.flatnonzero(logs > UNDERFLOW)[-1])
            if logs[np.isfinite(logs)].min() < -800:  # computed as a logarithm, until that overflows
                continue
            edge = self.median() + sign * distances[last]
            step = 0.02 * distances[last]
            first, second, third = self._raw_logpdf(edge - sign * step * np.arange(3))
            bend = (first - 2 * second + third) / (2 * step**2)
            bend = bend if bend * step**2 < -1e-9 else 0.0
            if first < second:
                found.append((sign, edge, first, (first - second) / step + bend * step, bend))
        return found
