"""`pointmass.nn`: values and gradients against autograd through a Kalman filter and through a dense grid."""

import pickle
import subprocess
import sys

import numpy as np
import pytest
import torch
from torch.distributions import Independent, Laplace, MultivariateNormal, Normal, Poisson, StudentT

from pointmass import InputError, forecast, run_filter, simulate, smooth
from pointmass._fitting import held_batches
from pointmass.nn import StateSpaceModel

pytestmark = pytest.mark.filterwarnings("error::pointmass.GridWarning")


def parameter(values):
    return torch.nn.Parameter(torch.tensor(values, dtype=torch.float64))


class Linear(StateSpaceModel):
    def __init__(self, matrix, step, reads, reading, start=1.0):
        super().__init__()
        ndim = len(matrix)
        self.matrix, self.reads = parameter(matrix), parameter(reads)
        self.step, self.reading = parameter(step), parameter(reading)
        self.mean, self.spread = parameter([0.2] * ndim), parameter([start] * ndim)
        self.gain = parameter([[0.5] * ndim])

    def prior(self):
        return Independent(Normal(self.mean, self.spread), 1)

    def transition(self, x, u, k):
        pushed = 0 if u is None else u @ self.gain
        return MultivariateNormal(x @ self.matrix.T + pushed, self.step @ self.step.T)

    def measurement(self, x, k):
        return MultivariateNormal(x @ self.reads.T, self.reading @ self.reading.T)

    def by_kalman(self, z, inputs):
        mean, cov, total = self.mean, torch.diag(self.spread**2), 0
        for k, value in enumerate(z):
            if k:
                mean = self.matrix @ mean + (0 if inputs is None else inputs[k - 1] @ self.gain)
                cov = self.matrix @ cov @ self.matrix.T + self.step @ self.step.T
            if (seen := ~value.isnan()).any():
                reads = self.reads[seen]
                spread = reads @ cov @ reads.T + (self.reading @ self.reading.T)[seen][:, seen]
                total = total + MultivariateNormal(reads @ mean, spread).log_prob(value[seen])
                gain = cov @ reads.T @ spread.inverse()
                mean, cov = mean + gain @ (value[seen] - reads @ mean), cov - gain @ reads @ cov
        return total


def data(series, steps, entries=1, seed=0):
    generator = torch.Generator().manual_seed(seed)
    z = torch.randn(series, steps, entries, generator=generator, dtype=torch.float64)
    z[torch.rand(z.shape, generator=generator) < 0.15] = torch.nan
    z[0, -2:] = torch.nan
    return z


def gradient(model, values):
    """Each series has another weight."""
    weights = torch.arange(1, len(values) + 1)
    parts = torch.autograd.grad((weights * values).sum(), list(model.parameters()), allow_unused=True)
    return torch.cat(
        [
            (torch.zeros_like(like) if part is None else part).ravel()
            for part, like in zip(parts, model.parameters(), strict=True)
        ]
    )


def assert_agree(model, found, right, within=1e-3):
    assert found.detach().numpy() == pytest.approx(right.detach().numpy(), abs=3e-3)
    ours, theirs = gradient(model, found), gradient(model, right)
    assert (ours - theirs).norm() < within * theirs.norm()


VELOCITY = [[1.0, 1.0], [0.0, 1.0]]
LINEAR = {
    "a line": lambda: (Linear([[0.8]], [[0.6]], [[1.0]], [[0.7]]), data(5, 12)),
    "two readings": lambda: (Linear([[0.8]], [[0.6]], [[1.0], [0.5]], [[0.7, 0], [0.3, 1]]), data(4, 8, 2)),
    "a tiny noise": lambda: (Linear([[1.0]], [[0.002]], [[1.0]], [[0.7]]), data(1, 8)),
    "a plane": lambda: (Linear([[0.7, 0.2], [-0.1, 0.5]], [[0.6, 0], [0.2, 0.5]], [[1.0, 0.3]], [[0.7]]), data(3, 6)),
    "a state that travels": lambda: (
        Linear(VELOCITY, [[0.02, 0], [0.01, 0.03]], [[1.0, 0.0]], [[0.8]], start=3.0),
        data(1, 10) + 5 * torch.arange(10)[:, None],
    ),
    "a wide noise and a narrow one": lambda: (
        Linear(VELOCITY, [[1.0, 0], [0, 0.01]], [[1.0, 0.0]], [[0.2]]),
        data(1, 7),
    ),
}


