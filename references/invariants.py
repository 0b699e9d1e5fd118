"""What must hold for every kind of transition and measurement, in every verb and with every option.

Each check yields what it compares, how far apart that is, and how far it may be. The tests run a few models, and
the benchmark many.
"""

import copy
import warnings
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import numpy as np
from scipy import stats

from pointmass import Density, Estimates, Filter, GridWarning, Measurement, forecast, run_filter, smooth
from references import regimes
from references.catalogue.fixed_grid import AveragingLoop, Loop, Summary, centres
from references.catalogue.models import Model, kinds
from references.catalogue.motions import Frame
from references.catalogue.sensors import JUMPS

Finding = tuple[str, float, float]
TOLERANCE, STEPS, PATHS, LEVELS = 1e-3, 7, 3000, (0.01, 0.3, 0.5, 0.975)
# Two results that are each within the tolerance may be twice that apart. Sampling errs by less than five of its sd.
BETWEEN_RUNS, SAMPLING = 2 * TOLERANCE, 5 / PATHS**0.5
SEED, ROUNDS, WITH_REGIMES = 7, {1: 2, 2: 1}, 16


class Answer:
    """By a plain loop on a fine grid, which `finer` makes finer and wider still."""

    def __init__(self, model: Model, finer: float) -> None:
        motion, heavy = model.motion, model.motion.noise == "Student"
        jumps = model.name.endswith(JUMPS)
        joint = motion.ndim == 2 and not motion.by_axis
        count = (64 if heavy else 90) if joint else 150 if motion.times else {1: 1100, 2: 480}[motion.ndim]
        reach = 4.0 if motion.times and callable(motion.f) else 6.0 if joint or motion.times else 9.0 + 7 * heavy
        reach *= finer ** (0.8 if heavy else 0.3)  # a heavy tail errs more by its end than by its spacing
        ranges = [(-reach, reach)] * motion.ndim
        if motion.bounds or motion.period:
            ranges[0] = motion.bounds or (-motion.period / 2, motion.period / 2)
        self.model, self.loop = (
            model,
            (AveragingLoop if jumps else Loop)(model, centres(ranges, [int(count * finer)] * motion.ndim)),
        )
        self.steps: list[tuple[np.ndarray, np.ndarray]] = []
        self.products = np.zeros((len(model.z) - 1, motion.ndim))
        with np.errstate(all="ignore"):
            self.loop.filter(self.steps)
            self.filtered, self.smoothed = self.loop.filter(), self.loop.smooth(self._lag_one)

    def _lag_one(self, k: int, masses: np.ndarray, later: np.ndarray) -> None:
        for axis, x in enumerate(unrolled(self.loop.points, self.model).T):
            x = x.reshape(masses.shape)
            both, total = (
                (masses * x**power * self.loop.moved(later * x**power, k, back=True)).sum() for power in (1, 0)
            )
            self.products[k, axis] = both / total

    def below(self, quantiles: np.ndarray) -> np.ndarray:
        """The filter's probability below each of (T, levels, d), on the axes that have no period."""
        found = np.zeros(quantiles.shape)
        for k, (masses, _) in enumerate(self.steps):
            for axis, x in list(enumerate(self.loop.axes))[bool(self.model.motion.period) :]:
                marginal = masses if masses.ndim == 1 else masses.sum(axis=1 - axis)
                found[k, :, axis] = np.interp(quantiles[k, :, axis], x + (x[1] - x[0]) / 2, marginal.cumsum())
        return found[..., bool(self.model.motion.period) :]

    def measurement_below(self, values: np.ndarray) -> np.ndarray:
        """The predicted probability below each of (T, levels, m)."""
        loop, noise, found = self.loop, self.model.sensor.reading.noise, np.zeros(values.shape)
        for entry, h in enumerate(self.model.sensor.h(loop.points).T):
            atoms, which = np.unique(h, return_inverse=True)
            for k in range(len(values)):
                masses = np.bincount(which, (loop.moved(self.steps[k - 1][0], k - 1) if k else loop.prior).ravel())
                found[k, :, entry] = noise.cdf(values[k, :, entry, None] - atoms) @ masses / masses.sum()
        return found


def unrolled(states: np.ndarray, model: Model) -> np.ndarray:
    """An angle has no mean to take products about, so its sine stands for it."""
    return np.concatenate([np.sin(states[..., :1]), states[..., 1:]], -1) if model.motion.period else states


