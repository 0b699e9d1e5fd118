"""The transitions of a chain of series on one lattice. On a line, all of them are built in one call."""

from collections.abc import Hashable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from pointmass._engine.attempt import Attempt
from pointmass._engine.goal import Goal, UnsuitedError
from pointmass._engine.motions import Motion
from pointmass._engine.operators.base import Operator
from pointmass._engine.operators.building import band_of, build
from pointmass._engine.operators.kernels import AdditiveKernel, Factor, Kernel, Sources
from pointmass._engine.operators.runs import Band
from pointmass._engine.predictions.resolving import kernel_for
from pointmass._engine.routes import BEGINS
from pointmass._fitting.chains import MOST_NUMBERS, Chain
from pointmass._inputs.series import Series
from pointmass._inputs.steps import Recorded, Step
from pointmass._inputs.timeline import Timeline
from pointmass._numerics.bounded_mass import log_interval
from pointmass._numerics.lattice import Lattice, once_a_lattice
from pointmass._numerics.log_density import LogDensity
from pointmass._runtime.arrays import as_covariance, as_input
from pointmass._runtime.clock import duration_of
from pointmass._runtime.compute import TINY, Array

# A Gaussian kernel reaches about this many nodes of a line that resolves it.
BAND_NODES = 40


class Operators(NamedTuple):
    moves: Band | list[Operator]
    """As a `Route` holds them."""
    widths: Array | None
    """(d,): of the kernel, at a typical source."""
    gaussian: bool


