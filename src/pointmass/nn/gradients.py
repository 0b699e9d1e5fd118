"""The gradient of the log-likelihood: autograd of the model's own log-densities, at the smoother's terms."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from pointmass._fitting.fisher.terms import Sums, Terms
from pointmass._runtime.compute import Array
from pointmass.nn.calls import Calls, alike_places
from pointmass.nn.laws import Law, unchecked


class WithGradient(torch.autograd.Function):
    """The filter's values, with the gradient of the smoothed means. Their second derivatives differ, so it has none."""

    @staticmethod
    def forward(context: Any, values: Tensor, smoothed_means: Tensor) -> Tensor:
        return values.clone()

    @staticmethod
    def backward(context: Any, *gradients: Tensor) -> tuple[None, Tensor]:
        if torch.is_grad_enabled():
            raise NotImplementedError("log_likelihood has no second derivatives; take differences of its gradient")
        return None, gradients[0]


class SmoothedMeans:
    """Adds up the terms of `count` series under the model of `calls`.

    `inputs` (series, steps, c), `bounds` (2, d) and `limits` (2, m or 1) may each be None.
    """

    def __init__(
        self, calls: Calls, count: int, inputs: Tensor | None, bounds: Array | None, limits: Array | None
    ) -> None:
        self._calls = calls
        self._count = count
        self._inputs = inputs if calls.reads_input else None
        self._bounds = None if bounds is None else calls.tensor(bounds)
        self._limits = None if limits is None else calls.tensor(limits)

    def of(self, sums: Sums) -> Tensor:
        """(count,): the smoothed mean of log p(x, z) of each series."""
        calls = self._calls
        total = torch.zeros(self._count, dtype=calls.dtype)
        with unchecked(calls.dtype):
            for terms in sums.prior:
                total = total + self._summed(terms, slice(None), self._within_bounds(calls.prior(), terms, slice(None)))
            for terms in sums.transitions:
                total = total + self._of_transitions(terms)
            for terms in sums.measurements:
                for places in alike_places(terms.steps) if calls.measurement_reads_step else [slice(None)]:
                    law = calls.measurement(calls.tensor(terms.states[places]), int(terms.steps[places][0]))
                    logs = law.log_prob(calls.tensor(_columns(terms.values, places)), self._limits)
                    total = total + self._summed(terms, places, logs)
        return total

    def _of_transitions(self, terms: Terms) -> Tensor | float:
        calls = self._calls
        total: Tensor | float = 0.0
        series = None if self._inputs is None else np.broadcast_to(terms.owners[0], terms.steps.shape)
        for places in calls.runs(terms.steps, series) if len(terms.states) else ():
            steps = terms.steps[places]
            u = None
            if self._inputs is not None and series is not None:
                u = self._inputs[series[places].copy(), steps]
                u = u if calls.inputs_by_row else u[0]
            law = calls.transition(calls.tensor(terms.states[places]), u, int(steps[0]))
            total = total + self._summed(terms, places, self._within_bounds(law, terms, places))
        return total

    def _within_bounds(self, law: Law, terms: Terms, places: Any) -> Tensor:
        """The log-densities of a law that is cut at the bounds and renormalised."""
        logs = law.log_prob(self._calls.tensor(_columns(terms.values, places)))
        return logs if self._bounds is None else logs - law.log_within(self._bounds)

    def _summed(self, terms: Terms, places: Any, logs: Tensor) -> Tensor:
        """(count,): by series, the weighted sum of the `logs` of the terms at these `places` among the states."""
        weights = self._calls.tensor(terms.weights[:, places])
        weighted = torch.where((weights > 0) & logs.isfinite(), logs, 0.0) * weights
        by_value = terms.owners.shape[1] == 1
        sums = weighted.sum(dim=1 if by_value else 0)
        owners = np.broadcast_to(_columns(terms.owners, places).ravel(), sums.shape)
        return torch.zeros(self._count, dtype=sums.dtype).index_add(0, torch.tensor(owners), sums)


def _columns(table: Array, places: Any) -> Array:
    """Of a table whose second axis has an entry for each state, or one for all."""
    return table if table.shape[1] == 1 else table[:, places]
