"""A stretch: some steps that one method took together, and that are accepted or redone together."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pointmass._engine.attempt import Attempt, Shortfall
from pointmass._engine.beliefs import Belief, State
from pointmass._engine.goal import Goal
from pointmass._engine.model import Model
from pointmass._engine.record import Posteriors, Record
from pointmass._inputs.steps import Steps
from pointmass._numerics.densities import Densities
from pointmass._runtime.compute import Array


class Draws(NamedTuple):
    """Points of n paths: states (n, d) and regimes (n,) at one step, or (n, T, d) and (n, T) at T steps.

    For a Markov chain, the `regimes` are the numbers of its states.
    """

    states: Array
    regimes: Array


class Smoothed(NamedTuple):
    """The result of the backward pass over a stretch."""

    posteriors: Posteriors
    """Of the stretch's own steps, given all of the data."""
    before: Belief | None
    """The same at the step before the stretch, or None if the stretch begins the run."""
    shortfall: Shortfall
    """What could not be done for `before`."""
    draw: Callable[..., Draws]
    """Given `Draws` at the stretch's last step and a generator, it draws them at the step before each of its steps."""


class Offer(NamedTuple):
    """What a method answers with if it takes the steps. Only the stretch is held once the record has been judged."""

    stretch: "Stretch"
    record: Record


# Takes the same steps again in the same way, from the state before them.
Recipe = Callable[[State | None, Steps], Offer]


class Stretch(ABC):
    """The steps that a method took. The recorder reads them, and the smoother goes back over them.

    A stretch is never changed once it has been offered, and it knows nothing of its errors: those are the judge's.

    Attributes
    ----------
    model : Model
    goal : Goal
        What its nodes were chosen for.
    first : int
        The number of its first step.
    before : State or None
        What it started from; None if it begins the run.
    posteriors : Posteriors
        The filtered densities, with a row for each of its steps.
    belief : Belief
        The filtered densities at its last step.
    substeps : tuple of r floats
        As in `State`.
    on_kept_lattice : bool
        What the user gets as `result.work.kept`.
    """

    model: Model
    goal: Goal
    first: int
    before: State | None
    posteriors: Posteriors
    belief: Belief
    substeps: tuple[float, ...]
    on_kept_lattice = False

    def __len__(self) -> int:
        return len(self.densities)

    @property
    def densities(self) -> Densities:
        """The fine filtered density of the state at each step."""
        return self.posteriors.overall[0]

    @abstractmethod
    def predicted(self) -> Densities:
        """The density of the state at each step, given only the earlier measurements."""

    def predicted_by_regime(self) -> tuple[Array, list[Densities]]:
        """The regimes' probabilities (T, r) given only the earlier measurements, and `predicted` given each regime."""
        return np.ones((len(self), 1)), [self.predicted()]

    @abstractmethod
    def backward(self, smoothed: Belief, attempt: Attempt) -> Smoothed | None:
        """Goes back over the steps, given the `smoothed` belief at the last one.

        It returns None if its nodes cannot hold that belief. The smoother then has the last step taken again by the
        most general method.
        """

    def without_last(self) -> "Stretch | None":
        """All steps but the last, or None if there is only one. A method that offers several must override this."""
        return None

    @abstractmethod
    def recipe(self) -> Recipe:
        """What makes this stretch again. It must not hold the stretch's tables, since it is there to save memory."""

    @abstractmethod
    def size(self) -> int:
        """About how many bytes the stretch holds."""
