"""Random models with regimes, made of the catalogue's motions and readings, and their answers."""

import copy
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy import linalg, special

from pointmass import Density, Filter, Regimes, System, forecast, run_filter, smooth
from references.catalogue.fixed_grid import Loop, centres
from references.catalogue.models import PRIOR_SD, Model
from references.catalogue.motions import MOTIONS, Motion
from references.catalogue.sensors import Sensor, random_sensor
from references.switching import Switching, on_dense_grid
from references.systems import Trial

# Motions that can be regimes of one state, in 1-D. In 2-D, the first so many of each family.
FAMILIES = (
    (
        (
            "decay",
            "walk",
            "inputs",
            "noise by state",
            "nonlinear",
            "Student steps",
            "Laplace steps",
            "skewed steps",
            "mixture steps",
            "own density",
            "season",
        ),
        4,
    ),
    (("bounded",), 1),
    (("continuous, even times", "continuous, noise by state", "continuous wells"), 1),
)
READINGS = ("Gaussian", "own Gaussian", "Student", "counts", "successes", "returns")
# Seed 0 served to design the engine, and the tests watch the next.
TEST_SEED, REPORTED_SEED, TOLERANCE, PATHS = 1, 2, 1e-3, 2000


@dataclass
class SwitchingModel:
    name: str
    motions: list[Motion]
    sensors: list[Sensor]
    matrix: np.ndarray
    """Probabilities, or in continuous time rates."""
    pull: float
    """How strongly a high state favours the first regime."""
    z: np.ndarray
    times: np.ndarray | None

    def transition(self, x: np.ndarray, u: Any = None, k: int = 0) -> np.ndarray:
        odds = self.matrix * np.ones((len(x), 1, 1))
        odds[:, :, 0] *= 2 * special.expit(self.pull * x[:, :1]) + 1e-3
        return odds / odds.sum(axis=2, keepdims=True)

    def switch(self, x: np.ndarray, k: int) -> np.ndarray:
        if self.times is not None:
            return linalg.expm(self.matrix * (self.times[k + 1] - self.times[k]))
        return self.transition(x) if self.pull else self.matrix

    @property
    def start(self) -> np.ndarray:
        return np.full(len(self.motions), 1 / len(self.motions))

    def system(self) -> System:
        regimes = Regimes(
            [own.dynamics() for own in self.motions], self.transition if self.pull else self.matrix, self.start
        )
        shared = all(own is self.sensors[0] for own in self.sensors)
        sensors = self.sensors[0].log_likelihood() if shared else [own.log_likelihood() for own in self.sensors]
        return System(Density.gaussian(np.zeros(self.motions[0].ndim), PRIOR_SD**2), regimes, sensors)

    def data(self, rows: slice = slice(None)) -> dict[str, Any]:
        parts = {"measurements": self.z, "inputs": self.motions[0].inputs(len(self.z)), "times": self.times}
        return {name: None if part is None else part[rows] for name, part in parts.items()}

    def answer(self, smoothed: bool, factor: float = 1.0) -> Switching:
        first, heavy = self.motions[0], any(own.noise != "Gaussian" for own in self.motions)
        reach, count = (
            (5, 130)
            if first.times
            else ({1: 16 + 14 * heavy, 2: 12}[first.ndim], {1: 1600 + 800 * heavy, 2: 300}[first.ndim])
        )
        ranges = [first.bounds or (-reach * factor**0.5, reach * factor**0.5), (-reach, reach)][: first.ndim]
        loops = [
            Loop(
                Model("", own, self.sensors[0], self.z, self.z, self.times),
                centres(ranges, [int(count * factor)] * first.ndim),
            )
            for own in self.motions
        ]
        points, shape = loops[0].points, loops[0].shape
        middle = np.eye(1, len(points), np.ravel_multi_index([size // 2 for size in shape], shape)).reshape(shape)
        scales, sensors = (
            [loop.moved(middle, 0).sum() for loop in loops],
            [own.log_likelihood() for own in self.sensors],
        )

        def move(k: int, regime: int, masses: np.ndarray, back: bool) -> np.ndarray:
            return loops[regime].moved(masses.reshape(shape), k, back).ravel().clip(0) / scales[regime]

        def likelihood(k: int) -> np.ndarray:
            return np.exp([sensor(self.z[k], points, k) for sensor in sensors])

        prior = np.outer(self.start, loops[0].prior / loops[0].prior.sum())
        return on_dense_grid(points, prior, partial(self.switch, points), move, likelihood, len(self.z), smoothed)


def make(seed: int, index: int, ndim: int, steps: int) -> SwitchingModel:
    """Each later regime has steps 1.5 to 4 times as wide as its kind has."""
    rng = np.random.default_rng([seed, ndim, index])
    kinds, in_plane = FAMILIES[[0, 0, 0, 0, 1, 2][index % 6]]
    names = rng.choice(kinds if ndim == 1 else kinds[:in_plane], rng.choice([2, 2, 3])).tolist()
    # A matrix f adds any input, so all regimes take the same one or none.
    names = ["inputs"] * len(names) if names[0] == "inputs" else [name.replace("inputs", "decay") for name in names]
    motions = [MOTIONS[name](rng, ndim) for name in names]
    if names[0] == "inputs":
        motions = [replace(own, sds=motions[0].sds) for own in motions]
    else:
        motions[1:] = [replace(own, sds=own.sds * rng.uniform(1.5, 2 if own.times else 4)) for own in motions[1:]]
    reading, count, timed = rng.choice(READINGS), len(names), bool(motions[0].times)
    sensors = [random_sensor(reading, ndim, False, rng)] * count
    if rng.random() < 0.5:
        sensors[-1] = replace(sensors[0], reading=random_sensor(reading, ndim, False, rng).reading)
    stay = rng.uniform(0.7, 0.95)
    matrix = stay * np.eye(count) + (1 - stay) * rng.dirichlet(np.ones(count), count)
    times = rng.exponential(0.5, steps).cumsum() if timed else None
    motions = [replace(own, times="random" if timed else None) for own in motions]
    pull = rng.uniform(1, 3) * (not timed and rng.random() < 0.35)
    name = f"{ndim}-D {' / '.join(names)}; {reading}{'; switches by state' * bool(pull)}"
    model = SwitchingModel(name, motions, sensors, matrix - timed * np.eye(count), pull, np.zeros(0), times)
    model.z = simulated(model, steps, rng)
    return model


def simulated(model: SwitchingModel, steps: int, rng: np.random.Generator) -> np.ndarray:
    count, first = len(model.motions), model.motions[0]
    state, regime, z = np.abs(rng.normal(0, PRIOR_SD / 2, first.ndim)), rng.integers(count), []
    for k in range(steps):
        if k:
            regime = rng.choice(count, p=model.switch(state[None], k - 1).reshape(count, count)[regime])
            state = model.motions[regime].next(
                state, k - 1, rng, None if model.times is None else model.times[k] - model.times[k - 1]
            )
        z.append(model.sensors[regime].simulate(state[None].clip(-6, 6), rng)[0])
    return np.array(z)


def draw(seed: int, index: int) -> Trial:
    """As one of the random systems. Every fourth is in 2-D."""
    model = make(seed, index, 1 + (index % 4 == 3), 30)
    more = {name: part for name, part in model.data().items() if name != "measurements"}
    return Trial(f"{model.name} {{regimes}}", model.system(), model.z, model.answer, more)


def findings(model: SwitchingModel) -> Iterator[tuple[str, float, float]]:
    """As those of `invariants.Checks`: what is compared, how far apart that is, and how far it may be."""
    system, data, steps = model.system(), model.data(), len(model.z)
    filtered, smoothed = run_filter(*system, **data), smooth(*system, **data, paths=PATHS, seed=0)
    for name, found in (
        ("filtered", filtered),
        ("smoothed", smoothed),
        ("memory=", smooth(*system, **data, memory=2e4)),
    ):
        rough, fine = (model.answer(found is not filtered, factor) for factor in (1.0, 1.3))
        yield name, fine.errors(found).max(), TOLERANCE + 3 * fine.errors(rough).max()
    yield (
        "log-likelihood",
        abs(filtered.log_likelihood - fine.overall.log_likelihood),
        steps * TOLERANCE + 3 * abs(fine.overall.log_likelihood - rough.overall.log_likelihood),
    )
    shares = (smoothed.path_regimes[:, :, None] == np.arange(len(model.motions))).mean(axis=0)
    yield "the paths' regimes", np.abs(shares - smoothed.regimes).max(), 2.5 / PATHS**0.5
    yield (
        "the paths' means",
        np.abs((smoothed.paths.mean(axis=0) - smoothed.means) / smoothed.sds).max(),
        5 / PATHS**0.5,
    )
    online, apart = Filter(*system), 0.0
    for k in range(steps):
        online = copy.deepcopy(online) if k == steps // 2 else online  # through the state that a pickle holds
        step = online.step(*(None if part is None else part[k] for part in data.values()))
        apart = max(
            apart,
            np.abs(step.regimes - filtered.regimes[k]).max(),
            np.abs((step.mean - filtered.means[k]) / step.sd).max(),
        )
    yield "Filter", apart, 2 * TOLERANCE
    last, later = run_filter(*system, **model.data(slice(steps - 2))).last, model.data(slice(steps - 3, None))
    ahead = forecast(
        last,
        system.dynamics,
        2,
        later["inputs"],
        times=None if model.times is None else model.times[-2:],
        tolerance=2 * TOLERANCE,
    )
    missing = run_filter(*system, **data | {"measurements": np.vstack([model.z[:-2], np.nan * model.z[:2]])})
    yield (
        "forecast",
        max(np.abs(ahead.regimes - missing.regimes[-2:]).max(), np.abs(ahead.sds / missing.sds[-2:] - 1).max()),
        2 * TOLERANCE,
    )
