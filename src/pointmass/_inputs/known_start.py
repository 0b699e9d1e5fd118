"""A prior with a variance of zero on some axes. A lattice needs some width, so it gets one that cannot show."""

import numpy as np

from pointmass._inputs.timeline import Timeline
from pointmass._numerics.noise import as_noise
from pointmass._runtime.blame import forgiving_the_user
from pointmass._runtime.compute import Array
from pointmass.density import Density, GaussianFormula, stand_in_sds
from pointmass.dynamics import Dynamics

# The stand-in's sd is this share of the first step's noise, which changes the next variance by 1e-10.
SHARE_OF_NOISE = 1e-5
# It is at least this share of the mean, so that floating point tells its nodes apart.
SHARE_OF_MEAN = 1e-11


def known_axes(prior: Density) -> Array:
    """(d,): whether the prior has a variance of zero on each axis, which only a Gaussian can have."""
    formula = prior._formula
    return formula.cov.diagonal() == 0 if isinstance(formula, GaussianFormula) else np.zeros(prior.grid.ndim, bool)


def with_some_width(prior: Density, timeline: Timeline | None) -> Density:
    """`prior` itself, or a Gaussian like it with a tiny variance on each axis on which it has none."""
    if not (known := known_axes(prior)).any():
        return prior
    mean, cov = prior._formula
    noise = np.zeros(mean.size)
    if timeline is not None and not timeline.is_empty:
        with forgiving_the_user():  # a noise may need an input; the filter says what is wrong, if anything is
            noise = _first_noise(timeline.at(timeline.first), mean, cov)
    sds = np.where(noise > 0, np.maximum(SHARE_OF_NOISE * noise, SHARE_OF_MEAN * np.abs(mean)), stand_in_sds(mean))
    return Density.gaussian(mean, cov + np.diag(known * sds**2), prior.grid.shape)


def _first_noise(dynamics: Dynamics, mean: Array, cov: Array) -> Array:
    """For each axis, the sd that it gets within a step or a unit of time, from its own noise or through a matrix f."""
    if "noise" in dynamics._functions:
        variances = dynamics._covariances(dynamics.space(mean.size), None, mean[None], 0)[0].diagonal()
    else:
        variances = np.square(as_noise(dynamics.noise, mean.size).sd)
    for _ in range(0 if callable(dynamics.f) else mean.size):
        passed_on = np.square(dynamics._matrix(mean.size)) @ (variances + cov.diagonal())
        variances = np.where(variances > 0, variances, passed_on)
    return np.sqrt(variances)
