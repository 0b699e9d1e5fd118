"""Where the series of a batch begin: what their priors ask of its lattice, and their masses on it."""

import math
from collections.abc import Sequence

import numpy as np

from pointmass._engine.attempt import Attempt
from pointmass._engine.batches.members import Member
from pointmass._engine.goal import Goal
from pointmass._engine.kept import Kept
from pointmass._engine.lattices.demands import Demand, demand_like, short_of
from pointmass._engine.lattices.marks import AIM
from pointmass._engine.operators.base import plain
from pointmass._engine.passes import Priors
from pointmass._engine.predictions.prior import Prior
from pointmass._engine.predictions.resolving import widths_along
from pointmass._engine.regime_planning import GAP_TO_LIMIT
from pointmass._numerics.bounded_mass import log_gaussian_mass
from pointmass._numerics.lattice import Lattice
from pointmass._numerics.noise import GaussianNoise
from pointmass._numerics.space import Space
from pointmass._runtime.compute import Array
from pointmass.density import Density, GaussianFormula

# The nodes crowd towards the edges of this many priors that are not Gaussian. With more, they would crowd everywhere.
MOST_SHAPES = 4
# A prior's span is this many nats deeper than the goal, for the lever of its ends and the coarse lattice's earlier end.
BELOW_DEPTH = 6.0


class Beginnings:
    """The priors of the s `members` of a chain. What is computed for one prior serves all members that share it."""

    def __init__(self, members: Sequence[Member], goal: Goal) -> None:
        self._goal = goal
        self._space = members[0].model.space
        models = {id(member.model): member.model for member in members}
        self._starts = [models[id(member.model)] for member in members] if len(models) > 1 else [members[0].model]
        priors = {tuple(id(regime.prior) for regime in model.regimes): model for model in models.values()}
        self._distinct = [[regime.prior for regime in model.regimes] for model in priors.values()]
        """For each distinct set, the prior of each regime."""
        places = {key: place for place, key in enumerate(priors)}
        self._places = np.zeros(1, int)
        if len(priors) > 1:
            keys = [tuple(id(regime.prior) for regime in member.model.regimes) for member in members]
            self._places = np.array([places[key] for key in keys])
        self._means = np.array([_moments(by_regime[0])[0] for by_regime in self._distinct])
        self._readers: dict[int, Prior] = {}

    @property
    def means(self) -> Array:
        """(s or 1, d): of each member's prior, or of its first regime's."""
        return self._means[self._places]

    def origins(self, anchor: Array | None) -> Array:
        """(s or 1, d): the first origins of a lattice that lies at `anchor` from each mean, or at zero if None."""
        return self._origins(anchor)[self._places]

    def _origins(self, anchor: Array | None) -> Array:
        return np.zeros(self._means.shape) if anchor is None else self._means + anchor

    def _reader(self, prior: Density) -> Prior:
        if id(prior) not in self._readers:
            self._readers[id(prior)] = Prior(prior, self._space, Attempt(self._goal))
        return self._readers[id(prior)]

    def on(self, kept: Kept, anchor: Array | None) -> list[Priors]:
        """For each member of the pair, the priors' masses on its lattice."""
        known = {id(model): model.start() for model in {id(model): model for model in self._starts}.values()}
        shares = np.array([known[id(model)] for model in self._starts])
        found = []
        for member, lattice in enumerate(kept.lattices):
            logs = [
                [self._logs(prior, member, lattice, origin) for prior in by_regime]
                for by_regime, origin in zip(self._distinct, self._origins(anchor), strict=True)
            ]
            masses = plain(np.array(logs) + lattice.log_weights)
            found.append(Priors(masses.swapaxes(0, 1)[:, self._places], shares))
        return found

    def _logs(self, prior: Density, member: int, lattice: Lattice, origin: Array) -> Array:
        """(n,): the prior's log-density at the nodes. A Gaussian's is read directly, which saves a fit much time."""
        formula = prior._formula
        space = self._space
        if not isinstance(formula, GaussianFormula) or space.has_periods:
            return self._reader(prior).logs(member, lattice.shifted(origin) if origin.any() else lattice)
        within = log_gaussian_mass(formula.mean[None], formula.cov[None], space) if space.has_bounds else 0.0
        return GaussianNoise(*formula).logpdf(lattice.points + origin) - within

    def demands(self, frame: Lattice, anchor: Array | None, goal: Goal, *, one_mode: bool) -> list[list[Demand]]:
        """What a lattice along `frame` must offer to hold the priors. Each inner list has an entry for each axis.

        It must reach as far as a prior does, lest a mode of the first posterior be missed. That is needless for a
        Gaussian prior if the likelihood has only `one_mode`, so a vague prior then costs nothing.
        """
        placed = [
            (prior, origin)
            for by_regime, origin in zip(self._distinct, self._origins(anchor), strict=True)
            for prior in by_regime
        ]
        shaped = [(prior, origin) for prior, origin in placed if not isinstance(prior._formula, GaussianFormula)]
        means = frame.coordinates(np.array([_moments(prior)[0] - origin for prior, origin in placed]))
        covs = np.array([_moments(prior)[1] for prior, _ in placed])
        sds = np.sqrt((frame.inverse @ covs @ frame.inverse.T).diagonal(0, 1, 2))
        reaches = math.sqrt(2 * (goal.depth + BELOW_DEPTH)) * sds
        bulk = np.column_stack([(means - reaches).min(axis=0), (means + reaches).max(axis=0)])
        spacings = AIM * goal.stride * widths_along(covs, frame.matrix).min(axis=0)
        boxes = [] if one_mode else [bulk]
        found = []
        for prior, origin in shaped:
            guess = self._reader(prior).guess.shifted(-origin)
            corners = frame.coordinates(guess.points)
            boxes.append(np.column_stack([corners.min(axis=0), corners.max(axis=0)]))
            if len(shaped) <= MOST_SHAPES and guess.basis is None and frame.basis is None:
                found.append([_anywhere(demand_like(axis).intervals) for axis in guess.axes])
        found.append([_anywhere(np.array([[*ends, spacing]])) for ends, spacing in zip(bulk, spacings, strict=True)])
        return found + [_spanning(box, self._space, GAP_TO_LIMIT * goal.accuracy * spacings) for box in boxes]


def _moments(prior: Density) -> tuple[Array, Array]:
    formula = prior._formula
    return (formula.mean, formula.cov) if isinstance(formula, GaussianFormula) else (prior.mean, prior.cov)


def _anywhere(intervals: Array) -> Demand:
    """A demand for these `intervals` wherever the lattice reaches them. Its span is empty."""
    return Demand(intervals, (math.inf, -math.inf))


def _spanning(box: Array, space: Space, gaps: Array) -> list[Demand]:
    """Demands for any nodes over `box` (d, 2), which keep these `gaps` (d,) from the bounds. A ring is whole anyway."""
    demands = []
    for (low, high), (floor, ceiling), gap, periodic in zip(box, space.bounds, gaps, space.periodic, strict=True):
        span = (math.inf, -math.inf) if periodic else short_of((floor, ceiling), low, high, gap)
        demands.append(Demand(np.zeros((0, 3)), span))
    return demands
