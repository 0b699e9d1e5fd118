"""What the filter and the smoother ask of a prediction."""

import math
from abc import ABC, abstractmethod

import numpy as np

from pointmass._engine.attempt import Attempt
from pointmass._engine.lattices.search import Target, search_pair
from pointmass._numerics.lattice import Lattice
from pointmass._numerics.log_density import Pair, normalised
from pointmass._runtime.compute import Array


class Predicted(ABC):
    """The state's density before a measurement, as a normalised pair that can be evaluated on any lattice.

    `guess` is a lattice that covers both densities.
    """

    guess: Lattice
    attempt: Attempt
    substep = math.inf
    """In continuous time, the length of sub-step that served."""
    parts = 1
    """How many steps of discrete time it holds, which tells its size."""
    peaky = False
    """Whether it holds a user's function, as for `Target`."""
    keeps_mass = False
    """Whether its values are so exact that any error in their total comes from the nodes that they are read at."""

    @abstractmethod
    def logs(self, member: int, lattice: Lattice) -> Array:
        """(n,): the log-density at the nodes of `lattice`.

        `member` is 0 for the fine density and 1 for the coarse one.
        """

    def settled(self, *, final: bool = False) -> Pair:
        """The normalised pair, on a lattice that is sought for it. `final` is as for `search_pair`."""
        target = Target(self.logs, peaky=self.peaky)
        pair = search_pair(target, self.guess, self.attempt, final=final, turn=True)
        if final and self.keeps_mass:  # a total other than 1 is an error that both densities may share
            self.attempt.doubt(min(abs(pair[0].log_total), 1.0) / 2)
        return normalised(pair)


class Propagated(Predicted):
    """A predicted density that came by a transition from the pair `sources`, and so can also be followed back."""

    sources: Pair

    @abstractmethod
    def backward(self, smoothed: Pair, attempt: Attempt) -> Pair:
        """The state before the step, given all the data that `smoothed` knows of the state after it."""

    @abstractmethod
    def draw(self, after: Array, rng: np.random.Generator) -> Array:
        """A state before the step for each of the states (n, d) after it, which it leaves unchanged."""


class Unmoved(Propagated):
    """The prediction of a step in which no time passes, which is the density before it."""

    def __init__(self, sources: Pair, attempt: Attempt) -> None:
        self.sources = sources
        self.attempt = attempt
        self.guess = sources[0].lattice

    def logs(self, member: int, lattice: Lattice) -> Array:
        return self.sources[member].on(lattice)

    def backward(self, smoothed: Pair, attempt: Attempt) -> Pair:
        return smoothed

    def draw(self, after: Array, rng: np.random.Generator) -> Array:
        return after
