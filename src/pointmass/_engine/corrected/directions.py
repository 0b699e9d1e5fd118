"""The Gaussian of a density, turned so that what is not Gaussian lies along as few of its axes as possible.

The gradient of a Gaussian's log is linear in the state. What a linear fit leaves of a density's gradients therefore
lies in the directions in which it has structure, and the eigenvectors of its covariance are the axes.
"""

import math

import numpy as np

from pointmass._engine.corrected.clouds import Logs, Survey, standard_cloud
from pointmass._engine.corrected.derivatives import expansions_at, gradients_at
from pointmass._numerics.corrected import Gaussian
from pointmass._runtime.compute import Array

# Gradients are taken at this many points. If they stray from a line by this variance, Hessians are taken at every
# so-manyth of them.
GRADIENTS = 48
SOME_STRUCTURE = 0.03
HESSIAN_EVERY = 2
# Along an axis on which they stray by less than this variance, that is only the error of taking differences.
NO_STRUCTURE = 1e-5
# The tails are read at this many points.
DEEP_GRADIENTS = 32
# In each round of separating, an entry of the Hessians that is this small has vanished.
VANISHING = (0.05, 0.02, 0.005, 0.001, 0.001)
# A sample leaves the axes off by about this much. A round mixes in at most the second share of another axis.
USUALLY_OFF = 0.2
MOST_MIXING = 0.3
# Along an axis on which the gradients stray from a line by less than this variance, the line gives the Gaussian more
# accurately than the cloud's moments do. It is then exact for a Gaussian.
NEARLY_LINEAR = 0.3
# If the line's variance is this many times the cloud's, the density is cut off by a jump, which no gradient shows.
CUT_OFF = 3.0


def drawn(weights: Array, count: int) -> Array:
    """Draws `count` rows in proportion to `weights`, by systematic resampling without randomness."""
    return np.searchsorted(weights.cumsum(), (np.arange(count) + 0.5) / count * weights.sum())


def aligned_gaussian(logs: Logs, survey: Survey, peaks: Array, depth: float) -> Gaussian:
    """Returns a Gaussian for the surveyed log-density `logs`, with its axes in order of falling structure.

    `peaks` are rows of the survey that count though no cloud has seen them. Structure is sought down to `depth`.
    """
    surveyed = survey.gaussian
    points = survey.points[np.concatenate([drawn(survey.tempered, GRADIENTS), peaks])]
    gradients = gradients_at(logs, points, surveyed)
    usable = np.isfinite(gradients).all(axis=1)
    if np.count_nonzero(usable) < GRADIENTS // 2:
        return surveyed
    terms = np.column_stack([np.ones(len(points)), surveyed.coordinates(points)])[usable]
    line, left = _fitted_line(terms, gradients[usable])
    strengths, turn = np.linalg.eigh(left.T @ left / len(left))
    strengths = strengths[::-1]
    turn = turn[:, ::-1]
    structured = int(np.sum(strengths > NO_STRUCTURE))
    if strengths[0] > SOME_STRUCTURE and surveyed.ndim > 1:
        rows = np.arange(len(points))
        chosen = usable & ((rows % HESSIAN_EVERY == 0) | (rows >= GRADIENTS))
        turn = _separating(expansions_at(logs, points[chosen], surveyed)[2], turn)
        if structured < surveyed.ndim:
            along_axes = gradients_at(logs, points[usable], Gaussian(surveyed.mean, surveyed.factor @ turn))
            if np.isfinite(along_axes).all():
                line, left = _fitted_line(terms, along_axes)
                line = line @ np.linalg.inv(turn)
                # Some of what seemed to be structure may have been the error of differences along oblique axes.
                strays = np.linalg.eigvalsh(left.T @ left / len(left))
                structured = min(structured, int(np.sum(strays > NO_STRUCTURE)))
                turn = _cleared(turn, left, structured)
    inner = _by_line(line[0] @ turn, turn.T @ line[1:].T @ turn, int(np.sum(strengths > NEARLY_LINEAR)))
    gaussian = surveyed.within(Gaussian(turn @ inner.mean, turn @ inner.factor))
    return _turned_by_tails(logs, gaussian, structured, depth)


def _turned_by_tails(logs: Logs, gaussian: Gaussian, structured: int, depth: float) -> Gaussian:
    """`gaussian`, with the axes after the first `structured` ones turned by what lies at `depth`.

    The bulk is the same in all of those directions, so it leaves them to chance. A shoulder deep in the tails would
    then cross all of them, and each would need many nodes.
    """
    if gaussian.ndim - structured < 2:
        return gaussian
    spots = standard_cloud(gaussian.ndim)[:DEEP_GRADIENTS].copy()
    spots[:, :structured] = 0.0
    spots *= math.sqrt(2 * depth) / np.linalg.norm(spots, axis=1, keepdims=True)
    left = (gradients_at(logs, gaussian.states(spots), gaussian) + spots)[:, structured:]
    left = left[np.isfinite(left).all(axis=1)]
    if not np.abs(left).max(initial=0.0) > math.sqrt(SOME_STRUCTURE):
        return gaussian
    turn = np.eye(gaussian.ndim)
    turn[structured:, structured:] = np.linalg.eigh(left.T @ left)[1][:, ::-1]
    return Gaussian(gaussian.mean, gaussian.factor @ turn)


