"""Kinds of transition. Each is stated once, and gives both a `Dynamics` and the kernel of a plain loop."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import stats

from pointmass import Dynamics

TURN = 2 * np.pi
NOISES: dict[str, Callable[[float], Any]] = {
    "Gaussian": lambda sd: stats.norm(0, sd),
    "Student": lambda sd: stats.t(4, scale=0.7 * sd),
    "Laplace": lambda sd: stats.laplace(0, 0.7 * sd),
    "uniform": lambda sd: stats.uniform(-1.7 * sd, 3.4 * sd),
    "skewed": lambda sd: stats.gumbel_r(-0.45 * sd, 0.8 * sd),
    "mixture": lambda sd: stats.Mixture(
        [stats.Normal(mu=-0.3 * sd, sigma=0.5 * sd), stats.Normal(mu=1.2 * sd, sigma=1.2 * sd)], weights=[0.8, 0.2]
    ),
}


def draw(distribution: Any, rng: np.random.Generator) -> float:
    return float(distribution.rvs(random_state=rng) if hasattr(distribution, "rvs") else distribution.sample(rng=rng))


@dataclass(frozen=True)
class Frame:
    """Other units, another origin and another order of the axes: y = (scale · x + shift)[order]."""

    scale: float = 1.0
    shift: float = 0.0
    reverse: bool = False

    @property
    def order(self) -> slice:
        return slice(None, None, -1 if self.reverse else 1)

    def out(self, x: np.ndarray) -> np.ndarray:
        return (self.scale * x + self.shift)[..., self.order]

    def back(self, y: np.ndarray) -> np.ndarray:
        return (y[..., self.order] - self.shift) / self.scale


PLAIN = Frame()


@dataclass(frozen=True)
class Motion:
    """x' = f(x) + push(k) + spread(x) · w. In continuous time, f is the drift and the noise is Gaussian."""

    f: np.ndarray | Callable[[np.ndarray], np.ndarray]
    sds: np.ndarray
    noise: str = "Gaussian"
    correlation: float = 0.0
    spread: Callable[[np.ndarray], np.ndarray] | None = None
    bounds: tuple[float, float] | None = None
    """Of the first axis, as is `period`."""
    period: float | None = None
    push: str | None = None
    """"input" or "season": how a term that changes by step is stated."""
    as_density: bool = False
    times: str | None = None
    """"even" or "random"."""
    by_axis: bool = True

    @property
    def ndim(self) -> int:
        return len(self.sds)

    def move(self, x: np.ndarray) -> np.ndarray:
        return self.f(x) if callable(self.f) else x @ self.f.T

    def pushed(self, k: Any) -> Any:
        return self.sds * np.sin(0.7 * k) if self.push else 0.0 * self.sds

    def spreads(self, x: np.ndarray) -> np.ndarray:
        return np.ones(x.shape) if self.spread is None else self.spread(x)

    @property
    def cov(self) -> np.ndarray:
        return np.outer(self.sds, self.sds) * (self.correlation + (1 - self.correlation) * np.eye(self.ndim))

    def inputs(self, steps: int, frame: Frame = PLAIN) -> np.ndarray | None:
        """A matrix f also takes the change of origin as an input."""
        if self.push != "input" and (callable(self.f) or not frame.shift or self.as_density):
            return None
        pushes = self.pushed(np.arange(steps)[:, None]) * np.ones((steps, 1))
        shift = (
            0.0 if callable(self.f) else (np.eye(self.ndim) * (self.times is None) - self.f).sum(axis=1) * frame.shift
        )
        return (frame.scale * pushes + shift)[:, frame.order]

    def dynamics(self, frame: Frame = PLAIN) -> Dynamics:
        order, scale, others = frame.order, frame.scale, [None] * (self.ndim - 1)
        bounds = self.bounds and [tuple(scale * end + frame.shift for end in self.bounds), *others][order]
        space = {"bounds": bounds, "periods": self.period and [scale * self.period, *others][order]}
        f, noise = self._f(frame), self._noise(frame)
        if self.times:
            return Dynamics.continuous(f, noise, **space)
        if not self.as_density:
            return Dynamics(f, noise, **space)
        parts = [NOISES[self.noise](scale * sd) for sd in self.sds[order]]

        def log_density(later: np.ndarray, y: np.ndarray, u: Any, k: int) -> np.ndarray:
            offsets = later - frame.out(self.move(frame.back(y)))
            return sum(part.logpdf(own) for part, own in zip(parts, offsets.T, strict=True))

        return Dynamics.from_log_density(log_density, **space)

    def _f(self, frame: Frame) -> Any:
        if not callable(self.f):
            return self.f[frame.order, frame.order]
        move, out = self.f, replace(frame, shift=0.0).out if self.times else frame.out
        if self.push == "season":
            return lambda y, u, k: out(move(frame.back(y)) + self.pushed(k))
        if self.push == "input":
            return lambda y, u, k: out(move(frame.back(y))) + u
        return (lambda x, u, k: move(x)) if frame == PLAIN else lambda y, u, k: out(move(frame.back(y)))

    def _noise(self, frame: Frame) -> Any:
        if self.spread is not None:
            return lambda y, u, k: np.square(frame.scale * self.sds * self.spreads(frame.back(y)))[:, frame.order]
        if self.noise == "Gaussian":
            return frame.scale**2 * self.cov[frame.order, frame.order]
        return [NOISES[self.noise](frame.scale * sd) for sd in self.sds[frame.order]]

    def simulate(self, start: np.ndarray, steps: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray | None]:
        """The states, and their times."""
        gaps = rng.exponential(0.5, steps) if self.times == "random" else np.full(steps, 0.5)
        states = [start]
        for k in range(steps - 1):
            states.append(self.next(states[-1], k, rng, gaps[k + 1] if self.times else None))
        return np.array(states), gaps.cumsum() if self.times else None

    @cached_property
    def _noises(self) -> list[Any]:
        return [NOISES[self.noise](sd) for sd in self.sds]

    def next(self, x: np.ndarray, k: int, rng: np.random.Generator, duration: float | None) -> np.ndarray:
        while duration is None:
            if self.noise == "Gaussian":
                noise = np.linalg.cholesky(self.cov) @ rng.normal(size=self.ndim)
            else:
                noise = np.array([draw(part, rng) for part in self._noises])
            later = (self.move(x[None]) + self.pushed(k) + self.spreads(x[None]) * noise)[0]
            if self.bounds is None or self.bounds[0] < later[0] < self.bounds[1]:
                return later
        return self._diffused(x, duration, rng)

    def _diffused(self, x: np.ndarray, duration: float, rng: np.random.Generator, count: int = 20) -> np.ndarray:
        for noise in rng.normal(0, (duration / count) ** 0.5, (count, 1, self.ndim)):
            x = x + (self.move(x[None]) * duration / count + self.sds * self.spreads(x[None]) * noise)[0]
        return x


