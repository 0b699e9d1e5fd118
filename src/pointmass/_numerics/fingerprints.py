"""Numbers that tell whether the functions of a transition still give what they gave before."""

import numpy as np

from pointmass._numerics.diffusions import diffusion_at
from pointmass._numerics.transitions import (
    AnyTransition,
    DensityTransition,
    DiffusionTransition,
    Transition,
    VaryingGaussianTransition,
)
from pointmass._runtime.compute import Array


def fingerprint(transition: AnyTransition | None, points: Array) -> Array:
    """The values of the transition's functions at `points` (n, d), as one flat array. None stands for no move."""
    if isinstance(transition, Transition):
        parts = [transition.move_where_defined(points)]
    elif isinstance(transition, VaryingGaussianTransition):
        parts = list(transition.moments(points))
    elif isinstance(transition, DiffusionTransition):
        parts = [transition.drift(points, transition.start), diffusion_at(transition, points, transition.start)]
    elif isinstance(transition, DensityTransition):
        parts = [_at_some_pairs(transition, points)]
    else:
        return np.zeros(0)
    return np.concatenate([part.ravel() for part in parts])


def _at_some_pairs(transition: DensityTransition, points: Array) -> Array:
    """The log-density from each point to itself and to those 1, 2, 4, … rows away. All pairs would cost too much."""
    distances = 2 ** np.arange(len(points).bit_length() - 1)
    shifts = np.concatenate([[0], distances, -distances])
    targets = (np.arange(len(points)) + shifts[:, None]) % len(points)
    return transition.log_density(points[targets.ravel()], np.tile(points, (len(shifts), 1)))
