"""A path of a Markov chain and its measurements."""

from typing import Any

import numpy as np

from pointmass._engine.counted.passing import OnNodes
from pointmass._engine.counted.precision import Precision
from pointmass._inputs.by_regime import is_listed
from pointmass._inputs.given import Given
from pointmass._inputs.steps import Step
from pointmass._numerics.given_nodes import GivenNodes
from pointmass._results.chain_setup import for_batch
from pointmass._runtime.compute import Array
from pointmass._runtime.progress import progress
from pointmass.errors import InputError
from pointmass.markov.counts import CountLaw
from pointmass.simulation.measurements import draw_measurement

# The accuracy of time steps, and the depth to which moves are held: no simulation is long enough to miss what is left.
TOLERANCE = 1e-3
DEPTH = 25.0


def draw_chain(given: Given, rng: np.random.Generator) -> tuple[Array, Array, list[Array]]:
    """The numbers (T,) of the states, their coordinates (T, d), and each step's measurement."""
    parts, steps = for_batch([given], TOLERANCE, measured=False)
    start = parts.starts[0]
    nodes = parts.nodes or GivenNodes.counts(start.first + np.arange(start.levels.size))
    sensors: Any = given.sensor
    if is_listed(sensors) and len(sensors) != nodes.size:
        raise InputError(f"the measurement is a list of {len(sensors)}, but there are {nodes.size} states")

    def after(number: int, step: Step) -> int:
        law = step.chain._law
        if isinstance(law, CountLaw):
            masses = law.row(number, step.u, step.k - 1)
            return int(rng.choice(masses.size, p=masses / masses.sum()))
        transfer = parts.transitions.of([step], nodes, Precision(DEPTH, in_logs=False))[0]
        lines, (line,) = transfer.lines(np.array([number]), back=False)
        entries = slice(lines.starts[line], lines.starts[line + 1])
        masses = np.exp(lines.logs[entries])
        return int(rng.choice(lines.others[entries], p=masses / masses.sum()))

    numbers = [int(OnNodes(nodes, start.on(nodes)).draw(1, rng).regimes[0])]
    points = []
    measurements = []
    with progress("simulating", steps.end, "step") as bar:
        for k in range(steps.end):
            if k:
                numbers.append(after(numbers[-1], steps[k]))
            points.append(np.array([float(numbers[-1])]) if parts.nodes is None else nodes.points[numbers[-1]])
            sensor = sensors[numbers[-1]] if is_listed(sensors) else sensors
            measurements.append(draw_measurement(sensor, points[-1][None], k, rng))
            bar.update()
    return np.array(numbers), np.array(points), measurements
