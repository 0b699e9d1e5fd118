"""How well a grid resolves the integrand: the density and the transition kernel.

Sharpness is one over a width in cells. On a Gaussian of sharpness q, midpoint errs by about 2·exp(−2π²/q²).
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pointmass._numerics.interpolation import MAX_CURVATURE, Scheme, split_cells, splitting
from pointmass._numerics.transitions import LinearTransition, Transition
from pointmass._runtime.compute import Array, compiled, compiled_inner, compiled_reordering, peak, total
from pointmass._runtime.vector_math import log_of_mass, quick_exp
from pointmass.density import Density
from pointmass.grid import Grid, lines

# Refinement aims at this share of the mass as its quadrature error.
TOLERANCE = 1e-8
# The most sub-cells that a refined grid may have: in all, and along one axis of a cell in 1-D, 2-D, 3-D and beyond.
MAX_REFINED_NODES = 2_000_000
MAX_FACTORS = (256, 16, 8, 4)


class Resolution(NamedTuple):
    """The kernel along one axis: its typical sharpness, midpoint's error from it, and the refinement that cures it."""

    sharpness: float
    error: float
    factor: float


@compiled
def aliasing(sharpness: float) -> float:
    """Midpoint's relative error on a Gaussian of this sharpness."""
    error = 2 * quick_exp(-2 * math.pi**2 / (sharpness * sharpness))
    error = error if error < 1 else 1.0
    return error if sharpness > 0.2 else 0.0


@compiled
def factor_needed(sharpness: float, share: float, tolerance: float) -> float:
    """The refinement that brings the error of this share of the mass down to the tolerance."""
    depth = log_of_mass(2 * share / tolerance)
    return sharpness * math.sqrt((depth if depth > 0 else 0.0) / (2 * math.pi**2))


def kernel_resolution(
    grid: Grid, values: Array, transition: Transition, tolerance: float = TOLERANCE
) -> list[Resolution]:
    if isinstance(transition, LinearTransition):
        return [
            _uniform_resolution(slope * step, tolerance)
            for slope, step in zip(transition.sharpness, grid.spacing, strict=True)
        ]
    images, sharpness = transition.images(grid), transition.noise.sharpness
    return [
        Resolution(*_varying_resolution(lines(values, axis), images, sharpness, tolerance)) for axis in range(grid.ndim)
    ]


def _uniform_resolution(sharpness: float, tolerance: float) -> Resolution:
    return Resolution(sharpness, aliasing(sharpness), factor_needed(sharpness, 1.0, tolerance))


@compiled_reordering
def _varying_resolution(values: Array, images: Array, whitening: Array, tolerance: float) -> tuple[float, float, float]:
    before, count, after = values.shape
    flat = values.ravel()
    mass = total(flat)
    # Of the cells that count: each one's share of the mass, and its sharpness.
    shares = np.empty(flat.size)
    sharpnesses = np.empty(flat.size)
    kept = 0
    for line in range(before):
        for column in range(after):
            known = -1
            stride = 0.0
            right = 0.0
            for cell in range(count - 1):
                node = (line * count + cell) * after + column
                larger = max(flat[node], flat[node + after])
                if larger < TOLERANCE * mass:
                    continue
                if cell == known:
                    left = stride
                    stride = right
                else:
                    stride = _stride(images, whitening, node, after)
                    left = _stride(images, whitening, node - after, after) if cell else stride
                right = _stride(images, whitening, node + after, after) if cell < count - 2 else stride
                known = cell + 1
                shares[kept] = larger / mass
                # Where the slope changes from cell to cell, it is steeper somewhere within than across.
                sharpnesses[kept] = stride + max(abs(stride - left), abs(stride - right))
                kept += 1
    weight = 0.0
    typical = 0.0
    error = 0.0
    for index in range(kept):
        weight += shares[index]
        typical += shares[index] * sharpnesses[index]
        error += shares[index] * aliasing(sharpnesses[index])
    for index in range(kept):
        shares[index] = factor_needed(sharpnesses[index], shares[index], tolerance)
    return typical / weight, error / weight, peak(shares[:kept])


@compiled_inner
def _stride(images: Array, whitening: Array, node: int, step: int) -> float:
    """How far the image of the node `step` farther on lies from that of `node`, in widths of the noise."""
    if len(whitening) == 1:
        return abs(whitening[0, 0] * (images[node + step, 0] - images[node, 0]))
    squared = 0.0
    for row in range(len(whitening)):
        distance = 0.0
        for axis in range(len(whitening)):
            distance += whitening[row, axis] * (images[node + step, axis] - images[node, axis])
        squared += distance**2
    return math.sqrt(squared)


