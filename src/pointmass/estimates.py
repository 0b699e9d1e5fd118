"""What a filter or a forecast returns."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from pointmass._runtime.compute import Array
from pointmass.density import Density, line_summary

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(repr=False)
class Estimates:
    """Summaries of the state's density at T steps."""

    means: Array
    """(T, d)"""
    covs: Array
    """(T, d, d)"""
    modes: Array
    """(T, d): the highest point of each density."""
    levels: Array
    quantiles: Array
    """(T, levels, d): marginal quantiles at `levels`."""
    log_likelihoods: Array
    """(T,): log p(z[k] | earlier measurements), and 0 where there is none."""
    densities: list[Density] | None
    """Every step's density, if they were kept."""
    last: Density
    """The last step's density, from which a forecast or more filtering goes on."""

    @classmethod
    def empty(cls, prior: Density, steps: int, levels: Array, keep_densities: bool) -> "Estimates":
        ndim = prior.grid.ndim
        means, modes = np.zeros((2, steps, ndim))
        covs, quantiles = np.zeros((steps, ndim, ndim)), np.zeros((steps, levels.size, ndim))
        return cls(means, covs, modes, levels, quantiles, np.zeros(steps), [] if keep_densities else None, prior)

    def record(self, step: int, density: Density, log_likelihood: float = 0.0) -> None:
        grid = density.grid
        if grid.ndim == 1:
            summary = line_summary(density.values, *grid.first_axis[:2], grid.counts, self.levels)
            self.means[step, 0], self.covs[step, 0, 0], self.modes[step, 0], self.quantiles[step, :, 0] = summary
        else:
            self.means[step], self.covs[step], self.modes[step] = density.mean, density.cov, density.mode
            self.quantiles[step] = density.quantiles(self.levels)
        self.log_likelihoods[step], self.last = log_likelihood, density
        if self.densities is not None:
            # A new grid object, without the cached table of its points.
            self.densities.append(Density.trusted(type(grid).trusted(*grid.bounds, grid.shape), density.values))

    @property
    def log_likelihood(self) -> float:
        return float(self.log_likelihoods.sum())

    @property
    def sds(self) -> Array:
        """(T, d)"""
        return np.sqrt(self.covs.diagonal(0, 1, 2))

    def plot(self, **options: Any) -> "Figure":
        """A matplotlib figure; see `pointmass.plotting.estimates_figure` for the options."""
        from pointmass.plotting import estimates_figure

        return estimates_figure(self, **options)

    def __repr__(self) -> str:
        return f"Estimates({len(self.means)} steps, {self.means.shape[1]}-D, log_likelihood={self.log_likelihood:.6g})"
