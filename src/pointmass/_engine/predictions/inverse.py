"""Finding the state that f takes to a given point."""

import numpy as np

from pointmass._engine.goal import NEEDED_DEPTH
from pointmass._engine.lattices.frames import JITTER
from pointmass._numerics.log_density import LogDensity
from pointmass._numerics.transitions import LinearTransition, Transition
from pointmass._runtime.compute import TINY, Array, compiled, compiled_inner
from pointmass._runtime.user_functions import where_defined
from pointmass.errors import InputError

# Newton's method takes at most this many steps. It has arrived when one is shorter than this, in sd.
NEWTON_STEPS = 12
ARRIVED = 1e-5
# Its second step goes at most twice this many sd, and each later one twice as far again.
TRUSTED = 3.0
# Slopes are differences over this many sd: a little above the root of the rounding error. For a state that lies n sd
# from zero, where rounding is worse, the step is the second number times n to the third.
DIFFERENCE = 2e-7
FAR_DIFFERENCE = 1e-8
FAR_POWER = 0.7
# Starts are sought among at most this many images.
MOST_STARTS = 3000
# The thinnest that a linear map may press a density, beside the predicted sd along the state's axes.
THINNEST = 1e-6
# Far from zero it must also stay this share of the state's size, but no thicker than this, in sd.
ROUNDING = 1e-12
THICKEST = 0.1
# The square of a smaller sd is no longer a float.
LEAST_SD = 1e-140


def _spread_of(source: LogDensity) -> Array:
    """The covariance (d, d) of `source` in its lattice's coordinates, made positive definite by a trace of a cell.

    A step that ran out of work may have left all of the mass on one node, which is no fault of the model.
    """
    cell = source.lattice.cells[source.logs.argmax()]
    return source.spread + np.diag(JITTER * (source.spread.diagonal() + np.square(cell)) + TINY)


def thickened(transition: LinearTransition, source: LogDensity, noise: Array) -> LinearTransition:
    """The transition itself, or one that can be undone and differs from it by a millionth of an sd."""
    lattice = source.lattice
    matrix = transition.matrix
    mean = lattice.states(source.centre)
    factor = lattice.matrix @ np.linalg.cholesky(_spread_of(source))
    moved = matrix @ factor
    centre = transition.move(mean)
    sds = np.sqrt(np.square(moved).sum(axis=1) + noise.diagonal())
    if not (sds > LEAST_SD).all():
        raise InputError(f"axis {sds.argmin()} of the prediction has no spread, and so no density; give it some noise")
    least = min(max(THINNEST, ROUNDING * float((np.abs(centre) / sds).max())), THICKEST)
    left, sizes, right = np.linalg.svd(moved / sds[:, None])
    if sizes[-1] >= least:
        return transition
    matrix = (sds[:, None] * (left * np.maximum(sizes, least)) @ right) @ np.linalg.inv(factor)
    changed = LinearTransition(matrix, centre - matrix @ mean, transition.noise)
    changed.space = transition.space
    return changed


