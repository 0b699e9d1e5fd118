"""SciPy's counterparts of torch distributions, which the filter can also check, forecast and draw from."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import stats
from torch import distributions

from pointmass.nn.laws import Law

# For each family, its parameters and what makes SciPy's distribution of them.
COUNTERPARTS: dict[type, tuple[tuple[str, ...], Callable[..., Any]]] = {
    distributions.Normal: (("loc", "scale"), stats.norm),
    distributions.StudentT: (("df", "loc", "scale"), stats.t),
    distributions.Laplace: (("loc", "scale"), stats.laplace),
    distributions.Cauchy: (("loc", "scale"), stats.cauchy),
    distributions.LogNormal: (("loc", "scale"), lambda loc, scale: stats.lognorm(scale, scale=np.exp(loc))),
    distributions.Exponential: (("rate",), lambda rate: stats.expon(scale=1 / rate)),
    distributions.Gamma: (("concentration", "rate"), lambda shape, rate: stats.gamma(shape, scale=1 / rate)),
    distributions.Beta: (("concentration1", "concentration0"), stats.beta),
    distributions.Poisson: (("rate",), stats.poisson),
    distributions.Bernoulli: (("probs",), stats.bernoulli),
    distributions.Binomial: (("total_count", "probs"), lambda count, chance: stats.binom(count.astype(int), chance)),
    distributions.NegativeBinomial: (("total_count", "probs"), lambda count, chance: stats.nbinom(count, 1 - chance)),
}
# These are a place plus a noise.
ADDITIVE = (distributions.StudentT, distributions.Laplace, distributions.Cauchy)


def has_counterpart(law: Law) -> bool:
    return type(law.entries) in COUNTERPARTS


def is_additive(law: Law) -> bool:
    return law.is_gaussian or type(law.entries) in ADDITIVE


def _parameters(law: Law) -> dict[str, Any]:
    """By name, each as (count, e)."""
    names, _ = COUNTERPARTS[type(law.entries)]
    return {name: law.table(getattr(law.entries, name)).numpy().astype(float) for name in names}


def as_scipy(law: Law) -> Any:
    return COUNTERPARTS[type(law.entries)][1](*_parameters(law).values())


def noise_of(law: Law) -> Any:
    """Of an additive law at its first state: a covariance, or a SciPy distribution about zero for each entry."""
    if law.is_gaussian:
        return law.moments()[1][0].numpy().astype(float)
    parameters = _parameters(law) | {"loc": np.zeros((1, law.size))}
    make = COUNTERPARTS[type(law.entries)][1]
    return [make(*(float(table[0, entry]) for table in parameters.values())) for entry in range(law.size)]
