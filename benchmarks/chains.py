"""Markov chains beside hmmlearn, and a large map beside a loop over SciPy's sparse products."""

import logging
import time
import tracemalloc
import warnings
from functools import partial

import numpy as np
from scipy import ndimage, sparse, stats
from threadpoolctl import threadpool_limits

from benchmarks.timing import duration, race, take_turns
from pointmass import Markov, Measurement, Poisson, fit, likeliest_path, run_filter, smooth
from pointmass.evaluation.tables import Table

# Seed 0 served to make it quick.
REPORTED_SEED = 1
STATES = (2, 3, 10, 50, 250, 500)
LENGTHS = (100, 500, 5_000, 100_000)
# A case is left out if hmmlearn would take more than a few seconds: beyond this many steps times states squared.
MOST_WORK = 1.3e8
IMPLEMENTATIONS = ("log", "scaling")
FITS = 5
MAP_SIZE = 500
MAP_STEPS = 2_000


def _matrix(rng: np.random.Generator, size: int, banded: bool) -> np.ndarray:
    near = abs(np.subtract.outer(np.arange(size), np.arange(size))) <= 2 if banded else 1
    odds = rng.random((size, size)) * near
    return 0.7 * np.eye(size) + 0.3 * odds / odds.sum(axis=1, keepdims=True)


def _peer(kind: str, start: np.ndarray, matrix: np.ndarray, means: np.ndarray, **options):
    from hmmlearn import hmm

    peer = (hmm.PoissonHMM if kind == "Poisson" else hmm.GaussianHMM)(len(start), init_params="", **options)
    peer.startprob_ = start
    peer.transmat_ = matrix
    peer.n_features = 1
    if kind == "Poisson":
        peer.lambdas_ = means[:, None]
    else:
        peer.means_ = means[:, None]
        peer.covars_ = np.ones((len(start), 1))
    return peer


def _ratios(rng: np.random.Generator, size: int, steps: int, kind: str, banded: bool) -> list[tuple[float, float]]:
    """For the filter, the smoother and Viterbi: our time over hmmlearn's default, and over its quicker way."""
    matrix = _matrix(rng, size, banded)
    start = np.full(size, 1 / size)
    means = 1.0 + 2 * np.arange(size)
    peers = [_peer(kind, start, matrix, means, implementation=way) for way in IMPLEMENTATIONS]
    path = [0]
    for uniform in rng.random(steps - 1):
        path.append(min(int(np.searchsorted(matrix[path[-1]].cumsum(), uniform)), size - 1))
    z = (rng.poisson(means[path]) if kind == "Poisson" else rng.normal(means[path]))[:, None]

    def ours(verb, read):
        model = (
            (Markov(matrix, np.log(means)), Poisson())
            if kind == "Poisson"
            else (Markov(matrix, means), Measurement(1, 1))
        )
        return read(verb(start, *model, z, progress=False))

    found = []
    for verb, read, theirs, read_theirs in (
        (run_filter, lambda result: (result.probabilities, result.log_likelihood)[1], "score", float),
        (smooth, lambda result: result.probabilities, "predict_proba", np.asarray),
        (likeliest_path, lambda path: path.log_probability, "decode", lambda both: both[0]),
    ):
        np.testing.assert_allclose(ours(verb, read), read_theirs(getattr(peers[0], theirs)(z)), rtol=1e-6, atol=1e-6)
        rivals = [partial(getattr(peer, theirs), z) for peer in peers]
        mine, *others = race(partial(ours, verb, read), *rivals, seconds=0.1, clock=time.process_time)
        found.append((mine / others[0], mine / min(others)))
    return found


def _range(values) -> str:
    low, high = (f"{value:.2g}" for value in (min(values), max(values)))
    return low if low == high else f"{low} to {high}"


