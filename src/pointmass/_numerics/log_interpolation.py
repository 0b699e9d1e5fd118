"""A log-density between and beyond the nodes of a lattice. It is exact for a Gaussian, at any depth."""

import math

import numpy as np

from pointmass._runtime.compute import Array, compiled_inner, compiled_inner_exact, compiled_late

STENCIL = 6


@compiled_inner_exact
def node_at(nodes: Array, count: int, period: float, index: int) -> float:
    """The position of any index: on a ring, they go on round it."""
    return nodes[index] if 0 <= index < count else nodes[index % count] + period * (index // count)


@compiled_inner_exact
def cell_of(nodes: Array, count: int, x: float) -> int:
    """The last node at or below x, or −1."""
    low = -1
    high = count
    while high - low > 1:
        middle = (low + high) >> 1
        if nodes[middle] <= x:
            low = middle
        else:
            high = middle
    return low


@compiled_inner_exact
def second_difference(x0: float, x1: float, x2: float, y0: float, y1: float, y2: float) -> float:
    """Half the second derivative of the parabola through three points."""
    return ((y2 - y1) / (x2 - x1) - (y1 - y0) / (x1 - x0)) / (x2 - x0)


@compiled_inner_exact
def agreed_bend(left: float, right: float) -> float:
    """What the curvatures at a cell's two ends agree on. One that is not finite has no say."""
    if not math.isfinite(left):
        return right if math.isfinite(right) else 0.0
    if not math.isfinite(right):
        return left
    return max(min(left, right), min(max(left, right), 0.0))


@compiled_inner_exact
def _contract(logs: Array, offsets: Array, weights: Array, sizes: Array, bases: Array, factors: Array) -> float:
    """The weighted sum of the flat `logs` over a stencil that is a product over the axes.

    Each axis has `sizes[axis]` taps, with their `offsets` and `weights`. `bases` and `factors` are scratch space.
    """
    bases[0] = 0
    factors[0] = 1.0
    filled = 1
    last = sizes.size - 1
    for axis in range(last):
        for tap in range(sizes[axis] - 1, -1, -1):
            for entry in range(filled):
                bases[tap * filled + entry] = bases[entry] + offsets[axis, tap]
                factors[tap * filled + entry] = factors[entry] * weights[axis, tap]
        filled *= sizes[axis]
    result = 0.0
    for tap in range(sizes[last]):
        offset = offsets[last, tap]
        partial = 0.0
        for entry in range(filled):
            partial += factors[entry] * logs[np.uint64(bases[entry] + offset)]
        result += partial * weights[last, tap]
    return result


@compiled_late
def interpolate(
    logs: Array,
    nodes: Array,
    counts: Array,
    periods: Array,
    limits: Array,
    rims: Array,
    peak: float,
    cheap_below: float,
    resolved: bool,
    coordinates: Array,
) -> Array:
    """The log-density at `coordinates` (m, d), from its flat `logs` at the nodes of a packed lattice.

    Within the nodes it is a quintic, which is held back next to an edge in the values, where it would ring.

    Beyond the nodes it goes on as a parabola that may only bend down. From that face's entry of `rims` it falls at
    least as it has from the `peak`, as any log-concave density does.
    """
    ndim = counts.size
    result = np.empty(len(coordinates))
    strides = np.ones(ndim, np.int64)
    lines_in_stencil = 1
    for axis in range(ndim - 2, -1, -1):
        strides[axis] = strides[axis + 1] * counts[axis + 1]
        lines_in_stencil *= STENCIL
    offsets = np.zeros((ndim, STENCIL), np.int64)
    weights = np.zeros((ndim, STENCIL))
    sizes = np.zeros(ndim, np.int64)
    pair_offsets = np.zeros((ndim, 2), np.int64)
    pair_weights = np.zeros((ndim, 2))
    pair = np.full(ndim, 2)
    bases = np.zeros(lines_in_stencil, np.int64)
    factors = np.zeros(lines_in_stencil)
    cells = np.zeros(ndim, np.int64)
    shares = np.zeros(ndim)
    spots = np.zeros(STENCIL)
    for point in range(len(coordinates)):
        cap = np.inf
        corner = 0
        for axis in range(ndim):
            line = nodes[axis]
            count = counts[axis]
            period = periods[axis]
            x = coordinates[point, axis]
            if not limits[axis, 0] <= x <= limits[axis, 1] or not math.isfinite(x):
                cap = -np.inf
                break
            size = min(STENCIL, count)
            if period > 0:
                x -= period * math.floor((x - line[0]) / period)
                cell = max(cell_of(line, count, x), 0)
                start = cell - (size - 1) // 2
            else:
                cell = min(max(cell_of(line, count, x), 0), count - 2)
                if not line[0] <= x <= line[count - 1]:
                    if x < line[0]:
                        side = 0
                        end = line[0]
                        width = line[1] - line[0]
                    else:
                        side = 1
                        end = line[count - 1]
                        width = line[count - 1] - line[count - 2]
                    if abs(limits[axis, side] - end) < 8 * width:
                        x = end
                    else:
                        size = min(3, count)
                        fall = max(peak - rims[axis, side], 2.0) / (line[count - 1] - line[0])
                        cap = min(cap, rims[axis, side] - fall * abs(x - end))
                start = min(max(cell - (size - 1) // 2, 0), count - size)
            left = line[cell]
            scale = 1 / (node_at(line, count, period, cell + 1) - left)
            share = (x - left) * scale
            for tap in range(size):
                index = start + tap
                spots[tap] = (node_at(line, count, period, index) - left) * scale
                offsets[axis, tap] = (index if 0 <= index < count else index % count) * strides[axis]
            for tap in range(size):
                above = 1.0
                below = 1.0
                for other in range(size):
                    if other != tap:
                        above *= share - spots[other]
                        below *= spots[tap] - spots[other]
                weights[axis, tap] = above / below
            sizes[axis] = size
            cells[axis] = cell
            shares[axis] = share
            pair_offsets[axis, 0] = cell * strides[axis]
            pair_offsets[axis, 1] = (cell + 1 if cell + 1 < count else 0) * strides[axis]
            pair_weights[axis, 0] = 1 - share
            pair_weights[axis, 1] = share
            corner += pair_offsets[axis, 1 if share > 0.5 else 0]
        if cap == -np.inf:
            result[point] = cap
            continue
        linear = _contract(logs, pair_offsets, pair_weights, pair, bases, factors)
        if not math.isfinite(linear):
            result[point] = logs[corner] if cap == np.inf else -np.inf
            continue
        bulge = 0.0
        above = 0.0
        below = 0.0
        smooth = True
        for axis in range(ndim):
            line = nodes[axis]
            count = counts[axis]
            period = periods[axis]
            cell = cells[axis]
            share = shares[axis]
            if not 0 <= share <= 1:
                below = np.inf
                continue
            first = corner - pair_offsets[axis, 1 if share > 0.5 else 0]
            x1 = line[cell]
            x2 = node_at(line, count, period, cell + 1)
            y1 = logs[first + pair_offsets[axis, 0]]
            y2 = logs[first + pair_offsets[axis, 1]]
            before = after = np.nan
            if period > 0 or cell > 0:
                y0 = logs[first + (cell - 1 if cell else count - 1) * strides[axis]]
                before = second_difference(node_at(line, count, period, cell - 1), x1, x2, y0, y1, y2)
            if period > 0 or cell + 2 < count:
                y3 = logs[first + (cell + 2 if cell + 2 < count else (cell + 2) % count) * strides[axis]]
                after = second_difference(x1, x2, node_at(line, count, period, cell + 2), y1, y2, y3)
            squared_width = (x2 - x1) * (x2 - x1)
            bend = agreed_bend(before, after) * squared_width
            smooth &= not abs(before - after) * squared_width > 0.5 + 0.01 * abs(bend)
            bulge -= share * (1 - share) * bend
            slack = share * (1 - share) * (0.5 + abs(bend))
            above = above + slack
            below = below + slack
        parabola = linear + bulge
        value = (
            parabola
            if parabola < cheap_below and cap == np.inf
            else _contract(logs, offsets, weights, sizes, bases, factors)
        )
        value = value if math.isfinite(value) else parabola
        if cap == np.inf and max(value, parabola) > linear + 0.5:
            highest = -np.inf
            for entry in range(1 << ndim):
                offset = 0
                for axis in range(ndim):
                    offset += pair_offsets[axis, entry >> axis & 1]
                highest = max(highest, logs[offset])
            if not (smooth and abs(value - parabola) < 0.1 + 0.005 * abs(bulge)):
                cap = highest + 0.25 * ndim  # rough values promise no peak between them
            elif resolved:
                cap = highest + ndim + 0.2 * (peak - highest)
        value = min(max(value, parabola - below), parabola + above)
        result[point] = min(value, cap)
    return result


@compiled_inner_exact
def fit_pieces(
    logs: Array, nodes: Array, floor: float, ceiling: float, rim: float, reach: float, pieces: Array, table: Array
) -> None:
    """One line of `interpolate` as polynomials, for `piece_value`: a row a cell, and one beyond each end.

    A row of `pieces` (n + 1, 13) is its range, five centres and six coefficients in Newton's form. A range that is
    empty holds no mass. Beyond its nodes the line goes on for `reach`, below `rim`; without a rim, for
    three cells and a rise of 6. `table` (6, n) is scratch space.
    """
    count = nodes.size
    size = min(STENCIL, count)
    for node in range(count):
        table[0, node] = logs[node]
    for order in range(1, size):
        for node in range(count - order):
            table[order, node] = (table[order - 1, node + 1] - table[order - 1, node]) / (
                nodes[node + order] - nodes[node]
            )
    for cell in range(count - 1):
        piece = pieces[cell + 1]
        left = nodes[cell]
        right = nodes[cell + 1]
        start = min(max(cell - (size - 1) // 2, 0), count - size)
        middle = (left + right) / 2
        piece[0] = left
        piece[1] = right
        for order in range(STENCIL):
            piece[7 + order] = table[order, start] if order < size else 0.0
        for order in range(STENCIL - 1):
            piece[2 + order] = nodes[min(start + order, count - 1)]
        before = table[2, cell - 1] if cell > 0 else np.nan
        after = table[2, cell] if cell + 2 < count else np.nan
        bend = agreed_bend(before, after)
        squared = (right - left) * (right - left)
        parabola = (logs[cell] + logs[cell + 1]) / 2 - bend * squared / 4
        deviation = abs(piece_value(piece, middle) - parabola)
        step = abs(logs[cell + 1] - logs[cell])
        rough = (
            abs(before - after) * squared > 0.5 + 0.01 * abs(bend) * squared
            or deviation > 0.1 + 0.001 * abs(bend) * squared
        )
        if rough and -bend * squared + 4 * deviation > step + 2:  # rough values promise no peak between them
            bend = max(bend, -(step + 1) / squared)
        elif deviation <= (0.5 + abs(bend) * squared) / 4:
            continue
        if math.isfinite(parabola):
            _set_parabola(piece, left, right, logs[cell], table[1, cell], bend)
        else:  # the half of the cell next to a node with mass keeps that node's value
            piece[0] = left if math.isfinite(logs[cell]) else middle
            piece[1] = right if math.isfinite(logs[cell + 1]) else middle
            _set_parabola(piece, left, right, max(logs[cell], logs[cell + 1]), 0.0, 0.0)
    for side in range(2):
        if side:
            end = count - 1
            inner = count - 2
            limit = ceiling
            outward = 1.0
        else:
            end = 0
            inner = 1
            limit = floor
            outward = -1.0
        piece = pieces[count if side else 0]
        width = abs(nodes[end] - nodes[inner])
        slope = table[1, min(end, inner)]
        bend = min(table[2, count - 3 if side else 0], 0.0)
        length = min(reach, abs(limit - nodes[end]))
        if length < 8 * width and length < reach:
            slope = bend = 0.0
        rise = outward * slope + bend * width
        if rim == np.inf:
            length = min(length, 3 * width, 6 / max(rise, 1e-300))
        elif rise > 0 and (bend == 0 or logs[end] - rise * rise / (4 * bend) > rim):
            length = min(length, max(rim - logs[end], 0.0) / rise)
        if not math.isfinite(logs[end] + rise):
            length = 0.0
        far = nodes[end] + outward * length
        piece[0] = min(far, nodes[end])
        piece[1] = max(far, nodes[end])
        _set_parabola(piece, nodes[end], nodes[inner], logs[end], slope, bend)


@compiled_inner_exact
def _set_parabola(piece: Array, first: float, second: float, value: float, slope: float, bend: float) -> None:
    piece[2] = first
    piece[3] = second
    piece[7] = value
    piece[8] = slope
    piece[9] = bend
    piece[4] = piece[5] = piece[6] = piece[10] = piece[11] = piece[12] = 0.0


def _newton_form(piece: Array, x: float) -> float:
    value = piece[11] + (x - piece[6]) * piece[12]
    value = piece[10] + (x - piece[5]) * value
    value = piece[9] + (x - piece[4]) * value
    value = piece[8] + (x - piece[3]) * value
    return piece[7] + (x - piece[2]) * value


# The fused one is quicker, but rounds in a way that Python cannot follow.
piece_value = compiled_inner_exact(_newton_form)
fused_piece_value = compiled_inner(_newton_form)


@compiled_late
def resample_lines(values: Array, nodes: Array, floor: float, ceiling: float, targets: Array) -> Array:
    """Logs (before, nodes, after) at other ascending positions along their middle axis."""
    before, count, after = values.shape
    result = np.full((before, targets.size, after), -np.inf)
    pieces = np.zeros((count + 1, 13))
    table = np.zeros((STENCIL, count))
    line = np.empty(count)
    for outer in range(before):
        for inner in range(after):
            for node in range(count):
                line[node] = values[outer, node, inner]
            fit_pieces(line, nodes, floor, ceiling, np.inf, np.inf, pieces, table)
            piece = 0
            for target in range(targets.size):
                while piece < count and nodes[piece] <= targets[target]:
                    piece += 1
                if pieces[piece, 0] <= targets[target] <= pieces[piece, 1] and pieces[piece, 0] < pieces[piece, 1]:
                    result[outer, target, inner] = piece_value(pieces[piece], targets[target])
    return result
