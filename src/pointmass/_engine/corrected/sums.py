"""A prediction as a sum over blobs, for an f that cannot be undone or a noise that depends on the state.

Points as sources would have to resolve the noise along every axis. But where neither f nor the correction bends, a
source may as well be a Gaussian blob, which f carries over exactly. The blobs' centres are drawn in by as much as
keeps the variance (Liu and West, 2001). Along an axis on which nothing bends at all, one blob is the whole density.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pointmass._engine.attempt import Attempt
from pointmass._engine.corrected.derivatives import gradients_at
from pointmass._engine.corrected.fitting import CorrectedPair
from pointmass._engine.corrected.mapping import SAMPLED, Mapping
from pointmass._engine.goal import Goal, UnsuitedError
from pointmass._engine.lattices.frames import along_axes
from pointmass._engine.predictions.resolving import SLIGHT_NOISE, WIDTHS_A_DOUBLING
from pointmass._numerics.axes import OPEN, Axis
from pointmass._numerics.corrected import Gaussian, even_axis, is_even, nodes_of
from pointmass._numerics.lattice import THINNING
from pointmass._numerics.pair_sums import NEGLIGIBLE, log_sum
from pointmass._runtime.compute import TINY, Array, compiled_reordering, in_blocks
from pointmass._runtime.lazy import lazy
from pointmass._runtime.vector_math import quick_exp

# A blob errs by about its variance times the bending along its axis. That may be this share of the accuracy.
BLOB_ERROR = 0.3
# Blobs with more than this share of the variance take nearly as many nodes as narrower ones, unless they have all of
# it.
WIDEST_BLOB = 0.5
# With more sources, a step would take more than a few seconds. The lattice of sources holds up to this many times as
# many, since most of a box in several dimensions is empty.
MOST_SOURCES = 20_000
BOX_A_SOURCE = 2.0
# While the sources are too many, the cells grow by this factor a round, and the error that is allowed by its square.
RELAXING = 1.25
# Sources reach this far below the floor.
BELOW_FLOOR = 4.0
# A block of pairs stays in the processor's cache, but has at least this many points. It is summed in runs this long.
CACHED_PAIRS = 60_000
LEAST_BLOCK = 8
RUN = 64
WHOLE_AXIS = Axis(np.zeros(1), np.ones(1), None, OPEN)


class Blobs(NamedTuple):
    """The n Gaussian sources of one density, and what the step makes of each."""

    points: Array
    """(n, d): their means before the step."""
    sides: Array
    """(d, d): a blob is its point plus these rows times standard normal numbers."""
    images: Array
    """(n, d, d): what f makes of those rows."""
    centres: Array
    """(n, d): their means after the step."""
    noises: Array
    """(n, d, d): the noise's covariance at each."""
    terms: Array
    """(m, n): each blob's level plus its log-density at the next step, as the coefficients of `_monomials`."""


