"""Random systems in 1-D and 2-D, each with data and an answer that does not come from pointmass."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from pointmass import Density, Dynamics, Measurement, System
from references.dense import Answer, dense, kalman

STEPS = 30


class Trial(NamedTuple):
    name: str
    system: System
    z: np.ndarray
    answer: Callable[[bool, float], Answer]
    """Takes whether to smooth, and a factor by which to widen the dense grid and refine it."""
    more: Mapping[str, Any] = MappingProxyType({})
    """Inputs and times."""


def spread(rng: np.random.Generator, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def upset(rng: np.random.Generator, surprise: str, size: float) -> tuple[np.ndarray, np.ndarray]:
    """What is added to the state and to the measurement at each step, unknown to the model."""
    shifts, spikes = np.zeros((2, STEPS))
    if surprise != "none":
        where = {"prior": 0, "shift": rng.integers(8, 18), "spike": rng.integers(0, STEPS)}[surprise]
        (spikes if surprise == "spike" else shifts)[where] = rng.choice([-1, 1]) * size * rng.uniform(0.4, 1)
    return shifts, spikes


@dataclass
class Line:
    """A 1-D model. `noise` is a variance or a SciPy distribution."""

    name: str
    f: Any
    noise: Any
    log_likelihood: Any
    prior_sd: float
    z: np.ndarray
    reach: float
    cell: float

    def move(self, x: np.ndarray) -> np.ndarray:
        return self.f(x, None, 0) if callable(self.f) else self.f * x

    def answer(self, smoothed: bool, factor: float) -> Answer:
        still = np.isscalar(self.noise) and self.noise == 0
        count = int(min(2 * self.reach / self.cell * (20 if still else 1), 1e5 if still else 2600) * factor**2)
        x = np.linspace(-self.reach * factor, self.reach * factor, count)
        kernel = []
        if not still:
            noise = stats.norm(0, self.noise**0.5) if np.isscalar(self.noise) else self.noise
            kernel = [noise.pdf(x[:, None] - self.move(x)) * (x[1] - x[0])]
            kernel[0][kernel[0] < 1e-290] = 0
        prior = stats.norm.pdf(x, 0, self.prior_sd) * (x[1] - x[0])
        return dense(x[:, None], prior, lambda k: kernel, self.log_likelihood, self.z, smoothed)


def line(rng: np.random.Generator, surprise: str, gaussian_steps: bool = False) -> Line:
    a, b = rng.uniform(0.5, 1.5, 2)
    moves = {
        "walk": 1.0,
        "decay": rng.uniform(-0.98, 0.98),
        "constant": 1.0,
        "wells": lambda x, u, k: 0.5 * x + 1.5 * a * np.tanh(2 * b * x),
        "bent": lambda x, u, k: 0.9 * x + 0.3 * a * np.sin(b * x),
        "growth": lambda x, u, k: x / 2 + 5 * a * x / (1 + x**2),
    }
    move = rng.choice([name for name in moves if not (gaussian_steps and name == "constant")])
    sd, sensor_sd = spread(rng, 0.08, 2), spread(rng, 0.15, 3)
    steps = {
        "Gaussian": sd**2,
        "t": stats.t(3, scale=sd),
        "Cauchy": stats.cauchy(0, sd),
        "Gumbel": stats.gumbel_r(0, sd),
    }
    step = (
        "no" if move == "constant" else "Gaussian" if gaussian_steps or rng.random() < 0.55 else rng.choice(list(steps))
    )
    noise = steps.get(step, 0.0)
    sensors: dict[str, tuple[Any, Any]] = {
        "linear": (lambda x: x, stats.norm(0, sensor_sd)),
        "robust": (lambda x: x, stats.t(rng.choice([3, 4, 6]), scale=sensor_sd)),
        "square": (lambda x: x**2 / 5, stats.norm(0, sensor_sd)),
        "sines": (lambda x: 0.3 * x + 2 * np.sin(2 * a * x) + np.sin(3.1 * b * x), stats.norm(0, 0.5 + sensor_sd / 4)),
        "counts": (lambda x: stats.poisson(np.exp(1 + 0.4 * x)), None),
        "volatility": (lambda x: stats.norm(0, np.exp(x / 2)), None),
        "proportions": (lambda x: stats.binom(20, 1e-3 + 0.998 / (1 + np.exp(-x))), None),
    }
    # Under Cauchy steps the variance exists only if the sensor's tails are light on both sides.
    sensor = rng.choice(["linear", "square", "sines"] if step == "Cauchy" else list(sensors))
    h, error = sensors[sensor]

    def log_likelihood(z: float, x: np.ndarray, k: int) -> np.ndarray:
        if error is not None:
            return error.logpdf(z - h(x[:, 0]))
        states = np.clip(x[:, 0], -600, 600)
        if sensor == "counts":
            return stats.poisson.logpmf(z, np.exp(1 + 0.4 * states))
        if sensor == "volatility":
            return -0.5 * (np.log(2 * np.pi) + x[:, 0] + z * z * np.exp(-states))
        return stats.binom.logpmf(z, 20, 1e-3 + 0.998 / (1 + np.exp(-states)))

    model = Line(
        f"{move}, {step} noise, {sensor}",
        moves[move],
        noise,
        log_likelihood,
        spread(rng, 0.5, 4),
        np.zeros(STEPS),
        0,
        0,
    )
    (shifts, spikes), state, states = upset(rng, surprise, 12.0), rng.normal(0, model.prior_sd), []
    for k in range(STEPS):
        state = float(np.clip(state + shifts[k], -14, 14) if error is None else np.clip(state + shifts[k], -25, 25))
        if error is None:
            model.z[k] = h(np.clip(state + spikes[k] / 2, -14, 14)).rvs(random_state=rng)
        else:
            model.z[k] = h(state) + error.rvs(random_state=rng) + spikes[k] * min(2 * error.std(), 3)
        states.append(state)
        state = model.move(state) + (rng.normal(0, noise**0.5) if np.isscalar(noise) else noise.rvs(random_state=rng))
    model.reach = np.abs(states).max() + 25 + (15 if np.isscalar(noise) else 30) * sd
    model.cell = min(sd / (6 if callable(model.f) else 2.5), 0.03)
    return model


def one_dimensional(rng: np.random.Generator, surprise: str) -> Trial:
    model = line(rng, surprise)
    prior = Density.gaussian(0, model.prior_sd**2, rng.choice([16, 30, 64, 200]))
    return Trial(
        f"1-D {model.name}", System(prior, Dynamics(model.f, model.noise), model.log_likelihood), model.z, model.answer
    )


def linear(rng: np.random.Generator, surprise: str, steps: int = STEPS) -> Trial:
    ndim, turn = rng.choice([1, 2, 2]), rng.uniform(0, np.pi)
    rotation = np.array([[np.cos(turn), np.sin(turn)], [-np.sin(turn), np.cos(turn)]])
    choices = [np.eye(2), np.array([[1, 1], [0, 1.0]]), rng.uniform(0.7, 1) * rotation, np.array([[0.7, 1], [0, 0]])]
    kind = rng.integers(4) if ndim == 2 else 0
    move, factor = choices[kind][:ndim, :ndim], rng.normal(size=(ndim, rng.integers(1, ndim + 1)))
    factor *= spread(rng, 1e-4, 3) * (kind == 3 or rng.random() > 0.15)
    h, r = rng.normal(size=(rng.integers(1, ndim + 1), ndim)), spread(rng, 1e-3, 10)
    cov, noise = np.diag([spread(rng, 0.1, 1e4) for _ in range(ndim)]), factor @ factor.T
    (shifts, spikes), state, z = upset(rng, surprise, 20 * r**0.5), rng.multivariate_normal(np.zeros(ndim), cov), []
    state += shifts[0] / r**0.5 / 2 * np.sqrt(cov.diagonal())
    for k in range(STEPS):
        state = state + shifts[k] / np.abs(h).sum()
        z.append(h @ state + rng.normal(0, r**0.5, len(h)) + spikes[k])
        state = move @ state + factor @ rng.normal(size=factor.shape[1])
    z = z[:steps]
    system = System(
        Density.gaussian(np.zeros(ndim), cov, rng.choice([16, 64])), Dynamics(move, noise), Measurement(h, r)
    )
    model = (np.zeros(ndim), cov, move, noise, h, r * np.eye(len(h)), z)
    return Trial(f"{ndim}-D linear Gaussian", system, np.array(z), lambda smoothed, factor: kalman(*model, smoothed))


def mixed_pair(rng: np.random.Generator, surprise: str) -> Trial:
    """Two 1-D systems, seen in coordinates that mix them."""
    parts = [line(rng, surprise, True), line(rng, "none", True)]
    mixing = np.eye(2) + rng.uniform(-0.8, 0.8, (2, 2)) * (1 - np.eye(2))
    unmixing = np.linalg.inv(mixing)

    def f(x: np.ndarray, u: Any, k: int) -> np.ndarray:
        return np.column_stack([part.move(own) for part, own in zip(parts, unmixing @ x.T, strict=True)]) @ mixing.T

    def log_likelihood(z: np.ndarray, x: np.ndarray, k: int) -> np.ndarray:
        return sum(
            part.log_likelihood(*own, k) for part, *own in zip(parts, z, (unmixing @ x.T)[:, :, None], strict=True)
        )

    def mixed(variances: Any) -> np.ndarray:
        return (mixing * np.asarray(variances)[..., None, :]) @ mixing.T

    def answer(smoothed: bool, factor: float) -> Answer:
        first, second = (part.answer(smoothed, factor) for part in parts)
        means, variances = np.hstack([first.means, second.means]), np.hstack([first.sds, second.sds]) ** 2
        return Answer(means @ mixing.T, mixed(variances), first.log_likelihood + second.log_likelihood)

    nonlinear = any(callable(part.f) for part in parts)
    move = f if nonlinear else mixing @ np.diag([part.f for part in parts]) @ unmixing
    prior = Density.gaussian([0, 0], mixed([part.prior_sd**2 for part in parts]), 32)
    system = System(prior, Dynamics(move, mixed([part.noise for part in parts])), log_likelihood)
    name = f"2-D mixed pair: {parts[0].name}; {parts[1].name}"
    return Trial(name, system, np.column_stack([part.z for part in parts]), answer)


def coupled(rng: np.random.Generator, surprise: str, steps: int = STEPS) -> Trial:
    """Axes that move on their own and are measured together."""
    decay, sd, sensor_sd, (a, b) = (
        rng.choice([1, 0.9]),
        spread(rng, 0.15, 0.8),
        spread(rng, 0.4, 1.5),
        rng.uniform(0.5, 1.2, 2),
    )
    sensors = {
        "terrain": lambda x: np.column_stack(
            [2 * np.sin(a * x[:, 0]) + 2 * np.cos(b * x[:, 1] + x[:, 0] / 3) + x[:, 1] / 4]
        ),
        "range": lambda x: np.hypot(np.hypot(x[:, :1] - 3, x[:, 1:] + 2), 1),
        "sum": lambda x: x[:, :1] + a * x[:, 1:],
        "both": lambda x: x @ np.array([[1, 0.4], [-0.3, 1]]),
    }
    sensor = rng.choice(list(sensors))
    heavy_steps = sensor == "both" and rng.random() < 0.6
    noise = stats.t(4, scale=sd) if heavy_steps else stats.norm(0, sd)
    error = stats.t(4, scale=sensor_sd) if rng.random() < 0.4 else stats.norm(0, sensor_sd)
    (shifts, spikes), state, z, h = upset(rng, surprise, 10.0), rng.normal(0, 2, 2), [], sensors[sensor]
    for k in range(STEPS):
        state = state + shifts[k] * np.array([0.8, 0.6])
        z.append(h(state[None])[0] + error.rvs(h(state[None]).size, random_state=rng) + spikes[k] * sensor_sd)
        state = decay * state + noise.rvs(2, random_state=rng)
    z = z[:steps]
    system = System(Density.gaussian([0, 0], 4), Dynamics(decay, noise), Measurement(lambda x, k: h(x), error))

    def answer(smoothed: bool, factor: float) -> Answer:
        reach = (22 + 30 * sd) * factor
        x = np.linspace(-reach, reach, int(min(2 * reach / min(sd / 1.6, 0.12) * factor, 700 * factor)))
        points, kernel = (
            np.stack(np.meshgrid(x, x, indexing="ij"), -1).reshape(-1, 2),
            noise.pdf(x[:, None] - decay * x),
        )
        kernel[kernel < 1e-150] = 0
        prior, heights = stats.norm.pdf(x, 0, 2) * (x[1] - x[0]), h(points)

        def log_likelihood(seen: np.ndarray, points: np.ndarray, k: int) -> np.ndarray:
            return error.logpdf(seen - heights).sum(axis=1)

        return dense(
            points, np.outer(prior, prior), lambda k: [kernel * (x[1] - x[0])] * 2, log_likelihood, z, smoothed
        )

    name = f"2-D coupled: {sensor}, {noise.dist.name} steps, {error.dist.name} sensor"
    return Trial(name, system, np.array(z), answer)


FAMILIES = [one_dimensional] * 5 + [linear] * 2 + [mixed_pair, coupled]


def draw(seed: int, index: int) -> Trial:
    """Every other trial has data that its model did not expect."""
    rng = np.random.default_rng([seed, index])
    surprise = rng.choice(["shift", "spike", "prior"]) if index % 2 else "none"
    trial = FAMILIES[index % len(FAMILIES)](rng, surprise)
    return trial._replace(name=trial.name + (f" ({surprise})" if index % 2 else ""))
