"""Random systems whose likelihood has spikes or jumps, or whose noise is bounded, with answers by a plain loop."""

from dataclasses import replace

import numpy as np

from references.catalogue.fixed_grid import AveragingLoop, Loop, Summary, centres
from references.catalogue.models import Model, make
from references.catalogue.sensors import JUMPS, Sensor
from references.dense import Answer
from references.systems import Trial

READINGS = ("clutter", "own clutter", "uniform", "quantised", "one bit", "Gaussian")
MOTIONS = ("decay", "uniform steps", "walk", "bounded", "Laplace steps")
STEPS, NODES, REACH = {1: 30, 2: 10}, 2600, 5.5


def _along(model: Model, axis: int, smoothed: bool, factor: float) -> Summary:
    """The axes move and are read on their own, so each has a 1-D answer. The filter is not told that."""
    motion, one = model.motion, slice(axis, axis + 1)
    motion = replace(motion, f=motion.f[one, one], sds=motion.sds[one], bounds=None if axis else motion.bounds)
    line = replace(model, motion=motion, sensor=Sensor(model.sensor.reading, np.eye(1)), z=model.z[:, one])
    reach = factor * (REACH + 8 * motion.sds[0] * (motion.f[0, 0] > 0.9))
    axes = centres([motion.bounds or (-reach, reach)], [int(NODES * factor**2)])
    loop = (AveragingLoop if model.name.endswith(JUMPS) else Loop)(line, axes)
    return loop.smooth() if smoothed else loop.filter()


def draw(seed: int, index: int) -> Trial:
    """Every fourth is in 2-D. A Gaussian reading goes only with bounded steps."""
    reading, ndim = READINGS[index % len(READINGS)], 1 + (index // len(READINGS) % 4 == 3)
    motion = "uniform steps" if reading == "Gaussian" else MOTIONS[index % len(MOTIONS)]
    model, rng = make(motion, reading, ndim, STEPS[ndim], [seed, index]), np.random.default_rng([seed, index, 1])
    sensor = Sensor(model.sensor.reading, np.eye(ndim))
    model = replace(model, sensor=sensor, z=sensor.simulate(model.states, rng))

    def answer(smoothed: bool, factor: float) -> Answer:
        means, sds = np.concatenate([_along(model, axis, smoothed, factor) for axis in range(ndim)], axis=-1)
        return Answer(means, sds[:, :, None] ** 2 * np.eye(ndim), np.nan)

    return Trial(f"{model.name} [rough]", model.system(), model.z, answer)