def beside_hmmlearn(seed: int = REPORTED_SEED) -> Table:
    rng = np.random.default_rng(seed)
    rows = []
    for size in STATES:
        for steps in [steps for steps in LENGTHS if steps * size**2 <= MOST_WORK]:
            kinds = [("Poisson", False), ("Gaussian", False)] + [("Gaussian", True)] * (size > 5)
            ratios = np.array([_ratios(rng, size, steps, *kind) for kind in kinds])
            cells = [f"{_range(ratios[:, verb, 0])} ({ratios[:, verb, 1].max():.2g})" for verb in range(3)]
            rows.append([f"{size}", f"{steps:,}", *cells])
            print(" | ".join(rows[-1]), flush=True)
    note = (
        "Our time over hmmlearn's, on one thread: the range over Poisson and Gaussian readings, and dense and banded "
        'matrices. In brackets, the worst ratio to the quicker of its default and `implementation="scaling"`.'
    )
    return Table("Beside hmmlearn", ["States", "Steps", "Filter", "Smoother", "Viterbi"], rows, note, label_columns=2)


def _three_states(**values):
    rows = [[None if to == of else values[f"p{of}{to}"] for to in range(3)] for of in range(3)]
    rates = np.log([values[f"rate{state}"] for state in range(3)])
    return np.full(3, 1 / 3), Markov(rows, rates), Poisson()


def fits(seed: int = REPORTED_SEED) -> Table:
    logging.getLogger("hmmlearn").setLevel(logging.ERROR)
    rng = np.random.default_rng(seed)
    rows = []
    for steps in (107, 1_000, 10_000):
        ratios, gains = [], []
        for _ in range(FITS):
            first = np.full(3, 1 / 3)
            truth = _peer("Poisson", first, 0.5 * np.eye(3) + 0.5 * _matrix(rng, 3, False), np.array([13, 20, 30.0]))
            z = truth.sample(steps, random_state=int(rng.integers(2**31)))[0]
            rates = np.quantile(z, [1 / 6, 1 / 2, 5 / 6])
            start = {f"p{of}{to}": 0.1 for of in range(3) for to in range(3) if to != of}
            bounds = dict.fromkeys(start, (0, 1))
            start |= {f"rate{state}": rate for state, rate in enumerate(rates)}
            bounds |= {f"rate{state}": (0, None) for state in range(3)}

            def by_em(z=z, rates=rates, first=first):
                return _peer("Poisson", first, 0.1 + 0.7 * np.eye(3), rates, params="tl", n_iter=1000, tol=1e-4).fit(z)

            ours = partial(fit, _three_states, z[:, 0], start, bounds, progress=False)
            with warnings.catch_warnings(action="ignore"):
                gains.append(ours().log_likelihood - by_em().score(z))
                mine, theirs = take_turns([ours, by_em], [1, 1], 0, 1, time.process_time)
            ratios.append(mine / theirs)
        rows.append([f"{steps:,}", f"{np.median(ratios):.2g}", _range(ratios), _range(gains)])
        print(" | ".join(rows[-1]), flush=True)
    note = (
        f"{FITS} simulated series a row, from the same start. EM runs until a step gains under 10⁻⁴, and gives no "
        "standard errors; our time includes them."
    )
    header = ["Steps", "Time over EM's, median", "Range", "Log-likelihood above EM's"]
    return Table("A fit of three Poisson states", header, rows, note)


