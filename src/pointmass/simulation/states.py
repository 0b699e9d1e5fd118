"""Draws of many states at once: from the prior, and through one step."""

import math
from collections.abc import Callable

import numpy as np

from pointmass._inputs.steps import Step
from pointmass._numerics.diffusions import diffusion_at
from pointmass._numerics.distributions import Univariate
from pointmass._numerics.interpolation import log_cubic, split_cells
from pointmass._numerics.noise import GaussianNoise, IndependentNoise, Noise
from pointmass._numerics.space import Space
from pointmass._numerics.transitions import DiffusionTransition, Transition, VaryingGaussianTransition
from pointmass._runtime.compute import Array
from pointmass.density import BoxFormula, Density, GaussianFormula
from pointmass.errors import InputError
from pointmass.grid import Grid

# A prior without a Gaussian's formula is drawn from about this many sub-cells.
PRIOR_CELLS = 20_000
# Draws outside the bounds are made again, twice as many each time, until one round has made this many.
MOST_DRAWS = 2_000_000
# An interval of continuous time takes at least this many short steps, and at most this many.
LEAST_SUBSTEPS, MOST_SUBSTEPS = 50, 100_000
# A short step lasts at most this share of the time in which the drift or the diffusion changes.
SUBSTEP_SHARE = 0.02


def draw_noise(noise: Noise, count: int, rng: np.random.Generator) -> Array:
    """(count, d)"""
    if isinstance(noise, GaussianNoise):
        root = _roots(noise.cov) if noise.singular else noise.cholesky
        return noise.mean + rng.standard_normal((count, noise.mean.size)) @ root.T
    if isinstance(noise, IndependentNoise):
        return np.column_stack([_draw_univariate(part, count, rng) for part in noise.distributions])
    return np.reshape(noise.distribution.rvs(size=count, random_state=rng), (count, -1))


def _draw_univariate(part: Univariate, count: int, rng: np.random.Generator) -> Array:
    if part.frozen or part.entry is not None:
        return part.ppf(rng.random(count))
    return part.distribution.sample(count, rng=rng)  # a mixture's quantiles would need a search each


def _roots(covs: Array) -> Array:
    """Square roots of covariances, which may be singular."""
    variances, directions = np.linalg.eigh(covs)
    return directions * np.sqrt(np.maximum(variances, 0))[..., None, :]


def _spread(covs: Array, rng: np.random.Generator) -> Array:
    return np.einsum("nij,nj->ni", _roots(covs), rng.standard_normal(covs.shape[:2]))


def draw_prior(prior: Density, space: Space, count: int, rng: np.random.Generator) -> Array:
    if isinstance(prior._formula, GaussianFormula):
        noise = GaussianNoise(*prior._formula)
        return _within(space, count, lambda rows: draw_noise(noise, rows.size, rng), "the prior")
    grid, values = _on_sub_cells(prior)
    cumulative = np.cumsum(values)

    def draw(rows: Array) -> Array:
        cells = np.searchsorted(cumulative, rng.random(rows.size) * cumulative[-1], side="right")
        return grid.points[cells] + grid.steps * rng.uniform(-0.5, 0.5, (rows.size, grid.ndim))

    return _within(space, count, draw, "the prior")


def _on_sub_cells(prior: Density) -> tuple[Grid, Array]:
    grid, formula = prior.grid, prior._formula
    splits = math.ceil((PRIOR_CELLS / grid.size) ** (1 / grid.ndim))
    if not isinstance(formula, BoxFormula):
        return split_cells(grid, prior.values, [splits] * grid.ndim, log_cubic)
    halves = (grid.upper - grid.lower) / (2 * splits * grid.counts)
    cells = Grid(grid.lower + halves, grid.upper - halves, splits * grid.counts)
    return cells, Density(cells, formula.pdf(cells.points) if formula.pdf else np.ones(cells.shape)).values


