"""Many 1-D steps on one even grid, in one compiled call. A step is a stored, banded matrix times a vector."""

import math

import numpy as np

from pointmass._runtime.compute import Array, compiled, compiled_inner, compiled_inner_reordering

# The columns of a step's summary. Its quantiles follow.
MEAN, VARIANCE, MODE, EVIDENCE, TWIN_EVIDENCE, ERROR, QUANTILES = range(7)
# Why a run of steps ended early.
ARRIVED, TOO_SHORT, TOO_COARSE, UNSETTLED = range(4)
# The entries of `memory`: three pressures, the misfit, and the best log-likelihood.
LEFT, RIGHT, SURPRISE, MISFIT, BEST = range(5)


class Kernel:
    """A row of Gaussian weights for each source node, each worked out again only when its image or sd changes."""

    def __init__(self, lower: float, step: float, count: int, width: int) -> None:
        self.lower, self.step, self.count, self.width = lower, step, count, width
        self.nodes = lower + step * np.arange(count)
        # A row of `known` is the image and the sd that it was made for, and its first and last target.
        self.parts = (lower, step, np.empty((count, width)), np.full((count, 4), np.nan), np.zeros(width + 1))

    def __reduce__(self) -> tuple[type, tuple[float, float, int, int]]:
        return Kernel, (self.lower, self.step, self.count, self.width)


Parts = tuple[float, float, Array, Array, Array]


@compiled_inner
def _row(parts: Parts, node: int, image: float, sd: float, radius: float) -> tuple[int, int]:
    """Brings a row up to date, and gives the first of its targets and their number."""
    lower, step, rows, known, bell = parts
    if known[node, 0] != image or known[node, 1] != sd:
        count, width = rows.shape
        pace, position = step / sd, min(max((image - lower) / step, -1e9), 1e9)
        if bell[width] != sd:
            bell[width] = sd
            for distance in range(width):
                bell[distance] = math.exp(-0.5 * min(distance * pace, 30.0) ** 2)
        first = max(math.ceil(position - radius / pace), 0)
        size = max(min(min(math.floor(position + radius / pace), count - 1) - first + 1, width), 0)
        if size:
            # From the nearest target, at offset a, the Gaussian is exp(−a²/2) · exp(∓a·pace)^j · bell[j].
            middle = min(max(int(position + 0.5), first), first + size - 1)
            offset = (middle - position) * pace
            peak, ratio = math.exp(-0.5 * offset**2) * pace / math.sqrt(2 * math.pi), math.exp(-offset * pace)
            value, start = peak, np.uint64(middle - first)
            for distance in range(np.uint64(size) - start):
                rows[node, start + distance] = value * bell[distance]
                value *= ratio
            value, ratio = peak, 1 / ratio
            for distance in range(np.uint64(1), start + np.uint64(1)):
                value *= ratio
                rows[node, start - distance] = value * bell[distance]
        known[node, 0], known[node, 1], known[node, 2], known[node, 3] = image, sd, first, size
    return int(known[node, 2]), int(known[node, 3])


@compiled_inner_reordering
def _predict(parts: Parts, masses: Array, images: Array, shift: float, sd: float, depth: float, result: Array) -> float:
    """Returns the mass of the sources that have no image."""
    rows, least, radius, lost = parts[2], math.exp(-depth), math.sqrt(2 * depth), 0.0
    for node in range(result.size):
        result[node] = 0.0
    for node in range(masses.size):
        mass = masses[node]
        if mass > least and math.isfinite(images[node]):
            first, size = _row(parts, node, images[node] + shift, sd, radius)
            start = np.uint64(first)
            for column in range(np.uint64(size)):
                result[start + column] += mass * rows[node, column]
        else:
            lost += mass
    return lost


@compiled_inner_reordering
def _pull_back(
    parts: Parts, masses: Array, images: Array, shift: float, sd: float, depth: float, gains: Array, result: Array
) -> None:
    rows, least, radius, whole = parts[2], math.exp(-depth), math.sqrt(2 * depth), 0.0
    for node in range(masses.size):
        total = 0.0
        if masses[node] > least and math.isfinite(images[node]):
            first, size = _row(parts, node, images[node] + shift, sd, radius)
            start = np.uint64(first)
            for column in range(np.uint64(size)):
                total += gains[start + column] * rows[node, column]
        result[node] = masses[node] * total
        whole += result[node]
    for node in range(masses.size):
        result[node] /= whole


@compiled_inner
def _weigh(predicted: Array, likelihood: Array, result: Array) -> tuple[float, float]:
    """The log of the evidence, and the highest log-likelihood. One that is no number counts as impossible."""
    top, total = -np.inf, 0.0
    for node in range(result.size):
        if predicted[node] > 0 and top < likelihood[node] < np.inf:
            top = likelihood[node]
    for node in range(result.size):
        drop = likelihood[node] - top
        result[node] = predicted[node] * math.exp(drop) if predicted[node] > 0 and -340 < drop <= 0 else 0.0
        total += result[node]
    scale = 1 / total
    for node in range(result.size):
        result[node] *= scale
    return top + math.log(total), top


