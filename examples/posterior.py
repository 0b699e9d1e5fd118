"""The posterior of the Nile's two variances, sampled by emcee: python examples/posterior.py"""

from pathlib import Path

import emcee
import numpy as np
import pandas as pd

from pointmass import Density, Dynamics, Measurement, System, fit, log_likelihood

FLOW = pd.read_csv(Path(__file__).with_name("nile.csv"), comment="#")["volume"].to_numpy()
# The prior of the logarithms of q and r: independent and normal.
PRIOR_MEAN, PRIOR_SD = np.log([2000, 10000]), 1.0
WALKERS = 8


def build(q: float, r: float) -> System:
    return System(Density.gaussian(1000, 1e6), Dynamics(1, q), Measurement(1, r))


def log_posterior(logs: np.ndarray) -> float:
    return log_likelihood(*build(*np.exp(logs)), FLOW) - np.sum(((logs - PRIOR_MEAN) / PRIOR_SD) ** 2) / 2


def sample(steps: int = 400) -> np.ndarray:
    """Draws of (q, r). The walkers start about the maximum, so little has to be discarded."""
    found, rng = fit(build, FLOW, start={"q": 1000, "r": 10000}), np.random.RandomState(0)
    best = np.array(list(found.params.values()))
    walkers = rng.multivariate_normal(np.log(best), found.cov / np.outer(best, best), WALKERS)
    sampler = emcee.EnsembleSampler(WALKERS, len(best), log_posterior)
    sampler.run_mcmc(emcee.State(walkers, random_state=rng.get_state()), steps, progress=True)
    return np.exp(sampler.get_chain(discard=steps // 5, flat=True))


if __name__ == "__main__":
    for name, (low, median, high) in zip("qr", np.quantile(sample(), [0.025, 0.5, 0.975], axis=0).T, strict=True):
        print(f"{name}: median {median:,.0f}, 95% from {low:,.0f} to {high:,.0f}")
