"""Independent answers for Markov chains: every path enumerated, and a plain loop in logs. And random chains."""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, sparse, special, stats

from pointmass import Markov, Measurement, Poisson


class Answer(NamedTuple):
    filtered: np.ndarray
    smoothed: np.ndarray
    predicted: np.ndarray
    log_likelihoods: np.ndarray
    best_log_probability: float


def logs_of(probabilities: Any) -> np.ndarray:
    with np.errstate(divide="ignore"):
        return np.log(probabilities)


class Chain(NamedTuple):
    """A whole run as logs: the start (n,), the matrix (n, n) after each step, and the likelihoods (T, n)."""

    start: np.ndarray
    moves: list[np.ndarray]
    likelihood: np.ndarray

    def log_probability(self, path: Any) -> float:
        steps = sum(move[a, b] for move, a, b in zip(self.moves, path, path[1:], strict=False))
        return self.start[path[0]] + steps + self.likelihood[np.arange(len(path)), list(path)].sum()

    def every_path(self) -> tuple[np.ndarray, np.ndarray]:
        """All paths (n^T, T), and the log-probability of each with the data."""
        steps, size = self.likelihood.shape
        paths = np.array(list(itertools.product(range(size), repeat=steps)))
        return paths, np.array([self.log_probability(path) for path in paths])

    def by_loop(self) -> Answer:
        ahead = [self.start]
        best = self.start + self.likelihood[0]
        for move, likelihood, later in zip(self.moves, self.likelihood, self.likelihood[1:], strict=False):
            ahead.append(special.logsumexp((ahead[-1] + likelihood)[:, None] + move, axis=0))
            best = (best[:, None] + move).max(axis=0) + later
        behind = [np.zeros(self.start.size)]
        for k in reversed(range(len(self.likelihood) - 1)):
            behind.insert(0, special.logsumexp(self.moves[k] + self.likelihood[k + 1] + behind[0], axis=1))
        joint = np.array(ahead) + self.likelihood
        tables = (special.softmax(table, axis=1) for table in (joint, joint + behind, np.array(ahead)))
        return Answer(*tables, np.diff(special.logsumexp(joint, axis=1), prepend=0), best.max())


def generator_on_map(passable: np.ndarray, variances: Any, drift: Any = (0, 0), spacing: Any = (1, 1)) -> np.ndarray:
    """The rates (n, n) of a walk to the four neighbours that has this drift and these variances, cell by cell."""
    cells = [tuple(cell) for cell in np.argwhere(passable)]
    rates = np.zeros((len(cells), len(cells)))
    for number, cell in enumerate(cells):
        for axis, way in itertools.product((0, 1), (-1, 1)):
            other = (cell[0] + way * (axis == 0), cell[1] + way * (axis == 1))
            speed, variance = (np.broadcast_to(part[axis], passable.shape)[cell] for part in (drift, variances))
            if other in cells:
                variance = max(variance, abs(speed) * spacing[axis])
                rates[number, cells.index(other)] = (variance / spacing[axis] + way * speed) / (2 * spacing[axis])
    return rates - np.diag(rates.sum(axis=1))


def exponential(rates: np.ndarray, duration: float) -> np.ndarray:
    return linalg.expm(rates * duration).clip(0)


def log_exponential(rates: np.ndarray, duration: float) -> np.ndarray:
    """Right also in its least entries: Euler's step over 2⁻⁴⁰ of the time, squared 40 times in long floats."""
    matrix = np.eye(len(rates), dtype=np.longdouble) + rates * np.longdouble(duration / 2**40)
    for _ in range(40):
        matrix = matrix @ matrix
        matrix /= matrix.sum(axis=1, keepdims=True)
    return logs_of(matrix).astype(float)


class Case(NamedTuple):
    """A system with its data, the same as a `Chain`, the coordinates of its states, and how near we must come."""

    system: tuple[Any, Any, Any]
    data: dict[str, Any]
    chain: Chain
    states: np.ndarray
    allowed: float = 1e-10


STEPS = 9


def _rows(rng: np.random.Generator, size: int, zeros: float = 0.0) -> np.ndarray:
    odds = rng.random((size, size)) * (rng.random((size, size)) >= zeros) + np.eye(size)
    return odds / odds.sum(axis=1, keepdims=True)


def _rates(rng: np.random.Generator, size: int, zeros: float = 0.0) -> np.ndarray:
    return 2 * (_rows(rng, size, zeros) - np.eye(size))


def _gaussian(rng: np.random.Generator, dynamics: Any, moves: list[np.ndarray], **data: Any) -> Case:
    """With Gaussian readings of the states' numbers, one of which is missing."""
    size = len(moves[0])
    start = rng.dirichlet(np.ones(size))
    z = rng.uniform(0, size, STEPS)
    z[3] = np.nan
    sd = size / 3
    likelihood = np.nan_to_num(stats.norm.logpdf(z[:, None], np.arange(size), sd))
    chain = Chain(np.log(start), [logs_of(move) for move in moves], likelihood)
    return Case((start, dynamics, Measurement(1, sd**2)), {"measurements": z, **data}, chain, np.arange(size)[:, None])


def _steady(size: int, zeros: float = 0.0, form: Callable = np.array) -> Callable[[np.random.Generator], Case]:
    def make(rng: np.random.Generator) -> Case:
        matrix = _rows(rng, size, zeros)
        return _gaussian(rng, Markov(form(matrix)), [matrix] * STEPS)

    return make


