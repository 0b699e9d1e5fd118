"""The distribution of a measurement at many states at once, whichever kind of SciPy's it is."""

from typing import Any

import numpy as np

from pointmass._numerics.distributions import is_discrete
from pointmass._runtime.compute import Array

# What the newer distributions call the methods of the frozen ones.
NEWER = {"sf": "ccdf", "logsf": "logccdf", "var": "variance"}


class Law:
    """The parameters broadcast to (T, n, m): steps, states and entries. Values are (T, 1, m).

    They are `parameters`, or those of a frozen `distribution`. If that is `flat`, they have no axis for the entries.
    """

    def __init__(self, distribution: Any, *parameters: Any, flat: bool = False, entries: int | None = None) -> None:
        self.entries = entries
        self.distribution, self.parameters, self.flat = distribution, parameters, flat
        self.frozen, self.discrete = hasattr(distribution, "ppf"), is_discrete(distribution)

    def __call__(self, method: str, *values: Any) -> Array:
        function = getattr(self.distribution, method if self.frozen else NEWER.get(method, method))
        with np.errstate(all="ignore"):
            found = np.asarray(
                function(*(own[..., 0] if self.flat else own for own in values), *self.parameters), float
            )
        return found[..., None] if self.flat else found

    def logs(self, z: Array, sides: Array | None) -> Array:
        """Of the density or the mass; where `sides` is −1 or 1, of the tail from z on."""
        logs = self("logpmf" if self.discrete else "logpdf", z)
        if sides is not None and (sides < 0).any():
            logs = np.where(sides < 0, self("logcdf", z), logs)
        if sides is not None and (sides > 0).any():
            logs = np.where(sides > 0, self("logsf", np.ceil(z) - 1 if self.discrete else z), logs)
        return logs

    def draw(self, rng: np.random.Generator) -> Array:
        """One for each set of parameters, flat."""
        if self.frozen:
            return np.ravel(self.distribution.rvs(*self.parameters, random_state=rng)).astype(float)
        return np.ravel(self.distribution.sample(rng=rng)).astype(float)