def _sparse_loop(passable, variance, sensor, z, enough):
    """The smoothed means by a loop that holds every step. Its mean over jumps leaves out `enough` of the mass."""
    numbers = np.full(passable.shape, -1)
    numbers[passable] = np.arange(size := passable.sum())
    pairs = np.hstack([[numbers[:-1].ravel(), numbers[1:].ravel()], [numbers[:, :-1].ravel(), numbers[:, 1:].ravel()]])
    pairs = pairs[:, pairs.min(axis=0) >= 0]
    jump = sparse.csr_array((np.full(2 * pairs.shape[1], 0.25), (pairs.ravel(), pairs[::-1].ravel())), (size, size))
    jump = (jump + sparse.diags_array(1 - jump.sum(axis=1))).tocsr()
    jumps = 2 * variance
    if enough:
        chances = stats.poisson.pmf(np.arange(stats.poisson.isf(enough, jumps) + 1), jumps)
    else:  # Euler's steps, as long as they may be
        chances = np.eye(int(np.ceil(jumps)) + 1)[-1]
    points = np.argwhere(passable).astype(float)

    def moved(masses):
        total = chances[0] * masses if enough else 0
        for chance in chances[1:]:
            masses = jump @ masses
            total = total + chance * masses if enough else masses
        return total

    filtered = np.empty((len(z), size))
    masses = np.full(size, 1 / size)
    for k in range(len(z)):
        masses = (moved(masses) if k else masses) * np.exp(sensor(z[k], points, k))
        filtered[k] = masses = masses / masses.sum()
    means = np.empty((len(z), 2))
    later = np.ones(size)
    for k in reversed(range(len(z))):
        masses = filtered[k] * later
        means[k] = masses @ points / masses.sum()
        later = moved(later * np.exp(sensor(z[k], points, k)))
        later /= later.max()
    return means


def _fix(sd, z, x, k):
    return ((x[:, 0] - z[0]) ** 2 + (x[:, 1] - z[1]) ** 2) * (-0.5 / sd**2)


def _walk(rng, passable, variance, steps):
    cell = np.array(passable.shape) // 2
    cell = np.argwhere(passable)[np.square(np.argwhere(passable) - cell).sum(axis=1).argmin()]
    walled = np.pad(passable, 1)
    track = []
    for _ in range(steps):
        for move in np.array([[1, 0], [-1, 0], [0, 1], [0, -1]])[rng.integers(4, size=rng.poisson(2 * variance))]:
            cell = cell + move * walled[tuple(cell + move + 1)]
        track.append(cell)
    return np.array(track)


def large_map(seed: int = REPORTED_SEED, steps: int = MAP_STEPS) -> Table:
    rng = np.random.default_rng(seed)
    height = ndimage.gaussian_filter(rng.normal(size=(MAP_SIZE, MAP_SIZE)), 8)
    passable = height < np.quantile(height, 0.85)
    rows = []
    for variance, sd in ((0.5, 5.0), (2.0, 5.0), (0.5, 100.0), (2.0, 100.0)):
        z = rng.normal(_walk(rng, passable, variance, steps), sd)
        sensor = partial(_fix, sd)
        system = (None, Markov.on_map(passable, variance), sensor)
        smooth(*system, z[:3], times=range(3))
        tracemalloc.start()
        began = time.process_time()
        result = smooth(*system, z, times=range(steps), progress=False)
        ours = time.process_time() - began
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        cells = []
        for enough in (1e-4, 0):
            began = time.process_time()
            means = _sparse_loop(passable, variance, sensor, z, enough)
            cells.append(
                f"{ours / (time.process_time() - began):.2g} ({(abs(means - result.means) / result.sds).max():.1g})"
            )
        rows.append([f"{variance:g}", f"{sd:g}", duration(ours), f"{peak / 1e6:,.0f} MB", *cells])
        print(" | ".join(rows[-1]), flush=True)
    note = (
        f"{MAP_SIZE} × {MAP_SIZE} cells, 15% of them land, smoothed over {steps:,} steps with the default `memory` of "
        "1,000 MB. Each loop holds all steps, in 3,400 MB. The first sums over jumps as we do, but only to 10⁻⁴ of the "
        "mass; the second takes the fewest explicit steps that are stable. In brackets, how far its means are "
        "from ours, in sd."
    )
    header = ["Diffusion (cells²)", "Sd of a fix", "Time", "Memory", "Over the loop's", "Over the explicit loop's"]
    return Table("A large map", header, rows, note, label_columns=2)


def tables() -> dict[str, Table]:
    with threadpool_limits(1):
        return {"hmmlearn": beside_hmmlearn(), "chain-fits": fits(), "large-map": large_map()}
