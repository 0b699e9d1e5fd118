"""The log-likelihood of each series of a batch, with the terms of its gradient, on nodes that last between calls."""

import hashlib
import math
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from pointmass._engine.batches.trying import Layout, Purpose
from pointmass._fitting.fisher.alone import add_terms_of_series
from pointmass._fitting.fisher.batched import add_terms_of_batch
from pointmass._fitting.fisher.terms import Needs, Sums
from pointmass._fitting.held_batches import BatchPass, Shared, in_batches, on_held_lattices
from pointmass._fitting.replay import SeriesRun
from pointmass._inputs.given import Given
from pointmass._results.runs import members_of, purpose_for
from pointmass._results.shortfalls import Miss
from pointmass._runtime.blame import forgiving_the_user
from pointmass._runtime.compute import Array

# The nodes of this many different sets of data are remembered: a training set, a validation set, and some to spare.
REMEMBERED = 16
# Series that no batch took are tried in one again at every so-manyth call.
TRIED_AGAIN = 8
# An untrained model is surprised by the data, and so gets wide lattices that never fail later. All are therefore
# forgotten at this call, and each time that the number of calls has doubled.
FIRST_FRESH_START = 16


class Evaluation(NamedTuple):
    values: Array
    """(s,): minus infinity for a series that is impossible."""
    sums: Sums
    misses: dict[Hashable, Miss]
    reasons: dict[Hashable, str]
    """Why each impossible series is. These two are by the series' numbers."""

    @staticmethod
    def impossible(count: int, reason: str) -> "Evaluation":
        """Of `count` series that are all impossible for the same reason."""
        return Evaluation(np.full(count, -math.inf), Sums.empty(), {}, dict.fromkeys(range(count), reason))


class HeldNodes:
    """The lattices that served the latest calls. It holds nothing of a model, and is empty when copied or pickled."""

    def __init__(self) -> None:
        self._by_data: dict[bytes, tuple[Shared, int]] = {}
        """For each set of data, its batches and the calls since its other series were tried."""
        self._latest: dict[Purpose, Layout] = {}
        self._calls = 0

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return HeldNodes, ()

    def passes(self, given: Sequence[Given], purpose: Purpose) -> tuple[list[BatchPass], list[int]]:
        """The passes of the batches, and the numbers of the series that are in none.

        Data that was seen before is replayed on its old nodes. New data is judged, first on the latest nodes.
        """
        self._calls += 1
        if self._calls >= FIRST_FRESH_START and self._calls.bit_count() == 1:
            self._by_data.clear()
            self._latest.clear()
        members = members_of(given)
        key = _digest(given, purpose)
        passes: list[BatchPass] = []
        near, calls = self._by_data.pop(key, (None, 0))
        if near is None or (near.left and calls >= TRIED_AGAIN):
            calls = 0
            shared = in_batches(members, list(range(len(members))), purpose, self._latest.get(purpose), passes)
        else:
            shared = on_held_lattices(members, near, purpose, passes)
        self._by_data = dict([*self._by_data.items(), (key, (shared, calls + 1))][-REMEMBERED:])
        if shared.batches:
            self._latest = {purpose: shared.batches[-1].layout}
        return passes, shared.left


def _digest(given: Sequence[Given], purpose: Purpose) -> bytes:
    digest = hashlib.blake2b(repr(purpose).encode())
    for one in given:
        for table in (one.series.values, one.series.inputs):
            digest.update(b"-" if table is None else repr(table.shape).encode() + table.tobytes())
    return digest.digest()


def evaluate(
    given: Sequence[Given],
    needs: Needs,
    nodes: HeldNodes,
    limits: tuple[float, int | None, float | None],
    *,
    with_terms: bool,
) -> Evaluation:
    """`with_terms`, also the terms of the gradient. `limits` are the tolerance, `max_nodes` and `max_work`."""
    found = Evaluation(np.full(len(given), -math.inf), Sums.empty(), {}, {})
    ndim = given[0].prior.grid.ndim
    purpose = purpose_for(ndim, *limits, likelihood_only=True)
    left = list(range(len(given)))
    # If each step has an operator of its own, a batch saves only fixed work. In 2-D its larger lattice costs more.
    if needs.steps_alike or (ndim == 1 and (needs.gaussian_steps or not with_terms)):
        passes, left = nodes.passes(given, purpose)
        for batch in passes:
            found.values[batch.numbers[batch.stands]] = batch.log_likelihoods[batch.stands]
            if with_terms:
                with np.errstate(all="ignore"):
                    add_terms_of_batch(found.sums, batch, needs)
    for number in left:
        with forgiving_the_user() as forgiven:
            _alone(found, SeriesRun(given[number], *limits), number, with_terms=with_terms)
        if forgiven.error is not None:
            if not isinstance(forgiven.error, ValueError | ArithmeticError):
                raise forgiven.error
            found.reasons[number] = str(forgiven.error)
    return found


def _alone(found: Evaluation, run: SeriesRun, number: int, *, with_terms: bool) -> None:
    """Adds one series to what has been `found`."""
    if with_terms:
        sums = Sums.empty()
        estimates, miss = add_terms_of_series(sums, run.controller, run.steps, number)
        found.values[number] = estimates.log_likelihood
        for whole, part in zip(found.sums, sums, strict=True):
            whole.extend(part)
    else:
        found.values[number], miss = run.to_tolerance()
    if miss is not None:
        found.misses[number] = miss
