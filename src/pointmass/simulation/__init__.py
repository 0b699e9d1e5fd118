"""States and measurements drawn from a model."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from pointmass._engine.predictions.prior import oriented
from pointmass._engine.switching.switch import Switch
from pointmass._inputs.by_regime import by_regime, each_of
from pointmass._inputs.by_step import for_series
from pointmass._inputs.given import Given
from pointmass._inputs.series import Series
from pointmass._inputs.steps import Recorded, Step
from pointmass._inputs.timeline import Timeline
from pointmass._numerics.space import Space
from pointmass._results.chain_setup import as_sensor
from pointmass._results.runs import first_prior, mean_of
from pointmass._runtime.compute import Array
from pointmass._runtime.progress import progress
from pointmass.density import Density
from pointmass.errors import InputError, require_integer
from pointmass.simulation.chains import draw_chain
from pointmass.simulation.measurements import draw_measurement, require_drawable
from pointmass.simulation.states import draw_next, draw_prior


class _Drawn(NamedTuple):
    states: Array
    measurements: Array


class Simulation(_Drawn):
    """What `simulate` returns. It unpacks as `states, measurements`.

    Attributes
    ----------
    states : ndarray (T, d)
        The true state at each step.
    measurements : ndarray (T, m), or (T,) if m is 1
        As `run_filter` takes them.
    regimes : ndarray (T,) of int, or None
        With `Regimes`, the number of each step's.
    state_numbers : ndarray (T,) of int, or None
        With a `Markov` chain, the number of each step's state.

    Examples
    --------
    >>> states, z = simulate(System(Density.gaussian([0, 0], 1), Dynamics(1, 1), Poisson([1, 0])), 5, seed=0)
    >>> states.shape, z.shape
    ((5, 2), (5,))
    """

    regimes: Array | None = None
    state_numbers: Array | None = None


def simulate(
    system: Any,
    steps: int | None = None,
    inputs: Any = None,
    *,
    times: ArrayLike | None = None,
    seed: int | np.random.Generator | None = None,
) -> Simulation:
    """Draws a path of the state and its measurements, to test a filter or a fit on known truth.

    Parameters
    ----------
    system : System, or (prior, dynamics, measurement)
        The measurement is any built-in one. A bare log-likelihood or log-density cannot be drawn from.
    steps : int, optional
        How many to draw. It may be left to `times`.
    inputs : sequence, optional
        `inputs[k]` acts from step k to step k + 1.
    times : array_like (T,), optional
        Of the steps. Continuous dynamics need them.
    seed : int or numpy.random.Generator, optional
        The same seed gives the same draws.

    Returns
    -------
    Simulation
        It unpacks as `states, measurements`.

    Raises
    ------
    InputError
        If an argument cannot be used, or a part of the model cannot be drawn from.

    See Also
    --------
    forecast : Draws many paths of the state, with `paths`.

    Examples
    --------
    >>> system = System(Density.gaussian(0, 1), Dynamics(0.9, 1), Measurement(1, 0.01))
    >>> states, z = simulate(system, 200, seed=0)
    >>> round(float(np.std(run_filter(*system, z).means - states)), 1)
    0.1
    """
    if not isinstance(system, tuple | list) or len(system) != 3:
        raise InputError(f"system must be a System(prior, dynamics, measurement), not {type(system).__name__}")
    prior, dynamics, sensor = system
    timeline = Timeline(dynamics)
    regimes = timeline.regimes
    if timeline.chain:
        sensor = as_sensor(sensor, timeline.chain)
        sensors = each_of(sensor)
    else:
        first_prior(prior, regimes)
        sensors = by_regime("the measurement", sensor, regimes) if regimes else [sensor]
    for one in sensors:
        require_drawable(one)
    if not (seed is None or isinstance(seed, np.random.Generator)):
        require_integer("seed", seed, 0)
    count: Any = np.size(times) if steps is None and times is not None else steps
    require_integer("steps", count, 1)
    series = Series.checked(timeline, np.zeros(count), inputs, times)
    draw = draw_chain if timeline.chain else _draw_continuous
    given = Given(prior, timeline, for_series(sensor, series), series)
    numbers, states, measurements = draw(given, np.random.default_rng(seed))
    z = np.array(measurements, float)
    drawn = Simulation(states, z[:, 0] if z.shape[1] == 1 else z)
    drawn.regimes = numbers if regimes else None
    drawn.state_numbers = numbers if timeline.chain else None
    return drawn


def _draw_continuous(given: Given, rng: np.random.Generator) -> tuple[Array, Array, list[Array]]:
    """The regimes (T,), the states (T, d), and each step's measurement."""
    prior, timeline, sensor, series = given
    regimes = timeline.regimes
    first = first_prior(prior, regimes)
    plan = planned(first, timeline.dynamics, series)
    priors, sensors = (by_regime("prior", part, regimes) if regimes else [part] for part in (prior, sensor))
    path = [0]
    if regimes:
        path = [int(rng.choice(len(priors), p=regimes._first_probabilities(mean_of(first), series.first_input(), 0)))]
    states = [draw_prior(priors[path[0]], plan.space, 1, rng)]
    measurements = []
    with progress("simulating", len(series), "step") as bar:
        for k in range(len(series)):
            if k:
                step = plan[k]
                path.append(_next_regime(step, plan.space, path[-1], states[-1], rng))
                states.append(draw_next(step.of_regime(path[-1]), plan.space, states[-1], rng))
            measurements.append(draw_measurement(sensors[path[-1]], states[-1], k, rng))
            bar.update()
    return np.array(path), np.concatenate(states), measurements


def _next_regime(step: Step, space: Space, regime: int, state: Array, rng: np.random.Generator) -> int:
    if step.regimes is None:
        return 0
    matrices, valid = (switch := Switch(step, space)).at(state)
    if not valid[0]:
        switch.require_valid(state[0])
    return int(rng.choice(matrices.shape[-1], p=matrices[0, regime]))


def planned(prior: Density, dynamics: Any, series: Series) -> Recorded:
    """The steps of a series, in the space in which the filter reports the state."""
    timeline, ndim = Timeline(dynamics), prior.grid.ndim
    space = Space.of(ndim) if timeline.is_empty else timeline.given_at(0).space(ndim)
    return Recorded(series, timeline, oriented(space, prior))
