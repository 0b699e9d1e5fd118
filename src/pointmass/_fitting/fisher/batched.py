"""The terms of series that share a lattice. The engine's own operators give the moments of each next state."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from pointmass._engine.passes import smoother_pass
from pointmass._engine.switching.mixing import later_gains
from pointmass._fitting.fisher.terms import LEAST_MASS, Needs, Sums, Terms, prior_terms, sigma_points
from pointmass._fitting.held_batches import BatchPass
from pointmass._inputs.steps import BEGINS
from pointmass._runtime.compute import Array


def add_terms_of_batch(sums: Sums, batch: BatchPass, needs: Needs) -> None:
    """Goes back over the batch. Its transitions must be Gaussian or all alike, and its lattice must not travel."""
    chain = batch.chain
    filtered = batch.filtered
    smoothed = smoother_pass(batch.route, filtered, filtered.masses[:, -1], np.zeros(1)).masses[0, 1:]
    if not batch.stands.all():
        smoothed[~batch.stands[chain.owners]] = 0.0
    gains = later_gains(smoothed.ravel(), filtered.predicted[0].ravel()).reshape(smoothed.shape)
    series, nodes = np.nonzero(smoothed[chain.firsts] > LEAST_MASS)
    masses = smoothed[chain.firsts[series], nodes]
    sums.prior.append(prior_terms(batch.lattice.points[nodes], masses, batch.numbers[series]))
    sums.measurements.extend(_measurements(batch, smoothed, needs))
    if needs.gaussian_steps:
        sums.transitions.append(_gaussian_transitions(batch, smoothed, gains, needs))
    else:
        sums.transitions.extend(_other_transitions(batch, smoothed, gains))


def _by_series(batch: BatchPass, table: Array) -> Array:
    """The sums of the rows of each series."""
    rows = len(table)
    return sparse.csr_array((np.ones(rows), np.arange(rows), np.append(batch.chain.firsts, rows))) @ table


def _shared(batch: BatchPass, nodes: Array, k: int, values: Array, weights: Array) -> Terms:
    """From `values` (j, s, N, e) and `weights` (j, s, N) for each series at these `nodes` (N,)."""
    owners = np.tile(batch.numbers, len(values))[:, None]
    values = values.reshape(-1, *values.shape[2:])
    return Terms(batch.lattice.points[nodes], np.full(nodes.size, k), values, weights.reshape(-1, nodes.size), owners)


def _measurements(batch: BatchPass, smoothed: Array, needs: Needs) -> Iterator[Terms]:
    chain = batch.chain
    z = chain.z.reshape(len(chain.z), -1)
    nodes = np.flatnonzero(smoothed.max(axis=0) > LEAST_MASS)
    masses = smoothed[:, nodes]
    left = chain.seen & batch.stands[chain.owners]
    if needs.gaussian_readings and needs.readings_alike:
        whole = ~np.isnan(z).any(axis=1)
        left = left & ~whole
        middle = z[whole.argmax()]
        offsets = np.where(whole[:, None], z - middle, 0.0)
        squares = offsets[:, :, None] * offsets[:, None]
        powers = np.column_stack([whole, offsets, squares.reshape(len(z), -1)])
        moments = np.array([masses[rows].T @ powers[rows] for rows in map(chain.rows_of, range(len(chain.firsts)))])
        size = z.shape[1]
        seconds = moments[..., 1 + size :].reshape(*moments.shape[:2], size, size)
        values, weights = sigma_points(moments[..., 0], moments[..., 1 : 1 + size], seconds)
        yield _shared(batch, nodes, 0, values + np.nan_to_num(middle), weights)
    steps = np.zeros(len(z), int) if needs.readings_alike else chain.steps
    for k in np.unique(steps[left]).tolist():
        rows = np.flatnonzero(left & (steps == k))
        owners = batch.numbers[chain.owners[rows], None]
        yield Terms(batch.lattice.points[nodes], np.full(nodes.size, k), z[rows, None], masses[rows], owners)


def _gaussian_transitions(batch: BatchPass, smoothed: Array, gains: Array, needs: Needs) -> Terms:
    chain = batch.chain
    points = batch.lattice.points
    ndim = batch.lattice.ndim
    middle = smoothed.sum(axis=0) @ points / smoothed.sum()
    offsets = (points - middle).T
    # Row t of these tables is for the transition into row t of the chain, and its columns for the sources.
    masses = np.roll(smoothed, 1, axis=0)
    masses[chain.firsts] = 0.0
    sources = np.where(masses > 0, batch.filtered.masses[0, :-1], 0.0)
    held = masses.max(axis=0) > LEAST_MASS if needs.steps_alike else masses > LEAST_MASS

    def gathered(table: Array) -> Array:
        return _by_series(batch, table)[:, held] if needs.steps_alike else table[held]

    def moment(power: Array) -> Array:
        return gathered(batch.route.backward(gains * power, sources))

    firsts = np.stack([moment(along) for along in offsets], axis=-1)
    seconds = np.empty((*firsts.shape, ndim))
    for first, second in zip(*np.triu_indices(ndim), strict=True):
        seconds[..., first, second] = moment(offsets[first] * offsets[second])
        seconds[..., second, first] = seconds[..., first, second]
    values, weights = sigma_points(gathered(masses), firsts, seconds)
    if needs.steps_alike:
        return _shared(batch, np.flatnonzero(held), 0, values + middle, weights)
    rows, nodes = np.nonzero(held)
    return Terms(
        points[nodes], chain.steps[rows] - 1, values + middle, weights, batch.numbers[chain.owners[rows]][None]
    )


def _other_transitions(batch: BatchPass, smoothed: Array, gains: Array) -> Iterator[Terms]:
    """For a transition that is the same at all steps: each series' smoothed mass of each source with each target."""
    chain = batch.chain
    points = batch.lattice.points
    nodes = np.flatnonzero(smoothed.max(axis=0) > LEAST_MASS)
    alike = batch.route._replace(numbers=np.zeros((1, nodes.size), int))
    units = np.zeros((nodes.size, len(points)))
    units[np.arange(nodes.size), nodes] = 1.0
    if (batch.route.numbers == BEGINS).all():
        return
    probabilities = alike.backward(units, np.ones(units.shape))[:, nodes]
    for place in np.flatnonzero(batch.stands).tolist():
        rows = chain.rows_of(place)
        later = slice(rows.start + 1, rows.stop)
        pairs = gains[later][:, nodes].T @ batch.filtered.masses[0, later][:, nodes] * probabilities
        owners = np.full((nodes.size, 1), batch.numbers[place])
        yield Terms(points[nodes], np.zeros(nodes.size, int), points[nodes, None], pairs, owners)
