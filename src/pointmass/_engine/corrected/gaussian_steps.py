"""The transitions that a corrected step can take: those whose new state is Gaussian given the old one."""

from collections.abc import Callable

import numpy as np

from pointmass._engine.goal import UnsuitedError
from pointmass._numerics.noise import GaussianNoise
from pointmass._numerics.transitions import AnyTransition, Transition, VaryingGaussianTransition
from pointmass._runtime.compute import Array


class GaussianStep:
    """A transition as the mean and covariance of the new state, given the old. Other noises raise `UnsuitedError`.

    `means` and `covs` take states (n, d). They give (n, d) and (n, d, d), with NaN where they are not defined.
    """

    def __init__(self, transition: AnyTransition) -> None:
        self.space, self.means, self.covs = transition.space, *_moments(transition)
        self.additive = transition if isinstance(transition, Transition) else None
        """The transition if its noise does not depend on the state, and otherwise None."""

    @property
    def noise(self) -> GaussianNoise:
        assert self.additive is not None and isinstance(self.additive.noise, GaussianNoise)
        return self.additive.noise


def _moments(transition: AnyTransition) -> tuple[Callable[[Array], Array], Callable[[Array], Array]]:
    """Returns the functions `means` and `covs` of a `GaussianStep`."""
    if isinstance(transition, VaryingGaussianTransition):
        return lambda x: transition.moments(x)[0], lambda x: transition.moments(x)[1]
    if isinstance(transition, Transition) and isinstance(noise := transition.noise, GaussianNoise):
        return lambda x: transition.move_where_defined(x) + noise.mean, lambda x: np.broadcast_to(
            noise.cov, (len(x), *noise.cov.shape)
        )
    raise UnsuitedError("the noise is not Gaussian")
