"""All that the engine knows of a run before its first step."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from pointmass._engine.likelihood import Likelihood
from pointmass._numerics.space import Space
from pointmass._runtime.compute import Array
from pointmass.density import Density
from pointmass.estimates import Work
from pointmass.grid import Grid


@dataclass
class Model:
    """The dynamics are not here, since they may differ by step: each `Step` has its own."""

    prior: Density
    space: Space
    likelihood: Likelihood | None
    """None if nothing is measured, as in a forecast."""
    grid: Grid | None
    """The grid on which the user wants the results, if they fixed one."""
    work: Work
    """The counters that the user gets as `result.work`."""
    known: Array | None = None
    """(d,): the start on the axes for which `prior` stands in for a variance of zero, and NaN on the others."""
    by_regime: tuple["Model", ...] = ()
    """With `Regimes`, a model for each, whose priors and likelihoods serve in place of this one's."""
    names: tuple[str, ...] = ()
    """Of the regimes."""
    start: Callable[[], Array] = field(default=lambda: np.zeros(1))
    """Gives the logs of the regimes' probabilities (r,) at the first step."""

    @property
    def regimes(self) -> tuple["Model", ...]:
        """The model of each regime. One without `Regimes` is its own only regime."""
        return self.by_regime or (self,)

    def write_known_start(self, cov: Array, *states: Array) -> None:
        """Puts the start itself in place of its stand-in, in a covariance (d, d) and in `states` (..., d)."""
        if self.known is None:
            return
        axes = ~np.isnan(self.known)
        start = self.space.principal(np.nan_to_num(self.known)[None])[0]
        cov[axes[:, None] | axes] = 0.0
        for table in states:
            table[..., axes] = start[axes]