@compiled
def peak_resolution(values: Array, tolerance: float) -> tuple[float, float]:
    """From the log-curvature along the lines: midpoint's error on the peaks, and the refinement that cures it."""
    before, count, after = values.shape
    mass = total(values)
    error, factor = 0.0, 0.0
    for line in range(before):
        for node in range(1, count - 1):
            for column in range(after):
                left, value = values[line, node - 1, column], values[line, node, column]
                right = values[line, node + 1, column]
                if value < mass * tolerance or min(left, right) <= 0:
                    continue
                ratio = (left / value) * (right / value)
                if ratio < 0.6:
                    sharpness = math.sqrt(min(-math.log(ratio), MAX_CURVATURE))
                    error += value / mass * aliasing(sharpness)
                    factor = max(factor, factor_needed(sharpness, value / mass, tolerance))
    return error, factor


@compiled_reordering
def roughness(values: Array) -> float:
    """The share of the mass in wiggles as short as two cells: the mean eighth difference along the lines."""
    before, count, after = values.shape
    if count < 9:
        return 1.0
    flat = values.reshape(before, count * after)
    wiggle = 0.0
    for line in range(before):
        row, length = flat[line], (count - 8) * after
        a, b, c, d, e = row, row[after:], row[2 * after :], row[3 * after :], row[4 * after :]
        f, g, h, i = row[5 * after :], row[6 * after :], row[7 * after :], row[8 * after :]
        for n in range(length):
            wiggle += abs(a[n] + i[n] - 8 * (b[n] + h[n]) + 28 * (c[n] + g[n]) - 56 * (d[n] + f[n]) + 70 * e[n])
        for n in range(after):
            # What happens in the four end nodes is out of the stencil's sight, so it all counts.
            for edge in range(4):
                near, far = edge * after + n, (count - 1 - edge) * after + n
                second = row[near] - 2 * row[near + after] + row[near + 2 * after]
                wiggle += 16 * (abs(second) + abs(row[far] - 2 * row[far - after] + row[far - 2 * after]))
    return wiggle / (256 * total(values))


@compiled
def marginal_roughness(values: Array) -> float:
    """The `roughness` of the sum of all lines (before, n, after)."""
    before, count, after = values.shape
    marginal = np.zeros((1, count, 1))
    for line in range(before):
        for node in range(count):
            for column in range(after):
                marginal[0, node, 0] += values[line, node, column]
    return roughness(marginal)


def affordable(grid: Grid, factors: Sequence[float]) -> list[int]:
    """Whole refinement factors, with the largest cut until the refined grid is within its limit."""
    most = MAX_FACTORS[min(grid.ndim, 4) - 1]
    whole = [1 if factor <= 1 else math.ceil(factor) if factor < most else most for factor in factors]
    while grid.size * math.prod(whole) > MAX_REFINED_NODES and max(whole) > 1:
        whole[whole.index(max(whole))] -= 1
    return whole


def refine(
    prior: Density,
    transition: Transition,
    scheme: Scheme,
    least: Sequence[float],
    tolerance: float,
    needs: Sequence[Resolution] = (),
    ready: Density | None = None,
) -> Density:
    """The prior on sub-cells: at least `least` an axis, and as many as the kernel needs and the limits allow.

    A caller may pass what it has at hand: the `needs` of the kernel on the prior's own grid, and the prior on some
    sub-cells by this scheme, which is `ready` in case those are the right ones.
    """
    grid = prior.grid
    fine = prior
    factors = [1] * grid.ndim
    wanted = least
    # A finer grid can show a steeper slope of f, so look again after refining.
    for _ in range(3):
        needs = needs or kernel_resolution(fine.grid, fine.values, transition, tolerance)
        wanted = [max(floor, done * need.factor) for floor, done, need in zip(wanted, factors, needs, strict=True)]
        if (allowed := affordable(grid, wanted)) == factors:
            break
        if ready is not None and ready.grid.shape == splitting(grid.shape, tuple(allowed))[1]:
            fine = ready
        else:
            fine = Density.trusted(*split_cells(grid, prior.values, allowed, scheme))
        factors = allowed
        needs = ()
    return fine
