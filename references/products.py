"""Random systems in 3-D and 4-D with independent answers: products of 1-D and 2-D ones, turned by a random rotation."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import stats
from scipy.linalg import block_diag

from pointmass import Density, Dynamics, System
from references import systems
from references.dense import Answer
from references.systems import Trial


class Part(NamedTuple):
    """With a Gaussian prior about zero and Gaussian steps, so that it stays so when it is turned."""

    name: str
    prior: np.ndarray
    f: Any
    noise: np.ndarray
    log_likelihood: Any
    z: np.ndarray
    answer: Callable[[bool, float], Answer]

    def move(self, x: np.ndarray) -> np.ndarray:
        return self.f(x, None, 0) if callable(self.f) else x @ self.f.T


def _line(rng: np.random.Generator, surprise: str, steps: int) -> Part:
    own = systems.line(rng, surprise, gaussian_steps=True)
    own.z = own.z[:steps]
    f, prior, noise = (
        own.f if callable(own.f) else np.eye(1) * own.f,
        np.eye(1) * own.prior_sd**2,
        np.eye(1) * own.noise,
    )
    return Part(own.name.replace(" Gaussian noise,", ""), prior, f, noise, own.log_likelihood, own.z, own.answer)


def _plane(rng: np.random.Generator, surprise: str, steps: int) -> Part:
    family = systems.coupled if rng.random() < 0.6 else systems.linear
    while (own := family(rng, surprise, steps)).system.prior.grid.ndim != 2 or "t steps" in own.name:
        pass
    prior, dynamics, log_likelihood = own.system
    step = dynamics.at(2)
    noise = step.noise.cov if hasattr(step.noise, "cov") else np.diag(step.noise.sd**2)
    return Part(own.name[4:], prior._formula.cov, step.matrix, noise, log_likelihood, own.z, own.answer)


def draw(seed: int, index: int, steps: int = systems.STEPS) -> Trial:
    """Every other trial is 4-D, and every third has data that its model did not expect."""
    rng, ndim = np.random.default_rng([seed, index]), 3 + index % 2
    surprise = rng.choice(["shift", "spike", "prior"]) if index % 3 == 2 else "none"
    planes = int(rng.integers(ndim // 2 + 1))
    makers = rng.permutation(np.array([_plane] * planes + [_line] * (ndim - 2 * planes)))
    parts = [make(rng, "none" if rank else surprise, steps) for rank, make in enumerate(makers)]
    turn = stats.special_ortho_group.rvs(ndim, random_state=rng)
    ends, entries = np.cumsum([len(part.prior) for part in parts]), np.cumsum([part.z[0].size for part in parts])

    def turned(blocks: Any) -> np.ndarray:
        return turn @ block_diag(*blocks) @ turn.T

    def f(x: np.ndarray, u: Any, k: int) -> np.ndarray:
        return (
            np.hstack([part.move(own) for part, own in zip(parts, np.split(x @ turn, ends, 1), strict=False)]) @ turn.T
        )

    def log_likelihood(z: np.ndarray, x: np.ndarray, k: int) -> np.ndarray:
        each = zip(parts, np.split(z, entries), np.split(x @ turn, ends, 1), strict=False)
        return sum(part.log_likelihood(seen.reshape(part.z[0].shape)[()], own, k) for part, seen, own in each)

    def answer(smoothed: bool, factor: float) -> Answer:
        means, covs, totals = zip(*(part.answer(smoothed, factor) for part in parts), strict=True)
        return Answer(
            np.hstack(means) @ turn.T, np.array([turned(own) for own in zip(*covs, strict=True)]), sum(totals)
        )

    move = f if any(callable(part.f) for part in parts) else turned(part.f for part in parts)
    prior = Density.gaussian(np.zeros(ndim), turned(part.prior for part in parts))
    system = System(prior, Dynamics(move, turned(part.noise for part in parts)), log_likelihood)
    name = f"{ndim}-D " + " × ".join(part.name for part in parts) + f" ({surprise})" * (surprise != "none")
    return Trial(name, system, np.column_stack([part.z for part in parts]), answer)