def _fitted_line(terms: Array, gradients: Array) -> tuple[Array, Array]:
    """The coefficients (1 + d, d) that fit `gradients` (n, d) by `terms` (n, 1 + d), and what they leave (n, d)."""
    line = np.linalg.lstsq(terms, gradients, rcond=None)[0]
    return line, gradients - terms @ line


def _cleared(axes: Array, left: Array, structured: int) -> Array:
    """`axes` (columns), with the last trace of the first `structured` ones taken out of the others.

    `left` (n, d) is what a line leaves of the gradients along each. Afterwards the density is a Gaussian along the
    others to rounding, so that they are flat however deep its tails must be held.
    """
    leaks = np.linalg.lstsq(left[:, :structured], left[:, structured:], rcond=None)[0]
    # Any axes that span the Gaussian directions will do. Nearly parallel ones would pass for a density that is cut off.
    others = np.linalg.qr(axes[:, structured:] - axes[:, :structured] @ leaks)[0]
    cleared = np.hstack([axes[:, :structured], others])
    cleared[:, :structured] *= np.linalg.norm(np.linalg.inv(cleared)[:structured], axis=1)  # unit variances again
    return cleared


def _separating(hessians: Array, axes: Array) -> Array:
    """Axes (columns) near the given ones, such that the Hessians have no entries between independent parts.

    A sample leaves the axes some degrees off, which would spread a sharp part's nodes over all the others. The
    Hessians have no such noise. Each round is a linearised fit, in which an entry weighs more the better it vanishes.
    """
    ndim = len(axes)
    firsts, seconds = np.triu_indices(ndim, 1)
    pairs = np.arange(ndim * (ndim - 1) // 2)
    apart = ~np.eye(ndim, dtype=bool)
    weights = np.full(pairs.size, 1 / VANISHING[0])
    for vanishing in VANISHING:
        turned = axes.T @ hessians @ axes
        turned /= 1 + np.linalg.norm(turned, axis=(1, 2), keepdims=True) / ndim
        # Adding some of axis c to axis a changes the entry (a, b) by as much of the entry (c, b).
        effects = np.zeros((pairs.size, len(turned), ndim, ndim))
        effects[pairs, :, :, firsts] = turned[:, :, seconds].transpose(2, 0, 1)
        effects[pairs, :, :, seconds] = turned[:, :, firsts].transpose(2, 0, 1)
        effects = effects[:, :, apart]
        entries = turned[:, firsts, seconds].T
        design = (effects * weights[:, None, None]).reshape(-1, effects.shape[-1])
        normal = design.T @ design / len(turned) + np.eye(design.shape[1]) / USUALLY_OFF**2
        change = np.linalg.solve(normal, -design.T @ (entries * weights[:, None]).ravel() / len(turned))
        weights = 1 / (np.sqrt(np.square(entries + effects @ change).mean(axis=1)) + vanishing)
        mixing = np.eye(ndim)
        mixing[apart] = change.clip(-MOST_MIXING, MOST_MIXING)
        axes = axes @ mixing
    return axes * np.linalg.norm(np.linalg.inv(axes), axis=1)  # each coordinate has unit variance again


def _by_line(constant: Array, slopes: Array, structured: int) -> Gaussian:
    """Returns the Gaussian that a line fitted to the gradients implies.

    It is standard on the first `structured` axes. Given those, its log has the gradient constant + slopes · u along the
    others. If that would make it far wider than the cloud, it is standard on all axes.
    """
    mean = np.zeros(constant.size)
    factor = np.eye(constant.size)
    rest = slice(structured, None)
    # Each entry off the diagonal is known twice. The gradient along the later axis has less structure to blur it.
    precision = -(np.tril(slopes[rest, rest]) + np.tril(slopes[rest, rest], -1).T)
    sizes = np.linalg.eigvalsh(precision)
    if sizes.size and sizes[0] > 1 / CUT_OFF:
        cov = np.linalg.inv(precision)
        # A triangular factor keeps each axis's structure out of the later ones.
        mean[rest] = cov @ constant[rest]
        factor[rest, rest] = np.linalg.cholesky(cov)
        factor[rest, :structured] = cov @ slopes[rest, :structured]
    return Gaussian(mean, factor)
