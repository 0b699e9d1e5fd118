"""Training through the filter, beside autograd through the PyTorch loop that a user would write."""

import json
import math
import subprocess
import time
import warnings
from collections.abc import Callable

import numpy as np
import torch
from torch.distributions import Normal

from benchmarks.timing import duration, take_turns
from pointmass.evaluation.tables import Table
from pointmass.nn import StateSpaceModel

# Seed 0 served to design the gradients.
REPORTED_SEED = 1
SERIES = 64
STEPS = 100
UPDATES = 200
TOLERANCE = 1e-3
STEP_SD = 0.4
READING_SD = 0.5
# The loop's grid is the first of these on which its gradient is right to 0.1%, both before training and after.
GRIDS = [(nodes, reach) for nodes in (16, 20, 24, 30, 38, 48, 60, 80, 120) for reach in (2.5, 3.0, 3.5, 4.0, 5.0)]
DENSE = (400, 7.0)
# α, β and σ of pydpf's volatility model; where both sides start; and the seconds that pydpf gets.
VOLATILITY = (0.91, 0.5, 1.0)
START = (0.5, 1.0, 2.0)
BUDGETS = (3.0, 30.0)


def two_wells(x: torch.Tensor) -> torch.Tensor:
    return 0.5 * x + 0.8 * torch.tanh(2 * x)


class Wells(StateSpaceModel):
    """A network for f with these `widths`, or the true f if there are none."""

    def __init__(self, widths: tuple[int, ...]) -> None:
        super().__init__()
        sizes = (1, *widths)
        layers = [
            part for pair in zip(sizes, widths, strict=False) for part in (torch.nn.Linear(*pair), torch.nn.Tanh())
        ]
        self.network = torch.nn.Sequential(*layers, torch.nn.Linear(sizes[-1], 1)) if widths else two_wells
        self.log_sds = torch.nn.Parameter(torch.tensor([0.7, 0.7] if widths else [STEP_SD, READING_SD]).log())

    def prior(self):
        return Normal(torch.zeros(1), 1.0)

    def transition(self, x, u, k):
        return Normal(self.network(x), self.log_sds[0].exp())

    def measurement(self, x, k):
        return Normal(x, self.log_sds[1].exp())


def readings(series: int) -> torch.Tensor:
    states = [torch.randn(series, 1)]
    for _ in range(STEPS - 1):
        states.append(two_wells(states[-1]) + STEP_SD * torch.randn(series, 1))
    return torch.stack(states, dim=1) + READING_SD * torch.randn(series, STEPS, 1)


def loop(model: StateSpaceModel, z: torch.Tensor, nodes: int, reach: float) -> torch.Tensor:
    """The log-likelihood of each series on an even grid."""
    x = torch.linspace(-reach, reach, nodes)
    cell = 2 * reach / (nodes - 1)
    matrix = model.transition(x[:, None], None, 0).log_prob(x).exp() * cell
    likelihoods = model.measurement(x, 0).log_prob(z).exp().unbind(dim=1)
    masses = model.prior().log_prob(x).exp() * cell
    totals = []
    for step, likelihood in enumerate(likelihoods):
        masses = (masses @ matrix if step else masses) * likelihood
        totals.append(masses.sum(dim=1, keepdim=True))
        masses = masses / totals[-1]
    return torch.cat(totals, dim=1).log().sum(dim=1)


def _gradient(model: Wells, values: torch.Tensor) -> torch.Tensor:
    return torch.cat([part.ravel() for part in torch.autograd.grad(values.sum(), list(model.parameters()))])


def _error(model: Wells, z: torch.Tensor, values: torch.Tensor) -> float:
    right = _gradient(model, loop(model, z, *DENSE))
    return float((_gradient(model, values) - right).norm() / right.norm())


def _train(model: Wells, log_likelihood: Callable[[Wells], torch.Tensor], updates: int) -> float:
    """Returns the seconds of an update."""
    optimiser = torch.optim.Adam(
        model.parameters(), lr=0.5 / math.sqrt(sum(map(torch.numel, model.parameters())) + 500)
    )
    began = time.process_time()
    for _ in range(updates):
        optimiser.zero_grad()
        (-log_likelihood(model).mean() / STEPS).backward()
        optimiser.step()
    return (time.process_time() - began) / updates


def _median_times(*rivals: Callable[[], object]) -> list[float]:
    return take_turns(rivals, [1] * len(rivals), 0, 9, time.process_time)


