"""Choosing the way to predict one step of discrete time."""

from contextlib import suppress

from pointmass._engine.attempt import Attempt
from pointmass._engine.goal import UnsuitedError
from pointmass._engine.predictions.base import Propagated
from pointmass._engine.predictions.convolved import Convolved
from pointmass._engine.predictions.summed import Summed
from pointmass._numerics.log_density import Pair
from pointmass._numerics.noise import GaussianNoise
from pointmass._numerics.transitions import AnyTransition, Transition

# A sum over this many Gaussian sources takes about as long as undoing a nonlinear f does on a small lattice.
FEW_SOURCES = 2000
# In 2-D, a source of a sum takes about a quarter of the time of a node of a convolution.
SOURCES_A_NODE = 4


def predict_discrete(sources: Pair, transition: AnyTransition, attempt: Attempt) -> Propagated:
    """The prediction from the pair `sources` through `transition`, as a sum or a convolution, whichever suits.

    A sum serves any transition, but its sources must resolve the kernel. A convolution takes a noise of any width, but
    the noise must be additive, and f must be one that can be undone.
    """
    if not isinstance(transition, Transition):
        return Summed(sources, transition, attempt).prepared()
    ndim = transition.space.ndim
    linear = transition.matrix is not None
    # On a line, each round of the search for the posterior would repeat a convolution.
    few_pay = not linear or (
        ndim == 1 and isinstance(transition.noise, GaussianNoise) and not transition.noise.singular
    )
    summed = Summed(sources, transition, attempt) if ndim == 2 or (ndim == 1 and few_pay) else None
    cheap = summed and (
        (few_pay and summed.cost <= FEW_SOURCES) or (ndim == 2 and summed.cost_a_node <= SOURCES_A_NODE)
    )
    if not cheap:
        with suppress(UnsuitedError):
            return Convolved(sources, transition, attempt)
    return (summed or Summed(sources, transition, attempt)).prepared()