def _continuous(size: int, zeros: float = 0.0) -> Callable[[np.random.Generator], Case]:
    def make(rng: np.random.Generator) -> Case:
        rates = _rates(rng, size, zeros)
        times = (rng.exponential(1, STEPS) * (np.arange(STEPS) != 5)).cumsum()
        moves = [exponential(rates, gap) for gap in np.diff(times)]
        return _gaussian(rng, Markov.continuous(sparse.csr_array(rates)), moves, times=times)._replace(allowed=1e-7)

    return make


def _by_input(rng: np.random.Generator) -> Case:
    first, second = _rows(rng, 3), _rows(rng, 3, 0.5)
    inputs = rng.choice([0, 0.3, 1], STEPS)

    def matrix(u, k):
        return np.linalg.matrix_power(u * first + (1 - u) * second, 1 + k % 2)

    return _gaussian(rng, Markov(matrix), [matrix(u, k) for k, u in enumerate(inputs)], inputs=inputs)


def _listed(rng: np.random.Generator) -> Case:
    matrices = [_rows(rng, 4, 0.4) for _ in range(STEPS)]
    return _gaussian(rng, list(map(Markov, matrices)), matrices)


def _changing_rates(rng: np.random.Generator) -> Case:
    from scipy.integrate import solve_ivp

    first, second = _rates(rng, 3), _rates(rng, 3, 0.5)
    times = np.arange(STEPS) * 0.9

    def rates(u, t):
        return (1 + np.sin(2 * t)) * first + 3 * (t > 2.65) * second

    def over(start, end):
        def slope(t, flat):
            return (flat.reshape(3, 3) @ rates(None, t)).ravel()

        return solve_ivp(slope, (start, end), np.eye(3).ravel(), rtol=1e-10, atol=1e-12).y[:, -1].reshape(3, 3)

    moves = [over(*span) for span in itertools.pairwise(times)]
    return _gaussian(rng, Markov.continuous(rates), moves, times=times)._replace(allowed=2e-4)


def _sensor_by_state(rng: np.random.Generator) -> Case:
    matrix = _rows(rng, 3)
    z = rng.poisson(4, STEPS).astype(float)
    laws = [stats.poisson(1), stats.poisson(4), stats.nbinom(3, 0.3)]
    likelihood = np.column_stack([law.logpmf(z) for law in laws])
    settled = np.linalg.matrix_power(matrix, 500)[0]
    system = (None, Markov(matrix, [[0, 1], [2, 0], [5, 5]]), [Poisson([0, 0]), *laws[1:]])
    chain = Chain(np.log(settled), [np.log(matrix)] * STEPS, likelihood)
    return Case(system, {"measurements": z}, chain, system[1].states)


def _counts(by_step: bool) -> Callable[[np.random.Generator], Case]:
    def make(rng: np.random.Generator) -> Case:
        def steady(y, x, u, k):
            return stats.poisson.logpmf(y, 0.9 * x + 3)

        def changing(y, x, u, k):
            return stats.nbinom.logpmf(y, 30, 30 / (30 + u * x + 1 + k))

        log_pmf = changing if by_step else steady
        inputs = rng.uniform(0.7, 1.1, STEPS)
        counts = np.arange(400)
        z = rng.poisson(9, STEPS).astype(float)
        z[6] = 45  # a surprise
        moves = [log_pmf(counts, counts[:, None], u, k) for k, u in enumerate(inputs)]
        chain = Chain(stats.poisson.logpmf(counts, 20), moves, stats.binom.logpmf(z[:, None], counts, 0.4))
        sensor = Measurement.from_distribution(_detected)
        data = {"measurements": z, "inputs": inputs}
        return Case((stats.poisson(20), Markov.counts(log_pmf), sensor), data, chain, counts[:, None], 1e-7)

    return make


def _detected(x, k):
    return stats.binom(x[:, 0].astype(int), 0.4)


def _map(shape: tuple[int, int]) -> Callable[[np.random.Generator], Case]:
    def make(rng: np.random.Generator) -> Case:
        passable = rng.random(shape) < 0.8
        variances = (rng.uniform(2, 4, shape), 1.0)
        drift = (0.4, rng.uniform(-3, 3, shape))
        spacing = (2.0, 0.5)
        rates = generator_on_map(passable, variances, drift, spacing)
        times = rng.choice([0.5, 1.0], STEPS).cumsum()
        states = np.argwhere(passable) * spacing
        start = rng.random(shape) * passable
        z = rng.normal(states.mean(axis=0), 1, (STEPS, 2))
        z[4, 0] = np.nan
        likelihood = np.nansum(stats.norm.logpdf(z[:, None], states, 0.8), axis=2)
        by_gap = {gap: logs_of(exponential(rates, gap)) for gap in (0.5, 1.0)}
        chain = Chain(np.log(start[passable] / start.sum()), [by_gap[gap] for gap in np.diff(times)], likelihood)
        system = (start, Markov.on_map(passable, variances, drift, spacing=spacing), Measurement(np.eye(2), 0.64))
        return Case(system, {"measurements": z, "times": times}, chain, states, 1e-7)

    return make


# A new kind of chain is one more row, and then meets every verb in tests/markov/test_verbs.py.
CASES: dict[str, Callable[[np.random.Generator], Case]] = {
    "dense": _steady(3),
    "with zeros": _steady(20, 0.9),
    "large and dense": _steady(260),
    "sparse": _steady(300, 0.99, sparse.coo_matrix),
    "by input and step": _by_input,
    "list of chains": _listed,
    "sensor by state": _sensor_by_state,
    "rates": _continuous(4, 0.5),
    "many rates": _continuous(120, 0.95),
    "many sparse rates": _continuous(260, 0.98),
    "rates that change": _changing_rates,
    "counts": _counts(by_step=False),
    "counts by input and step": _counts(by_step=True),
    "small map": _map((5, 6)),
    "map": _map((14, 26)),
}
