"""The usual measurement models. Each is a `log_likelihood(z, x, k)` that leaves out the NaN entries of z."""

from pointmass.likelihoods.additive import Measurement
from pointmass.likelihoods.exponential import Binomial, Poisson, Volatility
from pointmass.likelihoods.families import FromDistribution, NegativeBinomial, StudentVolatility
from pointmass.likelihoods.stepwise import per_step

__all__ = [
    "Binomial",
    "FromDistribution",
    "Measurement",
    "NegativeBinomial",
    "Poisson",
    "StudentVolatility",
    "Volatility",
    "per_step",
]