@pytest.mark.parametrize("with_inputs", [False, True])
@pytest.mark.parametrize("kind", LINEAR)
def test_agrees_with_autograd_through_a_kalman_filter(kind, with_inputs):
    model, z = LINEAR[kind]()
    inputs = data(*z.shape[:2], seed=1).nan_to_num() / 10 if with_inputs else None
    right = [model.by_kalman(series, None if inputs is None else inputs[number]) for number, series in enumerate(z)]
    assert_agree(model, model.log_likelihood(z, inputs), torch.stack(right))


class Bent(StateSpaceModel):
    """A random network for f, with any families."""

    def __init__(self, step, reading, prior=Normal, bounds=None, limits=None):
        super().__init__()
        torch.manual_seed(0)
        self.net = torch.nn.Sequential(torch.nn.Linear(1, 6), torch.nn.Tanh(), torch.nn.Linear(6, 1)).double()
        self.sizes = parameter([0.1, 0.9, 0.5, 0.7])
        self.step, self.reading, self.first, self.bounds, self.limits = step, reading, prior, bounds, limits

    def prior(self):
        return self.first(self.sizes[:1], self.sizes[1:2])

    def transition(self, x, u, k):
        return self.step(x / 2 + self.net(x), self.sizes[2], x)

    def measurement(self, x, k):
        return self.reading(x, self.sizes[3])

    def on_dense_grid(self, z, inputs=None):
        low, high = self.bounds or (-14, 14)
        edges = torch.linspace(low, high, 701, dtype=torch.float64)
        x = ((edges[1:] + edges[:-1]) / 2)[:, None]
        cut = (lambda table: table / table.sum(dim=0)) if self.bounds else (lambda table: table * (high - low) / 700)
        totals = []
        for number, series in enumerate(z):
            masses, total = cut(self.prior().log_prob(x)[:, 0].exp()), 0
            for k, value in enumerate(series):
                if k == 1 or (k and inputs is not None):
                    moving = self.transition(x, None if inputs is None else inputs[number, k - 1], k - 1)
                    kernel = cut(moving.log_prob(x[:, None])[..., 0].exp())
                masses = kernel @ masses if k else masses
                if not value.isnan():
                    law = self.measurement(x, k)
                    censored = self.limits and value >= self.limits[1]
                    masses = (
                        masses
                        * (1 - law.cdf(torch.tensor(self.limits[1])) if censored else law.log_prob(value).exp())[:, 0]
                    )
                    masses, total = masses / masses.sum(), total + masses.sum().log()
            totals.append(total)
        return torch.stack(totals)


def gaussian(centre, scale, x=None):
    return Normal(centre, scale)


def counts(x, scale):
    return Poisson((scale * x).exp())


BENT = {
    "Gaussian": (gaussian, gaussian),
    "counts": (gaussian, counts),
    "volatility": (gaussian, lambda x, scale: Normal(0.0, scale * (x / 2).exp())),
    "two modes": (gaussian, lambda x, scale: Normal(x**2 / 2, scale)),
    "a noise by state": (lambda centre, scale, x: Normal(centre, scale + x.tanh() ** 2 / 3), gaussian),
    "a noise that varies only far out": (
        lambda centre, scale, x: Normal(centre, scale + (x - 3.2).relu() ** 3 / 500),
        gaussian,
    ),
    "Student steps": (lambda centre, scale, x: StudentT(6.0, centre, scale), gaussian),
    "Student readings": (gaussian, lambda x, scale: StudentT(4.0, x, scale)),
    "a Student prior": (gaussian, gaussian, lambda mean, scale: StudentT(12.0, mean, scale)),
    "bounds": (gaussian, gaussian, Normal, (-0.5, 2.0)),
    "censored": (gaussian, gaussian, Normal, None, (None, 0.4)),
}


