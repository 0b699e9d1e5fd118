"""The models of `pointmass learn`: linear, neural, and physics with a network. All have Gaussian noises."""

import itertools
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributions import Distribution, Normal

from pointmass.errors import InputError, require_integer, require_number, unknown_name
from pointmass.nn.model import MOST_DIMENSIONS, StateSpaceModel
from pointmass.nn.physics import Physics, section
from pointmass.nn.scaling import Scaling

# Smooth ones only, since a kink in f costs the filter many nodes.
ACTIVATIONS = {"tanh": nn.Tanh, "silu": nn.SiLU, "gelu": nn.GELU}
PARTS = ("f", "h", "step_noise", "reading_noise")
# Each noise starts at this share of a typical change, so that the two explain about all of it.
FIRST_NOISE = 0.6
# No noise falls below this share of a typical change, where the grid would need ever more nodes.
LEAST_NOISE = 0.05
# A network changes the log of a noise by at most this much, also far from the data.
NOISE_REACH = 3.0
# An axis that is not measured starts with this pull on the first, without which it would get no gradient.
FIRST_COUPLING = 0.3


def _tensor(values: Any) -> Tensor:
    return torch.tensor(values, dtype=torch.float64)


def _zeros(*shape: int) -> nn.Parameter:
    return nn.Parameter(torch.zeros(shape, dtype=torch.float64))


class GaussianModel(StateSpaceModel):
    """x' = f(x, u) + w and z = h(x) + v, in the data's units. A subclass gives f and h before any network.

    Every parameter is of the order of 1, because it is in units of these attributes.

    Attributes
    ----------
    centre, spread : Tensor (d,)
        Where the state usually is.
    stride : Tensor (d,)
        How far it moves in a step.
    """

    def __init__(self, scaling: Scaling, axes: dict[str, Sequence[float]], least_noise: float) -> None:
        """`axes` has the centre, spread and stride of each axis of the state, by its name."""
        super().__init__()
        if not 1 <= len(axes) <= MOST_DIMENSIONS:
            raise InputError(f"a model is learned with a state of 1 or 2 axes, not {len(axes)}")
        require_number("model.least_noise", least_noise, above=0)
        self.scaling = scaling
        self.least_noise = least_noise
        self.state_names = list(axes)
        self.centre, self.spread, self.stride = _tensor(list(axes.values())).T
        self.input_means = _tensor(scaling.input_means)
        self.input_sds = _tensor(scaling.input_sds)
        self.changes = _tensor(scaling.changes)
        self.prior_mean = _zeros(len(axes))
        self.prior_log_sd = _zeros(len(axes))
        self.log_noises = nn.ParameterDict(
            {"step_noise": _zeros(len(axes)), "reading_noise": _zeros(len(scaling.measurements))}
        )
        self.networks = nn.ModuleDict()
        self.weight_penalty = 0.0

    def plain_f(self, x: Tensor, u: Tensor) -> Tensor:
        raise NotImplementedError

    def plain_h(self, x: Tensor) -> Tensor:
        raise NotImplementedError

    def add_networks(self, parts: Sequence[str], widths: Sequence[int], activation: str, penalty: float) -> None:
        """Each gives zero at first, so the model starts as the one without them."""
        if activation not in ACTIVATIONS:
            raise unknown_name("model.activation", activation, ACTIVATIONS)
        if not isinstance(parts, list | tuple) or not isinstance(widths, list | tuple):
            raise InputError("model.networks and model.widths must be lists, such as [f] and [32, 32]")
        for width in widths:
            require_integer("model.widths", width, 1)
        require_number("model.penalty", penalty)
        if penalty < 0:
            raise InputError(f"model.penalty must not be negative, but is {penalty}")
        self.weight_penalty = penalty
        ndim = len(self.state_names)
        for part in parts:
            if part not in PARTS:
                raise unknown_name("part in model.networks:", part, PARTS)
            of_step = part in ("f", "step_noise")
            sizes = [ndim + of_step * len(self.scaling.inputs), *widths]
            layers: list[nn.Module] = []
            for before, after in itertools.pairwise(sizes):
                layers += [nn.Linear(before, after), ACTIVATIONS[activation]()]
            last = nn.Linear(sizes[-1], ndim if of_step else len(self.scaling.measurements))
            nn.init.zeros_(last.weight)
            nn.init.zeros_(last.bias)
            self.networks[part] = nn.Sequential(*layers, last).double()
        self.constant_noise = not any(part in self.log_noises for part in parts)

    def penalty(self) -> Tensor:
        """What training adds to the negative log-likelihood of a step."""
        squares = [weight.square().sum() for weight in self.networks.parameters()]
        return self.weight_penalty * sum(squares, _tensor(0.0))

    def standardised(self, x: Tensor, u: Tensor | None = None) -> Tensor:
        """(n, d), or with inputs (n, d + c)."""
        state = (x - self.centre) / self.spread
        return state if u is None else torch.cat([state, (u - self.input_means) / self.input_sds], dim=1)

    def prior(self) -> Distribution:
        sd = self.least_noise * self.stride + self.spread * self.prior_log_sd.exp()
        return Normal(self.centre + self.spread * self.prior_mean, sd)

    def transition(self, x: Tensor, u: Any, k: int) -> Distribution:
        names = self.scaling.inputs
        if (0 if u is None else u.shape[-1]) != len(names):
            raise InputError(f"the model takes {len(names)} input(s) a step: {', '.join(names) or 'give none'}")
        u = x[:, :0] if u is None else u.expand(len(x), -1)
        return self._normal(self.plain_f(x, u), self.stride, "f", "step_noise", self.standardised(x, u))

    def measurement(self, x: Tensor, k: int) -> Distribution:
        return self._normal(self.plain_h(x), self.changes, "h", "reading_noise", self.standardised(x))

    def _normal(self, mean: Tensor, unit: Tensor, part: str, noise: str, features: Tensor) -> Normal:
        if part in self.networks:
            mean = mean + unit * self.networks[part](features)
        log_sd = self.log_noises[noise]
        if noise in self.networks:
            log_sd = log_sd + NOISE_REACH * torch.tanh(self.networks[noise](features) / NOISE_REACH)
        return Normal(mean, unit * (self.least_noise + FIRST_NOISE * log_sd.exp()), validate_args=False)


