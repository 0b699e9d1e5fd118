"""The base class of a model that is learned from measurements."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution

from pointmass._fitting.fisher.evaluation import Evaluation, HeldNodes, evaluate
from pointmass._inputs.given import Given, listed
from pointmass._inputs.series import Series
from pointmass._inputs.timeline import Timeline
from pointmass._results.runs import require_budget
from pointmass._results.shortfalls import warn_of_series
from pointmass._runtime.arrays import as_floats
from pointmass._runtime.compute import Array
from pointmass._runtime.failures import warn_user
from pointmass._runtime.kernels import begin_run
from pointmass.errors import InputError
from pointmass.filtering import TOLERANCE, System
from pointmass.nn.calls import Calls
from pointmass.nn.gradients import SmoothedMeans, WithGradient
from pointmass.nn.systems import ImpossiblePriorError, Translated, limits_of, translated

# Beyond this dimension, the next state of each node would take too many nodes of its own.
MOST_DIMENSIONS = 2


class StateSpaceModel(torch.nn.Module):
    """A model whose prior, transition and measurement are `torch.distributions`. Subclass it, and write those three.

    Each returns a distribution over vectors: a `MultivariateNormal`, say, or a `Normal` whose parameters have a column
    for each entry. The filter reads the model as in `eval()`, so it must not be random, and runs on the processor.

    Attributes
    ----------
    bounds : (low, high) or sequence of them, optional
        Of the state, as for `Dynamics`. The prior and each transition are cut there and renormalised.
    limits : (low, high), optional
        Of the readings, as for `Measurement`. One at or beyond a limit says only that it lay there or farther out.
    constant_noise : bool
        Whether a noise that is the same at a few states may be taken to be so at all, which is much quicker.

    See Also
    --------
    pointmass.fit : For a few parameters, with standard errors and without PyTorch.

    Examples
    --------
    >>> import torch
    >>> from torch.distributions import Normal
    >>> class Level(StateSpaceModel):
    ...     def __init__(self):
    ...         super().__init__()
    ...         self.start = torch.nn.Parameter(torch.zeros(1))
    ...     def prior(self):
    ...         return Normal(self.start, 1.0)
    ...     def transition(self, x, u, k):
    ...         return Normal(x, 1.0)
    ...     def measurement(self, x, k):
    ...         return Normal(x, 1.0)
    >>> model = Level()
    >>> model.log_likelihood(torch.tensor([[[3.0]]])).sum().backward()
    >>> round(model.start.grad.item(), 3)
    1.5
    """

    bounds: Any = None
    limits: Any = None
    constant_noise = True

    def prior(self) -> Distribution:
        """The state at the first measurement.

        Returns
        -------
        torch.distributions.Distribution
            Over vectors (d,).
        """
        raise NotImplementedError(f"{type(self).__name__} must define prior(self)")

    def transition(self, x: Tensor, u: Any, k: int) -> Distribution:
        """The next state from each of the present ones.

        Parameters
        ----------
        x : Tensor (n, d)
            The states.
        u : Tensor or None
            The input of that step, (c,). Code that also works with a row for each state, (n, c), gets that, and is then
            called once for many steps.
        k : int
            The step.

        Returns
        -------
        torch.distributions.Distribution
            Over (n, d).
        """
        raise NotImplementedError(f"{type(self).__name__} must define transition(self, x, u, k)")

    def measurement(self, x: Tensor, k: int) -> Distribution:
        """The measurement at each of the states.

        Parameters
        ----------
        x : Tensor (n, d)
            The states.
        k : int
            The step.

        Returns
        -------
        torch.distributions.Distribution
            Over (n, m).
        """
        raise NotImplementedError(f"{type(self).__name__} must define measurement(self, x, k)")

    def system(self) -> System:
        """The model with its present parameters, for `run_filter` and all other verbs.

        Returns
        -------
        System
            It has a copy of the parameters, so further training does not change it.
        """
        return translated(self, None, for_verbs=True).system

    def log_likelihood(
        self,
        z: Any,
        inputs: Any = None,
        tolerance: float = TOLERANCE,
        *,
        max_nodes: int | None = None,
        max_work: float | None = None,
    ) -> Tensor:
        """The log-likelihood of each series, which is differentiable in every parameter and in the inputs.

        Parameters
        ----------
        z : tensor or array_like (series, steps, m), or a list of (steps, m)
            NaN marks what is missing, and also pads a shorter series. If m is 1, that axis may be left out.
        inputs : tensor or array_like (series, steps, c), or a list of (steps, c), optional
            `inputs[:, k]` acts between the steps k and k + 1, so the last may be left out.
        tolerance : float
            Of the filter, as for `run_filter`.
        max_nodes : int, optional
            The budget of nodes for one grid, as for `run_filter`.
        max_work : float, optional
            The budget of work for one step, as for `run_filter`.

        Returns
        -------
        Tensor (series,)
            Minus infinity for a series that is impossible, which has no gradient.

        Raises
        ------
        InputError
            If the shapes do not fit the model, an input is missing, or a gradient is wanted in 3-D or beyond.

        Warns
        -----
        GridWarning
            Names the series that missed the tolerance.
        UserWarning
            Names the series that are impossible, and gives the reason.
        """
        begin_run()
        calls = Calls(self)
        readings = _padded("z", z, torch.float64).detach().numpy()
        driving = None if inputs is None else _padded("inputs", inputs, calls.dtype)
        series = _series(readings, driving)
        limits = (tolerance, max_nodes, max_work)
        require_budget(tolerance, None, max_work, 1)
        learning = torch.is_grad_enabled() and any(
            tensor is not None and tensor.requires_grad for tensor in (*self.parameters(), driving)
        )
        found, model = self._evaluated(series, limits, learning, constant_noise=True)
        if any("constant_noise" in reason for reason in found.reasons.values()):
            found, model = self._evaluated(series, limits, learning, constant_noise=False)
        warn_of_series(found.misses, len(series))
        if found.reasons:
            number, reason = next(iter(found.reasons.items()))
            warn_user(f"the log-likelihood is −inf for {listed(list(found.reasons))}; in series {number}, {reason}")
        values = calls.tensor(found.values)
        if not learning:
            return values
        if model is None:
            return values.requires_grad_()
        calls.inputs_by_row = model.calls.inputs_by_row
        space = model.system.dynamics.space(model.system.prior.grid.ndim)
        bounds = space.bounds.T if space.has_bounds else None
        was_training = {part: part.training for part in self.modules()}
        self.eval()
        try:
            means = SmoothedMeans(calls, len(series), driving, bounds, limits_of(self)).of(found.sums)
        finally:
            for part, training in was_training.items():
                part.training = training
        return WithGradient.apply(values, means if means.requires_grad else means.requires_grad_())

    def _evaluated(
        self,
        series: list[Series],
        limits: tuple[float, int | None, float | None],
        learning: bool,
        *,
        constant_noise: bool,
    ) -> tuple[Evaluation, Translated | None]:
        """There is no model if its parameters are impossible for any data."""
        if broken := [name for name, parameter in self.named_parameters() if not parameter.isfinite().all()]:
            return Evaluation.impossible(len(series), f"the parameter {broken[0]} is not finite"), None
        examples = [one.inputs for one in series if one.inputs is not None and len(one.inputs)]
        inputs = np.concatenate(examples) if examples else None
        lacks_examples = series[0].inputs is not None and inputs is None
        try:
            model = translated(self, inputs, for_verbs=lacks_examples, constant_noise=constant_noise)
        except ImpossiblePriorError as error:
            return Evaluation.impossible(len(series), str(error)), None
        prior, dynamics, sensor = model.system
        if model.entries != series[0].values.shape[1]:
            raise InputError(
                f"measurement gives {model.entries} number(s) a state, but z has {series[0].values.shape[1]}"
            )
        if learning and prior.grid.ndim > MOST_DIMENSIONS:
            raise InputError(
                f"the log-likelihood has a gradient in 1-D and 2-D, but the state is {prior.grid.ndim}-D; its value "
                "alone is given within torch.no_grad(), and pointmass.fit needs no gradient"
            )
        timeline = Timeline(dynamics)
        given = [Given(prior, timeline, sensor, one) for one in series]
        nodes = vars(self).setdefault("_held_nodes", HeldNodes())
        return evaluate(given, model.needs, nodes, limits, with_terms=learning), model


def _padded(name: str, given: Any, dtype: torch.dtype) -> Tensor:
    """(series, steps, entries), with NaN after the end of a shorter series."""
    if isinstance(given, Sequence) and len(given):
        parts = [part if isinstance(part, Tensor) else torch.tensor(as_floats(name, part)) for part in given]
        if any(part.ndim not in (1, 2) for part in parts) or len({part.shape[1:] for part in parts}) > 1:
            raise InputError(f"each series of {name} must have the shape (steps, entries), with the same entries")
        given = torch.nn.utils.rnn.pad_sequence([part.to(dtype) for part in parts], True, math.nan)
    table = (given if isinstance(given, Tensor) else torch.tensor(as_floats(name, given))).to("cpu", dtype)
    if table.ndim not in (2, 3) or not len(table):
        raise InputError(f"{name} must have the shape (series, steps, entries), not {tuple(table.shape)}")
    return table if table.ndim == 3 else table[..., None]


def _series(z: Array, inputs: Tensor | None) -> list[Series]:
    """Each without the missing steps at its end, which tell nothing."""
    if not z.size:
        raise InputError(f"z must hold at least one step, but has the shape {z.shape}")
    measured = ~np.isnan(z).all(axis=2)
    lengths = np.maximum((measured * np.arange(1, z.shape[1] + 1)).max(axis=1), 1).tolist()
    table = None if inputs is None else inputs.detach().numpy().astype(float)
    if table is not None and (len(table) != len(z) or table.shape[1] < z.shape[1] - 1):
        raise InputError(f"inputs must have the shape ({len(z)}, {z.shape[1]}, entries), like z, not {table.shape}")
    keys = range(len(z))
    series = []
    for number, length in enumerate(lengths):
        u = None if table is None else table[number, : length - 1]
        if u is not None and not np.isfinite(u).all():
            step = np.isfinite(u).all(axis=1).argmin()
            raise InputError(f"in series {number}: the input of step {step} is missing, and inputs must be known")
        series.append(Series(z[number, :length], u, None, (number, keys)))
    return series
