"""The judge: from the record of any method, how wrong its steps may be. It does not know which method that was.

It applies five safeguards, each of which sees an error that the others cannot:

- The difference of the fine and the coarse density shows what their nodes get wrong.
- The size of each kink bounds an error that both may share (`errors/kink_bounds.py`).
- The gains of the tails show whether mass that earlier steps cut off has come to matter (`errors/tails.py`).
- The likelihood beyond the nodes shows a far mode (`errors/far_modes.py`), which is then watched (`rivals.py`).
- The likelihood between the nodes shows a spike (`errors/spikes.py`).

The states of a Markov chain have nothing between them or beyond them. There, one bound on the mass that was left out
takes the place of all five (`errors/left_out.py`).

It only measures. What follows from a verdict is decided in `decisions.py`.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from pointmass._engine.attempt import Cause, Shortfall
from pointmass._engine.errors import left_out
from pointmass._engine.errors.far_modes import look_far
from pointmass._engine.errors.kink_bounds import kink_bounds
from pointmass._engine.errors.moments import ERROR_A_DIFFERENCE, UNKNOWN, pair_errors
from pointmass._engine.errors.tails import TailSums, follow
from pointmass._engine.goal import MAX_REACH, for_dimension
from pointmass._engine.likelihood import Likelihood
from pointmass._engine.method import Request
from pointmass._engine.model import Model
from pointmass._engine.record import Posteriors, Readings, Record
from pointmass._engine.rivals import latest_rivals, seen_rivals, with_rivals_as_best
from pointmass._numerics.densities import Densities
from pointmass._numerics.space import Space
from pointmass._runtime.compute import Array


class Verdict(NamedTuple):
    """On T steps."""

    errors: Array
    """(T,): the estimated error of each step's means and sds, in sd. The `shortfall` is part of it."""
    evidence_errors: Array
    """(T,): the fine density's log-likelihood of each measurement, less the coarse one's."""
    shortfall: Shortfall
    gains: Array
    """(T,): the most that a tail which was cut off may have gained, in nats."""
    far_gains: Array
    """(T,): the same for a far mode."""
    narrowest: Array
    """(d,): the spacing that shows the narrowest spike that was seen, or infinity."""
    tails: tuple[TailSums, ...]
    """Each regime's running sums after the last step."""


class _Missed(NamedTuple):
    """What the nodes of one regime may have missed. The fields are as in `Verdict`."""

    gains: Array
    far_gains: Array
    narrowest: Array
    tails: TailSums


def judge(model: Model, request: Request, record: Record) -> Verdict:
    """The verdict on the steps that a method took in answer to `request`."""
    with np.errstate(all="ignore"):
        missed = [_missed(model, request, record, regime) for regime in range(len(model.regimes))]
    gains, far_gains, narrowest, _ = missed[0]
    for other in missed[1:]:
        gains = np.maximum(gains, other.gains)
        far_gains = np.maximum(far_gains, other.far_gains)
        narrowest = np.minimum(narrowest, other.narrowest)
    tails = tuple([regime.tails for regime in missed])
    shortfall = record.shortfall
    errors = np.maximum(posterior_errors(record.posteriors), shortfall.error)
    if record.left_out is not None:
        errors = np.maximum(errors, left_out.errors_of(record.left_out))
        gains = np.maximum(gains, left_out.gain_of(record.left_out, request.goal, model.space.ndim))
    if is_outlier(float(gains[-1]), model.space.ndim):
        shortfall = Shortfall(UNKNOWN, Cause.OUTLIER)
        errors[-1] = max(errors[-1], UNKNOWN)
        # The outlier is reported once. Its gains would otherwise condemn every later step too.
        tails = tuple([sums.without_gains() for sums in tails])
    return Verdict(errors, record.evidence[0] - record.evidence[-1], shortfall, gains, far_gains, narrowest, tails)


def posterior_errors(posteriors: Posteriors) -> Array:
    """(T,): the error that the pair's difference and the kinks show, for filtered or smoothed densities.

    It is the worst of the state's error, that of the state given each regime that counts, and that of each regime's
    probability.
    """
    errors = pair_errors(posteriors.overall)
    if len(posteriors.overall) > 1:
        errors = np.maximum(errors, kink_bounds(posteriors.overall[0]))
    if len(posteriors.by_regime) == 1:
        return errors
    probabilities = np.exp(posteriors.shares)
    of_probabilities = ERROR_A_DIFFERENCE * np.abs(probabilities[0] - probabilities[-1])
    given_regime = np.column_stack([pair_errors(tables) for tables in posteriors.by_regime])
    of_regimes = np.maximum(of_probabilities, np.where(posteriors.counted, given_regime, 0.0))
    return np.maximum(errors, of_regimes.max(axis=1))


