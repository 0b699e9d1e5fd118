"""Whole filters at equal accuracy: a loop of `predict` with and without the network, and the controller."""

from functools import partial

import numpy as np

from benchmarks.timing import duration, race
from examples import growth, robot
from pointmass import Density, Dynamics, InputError, Measurement, System, predict, run_filter, update
from pointmass.evaluation.tables import Table

ACCURACY = 0.01


def _pendulum(steps: int) -> tuple[System, np.ndarray]:
    def swing(x: np.ndarray, u: object, k: int) -> np.ndarray:
        return np.column_stack([x[:, 0] + 0.3 * x[:, 1], x[:, 1] - 0.3 * np.sin(x[:, 0] + 0.3 * x[:, 1])])

    rng, states = np.random.default_rng(4), [np.array([1.0, 0.0])]
    for k in range(steps - 1):
        states.append(swing(states[-1][None], None, k)[0] + rng.normal(0, 0.1, 2))
    sensor = Measurement(lambda x, k: np.sin(x[:, 0]), 0.01)
    return System(Density.gaussian([1, 0], 0.1), Dynamics(swing, 0.01), sensor), np.sin(states)[:, 0] + rng.normal(
        0, 0.1, steps
    )


def _by_rule(system: System, z: np.ndarray, rule: str, nodes: int) -> np.ndarray:
    density, means = Density.gaussian(system.prior.mean, system.prior.cov, nodes, 5), []
    for k, seen in enumerate(z):
        density = update(density, system.log_likelihood, seen, k, adapt=False).density
        means.append(density.mean)
        density = predict(density, system.dynamics, rule, k=k).density
    return np.array(means)


def table() -> Table:
    driving = robot.system(Density.gaussian(robot.START, 0.2**2, 21))._replace(
        dynamics=Dynamics(robot.drive, robot.STEP_SD**2)
    )
    contests = {
        "1-D growth model": (
            System(Density.gaussian(0, 5), Dynamics(growth.f, 10), Measurement(growth.h, 1)),
            growth.simulate(100, seed=8)[1],
            (60, 80, 110, 150, 200, 270, 360, 500),
        ),
        "2-D pendulum": (*_pendulum(30), (22, 33, 50, 64, 80, 100, 128)),
        "3-D robot": (driving, robot.simulate(8, seed=2)[1], (21, 25, 30, 36, 44)),
    }
    rows = []
    for name, (system, z, sizes) in contests.items():
        right, cells = run_filter(*system, z, tolerance=1e-4, progress=False), []

        def error(means: np.ndarray, right: object = right) -> float:
            return float((np.abs(means - right.means) / right.sds).max())

        for rule in ("auto", "switch"):
            cells.append(f"not with {sizes[-1]} nodes")
            for nodes in sizes:
                try:
                    if error(_by_rule(system, z, rule, nodes)) > ACCURACY:
                        continue
                except InputError:  # the density fell between the nodes
                    continue
                cells[-1] = (
                    f"{duration(race(partial(_by_rule, system, z, rule, nodes), rounds=1)[0] / len(z))} ({nodes})"
                )
                break
        controlled = partial(run_filter, *system, z, tolerance=ACCURACY, progress=False)
        rows.append([name, *cells, f"{duration(race(controlled)[0] / len(z))}, {error(controlled().means):.0e} sd"])
    header = ["System", "`predict`, `auto`", "`predict`, `switch`", "`run_filter`"]
    note = f"Time a step for means within {ACCURACY:g} sd, with the fewest nodes an axis that do it in brackets."
    return Table("Whole filters", header, rows, note)
