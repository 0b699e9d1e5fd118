"""log ∫ exp(line(y + v) + kernel(v)) dv along one axis of an array of logarithms.

Line and kernel are piecewise polynomials, and each target gets a quadrature of its own. So the noise may be far
narrower or wider than a cell, and a far tail is as accurate as the peak.
"""

import math
from typing import NamedTuple

import numpy as np

from pointmass._numerics.axes import Axis
from pointmass._numerics.log_interpolation import STENCIL, cell_of, fit_pieces, fused_piece_value
from pointmass._runtime.compute import Array, compiled, compiled_inner, thread_count, threaded_map
from pointmass._runtime.tally import count_work
from pointmass.grid import lines, with_length

# Gauss–Legendre nodes and weights on [−1, 1], of three points and then of five.
_RULES = [np.polynomial.legendre.leggauss(count) for count in (3, 5)]
SPOTS, SHARES = (np.concatenate(parts) for parts in zip(*_RULES, strict=True))
THREADED_INTEGRALS = 5000
# The counted work of fitting a line at one node, of starting the integral at one target, and of reading the integrand
# once. An integral may take a few readings or thousands, so the compiled loop counts them.
WORK_A_NODE = 0.05
WORK_AN_INTEGRAL = 0.05
WORK_A_READING = 0.014


class LineKernel(NamedTuple):
    """A noise along one axis, about `shift`.

    Without `pieces` it is a Gaussian of `sd`, which may be 0. Otherwise `pieces` hold its log-density in the layout of
    `fit_pieces`, and `sd` is the width of its core.
    """

    sd: float
    shift: float
    pieces: Array = np.zeros((0, 13))

    def mirrored(self) -> "LineKernel":
        """The kernel of the noise with the opposite sign."""
        pieces = self.pieces[::-1] * np.array([-1.0] * 7 + [1, -1, 1, -1, 1, -1])
        pieces[:, :2] = pieces[:, 1::-1].copy()
        return LineKernel(self.sd, -self.shift, np.ascontiguousarray(pieces))


def convolve(
    logs: Array, index: int, axis: Axis, targets: Array, kernel: LineKernel, rim: float, accuracy: tuple[float, float]
) -> Array:
    """`logs` convolved with `kernel` along their axis `index`, which goes from the nodes of `axis` to `targets`.

    Beyond its nodes a line stays below `rim`. `accuracy` is the widest panel in sd, and the depth that counts.
    """
    nodes, values, spots = _unrolled(lines(logs, index), axis, targets + kernel.shift, kernel)
    rows = np.ascontiguousarray(values.transpose(0, 2, 1)).reshape(-1, nodes.size)

    def part(block: Array) -> tuple[Array, int]:
        return _convolve_rows(block, nodes, *axis.limits, rim, spots, kernel.sd, kernel.pieces, *accuracy)

    if len(rows) * spots.size < THREADED_INTEGRALS or thread_count() == 1:
        result, readings = part(rows)
    else:
        parts = list(threaded_map(part, np.array_split(rows, min(len(rows), 4 * thread_count()))))
        result = np.concatenate([integrals for integrals, _ in parts])
        readings = sum(count for _, count in parts)
    count_work(WORK_A_NODE * rows.size + WORK_AN_INTEGRAL * result.size + WORK_A_READING * readings)
    result = np.ascontiguousarray(result.reshape(len(values), -1, spots.size).transpose(0, 2, 1))
    return result.reshape(with_length(logs.shape, index, spots.size))


def draw_sources(rows: Array, axis: Axis, targets: Array, kernel: LineKernel, rim: float, uniforms: Array) -> Array:
    """For each row and its own target, a position drawn from the integrand."""
    nodes, values, spots = _unrolled(rows[:, :, None], axis, targets + kernel.shift, kernel)
    rows = np.ascontiguousarray(values[:, :, 0])
    return _draw_rows(rows, nodes, *axis.limits, rim, spots, kernel.sd, kernel.pieces, uniforms)