def is_outlier(gain: float, ndim: int) -> bool:
    """Whether the data went beyond the deepest tail that a lattice can hold."""
    return gain > for_dimension(MAX_REACH, ndim)


def _missed(model: Model, request: Request, record: Record, regime: int) -> _Missed:
    """Follows one regime's tails, and reads its likelihood beyond its nodes and between them."""
    space = model.space
    count = record.evidence.shape[1]
    readings = record.readings[regime]
    likelihood = model.regimes[regime].likelihood
    before = request.before.tails[regime] if request.before else TailSums.none(space.ndim)
    no_spike = np.full(space.ndim, np.inf)
    if readings is None or likelihood is None:
        return _Missed(np.full(count, before.most_gained), np.full(count, before.misfit), no_spike, before)

    z, _ = request.steps.measurements(request.first, count)
    entries = np.count_nonzero(~np.isnan(z.reshape(count, -1)), axis=1) * (readings.evidence > -np.inf)
    from_prior = request.steps.begins(request.first, count)
    from_prior[0] |= request.before is None
    tails_after = partial(
        follow,
        probes=readings.probes,
        predicted=readings.predicted,
        likelihood=readings.likelihood,
        discounts=record.discounts[:, regime],
        usual_misfit=likelihood.usual_misfit,
        depth=request.goal.depth,
        from_prior=from_prior,
    )
    tails = tails_after(before, fits=_fits(entries, readings))
    read = partial(_likelihood_at, likelihood, space, z, request.first)
    unexplored = _first_measured(tails.best, before.best, from_prior) & (not likelihood.is_concave)
    look = look_far(tails, unexplored, readings.lattice, readings.origins, request.goal.depth, read)
    seen = seen_rivals(readings, look, read)
    gains = tails.gains.max(axis=1)
    last = tails.at(count - 1)
    if (rivals := latest_rivals(seen, before.rival, from_prior)) is not None:
        beside_rivals = with_rivals_as_best(readings, rivals, entries > 0, read)
        won = tails_after(before._replace(misfit=before.rival_gain), fits=_fits(entries, beside_rivals)).misfits
        # A rough tail would lose the mode as it narrows, so this counts as a gain and not as a far gain.
        gains = np.maximum(gains, won)
        if not np.isnan(rivals[-1, 0]):
            last = last._replace(rival=rivals[-1], rival_gain=float(won[-1]))

    narrowest = no_spike
    if likelihood.may_hide_spikes:
        posteriors = record.posteriors.by_regime[regime][0]
        for row in {*_rows_to_scan(request.first, entries, record.on_new_nodes), *likelihood.unlike_rows(entries > 0)}:
            through = _mode(posteriors, row)
            spacing = likelihood.scan(space, through, readings.predicted_sds(row), z[row], request.first + row)
            narrowest = np.minimum(narrowest, spacing)
    return _Missed(gains, look.gains, narrowest, last)


def _fits(entries: Array, readings: Readings) -> Array:
    """The table that `follow` takes."""
    return np.array([entries, readings.evidence, readings.fit, readings.drop, readings.best, readings.concave])


def _first_measured(best: Array, best_before: float, from_prior: Array) -> Array:
    """(T,): which steps have the first measurement of their series, going by the `best` (T,) fit up to each."""
    earlier = np.where(from_prior, -np.inf, np.append(best_before, best[:-1]))
    return (best > -np.inf) & (earlier == -np.inf)


def _likelihood_at(
    likelihood: Likelihood, space: Space, z: Array, first: int, rows: Array, points: Array, origins: Array | None
) -> Array:
    """The log-likelihoods (rows, n) of some rows' measurements at `points` (n, d) plus their origins, or NaN."""
    return likelihood.anywhere(space, points, origins, first + rows, z[rows])


def _rows_to_scan(first: int, entries: Array, on_new_nodes: bool) -> list[int]:
    """The rows whose likelihood is scanned for spikes, of those that have `entries` (T,) in their measurement.

    They are the first on any nodes, and the steps 1, 2, 4, 8, …, so that the cost fades on a lattice that is kept.
    """
    end = first + len(entries)
    powers = [1 << bit for bit in range(math.ceil(math.log2(end))) if 1 << bit >= first]
    steps = {first, *powers} if on_new_nodes else set(powers)
    return [k - first for k in sorted(steps) if entries[k - first]]


def _mode(posteriors: Densities, row: int) -> Array:
    """(d,): the node at which one row's density is highest."""
    lattice = posteriors.lattice
    node = lattice.points[(posteriors.levels[row] - lattice.log_weights).argmax()]
    return node if posteriors.origins is None else node + posteriors.origins[row]
