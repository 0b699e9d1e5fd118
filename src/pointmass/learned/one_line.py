"""The commonest step of `auto` in compiled code: 1-D, a linear f, and Gaussian noise that few sub-cells resolve.

Only a perceptron can run within compiled code.
At 30 nodes, Python's share of the general way costs as much as the network. A test holds both to the same numbers.
"""

import math

import numpy as np

from pointmass._numerics.interpolation import log_cubic, sub_cells
from pointmass._numerics.transport.gaussian import linear_line_sum
from pointmass._runtime.compute import Array, compiled, total
from pointmass.learned.network import forward
from pointmass.learned.quadrature import corrected, gaps_that_matter, read_outputs
from pointmass.learned.refined_sum import DIRECT_FACTOR
from pointmass.learned.unaided import CONVERGED, QUADRATURE_SHARE, SMOOTH, UNFAMILIAR_SHARE
from pointmass.rules._sharpness import TOLERANCE, aliasing, factor_needed, peak_resolution, roughness

# A rule is good enough if its estimated error is within this factor of the least.
NEARLY_BEST = 1.02
LINE_SPLITS = 4.0
# In place of a candidate's number: this step needs the general way.
NOT_SERVED = -1
# Likewise: only the network can tell.
UNDECIDED = -2

Axis = tuple[float, float, int]
Pair = tuple[float, float]


def line_prediction(
    values: Array, source: Axis, move: Pair, noise: Pair, target: Axis, network: tuple[Array, Array, Array]
) -> tuple[int, Array]:
    """The number of the candidate that served, and its values. The arguments begin as for `linear_line_sum`."""
    # The network takes seconds to compile, so it waits for a density that needs it. From then on one call does all.
    if not getattr(_with_network, "overloads", None):
        chosen, predicted = _without_network(values, source, move, noise, target)
        if chosen != UNDECIDED:
            return chosen, predicted
    return _with_network(values, source, move, noise, target, network)


@compiled
def _without_network(values: Array, source: Axis, move: Pair, noise: Pair, target: Axis) -> tuple[int, Array]:
    sharpness = abs(move[0]) / noise[1] * source[1]
    rough = roughness(values.reshape(1, -1, 1))
    if aliasing(sharpness) < CONVERGED and rough < SMOOTH:
        return 0, linear_line_sum(values, source, move, noise, target)
    if rough <= SMOOTH or factor_needed(sharpness, 1.0, TOLERANCE) > LINE_SPLITS:
        return NOT_SERVED, np.empty(0)
    return UNDECIDED, np.empty(0)


@compiled
def _with_network(
    values: Array, source: Axis, move: Pair, noise: Pair, target: Axis, network: tuple[Array, Array, Array]
) -> tuple[int, Array]:
    chosen, predicted = _without_network(values, source, move, noise, target)
    if chosen != UNDECIDED:
        return chosen, predicted
    (lower, step, count), line = source, values.reshape(1, -1, 1)
    sharpness = abs(move[0]) / noise[1] * step
    kernel_error = aliasing(sharpness)
    numbers, layout, envelope = network
    gaps, features, scales = gaps_that_matter(line, sharpness)
    outputs = forward(features, numbers, layout)
    corrections, _, shares, unfamiliar = read_outputs(line, gaps, features, scales, outputs, envelope)
    if unfamiliar > UNFAMILIAR_SHARE:
        return NOT_SERVED, np.empty(0)
    errors = (max(shares[0, 0], kernel_error / max(1 - kernel_error, 1e-300)), shares[0, 1], shares[0, 2])
    enough = max(CONVERGED, NEARLY_BEST * min(errors[0], errors[1], errors[2]))
    if errors[0] <= enough:
        return 0, linear_line_sum(values, source, move, noise, target)
    chosen = 1 if errors[1] <= enough else 2
    tolerance = max(TOLERANCE, QUADRATURE_SHARE**2 * errors[chosen])
    splits = math.ceil(max(LINE_SPLITS, peak_resolution(line, tolerance)[1]))
    if splits > DIRECT_FACTOR:
        return NOT_SERVED, np.empty(0)
    places = sub_cells(count, splits)
    fine = (corrected(line, places, corrections) if chosen == 2 else log_cubic(line, places)).ravel()
    summed = linear_line_sum(fine, (lower + places[0] * step, step / splits, fine.size), move, noise, target)
    mass = total(fine) * step / splits
    for node in range(summed.size):
        summed[node] /= mass
    return chosen, summed