def _unrolled(values: Array, axis: Axis, spots: Array, kernel: LineKernel) -> tuple[Array, Array, Array]:
    """A ring as a line, repeated as far as the kernel reaches."""
    if not axis.period:
        return axis.nodes, values, spots
    count = axis.nodes.size
    reach = np.abs(kernel.pieces[:, :2]).max() if len(kernel.pieces) else 40 * min(kernel.sd, axis.period / 4)
    extra = math.ceil(reach / axis.period * count) + STENCIL
    indices = np.arange(-extra, count + extra)
    nodes = axis.nodes[0] + indices * (axis.period / count)
    return nodes, values[:, indices % count], axis.nodes[0] + (spots - axis.nodes[0]) % axis.period


@compiled
def _convolve_rows(
    rows: Array,
    nodes: Array,
    floor: float,
    ceiling: float,
    rim: float,
    targets: Array,
    sd: float,
    kernel: Array,
    pace: float,
    depth: float,
) -> tuple[Array, int]:
    """The integrals (rows, targets), and how often an integrand was read for them."""
    result = np.empty((len(rows), targets.size))
    readings = 0
    pieces = np.zeros((nodes.size + 1, 13))
    table = np.zeros((STENCIL, nodes.size))
    stack = np.zeros((256, 4))
    bell = np.zeros((1, 13))
    reach = _reach(nodes, targets, sd)
    for row in range(len(rows)):
        fit_pieces(rows[row], nodes, floor, ceiling, rim, reach, pieces, table)
        peak = _line_peak(rows[row], pieces)
        for target in range(targets.size):
            integral, _, count = _integrate(
                rows[row], nodes, pieces, peak, targets[target], sd, kernel, bell, pace, depth, np.inf, stack
            )
            result[row, target] = integral
            readings += count
    return result, readings


@compiled
def _draw_rows(
    rows: Array,
    nodes: Array,
    floor: float,
    ceiling: float,
    rim: float,
    targets: Array,
    sd: float,
    kernel: Array,
    uniforms: Array,
) -> Array:
    result = np.empty(len(rows))
    pieces = np.zeros((nodes.size + 1, 13))
    table = np.zeros((STENCIL, nodes.size))
    stack = np.zeros((256, 4))
    bell = np.zeros((1, 13))
    reach = _reach(nodes, targets, sd)
    for row in range(len(rows)):
        fit_pieces(rows[row], nodes, floor, ceiling, rim, reach, pieces, table)
        peak = _line_peak(rows[row], pieces)
        stop = np.inf
        position = 0.0
        for _ in range(2):  # the whole integral, and then as far as the drawn share of it
            total, position, _count = _integrate(
                rows[row], nodes, pieces, peak, targets[row], sd, kernel, bell, 0.3, 20.0, stop, stack
            )
            stop = total + math.log(uniforms[row])
        result[row] = position
    return result


@compiled_inner
def _reach(nodes: Array, targets: Array, sd: float) -> float:
    """How far beyond its nodes a line must be continued to serve all `targets`."""
    low = nodes[0]
    high = nodes[-1]
    for target in targets:
        low = min(low, target)
        high = max(high, target)
    return 2 * (high - low) + 12 * sd


@compiled_inner
def _line_peak(logs: Array, pieces: Array) -> float:
    """About the highest value that the line reaches, at its nodes, between them or beyond them."""
    peak = -np.inf
    for cell in range(1, logs.size):
        if pieces[cell, 0] < pieces[cell, 1]:
            middle = fused_piece_value(pieces[cell], (pieces[cell, 0] + pieces[cell, 1]) / 2)
            peak = max(peak, logs[cell - 1], logs[cell], middle)
    for cell in (0, logs.size):
        low = pieces[cell, 0]
        high = pieces[cell, 1]
        if low < high:
            vertex = (pieces[cell, 2] + pieces[cell, 3] - pieces[cell, 8] / min(pieces[cell, 9], -1e-300)) / 2
            peak = max(peak, fused_piece_value(pieces[cell], min(max(vertex, low), high)))
    return peak


