"""Runs in the environment of `pydpf`, which needs Python 3.12. Learns the volatility model by its particle filters.

It reads the returns, the start and the budgets in seconds as JSON. Its last line is the estimates for each filter and
budget, as JSON.
"""

import json
import math
import sys
import time

import pydpf
import torch
from torch.distributions import Normal

PARTICLES = 100
BATCH = 25
# Adam's first rate, which falls to zero over the budget. It was the best of 0.03, 0.1 and 0.3 on seed 0,
# for StopGradientDPF.
RATE = 0.03


class Part(pydpf.Module):
    """`free` holds atanh α, log β and log σ."""

    def __init__(self, free):
        super().__init__()
        self.free = free


class Prior(Part):
    def sample(self, batch_size, n_particles, **_):
        return self.free[2].exp() * self.free[0].cosh() * torch.randn(batch_size, n_particles, 1)


class Transition(Part):
    def sample(self, prev_state, **_):
        return self.free[0].tanh() * prev_state + self.free[2].exp() * torch.randn_like(prev_state)


class Reading(Part):
    def fitness(self, state, observation, **_):
        return Normal(0.0, (self.free[1] + state[..., 0] / 2).exp(), validate_args=False).log_prob(observation)


def learned(kind, returns, start, seconds):
    torch.manual_seed(0)
    free = torch.nn.Parameter(torch.tensor(start))
    model = pydpf.FilteringModel(
        prior_model=Prior(free), dynamic_model=Transition(free), observation_model=Reading(free)
    )
    particle_filter = getattr(pydpf, kind)(SSM=model, resampling_generator=torch.Generator().manual_seed(0))
    optimiser = torch.optim.Adam([free])
    began = time.process_time()
    while (spent := (time.process_time() - began) / seconds) < 1:
        optimiser.param_groups[0]["lr"] = RATE * (1 + math.cos(math.pi * spent)) / 2
        batch = returns[torch.randperm(len(returns))[:BATCH]].swapaxes(0, 1)
        particle_filter.update()
        factors = particle_filter(PARTICLES, len(batch) - 1, pydpf.LogLikelihoodFactors(), observation=batch)
        optimiser.zero_grad()
        (-factors.mean()).backward()
        optimiser.step()
    return free.tolist()


if __name__ == "__main__":
    torch.set_num_threads(1)
    asked = json.load(sys.stdin)
    table = torch.tensor(asked["returns"])
    kinds = ("DPF", "SoftDPF", "StopGradientDPF")
    print(json.dumps({kind: [learned(kind, table, asked["start"], one) for one in asked["budgets"]] for kind in kinds}))
