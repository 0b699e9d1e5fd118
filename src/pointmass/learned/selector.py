"""The paper's rule: a network estimates each rule's error, and the smallest wins."""

import math
from functools import cached_property

import numpy as np

from pointmass._numerics.transport import transport
from pointmass._runtime.compute import Array, compiled
from pointmass.density import Density
from pointmass.dynamics import LinearTransition, Transition
from pointmass.errors import InputError
from pointmass.grid import Grid
from pointmass.learned.features import FEATURES
from pointmass.learned.model import Model
from pointmass.learned.setup import differences
from pointmass.outcome import Prediction
from pointmass.rules import RULES, NodeRule, Rule
from pointmass.rules.base import Quadrature
from pointmass.rules.midpoint import Midpoint

# What the network gives for each point: a score for each rule, each rule's error, or log(exact / first rule).
OUTPUTS = ("score", "error", "log_ratio")
MAX_LOG_RATIO = 10.0


class Selector:
    """A selection model at work on arrays, for one density or a batch."""

    def __init__(self, model: Model) -> None:
        settings = model.settings
        self.network = model.network
        self.rules = {label: RULES.build(**options) for label, options in settings["rules"].items()}
        self.features = FEATURES.build(**settings["features"])
        self.problem, self.beta = settings["problem"], float(settings["beta"])
        self.nodes, self.point = self.problem["nodes"], self.problem["point"]
        self.output = OUTPUTS.index(settings["output"])
        self.compensates = settings["output"] != "score"
        # Compiled code reads past the end of arrays that do not fit, so check once that they do.
        inputs = self.features(np.ones((1, self.nodes)), np.ones((1, 4))).shape[1]
        outputs = (1 if self.point else self.nodes) * (1 if settings["output"] == "log_ratio" else len(self.rules))
        if (self.network.inputs, self.network.outputs) != (inputs, outputs):
            raise InputError("the model is damaged: its network does not fit its features and rules")

    def choose(self, features: Array, estimates: Array, gate: bool = False) -> tuple[Array, Array, Array, Array]:
        """From the rules' estimates (B, J, R): the chosen rule, its value, that compensated, and all errors."""
        return _choose(self.network(features), estimates, self.output, self.beta if gate else -1.0)


@compiled
def _choose(outputs: Array, estimates: Array, output: int, gate: float) -> tuple[Array, Array, Array, Array]:
    samples, points, rules = estimates.shape
    errors, choices = np.empty(estimates.shape), np.zeros((samples, points), np.int64)
    selected, compensated = np.empty((samples, points)), np.empty((samples, points))
    for sample in range(samples):
        for point in range(points):
            exact = 0.0
            if output == 2:
                exact = estimates[sample, point, 0] * math.exp(min(outputs[sample, point], MAX_LOG_RATIO))
            least, largest, choice = math.inf, 0.0, 0
            for rule in range(rules):
                error = exact - estimates[sample, point, rule] if output == 2 else outputs[sample, point * rules + rule]
                errors[sample, point, rule] = error
                largest = max(largest, abs(error))
                cost = abs(error) if output else -error
                if cost < least:
                    least, choice = cost, rule
            choices[sample, point] = choice
            selected[sample, point] = compensated[sample, point] = estimates[sample, point, choice]
            if largest > gate:
                compensated[sample, point] += errors[sample, point, choice]
    return choices, selected, compensated, errors


class SelectivePrediction(Prediction):
    chosen: Array
    """At the points where the model acts, the index of the rule that it chose."""
    selector: Selector

    @cached_property
    def choices(self) -> Array:
        """The name of the rule that served each node."""
        names = np.array(list(self.selector.rules), dtype=object)[self.chosen.ravel()]
        point = self.selector.point
        return np.where(np.arange(self.grid.size) == point - 1, names, Midpoint.name) if point else names


