"""Where a local rule does without its network: the choice is plain by formula, or the network cannot be trusted."""

from pointmass._numerics.interpolation import log_cubic
from pointmass._numerics.noise import GaussianNoise
from pointmass._numerics.transport import transport
from pointmass._runtime.compute import Array
from pointmass.density import Density
from pointmass.dynamics import Transition
from pointmass.grid import Grid, lines
from pointmass.learned.refined_sum import resolved_sum, spectral_sum
from pointmass.rules._sharpness import Resolution, roughness
from pointmass.rules.spectral import Spectral
from pointmass.rules.subcell_log import SubcellLog

# Below this roughness the grid resolves the density.
SMOOTH = 1e-3
# An error that is good enough: where the network could judge, and where it cannot.
CONVERGED, CONVERGED_UNAIDED = 1e-8, 1e-6
# Costs: the most nodes of a refined grid for a network, the most pairs at which to evaluate a SciPy density, and the
# most sub-cells a cell that are cheaper than the spectral rule in 1-D.
NETWORK_NODES, SAMPLED_PAIRS, DIRECT_SPLITS = 600_000, 5e7, 4
# With more of the mass than this in windows unlike those of training, the network is not used. Midpoint then serves,
# unless the kernel alone makes it this wrong.
UNFAMILIAR_SHARE, FALLBACK_KERNEL_ERROR = 0.5, 3e-3
# Quadrature need only be this much better than the interpolation that it sums.
QUADRATURE_SHARE = 0.01


def _slow(prior: Density, transition: Transition, target: Grid) -> bool:
    return prior.grid.size * target.size > SAMPLED_PAIRS and not isinstance(transition.noise, GaussianNoise)


def roughnesses(prior: Density, transition: Transition, target: Grid) -> list[float]:
    """Along each axis; none if the step is too large for a network."""
    if prior.grid.size << target.ndim > NETWORK_NODES or _slow(prior, transition, target):
        return []
    return [roughness(lines(prior.values, axis)) for axis in range(target.ndim)]


def by_formula(
    prior: Density, transition: Transition, target: Grid, kernel: list[Resolution], rough: list[float], calm: float
) -> tuple[str, Array] | None:
    """The rule that serves, and its values. Under a resolved kernel, midpoint does so up to the roughness `calm`."""
    kernel_error, large, roughest = sum([axis.error for axis in kernel]), not rough, max(rough, default=0.0)
    converged = kernel_error < (CONVERGED_UNAIDED if large else CONVERGED)
    if roughest < SMOOTH and Spectral.accepts(transition):
        # The spectral rule rings with what is left of the roughness after the noise has damped it.
        better = not converged and kernel_error > roughest * kernel_error**0.25
        cheaper = large or target.ndim > 1 or kernel[0].factor > DIRECT_SPLITS
        if (better and cheaper) or (large and _slow(prior, transition, target)):
            return "spectral", spectral_sum(prior, transition, target)
    if converged and roughest < calm:
        return "midpoint", transport(transition, prior.grid, prior.values, target)
    if large:
        return "subcell_log", resolved_sum(prior, transition, target, log_cubic, [1.0] * target.ndim, CONVERGED_UNAIDED)
    return None


def fallback(prior: Density, transition: Transition, target: Grid, kernel_error: float) -> tuple[str, Array]:
    if kernel_error < FALLBACK_KERNEL_ERROR:
        return "midpoint (fallback)", transport(transition, prior.grid, prior.values, target)
    least = SubcellLog().least_splits(prior)
    return "subcell_log (fallback)", resolved_sum(prior, transition, target, log_cubic, least, CONVERGED_UNAIDED)
