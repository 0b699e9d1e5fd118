"""All steps of all series on one given lattice. The series lie end to end, so that they share each call."""

from collections.abc import Hashable, Sequence
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from pointmass._engine.goal import Attempt, Goal
from pointmass._engine.likelihood import likelihood_for
from pointmass._engine.moves import Motion
from pointmass._engine.operators.base import Operator
from pointmass._engine.operators.building import band_of, build
from pointmass._engine.operators.kernels import Kernel, Sources
from pointmass._engine.operators.matrices import Band
from pointmass._engine.predictions.prior import Prior
from pointmass._engine.predictions.resolving import kernel_for
from pointmass._fitting.evidence import BEGINS, chained_pass
from pointmass._fitting.outlines import Outline
from pointmass._inputs.by_step import for_series
from pointmass._inputs.series import Series
from pointmass._inputs.steps import Recorded, Step
from pointmass._inputs.timeline import Timeline
from pointmass._numerics.bounded_mass import log_gaussian_mass
from pointmass._numerics.lattice import Lattice, once_a_lattice
from pointmass._numerics.log_density import LogDensity
from pointmass._numerics.noise import GaussianNoise
from pointmass._runtime.clock import duration_of
from pointmass._runtime.compute import Array
from pointmass.density import GaussianFormula
from pointmass.filtering import System
from pointmass.likelihoods._base import Sensor

# Series are chained up to this many steps, so that a table stays in the processor's cache.
CHAINED_STEPS = 1000
# The most numbers in a table of a chain, or in its moves: 80 MB.
MOST_NUMBERS = 10_000_000
# A Gaussian kernel reaches about this many nodes in all on a line that just resolves it.
BAND_NODES = 40


class UnsuitedError(Exception):
    """One lattice cannot serve this system, or not quickly."""


class Chain:
    """Several series end to end, each without the missing steps at its end, which tell nothing."""

    def __init__(self, series: Sequence[Series]) -> None:
        self.series = series
        self.lengths = [int(np.flatnonzero(~own.missing).max(initial=0)) + 1 for own in series]
        self.firsts = np.cumsum([0, *self.lengths])
        self.z = np.concatenate([own.values[:length] for own, length in zip(series, self.lengths, strict=True)])
        self.seen = ~np.isnan(self.z.reshape(len(self.z), -1)).all(axis=1)
        self.has_inputs = any(own.inputs is not None for own in series)


def chains_of(series: Sequence[Series]) -> list[Chain]:
    groups, steps = [[series[0]]], len(series[0])
    for last, own in pairwise(series):
        steps += len(own)
        if steps > CHAINED_STEPS or own.values.shape[1:] != last.values.shape[1:]:
            groups.append([])
            steps = len(own)
        groups[-1].append(own)
    return [Chain(group) for group in groups]


class Sweep(NamedTuple):
    evidence: Array
    """(T,): of each step of all chains."""
    outline: Outline
    widths: Array | None
    """(d,): the kernel's, at its middle source."""
    gaussian: bool
    visits: Array
    """(n,): the smoothed masses, summed over all steps. Like `overlaps`, it is known only after a pass backwards."""
    overlaps: Array
    """(T,): the product of the filter's masses with the later data's likelihood. Where it is small, the data has
    favoured what the filter holds least well."""


def sweep(system: System, chains: Sequence[Chain], lattice: Lattice, goal: Goal, smooth: bool) -> Sweep:
    prior, visits = _prior_levels(system, lattice, goal), np.zeros(lattice.size)
    evidence, outlines, overlaps, moves = [], [], [], None
    for chain in chains:
        if len(chain.z) * lattice.size > MOST_NUMBERS:
            raise UnsuitedError
        moves = _Moves(system.dynamics, chain, lattice, goal, moves)
        table = _table(system.log_likelihood, chain, lattice, moves.origins)
        table[chain.firsts[:-1]] += prior
        masses, own = chained_pass(moves.operators, moves.numbers, table, -goal.depth)
        if not np.isfinite(own).all():
            raise FloatingPointError
        evidence.append(own)
        outlines.append(Outline.of(lattice, masses))
        if smooth:
            later, own = chained_pass(moves.operators, moves.numbers, table, -goal.depth, backwards=True)
            masses *= later
            overlaps.append(masses.sum(axis=1))
            if not (np.isfinite(own).all() and overlaps[-1].all()):
                raise FloatingPointError
            visits += (1 / overlaps[-1]) @ masses
    assert moves is not None
    outline = Outline(*map(np.concatenate, zip(*outlines, strict=True)))
    return Sweep(np.concatenate(evidence), outline, moves.widths, moves.gaussian, visits, np.hstack(overlaps or [1.0]))


def _prior_levels(system: System, lattice: Lattice, goal: Goal) -> Array:
    formula, space = system.prior._formula, lattice.space
    if not isinstance(formula, GaussianFormula) or space.has_periods:
        return Prior(system.prior, space, Attempt(goal)).logs(0, lattice) + lattice.log_weights
    kept = log_gaussian_mass(formula.mean[None], formula.cov[None], space) if space.has_bounds else 0.0
    return GaussianNoise(*formula).logpdf(lattice.points) - kept + lattice.log_weights


