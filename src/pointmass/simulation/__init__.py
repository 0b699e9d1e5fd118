"""States and measurements drawn from a model."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from pointmass._engine.predictions.prior import oriented
from pointmass._inputs.by_step import for_series
from pointmass._inputs.series import Series
from pointmass._inputs.steps import Recorded
from pointmass._inputs.timeline import Timeline
from pointmass._numerics.space import Space
from pointmass._results.runs import require_prior
from pointmass._runtime.compute import Array
from pointmass._runtime.progress import progress
from pointmass.density import Density
from pointmass.errors import InputError, require_integer
from pointmass.simulation.measurements import draw_measurement, require_drawable
from pointmass.simulation.states import draw_next, draw_prior


class Simulation(NamedTuple):
    """What `simulate` returns.

    Attributes
    ----------
    states : ndarray (T, d)
    measurements : ndarray (T, m), or (T,) if m is 1

    Examples
    --------
    >>> states, z = simulate(System(Density.gaussian([0, 0], 1), Dynamics(1, 1), Poisson([1, 0])), 5, seed=0)
    >>> states.shape, z.shape
    ((5, 2), (5,))
    """

    states: Array
    measurements: Array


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
        The measurement is any built-in one. A bare log-likelihood or
        log-density cannot be drawn from.
    steps : int, optional
        It may be left to `times`.
    inputs, times : optional
        As for `run_filter`.
    seed : int or numpy.random.Generator, optional

    Returns
    -------
    Simulation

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
    require_prior(prior)
    require_drawable(sensor)
    if not (seed is None or isinstance(seed, np.random.Generator)):
        require_integer("seed", seed, 0)
    count: Any = np.size(times) if steps is None and times is not None else steps
    require_integer("steps", count, 1)
    series = Series(np.zeros(count), inputs, times)
    rng, plan, sensor = np.random.default_rng(seed), planned(prior, dynamics, series), for_series(sensor, series)
    states, measurements = [draw_prior(prior, plan.space, 1, rng)], []
    with progress("simulating", count, "step") as bar:
        for k in range(count):
            if k:
                states.append(draw_next(plan[k], plan.space, states[-1], rng))
            measurements.append(draw_measurement(sensor, states[-1], k, rng))
            bar.update()
    z = np.array(measurements, float)
    return Simulation(np.concatenate(states), z[:, 0] if z.shape[1] == 1 else z)


def planned(prior: Density, dynamics: Any, series: Series) -> Recorded:
    """The steps of a series, in the space in which the filter reports the state."""
    timeline, ndim = Timeline(dynamics), prior.grid.ndim
    series.require_fit(timeline)
    space = Space.of(ndim) if isinstance(dynamics, list | tuple) and not dynamics else timeline.at(0).space(ndim)
    return Recorded(series, timeline, oriented(space, prior))
