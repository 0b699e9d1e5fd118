"""Several series end to end, so that they share each call; and the table of their measurements' log-likelihoods."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from pointmass._engine.goal import UnsuitedError
from pointmass._engine.likelihood import likelihood_for
from pointmass._engine.operators.bands import noise_logs
from pointmass._inputs.by_step import for_series
from pointmass._inputs.series import Series
from pointmass._numerics.axes import OPEN, Axis
from pointmass._numerics.lattice import Lattice
from pointmass._numerics.noise import IndependentNoise
from pointmass._runtime.compute import Array
from pointmass.likelihoods import Measurement, per_step
from pointmass.likelihoods._base import Sensor

# Series are chained up to this many steps, so that a table stays in the processor's cache.
CHAINED_STEPS = 1000
# The most numbers in a chain's table, or in its moves: 80 MB.
MOST_NUMBERS = 10_000_000


class Chain:
    """Some series end to end. Each is without the missing steps at its end, which tell nothing.

    `z` has the measurements of all T steps, `seen` says which were made, and `firsts` are the rows where a series
    begins.
    """

    def __init__(self, series: Sequence[Series]) -> None:
        self.series = series
        self.lengths = [int(np.flatnonzero(~member.missing).max(initial=0)) + 1 for member in series]
        self.firsts = np.cumsum([0, *self.lengths[:-1]])
        self.z = self._joined([member.values for member in series])
        self.seen = ~self._joined([member.missing for member in series])
        self.has_inputs = any(member.inputs is not None for member in series)
        self.remembered: dict[Any, Any] = {}
        """What serves every trial, by what it depends on."""

    def _joined(self, values: Sequence[Array]) -> Array:
        return np.concatenate([rows[:length] for rows, length in zip(values, self.lengths, strict=True)])

    def table(self, sensor: Any, lattice: Lattice, origins: Array | None) -> Array:
        """(T, n): each step's log-likelihood at the nodes, which are moved by that step's row of `origins`."""
        if len(self.z) * lattice.size > MOST_NUMBERS:
            raise UnsuitedError("the table of log-likelihoods would be too large")
        if origins is None and lattice.ndim == 1 and _has_edges(sensor):
            return self._averaged(sensor, lattice)
        tables = []
        for part, steps in self._sensors(sensor):
            likelihood = likelihood_for(part)
            shifts = None if origins is None else origins[steps]
            tables += likelihood.tables([lattice], shifts, 0, self.z[steps], self.seen[steps])
            lattice.remembered.pop(likelihood, None)  # the lattice outlives this system
        return np.concatenate(tables)

    def _sensors(self, sensor: Any) -> list[tuple[Any, slice]]:
        """The sensors that serve the chain, each with its rows.

        One serves all rows, unless a user's function has to be told the step in its series.
        """
        if isinstance(sensor, Sensor) and not sensor._is_subclass and sensor._function_ignores_step:
            if not (by_step := sensor._by_step):
                return [(sensor, slice(None))]
            parts = [for_series(sensor, series)._by_step for series in self.series]
            if not any(values._holds_distributions for part in parts for values in part.values()):
                tables = {name: self._joined([part[name]._table for part in parts]) for name in by_step}
                return [(sensor._with({name: per_step(table) for name, table in tables.items()}), slice(None))]
        spans = zip(self.series, self.firsts.tolist(), self.lengths, strict=True)
        return [(for_series(sensor, series), slice(first, first + length)) for series, first, length in spans]

    def _averaged(self, sensor: Measurement, lattice: Lattice) -> Array:
        """As `table`, with the noise averaged over each cell near its edges, as the engine does for a state's noise.

        Read at the nodes alone, an edge would make the log-likelihood jump as the parameters change.
        """
        z = self.z.reshape(len(self.z), -1)
        expected = sensor._shifted(lattice.space.principal(lattice.points), 0, z.shape[1])
        noise: Any = sensor._seen_noise(np.ones(z.shape[1], bool))
        table = np.zeros((len(z), lattice.size))
        for part, images, readings in zip(noise.distributions, expected.T, z.T, strict=True):
            seen = ~np.isnan(readings)
            targets = Axis(readings[seen], np.ones(seen.sum()), None, OPEN)
            table[seen] += noise_logs(part, images, targets, np.abs(np.gradient(images))).T if seen.any() else 0.0
        return table


def _has_edges(sensor: Any) -> bool:
    """Whether it is a plain `Measurement` whose noise has an edge or a kink."""
    if type(sensor) is not Measurement or sensor._by_step or sensor.low is not None or sensor.periods is not None:
        return False
    noise = sensor._given_noise
    rough = isinstance(noise, IndependentNoise) and any(
        not width for part in noise.distributions for _, width in part.features
    )
    return rough and sensor._function_ignores_step


def chains_of(series: Sequence[Series]) -> list[Chain]:
    """Groups `series` in order into chains that have one shape of measurement and are not too long."""
    groups = [[series[0]]]
    steps = len(series[0])
    for last, current in pairwise(series):
        steps += len(current)
        if steps > CHAINED_STEPS or current.values.shape[1:] != last.values.shape[1:]:
            groups.append([])
            steps = len(current)
        groups[-1].append(current)
    return [Chain(group) for group in groups]