@compiled_inner_reordering
def _moments(parts: Parts, masses: Array) -> tuple[float, float]:
    centre, variance = 0.0, 0.0
    for node in range(masses.size):
        centre += masses[node] * node
    for node in range(masses.size):
        variance += masses[node] * (node - centre) ** 2
    return parts[0] + parts[1] * centre, parts[1] ** 2 * variance


@compiled_inner
def _shape_at(masses: Array, node: int) -> tuple[float, float]:
    """The slope and curvature of the log-density, per cell."""
    if not (0 < node < masses.size - 1 and masses[node - 1] > 0 and masses[node] > 0 and masses[node + 1] > 0):
        return 0.0, 0.0
    up, down = math.log(masses[node + 1] / masses[node]), math.log(masses[node - 1] / masses[node])
    return (up - down) / 2, up + down


@compiled_inner
def _summarise(parts: Parts, masses: Array, twin_parts: Parts, twin: Array, levels: Array, row: Array) -> None:
    lower, step = parts[0], parts[1]
    mean, variance = _moments(parts, masses)
    row[MEAN], row[VARIANCE], row[ERROR], sd = mean, variance, 0.0, math.sqrt(variance)
    if twin.size:
        other_mean, other_variance = _moments(twin_parts, twin)
        row[ERROR] = (max(abs(other_mean - mean), abs(math.sqrt(other_variance) - sd)) + 2e-16 * abs(mean)) / sd
        top = 0
        for node in range(masses.size):
            top = node if masses[node] > masses[top] else top
        slope, bend = _shape_at(masses, top)
        row[MODE] = lower + step * (top - (slope / bend if bend < 0 else 0.0))
    for level in range(levels.size):
        wanted, node, below = min(max(levels[level], 1e-15), 1 - 1e-14), 0, 0.0
        while node < masses.size - 1 and below + masses[node] < wanted:
            below, node = below + masses[node], node + 1
        slope, bend = _shape_at(masses, node)
        # What lies below the node, by Euler and Maclaurin, in units of its own mass.
        rest = (wanted - below) / masses[node] - 0.5 + slope / 12 - slope * (slope**2 + 3 * bend) / 720
        offset = min(max(rest, -0.6), 0.6)
        for _ in range(2):
            half, whole = (
                math.exp(offset * (slope / 2 + bend * offset / 8)),
                math.exp(offset * (slope + bend * offset / 2)),
            )
            offset = min(max(offset - (offset * (1 + 4 * half + whole) / 6 - rest) / whole, -1.0), 1.0)
        row[QUANTILES + level] = lower + step * (node + offset)


@compiled_inner
def _roughness(
    masses: Array, predicted: Array, likelihood: Array, evidence: float, floor: float, reach: float
) -> tuple[float, bool]:
    """The likelihood's interpolation error over what is allowed, and whether it is concave."""
    worst, concave, least, boost = 0.0, True, math.exp(floor - reach), math.exp(reach)
    allowed = 5 * math.exp(floor)
    for node in range(3, masses.size - 3):
        if predicted[node] > least:
            here, sides = likelihood[node], likelihood[node - 1] + likelihood[node + 1]
            concave &= sides - 2 * here < 2e-3 + 2e-9 * abs(here)
            sixth = (
                15 * sides
                - 20 * here
                - 6 * (likelihood[node - 2] + likelihood[node + 2])
                + likelihood[node - 3]
                + likelihood[node + 3]
            )
            error = 0.005 * abs(sixth)
            if not error < np.inf:
                return np.inf, False
            worst = max(worst, error * min(masses[node] * boost, 0.3) / allowed)
            lift = 30 * error + max(2 * here - sides, 0.0) / 8
            if lift > 3 and likelihood[node - 1] <= here >= likelihood[node + 1]:  # a peak may hide next to this node
                worst = max(worst, lift / max(floor + 2 - (math.log(predicted[node]) + here - evidence), 3.0))
    return worst, concave


@compiled_inner
def _sharpest(masses: Array, images: Array, sd: float, floor: float, reach: float) -> float:
    """The curvature of the log of density times kernel, per cell squared, where that is greatest."""
    least, deep, ratio, stride = math.exp(floor), math.exp(floor - reach - 3), 1.0, 0.0
    for node in range(1, masses.size - 1):
        if masses[node] > deep:
            stride = max(stride, abs(images[node + 1] - images[node]), abs(images[node] - images[node - 1]))
            if masses[node] > least:
                ratio = min(ratio, masses[node - 1] * masses[node + 1] / masses[node] ** 2)
    return (stride / sd) ** 2 - math.log(ratio)


