"""The systems of `pointmass compare`. No shipped model was trained on any of them."""

from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np

from pointmass._runtime.compute import Array
from pointmass.density import Density
from pointmass.dynamics import Dynamics
from pointmass.errors import require_integer
from pointmass.filtering import System
from pointmass.likelihoods import Measurement, Volatility
from pointmass.problems.posteriors import growth as growth_step

# Metres in a pixel of the map: three seconds of arc at its latitude.
PIXEL = np.array([74.5, 92.5])
# In metres: a pixel of the cave's map, half the map's width, and how far a ray goes and in what strides.
CAVE_PIXEL, CAVE_HALF_WIDTH, RAY_LENGTH, RAY_STRIDE = 0.1, 15.0, 24.0, 0.25


class Trial(NamedTuple):
    """A system, and what drives each run of it."""

    system: System
    steps: int
    inputs: Any = None
    times: Any = None
    tolerance: float = 1e-4
    """To which the controlled filter can find its true posterior at a fair cost."""


def growth(process_variance: float = 10.0, measurement_variance: float = 1.0, steps: int = 30) -> Trial:
    """x' = x/2 + 25x/(1 + x²) + 8 cos 1.2k + w, z = x²/20 + v: steep near zero, and often bimodal."""
    sensor = Measurement(lambda x, k: x**2 / 20, measurement_variance)
    return Trial(System(Density.gaussian(0, 5), Dynamics(growth_step, process_variance), sensor), steps)


def two_wells(process_variance: float = 0.12, measurement_variance: float = 0.5, steps: int = 30) -> Trial:
    """x' = 0.7x + 0.8 tanh 2x + w, z = x² + 0.2x + v: the sensor hardly tells one well from the other."""
    dynamics = Dynamics(lambda x, u, k: 0.7 * x + 0.8 * np.tanh(2 * x), process_variance)
    sensor = Measurement(lambda x, k: x**2 + 0.2 * x, measurement_variance)
    return Trial(System(Density.gaussian(0, 1), dynamics, sensor), steps)


def volatility(persistence: float = 0.98, process_variance: float = 0.0225, steps: int = 50) -> Trial:
    """The log-variance of returns, from its stationary density: a smooth posterior under a narrow kernel."""
    prior = Density.gaussian(0, process_variance / (1 - persistence**2))
    return Trial(System(prior, Dynamics(persistence, process_variance), Volatility()), steps)


def pendulum(process_variance: float = 0.01, measurement_variance: float = 0.01, steps: int = 30) -> Trial:
    """Angle and rate, in steps of 0.3, seen through the sine of the angle."""

    def swing(x: Array, u: Any, k: int) -> Array:
        angles = x[:, 0] + 0.3 * x[:, 1]
        return np.column_stack([angles, x[:, 1] - 0.3 * np.sin(angles)])

    sensor = Measurement(lambda x, k: np.sin(x[:, 0]), measurement_variance)
    return Trial(
        System(Density.gaussian([1, 0], 0.1), Dynamics(swing, process_variance), sensor), steps, tolerance=1e-3
    )


def terrain(start: tuple[float, float] = (9000.0, 9000.0), steps: int = 30) -> Trial:
    """Navigation by the height of real ground, with the model and the mixture noise of the paper's authors."""
    from scipy import stats

    noise = stats.Mixture([stats.Normal(mu=0.0, sigma=2.0), stats.Normal(mu=20.0, sigma=2.0)], weights=[0.5, 0.5])
    prior = Density.gaussian(start, [[160, 20], [20, 90]], 41)
    system = System(prior, Dynamics(1, 100), Measurement(partial(_height, _ground()), noise))
    return Trial(system, steps, np.full((steps, 2), 50.0), tolerance=1e-3)


def cave(beams: int = 3, steps: int = 30) -> Trial:
    """A robot that circles in a cave and measures its range to the walls. Each node casts `beams` rays over a map."""
    from scipy import stats

    require_integer("beams", beams, 1)
    bearings = 0.4 + 2 * np.pi * np.arange(beams) / beams
    sensor = Measurement(partial(_ranges, np.column_stack([np.cos(bearings), np.sin(bearings)])), stats.t(4, scale=0.1))
    turns = 0.3 * np.arange(steps)
    steering = np.column_stack([np.cos(turns), np.sin(turns)])
    return Trial(System(Density.gaussian([2, 0], 0.5), Dynamics(0.7, 0.25), sensor), steps, steering, tolerance=1e-3)


@cache
def _clearance() -> Array:
    """The cave's map, as [east, north]: positive in the open, and falling through zero at the wall."""
    axis = np.arange(-CAVE_HALF_WIDTH, CAVE_HALF_WIDTH, CAVE_PIXEL)
    east, north = np.meshgrid(axis, axis, indexing="ij")
    angles = np.arctan2(north, east)
    return 10 + 1.2 * np.sin(3 * angles) + 0.5 * np.cos(7 * angles + 1) - np.hypot(east, north)


def _ranges(directions: Array, position: Array, k: int) -> Array:
    """(n, beams): each ray strides over the map until it is in the rock. From within the rock, the range is zero."""
    from scipy.ndimage import map_coordinates

    distances = np.arange(0, RAY_LENGTH, RAY_STRIDE)
    places = position.T[:, :, None, None] + directions.T[:, None, :, None] * distances
    clearances = map_coordinates(_clearance(), (places + CAVE_HALF_WIDTH) / CAVE_PIXEL, order=1, cval=-1.0)
    hit = np.argmax(clearances <= 0, axis=2, keepdims=True)
    inside = np.take_along_axis(clearances, hit, 2)
    outside = np.take_along_axis(clearances, np.maximum(hit - 1, 0), 2)
    overshoot = inside / np.where(hit > 0, inside - outside, -np.inf)
    return RAY_STRIDE * (hit - overshoot)[..., 0]


@cache
def _ground() -> Array:
    """The cubic spline through matplotlib's elevation model of the Jacksboro fault, as [east, north]."""
    from matplotlib.cbook import get_sample_data
    from scipy.ndimage import spline_filter

    survey: Any = get_sample_data("jacksboro_fault_dem.npz")
    with survey:
        return spline_filter(survey["elevation"][::-1].T.astype(float))


def _height(ground: Array, position: Array, k: int) -> Array:
    from scipy.ndimage import map_coordinates

    return map_coordinates(ground, (position / PIXEL).T, mode="mirror", prefilter=False)
