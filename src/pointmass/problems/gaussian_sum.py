from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pointmass.dynamics import Dynamics
from pointmass.errors import require_number
from pointmass.problems.base import Batch
from pointmass.problems.mixtures import MixtureProblem, mixture_values


@dataclass(frozen=True)
class GaussianSum(MixtureProblem):
    """The paper's problem: x' = slope · x + w, w ~ N(0, noise_variance), so the answer is a Gaussian sum too."""

    name = "gaussian_sum"
    slope: float = 1.0
    noise_variance: float = 2.0

    def __post_init__(self) -> None:
        super().__post_init__()
        require_number("problem.slope", self.slope)
        require_number("problem.noise_variance", self.noise_variance, above=0)

    @cached_property
    def dynamics(self) -> Dynamics:
        return Dynamics(self.slope, self.noise_variance)

    @property
    def noise_moments(self) -> tuple[float, float]:
        return 0.0, self.noise_variance

    def draw(self, rng: np.random.Generator, count: int) -> Batch:
        mixtures, (mean, variance), source, values = self.draw_priors(rng, count)
        slope, noise = float(self.slope), float(self.noise_variance)
        target = self.grids(rng, slope * mean, slope**2 * variance + noise)
        exact = mixture_values(mixtures, slope, noise, self.answered(target), len(self.indices))
        return Batch(values, source, target, exact)