class Checks:
    def __init__(self, model: Model) -> None:
        self.model, self.system, self.data = model, model.system(), model.data()
        self.answers = [Answer(model, finer) for finer in (1.0, 1.3)]

    def run(self, verb: Callable[..., Estimates] = run_filter, **options: Any) -> Estimates:
        return verb(*self.system, **(self.data | options), progress=False)

    @cached_property
    def filtered(self) -> Estimates:
        return self.run(levels=LEVELS)

    @cached_property
    def smoothed(self) -> Estimates:
        return self.run(smooth)

    def apart(self, first: Any, second: Any, rows: slice = slice(None)) -> float:
        """Of the `rows` of the first from all of the second, in sd."""
        return float(Summary(first.means[rows], first.sds[rows]).errors(second, self.model.motion.period).max())

    def against_answers(self, name: str, miss: Callable[[Answer], np.ndarray], allowed: float = TOLERANCE) -> Finding:
        """The finer answer may itself be off by up to three times as much as the two differ."""
        rough, fine = (miss(answer) for answer in self.answers)
        return name, float((np.abs(fine) - 3 * np.abs(fine - rough).max(initial=0.0)).max(initial=0.0)), allowed

    def estimates(self) -> Iterator[Finding]:
        for name, found in (("filtered", self.filtered), ("smoothed", self.smoothed)):
            rough, fine = (getattr(answer, name) for answer in self.answers)
            yield f"{name} moments", self.apart(fine, found), TOLERANCE + 3 * self.apart(fine, rough)
        yield (
            "the smoother's end",
            self.apart(self.filtered, _rows(self.smoothed, slice(-1, None)), slice(-1, None)),
            BETWEEN_RUNS,
        )
        levels = np.array(LEVELS)[:, None]
        yield self.against_answers("quantiles", lambda answer: answer.below(self.filtered.quantiles) - levels)

    def paths(self) -> Iterator[Finding]:
        found = self.run(smooth, paths=PATHS, seed=0)
        yield "paths=", self.apart(self.smoothed, found), BETWEEN_RUNS
        plain = slice(bool(self.model.motion.period), None)
        offsets = ((found.paths - found.means) / found.sds)[..., plain]
        yield "the paths' means", np.abs(offsets.mean(axis=0)).max(initial=0.0), SAMPLING
        squares = offsets**2
        yield "the paths' sds", np.abs((squares.mean(axis=0) - 1) / squares.std(axis=0)).max(initial=0.0), SAMPLING
        states = unrolled(found.paths, self.model)
        products = states[:, :-1] * states[:, 1:]
        name = "the paths' lag-one products"
        yield self.against_answers(
            name, lambda answer: (products.mean(axis=0) - answer.products) / products.std(axis=0), SAMPLING
        )

    def verbs(self) -> Iterator[Finding]:
        z, inputs, times = (self.data[name] for name in ("measurements", "inputs", "times"))
        online, steps = Filter(*self.system), []
        for k in range(len(z)):
            steps.append(online.step(z[k], *(None if part is None else part[k] for part in (inputs, times))))
        yield (
            "Filter",
            self.apart(self.filtered, Summary(*np.swapaxes([(step.mean, step.sd) for step in steps], 0, 1))),
            BETWEEN_RUNS,
        )
        yield (
            "Filter's log-likelihood",
            abs(online.log_likelihood - self.filtered.log_likelihood),
            len(z) * BETWEEN_RUNS,
        )
        half = len(z) // 2
        first, rest = self.run(**self.model.data(rows=slice(half + 1))), self.model.data(rows=slice(half, None))
        if self.model.motion.push != "season":  # `k` counts from 0 in each run
            rest["measurements"] = np.vstack([np.nan * z[:1], z[half + 1 :]])
            second = run_filter(first.last, *self.system[1:], **rest, tolerance=BETWEEN_RUNS, progress=False)
            yield "two halves", self.apart(self.filtered, second, slice(half, None)), BETWEEN_RUNS
        ahead = forecast(
            first.last,
            self.system.dynamics,
            2,
            rest["inputs"],
            times=None if times is None else times[half + 1 : half + 3],
            tolerance=BETWEEN_RUNS,  # it inherits the error of `last`, which it cannot mend
            progress=False,
        )
        missing = self.model.data(rows=slice(half + 3)) | {"measurements": np.vstack([z[: half + 1], np.nan * z[:2]])}
        yield "forecast", self.apart(self.run(**missing), ahead, slice(-2, None)), BETWEEN_RUNS

    def options(self) -> Iterator[Finding]:
        kept = self.run(keep_densities=True, levels=[])
        yield "keep_densities=, levels=", self.apart(self.filtered, kept), BETWEEN_RUNS
        yield "the kept densities", np.abs([density.mean for density in kept.densities] - kept.means).max(), 0.0
        yield "memory=", self.apart(self.smoothed, self.run(smooth, memory=2e4)), BETWEEN_RUNS
        few = run_filter(*self.model.system(nodes=9), **self.data, progress=False)
        yield "the prior's nodes", self.apart(self.filtered, few), BETWEEN_RUNS

    def residuals(self) -> Iterator[Finding]:
        """If these are right, those of data from the model are standard normal."""
        if not isinstance(self.system.log_likelihood, Measurement):
            return
        found, z = self.run(check=True, levels=LEVELS), self.model.z[:, None]
        yield "check=", self.apart(self.filtered, found), BETWEEN_RUNS
        yield self.against_answers(
            "residuals", lambda answer: answer.measurement_below(z)[:, 0] - stats.norm.cdf(found.residuals)
        )
        levels = np.array(LEVELS)[:, None]
        yield self.against_answers(
            "predicted quantiles", lambda answer: answer.measurement_below(found.predicted_quantiles) - levels
        )

    def frames(self) -> Iterator[Finding]:
        for frame in (Frame(scale=1e-6, reverse=True), Frame(scale=1e3, shift=4e6)):
            found = run_filter(*self.model.system(frame), **self.model.data(frame), progress=False)
            back = Summary(frame.back(found.means), found.sds[:, frame.order] / frame.scale)
            yield f"{frame}", self.apart(self.filtered, back), BETWEEN_RUNS

    def findings(self) -> Iterator[Finding]:
        """All of them. In between, nothing that the user gave or got may have changed."""
        watched = [self.data, self.system.prior.values, _arrays(self.filtered), _arrays(self.smoothed)]
        copies = copy.deepcopy(watched)
        for check in (self.estimates, self.paths, self.verbs, self.options, self.residuals, self.frames):
            yield from check()
        forecast(
            self.filtered.last,
            self.system.dynamics,
            1,
            times=None if self.model.times is None else self.model.times[-1:] + 1,
        )
        try:
            np.testing.assert_equal([*watched[:2], _arrays(self.filtered), _arrays(self.smoothed)], copies)
        except AssertionError:
            yield "arguments and earlier results", 1.0, 0.0
        else:
            yield "arguments and earlier results", 0.0, 0.0