@compiled
def run_forward(
    parts: Parts,
    twin_parts: Parts,
    masses: Array,
    predicted: Array,
    images: Array,
    shifts: Array,
    sds: Array,
    likelihoods: Array,
    entries: Array,
    memory: Array,
    goal: tuple[float, float, float, float, float, float, float, float],
    levels: Array,
    summaries: Array,
) -> tuple[int, int, float]:
    """Takes steps while each passes the controller's checks. Gives their number, why it ended, and by how much.

    A row of `masses`, `predicted`, `images` and `likelihoods` holds the lane's nodes and then the twin's. Row 0 of
    `masses` is the start, and a single row of `images` serves all steps. `entries` counts each measurement's.
    """
    tolerance, floor, reach, depth, stride, most_pressure, most_misfit, top_misfit = goal
    count, low, scratch = len(parts[2]), math.exp(-depth), memory.copy()
    for step in range(len(sds)):
        moved, sd, row = images[min(step, len(images) - 1)], sds[step], summaries[step]
        before, ahead, after = masses[step, :count], predicted[step, :count], masses[step + 1, :count]
        likelihood = likelihoods[step, :count]
        excess = max(_sharpest(before, moved, sd, floor, reach), (parts[1] / sd) ** 2) / (1.1 * stride) ** 2
        if not excess <= 1:
            return step, TOO_COARSE, excess
        lost = _predict(parts, before, moved, shifts[step], sd, depth + 8, ahead)
        peak, total = 0.0, 0.0
        for node in range(count):
            peak, total = max(peak, ahead[node]), total + ahead[node]
            lost += 0.0 if likelihood[node] < np.inf else ahead[node]
        if lost > 1e-7:
            return step, UNSETTLED, 0.0
        if max(ahead[0], ahead[-1]) > low or total < 1 - 1e-6:
            return step, TOO_SHORT, 0.0
        evidence, top = _weigh(ahead, likelihood, after)
        if not math.isfinite(evidence):
            return step, UNSETTLED, 0.0
        if max(after[0], after[-1]) > low:
            return step, TOO_SHORT, 0.0
        rough, concave = _roughness(after, ahead, likelihood, evidence, floor, reach)
        excess = max(
            rough ** (1 / 3) if rough > 1 else 0.0, _sharpest(after, moved, np.inf, floor, 0.0) / (1.1 * stride) ** 2
        )
        if not excess <= 1:
            return step, TOO_COARSE, excess
        first, last, fit, height = -1, 0, 0.0, 0.0
        for node in range(count):
            if ahead[node] > peak * low:
                first, last = node if first < 0 else first, node
            if after[node] > 1e-3:
                height += after[node] * math.log(ahead[node] / peak)
                fit += after[node] * (likelihood[node] - top)
        for entry in range(5):
            scratch[entry] = memory[entry]
        if entries[step]:
            scratch[BEST] = max(memory[BEST], top)
            fit += top - scratch[BEST]
            for side, node in ((LEFT, first), (RIGHT, last)):
                scratch[side] = (
                    max(memory[side] + likelihood[node] - evidence, 0.0) if likelihood[node] < np.inf else 0.0
                )
            scratch[SURPRISE] = max(memory[SURPRISE] - height - 2, 0.0)
            scratch[MISFIT] = min(
                max(memory[MISFIT] - (0.0 if concave else fit) - 0.9 * entries[step] - 0.3, 0.0), top_misfit
            )
            pressed = max(scratch[LEFT], scratch[RIGHT], scratch[SURPRISE]) > most_pressure
            if pressed or scratch[MISFIT] > most_misfit or -fit - height - 2 > depth - 14:
                return step, UNSETTLED, 0.0
        twin, row[EVIDENCE] = masses[step + 1, count:], evidence if entries[step] else 0.0
        row[TWIN_EVIDENCE] = row[EVIDENCE]
        if twin.size:
            _predict(
                twin_parts, masses[step, count:], moved[count:], shifts[step], sd, depth + 3, predicted[step, count:]
            )
            other = _weigh(predicted[step, count:], likelihoods[step, count:], twin)[0]
            row[TWIN_EVIDENCE] = other if entries[step] else 0.0
        _summarise(parts, after, twin_parts, twin, levels, row)
        if not max(row[ERROR], abs(row[EVIDENCE] - row[TWIN_EVIDENCE]) / 3) <= tolerance:
            return step, UNSETTLED, 0.0
        for entry in range(5):
            memory[entry] = scratch[entry]
    return len(sds), ARRIVED, 0.0


@compiled
def run_backward(
    parts: Parts,
    twin_parts: Parts,
    smoothed: Array,
    masses: Array,
    predicted: Array,
    images: Array,
    shifts: Array,
    sds: Array,
    depth: float,
    levels: Array,
    summaries: Array,
) -> None:
    """Summarises the smoothed steps of `run_forward`. `smoothed` comes in at the last, and leaves at the start."""
    count, gains = len(parts[2]), np.empty(smoothed.size)
    main, twin = smoothed[:count], smoothed[count:]
    for step in range(len(sds) - 1, -1, -1):
        _summarise(parts, main, twin_parts, twin, levels, summaries[step])
        for node in range(gains.size):
            gains[node] = smoothed[node] / predicted[step, node] if predicted[step, node] > 0 else 0.0
        moved = images[min(step, len(images) - 1)]
        _pull_back(parts, masses[step, :count], moved, shifts[step], sds[step], depth + 8, gains, main)
        _pull_back(
            twin_parts, masses[step, count:], moved[count:], shifts[step], sds[step], depth + 3, gains[count:], twin
        )