def _row(widths: tuple[int, ...], seed: int) -> list[str]:
    def fresh() -> Wells:
        torch.manual_seed(seed)
        return Wells(widths)

    torch.manual_seed(seed + 1000)
    z = readings(SERIES)
    held_out = readings(4 * SERIES)
    model = fresh()
    model.log_likelihood(z).sum().backward()
    ours = _train(model, lambda model: model.log_likelihood(z, tolerance=TOLERANCE), UPDATES)
    # At the optimum the gradient vanishes, so the grids are judged on other data.
    other = held_out[:8]
    ends = (fresh(), model)
    grid = next(grid for grid in GRIDS if all(_error(one, other, loop(one, other, *grid)) < 1e-3 for one in ends))
    theirs = _train(fresh(), lambda model: loop(model, z, *grid), UPDATES)
    error = max(_error(one, other, one.log_likelihood(other)) for one in ends)
    value, both = _median_times(
        torch.no_grad()(lambda: model.log_likelihood(z)), lambda: model.log_likelihood(z).sum().backward()
    )
    with torch.no_grad():
        gap = float((loop(Wells(()), held_out, *DENSE) - loop(model, held_out, *DENSE)).mean()) / STEPS
    count = sum(map(torch.numel, model.parameters()))
    times = [duration(ours), duration(theirs), f"{ours / theirs:.1f}×", f"{both / value:.1f}×"]
    return [f"{count:,}", *times, f"{error:.1g}", f"{gap:.1g}"]


def table(seed: int = REPORTED_SEED) -> Table:
    torch.set_num_threads(1)
    with warnings.catch_warnings(action="error"):
        rows = [_row(widths, seed) for widths in ((16,), (64, 64), (256, 256))]
    header = ["Parameters", "An update", "The loop's", "Ratio", "With the gradient, beside the value alone"]
    header += ["Error of the gradient", "Nats a step below the truth"]
    note = (
        f"Seed {seed}, one thread, single precision. {UPDATES} updates by Adam on {SERIES} series of {STEPS} steps. "
        "The error is a share of the norm of a dense grid's gradient. The last column is on held-out series."
    )
    return Table("Training through the filter", header, rows, note)


class StochasticVolatility(StateSpaceModel):
    """`free` holds atanh α, log β and log σ."""

    def __init__(self, values: tuple[float, float, float]) -> None:
        super().__init__()
        self.free = torch.nn.Parameter(torch.tensor([math.atanh(values[0]), *np.log(values[1:]).tolist()]))

    def prior(self):
        return Normal(torch.zeros(1), self.free[2].exp() * self.free[0].cosh())

    def transition(self, x, u, k):
        return Normal(self.free[0].tanh() * x, self.free[2].exp())

    def measurement(self, x, k):
        return Normal(0.0, (self.free[1] + x / 2).exp())


def _natural(free: list[float]) -> np.ndarray:
    return np.array([math.tanh(free[0]), *np.exp(free[1:])])


def _by_lbfgs(log_likelihood: Callable[[StateSpaceModel], torch.Tensor], iterations: int) -> tuple[np.ndarray, float]:
    """α, β and σ, and the seconds. A gradient without noise allows this optimiser."""
    model = StochasticVolatility(START).double()
    optimiser = torch.optim.LBFGS(model.parameters(), max_iter=iterations, line_search_fn="strong_wolfe")

    def loss() -> torch.Tensor:
        optimiser.zero_grad()
        value = -log_likelihood(model).mean() / STEPS
        value.backward()
        return value

    began = time.process_time()
    optimiser.step(loss)
    return _natural(model.free.tolist()), time.process_time() - began


def beside_pydpf(peer_python: str, seed: int = REPORTED_SEED) -> Table:
    torch.set_num_threads(1)
    torch.manual_seed(seed)
    truth = StochasticVolatility(VOLATILITY)
    states = [truth.prior().sample((100,))]
    for step in range(STEPS - 1):
        states.append(truth.transition(states[-1], None, step).sample())
    z = truth.measurement(torch.stack(states, dim=1), 0).sample()
    best, _ = _by_lbfgs(lambda model: loop(model, z.double(), 300, 18.0), 50)
    _by_lbfgs(lambda model: model.log_likelihood(z[:8]), 2)  # loads the kernels
    found = [
        (f"pointmass, {count} iterations of L-BFGS", *_by_lbfgs(lambda model: model.log_likelihood(z), count))
        for count in (5, 10, 20)
    ]
    asked = {"returns": z.tolist(), "start": StochasticVolatility(START).free.tolist(), "budgets": BUDGETS}
    command = [peer_python, "benchmarks/pydpf_peer.py"]
    printed = subprocess.run(command, input=json.dumps(asked), text=True, check=True, capture_output=True).stdout
    for kind, estimates in json.loads(printed.splitlines()[-1]).items():
        found += [(f"pydpf, `{kind}`", _natural(free), spent) for free, spent in zip(estimates, BUDGETS, strict=True)]
    rows = [
        [name, duration(seconds), *(f"{np.abs(values - right).max():.2g}" for right in (best, VOLATILITY))]
        for name, values, seconds in found
    ]
    note = (
        f"Seed {seed}, one thread, 100 series of {STEPS} steps. Each figure is the largest error of α, β and σ. The "
        f"maximum, from a dense grid, is itself {np.abs(best - VOLATILITY).max():.2g} from the truth. pydpf 1.2.3 has "
        "100 particles, and Adam with a falling rate on batches of 25 series."
    )
    return Table("Beside pydpf", ["Method", "Time", "From the likelihood's maximum", "From the truth"], rows, note)