@pytest.mark.parametrize("alone", [False, True])
@pytest.mark.parametrize("kind", BENT)
def test_agrees_with_autograd_through_a_dense_grid(kind, alone, monkeypatch):
    if alone:
        monkeypatch.setattr(held_batches.Batching, "_is_worth_trying", lambda *_: False)
    model, z = Bent(*BENT[kind]), data(2 if alone else 4, 7)
    z = (2 * z.abs()).floor() if kind == "counts" else z
    assert_agree(model, model.log_likelihood(z), model.on_dense_grid(z))


class ByIndex(Bent):
    def transition(self, x, u, k):
        return Normal(self.net(x) + u[0] * self.sizes[0] + k / 10, self.sizes[2])

    def measurement(self, x, k):
        return Normal(x * (1 + k / 10), self.sizes[3])


class ByRow(Bent):
    def transition(self, x, u, k):
        return Normal(self.net(torch.cat([x, u], dim=-1).sum(dim=-1, keepdim=True)), self.sizes[2])

    def on_dense_grid(self, z, inputs):
        return super().on_dense_grid(z, inputs[:, :, None].expand(-1, -1, 700, -1))


@pytest.mark.parametrize("kind", [ByIndex, ByRow])
def test_an_input_comes_in_the_shape_that_the_code_takes(kind):
    model, z, inputs = kind(gaussian, gaussian), data(3, 6), data(3, 6, seed=1).nan_to_num()
    assert_agree(model, model.log_likelihood(z, inputs), model.on_dense_grid(z, inputs))
    alone = run_filter(*model.system(), z[1].numpy(), inputs[1].numpy())
    assert alone.log_likelihood == pytest.approx(model.log_likelihood(z, inputs)[1].item(), abs=1e-3)


def test_nodes_are_kept_while_the_parameters_move_little(monkeypatch):
    model, z = LINEAR["a line"]()
    model.log_likelihood(z)
    judged = []
    monkeypatch.setattr(
        held_batches.Batching, "run", lambda self, run=held_batches.Batching.run: judged.append(1) or run(self)
    )
    for factor, times in ((1.02, 0), (0.1, 1)):
        with torch.no_grad():
            model.reading *= factor
        assert_agree(model, model.log_likelihood(z), torch.stack([model.by_kalman(series, None) for series in z]))
        assert len(judged) == times


def test_single_precision_and_a_list_of_unequal_series():
    model, z = LINEAR["a line"]()
    right = gradient(model, model.log_likelihood(z))
    found = model.float().log_likelihood([z[0, :-2].float(), *z[1:].float()])
    assert found.dtype == torch.float32
    assert (gradient(model, found) - right).norm() < 1e-3 * right.norm()


@pytest.mark.parametrize("push", [lambda u: 2.0 if u[0] > 4 else 0.0, lambda u: 2.0 * (u[0] == 5)])
def test_a_branch_on_a_rare_input_is_taken_at_its_own_step(push):
    class Dosed(Linear):
        def transition(self, x, u, k):
            return MultivariateNormal(x @ self.matrix.T + push(u) * self.gain[0], self.step @ self.step.T)

    model, z = Dosed([[0.8]], [[0.6]], [[1.0]], [[0.7]]), data(3, 30)
    inputs = torch.zeros(3, 30, 1, dtype=torch.float64)
    inputs[1, 3] = 5
    right = [model.by_kalman(series, 0.4 * u) for series, u in zip(z, inputs, strict=True)]
    assert_agree(model, model.log_likelihood(z, inputs), torch.stack(right))


