"""Single problems of any size, with converged answers: what `auto` learns from and is tested on."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pointmass._numerics.interpolation import split_grid
from pointmass._numerics.transport import transport
from pointmass._runtime.compute import Array
from pointmass.density import Density
from pointmass.dynamics import Dynamics
from pointmass.errors import InputError
from pointmass.grid import Grid
from pointmass.rules._sharpness import kernel_resolution

SPAN, SHIFT, STRETCH = 6.0, 0.2, 0.1
# The reference integrates over this many times the grid's range, on at least this many sub-cells a cell.
REFERENCE_RANGE, REFERENCE_SPLITS = 1.5, 48


@dataclass(frozen=True)
class Scenario:
    """A 1-D density, which need not be normalised, and a range that holds its mass.

    `dynamics` may be a function of the generator and the grid, to set the noise in cells; None draws a random one.
    """

    pdf: Callable[[Array], Array]
    lower: float
    upper: float
    dynamics: Dynamics | Callable[[np.random.Generator, Grid], Dynamics] | None = None
    k: int = 0


@dataclass(frozen=True)
class Case:
    prior: Density
    dynamics: Dynamics
    k: int
    target: Grid
    exact: Array

    def l1_error(self, values: Array) -> float:
        return float(np.abs(values - self.exact).sum() * self.target.cell_volume)


Family = Callable[[np.random.Generator], Scenario]


def jittered_grid(rng: np.random.Generator, mean: Array | float, sd: Array | float, nodes: int) -> Grid:
    shift, stretch = rng.uniform(-1, 1, (2, np.size(mean)))
    centre, reach = mean + SHIFT * shift * sd, SPAN * sd * (1 + STRETCH * stretch)
    return Grid.trusted((centre - reach).tolist(), (centre + reach).tolist(), (nodes,) * np.size(mean))


def _moments(points: Array, weights: Array) -> tuple[float, float]:
    mean = points @ weights / weights.sum()
    return mean, (points - mean) ** 2 @ weights / weights.sum()


def random_dynamics(rng: np.random.Generator, grid: Grid, cells: tuple[float, float] = (0.1, 5.0)) -> Dynamics:
    """Linear or wavy f, with a Gaussian noise whose sd, in cells under f, is log-uniform over `cells`."""
    slope = rng.choice([-1, 1]) * rng.uniform(0.5, 1.5)
    variance = (slope * grid.spacing[0] * math.exp(rng.uniform(*np.log(cells)))) ** 2
    if rng.random() < 0.5:
        return Dynamics(slope, variance)
    length = float(grid.upper[0] - grid.lower[0]) * rng.uniform(0.04, 0.2)
    height, phase = length * slope * rng.uniform(0.2, 1.5), rng.uniform(0, 2 * math.pi)
    return Dynamics(lambda x, u, k: slope * x + height * np.sin(x / length + phase), variance)


class Sampled:
    """A scenario on a jittered grid of `nodes` nodes."""

    def __init__(self, family: Family, nodes: int, rng: np.random.Generator) -> None:
        self.rng = rng
        for _ in range(100):
            self.scenario = family(rng)
            if not isinstance(self.scenario, Scenario):
                raise InputError(f"a family must return a pointmass.problems.cases.Scenario, not {self.scenario!r}")
            points = np.linspace(self.scenario.lower, self.scenario.upper, 1501)
            masses = Density(Grid(points[0], points[-1], points.size), self.pdf(points)).values
            self.moments = _moments(points, masses)
            if self.lay(nodes):
                return
        raise InputError(f"a family's densities fall between the nodes of a grid of {nodes}")

    def lay(self, nodes: int) -> bool:
        """Moves to a new grid, unless the density falls between its nodes."""
        grid = jittered_grid(self.rng, self.moments[0], math.sqrt(self.moments[1]), nodes)
        if seen := bool((values := self.pdf(grid.axes[0])).max() > 1e-200):
            self.grid, self.values = grid, values
            vars(self).pop("case", None)
        return seen

    def pdf(self, points: Array) -> Array:
        inside = (points >= self.scenario.lower) & (points <= self.scenario.upper)
        return np.where(inside, self.scenario.pdf(np.clip(points, self.scenario.lower, self.scenario.upper)), 0.0)

    @cached_property
    def case(self) -> Case:
        dynamics = self.scenario.dynamics or random_dynamics
        if not isinstance(dynamics, Dynamics):
            dynamics = dynamics(self.rng, self.grid)
        transition, nodes = dynamics.at(1, None, self.scenario.k), self.grid.size
        centre, reach = (
            (self.grid.upper + self.grid.lower) / 2,
            REFERENCE_RANGE * (self.grid.upper - self.grid.lower) / 2,
        )
        wide = Grid(centre - reach, centre + reach, round(REFERENCE_RANGE * nodes))
        fine = split_grid(wide, [REFERENCE_SPLITS])
        values = self.pdf(fine.axes[0])
        if (factor := kernel_resolution(fine, values, transition)[0].factor) > 1:
            fine = split_grid(wide, [REFERENCE_SPLITS * min(math.ceil(factor), 32)])
            values = self.pdf(fine.axes[0])
        truth = Density(fine, values)
        mean, variance = _moments(transition.images(fine).ravel(), truth.values)
        target = jittered_grid(self.rng, mean, math.sqrt(variance + transition.noise.sd[0] ** 2), nodes)
        exact = transport(transition, fine, truth.values, target)
        return Case(Density(self.grid, self.values), dynamics, self.scenario.k, target, exact)