class BlobSums:
    """The prediction of `sources` as a mixture of Gaussians, one for each blob.

    Making it only lays the blobs out, so that a caller can weigh the cost first. `serves` says whether the fine
    density's lattice of blobs meets the goal within the limit of sources. `frame` is the sources' Gaussian turned
    along that lattice, and `ahead` is a Gaussian with the prediction's moments.
    """

    def __init__(self, sources: CorrectedPair, mapping: Mapping, goal: Goal) -> None:
        self.sources = sources
        self.mapping = mapping
        self.goal = goal
        fine = sources[0]
        self.ahead = mapping.gaussian(mapping.noises[:SAMPLED].mean(axis=0))
        self.slight = SLIGHT_NOISE * self.ahead.factor @ self.ahead.factor.T  # so that a singular noise has a density
        self.noise_slopes = np.nan_to_num(gradients_at(mapping.covs, mapping.points, fine.gaussian))
        self.bending, turn = self._bending()
        self.frame = Gaussian(fine.gaussian.mean, fine.gaussian.factor @ turn)
        self.kernel_variances = 1 / (1 + self._steepest(turn) ** 2)
        spacings = np.array([min(axis.weights[0], goal.stride) if is_even(axis) else goal.stride for axis in fine.axes])
        self.density_cells = along_axes(spacings, turn)
        self.spans = self._spans()
        self.relaxed = 1.0
        most = goal.dear_nodes(BOX_A_SOURCE * MOST_SOURCES)
        while math.prod(axis.nodes.size for axis in self._axes(0)[0]) > most:
            self.relaxed *= RELAXING
        self.serves = self.relaxed == 1

    def _bending(self) -> tuple[Array, Array]:
        """Returns how far the step is from linear and Gaussian along d principal directions, and those as columns.

        That counts the changes in the slopes of f, and the slopes of the noise and of the correction.
        """
        mapping = self.mapping
        fine = self.sources[0]
        slopes = mapping.slopes @ self.ahead.inverse.T
        widenings = (self.ahead.inverse @ self.noise_slopes @ self.ahead.inverse.T / 2).reshape(*slopes.shape[:2], -1)
        changes = np.concatenate([slopes - slopes[:SAMPLED].mean(axis=0), widenings], axis=2)
        gradients = gradients_at(
            lambda x: fine.correction.at(fine.gaussian.coordinates(x)), mapping.points[:SAMPLED], fine.gaussian
        )
        strengths = np.einsum("nab,ncb->ac", changes, changes) / len(changes) + gradients.T @ gradients / SAMPLED
        variances, turn = np.linalg.eigh(strengths)
        return np.sqrt(variances.clip(0)) + TINY, turn

    def _steepest(self, turn: Array) -> Array:
        """The most of its own widths that the kernel moves or widens by, for one sd along each axis."""
        whiteners = np.linalg.inv(np.linalg.cholesky(self.mapping.noises + self.slight))
        moves = np.square(turn.T @ self.mapping.slopes @ whiteners.swapaxes(1, 2)).sum(axis=2)
        widenings = (
            whiteners[:, None] @ np.einsum("ab,nacd->nbcd", turn, self.noise_slopes) @ whiteners.swapaxes(1, 2)[:, None]
        )
        return np.sqrt(moves + np.square(WIDTHS_A_DOUBLING / 2 * widenings).sum(axis=(2, 3))).max(axis=0)

    def _spans(self) -> Array:
        """(d, 2): the ends, along each axis of `frame`, between which blobs are needed."""
        fine = self.sources[0]
        fall = self.goal.reach + BELOW_FLOOR - self.goal.floor
        turn = self.frame.inverse @ fine.gaussian.factor
        reach = math.sqrt(2 * fall)
        even = np.array([is_even(axis) for axis in fine.axes])
        # Gauss–Hermite nodes end early, so along their axes the tails are the Gaussian's.
        held = (nodes_of(fine.axes)[fine.logs > fine.logs.max() - self.goal.depth] * even) @ turn.T
        tails = reach * np.linalg.norm(turn * ~even, axis=1)
        return np.column_stack(
            [-np.hypot(np.minimum(held.min(axis=0), 0), tails), np.hypot(np.maximum(held.max(axis=0), 0), tails)]
        )

    def _axes(self, member: int) -> tuple[list[Axis], Array]:
        """The sources' axes, and the variance of a blob along each.

        It allows the widest blob that the bending permits, takes the cell that resolves that blob and the kernel
        together, and then shrinks the blob to what this cell needs.
        """
        stride = self.goal.stride
        thinning = THINNING**member
        allowed = BLOB_ERROR * self.goal.accuracy * self.relaxed**2 / self.bending
        widest = np.minimum(allowed, WIDEST_BLOB)
        by_kernel = stride * np.sqrt((widest + self.kernel_variances) / (1 - widest))
        cells = np.minimum(by_kernel, self.density_cells * self.relaxed)
        needed = (np.square(cells / stride) - self.kernel_variances) / (1 + np.square(cells / stride))
        variances = np.where(allowed >= 1, 1.0, np.minimum(needed.clip(0) * thinning**2, (1 + WIDEST_BLOB) / 2))
        axes = [
            WHOLE_AXIS if variance == 1 else even_axis(low, high, math.ceil((high - low) / cell / thinning) + 1)
            for (low, high), cell, variance in zip(self.spans, cells, variances, strict=True)
        ]
        return axes, variances

    def report_to(self, attempt: Attempt) -> None:
        """Tells `attempt` if the blobs are too few, with the error of any axis that is one blob, which both share."""
        attempt.out_of_nodes |= not self.serves
        attempt.doubt(float(self.bending[self._axes(0)[1] == 1].max(initial=0.0)) * (not self.serves))

    @lazy
    def blobs(self) -> list[Blobs]:
        return [self._blobs(member) for member in range(len(self.sources))]

    def _blobs(self, member: int) -> Blobs:
        """Places the blobs of one member, and carries each through f by central differences across it."""
        axes, variances = self._axes(member)
        frame = self.frame
        spots = nodes_of(axes)
        logs = self.sources[member].at(frame.states(spots))
        held = logs > logs.max() - self.goal.depth
        points = frame.states(spots[held] * np.sqrt(1 - variances))
        sides = (frame.factor * np.sqrt(variances)).T
        offsets = np.vstack([0 * sides[:1], sides, -sides])
        moved = self.mapping.move((points[:, None] + offsets).reshape(-1, frame.ndim)).reshape(
            len(points), -1, frame.ndim
        )
        noises = self.mapping.covs(points) + self.slight
        if not (defined := np.isfinite(moved).all(axis=(1, 2)) & np.isfinite(noises).all(axis=(1, 2))).any():
            raise UnsuitedError("the dynamics are not defined at any blob")
        middles, ahead, behind = np.split(moved[defined], [1, 1 + frame.ndim], axis=1)
        centres = middles[:, 0] + ((ahead + behind) / 2 - middles).sum(axis=1)
        images = (ahead - behind) / 2
        logs = logs[held][defined]
        noises = noises[defined]
        covs = self.ahead.inverse @ (images.swapaxes(1, 2) @ images + noises) @ self.ahead.inverse.T
        precisions = np.linalg.inv(covs)
        spots = self.ahead.coordinates(centres)
        slopes = (precisions @ spots[:, :, None])[:, :, 0]
        levels = logs - log_sum(logs, 0)
        heights = (
            levels + self.ahead.logs(0 * spots[0]) - (np.linalg.slogdet(covs)[1] + (slopes * spots).sum(axis=1)) / 2
        )
        firsts, seconds = np.triu_indices(frame.ndim)
        bends = precisions[:, firsts, seconds] * np.where(firsts == seconds, -0.5, -1.0)
        return Blobs(
            points[defined], sides, images, centres, noises, np.column_stack([heights, slopes, bends]).T.copy()
        )

    def _monomials(self, points: Array) -> Array:
        """1, the coordinates and their products. With these, all pairs of blob and point are one matrix product."""
        spots = self.mapping.step.space.nearest(points - self.ahead.mean) @ self.ahead.inverse.T
        firsts, seconds = np.triu_indices(self.ahead.ndim)
        return np.column_stack([np.ones(len(spots)), spots, spots[:, firsts] * spots[:, seconds]])

    def _pairs(self, member: int, monomials: Array) -> Iterator[Array]:
        """Yields the log of each blob's term at each point, in blocks (points, blobs) that fit the cache."""
        terms = self.blobs[member].terms
        length = max(CACHED_PAIRS // terms.shape[1], LEAST_BLOCK)
        return (monomials[start : start + length] @ terms for start in range(0, len(monomials), length))

    def logs(self, member: int, points: Array) -> Array:
        """Returns the predicted log-density (n,) of one member at `points` (n, d)."""

        def part(monomials: Array) -> Array:
            return np.concatenate([_log_sums(block) for block in self._pairs(member, monomials)])

        return in_blocks(part, self._monomials(points), self.blobs[member].terms.size)

    def draw(self, after: Array, rng: np.random.Generator) -> Array:
        """Draws a state before the step for each of `after` (n, d): a blob, then a point in it by Matheron's rule."""
        blobs = self.blobs[0]
        blocks = self._pairs(0, self._monomials(after))
        rows = np.concatenate([(block + rng.gumbel(size=block.shape)).argmax(axis=1) for block in blocks])
        images = blobs.images[rows]
        within, steps = rng.standard_normal((2, *after.shape))
        misses = self.mapping.step.space.nearest(after - blobs.centres[rows])
        misses -= np.einsum("nab,nb->na", np.linalg.cholesky(blobs.noises[rows]), steps)
        misses -= np.einsum("na,nab->nb", within, images)
        within += (images @ np.linalg.solve(images.swapaxes(1, 2) @ images + blobs.noises[rows], misses[:, :, None]))[
            :, :, 0
        ]
        return blobs.points[rows] + within @ blobs.sides


@compiled_reordering
def _log_sums(logs: Array) -> Array:
    """Returns log Σ exp of each row of `logs`. Runs of terms that are too small to show are passed over."""
    result = np.empty(len(logs))
    tops = np.empty(logs.shape[1] // RUN + 1)
    for row in range(len(logs)):
        top = -np.inf
        total = 0.0
        for run in range(tops.size):
            part = logs[row, run * RUN : (run + 1) * RUN]
            highest = -np.inf
            for index in range(part.size):
                highest = part[index] if part[index] > highest else highest
            tops[run] = highest
            top = max(top, highest)
        for run in range(tops.size):
            part = logs[row, run * RUN : (run + 1) * RUN]
            for index in range(part.size if tops[run] > top - NEGLIGIBLE else 0):
                total += quick_exp(part[index] - top)
        result[row] = top + math.log(total)
    return result