def test_a_bent_plane_with_a_small_noise_agrees_with_differences():
    class Swing(Linear):
        def transition(self, x, u, k):
            moved = torch.stack([x[:, 0] + 0.2 * x[:, 1], x[:, 1] - 0.02 * torch.sin(x[:, 0])], dim=1)
            return Normal(moved, self.step[0, 0] * torch.tensor([0.1, 1.0]))

    model = Swing(VELOCITY, [[0.05]], [[1.0, 0.0]], [[0.3]], start=0.5)
    z = simulate(model.system(), 30, seed=0).measurements[None]
    model.log_likelihood(z).sum().backward()
    values = []
    with torch.no_grad():
        for step in (0.051, 0.049):
            model.step.fill_(step)
            values.append(model.log_likelihood(z).item())
    assert model.step.grad.item() == pytest.approx((values[0] - values[1]) / 0.002, abs=0.02)


def test_an_impossible_series_has_minus_infinity_and_a_reason():
    model, z = Bent(gaussian, counts), torch.tensor([[1.0, 2], [1, -3], [0, 0]])
    with pytest.warns(UserWarning, match=r"−inf for series 1; in series 1, the measurement at step 1.*is impossible"):
        found = model.log_likelihood(z)
    assert found.isfinite().tolist() == [True, False, True]
    assert gradient(model, found).isfinite().all()


@pytest.mark.parametrize(("place", "value"), [(1, -1.0), (2, -0.5), (3, 0.0), (0, torch.nan)])
def test_impossible_parameters_do_not_crash(place, value):
    model = Bent(gaussian, gaussian)
    with torch.no_grad():
        model.sizes[place] = value
    with pytest.warns(UserWarning, match="−inf"):
        found = model.log_likelihood(data(2, 5))
    assert (found == -torch.inf).all()
    found.sum().backward()


@pytest.mark.parametrize("reading", [gaussian, counts, lambda x, scale: Laplace(x, scale)])
def test_the_system_runs_in_every_verb_and_stays_as_it_was(reading):
    model = Bent(gaussian, reading)
    system = model.system()
    z = simulate(system, 6, seed=0).measurements
    right = model.log_likelihood(z[None]).item()
    with torch.no_grad():
        model.sizes += 1
    found = smooth(*system, z, check=True, paths=2)
    assert found.log_likelihood == pytest.approx(right, abs=3e-3)
    assert np.isfinite(forecast(found, system.dynamics, 2, measurement=system.log_likelihood).predicted).all()


def test_a_model_and_its_system_can_be_pickled_after_a_call():
    model, z = LINEAR["a line"]()
    value = model.log_likelihood(z)[1].item()
    assert pickle.loads(pickle.dumps(model)).log_likelihood(z)[1].item() == pytest.approx(value, abs=1e-5)
    assert run_filter(*pickle.loads(pickle.dumps(model.system())), z[1]).log_likelihood == pytest.approx(
        value, abs=1e-4
    )


def test_three_dimensions_have_a_value_and_say_that_they_have_no_gradient():
    model, z = Linear((0.5 * np.eye(3)).tolist(), np.eye(3).tolist(), [[1.0, 1, 0]], [[1.0]]), data(1, 5)
    with torch.no_grad():
        assert model.log_likelihood(z).item() == pytest.approx(model.by_kalman(z[0], None).item(), abs=1e-3)
    with pytest.raises(InputError, match="gradient in 1-D and 2-D"):
        model.log_likelihood(z)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((torch.zeros(4),), r"shape \(series, steps, entries\)"),
        ((torch.zeros(2, 4, 3),), "gives 1 number.*z has 3"),
        ((torch.zeros(2, 4), torch.zeros(2, 2)), "inputs must have the shape"),
        ((torch.zeros(2, 4), torch.full((2, 4), torch.nan)), "in series 0: the input of step 0 is missing"),
    ],
)
def test_wrong_shapes_are_errors(arguments, message):
    with pytest.raises(InputError, match=message):
        LINEAR["a line"]()[0].log_likelihood(*arguments)


def test_the_library_imports_no_pytorch():
    subprocess.run([sys.executable, "-c", "import pointmass, sys; assert 'torch' not in sys.modules"], check=True)
