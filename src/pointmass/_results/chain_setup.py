"""From a user's arguments for a Markov chain to its controller. Series that share a model lie end to end."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from pointmass._engine.budget import Budget, default_work
from pointmass._engine.controller import Controller
from pointmass._engine.counted.method import OnStates
from pointmass._engine.counted.passing import ChainParts
from pointmass._engine.counted.precision import EXACT_REACH
from pointmass._engine.counted.ranges import END, OnCounts
from pointmass._engine.counted.sensing import Sensing
from pointmass._engine.counted.transitions import Transitions, is_exact
from pointmass._engine.goal import Goal
from pointmass._engine.model import Model
from pointmass._inputs.by_regime import each_of, is_listed
from pointmass._inputs.chains import Chain, Chained
from pointmass._inputs.given import Given, naming
from pointmass._inputs.raster_series import OnCells
from pointmass._inputs.starts import Start, start_of
from pointmass._inputs.timeline import Timeline
from pointmass._numerics.distributions import is_univariate
from pointmass._numerics.given_nodes import GivenNodes
from pointmass._runtime.tally import UNITS_A_SECOND
from pointmass._runtime.user_functions import per_state
from pointmass.errors import InputError, require_integer, require_number
from pointmass.estimates import Work
from pointmass.likelihoods._base import Sensor
from pointmass.likelihoods._of_states import of_one_state
from pointmass.markov import Markov
from pointmass.markov.counts import WORK_A_PAIR

# A batch has about this many rows at most, so that several workers can share a panel.
BLOCK_ROWS = 100_000
# A number in a table of a stretch takes about this many bytes, with the other tables and their copies.
BYTES_A_NUMBER = 200
# A step with counts may by default do the work of evaluating its law on the widest range so many times.
WIDEST_RANGES = 4
# A smaller tolerance is below the rounding of the sums.
LEAST_TOLERANCE = 1e-12


class Limits(NamedTuple):
    """As in `run_filter`."""

    tolerance: float
    max_nodes: int | None
    max_work: float | None

    def require_valid(self) -> None:
        require_tolerance_and_work(self.tolerance, self.max_work)
        if self.max_nodes is not None:
            require_integer("max_nodes", self.max_nodes, 4 * END)


def require_tolerance_and_work(tolerance: float, max_work: float | None) -> None:
    """Refuses a `tolerance` or a `max_work` that no kind of state can run with."""
    require_number("tolerance", tolerance, above=LEAST_TOLERANCE)
    if max_work is not None:
        require_number("max_work", max_work, above=0)


def no_choice_of_nodes() -> InputError:
    return InputError("the states of a Markov chain are its nodes, so leave out rule, nodes and grid")


def are_chains(given: Sequence[Given]) -> bool:
    """Whether the series have Markov chains. It refuses a mixture of those and continuous states."""
    kinds = {one.timeline.chain is not None for one in given}
    if len(kinds) > 1:
        raise InputError("some series have a Markov chain and others a continuous state; run the two kinds apart")
    return kinds.pop()


def as_sensor(sensor: Any, chain: Markov) -> Any:
    """A user's `log_likelihood`, with a built-in measurement in place of each SciPy distribution in its list."""
    if is_listed(sensor):
        if chain._counts or chain._raster:
            raise InputError("only a chain with a few states takes a list of measurements; give one that reads x")
        sensor = [of_one_state(one) for one in sensor]
    for one in each_of(sensor):
        if not (callable(one) or (one is None and chain._raster)) or is_univariate(one):
            raise InputError(
                f"log_likelihood must be a measurement, a function (z, x, k), or a list with one for each state, "
                f"not {one!r}"
            )
    return sensor


def _sensors(sensor: Any, chain: Markov, size: int | None, stack: Any) -> list[Any]:
    """One for all states or one for each, as `Sensing` takes them."""
    sensor = as_sensor(sensor, chain)
    if is_listed(sensor) and len(sensor) != size:
        raise InputError(
            f"log_likelihood is a list of {len(sensor)}, but there are {size} states; give one for each, or one for all"
        )
    if chain._raster and not isinstance(sensor, Sensor | per_state):
        return [OnCells(sensor, chain._raster, stack)]
    if stack is not None:
        raise InputError("the measurements are rasters, so log_likelihood must be None or a function that reads one")
    return each_of(sensor)


