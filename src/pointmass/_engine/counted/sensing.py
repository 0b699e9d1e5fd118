"""The log-likelihoods of some steps at the states of a Markov chain."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pointmass._engine.likelihood import Likelihood, likelihood_for
from pointmass._inputs.steps import Steps
from pointmass._numerics.given_nodes import GivenNodes
from pointmass._runtime.blame import forgiving_the_user
from pointmass._runtime.compute import Array
from pointmass.likelihoods._base import Sensor


class Sensing:
    """Reads `sensors`: one for all states, or one for each.

    If the `nodes_stay`, a user's function always gets the same states, and may look them up by their order.
    """

    def __init__(self, sensors: Sequence[Any], nodes_stay: bool, functions_may_change: bool) -> None:
        self.likelihoods = [likelihood_for(sensor) for sensor in sensors]
        self.reads_step = any(map(_reads_step, sensors, self.likelihoods))
        for likelihood in self.likelihoods:
            likelihood.rows.checked = nodes_stay
            likelihood.may_change = functions_may_change

    def table(self, nodes: GivenNodes, steps: Steps, first: int, count: int) -> Array:
        """(count, n). The row of a step without a measurement is zero."""
        alike = None if self.reads_step else steps.alike_measurements(first, count)
        if alike is None:
            return self._of_rows(nodes, steps.numbers(first, count), *steps.measurements(first, count))
        rows, places = alike
        z, seen = steps.measurements(0, steps.end)
        return self._of_rows(nodes, steps.numbers(0, steps.end)[rows], z[rows], seen[rows]).take(places, axis=0)

    def _of_rows(self, nodes: GivenNodes, numbers: Array, z: Array, seen: Array) -> Array:
        if not seen.any():
            return np.zeros((len(z), nodes.size))
        if len(self.likelihoods) == 1:
            return _table(self.likelihoods[0], nodes, numbers, z, seen)
        by_state = np.empty((nodes.size, len(z)))
        for state, likelihood in enumerate(self.likelihoods):
            by_state[state] = _table(likelihood, nodes.some(slice(state, state + 1)), numbers, z, seen)[:, 0]
        return by_state.T.copy()


def _reads_step(sensor: Any, likelihood: Likelihood) -> bool:
    if isinstance(sensor, Sensor):
        return sensor._is_subclass or bool(sensor._by_step) or not sensor._function_ignores_step
    return not likelihood.rows.ignores(2)


def _table(likelihood: Likelihood, nodes: GivenNodes, numbers: Array, z: Array, seen: Array) -> Array:
    """All steps at once. If that fails they are taken one by one, so that the error names its step and its cause."""
    with np.errstate(all="ignore"):
        with forgiving_the_user():
            return likelihood.tables([nodes], None, numbers, z, seen)[0]
        table = np.zeros((len(z), nodes.size))
        for row in np.flatnonzero(seen).tolist():
            table[row] = likelihood.at(nodes.points, z[row], int(numbers[row]))
        return table
