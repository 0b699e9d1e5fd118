"""The judge's readings of a prediction that is a Gaussian times a correction, and so has no ends of its own."""

import math

import numpy as np

from pointmass._engine.record import Readings
from pointmass._engine.single import Weighing
from pointmass._numerics.corrected import Gaussian, even_axis
from pointmass._numerics.lattice import Lattice
from pointmass._numerics.space import Space

# The stand-ins for the tails that are cut lie at this share of the depth.
END_DEPTH = 0.95


def box_of(gaussian: Gaussian, depth: float, space: Space) -> Lattice:
    """A lattice of the corners alone, along the Gaussian's axes, that reaches to where it has fallen by `depth`."""
    reach = math.sqrt(2 * depth)
    middles = (gaussian.inverse @ gaussian.mean).tolist()
    return Lattice([even_axis(middle - reach, middle + reach, 2) for middle in middles], gaussian.factor, space)


def readings_of(weighing: Weighing, gaussian: Gaussian, evidence: float, fit: float, landed: float) -> Readings:
    """Returns what the judge needs of a measurement, given the prediction's `gaussian`.

    The likelihood is probed at that Gaussian's mean, and at its farthest states along each axis of the state. The three
    numbers are as for `Weighing.readings`.
    """
    depth = weighing.attempt.goal.depth
    directions = gaussian.factor / gaussian.sds[:, None]
    ends = math.sqrt(2 * END_DEPTH * depth) * np.vstack([np.zeros(gaussian.ndim), directions, -directions])
    probes = gaussian.states(ends)
    return weighing.readings(
        lattice=box_of(gaussian, depth, weighing.space),
        probes=probes.T.copy(),
        predicted=gaussian.logs(ends),
        likelihood=weighing.likelihood_anywhere(probes),
        evidence=evidence,
        fit=fit,
        landed=landed,
        concave=False,  # so few probes cannot show that
        predicted_sds=lambda: gaussian.sds,
    )
