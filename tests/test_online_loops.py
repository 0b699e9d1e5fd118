"""A `Filter` sees its inputs and functions as they are at each call, however the loop around it changes them."""

import pickle
import threading
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

from pointmass import Density, Dynamics, Filter, GridWarning, Measurement, Regimes
from references.dense import kalman

pytestmark = pytest.mark.filterwarnings("error")

PRIOR = Density.gaussian(0, 1)
Z = np.random.default_rng(0).normal(0, 0.8, 24)
# Each value holds for some steps and comes back later, so that whatever was stored for it could serve again.
SHIFTS = np.tile(np.repeat([0.0, 0.4], 6), 2)
WORLD = SimpleNamespace(shift=0.0)


class Command:
    speed = 0.0


HOLDERS = {
    "dict": (dict, lambda u, value: u.update(speed=value), lambda u: u["speed"]),
    "nested": (lambda: [{"v": np.zeros(1)}], lambda u, value: u[0]["v"].fill(value), lambda u: u[0]["v"]),
    "tuple": (lambda: (np.zeros(1), "on"), lambda u, value: u[0].fill(value), lambda u: u[0]),
    "object": (Command, lambda u, value: setattr(u, "speed", value), lambda u: u.speed),
}


def pushed(z, pushes):
    """Kalman's means for x' = 0.9 x + pushes[k] + w."""
    origins = np.zeros(len(z))
    for k in range(1, len(z)):
        origins[k] = 0.9 * origins[k - 1] + pushes[k - 1]
    return kalman(0, 1, 0.9, 0.1, 1, 0.5, z - origins).means[:, 0] + origins


@pytest.mark.parametrize("holder", HOLDERS)
def test_a_refilled_input_keeps_its_value_through_a_redo(holder):
    make, fill, read = HOLDERS[holder]
    online = Filter(PRIOR, Dynamics(lambda x, u, k: 0.9 * x + read(u), 0.1), Measurement(1, 0.5))
    z = np.append(Z[:8], 20)
    u = make()
    means = []
    for reading, push in zip(z, SHIFTS, strict=False):
        fill(u, push)
        means.append(online.step(reading, u).mean[0])
    assert means == pytest.approx(pushed(z, SHIFTS), abs=1e-3)


def test_an_input_keeps_its_identity_while_it_is_unchanged():
    forward = Command()
    online = Filter(PRIOR, Dynamics(lambda x, u, k: x + (u is forward), 0.1), Measurement(1, 1))
    assert [online.step(None, forward).mean[0] for _ in range(3)] == pytest.approx([0, 1, 2], abs=1e-3)


def test_an_input_that_cannot_be_copied_warns():
    online = Filter(PRIOR, Dynamics(lambda x, u, k: x + u["speed"], 0.1), Measurement(1, 1))
    u = {"speed": 1, "lock": threading.Lock()}
    with pytest.warns(UserWarning, match="cannot be copied"):
        online.step(None, u)
    u["speed"] = 10
    assert online.step(None).mean[0] == pytest.approx(1, abs=1e-3)


def to_beacon(x, k):
    return x - WORLD.shift


SENSORS = {
    "h": Measurement(to_beacon, 0.5),
    "distribution": Measurement.from_distribution(lambda x, k: stats.norm(x[:, 0] - WORLD.shift, 0.5**0.5)),
    "function": lambda z, x, k: -np.square(z - x[:, 0] + WORLD.shift),
}


@pytest.mark.parametrize("switching", [False, True])
@pytest.mark.parametrize("sensor", SENSORS)
def test_a_measurement_reads_a_moving_beacon(sensor, switching):
    dynamics = Dynamics(0.9, 0.1)
    online = Filter(PRIOR, Regimes([dynamics] * 2, [[0.5, 0.5]] * 2) if switching else dynamics, SENSORS[sensor])
    means = []
    for reading, WORLD.shift in zip(Z, SHIFTS, strict=True):
        means.append(online.step(reading - WORLD.shift).mean[0])
    assert means == pytest.approx(pushed(Z, 0 * SHIFTS), abs=1e-3)


RATE = -np.log(0.9)
MOTIONS = {
    "f": Dynamics(lambda x, u, k: 0.9 * x + WORLD.shift, 0.1),
    "noise": Dynamics(lambda x, u, k: 0.9 * x + WORLD.shift, lambda x, u, k: 0.1 + 0 * x),
    "density": Dynamics.from_log_density(
        lambda y, x, u, k: -5 * np.square(y - 0.9 * x - WORLD.shift)[:, 0] - np.log(0.2 * np.pi) / 2
    ),
    "drift": Dynamics.continuous(lambda x, u, t: RATE * (10 * WORLD.shift - x), 0.2 * RATE / 0.19),
}


@pytest.mark.parametrize("motion", MOTIONS)
def test_the_dynamics_read_a_changing_wind(motion):
    online = Filter(PRIOR, MOTIONS[motion], Measurement(1, 0.5))
    means = []
    for k, WORLD.shift in enumerate(SHIFTS):
        means.append(online.step(Z[k], time=k).mean[0])
    assert means == pytest.approx(pushed(Z, SHIFTS[1:]), abs=1e-3)


@pytest.mark.parametrize("pickled", [False, True])
def test_a_redo_warns_if_the_beacon_has_moved(pickled):
    online = Filter(PRIOR, Dynamics(0.9, 0.1), SENSORS["h"])
    for WORLD.shift in SHIFTS[:9]:
        online.step(-WORLD.shift)
    online = pickle.loads(pickle.dumps(online)) if pickled else online
    with pytest.warns(GridWarning, match="have changed since step 5"):
        online.step(20)


def test_a_redo_is_silent_if_the_beacon_is_looked_up_by_step():
    beacons = []
    online = Filter(PRIOR, Dynamics(0.9, 0.1), Measurement(lambda x, k: x - beacons[k], 0.5))
    z = np.append(Z[:8], 20)
    for reading, shift in zip(z, SHIFTS, strict=False):
        beacons.append(shift)
        online.step(reading - shift)
    assert online.mean[0] == pytest.approx(pushed(z, 0 * SHIFTS)[-1], abs=1e-3)
