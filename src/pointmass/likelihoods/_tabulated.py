"""Tables for the distributions whose mean or distribution function SciPy would integrate anew at every state."""

from typing import Any

import numpy as np

from pointmass._runtime.compute import TINY, Array
from pointmass.likelihoods._laws import Law

# These define their own distribution function or moments, but by a quadrature for each value.
BY_QUADRATURE = frozenset(
    {"genhyperbolic", "geninvgauss", "levy_stable", "norminvgauss", "skewnorm", "studentized_range"}
)
# A table begins with this many cells, which reach from e⁻³⁰ to e³⁰ of the distribution's scale. Each round then adds as
# many at the quantiles that the round before found.
CELLS, REACH, ROUNDS = 800, 30.0, 3
# The two points of Gauss's rule within a cell.
GAUSS_POINTS = (1 + np.array([-1, 1]) / np.sqrt(3)) / 2


def without_integrals(law: Law) -> Law:
    """`law` itself if SciPy has formulas for its mean and its distribution function, and otherwise a table of it."""
    from scipy.stats import rv_continuous

    family = getattr(law.distribution, "dist", None)
    if not isinstance(family, rv_continuous):
        return law
    # These are the methods that SciPy's manual asks a distribution to override.
    has = {
        name: getattr(type(family), name) is not getattr(rv_continuous, name) for name in ("_cdf", "_stats", "_munp")
    }
    has_formulas = has["_cdf"] and (has["_stats"] or has["_munp"]) and family.name not in BY_QUADRATURE
    return law if has_formulas else TabulatedLaw(law)


class TabulatedLaw(Law):
    """A frozen continuous distribution with one table for each distinct set of its shape parameters.

    It offers "mean", "cdf", "sf" and "ppf". SciPy's `vonmises` counts as one turn about its centre.
    """

    def __init__(self, law: Law) -> None:
        super().__init__(law.distribution, flat=law.flat, entries=law.entries)
        *shapes, self.loc, scale = (part[..., None] if self.flat else part for part in self.frozen_parameters)
        self.scale = np.where(scale > 0, scale, np.nan)
        rows = np.column_stack([np.zeros(self.loc.size), *(shape.ravel() for shape in shapes)])
        distinct, which = np.unique(rows, axis=0, return_inverse=True)
        self.which = which.reshape(self.loc.shape)
        self.tables = [_Table(self.distribution.dist, row[1:]) for row in distinct]

    def __call__(self, method: str, *values: Any) -> Array:
        if method == "mean":
            return self.loc + self.scale * np.array([table.mean for table in self.tables])[self.which]
        given = values[0] + 0 * self.loc if method == "ppf" else (values[0] - self.loc) / self.scale
        # Sorted by their table, each table's values lie together.
        which = np.broadcast_to(self.which, given.shape).ravel()
        order = np.argsort(which, kind="stable")
        groups = np.split(given.ravel()[order], np.searchsorted(which[order], np.arange(1, len(self.tables))))
        found = np.empty(given.shape)
        found.flat[order] = np.concatenate(
            [getattr(table, method)(group) for table, group in zip(self.tables, groups, strict=True)]
        )
        return self.loc + self.scale * found if method == "ppf" else found


class _Table:
    """One distribution of a `family`, with these `shapes`, a location of 0 and a scale of 1, from its density."""

    def __init__(self, family: Any, shapes: Array) -> None:
        low, high = (-np.pi, np.pi) if family.name == "vonmises" else family.support(*shapes)
        self.edges = _first_edges(float(low), float(high))
        for rounds_left in reversed(range(ROUNDS)):
            widths = np.diff(self.edges)[:, None]
            points = self.edges[:-1, None] + widths * GAUSS_POINTS
            masses = np.nan_to_num(family.pdf(points, *shapes), posinf=0.0) * widths
            masses /= masses.sum()
            self.below = np.append(0.0, masses.sum(axis=1).cumsum())
            if rounds_left and np.isfinite(self.below[-1]):
                self.edges = np.union1d(self.edges, self.ppf(np.linspace(0, 1, CELLS)[1:-1]))
        self.mean = float((masses * points).sum())
        # In logarithms a tail is nearly straight, so it keeps its digits between the edges.
        self.log_below = np.log(self.below + TINY)
        self.log_above = np.log(np.append(masses.sum(axis=1)[::-1].cumsum()[::-1], 0.0) + TINY)

    def _tails(self, values: Array) -> tuple[Array, Array]:
        below = np.exp(np.interp(values, self.edges, self.log_below))
        above = np.exp(np.interp(values, self.edges, self.log_above))
        return np.where(below < above, below, 1 - above), np.where(below < above, 1 - below, above)

    def cdf(self, values: Array) -> Array:
        return self._tails(values)[0]

    def sf(self, values: Array) -> Array:
        return self._tails(values)[1]

    def ppf(self, levels: Array) -> Array:
        return np.interp(levels, self.below, self.edges)


def _first_edges(low: float, high: float) -> Array:
    """Cells that narrow towards a finite end of the support, where there may be a pole, and widen to infinity."""
    # The steps are shortest where most distributions have their mass, at about the size of their scale.
    exponents = np.sinh(np.linspace(-1, 1, CELLS) * np.arcsinh(REACH))
    if np.isfinite(high - low):
        return np.unique(low + (high - low) * np.r_[0, 1 / (1 + np.exp(-exponents)), 1])
    if np.isfinite(low):
        return np.unique(low + np.append(0, np.exp(exponents)))
    if np.isfinite(high):
        return np.unique(high - np.append(0, np.exp(exponents)))
    return np.sinh(exponents)
