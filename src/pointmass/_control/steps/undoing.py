"""Finding the state that f takes to a given point."""

import numpy as np

from pointmass._numerics.log_density import LogDensity
from pointmass._numerics.transitions import LinearTransition, Transition
from pointmass._runtime.compute import Array, compiled
from pointmass._runtime.user_functions import where_defined
from pointmass.errors import InputError

NEWTON_STEPS = 12
# The thinnest that a linear map may press a density, beside the predicted sd along the state's axes.
THINNEST = 1e-6


def thickened(transition: LinearTransition, source: LogDensity, noise: Array) -> LinearTransition:
    """The transition itself, or one that can be undone and differs from it by a millionth of an sd."""
    lattice, matrix = source.lattice, transition.matrix
    mean = lattice.states(source.centre)
    spread = source.spread + np.diag(1e-12 * source.spread.diagonal() + 1e-300)
    factor = lattice.matrix @ np.linalg.cholesky(spread)
    moved, centre = matrix @ factor, transition.move(mean)
    sds = np.sqrt(np.square(moved).sum(axis=1) + noise.diagonal())
    if not (sds > 1e-140).all():
        raise InputError(f"axis {sds.argmin()} of the prediction has no spread, and so no density; give it some noise")
    least = min(max(THINNEST, 1e-12 * float((np.abs(centre) / sds).max())), 0.1)
    left, sizes, right = np.linalg.svd(moved / sds[:, None])
    if sizes[-1] >= least:
        return transition
    matrix = (sds[:, None] * (left * np.maximum(sizes, least)) @ right) @ np.linalg.inv(factor)
    changed = LinearTransition(matrix, centre - matrix @ mean, transition.noise)
    changed.space = transition.space
    return changed


class Undoing:
    """Newton's method on f, started from the `images` of the `held` nodes of `source`."""

    def __init__(self, transition: Transition, source: LogDensity, images: Array, held: Array) -> None:
        self.transition, self.space, lattice = transition, transition.space, source.lattice
        self.nodes, self.images, self.source = lattice.points[held], images, source
        self.top = int(source.levels[held].argmax())
        # Columns: one sd along each axis of the lattice.
        self.axes = lattice.matrix * np.sqrt(source.spread.diagonal())
        self.step = max(
            2e-7,
            1e-8 * np.abs(lattice.coordinates(self.nodes[self.top]) / np.sqrt(source.spread.diagonal())).max() ** 0.7,
        )

    def __call__(self, targets: Array) -> tuple[Array, Array]:
        """The states, and the log of the factor by which f changes volumes there; infinite where none was found."""
        if self.transition.matrix is not None:
            matrix = self.transition.matrix
            states = (targets - self.transition.move(np.zeros(len(matrix)))) @ np.linalg.inv(matrix).T
            return states, np.full(len(targets), np.linalg.slogdet(matrix)[1])
        with np.errstate(all="ignore"):
            if self.space.ndim == 1:
                return self._solve(self._nearest(targets), targets)
            states, volumes = self._solve(np.tile(self.nodes[self.top], (len(targets), 1)), targets, alike=True)
            if (lost := ~(volumes < np.inf)).any():
                states[lost], volumes[lost] = self._solve(self._nearest(targets[lost]), targets[lost])
        return states, volumes

    def _nearest(self, targets: Array) -> Array:
        from scipy.spatial import KDTree

        every = slice(None, None, len(self.images) // 3000 + 1)
        periodic, scales = self.space.periodic, self.images.std(axis=0)

        def embedded(points: Array) -> Array:
            radii = self.space.periods[periodic] / (2 * np.pi)
            turns = np.exp(1j * points[:, periodic] / radii) * radii / scales[periodic]
            return np.column_stack([(points / scales)[:, ~periodic], turns.real, turns.imag])

        return self.nodes[every][KDTree(embedded(self.images[every])).query(embedded(targets), eps=1.0)[1]]

    def _move(self, points: Array) -> Array:
        def needed() -> Array:
            return self.source.at(points) > self.source.logs.max() - 13

        return np.broadcast_to(where_defined(self.transition.move_where_defined, points, needed), points.shape)

    def _solve(self, states: Array, targets: Array, alike: bool = False) -> tuple[Array, Array]:
        """`alike` says that all start from one state, so the first step needs f only there."""
        ndim, volumes, active = self.space.ndim, np.full(len(states), np.inf), np.arange(len(states))
        offsets, unit = np.vstack([np.zeros(ndim), self.step * self.axes.T]), np.linalg.slogdet(self.axes)[1]
        for done in range(NEWTON_STEPS):
            current = states[active[:1] if alike and not done else active]
            images = self._move((current[:, None] + offsets).reshape(-1, ndim)).reshape(-1, ndim + 1, ndim)
            slopes = self.space.nearest(images[:, 1:] - images[:, :1]).swapaxes(1, 2) / self.step
            moves, sizes = solve_each(slopes, self.space.nearest(targets[active] - images[:, 0]))
            lengths = np.abs(moves).max(axis=1)
            states[active] += (
                moves * np.minimum(1, (3 if done else np.inf) * 2.0**done / lengths)[:, None] @ self.axes.T
            )
            arrived = (lengths < max(1e-5, self.step)) & (done > 0 or not alike)
            volumes[active[arrived]] = sizes[arrived] - unit
            if not (active := active[~arrived & (lengths < np.inf)]).size:
                break
        return np.nan_to_num(states), volumes


def solve_each(matrices: Array, vectors: Array) -> tuple[Array, Array]:
    """Each matrix's solution and log |determinant|, with NaN for one that is singular. One matrix may serve all."""
    return _eliminate(np.ascontiguousarray(matrices), np.ascontiguousarray(vectors))


@compiled
def _eliminate(matrices: Array, vectors: Array) -> tuple[Array, Array]:
    count, ndim = vectors.shape
    solutions, sizes, work = np.empty((count, ndim)), np.empty(count), np.empty((ndim, ndim + 1))
    for entry in range(count):
        for row in range(ndim):
            work[row, ndim] = vectors[entry, row]
            for column in range(ndim):
                work[row, column] = matrices[min(entry, len(matrices) - 1), row, column]
        determinant = 1.0
        for pivot in range(ndim):
            best = pivot
            for row in range(pivot, ndim):
                best = row if abs(work[row, pivot]) > abs(work[best, pivot]) else best
            for column in range(ndim + 1):
                work[pivot, column], work[best, column] = work[best, column], work[pivot, column]
            determinant *= work[pivot, pivot]
            for row in range(ndim):
                factor = work[row, pivot] / work[pivot, pivot] if row != pivot else 0.0
                for column in range(pivot, ndim + 1):
                    work[row, column] -= factor * work[pivot, column]
        for row in range(ndim):
            solutions[entry, row] = work[row, ndim] / work[row, row]
        sizes[entry] = np.log(abs(determinant))
    return solutions, sizes
