from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from pointmass._runtime.compute import Array
from pointmass.dynamics import Dynamics
from pointmass.errors import InputError, require_integer
from pointmass.files.distributions import load_distribution
from pointmass.files.functions import load_function
from pointmass.problems.base import Batch, nodes_of
from pointmass.problems.mixtures import MixtureProblem, mixture_values

# The reference must agree this well, relative to the batch's largest answer, with its own every second node.
CONVERGED = 1e-5


def swaying(x: Array, u: Any, k: int, slope: float = 0.8, amplitude: float = 1.5) -> Array:
    return slope * x + amplitude * np.sin(x)


@dataclass(frozen=True)
class Nonlinear(MixtureProblem):
    """x' = f(x, None, 0, **f_options) + w for any f and SciPy noise. The answer is a converged quadrature.

    The predictive grid comes from the moments of the point-mass prior, since the exact ones are unknown.
    """

    name = "nonlinear"
    f: str = "pointmass.problems.nonlinear:swaying"
    f_options: dict[str, Any] = field(default_factory=dict)
    noise: dict[str, Any] = field(default_factory=lambda: {"distribution": "gumbel_r"})
    reference_nodes: int = 301

    def __post_init__(self) -> None:
        super().__post_init__()
        require_integer("problem.reference_nodes", self.reference_nodes, 5)
        if not np.isfinite(self.noise_moments).all():
            raise InputError("problem.noise needs a finite variance, from which the predictive grid is placed")

    @cached_property
    def dynamics(self) -> Dynamics:
        function = load_function(self.f)
        return Dynamics(
            lambda x, u, k: function(x, u, k, **self.f_options),
            load_distribution("problem.noise", self.noise),
        )

    @cached_property
    def noise_moments(self) -> tuple[float, float]:
        return float(self.dynamics.noise.mean()), float(self.dynamics.noise.var())

    def draw(self, rng: np.random.Generator, count: int) -> Batch:
        mixtures, _, source, values = self.draw_priors(rng, count)
        images = self.dynamics.at(1).move(nodes_of(source, self.nodes).reshape(-1, 1)).reshape(values.shape)
        masses = values * source[:, 1:]
        mean = (masses * images).sum(axis=1)
        variance = (masses * (images - mean[:, None]) ** 2).sum(axis=1)
        target = self.grids(rng, mean + self.noise_moments[0], variance + self.noise_moments[1])
        return Batch(values, source, target, self._reference(mixtures, self.answered(target)))

    def _reference(self, mixtures: Array, points: Array) -> Array:
        reach = 7 * np.sqrt(self.variances[1])
        nodes, step = np.linspace(self.means[0] - reach, self.means[1] + reach, self.reference_nodes, retstep=True)
        masses = step * mixture_values(mixtures, 1.0, 0.0, np.tile([nodes[0], step], (len(mixtures), 1)), nodes.size)
        images = self.dynamics.at(1).move(nodes[:, None]).ravel()
        answers, coarse = np.empty((2, len(self.indices), len(mixtures)))
        for column, point in enumerate(nodes_of(points, len(self.indices)).T):
            terms = masses * self.dynamics.noise.pdf(point[:, None] - images)
            answers[column], coarse[column] = terms.sum(axis=1), 2 * terms[:, ::2].sum(axis=1)
        if not np.abs(answers - coarse).max() <= CONVERGED * answers.max():
            raise InputError(f"the reference has not converged: raise problem.reference_nodes above {nodes.size}")
        return np.ascontiguousarray(answers.T)
