"""One model with its measurements, and the measures by which two results for it are compared."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import stats

from pointmass import Estimates, run_filter
from references.catalogue.fixed_grid import Summary
from references.pairs.models import TURN, Model
from references.pairs.work import limited_work

# What is compared, how far apart that is, and how far it may be.
Finding = tuple[str, float, float]
# A sample may miss by this many of its standard errors, which chance does once in 150,000 times.
STANDARD_ERRORS = 4.5
# Predicted quantiles are asked for in threes: a level, and those this far to either side.
LEVEL_SLACK = 0.004
LEVELS_IN_THREES = np.add.outer([0.025, 0.5, 0.9], [-LEVEL_SLACK, 0, LEVEL_SLACK]).ravel()


def tolerance_of(model: Model) -> float:
    """The default on a line. Beyond it, thousands of runs would take hours at that."""
    return 1e-3 if model.axes == 1 else 1e-2


@dataclass(frozen=True)
class Run:
    """`options` ask a verb for an output. A check that needs many steps takes `long_steps`, drawn with `seed`."""

    model: Model
    z: np.ndarray
    options: dict[str, Any]
    long_steps: int
    seed: int

    def estimates(self, verb: Callable[..., Estimates], runs: float = 1) -> Estimates:
        """From `run_filter` or `smooth` with the options, within the work that so many `runs` may do."""
        arguments = self.model.data(self.z) | {"tolerance": tolerance_of(self.model)} | self.options
        with limited_work(runs):
            return verb(*self.model.system(), **arguments, progress=False)

    @cached_property
    def reference(self) -> Estimates:
        """From `run_filter` without the options."""
        plain = Run(self.model, self.z, {}, self.long_steps, self.seed)
        return plain.estimates(run_filter)


def apart(model: Model, means: Any, sds: Any, right: Estimates, rows: slice = slice(None)) -> Finding:
    """Of `means` and `sds` from those `rows` of `right`, in sd. Each side may be off by its tolerance."""
    found = Summary(np.array(means)[:, : model.ndim], np.array(sds)[:, : model.ndim])
    distance = Summary(right.means[rows], right.sds[rows]).errors(found, model.period).max()
    return "moments", float(distance), 2 * tolerance_of(model)


def moments_apart(
    model: Model, found: Estimates, right: Estimates, rows: slice = slice(None), right_rows: slice = slice(None)
) -> Iterator[Finding]:
    """As `apart`, for some `rows` of a whole result."""
    yield apart(model, found.means[rows], found.sds[rows], right, right_rows)


def differences(first: np.ndarray, second: np.ndarray, starts_with_angle: bool) -> np.ndarray:
    """`first` less `second`, taken the short way round in the first column if that is an angle."""
    found = first - second
    if starts_with_angle:
        found[..., 0] = (found[..., 0] + TURN / 2) % TURN - TURN / 2
    return found


def predictions_apart(model: Model, found: np.ndarray, right: np.ndarray) -> Finding:
    """How far any predicted quantile lies outside those that are `right` for the levels on either side of its own.

    A plain difference would not do, since a count's quantile jumps by one where its level is all but reached.
    """
    below = differences(right[:, 0::3], found[:, 1::3], model.reads_angle)
    above = differences(found[:, 1::3], right[:, 2::3], model.reads_angle)
    return "predicted quantiles", float(np.maximum(below, above).max()), 0.0


def standard_normal(name: str, sample: np.ndarray, *, in_shape: bool = True) -> Iterator[Finding]:
    """How far an independent `sample` is from a standard normal one in its mean, its variance and perhaps its shape."""
    root = np.sqrt(len(sample))
    squares = np.square(sample)
    yield f"the mean of {name}", abs(sample.mean()) * root, STANDARD_ERRORS
    yield f"the variance of {name}", abs(squares.mean() - 1) * root / max(squares.std(), 2**0.5), STANDARD_ERRORS
    if in_shape:
        yield f"the shape of {name}", stats.norm.isf(stats.kstest(sample, "norm").pvalue / 2), STANDARD_ERRORS