class Transitions:
    """The transitions into the steps of `chain`, of which each distinct one is built once.

    `numbers` (T,) says which of the distinct `steps` leads into each step of the chain.

    A matrix f just adds its input. The lattice then moves by `origins` (T, d), and one transition serves all inputs.
    """

    def __init__(self, dynamics: Any, chain: Chain, lattice: Lattice, goal: Goal) -> None:
        self.dynamics = dynamics
        self.lattice = lattice
        self.goal = goal
        self.motion = Motion(travels=chain.has_inputs and not dynamics._functions and lattice.space.plain)
        reads_input, self.reads_step = dynamics._reads
        self.reads_input = reads_input and chain.has_inputs and not self.motion.travels
        self.steady = not (self.reads_input or self.reads_step or dynamics.unit)
        self.origins = None
        if self.motion.travels:
            self.origins = np.concatenate(list(map(self._origins, chain.series, chain.lengths)))
        if self.steady:
            self.numbers = np.zeros(len(chain.z), np.int64)
            self.steps = [Step(1, None)]
            self.numbers[chain.firsts] = BEGINS
        else:
            if (key := (dynamics.unit, self.reads_input, self.reads_step)) not in chain.remembered:
                chain.remembered[key] = self._distinct(chain)
            self.numbers, self.steps = chain.remembered[key]

    def _recorded(self, series: Series) -> Recorded:
        return Recorded(series, Timeline(self.dynamics), self.lattice.space)

    def _origins(self, series: Series, length: int) -> Array:
        start = np.zeros(self.lattice.ndim)
        return np.vstack([start, self._recorded(series).origins(1, length - 1, start)]) if length > 1 else start[None]

    def _distinct(self, chain: Chain) -> tuple[Array, list[Step]]:
        """Finds `numbers` and `steps`.

        The steps are without their dynamics, so that they serve every value of the parameters.
        """
        numbers = list[int]()
        found = dict[Hashable, tuple[int, Step]]()
        for series, length in zip(chain.series, chain.lengths, strict=True):
            numbers.append(BEGINS)
            for step in map(self._recorded(series).__getitem__, range(1, length)):
                key = (
                    self.reads_input and len(numbers),
                    self.reads_step and step.k,
                    step.span and duration_of(step.span),
                )
                numbers.append(found.setdefault(key, (len(found), step))[0])
        steps = [
            Step(first.k, None, None, first.u if first.u is None else as_input(first.u), first.span)
            for _, first in found.values()
        ]
        return np.array(numbers), steps

    def operators(self) -> Operators:
        """Builds the distinct transitions. It raises `UnsuitedError` if they are too many or too large."""
        lattice = self.lattice
        count = len(self.steps)
        if not count:
            return Operators([], None, False)
        if count > 1 and (lattice.ndim > 1 or count * lattice.size * BAND_NODES > MOST_NUMBERS):
            raise UnsuitedError("the steps have too many different transitions")
        kernel = self._kernel(self.steps[0])
        sources = self._sources(kernel)
        factors = kernel.factors(sources, lattice)
        pairs = len(sources.centres) * (lattice.size if factors is None else max(lattice.shape))
        if not kernel.gaussian and pairs > MOST_NUMBERS:
            raise UnsuitedError("the operator would be too large")
        variances = sources.covs.diagonal(0, 1, 2)
        widths = np.sqrt(variances[0] if len(variances) == 1 else np.median(variances[sources.defined], axis=0))
        if factors and lattice.ndim == 1:
            band = self._band(factors[0])
            return Operators(band.padded() if count == 1 else band, widths, kernel.gaussian)
        if factors is None and (count > 1 or lattice.space.has_bounds):
            raise UnsuitedError("the kernel is no product over the axes")
        return Operators([build(kernel, sources, lattice.shape, lattice, self.goal.depth)], widths, kernel.gaussian)

    def _kernel(self, step: Step) -> Kernel:
        if (transition := self.motion.transition(step._replace(dynamics=self.dynamics), self.lattice.space)) is None:
            raise UnsuitedError("a step takes no time, or needs sub-steps")
        return kernel_for(transition, _even_density(self.lattice), Attempt(self.goal))

    def _sources(self, first: Kernel) -> Sources:
        """The sources of all distinct steps, one step after the other. `first` is the kernel of the first."""
        points = self.lattice.points
        dynamics = self.dynamics
        anywhere = partial(np.zeros, len(points), bool)
        if len(self.steps) == 1:
            return first.locate(points, anywhere)
        if dynamics.unit and not (self.reads_input or self.lattice.space.has_periods):
            return self._relaxing()
        if not dynamics.unit and isinstance(first, AdditiveKernel):
            images = np.concatenate(
                [dynamics._move(self.lattice.space, step.u, points, step.k - 1) for step in self.steps]
            )
            return first.from_images(images)._replace(defined=np.isfinite(images[:, 0]))
        located = [self._kernel(step).locate(points, anywhere) for step in self.steps]
        whole = [
            sources._replace(covs=sources.covs.repeat(len(points) // len(sources.covs), axis=0)) for sources in located
        ]
        return Sources(*map(np.concatenate, zip(*whole, strict=True)))

    def _relaxing(self) -> Sources:
        """`_sources` for a linear diffusion on a line, in closed form for all intervals at once."""
        from scipy.special import exprel

        rate = self.dynamics._matrix(1).item()
        diffusion = as_covariance("diffusion", self.dynamics.noise, 1).item()
        durations = np.array([duration_of(step.span) for step in self.steps if step.span])
        if not durations.all():
            raise UnsuitedError("a step takes no time")
        centres = np.outer(np.exp(rate * durations), self.lattice.points).reshape(-1, 1)
        variances = (diffusion * durations * exprel(2 * rate * durations)).repeat(self.lattice.size)
        return Sources(centres, centres, variances[:, None, None], np.isfinite(variances))

    def _band(self, factor: Factor) -> Band:
        """The rows of a noise that is not Gaussian get their exact sums, since their errors add up over all steps.

        That error arises at the peak, and is put right there. It lets a peak be far narrower than a cell.
        """
        axis = self.lattice.axes[0]
        space = self.lattice.space
        band = band_of(factor, axis, self.goal.depth, space.bounds[0] if space.has_bounds else None, None)
        if factor.noise is None or axis.period:
            return band
        halves = (-axis.weights[0] / 2, axis.weights[-1] / 2)
        low, high = (axis.limits[end] if axis.at_limit(end) else axis.nodes[-end] + halves[end] for end in (0, 1))
        images = np.nan_to_num(factor.images)
        weights = band.dense(axis.nodes.size)
        logs = log_interval(factor.noise, images, low, high)
        logs -= log_interval(factor.noise, images, *axis.limits) if space.has_bounds else 0.0
        lacking = np.nan_to_num(np.exp(logs)) - weights.sum(axis=1)
        squares = weights * weights
        return Band.of(np.maximum(weights + squares * (lacking / (squares.sum(axis=1) + TINY))[:, None], 0.0))


@once_a_lattice
def _even_density(lattice: Lattice) -> LogDensity:
    """A flat density on `lattice`, which tells a kernel that has to be mapped out where to look."""
    return LogDensity(lattice, np.zeros(lattice.size)).normalised()