def _decay(rng: np.random.Generator, ndim: int, **changes: Any) -> Motion:
    return Motion(np.diag(rng.uniform(0.6, 0.97, ndim)), rng.uniform(0.15, 0.5, ndim), **changes)


def _walk(rng: np.random.Generator, ndim: int, **changes: Any) -> Motion:
    return Motion(np.eye(ndim), rng.uniform(0.15, 0.4, ndim), **changes)


def _bent(rng: np.random.Generator, ndim: int, **changes: Any) -> Motion:
    """Two wells in 1-D. In 2-D, a damped pendulum."""
    pull, sds = rng.uniform(0.5, 0.9), rng.uniform(0.25, 0.5, ndim)
    if ndim == 1:
        return Motion(lambda x: 0.5 * x + pull * np.tanh(2 * x), sds, **changes)

    def swing(x: np.ndarray) -> np.ndarray:
        return np.column_stack([0.85 * x[:, 0] + 0.3 * x[:, 1], 0.75 * x[:, 1] - 0.5 * pull * np.sin(x[:, 0])])

    return Motion(swing, sds, by_axis=False, **changes)


def _seasonal(rng: np.random.Generator, ndim: int) -> Motion:
    decay = _decay(rng, ndim)
    return replace(decay, f=decay.move, push="season")


def _turning(rng: np.random.Generator, ndim: int) -> Motion:
    angle = rng.uniform(0.2, 1.2)
    turn = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])[:ndim, :ndim]
    return Motion(
        rng.uniform(0.7, 0.92) * turn, rng.uniform(0.25, 0.5, ndim), correlation=0.4 * (ndim - 1), by_axis=False
    )


def _reverting(rng: np.random.Generator, ndim: int, times: str, **changes: Any) -> Motion:
    return Motion(-np.diag(rng.uniform(0.2, 1, ndim)), rng.uniform(0.4, 0.8, ndim), times=times, **changes)


def _wells(rng: np.random.Generator, ndim: int) -> Motion:
    return Motion(lambda x: x - x**3, rng.uniform(0.5, 0.8, ndim), times="random")


def _swelling(x: np.ndarray) -> np.ndarray:
    return np.sqrt(0.6 + 0.5 * x * x / (1 + 0.3 * x * x))


MOTIONS: dict[str, Callable[[np.random.Generator, int], Motion]] = {
    "decay": _decay,
    "walk": _walk,
    **{f"{name} steps": lambda rng, ndim, name=name: _decay(rng, ndim, noise=name) for name in list(NOISES)[1:]},
    "Student walk": lambda rng, ndim: _walk(rng, ndim, noise="Student"),
    "turning": _turning,
    "nonlinear": _bent,
    "nonlinear, Student steps": lambda rng, ndim: _bent(rng, ndim, noise="Student"),
    "bounded": lambda rng, ndim: _decay(rng, ndim, bounds=(-0.5, 2.0)),
    "bounded, Laplace steps": lambda rng, ndim: _decay(rng, ndim, noise="Laplace", bounds=(-1.0, 1.5)),
    "periodic": lambda rng, ndim: replace(_decay(rng, ndim), f=np.diag([1, 0.8][:ndim]), period=TURN),
    "noise by state": lambda rng, ndim: _decay(rng, ndim, spread=_swelling),
    "own density": lambda rng, ndim: _decay(rng, ndim, noise="skewed", as_density=True),
    "inputs": lambda rng, ndim: _decay(rng, ndim, push="input"),
    "season": _seasonal,
    "continuous, even times": lambda rng, ndim: _reverting(rng, ndim, "even"),
    "continuous, random times": lambda rng, ndim: _reverting(rng, ndim, "random"),
    "continuous wells": _wells,
    "continuous, noise by state": lambda rng, ndim: _reverting(rng, ndim, "even", spread=_swelling),
}
