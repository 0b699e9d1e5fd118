"""The robot of examples/robot.py, beside a bootstrap filter."""

from collections.abc import Iterator

import numpy as np

from benchmarks.timing import duration, race, verdict
from examples import robot
from pointmass import Density, run_filter
from references.example_filters import bootstrap

NEAR_SD, STEPS, PARTICLES = 0.2, 10, 200_000


def near_start() -> Iterator[list[str]]:
    measured, system = robot.simulate(STEPS, seed=2)[1], robot.system(Density.gaussian(robot.START, NEAR_SD**2, 21))
    right = run_filter(*system, measured, tolerance=1e-4, progress=False)

    def swarm() -> np.ndarray:
        rng = np.random.default_rng(0)
        return bootstrap(rng.normal(robot.START, NEAR_SD, (PARTICLES, 3)), measured, rng)[0]

    def grid() -> np.ndarray:
        return run_filter(*system, measured, tolerance=0.01, progress=False).means

    own, theirs = race(grid, swarm)
    errors = [(np.abs(method() - right.means) / right.sds).max() for method in (grid, swarm)]
    yield [
        "Robot in 3-D, `tolerance=0.01`",
        f"{duration(own / STEPS)} a step, {errors[0]:.0e} sd",
        f"{PARTICLES:,} particles: {duration(theirs / STEPS)}, {errors[1]:.0e} sd",
        f"{theirs / own:.2f}× faster",
        "5×",
        verdict(theirs >= 5 * own),
    ]
