"""How well a grid resolves the integrand: the density and the transition kernel.

Sharpness is one over a width in cells. On a Gaussian of sharpness q, midpoint errs by about 2·exp(−2π²/q²).
"""

import math
from collections.abc import Sequence

import numpy as np

from pointmass.compute import Array, compiled, compiled_reordering
from pointmass.dynamics import LinearTransition, Transition
from pointmass.grid import Grid, lines
from pointmass.interpolation import MAX_CURVATURE

# Refinement aims at this share of the mass as its quadrature error.
TOLERANCE = 1e-8
# The most sub-cells that a refined grid may have, in all and along one axis of a cell.
MAX_REFINED_NODES = 2_000_000
MAX_FACTOR = 256


@compiled
def aliasing(sharpness: float) -> float:
    """Midpoint's relative error on a Gaussian of this sharpness."""
    return min(1.0, 2 * math.exp(-2 * math.pi**2 / sharpness**2)) if sharpness > 0.2 else 0.0


@compiled
def factor_needed(sharpness: float, share: float) -> float:
    """The refinement that brings the error of this share of the mass down to the tolerance."""
    return sharpness * math.sqrt(max(math.log(2 * share / TOLERANCE), 0.0) / (2 * math.pi**2))


def kernel_resolution(grid: Grid, values: Array, transition: Transition) -> list[tuple[float, float, float]]:
    """For each axis: the kernel's typical sharpness, the error that it causes, and the refinement that cures it."""
    if isinstance(transition, LinearTransition):
        steps = grid.steps.tolist()
        return [_uniform_resolution(slope * step) for slope, step in zip(transition.sharpness, steps, strict=True)]
    whitened = np.dot(transition.images(grid), transition.noise.sharpness.T)
    return [_varying_resolution(lines(values, axis), whitened) for axis in range(grid.ndim)]


@compiled
def _uniform_resolution(sharpness: float) -> tuple[float, float, float]:
    return sharpness, aliasing(sharpness), factor_needed(sharpness, 1.0)


@compiled
def _varying_resolution(values: Array, whitened: Array) -> tuple[float, float, float]:
    before, count, after = values.shape
    total = values.sum()
    typical, error, factor, weight = 0.0, 0.0, 0.0, 0.0
    for line in range(before):
        for cell in range(count - 1):
            for column in range(after):
                share = max(values[line, cell, column], values[line, cell + 1, column]) / total
                if share < TOLERANCE:
                    continue
                node = (line * count + cell) * after + column
                squared = 0.0
                for axis in range(whitened.shape[1]):
                    squared += (whitened[node + after, axis] - whitened[node, axis]) ** 2
                sharpness = math.sqrt(squared)
                weight += share
                typical += share * sharpness
                error += share * aliasing(sharpness)
                if sharpness > factor:
                    factor = max(factor, factor_needed(sharpness, share))
    return typical / weight, error / weight, factor


@compiled
def peak_refinement(values: Array) -> float:
    """The refinement that the density's sharpest peak along the lines needs, from its log-curvature."""
    before, count, after = values.shape
    total = values.sum()
    factor = 0.0
    for line in range(before):
        for node in range(1, count - 1):
            for column in range(after):
                left, value = values[line, node - 1, column], values[line, node, column]
                right = values[line, node + 1, column]
                if value < total * TOLERANCE or min(left, right) <= 0:
                    continue
                ratio = (left / value) * (right / value)
                if ratio < 0.6:
                    curvature = min(-math.log(ratio), MAX_CURVATURE)
                    factor = max(factor, factor_needed(math.sqrt(curvature), value / total))
    return factor


@compiled_reordering
def roughness(values: Array) -> float:
    """The share of the mass in wiggles as short as two cells: the mean eighth difference along the lines."""
    before, count, after = values.shape
    if count < 9:
        return 1.0
    flat = values.reshape(before, count * after)
    total = 0.0
    for line in range(before):
        row, length = flat[line], (count - 8) * after
        a, b, c, d, e = row, row[after:], row[2 * after :], row[3 * after :], row[4 * after :]
        f, g, h, i = row[5 * after :], row[6 * after :], row[7 * after :], row[8 * after :]
        for n in range(length):
            total += abs(a[n] + i[n] - 8 * (b[n] + h[n]) + 28 * (c[n] + g[n]) - 56 * (d[n] + f[n]) + 70 * e[n])
        for n in range(after):
            # What happens in the four end nodes is out of the stencil's sight, so it all counts.
            for edge in range(4):
                near, far = edge * after + n, (count - 1 - edge) * after + n
                second = row[near] - 2 * row[near + after] + row[near + 2 * after]
                total += 16 * (abs(second) + abs(row[far] - 2 * row[far - after] + row[far - 2 * after]))
    mass = 0.0
    for value in values.ravel():
        mass += value
    return total / (256 * mass)


def affordable(grid: Grid, factors: Sequence[float]) -> list[int]:
    """Whole refinement factors, with the largest cut until the refined grid is within its limit."""
    whole = [max(math.ceil(min(factor, MAX_FACTOR)), 1) for factor in factors]
    while grid.size * math.prod(whole) > MAX_REFINED_NODES and max(whole) > 1:
        whole[whole.index(max(whole))] -= 1
    return whole
