"""The distribution of a measurement at many states at once, whichever kind of SciPy's it is."""

from typing import Any

import numpy as np

from pointmass._numerics.distributions import is_discrete
from pointmass._runtime.compute import Array

# What the newer distributions call the methods of the frozen ones.
NEWER = {"sf": "ccdf", "logsf": "logccdf", "ppf": "icdf"}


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

    @property
    def frozen_parameters(self) -> tuple[Array, ...]:
        """Of a frozen continuous distribution: its shapes, its location and its scale, broadcast against each other."""
        frozen = self.distribution
        names = [*(frozen.dist.shapes or "").replace(",", " ").split(), "loc", "scale"]
        given = {"loc": 0.0, "scale": 1.0} | dict(zip(names, frozen.args, strict=False)) | frozen.kwds
        return tuple(np.broadcast_arrays(*(np.asarray(given[name], float) for name in names)))

    @property
    def periods(self) -> Array:
        """Of the entries, and 0 for none. SciPy's `vonmises` repeats for ever, so it is the law of an angle."""
        if getattr(getattr(self.distribution, "dist", None), "name", None) != "vonmises":
            return np.zeros(1)
        scales = self.frozen_parameters[-1].reshape(-1, self.entries or 1)
        return np.where((scales == scales[0]).all(axis=0), 2 * np.pi * scales[0], 0.0)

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
