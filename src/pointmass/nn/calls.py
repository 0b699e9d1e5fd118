"""Calling a model's three methods, for many steps at once where they allow it."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from pointmass._runtime.compute import Array
from pointmass._runtime.user_functions import RowFunction
from pointmass.nn.laws import Law

# What a model's own code raises when it gets a tensor of the wrong shape, or None.
MISFITS = (RuntimeError, TypeError, IndexError, AttributeError, ValueError)
INTO_PYTHON = ("__bool__", "__float__", "__int__", "__index__", "item", "tolist", "numpy")


class _RowPicking(TorchFunctionMode):
    """Notices code that picks a row of `inputs`, or takes a tensor out into Python, as an `if` does.

    Such code may give the right values for all inputs that are tried, and not for another.
    """

    def __init__(self, inputs: Tensor) -> None:
        super().__init__()
        self.inputs = inputs
        self.seen = False

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = getattr(function, "__name__", "")
        if args and args[0] is self.inputs:
            self.seen |= name == "unbind" or (name == "__getitem__" and isinstance(args[1], int))
        self.seen |= name in INTO_PYTHON
        return function(*args, **(kwargs or {}))


class Calls:
    """A module's methods, which give `Law`s.

    A transition gets the input of one step as (c,). If it is found to take one for each state as (n, c), and to treat
    each row on its own, it gets that instead, and many steps then take one call.
    """

    def __init__(self, module: Any) -> None:
        self.module = module
        self.dtype = dtype_of(module)
        self.inputs_by_row = False
        transition = RowFunction(module.transition, "transition")
        self.reads_input = not transition.ignores(1)
        self.reads_step = not transition.ignores(2)
        self.measurement_reads_step = not RowFunction(module.measurement, "measurement").ignores(1)

    def tensor(self, values: Any) -> Tensor:
        return torch.tensor(np.asarray(values), dtype=self.dtype)

    def prior(self) -> Law:
        return Law("prior", self.module.prior(), None)

    def measurement(self, x: Tensor, k: int) -> Law:
        return Law("measurement", self.module.measurement(x, k), len(x))

    def transition(self, x: Tensor, u: Tensor | None, k: int) -> Law:
        """`u` is (c,), or (n, c) if `inputs_by_row`."""
        if u is not None and self.inputs_by_row:
            u = u.expand(len(x), -1)
        return Law("transition", self.module.transition(x, u, k), len(x))

    def find_how_inputs_go(self, x: Tensor, inputs: Tensor) -> None:
        """Tries the transition at states `x` (n, d), with `inputs` (n, c) that differ from row to row."""
        self.inputs_by_row = True
        try:
            together = self.transition(x, inputs, 0).log_prob(x[None])[0]
            apart = [self.transition(x, u, 0).log_prob(x[None])[0, row] for row, u in enumerate(inputs)]
            self.inputs_by_row = torch.allclose(together, torch.stack(apart), 1e-4, 1e-5, equal_nan=True)
        except MISFITS:
            self.inputs_by_row = False
        if not self.inputs_by_row:
            return
        # Code for a (c,) input, such as u[0] or u.sum(), may run on the table too and mean something else.
        try:
            plain = Law("transition", self.module.transition(x, inputs[-1], 0), len(x)).log_prob(x[None])[0, -1]
        except MISFITS:
            return
        with _RowPicking(inputs) as picking:
            self.module.transition(x, inputs, 0)
        self.inputs_by_row = not picking.seen and torch.allclose(together[-1], plain, 1e-4, 1e-5, equal_nan=True)

    def runs(self, steps: Array, series: Array | None) -> Iterator[Any]:
        """The places of states that can share a call of the transition, given their `steps` and their `series`.

        There are no `series` if there are no inputs.
        """
        by_input = series is not None and self.reads_input and not self.inputs_by_row
        if not (by_input or self.reads_step):
            yield slice(None)
            return
        keys = steps + (steps.max() + 1) * series if by_input and series is not None else steps
        yield from alike_places(keys)


def alike_places(keys: Array) -> list[Array]:
    """The places of each distinct one of the `keys`."""
    order = np.argsort(keys, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(keys[order])) + 1)


def dtype_of(module: Any) -> torch.dtype:
    """That of its first parameter or buffer of floats."""
    tensors = (tensor for tensor in (*module.parameters(), *module.buffers()) if tensor.is_floating_point())
    return next((tensor.dtype for tensor in tensors), torch.get_default_dtype())
