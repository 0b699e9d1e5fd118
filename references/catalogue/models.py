"""A motion and a sensor together, with data from them."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pointmass import Density, System
from references.catalogue.motions import MOTIONS, PLAIN, Frame, Motion
from references.catalogue.sensors import READINGS, Sensor, random_sensor

PRIOR_SD = 0.8


@dataclass(frozen=True)
class Model:
    name: str
    motion: Motion
    sensor: Sensor
    states: np.ndarray
    z: np.ndarray
    times: np.ndarray | None

    def system(self, frame: Frame = PLAIN, nodes: int = 64) -> System:
        prior = Density.gaussian(frame.out(np.zeros(self.motion.ndim)), (frame.scale * PRIOR_SD) ** 2, nodes)
        return System(prior, self.motion.dynamics(frame), self.sensor.log_likelihood(frame))

    def data(self, frame: Frame = PLAIN, rows: slice = slice(None)) -> dict[str, Any]:
        inputs = self.motion.inputs(len(self.z), frame)
        parts = {"measurements": self.z, "inputs": inputs, "times": self.times}
        return {name: None if part is None else part[rows] for name, part in parts.items()}


def make(motion_kind: str, reading_kind: str, ndim: int, steps: int, seed: Any) -> Model:
    rng = np.random.default_rng(seed)
    motion = MOTIONS[motion_kind](rng, ndim)
    sensor, start = random_sensor(reading_kind, ndim, bool(motion.period), rng), rng.normal(0, PRIOR_SD, ndim)
    while motion.bounds and not motion.bounds[0] < start[0] < motion.bounds[1]:
        start = rng.normal(0, PRIOR_SD, ndim)
    states, times = motion.simulate(start, steps, rng)
    return Model(f"{ndim}-D {motion_kind}; {reading_kind}", motion, sensor, states, sensor.simulate(states, rng), times)


def kinds(seed: int, ndim: int, rounds: int, without: tuple[str, ...] = ()) -> list[tuple[str, str]]:
    """Each motion `rounds` times, with the readings dealt out among them in a seeded order."""
    readings = (
        np.random.default_rng([seed, ndim]).permutation([name for name in READINGS if name not in without]).tolist()
    )
    return [(motion, readings[index % len(readings)]) for index, motion in enumerate(list(MOTIONS) * rounds)]