@compiled_inner
def _integrate(
    logs: Array,
    nodes: Array,
    pieces: Array,
    peak: float,
    y: float,
    sd: float,
    kernel: Array,
    bell: Array,
    pace: float,
    depth: float,
    stop: float,
    stack: Array,
) -> tuple[float, float, int]:
    """Integrates one line times the kernel about `y`, and stops short where the integral's log reaches `stop`.

    It returns that log, the last position that it took in, and how often it read the integrand.
    """
    readings = 0
    target_piece = cell_of(nodes, nodes.size, y) + 1
    here = (
        fused_piece_value(pieces[target_piece], y)
        if pieces[target_piece, 0] <= y <= pieces[target_piece, 1] and pieces[target_piece, 0] < pieces[target_piece, 1]
        else -np.inf
    )
    best = -np.inf
    scale = 0.0
    if len(kernel) == 0:
        if sd == 0 or peak == -np.inf:
            return here, y, readings
        best = here
        for node in range(max(target_piece - 1, 0), min(target_piece + 1, nodes.size)):
            best = max(best, logs[node] - 0.5 * ((nodes[node] - y) / sd) ** 2)
        # Farther out, even the line's peak cannot make up for the kernel.
        radius = sd * math.sqrt(2 * (max(peak - best, 0.0) + depth))
        bell[0, 0] = -radius
        bell[0, 1] = radius
        bell[0, 9] = -0.5 / sd**2
        bell[0, 7] = -math.log(sd * math.sqrt(2 * math.pi))
        kernel = bell
        best = best + bell[0, 7]
    else:
        # A low piece of a heavy tail may be very wide, so pieces are weighed against one of the typical width.
        scale = 1 / sd
        middle_part = 0
        readings += nodes.size // 4  # most nodes are only passed over
        for node in range(nodes.size):
            v = nodes[node] - y
            while middle_part < len(kernel) - 1 and kernel[middle_part, 1] < v:
                middle_part += 1
            if logs[node] > peak - 3 and kernel[middle_part, 0] <= v <= kernel[middle_part, 1]:
                best = max(best, logs[node] + fused_piece_value(kernel[middle_part], v))
                scale = max(scale, 0.3 / (nodes[max(node, 1)] - nodes[max(node, 1) - 1]))
    total = 0.0
    position = y
    part = 0
    cell = cell_of(nodes, nodes.size, y + kernel[0, 0]) + 1
    while cell < len(pieces) and part < len(kernel):
        line = pieces[cell]
        noise = kernel[part]
        low = max(line[0] - y, noise[0])
        high = min(line[1] - y, noise[1])
        if line[1] - y < noise[1]:
            cell += 1
        else:
            part += 1
        if not low < high:
            continue
        first = fused_piece_value(line, y + low) + fused_piece_value(noise, low)
        last = fused_piece_value(line, y + high) + fused_piece_value(noise, high)
        readings += 2
        pending = 0
        while True:
            readings += 1
            middle = (low + high) / 2
            half = (high - low) / 2
            centre = fused_piece_value(line, y + middle) + fused_piece_value(noise, middle)
            top = max(first, centre, last)
            if top > best:
                total = total * math.exp(best - top) if total else 0.0
                best = top
            bend = 4 * abs(first - 2 * centre + last)
            slope = abs(last - first)
            below = best - top - bend / 32
            if half * scale > 1:
                below -= math.log(half * scale)
            if below < depth:
                ease = 1 + max(below, 0.0) / 4
                rounding = 1e-13 * abs(top)
                wide = bend > pace**2 * ease + rounding or slope > 2.5 * pace * ease + rounding
                if wide and pending < len(stack) and low < middle < high:
                    # The higher half first, since it may show that the other does not count.
                    if first > last:
                        stack[pending, 0] = middle
                        stack[pending, 1] = high
                        stack[pending, 2] = centre
                        stack[pending, 3] = last
                        high = middle
                        last = centre
                    else:
                        stack[pending, 0] = low
                        stack[pending, 1] = middle
                        stack[pending, 2] = first
                        stack[pending, 3] = centre
                        low = middle
                        first = centre
                    pending += 1
                    continue
                easy = below > 0.55 * depth or (bend < 0.04 * pace**2 * ease and slope < 0.35 * pace * ease)
                for spot in range(0 if easy else 3, 3 if easy else 8):
                    v = middle + half * SPOTS[spot]
                    value = fused_piece_value(line, y + v) + fused_piece_value(noise, v) - best
                    total += half * SHARES[spot] * math.exp(min(value, 2.0))
                    position = y + v
                    readings += 1
                    if stop < np.inf and total >= math.exp(stop - best):
                        return stop, position, readings
            if pending == 0:
                break
            pending -= 1
            low = stack[pending, 0]
            high = stack[pending, 1]
            first = stack[pending, 2]
            last = stack[pending, 3]
    return (best + math.log(total) if total > 0 else -np.inf), position, readings
