"""A transition from one set of sources to any lattice, in logarithms, for a step whose lattice is still sought."""

import numpy as np

from pointmass._engine.operators.base import PLAIN_DEPTH, Operator, plain
from pointmass._engine.operators.building import build, factor_logs
from pointmass._engine.operators.forms import axis_lines
from pointmass._engine.operators.kernels import Factor, Kernel, Sources
from pointmass._engine.operators.matrices import MOST_BANDS
from pointmass._numerics.lattice import Lattice
from pointmass._numerics.pair_sums import Pairs, log_ratio
from pointmass._runtime.compute import Array

# A matrix holds the kernel this far below the depth, since a lattice ends somewhat beyond it.
SPARE_DEPTH = 25.0


class LogSums:
    """The sums that carry a density from the nodes of `lattice` to any target lattice, and back.

    `levels` are the log-masses of `sources`, which are those nodes, and −inf for any that is left out.

    `log_kept` is what the bounds leave of those that are held, and `edges` are the images of their cells.
    """

    def __init__(
        self,
        kernel: Kernel,
        sources: Sources,
        lattice: Lattice,
        levels: Array,
        log_kept: Array,
        edges: Array,
        depth: float,
    ) -> None:
        self.kernel = kernel
        self.sources = sources
        self.lattice = lattice
        self.levels = levels
        self.log_kept = log_kept
        self.held = np.flatnonzero(levels > -np.inf)
        self.depth = depth + SPARE_DEPTH
        self.boxes = np.sqrt(np.square(edges).sum(axis=1))
        self.top = levels.max()
        self.masses = plain(levels - self.top)
        self.kept_levels = log_ratio(levels[self.held], log_kept)

    def forward(self, target: Lattice) -> Array:
        """The predicted log-density at the target's nodes."""
        if found := self._matrix(target):
            with np.errstate(divide="ignore"):
                return np.log(found[0].forward(self.masses[found[1]])) + (self.top - target.log_weights)
        return self._pairs(target).forward(self.kept_levels, target.points)

    def backward(self, gains: Array, target: Lattice) -> Array:
        """The sources' levels, each times Σ exp(gains) · p(target | source). `gains` include the target's weights."""
        result = np.full(self.levels.size, -np.inf)
        if not gains.max() > -np.inf:
            return result
        if found := self._matrix(target):
            operator, rows = found
            logs = gains - target.log_weights
            with np.errstate(divide="ignore"):
                result[rows] = np.log(operator.backward(plain(logs - logs.max()), self.masses[rows]))
        else:
            result[self.held] = self.kept_levels + self._pairs(target).backward(gains, target.points)
        return result

    def _matrix(self, target: Lattice) -> tuple[Operator, Array] | None:
        """An operator to `target` and the rows of the sources that it serves, or None if all pairs have to be summed.

        Beyond 1-D, a product of bands is far quicker than all pairs.
        """
        if not (1 < target.ndim <= MOST_BANDS and (self.depth < PLAIN_DEPTH or not self.kernel.gaussian)):
            return None
        factors = self.kernel.factors(self.sources, target)
        if factors is None and not (self.kernel.splits(self.sources, target) and not self.log_kept.any()):
            return None
        whole = factors is not None and axis_lines(factors, self.lattice.shape) is not None
        if whole:
            rows = np.arange(self.levels.size)
            shape = self.lattice.shape
        else:
            rows = self.held
            shape = None
        return build(self.kernel, self.sources.take(rows), shape, target, self.depth, boxes=self.boxes[rows]), rows

    def _pairs(self, target: Lattice) -> Pairs:
        """The sums over all pairs.

        On a line, a noise that is not Gaussian is averaged over the sources' cells where it is sharp.
        """
        sources = self.sources.take(self.held)
        factors = self.kernel.factors(sources, target) if target.ndim == 1 and not self.kernel.gaussian else None
        if factors is None:
            return self.kernel.pairs(sources)
        images, sds, noise = factors[0]
        axis = target.axes[0]
        boxes = self.boxes[self.held, 0]

        def log_kernel(targets: Array, rows: slice) -> Array:
            some = type(axis)(targets[:, 0], axis.weights, None, axis.limits, axis.period)
            return factor_logs(Factor(images[rows], sds[rows], noise), some, None, boxes[rows]).T

        return Pairs(log_kernel, self.held.size)
