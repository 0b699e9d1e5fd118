"""The prior of a Markov chain, in any of the forms that users may give it."""

import math
from typing import Any

import numpy as np

from pointmass._numerics.distributions import is_discrete, is_univariate
from pointmass._numerics.given_nodes import GivenNodes, logs_of
from pointmass._runtime.arrays import as_floats
from pointmass._runtime.compute import Array
from pointmass.density import Density
from pointmass.errors import InputError, unknown_name
from pointmass.estimates import Estimates
from pointmass.markov import Markov, StateProbabilities
from pointmass.markov.counts import LACKING
from pointmass.markov.matrices import Matrices
from pointmass.markov.rasters import Raster
from pointmass.regimes import chains

# The mass of a distribution of counts is first sought among this many, and at last among this many.
FIRST_COUNTS = 256
MOST_COUNTS = 2**22


class Start:
    """The log-probabilities `levels` of the states numbered from `first` on. Any other state is impossible."""

    def __init__(self, levels: Array, first: int = 0) -> None:
        self.levels = levels
        self.first = first

    def on(self, nodes: GivenNodes) -> Array:
        """(n,): the levels at these nodes."""
        places = nodes.numbers - self.first
        return np.where((places >= 0) & (places < self.levels.size), self.levels.take(places, mode="clip"), -np.inf)

    def span(self, depth: float) -> tuple[int, int]:
        """The first and the last state whose level is above −`depth`."""
        held = np.flatnonzero(self.levels > -depth)
        return self.first + int(held[0]), self.first + int(held[-1])


class _OfDistribution(Start):
    """Counts from a SciPy distribution. The `levels` hold nearly all of its mass, but its tail goes on."""

    def __init__(self, distribution: Any) -> None:
        if not is_discrete(distribution) or not distribution.support()[0] >= 0:
            raise InputError(
                "the prior of a count must be a discrete distribution with valid parameters and no mass below 0, such "
                "as stats.poisson(20)"
            )
        self.distribution = distribution
        levels = distribution.logpmf(np.arange(FIRST_COUNTS))
        while not np.exp(levels).sum() > 1 - LACKING and levels.size < MOST_COUNTS:
            levels = np.append(levels, distribution.logpmf(np.arange(levels.size, 4 * levels.size)))
        if not np.exp(levels).sum() > 0.5:
            raise InputError(f"the prior's counts lie beyond {levels.size:,}; model so many as a continuous state")
        super().__init__(levels)

    def on(self, nodes: GivenNodes) -> Array:
        return super().on(nodes) if nodes.numbers[-1] < self.levels.size else self.distribution.logpmf(nodes.numbers)


def start_of(prior: Any, chain: Markov, u: Any, when: float) -> Start:
    """A user's `prior` for `chain`. A function that gives the chain's matrix is read with `u` at `when`, if need be."""
    if isinstance(prior, Density | Estimates):
        advice = "pass its last" if isinstance(prior, Estimates) else "a Density is for a continuous state"
        raise InputError(f"the prior of a Markov chain holds the probabilities of its states; {advice}")
    if isinstance(prior, StateProbabilities):
        return _continued(prior, chain)
    if chain._counts:
        return _of_counts(prior)
    if chain._raster:
        return _on_map(prior, chain._raster)
    assert isinstance(chain._law, Matrices)
    if prior is None:
        return Start(chain._law.settled(u, when))
    if isinstance(prior, str):
        if prior not in (chain.names or ()):
            raise unknown_name("state as the prior:", prior, chain.names or ())
        return Start(np.where(np.array(chain.names) == prior, 0.0, -np.inf))
    if chain.names and hasattr(prior, "iloc") and set(prior.index) == set(chain.names):
        prior = prior[list(chain.names)]
    return _of_probabilities(prior, None if chain.states is None else len(chain.states))


def _continued(last: StateProbabilities, chain: Markov) -> Start:
    """From the result of another run."""
    if last._raster and chain._raster and not last._raster.is_like(chain._raster):
        chain._raster.require_axes("the prior", last._raster.axes)
        return _on_map(last.values, chain._raster)
    levels = last.log_probabilities
    if last.names and chain.names and set(last.names) == set(chain.names):
        levels = levels[[last.names.index(name) for name in chain.names]]
    if chain.states is not None and levels.size != len(chain.states):
        raise InputError(f"the prior comes from a run with {levels.size} states, but the chain has {len(chain.states)}")
    return Start(levels)


def _of_counts(prior: Any) -> Start:
    if prior is None:
        raise InputError("a count needs a prior: a SciPy distribution such as stats.poisson(20), or a known count")
    if is_univariate(prior):
        return _OfDistribution(prior)
    if np.ndim(prior):
        return _of_probabilities(prior, None)
    count = float(as_floats("the prior", prior))
    if not (0 <= count < math.inf and count.is_integer()):
        raise InputError(f"a known count must be a whole number from 0 up, not {prior!r}")
    return Start(np.zeros(1), int(count))


def _of_probabilities(prior: Any, size: int | None) -> Start:
    if is_univariate(prior):
        raise InputError("only Markov.counts takes a distribution as its prior; give the probability of each state")
    given = as_floats("the prior", prior)
    if given.ndim != 1 or given.size != (size or given.size):
        raise InputError(f"the prior must list a probability for each of the {size or ''} states, not {given.shape}")
    if np.isnan(given).any():
        given = chains.completed("the prior", prior, given.shape, 1.0)
    if not given.min() >= 0:
        state = int((given >= 0).argmin())
        raise InputError(f"the prior must hold probabilities, but that of state {state} is {given[state]:g}")
    if not abs(given.sum() - 1) <= chains.ROUNDED:
        raise InputError(f"the prior's probabilities must sum to 1, not to {given.sum():.6g}")
    return Start(logs_of(given / given.sum()))


def _on_map(prior: Any, raster: Raster) -> Start:
    if prior is None:
        return Start(np.full(raster.cells.size, -math.log(raster.cells.size)))
    weights = raster.aligned("the prior", prior).ravel()
    if (on_land := (weights > 0) & ~raster.passable.ravel()).any():
        cell = int(np.where(on_land, weights, 0).argmax())
        advice = "multiply it by passable" if (weights[raster.cells] > 0).any() else "move it to a passable cell"
        raise InputError(
            f"the prior starts on land: it has mass in {raster.place(cell)}, which is not passable; {advice}"
        )
    weights = weights[raster.cells]
    if not (valid := (weights >= 0) & (weights < np.inf)).all():
        state = int(valid.argmin())
        place = raster.place(raster.cells[state])
        raise InputError(f"the prior must be finite and not negative, but is {weights[state]:g} in {place}")
    if not weights.any():
        raise InputError("the prior is zero in every passable cell")
    weights = weights / weights.max()
    return Start(logs_of(weights / weights.sum()))