class SelectiveRule(Rule, listed=False):
    """A trained selector as a rule. It serves only the set-up that it was trained for."""

    name = "selective"

    def __init__(self, model: Model, compensate: bool = False, gate: bool = False) -> None:
        self.selector, self.compensate, self.gate = Selector(model), compensate, gate
        if compensate and not self.selector.compensates:
            raise InputError("compensate=True needs a regressor, but this model is a classifier and estimates no error")
        if gate and not compensate:
            raise InputError("gate=True limits compensation, so it needs compensate=True")
        self._trained, self._noise_moments = model.settings["fingerprint"], model.settings["noise_moments"]
        self._shape = (self.selector.nodes,)
        self._rules = [
            (rule, rule.weights(self._shape) if isinstance(rule, NodeRule) else None)
            for rule in self.selector.rules.values()
        ]
        self._accepted: Transition | None = None

    def _require_setup(self, prior: Density, transition: Transition, shape: tuple[int, ...]) -> None:
        if transition is self._accepted and prior.grid.shape == shape == self._shape:
            return
        if prior.grid.ndim != 1:
            found = [f"the dimension is {prior.grid.ndim}, but was 1 in training"]
        else:
            sizes = {"prior": prior.grid.shape[0], "predictive": shape[0]}
            nodes = self.selector.nodes
            found = [
                f"the {grid} grid has N={n} nodes, but had {nodes} in training"
                for grid, n in sizes.items()
                if n != nodes
            ]
            found += differences(self._trained, transition)
        if found:
            raise InputError(
                f"rule was not trained for this set-up: {'; '.join(found)}. Retrain it or use the rule 'auto'"
            )
        self._accepted = transition if isinstance(transition, LinearTransition) else None

    def place(self, prior: Density, transition: Transition, shape: tuple[int, ...] | None = None) -> Grid:
        """As in training: mean ± span sd, with the prior's moments read off its grid when f is linear."""
        self._require_setup(prior, transition, shape or prior.grid.shape)
        grid, span = prior.grid, self.selector.problem["span"]
        if self.selector.problem["name"] == "gaussian_sum":
            low, high = transition.move(np.array([grid.lower, grid.upper])).ravel()
            mean, variance = (low + high) / 2, ((high - low) / (2 * span)) ** 2
        else:
            images, masses = transition.images(grid).ravel(), prior.values * grid.cell_volume
            mean = masses @ images
            variance = masses @ (images - mean) ** 2
        noise_mean, noise_variance = self._noise_moments
        reach = span * math.sqrt(variance + noise_variance)
        return Grid(mean + noise_mean - reach, mean + noise_mean + reach, self._shape)

    def integrate(self, prior: Density, transition: Transition, target: Grid) -> Array:
        return self.predict(prior, transition, target).values

    def quadrature(self, density: Density) -> Quadrature:
        """It was trained on predictions alone."""
        return Midpoint().quadrature(density)

    def predict(self, prior: Density, transition: Transition, target: Grid) -> SelectivePrediction:
        self._require_setup(prior, transition, target.shape)
        selector, point = self.selector, self.selector.point
        estimates = np.empty((1, selector.nodes, len(self._rules)))
        for column, (rule, weights) in enumerate(self._rules):
            if weights is None:
                estimates[0, :, column] = rule.integrate(prior, transition, target)
            else:
                estimates[0, :, column] = transport(transition, prior.grid, prior.values * weights, target)
        (first, step, count), (start, spacing, _) = prior.grid.first_axis, target.first_axis
        position = start + spacing * (point - 1 if point else (count - 1) / 2)
        features = selector.features(prior.values[None], np.array([[first, step, position, spacing]]))
        acted_on = estimates[:, point - 1 : point].copy() if point else estimates
        chosen, selected, compensated, _ = selector.choose(features, acted_on, self.gate)
        values = (compensated if self.compensate else selected)[0]
        if point:
            values, value = Midpoint().integrate(prior, transition, target), values[0]
            values[point - 1] = value
        result = SelectivePrediction(prior, transition, target, values, "compensated" if self.compensate else self.name)
        result.chosen, result.selector = chosen, selector
        return result
