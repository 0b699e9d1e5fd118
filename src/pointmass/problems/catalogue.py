"""The built-in families by name: those that the shipped model was trained on, and those kept from it."""

from pointmass.problems import families, posteriors
from pointmass.problems.cases import Family

TRAINED: dict[str, Family] = {
    "paper": families.paper,
    "mixtures": families.mixtures,
    "skewed": families.skewed,
    "heavy_tailed": families.heavy_tailed,
    "truncated": families.truncated,
    "tapered": families.tapered,
    "flat_topped": families.flat_topped,
    "bumps": families.bumps,
    "wavy": families.wavy,
    "posteriors": posteriors.random_system,
}
HELD_OUT: dict[str, Family] = {
    "laplace": families.laplace,
    "gumbel": families.gumbel,
    "beta": families.beta,
    "triangular": families.triangular,
    "histograms": families.histograms,
    "hyperbolic": families.hyperbolic,
    "non_gaussian_noise": families.non_gaussian_noise,
    "growth_10": posteriors.growth_model(10.0),
    "growth_1": posteriors.growth_model(1.0),
}
