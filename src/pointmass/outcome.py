"""What a prediction returns."""

from collections.abc import Callable

import numpy as np

from pointmass._runtime.compute import Array
from pointmass._runtime.lazy import lazy
from pointmass.density import Density
from pointmass.dynamics import Transition
from pointmass.errors import InputError
from pointmass.grid import Grid
from pointmass.markov import StateProbabilities


class Prediction:
    """What `predict` returns. All but the first three attributes are computed when first read.

    Attributes
    ----------
    grid : Grid
        The predictive grid.
    values : ndarray of `grid.shape`
        The rule's raw output.
    rule : str
        The rule that served.
    density : Density
        The values, made non-negative and normalised.
    error : ndarray of `grid.shape`, or None
        A 95% bound on each value's error, where the rule has one.
    lost_mass : float
        The probability that the next state lies outside the grid's cells.

    Examples
    --------
    >>> out = predict(Density.gaussian(0, 1), Dynamics(1, 1), grid=Grid(0.05, 9.95, 100))
    >>> round(out.lost_mass, 3)
    0.5
    """

    def __init__(
        self,
        prior: Density,
        transition: Transition,
        grid: Grid,
        values: Array,
        rule: str,
        bound: Callable[[], Array] | None = None,
    ) -> None:
        self._prior, self._transition, self._bound = prior, transition, bound
        self.grid, self.values, self.rule = grid, values, rule

    @classmethod
    def _of_states(cls, probabilities: StateProbabilities) -> "Prediction":
        """That of a Markov chain, which has no grid."""
        found = cls.__new__(cls)
        vars(found).update(grid=None, values=probabilities.values, rule="controlled", density=probabilities)
        vars(found).update(error=None, lost_mass=0.0)
        return found

    @lazy
    def density(self) -> Density:
        """The prediction made non-negative and normalised."""
        peak = self.values.max()
        if not peak > 0:
            raise InputError(
                "the prediction is zero at every node: move grid to where f takes the prior, "
                "or use rule='auto' if the noise is far narrower than a cell"
            )
        return Density.trusted(self.grid, np.maximum(self.values, 0) / peak)

    @lazy
    def error(self) -> Array | None:
        """For each node, a 95% bound on the value's error; None where the rule has none."""
        return self._bound() if self._bound else None

    @lazy
    def lost_mass(self) -> float:
        """The probability that the next state falls outside the grid's cells, taking the axes as independent."""
        masses = self._prior.values.ravel() * self._prior.grid.cell_volume
        heavy = masses > 1e-18
        images, noise = self._transition.images(self._prior.grid)[heavy], self._transition.noise
        inside = np.ones(len(images))
        for axis, (low, high, step) in enumerate(zip(self.grid.lower, self.grid.upper, self.grid.steps, strict=True)):
            below = noise.axis_cdf(axis, low - step / 2 - images[:, axis])
            inside *= noise.axis_cdf(axis, high + step / 2 - images[:, axis]) - below
        return float(masses[heavy] @ (1 - inside))

    def __repr__(self) -> str:
        return f"Prediction(rule={self.rule!r}, grid={self.grid!r})"
