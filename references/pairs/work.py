"""A limit on the work of a run that does not depend on the machine, so that a run which does not end fails."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any
from unittest.mock import patch

from pointmass._numerics.lattice import Lattice
from pointmass._runtime.user_functions import RowFunction

# Work is counted in nodes. Making any lattice costs about as much as this many of them, and a node about as much as
# this many states that a user's function is called on.
NODES_A_LATTICE, STATES_A_NODE = 300, 10
# An ordinary run of a few steps takes under a hundredth of this.
MOST_WORK = 4e6


class TooMuchWork(BaseException):
    """The run has not ended within its limit. It is no `Exception`, since the engine would try another way on one."""


@contextmanager
def limited_work(runs: float = 1) -> Iterator[None]:
    """Raises `TooMuchWork` within the block once it has done the work that so many `runs` may."""
    left = runs * MOST_WORK
    make_lattice = Lattice.__init__
    call_function = RowFunction._call

    def spend(work: float) -> None:
        nonlocal left
        left -= work
        if left < 0:
            raise TooMuchWork(f"no end within the work of {runs * MOST_WORK:,.0f} nodes")

    def counted_lattice(lattice: Lattice, *arguments: Any, **options: Any) -> None:
        make_lattice(lattice, *arguments, **options)
        spend(NODES_A_LATTICE + math.prod(lattice.shape))

    def counted_call(function: RowFunction, states: Any, *arguments: Any) -> Any:
        spend(len(states[0]) / STATES_A_NODE)
        return call_function(function, states, *arguments)

    with patch.object(Lattice, "__init__", counted_lattice), patch.object(RowFunction, "_call", counted_call):
        yield