class Setting(NamedTuple):
    """What a controller for a chain is made of, beside its limits."""

    timeline: Timeline
    starts: list[Start]
    """Of each series."""
    sensor: Any
    measured: bool = True
    """False for a forecast, which has no `sensor`."""
    stack: Any = None
    """The rasters of the only series, if it has any."""
    online: bool = False


def parts_for(setting: Setting, tolerance: float) -> ChainParts:
    """What the engine needs of a chain."""
    chain = setting.timeline.chain
    assert chain is not None
    nodes = None
    if chain.states is not None:
        nodes = GivenNodes(chain.states)
    elif not chain._counts:  # a function gives the matrix, so only the prior tells how many states there are
        nodes = GivenNodes.counts(np.arange(setting.starts[0].levels.size))
    work = Work(layouts=int(nodes is not None))
    exact = nodes is not None and is_exact(chain, nodes.size)
    sensing = None
    if setting.measured:
        sensors = _sensors(setting.sensor, chain, nodes.size if nodes else None, setting.stack)
        sensing = Sensing(sensors, nodes is not None, setting.online)
    transitions = Transitions(exact, tolerance, setting.online, work)
    return ChainParts(chain, setting.timeline.is_steady, nodes, setting.starts, sensing, transitions)


def controller_of(parts: ChainParts, limits: Limits, lookback: int, table_size: float = math.inf) -> Controller:
    """The engine's controller, with the one method that a chain needs."""
    space = parts.space
    prior: Any = parts.starts[0]
    model = Model(prior, space, None, None, parts.transitions.work)
    goal = Goal.first(limits.tolerance, space.ndim, limits.max_nodes)
    goal = replace(goal, reach=EXACT_REACH) if parts.transitions.exact else goal
    method = (OnStates if parts.nodes else OnCounts)(model, parts, table_size)
    allowance = default_work(space.ndim, goal.max_nodes)
    if parts.nodes is None:
        allowance = max(allowance, WIDEST_RANGES * WORK_A_PAIR * goal.max_nodes**2 / UNITS_A_SECOND)
    budget = Budget(limits.max_work or allowance)
    return Controller(model, [method], limits.tolerance, goal, lookback, budget)


def for_batch(
    given: Sequence[Given], tolerance: float, chain: Chain | None = None, measured: bool = True
) -> tuple[ChainParts, Chained]:
    """The parts and the steps of series that share their model but for the prior. `chain` holds their data."""
    timeline = given[0].timeline
    markov = timeline.chain
    assert markov is not None
    if measured and given[0].sensor is None and given[0].series.rasters is None:
        raise InputError("log_likelihood may be None only on a map, if the measurements are a raster for each step")
    starts: dict[Hashable, Start] = {}
    keys = [id(one) if one.prior is None and markov._has_functions else id(one.prior) for one in given]
    for key, one in zip(keys, given, strict=True):
        if key not in starts:
            with naming(one.series):
                when = 0.0 if markov.unit else timeline.first
                starts[key] = start_of(one.prior, markov, one.series.first_input(), when)
    chain = chain or Chain([one.series for one in given])
    setting = Setting(timeline, [starts[key] for key in keys], given[0].sensor, measured, given[0].series.rasters)
    parts = parts_for(setting, tolerance)
    return parts, Chained(chain, timeline, parts.space)


def for_whole_series(parts: ChainParts, steps: Chained, limits: Limits, memory: float = math.inf) -> Controller:
    """A controller that can always go back to the first step, since a state that was dropped long ago may come back."""
    return controller_of(parts, limits, steps.end, memory / BYTES_A_NUMBER)


def batches_of(given: Sequence[Given], checked: Sequence[Any] | None = None) -> list[list[int]]:
    """The numbers of the series in each batch. One on a map goes alone, since its steps are large enough."""
    batches: dict[Hashable, list[list[int]]] = {}
    rows: dict[Hashable, int] = {}
    for number, (_, timeline, sensor, series) in enumerate(given):
        assert timeline.chain is not None
        sensors = tuple(map(id, each_of(sensor))), checked and tuple(map(id, each_of(checked[number])))
        data = (series.values.shape[1:], series.inputs is None, series.stamps is None)
        key = number if timeline.chain._raster else (id(timeline), sensors, data)
        if rows.get(key, BLOCK_ROWS) >= BLOCK_ROWS:
            batches.setdefault(key, []).append([])
            rows[key] = 0
        batches[key][-1].append(number)
        rows[key] += len(series)
    return [batch for of_key in batches.values() for batch in of_key]