class Linear(GaussianModel):
    """The first axes of the state are the first measurements without their noise, in the same units."""

    def __init__(
        self, scaling: Scaling, dimension: int = 1, limits: Any = None, least_noise: float = LEAST_NOISE
    ) -> None:
        require_integer("model.dimension", dimension, 1)
        columns = list(zip(scaling.means, scaling.sds, scaling.changes, strict=True))
        axes: dict[str, Sequence[float]] = dict(zip(scaling.measurements[:dimension], columns, strict=False))
        measured = len(axes)
        axes |= {f"hidden{axis}": (0.0, 1.0, columns[0][2] / columns[0][1]) for axis in range(measured, dimension)}
        super().__init__(scaling, axes, least_noise)
        self.limits = limits
        self.drift = _zeros(dimension, dimension + len(scaling.inputs))
        self.offset = _zeros(dimension)
        with torch.no_grad():
            # An autoregression with this pull has the spread and the stride of the data.
            self.drift[:, :dimension] = torch.diag(-self.stride / self.spread / 2)
            self.drift[0, measured:dimension] = FIRST_COUPLING
        self.loadings = _zeros(len(columns) - measured, dimension)
        self.biases = _zeros(len(columns) - measured)
        self.measured = measured
        self.other_means = _tensor(scaling.means[measured:])
        self.other_sds = _tensor(scaling.sds[measured:])

    def plain_f(self, x: Tensor, u: Tensor) -> Tensor:
        return x + self.stride * nn.functional.linear(self.standardised(x, u), self.drift, self.offset)

    def plain_h(self, x: Tensor) -> Tensor:
        others = nn.functional.linear(self.standardised(x), self.loadings, self.biases)
        return torch.cat([x[:, : self.measured], self.other_means + self.other_sds * others], dim=1)


class Neural(Linear):
    """The linear model, plus a network for each of the parts in `networks`."""

    def __init__(
        self,
        scaling: Scaling,
        dimension: int = 1,
        networks: Sequence[str] = ("f",),
        widths: Sequence[int] = (32,),
        activation: str = "tanh",
        penalty: float = 0.0,
        limits: Any = None,
        least_noise: float = LEAST_NOISE,
    ) -> None:
        super().__init__(scaling, dimension, limits, least_noise)
        self.add_networks(networks, widths, activation, penalty)


class Augmented(GaussianModel):
    """Formulas with named parameters, plus penalised networks. Without `networks`, it is the physics alone."""

    def __init__(
        self,
        scaling: Scaling,
        state: Any,
        f: Any,
        h: Any,
        parameters: Any = None,
        terms: Any = None,
        networks: Sequence[str] = ("f",),
        widths: Sequence[int] = (16,),
        activation: str = "tanh",
        penalty: float = 1e-3,
        bounds: Any = None,
        limits: Any = None,
        least_noise: float = LEAST_NOISE,
    ) -> None:
        axes: dict[str, Sequence[float]] = {}
        for name, given in section("model.state", state).items():
            axis = section(f"model.state.{name}", given, ("mean", "sd", "change"))
            require_number(f"model.state.{name}.mean", axis.get("mean"))
            require_number(f"model.state.{name}.sd", axis.get("sd"), above=0)
            change = axis.get("change", axis["sd"] * scaling.changes[0] / scaling.sds[0])
            require_number(f"model.state.{name}.change", change, above=0)
            axes[name] = (axis["mean"], axis["sd"], change)
        super().__init__(scaling, axes, least_noise)
        if not isinstance(h, list | tuple) or len(h) != len(scaling.measurements):
            raise InputError(f"model.h must list a formula for each of {', '.join(scaling.measurements)}, not {h!r}")
        self.bounds = bounds
        self.limits = limits
        self.physics = Physics(self.state_names, scaling.inputs, parameters, terms, f, list(h))
        self.add_networks(networks, widths, activation, penalty)

    def plain_f(self, x: Tensor, u: Tensor) -> Tensor:
        return self.physics.f(x, u)

    def plain_h(self, x: Tensor) -> Tensor:
        return self.physics.h(x)


READY_MADE: dict[str, type[GaussianModel]] = {"linear": Linear, "neural": Neural, "augmented": Augmented}