def _rows(found: Estimates, rows: slice) -> Summary:
    return Summary(found.means[rows], found.sds[rows])


def _arrays(found: Estimates) -> dict[str, np.ndarray]:
    last: Density = found.last
    return found.columns() | {"last mean": last.mean, "last cov": last.cov, "last values": last.values}


def violations(model: Model | regimes.SwitchingModel) -> tuple[list[str], int]:
    """What does not hold, and how many things were compared. A warning counts as a violation."""
    with warnings.catch_warnings(record=True, action="always", category=GridWarning) as caught:
        findings = list(Checks(model).findings() if isinstance(model, Model) else regimes.findings(model))
    failed = [
        f"{name}: {apart:.2g} apart, where {allowed:.2g} is allowed"
        for name, apart, allowed in findings
        if not apart <= allowed
    ]
    return failed + sorted({str(one.message) for one in caught if one.category is GridWarning}), len(findings)


def models(seed: int, ndim: int, rounds: int) -> list[tuple[str, str, int, int, list[int]]]:
    """The arguments of `make`. Pairs whose dozens of runs would take many minutes are left out."""
    found = [
        (motion, reading, ndim, STEPS, [seed, ndim, index])
        for index, (motion, reading) in enumerate(kinds(seed, ndim, rounds))
    ]
    return [entry for entry in found if _is_quick(*entry[:3])]


def _is_quick(motion: str, reading: str, ndim: int) -> bool:
    if ndim == 1:
        return not (reading in JUMPS and motion.startswith("continuous"))
    if reading in JUMPS or reading.endswith("clutter"):
        return motion in ("decay", "walk", "bounded", "inputs")
    return motion not in ("own density", "continuous wells", "continuous, noise by state")
