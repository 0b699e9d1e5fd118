"""Runs in the environment of `particles`, which needs NumPy 1. Prints the returns and SQMC's results as JSON."""

import json
import time

import numpy as np
import particles
from particles import datasets, state_space_models

returns = datasets.GBP_vs_USD_9798().data
model = state_space_models.Bootstrap(ssm=state_space_models.StochVol(mu=-1.02, rho=0.9702, sigma=0.178), data=returns)


def run(count):
    start = time.perf_counter()
    sampler = particles.SMC(fk=model, N=count, qmc=True, collect="off")
    sampler.run()
    return time.perf_counter() - start, float(sampler.logLt)


np.random.seed(0)
run(100)
print(
    json.dumps(
        {
            "returns": returns.tolist(),
            "runs": {count: [run(count) for _ in range(6)] for count in (100, 1000, 10000)},
        }
    )
)