class Inverse:
    """Newton's method on f, started from the `images` of the `held` nodes of `source`."""

    def __init__(
        self, transition: Transition, source: LogDensity, images: Array, held: Array, arrived: float = ARRIVED
    ) -> None:
        self.transition = transition
        self.space = transition.space
        lattice = source.lattice
        self.arrived = arrived
        self.nodes = lattice.points[held]
        self.images = images
        self.source = source
        self.top = int(source.levels[held].argmax())
        sds = np.sqrt(_spread_of(source).diagonal())
        # Columns: one sd along each axis of the lattice.
        self.axes = lattice.matrix * sds
        from_zero = np.abs(lattice.coordinates(self.nodes[self.top]) / sds).max()
        self.step = max(DIFFERENCE, FAR_DIFFERENCE * from_zero**FAR_POWER)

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
        """For each of `targets`, a node whose image is near it, from which Newton's method can start."""
        from scipy.spatial import KDTree

        every = slice(None, None, len(self.images) // MOST_STARTS + 1)
        periodic = self.space.periodic
        scales = self.images.std(axis=0)

        def embedded(points: Array) -> Array:
            radii = self.space.periods[periodic] / (2 * np.pi)
            turns = np.exp(1j * points[:, periodic] / radii) * radii / scales[periodic]
            return np.column_stack([(points / scales)[:, ~periodic], turns.real, turns.imag])

        return self.nodes[every][KDTree(embedded(self.images[every])).query(embedded(targets), eps=1.0)[1]]

    def _move(self, points: Array) -> Array:
        def needed() -> Array:
            return self.source.at(points) > self.source.logs.max() - NEEDED_DEPTH

        return np.broadcast_to(where_defined(self.transition.move_where_defined, points, needed), points.shape)

    def _solve(self, states: Array, targets: Array, alike: bool = False) -> tuple[Array, Array]:
        """Newton's method from `states` towards `targets`, with results as for a call.

        `alike` says that all start from one state, so that the first step needs f only there.
        """
        ndim = self.space.ndim
        volumes = np.full(len(states), np.inf)
        active = np.arange(len(states))
        offsets = np.vstack([np.zeros(ndim), self.step * self.axes.T])
        unit = np.linalg.slogdet(self.axes)[1]
        for done in range(NEWTON_STEPS):
            current = states[active[:1] if alike and not done else active]
            # NumPy is slow to broadcast along a short last axis.
            points = current.ravel() + np.tile(offsets, len(current))
            images = self._move(points.reshape(-1, ndim)).reshape(ndim + 1, -1, ndim)
            changes = self.space.nearest(images[1:] - images[0])
            misses = self.space.nearest(targets[active] - images[0])
            moves, sizes, lengths = _solve_each(changes / self.step, np.ascontiguousarray(misses))
            states[active] += (
                moves * np.minimum(1, (TRUSTED if done else np.inf) * 2.0**done / lengths)[:, None] @ self.axes.T
            )
            arrived = (lengths < max(self.arrived, self.step)) & (done > 0 or not alike)
            volumes[active[arrived]] = sizes[arrived] - unit
            if not (active := active[~arrived & (lengths < np.inf)]).size:
                break
        return np.nan_to_num(states), volumes


@compiled_inner
def _eliminate(work: Array) -> float:
    """Gauss–Jordan elimination of (d, d + 1) in place, with partial pivoting. It returns ± the determinant."""
    ndim = len(work)
    determinant = 1.0
    for pivot in range(ndim):
        best = pivot
        for row in range(pivot, ndim):
            best = row if abs(work[row, pivot]) > abs(work[best, pivot]) else best
        for column in range(ndim + 1):
            swapped = work[pivot, column]
            work[pivot, column] = work[best, column]
            work[best, column] = swapped
        determinant *= work[pivot, pivot]
        for row in range(ndim):
            factor = work[row, pivot] / work[pivot, pivot] if row != pivot else 0.0
            for column in range(pivot, ndim + 1):
                work[row, column] -= factor * work[pivot, column]
    return determinant


@compiled
def _solve_each(columns: Array, vectors: Array) -> tuple[Array, Array, Array]:
    """For matrices as (column, n or 1, row): each one's solution, its log |determinant| and its largest entry.

    A singular one gives NaN, where NumPy would refuse them all.
    """
    count, ndim = vectors.shape
    solutions = np.empty((count, ndim))
    sizes = np.empty(count)
    lengths = np.zeros(count)
    work = np.empty((ndim, ndim + 1))
    for entry in range(count):
        for row in range(ndim):
            work[row, ndim] = vectors[entry, row]
            for column in range(ndim):
                work[row, column] = columns[column, min(entry, columns.shape[1] - 1), row]
        sizes[entry] = np.log(abs(_eliminate(work)))
        for row in range(ndim):
            solutions[entry, row] = solution = work[row, ndim] / work[row, row]
            lengths[entry] = max(lengths[entry], abs(solution)) if abs(solution) < np.inf else np.inf
    return solutions, sizes, lengths