def draw_next(step: Step, space: Space, states: Array, rng: np.random.Generator) -> Array:
    """From `states` (n, d) at the step before."""
    transition, what = step.transition(space), f"the move into step {step.k}"
    if transition is None:
        return states
    if isinstance(transition, DiffusionTransition):
        return _diffused(transition, states, rng)
    if isinstance(transition, Transition):
        images, noise = transition.move(states), transition.noise
        return _within(space, len(states), lambda rows: images[rows] + draw_noise(noise, rows.size, rng), what)
    if not isinstance(transition, VaryingGaussianTransition):
        raise InputError("dynamics from a log_density cannot be drawn from; write them as Dynamics(f, noise)")
    means, covs = transition.moments(states)
    _require_defined("f or noise", states, means, covs)
    return _within(space, len(states), lambda rows: means[rows] + _spread(covs[rows], rng), what)


def _require_defined(name: str, states: Array, means: Array, covs: Array) -> None:
    if not (defined := np.isfinite(means).all(axis=1) & np.isfinite(covs).all(axis=(1, 2))).all():
        raise InputError(
            f"{name} returned NaN, infinity or a negative variance at x={states[defined.argmin()].tolist()}"
        )


def _within(space: Space, count: int, draw: Callable[[Array], Array], what: str) -> Array:
    """`draw(rows)` gives one state for each of these rows."""
    states, tries = draw(np.arange(count)), 1
    while space.has_bounds and (outside := np.flatnonzero(~space.contains(states))).size:
        if tries * outside.size > MOST_DRAWS:
            raise InputError(f"{what} has almost no mass within the bounds, so it cannot be drawn from")
        again = draw(np.repeat(outside, tries)).reshape(outside.size, tries, -1)
        states[outside], tries = again[np.arange(outside.size), space.contains(again).argmax(axis=1)], 2 * tries
    return space.principal(states)


def _diffused(transition: DiffusionTransition, states: Array, rng: np.random.Generator) -> Array:
    """Short steps with Heun's drift and Itô's noise, mirrored at the bounds."""
    time, whole = transition.start, transition.end - transition.start
    left, length = whole, whole / LEAST_SUBSTEPS
    while left > 0:
        drifts, covs = transition.drift(states, time), diffusion_at(transition, states, time)
        _require_defined("drift or diffusion", states, drifts, covs)
        rate = _rate(transition, states, time, drifts, covs, length)
        length = min(max(min(whole / LEAST_SUBSTEPS, SUBSTEP_SHARE / rate), whole / MOST_SUBSTEPS), left)
        noise = _spread(covs, rng) * math.sqrt(length)
        guess = _mirrored(transition.space, states + length * drifts + noise)
        states = states + length * (drifts + transition.drift(guess, time + length)) / 2 + noise
        states, time, left = _mirrored(transition.space, states), time + length, left - length
    _require_defined("drift or diffusion", guess, states, covs)
    return transition.space.principal(states)


def _rate(
    transition: DiffusionTransition, states: Array, time: float, drifts: Array, covs: Array, length: float
) -> float:
    """How fast the drift and the diffusion change along each axis, over the reach of a step of `length`."""
    sds, rate = np.sqrt(covs.diagonal(0, 1, 2)), 1e-300
    reach = sds * math.sqrt(length) + np.abs(drifts) * length
    for axis, unit in enumerate(np.eye(states.shape[1])):
        moved = np.clip(states + reach * unit, *transition.space.bounds.T)
        with np.errstate(all="ignore"):
            distances = (moved - states)[:, axis]
            stretch = np.abs((transition.drift(moved, time) - drifts)[:, axis] / distances)
            slopes = (np.sqrt(diffusion_at(transition, moved, time)[:, axis, axis]) - sds[:, axis]) / distances
        rate = max(rate, float(np.nan_to_num(stretch + slopes**2, posinf=0.0).max()))
    return rate


def _mirrored(space: Space, states: Array) -> Array:
    if not space.has_bounds:
        return states
    low, high = space.bounds.T
    states = np.where(states < low, 2 * low - states, states)
    return np.clip(np.where(states > high, 2 * high - states, states), low, high)
