"""The likelihoods of several series as one, whose steps are the rows of their chain."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from pointmass._engine.batches.broadcasting import Broadcasting
from pointmass._engine.likelihood import Likelihood, Tables, likelihood_for
from pointmass._inputs.chains import Chain
from pointmass._numerics.lattice import Lattice
from pointmass._numerics.space import Space
from pointmass._runtime.compute import Array
from pointmass.likelihoods import per_step


class ChainedLikelihood(Likelihood):
    """It hands each row to the likelihood of its series, with the number that the step has there.

    Series that share a likelihood share each call of it. So do those whose built-in measurements differ only in their
    values by step, which are joined.

    Parameters
    ----------
    by_series : sequence of Likelihood
    chain : Chain
    first : int
        The number of the first step of each series.
    """

    def __init__(self, by_series: Sequence[Likelihood], chain: Chain, first: int) -> None:
        distinct = {likelihood: place for place, likelihood in enumerate(dict.fromkeys(by_series))}
        joined = _joined(by_series) if len(distinct) > 1 else None
        self._parts = [joined] if joined else [_for_many_rows(likelihood) for likelihood in distinct]
        self._part_of_row = np.zeros(len(chain.z), int)
        if len(self._parts) > 1:
            self._part_of_row = np.array([distinct[likelihood] for likelihood in by_series])[chain.owners]
        self._steps = np.arange(len(chain.z)) if joined else first + chain.steps
        self.may_hide_spikes = any(part.may_hide_spikes for part in self._parts)
        self.is_concave = all(part.is_concave for part in self._parts)
        self.usual_misfit = min(part.usual_misfit for part in self._parts)

    def _by_part(self, rows: Array) -> Iterator[tuple[Likelihood, Any, Array]]:
        """Each likelihood that some of the `rows` have, with their places among those and their steps."""
        if len(self._parts) == 1:
            yield self._parts[0], slice(None), self._steps[rows]
            return
        parts = self._part_of_row[rows]
        order = np.argsort(parts, kind="stable")
        for places in np.split(order, np.flatnonzero(np.diff(parts[order])) + 1):
            yield self._parts[parts[places[0]]], places, self._steps[rows[places]]

    def tables(self, lattices: list[Lattice], origins: Array | None, steps: Array, z: Array, seen: Array) -> Tables:
        tables = [np.zeros((len(z), lattice.size)) for lattice in lattices]
        for part, places, own_steps in self._by_part(steps):
            found = part.tables(lattices, _taken(origins, places), own_steps, z[places], seen[places])
            for lattice in lattices:
                lattice.remembered.pop(part, None)  # the lattice outlives this chain
            if len(self._parts) == 1:
                return found
            for table, rows in zip(tables, found, strict=True):
                table[places] = rows
        return tables

    def anywhere(self, space: Space, points: Array, origins: Array | None, steps: Array, z: Array) -> Array:
        table = np.empty((len(z), len(points)))
        for part, places, own_steps in self._by_part(steps):
            table[places] = part.anywhere(space, points, _taken(origins, places), own_steps, z[places])
        return table

    def misses_spike(
        self, lattice: Lattice, origins: Array | None, steps: Array, z: Array, held: Callable[[], Array]
    ) -> Array:
        missed = np.zeros(len(z), bool)
        entries = z[0].size
        if any(part.has_spikes(entries) for part in self._parts):
            held_nodes = held()
            for part, places, own_steps in self._by_part(steps):
                of_part = partial(_taken, held_nodes, places)
                missed[places] = part.misses_spike(lattice, _taken(origins, places), own_steps, z[places], of_part)
        return missed

    def unlike_rows(self, measured: Array) -> list[int]:
        rows = np.flatnonzero(measured)
        _, firsts = np.unique(self._part_of_row[rows], return_index=True)
        return rows[firsts].tolist()

    def scan(self, space: Space, through: Array, sds: Array, z: Any, k: int) -> Array:
        part = self._parts[self._part_of_row[k]]
        if not part.may_hide_spikes:
            return np.full(space.ndim, np.inf)
        return part.scan(space, through, sds, z, int(self._steps[k]))

    def narrowing(self, lattice: Lattice, z: Any, k: int, held: Array | None) -> Array | None:
        """Goes by the first series, and the trial finds any other that needs more."""
        return self._parts[0].narrowing(lattice, z, int(self._steps[0]), held)


def _taken(table: Array | None, places: Any) -> Any:
    return None if table is None else table[places]


def _for_many_rows(likelihood: Likelihood) -> Likelihood:
    return Broadcasting(likelihood) if type(likelihood) is Likelihood else likelihood


def _joined(by_series: Sequence[Likelihood]) -> Likelihood | None:
    """One likelihood with the values by step of all series end to end, or None if they differ in anything else."""
    sensors: list[Any] = [getattr(likelihood, "sensor", None) for likelihood in by_series]
    first = sensors[0]
    if None in sensors or not (first._by_step and first._function_ignores_step):
        return None
    if len({_all_but_values(sensor) for sensor in sensors}) > 1:
        return None
    values = {name: [getattr(sensor, name) for sensor in sensors] for name in first._by_step}
    if any(of_series._holds_distributions for every in values.values() for of_series in every):
        return None
    tables = {name: [of_series._table for of_series in every] for name, every in values.items()}
    if any(len({table.shape[1:] for table in every}) > 1 for every in tables.values()):
        return None
    return likelihood_for(first._with({name: per_step(np.concatenate(every)) for name, every in tables.items()}))


def _all_but_values(sensor: Any) -> Hashable:
    """Equal for two sensors that were made from one by giving it the values of different series."""
    arguments = sensor.__getstate__().items()
    return type(sensor), *((name, isinstance(value, per_step) or id(value)) for name, value in arguments)
