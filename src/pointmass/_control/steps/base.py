"""What the filter and the smoother ask of a prediction."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from pointmass._control.cover import Strands, Target, settle
from pointmass._control.goal import Attempt
from pointmass._numerics.lattice import Lattice
from pointmass._numerics.log_density import LogDensity
from pointmass._runtime.compute import Array
from pointmass._runtime.user_functions import where_defined
from pointmass.errors import InputError

# A user's function must be defined wherever the density is within this much of its peak; that is about 5 sd.
NEEDED_DEPTH = 13.0


class Predicted(ABC):
    """A normalised density that can be evaluated anywhere. `guess` is a lattice that covers it."""

    guess: Lattice
    attempt: Attempt
    substep = math.inf
    widest: Array | None = None
    """The cells that the next step wants on the state's own axes, if it has a wish."""

    @abstractmethod
    def logs(self, strand: int, lattice: Lattice) -> Array: ...

    def settled(self, *, final: bool = False) -> Strands:
        return normalised(
            settle(
                Target(self.logs, rough=not isinstance(self, Step)), self.guess, self.attempt, final=final, turn=True
            )
        )


class Step(Predicted):
    """The prediction from `strands`."""

    strands: Strands

    @abstractmethod
    def backward(self, smoothed: Strands) -> Strands:
        """The state before the step, given all the data that `smoothed` knows of the state after it."""

    @abstractmethod
    def draw(self, after: Array, rng: np.random.Generator) -> Array:
        """A state before the step for each of the states (n, d) after it."""


class Stay(Step):
    def __init__(self, strands: Strands, attempt: Attempt) -> None:
        self.strands, self.attempt, self.guess = strands, attempt, strands[0].lattice

    def logs(self, strand: int, lattice: Lattice) -> Array:
        return self.strands[strand].on(lattice)

    def backward(self, smoothed: Strands) -> Strands:
        return smoothed

    def draw(self, after: Array, rng: np.random.Generator) -> Array:
        return after


def normalised(strands: Strands) -> Strands:
    return tuple([strand.normalised() for strand in strands])


def ratio(above: Array, below: Array) -> Array:
    """Of two log-densities; nothing where either is nothing."""
    with np.errstate(invalid="ignore"):
        return np.where(np.minimum(above, below) > -np.inf, above - below, -np.inf)


def at_nodes(
    function: Callable[[Array], Array], points: Array, logs: Array, peak: float, attempt: Attempt, failure: str
) -> tuple[Array, Array]:
    """`function` at `points`, and where it is defined. It must be wherever the log-density `logs` is near `peak`."""

    def needed() -> Array:
        return (logs > peak - NEEDED_DEPTH) & attempt.inside(points)

    with np.errstate(all="ignore"):
        values = where_defined(function, points, needed)
    if len(values) != len(points):
        return values, np.zeros(len(points), bool)
    defined = np.asarray(np.isfinite(values.reshape(len(points), -1)).all(axis=1))
    if not defined.all() and (missing := needed() & ~defined).any():
        raise InputError(f"{failure} at x={points[np.argmax(np.where(missing, logs, -np.inf))].tolist()}")
    return values, defined


def shaken(
    points: Array, log_density: Callable[[Array], Array], density: LogDensity, rng: np.random.Generator
) -> Array:
    """Draws that sit on the nodes of `density`, moved off them by Metropolis steps, which keep their distribution."""
    lattice = density.lattice
    coordinates = lattice.coordinates(points)
    cells = np.column_stack(
        [np.interp(u, axis.nodes, axis.weights) for u, axis in zip(coordinates.T, lattice.axes, strict=True)]
    )
    logs = log_density(points)
    for _ in range(12):
        tried = points + lattice.states(cells * rng.normal(size=cells.shape)) / math.sqrt(lattice.ndim)
        found = log_density(tried)
        with np.errstate(invalid="ignore"):
            taken = np.log(rng.random(len(points))) < found - logs
        points, logs = np.where(taken[:, None], tried, points), np.where(taken, found, logs)
    return points
