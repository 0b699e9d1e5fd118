"""Runs in the environment of `particles`, which needs NumPy 1. Prints its data, and its times and likelihoods, as JSON.

With no arguments, volatility by SQMC. With `spikes`, the thalamic counts; with ρ and var w after it, their likelihood.
"""

import json
import sys
import time

import numpy as np
import particles
from particles import datasets, distributions, state_space_models


class Spikes(state_space_models.StateSpaceModel):
    def PX0(self):
        return distributions.Normal()

    def PX(self, t, xp):
        return distributions.Normal(self.rho * xp, self.variance**0.5)

    def PY(self, t, xp, x):
        return distributions.Binomial(50, 1 / (1 + np.exp(-x)))


def runs(ssm, data, counts, qmc):
    def run(count):
        start = time.perf_counter()
        sampler = particles.SMC(fk=state_space_models.Bootstrap(ssm=ssm, data=data), N=count, qmc=qmc, collect="off")
        sampler.run()
        return time.perf_counter() - start, float(sampler.logLt)

    np.random.seed(0)
    run(100)
    return {count: [run(count) for _ in range(6)] for count in counts}


if not sys.argv[1:]:
    returns, model = datasets.GBP_vs_USD_9798().data, state_space_models.StochVol(mu=-1.02, rho=0.9702, sigma=0.178)
    print(json.dumps({"returns": returns.tolist(), "runs": runs(model, returns, (100, 1000, 10000), True)}))
elif not sys.argv[2:]:
    print(json.dumps({"counts": datasets.Neuro().data.ravel().tolist()}))
else:
    model = Spikes(rho=float(sys.argv[2]), variance=float(sys.argv[3]))
    print(json.dumps({"runs": runs(model, datasets.Neuro().data.ravel(), (1000, 10000), False)}))