def _table(sensor: Any, chain: Chain, lattice: Lattice, origins: Array | None) -> Array:
    """(T, n): the log-likelihoods, in one call if the sensor is the same at every step."""
    parts = [(sensor, slice(None))]
    if not (isinstance(sensor, Sensor) and not (sensor._is_subclass or sensor._by_step)) or not (
        sensor._function_ignores_step
    ):
        rows = (slice(*ends) for ends in pairwise(chain.firsts.tolist()))
        parts = [(for_series(sensor, series), own) for series, own in zip(chain.series, rows, strict=True)]
    tables = []
    for own, steps in parts:
        likelihood, shifts = likelihood_for(own), None if origins is None else origins[steps]
        tables += likelihood.tables([lattice], shifts, 0, chain.z[steps], chain.seen[steps])
        lattice.remembered.pop(likelihood, None)  # the lattice outlives this system
    return np.concatenate(tables)


class _Moves:
    """The distinct transitions of a chain, as `chained_pass` takes them. A single one is kept from the chain `before`.

    A matrix f just adds its input. The lattice then moves by `origins` (T, d), and one transition serves all inputs.
    """

    def __init__(self, dynamics: Any, chain: Chain, lattice: Lattice, goal: Goal, before: "_Moves | None") -> None:
        self.dynamics, self.lattice, self.goal = dynamics, lattice, goal
        self.motion = Motion(travels=chain.has_inputs and not dynamics._functions and lattice.space.plain)
        reads_input, self.reads_step = dynamics._reads
        self.reads_input = reads_input and chain.has_inputs and not self.motion.travels
        self.steady = not (self.reads_input or self.reads_step or dynamics.unit)
        self.origins = (
            np.concatenate(list(map(self._origins, chain.series, chain.lengths))) if self.motion.travels else None
        )
        if self.steady:
            self.numbers, steps = np.zeros(len(chain.z), np.int64), [Step(1, None, dynamics, self._first_input(chain))]
            self.numbers[chain.firsts[:-1]] = BEGINS
        else:
            self.numbers, steps = self._distinct(chain)
        self.operators: Band | list[Operator]
        self.widths: Array | None
        self.gaussian: bool
        if before and before.steady and self.steady:
            self.operators, self.widths, self.gaussian = before.operators, before.widths, before.gaussian
        else:
            self._build(steps)

    @staticmethod
    def _first_input(chain: Chain) -> Any:
        return next((own.inputs[0] for own in chain.series if own.inputs is not None and len(own) > 1), None)

    def _steps(self, series: Series) -> Recorded:
        return Recorded(series, Timeline(self.dynamics), self.lattice.space)

    def _origins(self, series: Series, length: int) -> Array:
        start = np.zeros(self.lattice.ndim)
        return np.vstack([start, *([self._steps(series).origins(1, length - 1, start)] if length > 1 else [])])

    def _distinct(self, chain: Chain) -> tuple[Array, list[Step]]:
        """Each step's number, and a step for each number."""
        numbers, found = [], dict[Hashable, tuple[int, Step]]()
        for series, length in zip(chain.series, chain.lengths, strict=True):
            numbers.append(BEGINS)
            for step in map(self._steps(series).__getitem__, range(1, length)):
                key = (
                    self.reads_input and len(numbers),
                    self.reads_step and step.k,
                    step.span and duration_of(step.span),
                )
                numbers.append(found.setdefault(key, (len(found), step))[0])
        return np.array(numbers), [step for _, step in found.values()]

    def _build(self, steps: list[Step]) -> None:
        lattice, depth = self.lattice, self.goal.depth
        self.operators, self.widths, self.gaussian = [], None, False
        if not steps:
            return
        if len(steps) > 1 and (lattice.ndim > 1 or len(steps) * lattice.size * BAND_NODES > MOST_NUMBERS):
            raise UnsuitedError
        kernels, located = zip(*map(self._located, steps), strict=True)
        kernel, sources = kernels[0], _joined(located)
        variances = sources.covs.diagonal(0, 1, 2)
        self.widths = np.sqrt(variances[0] if len(variances) == 1 else np.median(variances[sources.defined], axis=0))
        self.gaussian = kernel.gaussian
        if not kernel.gaussian and len(sources.points) * lattice.size > MOST_NUMBERS and lattice.ndim == 1:
            raise UnsuitedError
        if (factors := kernel.factors(sources, lattice)) is None and (len(steps) > 1 or lattice.space.has_bounds):
            raise UnsuitedError
        if factors and lattice.ndim == 1:
            bounds = lattice.space.bounds[0] if lattice.space.has_bounds else None
            self.operators = band_of(factors[0], lattice.axes[0], depth, bounds, None)
        elif kernel.gaussian or factors or lattice.size**2 <= MOST_NUMBERS:
            self.operators = [build(kernel, sources, lattice.shape, lattice, depth)]
        else:
            raise UnsuitedError

    def _located(self, step: Step) -> tuple[Kernel, Sources]:
        lattice = self.lattice
        if (transition := self.motion.transition(step, lattice.space)) is None:
            raise UnsuitedError
        kernel = kernel_for(transition, _even_density(lattice), Attempt(self.goal))
        return kernel, kernel.locate(lattice.points, partial(np.zeros, lattice.size, bool))


@once_a_lattice
def _even_density(lattice: Lattice) -> LogDensity:
    return LogDensity(lattice, np.zeros(lattice.size)).normalised()


def _joined(located: Sequence[Sources]) -> Sources:
    if len(located) == 1:
        return located[0]
    size = len(located[0].points)
    whole = [own._replace(covs=own.covs.repeat(size // len(own.covs), axis=0)) for own in located]
    return Sources(*map(np.concatenate, zip(*whole, strict=True)))
