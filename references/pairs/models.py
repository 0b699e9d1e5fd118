"""A small model, described by its features, and the ways to state it that must not change its answers."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from pointmass import Density, Dynamics, Regimes, System, simulate

TURN = 2 * np.pi
# The variance of a step in each regime. The wider one is still narrow beside a turn.
VARIANCES = (0.15, 0.4)
# The gaps between readings in continuous time, which repeat. They are exact in floating point, and so are their halves.
GAPS = (1.0, 0.5, 1.5, 0.75)


@dataclass(frozen=True)
class Model:
    """The features act on the first axis of the state. Each further axis drives the one before it."""

    sensor: Callable[["Model", float], Any] | None = None
    """Gives the measurement, shifted by an offset that tells the regimes apart."""
    drawn_from: Callable[["Model", float], Any] | None = None
    """The same measurement as a built-in one, if `sensor` cannot be drawn from."""
    reads_angle: bool = False
    ndim: int = 1
    bend: float = 0.0
    noise: str = "Gaussian"
    has_inputs: bool = False
    varies: bool = False
    bounds: tuple[float, float] | None = None
    period: float | None = None
    time: str = "discrete"
    switching: str | None = None
    sensor_by_regime: bool = False
    steps: int = 5
    prior_shift: float = 0.0
    # The rest only state the same model in another way.
    idle_axes: int = 0
    splits_regime: bool = False
    as_functions: bool = False
    cuts_gaps: bool = False
    prior_nodes: int | None = None

    @property
    def axes(self) -> int:
        return self.ndim + self.idle_axes

    @property
    def is_continuous(self) -> bool:
        return self.time != "discrete"

    def system(self) -> System:
        mean = np.zeros(self.axes)
        # An angle starts next to where it wraps.
        mean[0] = (2.8 if self.period else 0.3) + self.prior_shift
        prior = Density.gaussian(mean, 0.3, *([self.prior_nodes] if self.prior_nodes else []))
        scales = self.by_step([1.0, 1.5])
        dynamics = [self._moves(scale) for scale in scales] if self.varies else self._moves(1.0)
        return System(prior, dynamics, self._sensors())

    def by_step(self, cycle: Any) -> np.ndarray:
        """A value for each row of the data, from a `cycle` of them. A gap that is cut keeps its value."""
        return np.resize(cycle, self.steps).repeat(1 + self.cuts_gaps)[: self.rows]

    @property
    def rows(self) -> int:
        return 2 * self.steps - 1 if self.cuts_gaps else self.steps

    def inputs(self) -> np.ndarray | None:
        return np.outer(self.by_step([0.4, -0.3, 0.0]), np.eye(self.axes)[0]) if self.has_inputs else None

    def times(self) -> Any:
        if not self.is_continuous:
            return None
        days = np.append(0, self.by_step(GAPS)[:-1] / (1 + self.cuts_gaps)).cumsum()
        return pd.Timestamp("2026-01-01") + pd.to_timedelta(days, "D") if self.time == "dates" else days

    def draw(self, seed: int) -> np.ndarray:
        """Measurements from the model, with a row for each of its `steps`."""
        noise = "Gaussian" if self.noise == "density" else self.noise
        twin = replace(self, noise=noise, sensor=self.drawn_from or self.sensor)
        return simulate(twin.system(), self.steps, twin.inputs(), times=twin.times(), seed=seed).measurements

    def data(self, z: np.ndarray) -> dict[str, Any]:
        """The arguments of a verb for the measurements `z`."""
        measurements = np.full(self.rows, np.nan)
        measurements[:: 1 + self.cuts_gaps] = z
        return {"measurements": measurements, "inputs": self.inputs(), "times": self.times()}

    def signal(self, x: np.ndarray) -> np.ndarray:
        """(n,): what a sensor sees of the states. Only a sensor of angles can read an angle without a jump."""
        return np.sin(x[:, 0]) if self.period and not self.reads_angle else x[:, 0]

    def h(self, offset: float = 0.0) -> Any:
        """The `signal` plus `offset`, as a matrix wherever that can state it."""
        if self.as_functions or offset or (self.period and not self.reads_angle):
            return lambda x, k: self.signal(x) + offset
        return np.eye(self.axes)[:1]

    def _sensors(self) -> Any:
        assert self.sensor is not None
        if not (self.sensor_by_regime or self.splits_regime):
            return self.sensor(self, 0.0)
        return [self.sensor(self, float(regime * self.sensor_by_regime)) for regime in self._regimes()]

    def _regimes(self) -> list[int]:
        """Which of the model's regimes each stated one is. A split lists the last one twice."""
        regimes = [0, 1] if self.switching else [0]
        return regimes + regimes[-1:] * self.splits_regime

    def _moves(self, scale: float) -> Dynamics | Regimes:
        regimes = self._regimes()
        dynamics = [self._dynamics(scale * VARIANCES[regime]) for regime in regimes]
        if len(regimes) == 1:
            return dynamics[0]
        shares = 1 / np.bincount(regimes)[regimes]

        def transition(x: np.ndarray, u: Any, k: Any) -> np.ndarray:
            leaving = (0.2 + 0.15 * np.sin(x[:, 0]))[:, None, None] * bool(self.switching)
            chain = np.eye(2) + leaving * np.array([[-1, 1], [1.5, -1.5]])
            return chain[:, regimes][:, :, regimes] * shares - self.is_continuous * np.eye(len(regimes))

        by_state = self.switching == "by state"
        start = np.array([0.6, 0.4] if self.switching else [1.0])[regimes] * shares
        return Regimes(dynamics, transition if by_state else transition(np.zeros((1, 1)), None, 0)[0], start)

    def _dynamics(self, variance: float) -> Dynamics:
        first = np.eye(self.axes)[0]
        matrix = 0.3 * (np.diag(np.arange(1, self.axes) < self.ndim, 1) - np.eye(self.axes))
        matrix[0, 0] *= not self.period
        matrix += np.eye(self.axes) * (not self.is_continuous)
        others = [None] * (self.axes - 1)
        space = {"periods": self.period and [self.period, *others], "bounds": self.bounds and [self.bounds, *others]}

        def pushed(x: np.ndarray, u: Any, k: Any) -> np.ndarray:
            return unpushed(x, None, None) + u

        def unpushed(x: np.ndarray, u: Any, k: Any) -> np.ndarray:
            return x @ matrix.T + self.bend * np.sin(x[:, :1]) * first

        f = pushed if self.has_inputs else unpushed
        if self.noise == "density":
            return Dynamics.from_log_density(self._log_density(f, variance), **space)
        stated = f if self.bend or self.as_functions else matrix
        noise = {
            "Gaussian": variance,
            "Student": [stats.t(6, scale=variance**0.5), *[stats.norm(0, variance**0.5)] * (self.axes - 1)],
            "by state": lambda x, u, k: variance * (1 + 0.5 * np.sin(x[:, :1]) * first),
        }[self.noise]
        return (
            Dynamics.continuous(stated, noise, **space, unit="D")
            if self.is_continuous
            else Dynamics(stated, noise, **space)
        )

    def _log_density(self, f: Callable[..., np.ndarray], variance: float) -> Callable[..., np.ndarray]:
        height = -self.axes * np.log(TURN * variance) / 2

        def log_density(y: np.ndarray, x: np.ndarray, u: Any, k: Any) -> np.ndarray:
            return height - np.square(y - f(x, u, None)).sum(axis=1) / (2 * variance)

        return log_density
