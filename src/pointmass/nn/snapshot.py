"""A copy of a model with its parameters held still, as functions of NumPy arrays for the filter."""

import copy
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch

from pointmass._runtime.compute import Array
from pointmass.errors import InputError
from pointmass.nn.calls import Calls, alike_places
from pointmass.nn.families import as_scipy
from pointmass.nn.laws import Law, unchecked

# A noise counts as the same at two states if it is to this share, which is the rounding of single precision.
SAME_NOISE = 1e-5
# A network takes this many states in one call, so that its layers stay in the processor's cache.
STATES_A_CALL = 20_000


class NoiseVariesError(InputError):
    """A noise that was the same at all states that were tried is not at another."""


def in_double(module: Any) -> Any:
    """A copy on the processor in double precision, since the filter takes differences that single precision spoils."""
    tensors = [*module.parameters(), *module.buffers()]
    tensors += [value for part in module.modules() for value in vars(part).values() if isinstance(value, torch.Tensor)]
    copies = {}
    for tensor in tensors:
        held = tensor.detach().to("cpu", torch.float64 if tensor.is_floating_point() else tensor.dtype, copy=True)
        copies[id(tensor)] = torch.nn.Parameter(held, False) if isinstance(tensor, torch.nn.Parameter) else held
    return copy.deepcopy(module, copies).eval()


class Snapshot:
    """Its methods are the f, h, noises and log-densities of a `System`.

    Attributes
    ----------
    step_noise, reading_noise : ndarray or None
        The covariance or the scale that the system takes as constant, so that each call can check it.
    """

    def __init__(self, calls: Calls, limits: Array | None) -> None:
        self.calls = calls
        self.limits = limits
        self.step_noise: Array | None = None
        self.reading_noise: Array | None = None

    @contextmanager
    def reading(self) -> Iterator[None]:
        with torch.no_grad(), unchecked(self.calls.dtype):
            yield

    def transition(self, x: Array, u: Any, k: int) -> Law:
        inputs = None if u is None else self.calls.tensor(np.ravel(u))
        return self.calls.transition(self.calls.tensor(x), inputs, k)

    def f(self, x: Array, u: Any, k: int) -> Array:
        with self.reading():
            return _centres(self.transition(x, u, k), self.step_noise)

    def _at_each(self, points: Array, inputs: Sequence[Any], steps: Sequence[int]) -> Array:
        """(T, n, d): `f` at the same `points` for each of T inputs and steps."""
        calls = self.calls
        if inputs[0] is not None and calls.reads_input and not calls.inputs_by_row:
            return np.array([self.f(points, u, k) for u, k in zip(inputs, steps, strict=True)])
        images = np.empty((len(steps), *points.shape))
        table = None if inputs[0] is None else calls.tensor(np.reshape(inputs, (len(steps), -1)))
        states = calls.tensor(points)
        with self.reading():
            for alike in alike_places(np.array(steps) * calls.reads_step):
                for rows in np.array_split(alike, min(alike.size * len(points) // STATES_A_CALL + 1, alike.size)):
                    by_state = (
                        table[rows].repeat_interleave(len(points), 0)
                        if table is not None and calls.inputs_by_row
                        else None
                    )
                    law = calls.transition(states.repeat(rows.size, 1), by_state, steps[rows[0]])
                    images[rows] = _centres(law, self.step_noise).reshape(rows.size, *points.shape)
        return images

    def covariances(self, x: Array, u: Any, k: int) -> Array:
        with self.reading():
            return _array(self.transition(x, u, k).moments()[1])

    def log_density(self, later: Array, x: Array, u: Any, k: int) -> Array:
        with self.reading():
            return _array(self.transition(x, u, k).log_prob(self.calls.tensor(later)[None])[0])

    def h(self, x: Array, k: int) -> Array:
        with self.reading():
            return _centres(self.calls.measurement(self.calls.tensor(x), k), self.reading_noise)

    def h_of_state(self, x: Array, k: int) -> Array:
        """`h` for a measurement that ignores the step. The filter sees that from the code, and saves calls."""
        return self.h(x, 0)

    def log_likelihood(self, z: Any, x: Array, k: int) -> Array:
        """It also takes a table of measurements (T, 1, m), and then gives (T, n)."""
        with self.reading():
            values = self.calls.tensor(z)
            is_table = values.ndim == 3 and values.shape[1] == 1
            limits = None if self.limits is None else self.calls.tensor(self.limits)
            law = self.calls.measurement(self.calls.tensor(x), k)
            logs = law.log_prob(values if is_table else values.reshape(1, 1, -1), limits)
            return _array(logs if is_table else logs[0])

    def log_likelihood_of_state(self, z: Any, x: Array, k: int) -> Array:
        return self.log_likelihood(z, x, 0)

    def distribution(self, x: Array, k: int) -> Any:
        with self.reading():
            return as_scipy(self.calls.measurement(self.calls.tensor(x), k))

    def distribution_of_state(self, x: Array, k: int) -> Any:
        return self.distribution(x, 0)

    def prior_pdf(self, x: Array) -> Array:
        with self.reading():
            return np.nan_to_num(np.exp(_array(self.calls.prior().log_prob(self.calls.tensor(x)[:, None])[:, 0])))


def _array(tensor: torch.Tensor) -> Array:
    return tensor.numpy().astype(float)


def centres_and_noises(law: Law) -> tuple[Array, Array]:
    """The means and covariances of a Gaussian. Of any other, the places and then all other parameters by entry."""
    if law.is_gaussian:
        means, covs = law.moments()
        return _array(means), _array(covs)
    entries: Any = law.entries
    others = [law.table(getattr(entries, name)) for name in entries.arg_constraints if name != "loc"]
    return _array(law.table(entries.loc)), _array(torch.stack(others, dim=1))


def is_same_noise(noises: Array, constant: Array) -> bool:
    """Where a noise is not defined, it does not count."""
    return not (np.abs(noises - constant) > SAME_NOISE * np.abs(constant).max(axis=-1, keepdims=True)).any()


def _centres(law: Law, constant: Array | None) -> Array:
    centres, noises = centres_and_noises(law)
    if constant is not None and not is_same_noise(noises, constant):
        raise NoiseVariesError(
            f"the noise of the {law.name} seemed constant, but is not everywhere; "
            "set constant_noise = False in the model"
        )
    return centres
