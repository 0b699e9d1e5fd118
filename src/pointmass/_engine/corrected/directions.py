"""The Gaussian of a density, turned so that what is not Gaussian lies along as few of its axes as possible.

The gradient of a Gaussian's log is linear in the state. What a linear fit leaves of a density's gradients therefore
lies in the directions in which it has structure, and the eigenvectors of its covariance are the axes.
"""

import numpy as np

from pointmass._engine.corrected.clouds import Logs, Survey
from pointmass._engine.corrected.derivatives import expansions_at, gradients_at
from pointmass._numerics.corrected import Gaussian
from pointmass._runtime.compute import Array

# Gradients are taken at this many points. If they stray from a line by this variance, Hessians are taken at every
# so-manyth of them.
GRADIENTS, SOME_STRUCTURE, HESSIAN_EVERY = 48, 0.03, 2
# In each round of separating, an entry of the Hessians that is this small has vanished.
VANISHING = (0.05, 0.02, 0.005, 0.001, 0.001)
# A sample leaves the axes off by about this much. A round mixes in at most the second share of another axis.
USUALLY_OFF, MOST_MIXING = 0.2, 0.3
# Along an axis on which the gradients stray from a line by less than this variance, the line gives the Gaussian more
# accurately than the cloud's moments do. It is then exact for a Gaussian.
NEARLY_LINEAR = 0.3
# If the line's variance is this many times the cloud's, the density is cut off by a jump, which no gradient shows.
CUT_OFF = 3.0


def drawn(weights: Array, count: int) -> Array:
    """Rows in proportion to `weights`, evenly spread."""
    return np.searchsorted(weights.cumsum(), (np.arange(count) + 0.5) / count * weights.sum())


def aligned_gaussian(logs: Logs, survey: Survey, peaks: Array) -> Gaussian:
    """The axes come in order of falling structure. `peaks` are rows that count though no cloud has seen them."""
    rough = survey.gaussian
    points = survey.points[np.concatenate([drawn(survey.tempered, GRADIENTS), peaks])]
    gradients = gradients_at(logs, points, rough)
    usable = np.isfinite(gradients).all(axis=1)
    if np.count_nonzero(usable) < GRADIENTS // 2:
        return rough
    terms = np.column_stack([np.ones(len(points)), rough.coordinates(points)])[usable]
    line = np.linalg.lstsq(terms, gradients[usable], rcond=None)[0]
    left = gradients[usable] - terms @ line
    strengths, turn = np.linalg.eigh(left.T @ left / len(left))
    strengths, turn = strengths[::-1], turn[:, ::-1]
    if strengths[0] > SOME_STRUCTURE:
        turn = _separating(expansions_at(logs, points[usable][::HESSIAN_EVERY], rough)[2], turn)
    inner = _by_line(line[0] @ turn, turn.T @ line[1:].T @ turn, int(np.sum(strengths > NEARLY_LINEAR)))
    return rough.within(Gaussian(turn @ inner.mean, turn @ inner.factor))


def _separating(hessians: Array, axes: Array) -> Array:
    """Axes (columns) near the given ones, such that the Hessians have no entries between independent parts.

    A sample leaves the axes some degrees off, which would spread a sharp part's nodes over all the others. The
    Hessians have no such noise. Each round is a linearised fit, in which an entry weighs more the better it vanishes.
    """
    ndim = len(axes)
    (firsts, seconds), pairs, apart = (
        np.triu_indices(ndim, 1),
        np.arange(ndim * (ndim - 1) // 2),
        ~np.eye(ndim, dtype=bool),
    )
    weights = np.full(pairs.size, 1 / VANISHING[0])
    for vanishing in VANISHING:
        turned = axes.T @ hessians @ axes
        turned /= 1 + np.linalg.norm(turned, axis=(1, 2), keepdims=True) / ndim
        # Adding some of axis c to axis a changes the entry (a, b) by as much of the entry (c, b).
        effects = np.zeros((pairs.size, len(turned), ndim, ndim))
        effects[pairs, :, :, firsts] = turned[:, :, seconds].transpose(2, 0, 1)
        effects[pairs, :, :, seconds] = turned[:, :, firsts].transpose(2, 0, 1)
        effects, entries = effects[:, :, apart], turned[:, firsts, seconds].T
        design = (effects * weights[:, None, None]).reshape(-1, effects.shape[-1])
        normal = design.T @ design / len(turned) + np.eye(design.shape[1]) / USUALLY_OFF**2
        change = np.linalg.solve(normal, -design.T @ (entries * weights[:, None]).ravel() / len(turned))
        weights = 1 / (np.sqrt(np.square(entries + effects @ change).mean(axis=1)) + vanishing)
        mixing = np.eye(ndim)
        mixing[apart] = change.clip(-MOST_MIXING, MOST_MIXING)
        axes = axes @ mixing
    return axes * np.linalg.norm(np.linalg.inv(axes), axis=1)  # each coordinate has unit variance again


def _by_line(constant: Array, slopes: Array, structured: int) -> Gaussian:
    """Standard on the first axes. Given those, the others have the gradient constant + slopes · u."""
    mean, factor, rest = np.zeros(constant.size), np.eye(constant.size), slice(structured, None)
    precision = -(slopes[rest, rest] + slopes[rest, rest].T) / 2
    sizes = np.linalg.eigvalsh(precision)
    if sizes.size and sizes[0] > 1 / CUT_OFF:
        cov = np.linalg.inv(precision)
        # A triangular factor keeps each axis's structure out of the later ones.
        mean[rest], factor[rest, rest] = cov @ constant[rest], np.linalg.cholesky(cov)
        factor[rest, :structured] = cov @ slopes[rest, :structured]
    return Gaussian(mean, factor)
